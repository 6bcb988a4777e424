// Validators run after the write has waited for the server, and the caller may have reused the payload by then.

import { isPlain } from "../wire/values";

const MOST_OBJECTS = 10_000;

type Properties = Record<PropertyKey, PropertyDescriptor>;
/** An array's elements, which are far quicker to compare than its properties, or an object's properties. */
type Contents = unknown[] | Properties;

const propertiesOf = (object: object): Properties => Object.getOwnPropertyDescriptors(object) as Properties;

/**
 * Remembers the payload's plain objects and arrays, and calls no getter of an object's. The result gives the payload
 * itself while it is unchanged, and a copy of what it was after that.
 */
export function rememberPayload<T>(payload: T): () => T {
  const remembered = new Map<unknown, Contents>();
  const note = (value: unknown): void => {
    if (typeof value !== "object" || value === null || remembered.has(value) || remembered.size === MOST_OBJECTS)
      return;
    if (Array.isArray(value)) remembered.set(value, value.slice());
    else if (isPlain(value)) remembered.set(value, propertiesOf(value));
  };
  note(payload);
  // A Map's iterator also visits what is added on the way.
  for (const contents of remembered.values()) {
    if (Array.isArray(contents)) contents.forEach(note);
    else for (const { value } of Object.values(contents)) note(value);
  }
  const all = [...remembered];
  let copy: T | undefined;
  return () => copy ?? (all.every(isUnchanged) ? payload : (copy = restored(remembered, payload)));
}

function isUnchanged([object, then]: [unknown, Contents]): boolean {
  if (Array.isArray(then)) {
    const now = object as unknown[];
    return now.length === then.length && then.every((element, index) => Object.is(element, now[index]));
  }
  const keys = Reflect.ownKeys(object as object);
  const isSame = (key: PropertyKey): boolean =>
    Object.hasOwn(then, key) && Object.is(Object.getOwnPropertyDescriptor(object, key)!.value, then[key]!.value);
  return keys.length === Reflect.ownKeys(then).length && keys.every(isSame);
}

function restored<T>(remembered: Map<unknown, Contents>, payload: T): T {
  const blank = (object: unknown): object =>
    Array.isArray(object) ? [] : Object.create(Object.getPrototypeOf(object));
  const copies = new Map([...remembered.keys()].map((object) => [object, blank(object)]));
  for (const [object, contents] of remembered) {
    const properties = Array.isArray(contents) ? propertiesOf(contents) : contents;
    for (const key of Reflect.ownKeys(properties)) {
      const property = properties[key]!;
      const copy = copies.get(property.value);
      Object.defineProperty(copies.get(object), key, copy ? { ...property, value: copy } : property);
    }
  }
  return copies.get(payload) as T;
}
