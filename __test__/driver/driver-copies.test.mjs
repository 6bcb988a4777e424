// Several copies of the driver in one process. set-ups.test.mjs also runs the rule and write tests on a second one.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import * as installed from "mongodb";
import * as oldest from "mongodb-oldest";
import * as six from "mongodb6";
import mongoose from "mongoose";
import { compile } from "rolepipe";
import { z } from "zod";
import { ids, load, testDatabase } from "../support/database.mjs";
import { as, None, ReadWrite } from "../support/policies.mjs";

const { db, uri } = await testDatabase();
const DRIVERS = { installed, six, oldest, "Mongoose 9's": mongoose.mongo };
const databases = {};
for (const [name, { MongoClient }] of Object.entries(DRIVERS)) {
  const client = await new MongoClient(uri).connect();
  after(() => client.close());
  databases[name] = client.db(db.databaseName);
}

const valuesOf = ({ BSON }) => [
  new BSON.ObjectId("0".repeat(24)),
  new BSON.UUID("0".repeat(32)),
  BSON.Long.fromString("9007199254740993"),
  BSON.Decimal128.fromString("0.1"),
  new BSON.Double(2),
  new BSON.Int32(3),
  new BSON.Timestamp({ t: 2 ** 32 - 1, i: 2 }),
  new BSON.Binary(Buffer.from("a"), 128),
  { nested: [new BSON.ObjectId("1".repeat(24))] },
];
const DOCUMENTS = valuesOf(installed).map((v, _id) => ({ _id, v }));
const policyOf = (filter, more) => compile({ assets: { access: [{ role: "one", filter, ...more }] } });

test("one pipeline runs on every driver at once, whichever made its values", async () => {
  await load(db, { assets: [...DOCUMENTS, { _id: 99, v: "other", ref: new installed.DBRef("a", DOCUMENTS[0].v) }] });
  const sort = { _id: 1 };
  for (const maker of Object.values(DRIVERS)) {
    const values = valuesOf(maker);
    const long = ["text", ...Array.from({ length: 50 }, () => new maker.ObjectId()), ...values.slice(0, -1)];
    for (const [pipeline, expected] of [
      [policyOf({ v: { $in: "%%user.id" } }).pipeline("assets", as(values), { sort }), ids(DOCUMENTS)],
      [policyOf({ v: { $in: values } }).pipeline("assets", {}, { sort }), ids(DOCUMENTS)],
      [policyOf({}).pipeline("assets", {}, { filter: { v: { $in: long } }, sort }), ids(DOCUMENTS).slice(0, -1)],
      [policyOf({}).pipeline("assets", {}, { filter: { ref: new maker.DBRef("a", values[0]) } }), [99]],
      [policyOf({ v: "%%user.id" }).pipeline("assets", as("other"), {}, { collated: true }), [99]],
    ]) {
      const run = (each) => each.collection("assets").aggregate(pipeline).toArray();
      for (const found of await Promise.all(Object.values(databases).map(run))) assert.deepEqual(ids(found), expected);
    }
  }
});

test("a pipeline's values equal plain ones, and the caller's own are left alone", () => {
  const id = new installed.ObjectId();
  const [{ $match }] = policyOf({ v: "%%user.id" }).pipeline("assets", as(id));
  assert.deepEqual($match.v.$eq ?? $match.v, id);
  assert.throws(() => six.BSON.serialize({ id }), { name: "BSONVersionError" });
});

for (const [name, driver] of Object.entries(DRIVERS)) {
  test(`a guard on the ${name} driver takes any copy's values, and gives its own`, async () => {
    const schema = z.looseObject({ _id: z.instanceof(driver.ObjectId), owner: z.instanceof(driver.ObjectId) });
    const access = [{ role: "one", filter: { owner: "%%user.id" }, document: ReadWrite }];
    for (const maker of Object.values(DRIVERS)) {
      await load(db, { assets: [] });
      const [owner, values] = [new maker.ObjectId(), valuesOf(maker)];
      const assets = compile({ assets: { schema, access } }).guard(databases[name], as(owner)).collection("assets");
      const given = { owner, values };
      const { insertedId } = await assets.insertOne(given);
      const { upsertedId } = await assets.updateOne({ owner, n: 1 }, { $set: { values } }, { upsert: true });
      const changed = await assets.findOneAndUpdate({ _id: insertedId, values }, { $set: { owner } });
      const refusal = await assets.updateMany({}, { $set: { owner: new maker.ObjectId() } }).catch((error) => error);
      for (const id of [insertedId, given._id, upsertedId, changed.owner, refusal.unauthorizedDocuments[0].id])
        assert.ok(id instanceof driver.ObjectId);
      assert.equal(await databases[name].collection("assets").countDocuments(await assets.accessFilter()), 2);
      assert.equal(await db.collection("assets").countDocuments({ values: valuesOf(installed) }), 2);
    }
  });

  test(`an error of the ${name} driver keeps its class, and loses what is hidden`, async (t) => {
    await load(db, { assets: [1, 2].map((n) => ({ _id: n, n, secret: "hush" })) });
    await db.collection("assets").createIndex({ n: 1, secret: 1 }, { unique: true });
    t.after(() => db.collection("assets").dropIndexes());
    const policy = policyOf({}, { document: ReadWrite, fields: { secret: None } });
    const assets = policy.guard(databases[name], {}).collection("assets");
    const [filter, update] = [{ _id: 2 }, { $set: { n: 1 } }];
    for (const [write, type] of [
      [() => assets.updateOne(filter, update), driver.MongoServerError],
      [() => assets.bulkWrite([{ updateOne: { filter, update } }]), driver.MongoBulkWriteError],
    ]) {
      const error = await write().catch((caught) => caught);
      assert.ok(error instanceof type);
      assert.deepEqual([error.code, /hush/.test(error.message + JSON.stringify(error))], [11000, false]);
    }
  });
}
