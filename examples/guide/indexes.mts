// Runs at start-up, on the bare driver: no role applies to an index.
import type { Db } from "mongodb";
import { policy } from "./policy.mjs";

export async function createIndexes(db: Db) {
  for (const { collection, key } of policy.indexes()) {
    await db.collection(collection).createIndex(key);
  }
  const accepted = { userID: { $exists: true } };
  await db
    .collection("memberships")
    .createIndex({ orgID: 1, userID: 1 }, { unique: true, partialFilterExpression: accepted });
}
