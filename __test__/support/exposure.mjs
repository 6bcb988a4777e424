// What a result or an error gives away to whoever holds it.
import assert from "node:assert/strict";
import { inspect } from "node:util";

/** Test data has this text wherever the user may not look. */
export const MARKER = "CLASSIFIED";

const CLOCKS = new Set(["$clusterTime", "operationTime", "opTime"]);
const IN_FULL = { showHidden: true, depth: null, maxArrayLength: null, maxStringLength: null };

/** The class and every own property at any depth, in order, as plain data. Clocks and stack frames are left out. */
export function dissected(value, holders = []) {
  if (typeof value !== "object" || value === null) return value;
  if (holders.includes(value)) return "[circular]";
  if (value instanceof Uint8Array) return Buffer.from(value).toString("latin1");
  if (value instanceof Date || value instanceof RegExp) return inspect(value);
  const below = (part) => dissected(part, [...holders, value]);
  if (Array.isArray(value) || value instanceof Map || value instanceof Set) return Array.from(value, below);
  const property = (key) => (key === "stack" ? String(value.stack).split("\n")[0] : below(value[key]));
  const keys = Reflect.ownKeys(value).filter((key) => !CLOCKS.has(key));
  return [value.constructor?.name, ...keys.map((key) => ({ [String(key)]: property(key) }))];
}

export function assertNothingHidden(value, label) {
  // `inspect` shows bytes as numbers, so raw BSON needs the second look.
  const text = `${inspect(value, IN_FULL)}\n${inspect(dissected(value), IN_FULL)}`;
  const leak = text.split("\n").find((line) => line.includes(MARKER));
  assert.ok(leak === undefined, `${label}: hidden data in ${leak?.trim().slice(0, 300)}`);
}

/** `{ result }` or `{ error }`, whether `action` throws at once or later. */
export async function outcomeOf(action) {
  try {
    return { result: await action() };
  } catch (error) {
    return { error };
  }
}
