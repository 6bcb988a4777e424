// Tells the values that a Mongoose schema has put into an update from those that its user gave. Mongoose keeps no record
// of them, so they are recognised by value.

import { types } from "node:util";
import type { Document } from "mongodb";
import { isDocument } from "../core/query";
import { without } from "../guard/write/defaults";
import { cached } from "../cached";
import { asPlain, isSame, valueAt } from "./defaults";
import { type ModelCollection, type Schema, type SchemaType, shared } from "./internals";
import { currentRun } from "./scope";

const MOST_REMEMBERED = 10_000;

/** What the schemas' default functions have returned in one scope. Calling them again would give other values. */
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

function schemasOf({ conn, name }: ModelCollection): Schema[] {
  return Object.values(conn.models)
    .filter((model) => model.collection.name === name)
    .map(({ schema }) => schema);
}

function isDefaultOf(type: SchemaType, value: unknown): boolean {
  if (value === undefined || type.defaultValue === undefined) return false;
  const run = currentRun();
  if (run && byRun.get(run)?.get(type)?.has(keyOf(value))) return true;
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
