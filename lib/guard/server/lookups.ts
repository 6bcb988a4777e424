// Reads documents as BSON, so that the core judges exactly what is stored.

import type { Db, Document } from "mongodb";
import type { CallOptions, DatabaseOperation, ReplyOf, RequestOf, RunWanted } from "../../core";
import type { Lookup } from "../../core/protocol";
import { QueryError, RolepipeError } from "../../errors";
import type { Call } from "../call";
import type { Options } from "../options";
import { aggregate, execute } from "./execute";
import { clusterText, isOnCluster, learnSharding, routed } from "./sharding";

export const NO_DOCUMENT = { _id: { $in: [] } };
/** The core takes the results of a pipeline up to a limit of its own, and asks again for the rest. */
const ENOUGH_RESULT_BYTES = 8 * 1024 * 1024;
const LOOKUPS_AT_ONCE = 4;

/** Asks the core something that it may need the database for. `run` must send its commands as part of `call`. */
export async function consult<Name extends DatabaseOperation>(
  call: Call,
  operation: Name,
  request: RequestOf<Name>,
  run: RunWanted,
  options: CallOptions,
): Promise<{ reply: ReplyOf<Name>; size: number }> {
  await learnSharding(call);
  // A session allows one command at a time.
  const atOnce = call.options.session ? 1 : LOOKUPS_AT_ONCE;
  const { answers = [] } = options;
  const all = { cluster: clusterText(call), ...options, answers };
  for (;;) {
    const { wanted, reply, size } = call.guard.core.ask(operation, request, all);
    if (!wanted) return { reply, size };
    for (let start = 0; start < wanted.length; start += atOnce) {
      const lookups = wanted.slice(start, start + atOnce).map((one) => run(one));
      // No command outlasts its call, and the error does not depend on which of them is quicker.
      if (lookups.length > 1) await Promise.allSettled(lookups);
      for (const lookup of lookups) answers.push(await lookup);
    }
  }
}

/** Drivers 6.0 to 6.5 ignore `fieldsAsRaw`. */
const heedsRawFields = new WeakMap<Db["client"], boolean>();

/** `oneRow` is a pipeline to find that out with. */
export async function readsRawFields(call: Call, oneRow: Document[]): Promise<boolean> {
  const { client } = call.guard.db;
  if (!heedsRawFields.has(client)) await ownRows(call, oneRow);
  return heedsRawFields.get(client)!;
}

/**
 * The `raw` option would be the plain way. But it also leaves the server's errors unread, and then the driver
 * cannot retry after an election.
 */
export async function* rawRows(
  call: Call,
  purpose: "read" | "check",
  lookup: Lookup,
  more: Options,
): AsyncGenerator<Uint8Array, void, void> {
  const { client } = call.guard.db;
  const { collection, pipeline } = lookup;
  const isWrapped = heedsRawFields.get(client) !== false;
  // Told where the documents are, as their own `find` tells them, the early drivers read the rest of a raw reply.
  const how = isWrapped ? { fieldsAsRaw: { unread: true } } : { raw: true, documentsReturnedIn: "firstBatch" };
  const stages = isWrapped ? [...pipeline, { $replaceWith: { unread: ["$$ROOT"] } }] : pipeline;
  const cursor = aggregate(call, purpose, stages, { batchSize: 100_000, ...more, ...how }, collection);
  try {
    for (let first; (first = await cursor.next());) {
      const rows = [first, ...cursor.readBufferedDocuments()].map((row) => (isWrapped ? row.unread[0] : row));
      if (isWrapped) heedsRawFields.set(client, rows[0] instanceof Uint8Array);
      if (isWrapped && !heedsRawFields.get(client)) return yield* rawRows(call, purpose, lookup, more);
      yield* rows;
    }
  } finally {
    await cursor.close();
  }
}

/** The documents of a pipeline on the guarded collection, end to end. It stops at the first past `enoughBytes`. */
export async function ownRows(
  call: Call,
  pipeline: Document[],
  more: Options = {},
  enoughBytes = Infinity,
): Promise<Uint8Array> {
  const rows: Uint8Array[] = [];
  let bytes = 0;
  for await (const row of rawRows(call, "check", { collection: call.guard.rules.name, pipeline }, more)) {
    rows.push(row);
    if ((bytes += row.length) > enoughBytes) break;
  }
  return Buffer.concat(rows);
}

/**
 * For stages that read no document and always give a row. A router gives none where the database does not exist, as before
 * its first insert. Any write makes it, also one that matches nothing.
 */
export async function evaluate<T extends { length: number }>(
  call: Call,
  stages: Document[],
  run: (pipeline: Document[]) => Promise<T>,
): Promise<T> {
  const rows = await run(routed(call, stages));
  if (rows.length > 0 || !isOnCluster(call)) return rows;
  await execute(call.outside(), "write", ({ collection }, options) =>
    collection.updateMany(NO_DOCUMENT, [{ $unset: "_" }], options),
  );
  return run(stages);
}

/** Looks up keys exactly, whatever the collection's collation. `mostBytes` bounds all of its answers together. */
export function lookupRunner(call: Call, purpose: "read" | "check", mostBytes = Infinity): RunWanted {
  let bytes = 0;
  return async (lookup) => {
    if ("evaluate" in lookup)
      return evaluate(call, lookup.evaluate, (pipeline) =>
        ownRows(call, pipeline, call.semanticOptions, ENOUGH_RESULT_BYTES),
      );
    if (!("collection" in lookup)) throw new RolepipeError("INTERNAL", "internal error: expected a lookup");
    const rows: Uint8Array[] = [];
    for await (const row of rawRows(call, purpose, lookup, { collation: { locale: "simple" } })) {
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
