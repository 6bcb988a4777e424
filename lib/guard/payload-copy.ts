// Validators run after the write has waited for the server, and the caller may have reused the payload by then.

import { isPlain } from "../wire/values";

const MOST_OBJECTS = 10_000;

type Properties = Record<PropertyKey, PropertyDescriptor>;

/**
 * Remembers the payload's plain objects and arrays, and calls no getter. The result gives the payload
 * itself while it is unchanged, and a copy of what it was after that.
 */
export function rememberPayload<T>(payload: T): () => T {
  const remembered = new Map<unknown, Properties>();
  const note = (value: unknown): void => {
    const isData = typeof value === "object" && value !== null && (Array.isArray(value) || isPlain(value));
    if (!isData || remembered.has(value) || remembered.size === MOST_OBJECTS) return;
    remembered.set(value, Object.getOwnPropertyDescriptors(value) as Properties);
  };
  note(payload);
  // A Map's iterator also visits what is added on the way.
  for (const properties of remembered.values()) for (const { value } of Object.values(properties)) note(value);
  let copy: T | undefined;
  return () => copy ?? ([...remembered].every(isUnchanged) ? payload : (copy = restored(remembered, payload)));
}

function isUnchanged([object, then]: [unknown, Properties]): boolean {
  const keys = Reflect.ownKeys(object as object);
  const isSame = (key: PropertyKey): boolean =>
    Object.hasOwn(then, key) && Object.is(Object.getOwnPropertyDescriptor(object, key)!.value, then[key]!.value);
  return keys.length === Reflect.ownKeys(then).length && keys.every(isSame);
}

function restored<T>(remembered: Map<unknown, Properties>, payload: T): T {
  const blank = (object: unknown): object =>
    Array.isArray(object) ? [] : Object.create(Object.getPrototypeOf(object));
  const copies = new Map([...remembered.keys()].map((object) => [object, blank(object)]));
  for (const [object, properties] of remembered) {
    for (const key of Reflect.ownKeys(properties)) {
      const property = properties[key]!;
      const copy = copies.get(property.value);
      Object.defineProperty(copies.get(object), key, copy ? { ...property, value: copy } : property);
    }
  }
  return copies.get(payload) as T;
}
