import assert from "node:assert/strict";
import { after } from "node:test";
import { BSON, MongoClient } from "mongodb";
import { scratchDatabase } from "../../scripts/mongod.mjs";
import { SET_UPS } from "./set-ups/definitions.mjs";

/** The name of the set-up that set-ups.test.mjs runs this process under, if any. */
export const SET_UP = process.env.ROLEPIPE_SET_UP;
const setUp = SET_UP ? SET_UPS[SET_UP] : {};
assert.ok(setUp, `ROLEPIPE_SET_UP must be one of: ${Object.keys(SET_UPS).join(", ")}`);

/** A database for one test file, dropped when the file is done. */
export async function testDatabase(clientOptions) {
  const scratch = await scratchDatabase({ ...clientOptions, ...setUp.clientOptions });
  after(() => scratch.close());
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

const QUICK = { writeConcern: { w: 1 } };

/** Replaces the documents of each named collection. */
export async function load(db, collections) {
  for (const [name, documents] of Object.entries(collections)) {
    if (setUp.collation) await createCollated(db, name);
    await db.collection(name).deleteMany({}, QUICK);
    if (documents.length > 0)
      await db.collection(name).insertMany(
        documents.map((document) => ({ ...document })),
        QUICK,
      );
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
