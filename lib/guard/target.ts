import { type AggregateOptions, BSON, type Collection, type Db, type Document } from "mongodb";
import type { AccessPayload } from "../../index";
import type { Core, Lookup, Rules, RunLookup } from "../core";
import { QueryError } from "../errors";
import { DECODING, type Options, pick } from "./options";

/** One collection, for one user. */
export interface Target {
  core: Core;
  rules: Rules;
  db: Db;
  collection: Collection;
  payload: AccessPayload;
}

export function inTransaction(options: Options): boolean {
  return options.session?.inTransaction() ?? false;
}

/** The options for the reads of a write's check: in its session, and of the primary's newest data. */
export function checkOptions(options: Options): AggregateOptions {
  const newest = inTransaction(options) ? {} : ({ readPreference: "primary", readConcern: "local" } as const);
  return { ...pick(options, ["session", "maxTimeMS", "comment", "signal"]), ...newest };
}

/**
 * A pipeline's documents as BSON, so that the core judges exactly what is stored. The `raw` option would
 * also leave the server's errors unread, and then the driver cannot retry after an election.
 */
export function rawRows(
  db: Db,
  { collection, pipeline }: Lookup,
  options: AggregateOptions,
): AsyncIterable<Uint8Array> {
  return db
    .collection(collection)
    .aggregate([...pipeline, { $replaceWith: { unread: ["$$ROOT"] } }], {
      ...options,
      raw: false,
      fieldsAsRaw: { unread: true },
    })
    .map(({ unread }: Document): Uint8Array => unread[0]);
}

/** `mostBytes` bounds all of its answers together. */
export function lookupRunner(db: Db, options: AggregateOptions, mostBytes = Infinity): RunLookup {
  let bytes = 0;
  return async (lookup) => {
    const rows: Uint8Array[] = [];
    for await (const row of rawRows(db, lookup, { batchSize: 100_000, ...options })) {
      rows.push(row);
      if ((bytes += row.length) > mostBytes) throw tooManyKeys();
    }
    return Buffer.concat(rows);
  };
}

export function tooManyKeys(): QueryError {
  const message =
    "this user's keys do not fit in one 16 MB command; use the guarded collection or pipeline(), which have no such limit";
  return new QueryError("TOO_LARGE", message);
}

/** Reads BSON as the application's own client would. */
export function asRead({ collection }: Target, bytes: Uint8Array): Document {
  return BSON.deserialize(bytes, pick(collection.bsonOptions, DECODING) as BSON.DeserializeOptions);
}
