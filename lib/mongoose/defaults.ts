// Tells the values that a Mongoose schema has put into a new document from those that its user gave.

import type { Document } from "mongodb";
import { without } from "../guard/write/defaults";
import { isDocument } from "../core/query";
import { snapshot } from "../wire/snapshot";
import { classify, isPlainObject, serialize } from "../wire/values";
import { wasGenerated } from "./generated";
import { type HydratedDocument, type ModelCollection, type Schema, type SchemaType, shared } from "./internals";
import { allSubdocuments, holdsSubdocuments, isSubdocument, subdocumentsIn } from "./subdocuments";

/** A dotted path with its positions, and the value that the schema gives it. */
type Default = [path: string, value: unknown];

/** By document, and by each plain object made from it. Saving resets Mongoose's own record of defaults. */
const noted = shared("defaults", () => new WeakMap<object, Default[]>());
/** The document that Mongoose has made a plain object or an update from. */
export const sources = shared("sources", () => new WeakMap<object, HydratedDocument>());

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

/** By update: the subdocuments that it adds to a stored document, each with its path and those of its defaults. */
export const addedDefaults = new WeakMap<object, [at: string, part: HydratedDocument, paths: string[]][]>();

export function noteAddedDefaults(update: object, document: HydratedDocument): void {
  const added = allSubdocuments(document).filter(([, part]) => part.$isNew);
  const pathsOf = (part: HydratedDocument): string[] =>
    Object.keys(part.$__schema.paths).filter((path) => part.$isDefault(path));
  if (added.length > 0)
    addedDefaults.set(
      update,
      added.map(([at, part]) => [at, part, pathsOf(part)]),
    );
}

export function asPlain(document: Document): Document {
  return document.$__ ? document.toBSON() : document;
}

function defaultsOf(document: HydratedDocument, prefix: string): Default[] {
  return Object.entries(document.$__schema.paths)
    .flatMap(([path, type]): Default[] => {
      const isDefault = document.$isDefault(path);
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
  const above = (path: string): string[] => Array.from(path.matchAll(/\./g), ({ index }) => path.slice(0, index));
  const named = Object.keys(paths).filter((path) => !path.includes("$*"));
  return [...new Set(named.flatMap(above))].sort((a, b) => b.length - a.length);
}

export function isSame(one: unknown, other: unknown): boolean {
  if (typeof one !== "object" || typeof other !== "object") return one === other;
  const bytes = (value: unknown): Uint8Array =>
    serialize({ value: snapshot(value, "document", { onUndefined: "drop" }) });
  return Buffer.compare(bytes(one), bytes(other)) === 0;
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

function schemasOf({ conn, name }: ModelCollection): Schema[] {
  return Object.values(conn.models)
    .filter((model) => model.collection.name === name)
    .map(({ schema }) => schema);
}

/** In an update, only its value tells a default from what the user gave. */
function isDefaultOf(type: SchemaType, value: unknown): boolean {
  if (value === undefined || type.defaultValue === undefined) return false;
  if (wasGenerated(type, value)) return true;
  try {
    return isSame(value, type.getDefault(null, true));
  } catch {
    // It needs a document to read.
    return false;
  }
}

/** Gives `$push` without its elements' defaults, and the paths that those would have in an upserted document. */
export function pushedDefaults(wrapper: ModelCollection, $push: Document): { byUser: Document; paths: string[] } {
  const paths: string[] = [];
  const byUser = Object.entries($push).map(([path, operand]): [string, unknown] => {
    const schemas = schemasOf(wrapper).flatMap((schema) => schema.path(path)?.schema ?? []);
    const chosen = (item: unknown, at: number): unknown => {
      if (!isDocument(item)) return item;
      const element = asPlain(item);
      const own = schemas.flatMap((schema) => defaultsIn(element, schema));
      paths.push(...own.map((below) => `${path}.${at}.${below}`));
      return without(element, own);
    };
    const hasMany = Array.isArray(operand?.$each);
    return [path, hasMany ? { ...operand, $each: Array.from(operand.$each, chosen) } : chosen(operand, 0)];
  });
  return { byUser: Object.fromEntries(byUser), paths };
}

function defaultsIn(plain: Document, { paths }: Schema): string[] {
  return Object.entries(paths).flatMap(([path, type]) => {
    const value = valueAt(plain, path);
    if (isDefaultOf(type, value)) return [path];
    const below = (part: unknown, prefix: string): string[] =>
      type.schema && isDocument(part) ? defaultsIn(part, type.schema).map((own) => `${prefix}.${own}`) : [];
    return Array.isArray(value) ? value.flatMap((item, at) => below(item, `${path}.${at}`)) : below(value, path);
  });
}

export function valueAt(plain: Document, path: string): unknown {
  return path.split(".").reduce((holder, name) => (holder instanceof Map ? holder.get(name) : holder?.[name]), plain);
}

/** The paths of an upsert's defaults, which Mongoose puts into `$setOnInsert`. */
export function upsertDefaults(wrapper: ModelCollection, filter: unknown, update: Document): string[] {
  const { $setOnInsert = {}, ...others } = update;
  const schemas = schemasOf(wrapper);
  const isDefault = (path: string): boolean =>
    schemas.some(({ paths, options }) =>
      path === options.versionKey
        ? $setOnInsert[path] === 0
        : Object.hasOwn(paths, path) && isDefaultOf(paths[path]!, $setOnInsert[path]),
    );
  const paths = Object.keys($setOnInsert).filter(isDefault);
  const given = [...namesIn([filter, others]), ...Object.keys($setOnInsert).filter((path) => !paths.includes(path))];
  const rootOf = (path: string): string => path.split(".", 1)[0]!;
  return paths.map((path) => (given.some((other) => rootOf(other) === rootOf(path)) ? path : rootOf(path)));
}

/** The paths that a filter or an update names. */
function namesIn(clause: unknown): string[] {
  if (typeof clause !== "object" || clause === null) return [];
  if (Array.isArray(clause)) return clause.flatMap(namesIn);
  return Object.entries(clause).flatMap(([name, value]) => (name.startsWith("$") ? namesIn(value) : [name]));
}
