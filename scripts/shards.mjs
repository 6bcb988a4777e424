// Shards the collections of a cluster of `cluster.mjs`, and tells where their documents and their commands go.
import { SHARDS } from "./cluster.mjs";

/** `begin` has the points at which chunks begin. Those go to the shards in turn, from the second. */
export async function shard(db, name, { key, begin = [] }) {
  const [admin, namespace] = [db.client.db("admin"), db.collection(name).namespace];
  await admin.command({ enableSharding: db.databaseName, primaryShard: SHARDS[0] }).catch(unlessInitialized);
  await db.collection(name).createIndex(key);
  await admin.command({ shardCollection: namespace, key });
  for (const middle of begin) await admin.command({ split: namespace, middle });
  for (const [index, find] of begin.entries()) await moveChunk(db, name, find, SHARDS[(index + 1) % SHARDS.length]);
}

function unlessInitialized(error) {
  if (error.codeName !== "NamespaceExists") throw error;
}

export function moveChunk(db, name, find, to) {
  return db.client.db("admin").command({ moveChunk: db.collection(name).namespace, find, to, _waitForDelete: true });
}

/** How many documents each shard holds. */
export async function spreadOf(db, name) {
  const rows = await db
    .collection(name)
    .aggregate([{ $collStats: { count: {} } }])
    .toArray();
  return SHARDS.map((one) => Number(rows.find((row) => row.shard === one)?.count ?? 0));
}

/** A router asks the primary shard for indexes, and can have it merge what another shard has read. */
const ON_DOCUMENTS = { "command.listIndexes": null, "command.pipeline.$mergeCursors": { $exists: false } };

/** The shards on which `action` has read or written the collection. `clients` has one for each, past the router. */
export async function shardsReached(clients, db, name, action) {
  const onShards = clients.map((client) => client.db(db.databaseName));
  for (const one of onShards) await one.command({ profile: 2 });
  try {
    await action();
  } finally {
    for (const one of onShards) await one.command({ profile: 0 });
  }
  const profiles = onShards.map((one) => one.collection("system.profile"));
  const filter = { ns: db.collection(name).namespace, ...ON_DOCUMENTS };
  const counts = await Promise.all(profiles.map((profile) => profile.countDocuments(filter)));
  await Promise.all(profiles.map((profile) => profile.drop()));
  return SHARDS.filter((_, index) => counts[index] > 0);
}
