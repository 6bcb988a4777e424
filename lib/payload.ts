import { types } from "node:util";
import { type Encoder, Mode } from "./wire/encode";
import { Tag } from "./wire/format";

/** The values at `paths`, as wire text. Nothing else in the payload is looked at. */
export function payloadText(payload: unknown, paths: readonly (readonly string[])[], encoder: Encoder): string {
  let text = `[${Tag.Array}`;
  for (const path of paths) text += `,${encoder.encode(valueAt(payload, path), Mode.Data)}`;
  return `${text}]`;
}

function valueAt(payload: unknown, path: readonly string[]): unknown {
  // A null payload is a mistake, not an anonymous user.
  let value: unknown = payload ?? undefined;
  for (const key of path) {
    if (value === null) return null;
    if (typeof value !== "object") return undefined;
    value = property(value, key);
  }
  return value;
}

/** Getters of a class count. What every object inherits does not, so a polluted prototype grants nothing. */
function property(holder: object, key: string): unknown {
  if (Object.hasOwn(holder, key)) return (holder as Record<string, unknown>)[key];
  if (types.isMap(holder)) return holder.get(key);
  for (let type: unknown = Object.getPrototypeOf(holder); type; type = Object.getPrototypeOf(type)) {
    if (Object.hasOwn(type, key) && Object.hasOwn(type, "isPrototypeOf")) return undefined;
    if (Object.hasOwn(type, key)) break;
  }
  return (holder as Record<string, unknown>)[key];
}
