// A real MongoDB for the tests, the examples and the benchmark.
import { randomUUID } from "node:crypto";
import { MongoClient } from "mongodb";
import { findBinary } from "./mongod-binary.mjs";

const INSTANCE = { ip: "127.0.0.1", storageEngine: "wiredTiger" };

const QUICK = [
  // Tests replace the same documents thousands of times. By default, each scan steps over five minutes of deleted ones.
  ["--setParameter", "minSnapshotHistoryWindowInSeconds=1"],
  ["--setParameter", "diagnosticDataCollectionEnabled=false"],
  // On a busy machine many commands count as slow, and each would be logged with its whole pipeline.
  ["--slowms", "60000"],
].flat();

async function start(create) {
  try {
    // Most test files are given a server, and need not load this.
    const server = await create(await import("mongodb-memory-server-core"), findBinary());
    return { uri: server.getUri(), stop: () => server.stop() };
  } catch (cause) {
    throw new Error(
      `No MongoDB could be started (${cause.message.trim()}). Set MONGODB_URI to a replica set of version 6.0 or later, ` +
        "put mongod on PATH, or name it in MONGOMS_SYSTEM_BINARY. With micromamba or conda, one is installed for you.",
      { cause },
    );
  }
}

/** Majority writes, commits and index builds no longer wait for the journal. Only a replica set's config can say so. */
async function skipJournalWaits(uri, auth) {
  const client = new MongoClient(uri, { auth, authSource: auth && "admin" });
  try {
    const { config } = await client.db("admin").command({ replSetGetConfig: 1 });
    const replSetReconfig = { ...config, writeConcernMajorityJournalDefault: false };
    await client.db("admin").command({ replSetReconfig, force: true });
  } finally {
    await client.close();
  }
}

/**
 * Starts a replica set on loopback. With `root`, a user name and password, it demands authentication. With `quick`, it gives
 * up durability for speed, which suits a test but would falsify a benchmark.
 */
export function startReplicaSet({ members = 1, args = [], root, quick = false } = {}) {
  const auth = root && { enable: true, customRootName: root.username, customRootPwd: root.password };
  const replSet = { ...INSTANCE, count: members, args: [...(quick ? QUICK : []), ...args], ...(auth && { auth }) };
  return start(async ({ MongoMemoryReplSet }, binary) => {
    const server = await MongoMemoryReplSet.create({ binary, replSet });
    try {
      if (quick) await skipJournalWaits(server.getUri(), root);
      return server;
    } catch (error) {
      await server.stop();
      throw error;
    }
  });
}

/** Starts a server on loopback that has no replication, and so no transactions. */
export function startStandalone() {
  return start(({ MongoMemoryServer }, binary) => MongoMemoryServer.create({ binary, instance: INSTANCE }));
}

/** The server of `MONGODB_URI`, or else one of our own. */
export async function findServer(options) {
  return process.env.MONGODB_URI ? { uri: process.env.MONGODB_URI, stop: async () => {} } : startReplicaSet(options);
}

/** A database with a name of its own. `close` drops that one, and no other. */
export async function scratchDatabase(clientOptions = {}, serverOptions = {}) {
  const server = await findServer(serverOptions);
  const client = await new MongoClient(server.uri, clientOptions).connect();
  const db = client.db(`rolepipe_${randomUUID().slice(0, 13)}`);
  async function close() {
    await db.dropDatabase();
    await client.close();
    await server.stop();
  }
  return { uri: server.uri, client, db, close };
}
