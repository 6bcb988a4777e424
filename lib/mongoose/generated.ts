// The values that a schema's default functions have returned in one scope. Calling them again would give other values.

import { types } from "node:util";
import { cached } from "../wire/cached";
import { type SchemaType, shared } from "./internals";
import { currentRun } from "./scope";

const MOST_REMEMBERED = 10_000;

const byRun = shared("generated", () => new WeakMap<object, Map<SchemaType, Set<unknown>>>());

/** Only for values that are cheap to tell apart. An array or an object could also be changed after it was made. */
function keyOf(value: unknown): unknown {
  if (typeof value !== "object") return typeof value === "string" ? `text ${value}` : value;
  if (types.isDate(value)) return `date ${value.getTime()}`;
  const type = (value as { _bsontype?: string } | null)?._bsontype;
  return type === "ObjectId" ? `id ${String(value)}` : undefined;
}

export function noteGenerated(type: SchemaType, value: unknown): void {
  const run = typeof type.defaultValue === "function" ? currentRun() : undefined;
  const key = run && keyOf(value);
  if (!run || key === undefined) return;
  const byType = cached(byRun, run, () => new Map());
  const keys = cached(byType, type, () => new Set());
  if (keys.size >= MOST_REMEMBERED) keys.delete(keys.values().next().value);
  keys.add(key);
}

export function wasGenerated(type: SchemaType, value: unknown): boolean {
  const run = currentRun();
  return (run && byRun.get(run)?.get(type)?.has(keyOf(value))) ?? false;
}
