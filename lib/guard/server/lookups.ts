// Reads documents as BSON, so that the core judges exactly what is stored.

import type { AggregateOptions, Db, Document } from "mongodb";
import type { RunWanted } from "../../core";
import { QueryError, RolepipeError } from "../../errors";
import type { Lookup } from "../../core/protocol";
import type { Guard } from "../guard";
import { aggregate } from "./execute";

/** Drivers 6.0 to 6.5 ignore `fieldsAsRaw`. */
const heedsRawFields = new WeakMap<Db["client"], boolean>();

/** `oneRow` is a pipeline to find that out with. */
export async function readsRawFields(guard: Guard, oneRow: Document[]): Promise<boolean> {
  if (!heedsRawFields.has(guard.db.client)) await ownRows(guard, oneRow, {});
  return heedsRawFields.get(guard.db.client)!;
}

/**
 * The `raw` option would be the plain way. But it also leaves the server's errors unread, and then the driver
 * cannot retry after an election.
 */
export async function* rawRows(
  guard: Guard,
  lookup: Lookup,
  options: AggregateOptions,
): AsyncGenerator<Uint8Array, void, void> {
  const { db } = guard;
  const { collection: name, pipeline } = lookup;
  if (heedsRawFields.get(db.client) === false) {
    // Told where the documents are, as their own `find` tells them, those drivers read the rest of a reply.
    const raw = { ...options, raw: true, documentsReturnedIn: "firstBatch" };
    return yield* aggregate(guard, pipeline, raw, name) as AsyncIterable<Uint8Array>;
  }
  const stages: Document[] = [...pipeline, { $replaceWith: { unread: ["$$ROOT"] } }];
  for await (const { unread } of aggregate(guard, stages, { ...options, fieldsAsRaw: { unread: true } }, name)) {
    const isRaw = unread[0] instanceof Uint8Array;
    heedsRawFields.set(db.client, isRaw);
    if (!isRaw) return yield* rawRows(guard, lookup, options);
    yield unread[0];
  }
}

/** The documents of a pipeline on the guarded collection, end to end. It stops at the first past `enoughBytes`. */
export async function ownRows(
  guard: Guard,
  pipeline: Document[],
  options: AggregateOptions,
  enoughBytes = Infinity,
): Promise<Uint8Array> {
  const rows: Uint8Array[] = [];
  let bytes = 0;
  for await (const row of rawRows(
    guard,
    { collection: guard.rules.name, pipeline },
    { ...options, batchSize: 100_000 },
  )) {
    rows.push(row);
    if ((bytes += row.length) > enoughBytes) break;
  }
  return Buffer.concat(rows);
}

/** Looks up keys exactly, whatever the collection's collation. `mostBytes` bounds all of its answers together. */
export function lookupRunner(guard: Guard, options: () => AggregateOptions, mostBytes = Infinity): RunWanted {
  let bytes = 0;
  return async (lookup) => {
    if (!("collection" in lookup)) throw new RolepipeError("INTERNAL", "internal error: expected a lookup");
    const rows: Uint8Array[] = [];
    const exact = { ...options(), batchSize: 100_000, collation: { locale: "simple" } };
    for await (const row of rawRows(guard, lookup, exact)) {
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
