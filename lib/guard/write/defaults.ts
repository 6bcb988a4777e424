// Values that the application's own schema has put into a new document. Like a column's default in PostgreSQL, they need no
// permission, since the user did not choose them.

import type { Document } from "mongodb";
import { documentOf, entriesOf } from "../../wire/values";
import { isDocument } from "../../core/query";
import type { Call } from "../call";

export interface Defaults {
  /** Their paths in the new document, with their arrays' positions. */
  paths: string[];
  /** For an update: its `$push` without them. */
  pushedByUser?: Document | undefined;
  /** For a replacement that lacks them: the document with them, for when an upsert inserts it. */
  toInsert?: Document;
}

const marked = new WeakMap<object, Defaults>();

/** Marks a new document, an update or a replacement, for the call that is made next. */
export function withDefaults<T extends object>(given: T, defaults: Defaults): T {
  marked.set(given, defaults);
  return given;
}

export function defaultsOf(given: unknown): Defaults | undefined {
  return marked.get(given as object);
}

/** A dry call leaves them for the real one. */
export function takeDefaults({ guard }: Call, given: unknown): Defaults | undefined {
  const defaults = defaultsOf(given);
  if (!guard.isDry) marked.delete(given as object);
  return defaults;
}

/** Outermost first. */
export function pathsAbove(path: string): string[] {
  return Array.from(path.matchAll(/\./g), ({ index }) => path.slice(0, index));
}

/** A copy that lacks these paths. */
export function without(document: Document, paths: string[] | undefined): Document {
  if (!paths?.length) return document;
  const removed = new Set(paths);
  const holders = new Set(paths.flatMap(pathsAbove));
  const fieldsOf = (holder: object, prefix: string): Document =>
    documentOf(
      entriesOf(holder).flatMap(([name, value]): [string, unknown][] => {
        // A name with a dot in it is not the path that it spells.
        if (name.includes(".")) return [[name, value]];
        return removed.has(prefix + name) ? [] : [[name, rest(value, prefix + name)]];
      }),
    );
  function rest(given: any, path: string): unknown {
    if (!holders.has(path)) return given;
    // Mongoose leaves subdocuments in a Map as they are.
    const value: unknown = typeof given?.toBSON === "function" ? given.toBSON() : given;
    if (Array.isArray(value)) return value.map((item, index) => rest(item, `${path}.${index}`));
    if (value instanceof Map) return new Map(entriesOf(fieldsOf(value, `${path}.`)));
    return isDocument(value) ? fieldsOf(value, `${path}.`) : value;
  }
  return fieldsOf(document, "");
}
