// A real MongoDB for the tests, the examples and the benchmark.
import { randomUUID } from "node:crypto";
import { MongoClient } from "mongodb";
import { MongoMemoryReplSet, MongoMemoryServer } from "mongodb-memory-server-core";
import { findBinary } from "./mongod-binary.mjs";

const INSTANCE = { ip: "127.0.0.1", storageEngine: "wiredTiger" };

async function start(create) {
  try {
    const server = await create(findBinary());
    return { uri: server.getUri(), stop: () => server.stop() };
  } catch (cause) {
    throw new Error(
      `No MongoDB could be started (${cause.message.trim()}). Set MONGODB_URI to a replica set of version 6.0 or later, ` +
        "put mongod on PATH, or name it in MONGOMS_SYSTEM_BINARY. With micromamba or conda, one is installed for you.",
      { cause },
    );
  }
}

/** Starts a replica set on loopback. With `root`, a user name and password, it demands authentication. */
export function startReplicaSet({ members = 1, args = [], root } = {}) {
  const auth = root && { enable: true, customRootName: root.username, customRootPwd: root.password };
  const replSet = { ...INSTANCE, count: members, args, ...(auth && { auth }) };
  return start((binary) => MongoMemoryReplSet.create({ binary, replSet }));
}

/** Starts a server on loopback that has no replication, and so no transactions. */
export function startStandalone() {
  return start((binary) => MongoMemoryServer.create({ binary, instance: INSTANCE }));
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
