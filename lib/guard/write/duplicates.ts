// A cluster keeps `_id` unique only within each shard. Where roles rely on it, the guard looks on the others.

import { BSON, type Document, type MongoServerError } from "mongodb";
import { type Duplicates, ServerCode } from "../../core/protocol";
import { serialize } from "../../wire/values";
import type { Call } from "../call";
import { asRead } from "../guard";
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
  const collection = call.guard.rules.name;
  const rows = Buffer.concat(documents.map(({ id }) => serialize({ _id: id })));
  const ask = async (hasFreshKey: boolean, cluster: string | undefined): Promise<Duplicates> =>
    (await consult(call, "findDuplicates", { collection, hasFreshKey }, lookupRunner(call, "check"), { rows, cluster }))
      .reply;
  let reply = await ask(false, clusterText(call));
  while (reply.status === "needsKey") {
    const paths = await askDocumentKey(call, collection);
    reply = await ask(true, clusterText(call, call.inTransaction, paths ? { [collection]: paths } : {}));
  }
  return reply.rows;
}

export async function refuseDuplicate(call: Call, fresh: NewDocument): Promise<void> {
  if ((await duplicatesAmong(call, [fresh])).length > 0) throw duplicateIdError(call, fresh.id);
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
