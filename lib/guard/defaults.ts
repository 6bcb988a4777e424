// Values that the application's own schema has put into a new document. Like a column's default in PostgreSQL, they need no
// permission, since the user did not choose them.

import type { Document } from "mongodb";
import { documentOf, entriesOf } from "../wire/values";
import { isDocument } from "../query";

const marked = new WeakMap<object, string[]>();

/** Marks a new document or an upsert's update, for the call that is made next. The paths have their arrays' positions. */
export function withDefaults<T extends object>(given: T, paths: string[]): T {
  marked.set(given, paths);
  return given;
}

export function takeDefaults(given: unknown): string[] | undefined {
  const paths = marked.get(given as object);
  marked.delete(given as object);
  return paths;
}

/** A copy that lacks these paths. */
export function without(document: Document, paths: string[] | undefined): Document {
  if (!paths?.length) return document;
  const removed = new Set(paths);
  const holders = new Set(
    paths.flatMap((path) => Array.from(path.matchAll(/\./g), ({ index }) => path.slice(0, index))),
  );
  const fieldsOf = (holder: object, prefix: string): Document =>
    documentOf(
      entriesOf(holder).flatMap(([name, value]): [string, unknown][] =>
        // A name with a dot in it is not the path that it spells.
        name.includes(".") ? [[name, value]] : removed.has(prefix + name) ? [] : [[name, rest(value, prefix + name)]],
      ),
    );
  function rest(value: unknown, path: string): unknown {
    if (!holders.has(path)) return value;
    if (Array.isArray(value)) return value.map((item, index) => rest(item, `${path}.${index}`));
    return isDocument(value) ? fieldsOf(value, `${path}.`) : value;
  }
  return fieldsOf(document, "");
}
