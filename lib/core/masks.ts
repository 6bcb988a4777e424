// Applies masks and plain projections to documents that are in hand.

import type { Document } from "mongodb";
import type { Mask } from "./protocol";
import { isPlain } from "../wire/values";

export const EVERYTHING: Mask = { rest: true, exceptions: [] };
const NOTHING: Mask = { rest: false, exceptions: [] };

export function showsEverything({ rest, exceptions }: Mask): boolean {
  return rest && exceptions.length === 0;
}

export function showsNothing({ rest, exceptions }: Mask): boolean {
  return !rest && exceptions.length === 0;
}

/** A number stands for an element of an array. */
export function maskAt(mask: Mask, path: readonly (string | number)[]): Mask {
  const below = ({ rest, exceptions }: Mask, name: unknown): Mask =>
    exceptions.find(([named]) => named === name)?.[1] ?? (rest ? EVERYTHING : NOTHING);
  return path.filter((step) => typeof step === "string").reduce(below, mask);
}

/** The projection that keeps the root fields of which the mask shows any part. */
export function rootProjection({ rest, exceptions }: Mask): [string, number][] {
  return exceptions.filter(([, field]) => showsNothing(field) === rest).map(([name]) => [name, Number(!rest)]);
}

export function applyMask(document: Document, mask: Mask): Document {
  return masked(document, mask, new Map())[0] as Document;
}

/** The masked value, or none. `indexed` spares a long array from indexing the same exceptions for each element. */
function masked(value: unknown, mask: Mask, indexed: Map<Mask, Map<string, Mask>>): unknown[] {
  const { rest, exceptions } = mask;
  if (exceptions.length > 0 && Array.isArray(value)) return [value.flatMap((item) => masked(item, mask, indexed))];
  const fields = exceptions.length > 0 ? fieldsOf(value) : undefined;
  if (!fields) return rest ? [value] : [];
  const byName = indexed.get(mask) ?? indexed.set(mask, new Map(exceptions)).get(mask)!;
  const kept = Object.entries(fields).flatMap(([name, field]) =>
    masked(field, byName.get(name) ?? (rest ? EVERYTHING : NOTHING), indexed).map((part) => [name, part]),
  );
  return [Object.fromEntries(kept)];
}

function fieldsOf(value: unknown): object | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if (isPlain(value)) return value;
  const reference = value as { _bsontype?: string; toJSON(): object };
  return reference._bsontype === "DBRef" ? reference.toJSON() : undefined;
}
