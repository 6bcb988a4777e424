// Duplicate keys. A cluster keeps `_id` unique only within each shard. Where roles rely on it, the guard looks for a
// new `_id` on the other shards.

import { BSON, type Document, type MongoServerError } from "mongodb";
import { type Cluster, ServerCode } from "../../core/protocol";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
import { hasCode, isServerError } from "../server/codes";
import { consult, lookupRunner } from "../server/lookups";
import { askDocumentKey, clusterText, isOnCluster, learnSharding } from "../server/sharding";
import type { NewDocument } from "./new-document";

export function looksForDuplicates(call: Call): boolean {
  return isOnCluster(call) && call.guard.rules.isNamedById;
}

/** Of documents that have passed their check: the places of those that must fail as a duplicate key would. */
export async function duplicatesAmong(call: Call, documents: NewDocument[]): Promise<number[]> {
  await learnSharding(call);
  if (!looksForDuplicates(call) || documents.length === 0) return [];
  const { user, encoder } = call.payload;
  const collection = call.guard.rules.name;
  const rows = Buffer.concat(documents.map(({ id }) => serialize({ _id: id })));
  let freshKeys: Cluster["documentKeys"] | undefined;
  async function lookFrom(asking: Call, sparesDeletable: boolean): Promise<number[]> {
    const request = { user, hasFreshKey: freshKeys !== undefined, sparesDeletable };
    const options = { encoder, rows, cluster: clusterText(asking, asking.inTransaction, freshKeys) };
    const { reply } = await consult(asking, "findDuplicates", request, lookupRunner(asking, "check"), options);
    if (reply.status === "found") return reply.rows;
    const paths = await askDocumentKey(call, collection);
    freshKeys = paths ? { [collection]: paths } : {};
    return lookFrom(asking, sparesDeletable);
  }
  const places = await lookFrom(call, false);
  // A transaction does not see what others have inserted since it began.
  const later = call.inTransaction ? await lookFrom(call.outside(), true) : [];
  return [...new Set([...places, ...later])].sort((a, b) => a - b);
}

export async function refuseDuplicate(call: Call, fresh: NewDocument): Promise<void> {
  if ((await duplicatesAmong(call, [fresh])).length > 0) throw duplicateIdError(call, fresh.id);
}

/** A duplicate key's error, as the core reads it. */
export function duplicateKeyOf(error: unknown): Uint8Array | undefined {
  if (!isServerError(error) || !hasCode(error, "DuplicateKey")) return undefined;
  return serialize({ keyPattern: error.keyPattern ?? null, keyValue: error.keyValue ?? null });
}

/** As the server's own. */
export function duplicateIdError({ guard }: Call, id: unknown): MongoServerError {
  const keyValue: Document = asRead(guard, serialize({ _id: id }));
  const key = `{ _id: ${BSON.EJSON.stringify(BSON.deserialize(serialize({ id })).id)} }`;
  return new guard.driver.classes.MongoServerError({
    index: 0,
    code: ServerCode.DuplicateKey,
    errmsg: `E11000 duplicate key error collection: ${guard.collection.namespace} index: _id_ dup key: ${key}`,
    keyPattern: { _id: 1 },
    keyValue,
  });
}
