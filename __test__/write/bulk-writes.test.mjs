// `bulkWrite` under roles that refuse. twin-writes.test.mjs holds what they allow to the driver.
import assert from "node:assert/strict";
import { test } from "node:test";
import { MongoBulkWriteError, ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, ids, inTransaction, load, refusedIn, SET_UP, stored, testDatabase } from "../support/database.mjs";
import { meddled } from "../support/meddling.mjs";
import { ann, None, owner, Read, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const refused = (write, expected) => refusedIn(db, "assets", write, expected);
const writer = (role) => ({ ...role, document: ReadWrite, delete: true, fields: { cost: Read, secret: None } });

async function guarded(rules, assets = SAMPLE.assets, on = db) {
  await load(db, { ...SAMPLE, assets });
  return compile({ assets: rules }).guard(on, ann).collection("assets");
}

const ANNS = { projectID: 1, uploaderID: "ann" };
const insert = (document) => ({ insertOne: { document } });
const set = (filter, $set, more) => ({ updateOne: { filter, update: { $set }, ...more } });
const remove = (_id) => ({ deleteOne: { filter: { _id } } });

for (const role of [uploader, owner]) {
  test(`under the role ${role.role}, one refused operation is named, and on a replica set nothing is written`, async () => {
    const schema = z.looseObject({ name: z.string().optional() });
    for (const [faulty, code] of [
      [insert({ _id: 8, projectID: 2, uploaderID: "ben" }), "UNAUTHORIZED"],
      [insert({ _id: 8, ...ANNS, name: 1 }), "SCHEMA_REJECTED"],
      [set({ _id: 1 }, { cost: 0 }), "UNAUTHORIZED"],
      [set({ _id: 7 }, { projectID: 2, uploaderID: "ben" }), "UNAUTHORIZED"],
      [set({ _id: 1, name: "first" }, { name: 1 }), "SCHEMA_REJECTED"],
      [set({ _id: 8 }, { projectID: 2 }, { upsert: true }), "UNAUTHORIZED"],
      [{ updateMany: { filter: { name: "first" }, update: { $unset: { cost: 1 } } } }, "UNAUTHORIZED"],
    ]) {
      for (const ordered of [true, false]) {
        const assets = await guarded({ schema, access: [writer(role)] });
        const write = () =>
          assets.bulkWrite([set({ _id: 1 }, { name: "first" }), insert({ _id: 7, ...ANNS }), faulty, remove(7)], {
            ordered,
          });
        const error = await (SET_UP === "standalone" ? write().catch((thrown) => thrown) : refused(write, { code }));
        assert.deepEqual([error.code, (error.unauthorizedDocuments ?? error.issues)[0].index], [code, 2]);
        const isAdded = ids(await stored(db, "assets")).includes(7);
        assert.equal(error.result?.insertedCount ?? 0, Number(isAdded));
      }
    }
  });

  test(`under the role ${role.role}, no operation reaches an invisible document`, async () => {
    const assets = await guarded({ access: [writer(role)] });
    const replace = { replaceOne: { filter: { _id: 4 }, replacement: ANNS } };
    const result = await assets.bulkWrite([
      set({ _id: 4 }, { name: "x" }),
      replace,
      remove(4),
      set({ _id: 1, name: "no" }, { cost: 0 }),
    ]);
    assert.deepEqual([result.matchedCount, result.deletedCount, await stored(db, "assets")], [0, 0, SAMPLE.assets]);
    const error = await refused(() => assets.bulkWrite([set({ _id: 4 }, ANNS, { upsert: true })]), MongoBulkWriteError);
    assert.deepEqual(error.writeErrors[0].getOperation(), { q: { _id: 4 }, u: { $set: ANNS }, upsert: true });
  });
}

test("an operation gets the role that earlier ones have made possible, or have taken away", async () => {
  const collection = { target: "assets", targetFilter: uploader.filter, targetField: "_id", localField: "parent" };
  const assets = await guarded({ access: [writer(uploader), writer({ role: "child", collection })] }, []);
  const parent = { uploaderID: "ann" };
  await assets.bulkWrite([
    insert({ _id: 1, ...parent }),
    insert({ _id: 2, parent: 1 }),
    set({ _id: 2 }, { name: "x" }),
  ]);
  const { deletedCount, matchedCount } = await assets.bulkWrite([remove(1), set({ _id: 2 }, { name: "y" }), remove(2)]);
  assert.deepEqual(
    [deletedCount, matchedCount, await stored(db, "assets")],
    [1, 0, [{ _id: 2, parent: 1, name: "x" }]],
  );
});

test("a document that changes owner during a bulk write is not written", async () => {
  const move = () => db.collection("assets").updateOne({ _id: 1 }, { $set: { projectID: 2 } });
  const assets = await guarded({ access: [writer(owner)] }, SAMPLE.assets, meddled(db, move));
  const { matchedCount } = await assets.bulkWrite([1, 2].map((_id) => set({ _id }, { name: "x" })));
  assert.deepEqual(
    [matchedCount, (await stored(db, "assets")).map(({ name }) => name)],
    [1, ["logo", "x", "trailer", "poster"]],
  );
});

test("a malformed operation is named before anything is written, and new documents learn their _id", async () => {
  const assets = await guarded({ access: [writer(owner)] });
  for (const [faulty, path] of [
    [{ updateOnce: {} }, "operations[1]"],
    [{ deleteMany: {} }, "operations[1].filter"],
    [set({}, {}, { upsret: true }), "operations[1].updateOne.upsret"],
    [{ updateOne: { filter: {}, update: { name: "x" } } }, "operations[1].update.name"],
  ])
    await refused(() => assets.bulkWrite([remove(1), faulty]), { name: "QueryError", path });
  await refused(() => assets.bulkWrite([]), { name: "MongoInvalidArgumentError" });
  const fresh = { ...ANNS };
  const { insertedIds } = await assets.bulkWrite([remove(1), insert(fresh)]);
  assert.ok(fresh._id instanceof ObjectId && fresh._id === insertedIds[1]);
});

test("operations by _id share their reads and commands", async () => {
  const many = Array.from({ length: 200 }, (_, _id) => ({ _id, ...ANNS }));
  const operations = many.map(
    ({ _id }) => [set({ _id }, { name: "x" }), remove(_id), insert({ _id: -_id, ...ANNS })][_id % 3],
  );
  for (const rules of [{ access: [writer(uploader)] }, { schema: z.looseObject({}), access: [writer(owner)] }]) {
    const assets = await guarded(rules, many);
    const sent = await commandsOf(client, () => assets.bulkWrite(operations, { ordered: false }));
    assert.ok(sent.length < 10, String(sent.map(({ name }) => name)));
    assert.equal(await db.collection("assets").countDocuments({ name: "x" }), 67);
  }
});

test("many duplicates in an unordered write do not each cost an attempt at all of it", async () => {
  const assets = await guarded(
    { access: [writer(owner)] },
    [0, 1, 2, 3].flatMap((n) => [0, 1, 50].map((at) => ({ _id: 100 * n + at, ...ANNS }))),
  );
  const inserts = Array.from({ length: 400 }, (_, _id) => insert({ _id, ...ANNS }));
  const sent = await commandsOf(client, async () => {
    const error = await assets
      .bulkWrite([set({ _id: 7 }, { name: "x" }), ...inserts], { ordered: false })
      .catch((thrown) => thrown);
    assert.deepEqual([error.writeErrors.length, error.insertedCount, error.modifiedCount], [12, 388, 1]);
  });
  assert.ok(sent.flatMap(({ command }) => command.documents ?? []).length < 4 * inserts.length);
});

test("in the caller's transaction, a refusal after a write aborts it, and one before any does not", async () => {
  const assets = await guarded({ access: [writer(owner)] });
  const [allowed, faulty] = [set({ _id: 1 }, { name: "x" }), set({ _id: 1 }, { cost: 0 })];
  const caught = (operations) => async (options) => {
    await assets.updateOne({ _id: 2 }, { $set: { name: "kept" } }, options);
    await assert.rejects(assets.bulkWrite(operations, options), { code: "UNAUTHORIZED" });
  };
  await refused(() => inTransaction(client, caught([allowed, faulty])), { name: "MongoTransactionError" });
  await inTransaction(client, caught([faulty, allowed]));
  assert.deepEqual(
    (await stored(db, "assets")).map(({ name }) => name),
    ["logo", "kept", "trailer", "poster"],
  );
});
