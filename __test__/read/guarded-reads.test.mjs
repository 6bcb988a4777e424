import assert from "node:assert/strict";
import { test } from "node:test";
import { Long, ObjectId } from "mongodb";
import mongoose from "mongoose";
import { compile } from "rolepipe";
import { commandsOf, ids, load, testDatabase } from "../support/database.mjs";
import { ann, as, None, owner, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client, uri } = await testDatabase({ monitorCommands: true });
const policy = compile({
  assets: {
    access: [
      { ...owner, document: ReadWrite },
      { ...uploader, fields: { cost: None }, delete: true },
    ],
  },
});
const assets = policy.guard(db, ann).collection("assets");

test("find is a lazy cursor with the driver's methods", async () => {
  await load(db, SAMPLE);
  let cursor;
  const sent = await commandsOf(client, () => {
    cursor = assets
      .find({ name: "none" })
      .filter({})
      .sort("name", "desc")
      .skip(1)
      .limit(2)
      .project({ name: 1 })
      .map(({ name }) => name);
  });
  assert.deepEqual(sent, []);
  assert.equal(await cursor.hasNext(), true);
  assert.equal(await cursor.next(), "logo");
  assert.throws(() => cursor.limit(1), { name: "QueryError" });
  assert.deepEqual(await cursor.toArray(), ["banner"]);
  assert.equal(await cursor.hasNext(), false);
  assert.equal(await cursor.next(), null);
  assert.deepEqual(ids(await assets.find({}, { sort: { _id: -1 }, skip: 1, limit: -1 }).toArray()), [2]);
});

test("iteration streams, and leaving it frees the server's cursor", async () => {
  await load(db, { ...SAMPLE, assets: Array.from({ length: 50 }, (_, _id) => ({ _id, projectID: 1 })) });
  const sent = await commandsOf(client, async () => {
    let count = 0;
    for await (const _ of assets.find({}, { batchSize: 5 })) if (++count === 7) break;
  });
  assert.deepEqual(
    sent.map(({ name }) => name),
    ["aggregate", "getMore", "killCursors"],
  );
});

test("findOne, countDocuments, distinct and aggregate", async () => {
  await load(db, SAMPLE);
  assert.deepEqual(await assets.findOne({ _id: 3 }, { projection: { name: 1, cost: 1 } }), { _id: 3, name: "trailer" });
  assert.equal(await assets.findOne({ _id: 4 }), null);
  assert.deepEqual(
    [
      await assets.countDocuments(),
      await assets.countDocuments({ cost: 9 }),
      await assets.countDocuments({}, { skip: 2, limit: 5 }),
    ],
    [3, 0, 1],
  );
  assert.deepEqual(await assets.distinct("cost"), [5, 7]);
  assert.deepEqual(await assets.aggregate([{ $group: { _id: null, cost: { $sum: "$cost" } } }]).toArray(), [
    { _id: null, cost: 12 },
  ]);
  assert.throws(() => policy.guard(db, ann).collection("projects"), { name: "QueryError", code: "UNKNOWN_COLLECTION" });
});

test("options pass through, or are refused", async () => {
  await load(db, { ...SAMPLE, assets: [{ _id: 1, projectID: 1, cost: Long.fromInt(5) }] });
  const options = {
    maxTimeMS: 5000,
    batchSize: 7,
    comment: "hello",
    readPreference: "primaryPreferred",
    useBigInt64: true,
    let: { least: 2 },
  };
  const [{ command }] = await commandsOf(client, async () => {
    assert.equal((await assets.findOne({ $expr: { $gt: ["$cost", "$$least"] } }, options)).cost, 5n);
  });
  assert.deepEqual(
    [command.maxTimeMS, command.cursor.batchSize, command.comment, command.$readPreference.mode],
    [5000, 7, "hello", "primaryPreferred"],
  );
  await assert.rejects(assets.findOne({}, { signal: AbortSignal.abort(new Error("stop")) }), { message: "stop" });
  for (const name of [
    "collation",
    "hint",
    "explain",
    "min",
    "returnKey",
    "showRecordId",
    "out",
    "dbName",
    "tailable",
    "limt",
  ]) {
    for (const call of [
      assets.find({}, { [name]: 1 }).toArray(),
      assets.aggregate([], { [name]: 1 }).next(),
      assets.countDocuments({}, { [name]: 1 }),
      assets.distinct("a", {}, { [name]: 1 }),
      assets.deleteMany({}, { [name]: 1 }),
    ].map((one) => one.catch((error) => error))) {
      const error = await call;
      assert.deepEqual([error.name, error.path], ["QueryError", `options.${name}`]);
    }
  }
  await assert.rejects(assets.findOne({}, { readConcern: { level: "available" } }), { code: "UNSAFE_QUERY" });
  await assert.rejects(assets.findOne({}, { let: { CURRENT: { uploaderID: "ann" } } }), { code: "UNSAFE_QUERY" });
});

test("inside a transaction, reads use a plan that is allowed there and see its writes", async () => {
  await load(db, SAMPLE);
  await client.withSession(async (session) => {
    session.startTransaction({ readPreference: "primary" });
    await db.collection("projects").updateOne({ _id: 2 }, { $set: { owner: "ann" } }, { session });
    assert.deepEqual(ids(await assets.find({}, { session, sort: { _id: 1 } }).toArray()), [1, 2, 3, 4]);
    assert.equal(await assets.countDocuments({}, { session }), 4);
    assert.equal((await assets.distinct("cost", {}, { session })).length, 4);
    assert.equal(
      (await assets.findOne({ _id: 4 }, { session, projection: { tags: { $elemMatch: { $gt: 1 } } } }))._id,
      4,
    );
    assert.equal(await db.collection("assets").countDocuments(await assets.accessFilter("update", { session })), 4);
    await assert.rejects(assets.aggregate([{ $unionWith: "assets" }], { session }).toArray(), {
      name: "QueryError",
      message: /transaction/,
    });
    await session.abortTransaction();
  });
});

test("accessFilter gives a plain filter for each action, which Mongoose takes", async (t) => {
  const connection = await mongoose.createConnection(uri, { dbName: db.databaseName }).asPromise();
  t.after(() => connection.close());
  const Asset = connection.model(
    "Asset",
    new mongoose.Schema({ _id: Number, projectID: mongoose.Schema.Types.ObjectId, uploaderID: String }),
  );
  const [mine, theirs] = [new ObjectId(), new ObjectId()];
  await load(db, {
    projects: [
      { _id: mine, owner: "ann" },
      { _id: theirs, owner: "ben" },
    ],
    assets: SAMPLE.assets.map((asset) => ({ ...asset, projectID: asset.projectID === 1 ? mine : theirs })),
  });
  const reach = async (payload, action, own = {}) => {
    const filter = await policy.guard(connection.db, payload).collection("assets").accessFilter(action);
    return ids(await Asset.find(filter).where(own).sort("_id").lean());
  };
  assert.deepEqual(
    [await reach(ann, "read"), await reach(ann, "update"), await reach(ann, "delete")],
    [[1, 2, 3], [1, 2], [3]],
  );
  assert.deepEqual(await reach(ann, "update", { projectID: theirs }), []);
  assert.deepEqual([await reach(as("stranger"), "update"), await reach(as(null), "read", { _id: 1 })], [[], []]);
  await assert.rejects(assets.accessFilter("write"), { name: "QueryError", path: "action" });
});
