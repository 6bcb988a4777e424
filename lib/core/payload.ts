import { types } from "node:util";
import { type Encoder, Mode } from "../wire/encode";
import { Tag } from "../wire/format";

/** The values at `paths`, as wire text. Nothing else in the payload is looked at, and nothing twice. */
export function payloadText(payload: unknown, paths: readonly (readonly string[])[], encoder: Encoder): string {
  const read = paths.length > 1 ? readingOnce() : property;
  let text = `[${Tag.Array}`;
  for (const path of paths) text += `,${encoder.encode(valueAt(payload, path, read), Mode.Data)}`;
  return `${text}]`;
}

function valueAt(payload: unknown, path: readonly string[], read: typeof property): unknown {
  // A null payload is a mistake, not an anonymous user.
  let value: unknown = payload ?? undefined;
  for (const key of path) {
    if (value === null) return null;
    if (typeof value !== "object") return undefined;
    value = read(value, key);
  }
  return value;
}

/** Otherwise a getter for `user` could give one user's `id` and another's `roles`. */
function readingOnce(): typeof property {
  const known: { holder: object; key: string; value: unknown }[] = [];
  return (holder, key) => {
    let entry = known.find((one) => one.holder === holder && one.key === key);
    if (!entry) known.push((entry = { holder, key, value: property(holder, key) }));
    return entry.value;
  };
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
