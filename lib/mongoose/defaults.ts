// Tells the values that a Mongoose schema has put into a new document from those that its user gave.

import type { Document } from "mongodb";
import { cached } from "../cached";
import { pathsAbove } from "../guard/write/defaults";
import { keyOfId } from "../guard/write/ids";
import { snapshot } from "../wire/snapshot";
import { classify, isPlainObject } from "../wire/values";
import { type HydratedDocument, pathsIn, type Schema, type SchemaType, shared } from "./internals";
import { holdsSubdocuments, isSubdocument, subdocumentsIn, withParts } from "./subdocuments";

/** A dotted path with its positions, and the value that the schema gives it. */
type Default = [path: string, value: unknown];

/** By document, and by each plain object made from it. Saving resets Mongoose's own record of defaults. */
const noted = shared("defaults", () => new WeakMap<object, Default[]>());
/** The document that Mongoose has made a plain object or an update from. */
export const sources = shared("sources", () => new WeakMap<object, HydratedDocument>());

/** By document and path. Mongoose 8 keeps no record of what a default function has put into an object that the user gave. */
const computed = shared("computedDefaults", () => new WeakMap<object, Map<string, unknown>>());

export function noteComputed({ path, defaultValue }: SchemaType, document: unknown, value: unknown): void {
  if (typeof defaultValue === "function" && path.includes(".") && (document as HydratedDocument | undefined)?.$__)
    cached(computed, document as object, () => new Map()).set(path, value);
}

/** When Mongoose resets its own record, as it does for a save. */
export function forgetComputed(document: HydratedDocument): void {
  computed.delete(document);
}

function holdsDefault(document: HydratedDocument, path: string): boolean {
  const made = computed.get(document)?.get(path);
  return document.$isDefault(path) || (made !== undefined && made === document.$__getValue(path));
}

export function noteDefaults(plain: Document, document: HydratedDocument): void {
  if (typeof plain !== "object" || plain === null) return;
  const { versionKey } = document.$__schema.options;
  const now = [...defaultsOf(document, ""), ...(versionKey ? [[versionKey, 0] as Default] : [])];
  // A save that failed, or whose transaction is tried again, leaves the document new.
  const known = new Set(now.map(([path]) => path));
  const all = [...(noted.get(document) ?? []).filter(([path]) => !known.has(path)), ...now];
  noted.set(plain, all).set(document, all);
  sources.set(plain, document);
}

/** The defaults in the update that saves a stored document. */
interface SavedDefaults {
  /** The paths of those that were filled in when it was loaded. */
  loaded: string[];
  /** Those in its new subdocuments and objects. */
  added: string[];
}

export const savedDefaults = shared("savedDefaults", () => new WeakMap<object, SavedDefaults>());

/** This cannot wait until the update reaches the guard: by then, Mongoose has reset its record of defaults. */
export function noteSave(update: Document, document: HydratedDocument): void {
  const isInSetValue = (path: string): boolean => pathsAbove(path).some((above) => update.$set?.[above] !== undefined);
  const added = withParts(document).flatMap(([prefix, holder]) => {
    // Only the element of an array says that it is new.
    const isNew = prefix !== "" && (holder.$isNew || isInSetValue(prefix));
    const isWritten = (path: string): boolean => isNew || (path.includes(".") && isInSetValue(prefix + path));
    const paths = Object.keys(holder.$__schema.paths).filter((path) => isWritten(path) && holdsDefault(holder, path));
    return paths.map((path) => prefix + path);
  });
  savedDefaults.set(update, { loaded: pathsIn(document, "default"), added });
  sources.set(update, document);
}

export function asPlain(document: Document): Document {
  return document.$__ ? document.toBSON() : document;
}

function defaultsOf(document: HydratedDocument, prefix: string): Default[] {
  return Object.entries(document.$__schema.paths)
    .flatMap(([path, type]): Default[] => {
      const isDefault = holdsDefault(document, path);
      const value: unknown = isDefault || holdsSubdocuments(type) ? document.$__getValue(path) : undefined;
      if (value === undefined) return [];
      const parts = holdsSubdocuments(type) ? subdocumentsIn(value, prefix + path) : [];
      // A subdocument itself is a default if nothing is left of it without its defaults.
      const whole: Default[] = isDefault && isSubdocument(value) ? [[prefix + path, {}]] : [];
      if (parts.length > 0 && !(isDefault && value instanceof Map))
        return [...parts.flatMap(([at, part]) => defaultsOf(part, `${at}.`)), ...whole];
      // Mongoose does not notice a change inside an object.
      const isWhole = typeof value !== "object" || value === null || (!Array.isArray(value) && classify(value));
      return isDefault ? [[prefix + path, isWhole ? value : type.getDefault(document, true)]] : [];
    })
    .concat(holdersOf(document.$__schema).map((path) => [prefix + path, {}]));
}

/** The nested objects that hold the schema's paths, innermost first. */
function holdersOf({ paths }: Schema): string[] {
  const named = Object.keys(paths).filter((path) => !path.includes("$*"));
  return [...new Set(named.flatMap(pathsAbove))].sort((a, b) => b.length - a.length);
}

/** Equal for values that would be stored alike. */
export function keyOfValue(value: unknown): unknown {
  return typeof value === "object" ? keyOfId(snapshot(value, "document", { onUndefined: "drop" })) : value;
}

export function isSame(one: unknown, other: unknown): boolean {
  return typeof one === typeof other && keyOfValue(one) === keyOfValue(other);
}

/** The paths of a new document or a replacement that still hold what the schema put there. */
export function defaultPaths(plain: Document): string[] {
  const found = new Set<string>();
  for (const [path, expected] of noted.get(plain) ?? []) {
    const value = valueAt(plain, path);
    const isEmptied =
      isPlainObject(value) && isSame(expected, {}) && Object.keys(value).every((name) => found.has(`${path}.${name}`));
    if (isEmptied || (value !== undefined && isSame(value, expected))) found.add(path);
  }
  return [...found];
}

export function valueAt(plain: Document, path: string): unknown {
  return path.split(".").reduce((holder, name) => (holder instanceof Map ? holder.get(name) : holder?.[name]), plain);
}
