import assert from "node:assert/strict";
import { after } from "node:test";
import { BSON, MongoClient } from "mongodb";
import { scratchDatabase } from "../../scripts/mongod.mjs";
import { shard, spreadOf } from "../../scripts/shards.mjs";
import { SET_UPS } from "./set-ups/definitions.mjs";

/** The name of the set-up that set-ups.test.mjs runs this process under, if any. */
export const SET_UP = process.env.ROLEPIPE_SET_UP;
export const setUp = SET_UP ? SET_UPS[SET_UP] : {};
assert.ok(setUp, `ROLEPIPE_SET_UP must be one of: ${Object.keys(SET_UPS).join(", ")}`);

/** Those that are open. */
export const clients = [];

/** A database for one test file, dropped when the file is done. */
export async function testDatabase(clientOptions) {
  const scratch = await scratchDatabase({ ...clientOptions, ...setUp.clientOptions });
  clients.push(scratch.client);
  after(() => (clients.splice(clients.indexOf(scratch.client), 1), scratch.close()));
  if (!setUp.userUri) return scratch;
  // The first client stays, since this user may not drop the database.
  const uri = setUp.userUri(scratch.uri);
  const client = await new MongoClient(uri, clientOptions).connect();
  after(() => client.close());
  return { uri, client, db: client.db(scratch.db.databaseName) };
}

const created = new Set();

async function createCollated(db, name) {
  const { namespace } = db.collection(name);
  if (!created.has(namespace)) await db.createCollection(name, { collation: setUp.collation });
  created.add(namespace);
}

const [layouts, unshardedNames] = [new Map(), new Set()];

/** A shard gives up one chunk at a time. */
let lastSharding = Promise.resolve();

/** Under a sharded set-up, these collections stay in one piece, and so does each of a database that is named. */
export const keepUnsharded = (db, ...names) =>
  (names.length > 0 ? names.map((name) => db.collection(name).namespace) : [db.databaseName]).forEach((name) =>
    unshardedNames.add(name),
  );

/** Of the loads of several documents into a sharded collection: how many there were, and how many reached both shards. */
export const spread = { loads: 0, onBoth: 0 };

async function loadSharded(db, name, documents, insert) {
  const { namespace } = db.collection(name);
  if (unshardedNames.has(namespace) || unshardedNames.has(db.databaseName)) return insert();
  if (!layouts.has(namespace))
    layouts.set(namespace, (lastSharding = lastSharding.then(() => shard(db, name, setUp.layout))));
  await layouts.get(namespace);
  await insert();
  if (documents.length < 3) return;
  spread.loads++;
  if (!(await spreadOf(db, name)).includes(0)) spread.onBoth++;
}

const QUICK = { writeConcern: { w: 1 } };

/** Replaces the documents of each named collection. */
export async function load(db, collections) {
  for (const [name, documents] of Object.entries(collections)) {
    if (setUp.collation) await createCollated(db, name);
    await db.collection(name).deleteMany({}, QUICK);
    const copies = documents.map((document) => ({ ...document }));
    const insert = () => copies.length > 0 && db.collection(name).insertMany(copies, QUICK);
    await (setUp.layout ? loadSharded(db, name, documents, insert) : insert());
  }
}

export const stored = (db, name, options) =>
  db
    .collection(name)
    .find({}, { sort: { _id: 1 }, ...options })
    .toArray();

export const ids = (documents) => documents.map(({ _id }) => _id);

/** Reads values with their BSON types. */
export const EXACT = { promoteValues: false, promoteLongs: false };

export const canonical = (value) => BSON.EJSON.stringify(value, { relaxed: false });

/** Every way to plan a read. */
export const SHAPES = [
  {},
  { strategy: "perDocument" },
  { strategy: "fromTarget" },
  { strategy: "fromTarget", inTransaction: true },
].map((shape) => (setUp.collation ? { ...shape, collated: true } : shape));

/** The result of a query, once every shape has given the same. Documents come in `_id` order unless it sorts. */
export async function readAll(db, policy, name, payload, query = {}) {
  const ordered = Array.isArray(query) ? query : { sort: { _id: 1 }, ...query };
  const results = [];
  for (const shape of SHAPES) {
    results.push(
      await db
        .collection(name)
        .aggregate(policy.pipeline(name, payload, ordered, shape))
        .toArray(),
    );
    assert.deepEqual(results.at(-1), results[0], JSON.stringify(shape));
  }
  return results[0];
}

/** The commands that `action` sends. The client must have `monitorCommands`. */
export async function commandsOf(client, action) {
  const commands = [];
  const note = ({ commandName, command }) => commands.push({ name: commandName, command });
  client.on("commandStarted", note);
  try {
    await action();
  } finally {
    client.off("commandStarted", note);
  }
  return commands;
}

/** One attempt at a transaction. `write` is given the options that put a call into it. */
export async function inTransaction(client, write) {
  const session = client.startSession();
  try {
    session.startTransaction({ readPreference: "primary" });
    const result = await write({ session });
    await session.commitTransaction();
    return result;
  } finally {
    await session.endSession();
  }
}

/** Requires that the write fails as described, and leaves the collection as it was. Gives the error. */
export async function refusedIn(db, name, write, expected = { name: "AuthorizationError", code: "UNAUTHORIZED" }) {
  const before = await stored(db, name);
  const attempt = write();
  await assert.rejects(attempt, expected);
  assert.deepEqual(await stored(db, name), before);
  return attempt.catch((error) => error);
}
