// Has the core mask a document that JavaScript holds. It is shown the document's structure, with null for each value,
// so that the values themselves stay untouched.

import { BSON, type Document } from "mongodb";
import { cached } from "../cached";
import { isPlain, serialize } from "../wire/values";
import type { Core } from ".";
import { ANY, showsEverything } from "./masks";
import type { Mask } from "./protocol";

export function applyMasks(core: Core, document: Document, masks: Mask[]): Document {
  if (masks.every(showsEverything)) return document;
  const indexed = new Map<Mask, Map<string, Mask>>();
  const byName = (mask: Mask): Map<string, Mask> => cached(indexed, mask, () => new Map(mask.exceptions));
  /** A value in which none of `around` names a field stays whole. */
  function structureOf(value: unknown, around: Mask[], isRoot = false): unknown {
    const isNamed = isRoot || around.some(({ exceptions }) => exceptions.length > 0);
    if (isNamed && Array.isArray(value)) return value.map((item) => structureOf(item, around));
    const fields = isNamed ? fieldsOf(value) : undefined;
    if (!fields) return null;
    const below = (name: string): Mask[] =>
      around.flatMap((mask) => byName(mask).get(name) ?? byName(mask).get(ANY) ?? []);
    return new Map(Object.entries(fields).map(([name, field]) => [name, structureOf(field, below(name))]));
  }
  const rows = serialize(structureOf(document, masks, true) as Document);
  return filled(BSON.deserialize(core.call("applyMasks", { masks }, { rows }).buffer), document) as Document;
}

/** The parts of `value` that the masked structure still has. */
function filled(structure: unknown, value: unknown): unknown {
  if (structure === null) return value;
  if (Array.isArray(structure)) {
    const items = value as unknown[];
    // A mask keeps an array's objects and arrays, and either all of its other elements or none.
    const kept =
      structure.length === items.length ? items : items.filter((item) => Array.isArray(item) || fieldsOf(item));
    return structure.map((part, index) => filled(part, kept[index]));
  }
  const fields = new Map(Object.entries(fieldsOf(value)!));
  return Object.fromEntries(
    Object.entries(structure as object).map(([name, part]) => [name, filled(part, fields.get(name))]),
  );
}

function fieldsOf(value: unknown): object | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if (isPlain(value)) return value;
  const reference = value as { _bsontype?: string; toJSON(): object };
  return reference._bsontype === "DBRef" ? reference.toJSON() : undefined;
}
