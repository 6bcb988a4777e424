// A database's collections, and the indexes that they lack.

import { isDeepStrictEqual } from "node:util";
import type { CollectionInfo, Db, Document } from "mongodb";
import type { IndexAdvice } from "../../index";
import type { Policy } from "../policy";

export type Catalog = Map<string, CollectionInfo>;

/** In order, and without the server's own. */
export async function catalogOf(db: Db): Promise<Catalog> {
  const all = await db.listCollections({}, { nameOnly: false }).toArray();
  const own = all.filter(({ name }) => !/^(system|enxcol_)\./.test(name));
  return new Map(own.sort((a, b) => (a.name < b.name ? -1 : 1)).map((info) => [info.name, info]));
}

/** A server-side view has no indexes of its own, so it lacks none. */
export async function missingIndexes(policy: Policy, db: Db, catalog: Catalog): Promise<IndexAdvice[]> {
  const wanted = policy.indexes().filter(({ collection }) => catalog.get(collection)?.type !== "view");
  const stored = new Map<string, Document[]>();
  for (const name of new Set(wanted.map(({ collection }) => collection)))
    stored.set(name, catalog.has(name) ? await db.collection(name).listIndexes().toArray() : []);
  return wanted.filter(({ collection, key }) => {
    const collation: unknown = catalog.get(collection)?.options?.collation;
    return !stored.get(collection)!.some((index) => serves(index, Object.keys(key), collation));
  });
}

/** It must start with those fields, in either direction, and hold every document that has them. */
function serves(index: Document, fields: string[], collation: unknown): boolean {
  const key = Object.entries(index.key);
  const startsSo = fields.every((field, place) => key[place]?.[0] === field && typeof key[place][1] !== "string");
  const isSearch = key.some(([, kind]) => typeof kind === "string" && kind !== "hashed");
  return (
    startsSo &&
    !isSearch &&
    !index.hidden &&
    !index.partialFilterExpression &&
    isDeepStrictEqual(index.collation, collation)
  );
}

export function keyText(key: Document): string {
  return `{ ${Object.keys(key)
    .map((field) => `${field}: 1`)
    .join(", ")} }`;
}
