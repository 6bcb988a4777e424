// Has the core mask a document that JavaScript holds. It is shown the document's structure, with a number for each value,
// so that the values themselves come back untouched.

import { BSON, type Document } from "mongodb";
import { isPlain, serialize } from "../wire/values";
import type { Core } from ".";
import { showsEverything } from "./masks";
import type { Mask } from "./protocol";

export function applyMasks(core: Core, document: Document, masks: Mask[]): Document {
  if (masks.every(showsEverything)) return document;
  const values: unknown[] = [];
  const indexed = new Map<Mask, Map<string, Mask>>();
  const byName = (mask: Mask): Map<string, Mask> =>
    indexed.get(mask) ?? indexed.set(mask, new Map(mask.exceptions)).get(mask)!;
  /** A value in which none of `around` names a field stays whole. */
  function structureOf(value: unknown, around: Mask[], isRoot = false): unknown {
    const isNamed = isRoot || around.some(({ exceptions }) => exceptions.length > 0);
    if (isNamed && Array.isArray(value)) return value.map((item) => structureOf(item, around));
    const fields = isNamed ? fieldsOf(value) : undefined;
    if (!fields) return values.push(value) - 1;
    const below = (name: string): Mask[] => around.flatMap((mask) => byName(mask).get(name) ?? []);
    return new Map(Object.entries(fields).map(([name, field]) => [name, structureOf(field, below(name))]));
  }
  function filled(part: unknown): unknown {
    if (typeof part === "number") return values[part];
    if (Array.isArray(part)) return part.map(filled);
    return Object.fromEntries(Object.entries(part as object).map(([name, field]) => [name, filled(field)]));
  }
  const rows = serialize(structureOf(document, masks, true) as Document);
  return filled(BSON.deserialize(core.call("applyMasks", { masks }, { rows }).buffer)) as Document;
}

function fieldsOf(value: unknown): object | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if (isPlain(value)) return value;
  const reference = value as { _bsontype?: string; toJSON(): object };
  return reference._bsontype === "DBRef" ? reference.toJSON() : undefined;
}
