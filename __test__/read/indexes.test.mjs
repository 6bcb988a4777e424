// `hint` and `$text`, which are safe or not by what an index covers.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, ids, inTransaction, load, refusedIn, SHAPES, testDatabase } from "../support/database.mjs";
import { ann, None, owner, Read, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const bare = db.collection("assets");

const ANNS = { projectID: 1, uploaderID: "ann" };
const ASSETS = [
  { _id: 1, ...ANNS, name: "red logo", rank: 3, secret: "zebra" },
  { _id: 2, ...ANNS, name: "blue logo logo" },
  { _id: 3, ...ANNS, name: "poster", rank: 1, secret: "apple logo" },
  { _id: 4, projectID: 2, uploaderID: "ben", name: "logo", rank: 2 },
];
const hiding = (role, fields = { secret: None }) => ({ ...role, document: ReadWrite, delete: true, fields });
const policyOf = (role, schema) => compile({ assets: { schema, access: [role] } });
const guarded = (role, on = db) => policyOf(role).guard(on, ann).collection("assets");

beforeEach(async () => {
  await load(db, { ...SAMPLE, assets: ASSETS });
  await bare.dropIndexes();
});

const hintsIn = (sent) =>
  sent.flatMap(({ command }) => command.hint ?? (command.updates ?? command.deletes)?.[0].hint ?? []);

for (const role of [uploader, owner]) {
  test(`under the role ${role.role}, a hint that could change a result or tell of a hidden field is dropped`, async () => {
    const assets = guarded(hiding(role));
    for (const [key, options] of [
      [{ secret: 1 }],
      [{ uploaderID: 1, "secret.a": -1 }],
      [{ secret: 1 }, { sparse: true }],
      [{ rank: 1 }, { sparse: true }],
      [{ name: 1 }, { partialFilterExpression: { secret: { $gt: "m" } } }],
      [{ "$**": 1 }],
      [{ place: "2dsphere" }],
    ]) {
      await bare.dropIndexes();
      const name = await bare.createIndex(key, { ...options, name: "same" });
      for (const hint of [name, key]) {
        const sent = await commandsOf(client, async () => {
          assert.deepEqual(ids(await assets.find().hint(hint).toArray()), [1, 2, 3]);
          assert.equal(await assets.countDocuments({}, { hint }), 3);
          assert.equal((await assets.updateMany({}, { $set: { seen: 1 } }, { hint })).matchedCount, 3);
          assert.equal((await assets.findOneAndUpdate({}, { $set: { seen: 2 } }, { hint }))._id, 1);
          const update = { $set: { seen: 3 } };
          assert.equal((await assets.bulkWrite([{ updateMany: { filter: {}, update, hint } }])).matchedCount, 3);
        });
        assert.deepEqual(hintsIn(sent), []);
      }
    }
  });

  test(`under the role ${role.role}, a safe hint is passed on until its index is rebuilt`, async () => {
    const assets = guarded(hiding(role));
    await bare.createIndex({ rank: 1 }, { name: "by" });
    assert.deepEqual(ids(await assets.find({}, { hint: "by" }).toArray()), [2, 3, 1]);
    assert.deepEqual(ids(await assets.aggregate([], { hint: { $natural: -1 } }).toArray()), [3, 2, 1]);
    await bare.dropIndexes();
    await bare.createIndex({ secret: 1 }, { name: "by", sparse: true });
    assert.deepEqual(ids(await assets.find({}, { hint: "by" }).toArray()), [1, 2, 3]);
    assert.equal(await inTransaction(client, (options) => assets.countDocuments({}, { ...options, hint: "by" })), 3);
    for (const hint of ["none", { rank: 1 }, { $hint: "by" }])
      await assert.rejects(assets.findOne({}, { hint }), { code: 2 });
  });

  test(`under the role ${role.role}, $text works while its index covers no hidden field`, async () => {
    const assets = guarded(hiding(role));
    const [logo, zebra] = ["logo", "zebra"].map(($search) => ({ $text: { $search } }));
    await assert.rejects(assets.findOne(logo), { code: 27 });
    await bare.createIndex({ name: "text" }, { name: "words" });
    const score = { $meta: "textScore" };
    const found = await assets.find(logo, { sort: { score }, projection: { score, secret: 1 } }).toArray();
    assert.deepEqual(
      found,
      await bare.find({ ...logo, ...ANNS }, { sort: { score }, projection: { score, _id: 1 } }).toArray(),
    );
    assert.deepEqual(ids(found), [2, 1]);
    assert.equal(await assets.countDocuments({ ...logo, secret: "zebra" }), 0);
    assert.deepEqual(await assets.aggregate([{ $match: logo }, { $count: "n" }]).toArray(), [{ n: 2 }]);
    assert.equal(await inTransaction(client, (options) => assets.countDocuments(logo, options)), 2);
    assert.equal((await assets.updateMany(logo, { $set: { seen: 1 } })).modifiedCount, 2);
    assert.equal((await assets.bulkWrite([{ deleteOne: { filter: { ...logo, _id: 2 } } }])).deletedCount, 1);

    for (const [key, options] of [
      [{ name: "text", secret: "text" }],
      [{ "secret.notes": "text" }],
      [{ "$**": "text" }],
      [{ name: "text", secret: 1 }],
      [{ name: "text" }, { weights: { secret: 2 } }],
      [{ name: "text" }, { partialFilterExpression: { $and: [{ rank: 3 }, { secret: "zebra" }] } }],
    ]) {
      await bare.dropIndexes();
      await bare.createIndex(key, { ...options, name: "words" });
      for (const call of [
        () => assets.find(zebra).toArray(),
        () => assets.distinct("name", zebra),
        () => assets.deleteMany(zebra),
        () => inTransaction(client, (more) => assets.updateOne(zebra, { $set: { seen: 2 } }, more)),
      ])
        await refusedIn(db, "assets", call, { code: "UNSAFE_QUERY", path: "filter.$text" });
    }
  });
}

test("a text index that is rebuilt between the look at it and the search gives no answer", async () => {
  const rebuild = async (key) => (await bare.dropIndexes(), bare.createIndex(key));
  for (const $search of ["zebra", "nothing"]) {
    for (const method of ["findOne", "deleteMany"]) {
      await rebuild({ name: "text" });
      const pending = [() => rebuild({ secret: "text" })];
      const command = (...given) => db.command(...given).finally(() => pending.pop()?.());
      const assets = guarded(hiding(uploader), Object.assign(Object.create(db), { command }));
      await refusedIn(db, "assets", () => assets[method]({ $text: { $search } }), {
        code: "UNSAFE_QUERY",
        message: /changed/,
      });
    }
  }
});

test("the field that gives a document's language must be shown, if any document has it", async () => {
  await bare.createIndex({ name: "text" });
  const logo = { $text: { $search: "logo" } };
  const listing = { ...uploader, document: None, fields: { name: Read } };
  const refusal = { code: "UNSAFE_QUERY", message: /language/ };
  await assert.rejects(guarded(hiding(uploader, { language: None })).findOne(logo), refusal);
  assert.equal(await guarded(listing).countDocuments(logo), 2);
  await bare.updateOne({ _id: 3 }, { $set: { language: "french" } });
  await assert.rejects(guarded(listing).findOne(logo), refusal);
  // A schema says nothing of documents that were stored before it.
  const schema = z.strictObject({ uploaderID: z.string(), name: z.string() });
  const withSchema = compile({ assets: { schema, access: [listing] } })
    .guard(db, ann)
    .collection("assets");
  await assert.rejects(withSchema.findOne(logo), refusal);
  assert.equal(await guarded({ ...listing, fields: { name: Read, language: Read } }).countDocuments(logo), 2);
});

test("pipeline() takes the text index as an option", async () => {
  await bare.createIndex({ name: "text" });
  const textIndex = (await bare.indexes()).find(({ weights }) => weights);
  const query = { filter: { $text: { $search: "logo" } }, sort: { _id: 1 } };
  const make = (policy, options) => policy.pipeline("assets", ann, query, options);
  const listing = { ...uploader, document: None, fields: { name: Read } };
  for (const policy of [policyOf(hiding(owner)), policyOf(listing, z.object({ name: z.string() }))]) {
    for (const shape of SHAPES)
      assert.deepEqual(ids(await bare.aggregate(make(policy, { ...shape, textIndex })).toArray()), [1, 2]);
    assert.throws(() => make(policy), { code: "UNSAFE_QUERY", message: /textIndex/ });
    assert.throws(() => make(policy, { textIndex: { ...textIndex, weights: { secret: 1 } } }), {
      code: "UNSAFE_QUERY",
    });
    assert.throws(() => make(policy, { textIndex: "name_text" }), { code: "INVALID_QUERY" });
    const nested = [{ $unionWith: { coll: "assets", pipeline: [{ $match: query.filter }] } }];
    assert.throws(() => policy.pipeline("assets", ann, nested, { textIndex }), { code: "UNSAFE_QUERY" });
  }
  assert.throws(() => make(policyOf(listing), { textIndex }), { code: "UNSAFE_QUERY", message: /language/ });
});

test("under a relation, a hinted write takes its documents in the index's order", async () => {
  await bare.createIndex({ name: -1 });
  const first = await guarded(hiding(owner)).findOneAndDelete({ name: { $lt: "r" } }, { hint: { name: -1 } });
  assert.equal(first.name, "poster");
});

test("a write cannot return the score of its search, and says so before it writes", async () => {
  await bare.createIndex({ name: "text" });
  const options = { projection: { score: { $meta: "textScore" } } };
  const write = () => guarded(hiding(owner)).findOneAndDelete({ $text: { $search: "logo" } }, options);
  await refusedIn(db, "assets", write, { code: "INVALID_QUERY" });
});
