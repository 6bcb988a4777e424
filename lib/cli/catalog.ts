// A database's collections, and the indexes that they lack.

import { isDeepStrictEqual } from "node:util";
import type { CollectionInfo, Db, Document } from "mongodb";
import type { IndexAdvice } from "../../index";
import type { Policy } from "../policy";
import { type Invocation, UsageError } from "./command";

export type Catalog = Map<string, CollectionInfo>;

/** In order, and without the server's own. */
export async function catalogOf(db: Db): Promise<Catalog> {
  const all = await db.listCollections({}, { nameOnly: false }).toArray();
  const own = all.filter(({ name }) => !/^(system|enxcol_)\./.test(name));
  return new Map(own.sort((a, b) => (a.name < b.name ? -1 : 1)).map((info) => [info.name, info]));
}

/** It must have one of these collections, or a misspelled database would look like one in which nobody has access. */
export async function connectTo(invocation: Invocation, collections: string[]): Promise<Db> {
  const db = await invocation.connect();
  const catalog = await catalogOf(db);
  if (collections.some((name) => catalog.has(name))) return db;
  const lacking = collections.length === 1 ? `no collection ${collections[0]}` : "none of these collections";
  throw new UsageError(`the database ${db.databaseName} has ${lacking}; name the database in the URI, or with --db`);
}

export interface MissingIndex extends IndexAdvice {
  /** The name of an index that would serve, if it were not hidden. */
  hidden?: string;
}

/** A server-side view has no indexes of its own, so it lacks none. */
export async function missingIndexes(policy: Policy, db: Db, catalog: Catalog): Promise<MissingIndex[]> {
  const wanted = policy.indexes().filter(({ collection }) => catalog.get(collection)?.type !== "view");
  const stored = new Map<string, Document[]>();
  for (const name of new Set(wanted.map(({ collection }) => collection)))
    stored.set(name, catalog.has(name) ? await db.collection(name).listIndexes().toArray() : []);
  return wanted.flatMap((advice) => {
    const collation: unknown = catalog.get(advice.collection)?.options?.collation;
    const serving = stored.get(advice.collection)!.filter((index) => serves(index, Object.keys(advice.key), collation));
    if (serving.length === 0) return advice;
    return serving.every((index) => index.hidden) ? { ...advice, hidden: serving[0]!.name } : [];
  });
}

/** It must start with those fields, in either direction, and hold every document that has them. */
function serves(index: Document, fields: string[], collation: unknown): boolean {
  const key = Object.entries(index.key);
  const startsSo = fields.every((field, place) => key[place]?.[0] === field && typeof key[place][1] !== "string");
  const isSearch = key.some(([, kind]) => typeof kind === "string" && kind !== "hashed");
  return startsSo && !isSearch && !index.partialFilterExpression && isDeepStrictEqual(index.collation, collation);
}

export function keyText(key: Document): string {
  const fields = Object.keys(key).map((field) => `${field}: 1`);
  return `{ ${fields.join(", ")} }`;
}
