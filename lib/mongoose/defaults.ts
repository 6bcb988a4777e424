// Tells the values that a Mongoose schema has put into a new document from those that its user gave.

import type { Document } from "mongodb";
import { snapshot } from "../wire/snapshot";
import { classify, isPlain, serialize } from "../wire/values";
import { type HydratedDocument, type ModelCollection, type Schema, shared } from "./internals";

/** A dotted path with its positions, and the value that the schema gives it. */
type Default = [path: string, value: unknown];

/** By the plain object that Mongoose has made of a document. Saving then resets what the document itself knows. */
const noted = shared("defaults", () => new WeakMap<object, Default[]>());

export function noteDefaults(plain: Document, document: HydratedDocument): void {
  const { versionKey } = document.$__schema.options;
  if (typeof plain === "object" && plain !== null)
    noted.set(plain, [...defaultsOf(document, ""), ...(versionKey ? [[versionKey, 0] as Default] : [])]);
}

function defaultsOf(document: HydratedDocument, prefix: string): Default[] {
  return Object.entries(document.$__schema.paths)
    .flatMap(([path, type]): Default[] => {
      const isDefault = document.$isDefault(path);
      const value: unknown = isDefault || type.schema ? document.$__getValue(path) : undefined;
      if (value === undefined) return [];
      if (type.schema && isSubdocument(value)) {
        // It is the schema's own once the defaults are taken out of it.
        return [...defaultsOf(value, `${prefix}${path}.`), ...(isDefault ? [[prefix + path, {}] as Default] : [])];
      }
      if (type.schema && Array.isArray(value) && value.length > 0)
        return Array.from(value).flatMap((item, at) =>
          isSubdocument(item) ? defaultsOf(item, `${prefix}${path}.${at}.`) : [],
        );
      // Mongoose does not notice a change inside an object.
      const isWhole = typeof value !== "object" || value === null || (!Array.isArray(value) && classify(value));
      return isDefault ? [[prefix + path, isWhole ? value : type.getDefault(document, true)]] : [];
    })
    .concat(holdersOf(document.$__schema).map((path) => [prefix + path, {}]));
}

function isSubdocument(value: unknown): value is HydratedDocument {
  return (value as HydratedDocument | null)?.$isSubdocument === true;
}

/** The objects that exist for the sake of the paths in them, innermost first. */
function holdersOf({ paths }: Schema): string[] {
  const above = (path: string): string[] =>
    path
      .split(".")
      .slice(0, -1)
      .map((_, end, names) => names.slice(0, end + 1).join("."));
  return [
    ...new Set(
      Object.keys(paths)
        .filter((path) => !path.includes("$*"))
        .flatMap(above),
    ),
  ].sort((a, b) => b.length - a.length);
}

function isSame(one: unknown, other: unknown): boolean {
  if (typeof one !== "object" || typeof other !== "object") return one === other;
  const bytes = (value: unknown): Uint8Array =>
    serialize({ value: snapshot(value, "document", { onUndefined: "drop" }) });
  return Buffer.compare(bytes(one), bytes(other)) === 0;
}

/** The paths of a new document or a replacement that still hold what the schema put there. */
export function defaultPaths(plain: Document): string[] {
  const found = new Set<string>();
  for (const [path, expected] of noted.get(plain) ?? []) {
    const value: unknown = path.split(".").reduce((holder, name) => holder?.[name], plain);
    const isEmptied =
      typeof value === "object" &&
      value !== null &&
      isPlain(value) &&
      isSame(expected, {}) &&
      Object.keys(value).every((name) => found.has(`${path}.${name}`));
    if (isEmptied || (value !== undefined && isSame(value, expected))) found.add(path);
  }
  return [...found];
}

/** The same for an upsert. Mongoose puts the defaults into `$setOnInsert`, where only their values tell them from the user's. */
export function upsertDefaults({ conn, name }: ModelCollection, filter: unknown, update: Document): string[] {
  const { $setOnInsert = {}, ...others } = update;
  const schemas = Object.values(conn.models)
    .filter((model) => model.collection.name === name)
    .map(({ schema }) => schema);
  const isDefault = (path: string): boolean =>
    schemas.some(({ paths, options }) =>
      path === options.versionKey
        ? $setOnInsert[path] === 0
        : Object.hasOwn(paths, path) && isSame($setOnInsert[path], paths[path]!.getDefault(null, true)),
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
