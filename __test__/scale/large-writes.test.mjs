// Writes of many documents, and of large ones.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Decimal128 } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { ids, load, stored, testDatabase } from "../support/database.mjs";
import { meddled } from "../support/meddling.mjs";
import { ann, None, Read, ReadWrite, uploader } from "../support/policies.mjs";
import { seeded } from "../support/random.mjs";

const { db, client } = await testDatabase({ w: 1 });
const bare = db.collection("assets");
const writer = (role) => ({ ...role, document: ReadWrite, delete: true });
const guarded = (rules, on = db) => compile({ assets: rules }).guard(on, ann).collection("assets");
const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const anything = z.looseObject({});

test("a write chooses its documents before it changes the parents that give them their role", async () => {
  const collection = { target: "assets", targetFilter: uploader.filter, targetField: "_id", localField: "parent" };
  const child = writer({ role: "child", collection });
  const family = (count) =>
    times(2 * count, (_id) => (_id < count ? { _id, uploaderID: "ann" } : { _id, parent: _id - count }));
  await bare.createIndexes([{ key: { parent: 1 } }, { key: { uploaderID: 1 } }]);
  for (const access of [
    [writer(uploader), child],
    [child, writer(uploader)],
  ]) {
    await load(db, { assets: family(3000) });
    assert.equal((await guarded({ access }).deleteMany({})).deletedCount, 6000);
    assert.equal(await bare.countDocuments(), 0);
  }
  await load(db, { assets: family(3000) });
  await client.withSession(async (session) => {
    const { deletedCount } = await session.withTransaction(() =>
      guarded({ access: [writer(uploader), child] }).deleteMany({}, { session }),
    );
    assert.equal(deletedCount, 6000);
  });
  // More than are held in memory, so they are read a second time.
  await load(db, { assets: family(6000) });
  const access = [writer(uploader), child].map((role) => ({ ...role, after: {} }));
  assert.equal((await guarded({ access }).updateMany({}, { $set: { uploaderID: "ben" } })).modifiedCount, 12_000);
  await bare.dropIndexes();
});

test("an error part-way through writes nothing, and past 10,000 documents says which were written", async (t) => {
  t.after(() => bare.dropIndexes());
  for (const [count, written] of [
    [10_000, 0],
    [10_001, 1025],
  ]) {
    await load(db, { assets: times(count, (_id) => ({ _id, uploaderID: "ann", a: _id === 3000 ? 21_025 : _id })) });
    await bare.createIndex({ a: 1 }, { unique: true });
    const error = await guarded({ schema: anything, access: [writer(uploader)] })
      .updateMany({}, { $inc: { a: 20_000 } })
      .catch((thrown) => thrown);
    assert.deepEqual([error.name, error.code, error.keyPattern], ["MongoServerError", 11000, { a: 1 }]);
    assert.deepEqual(error.writtenIds ?? [], times(written, Number));
    assert.deepEqual(ids(await bare.find({ a: { $gte: 20_000, $lt: 21_025 } }).toArray()), times(written, Number));
  }
});

test("an updateMany whose check is too large to keep is still all or nothing", async (t) => {
  await load(db, {
    assets: times(60, (_id) => ({ _id, uploaderID: "ann", a: _id === 59 ? 158 : _id, text: "x".repeat(500_000) })),
  });
  await bare.createIndex({ a: 1 }, { unique: true });
  t.after(() => bare.dropIndexes());
  const assets = guarded({ access: [writer({ ...uploader, validators: { update: { validator: () => true } } })] });
  await assert.rejects(assets.updateMany({}, { $inc: { a: 100 } }), { code: 11000 });
  assert.equal(await bare.countDocuments({ a: { $lt: 60 } }), 59);
  assert.equal((await assets.updateMany({}, { $inc: { a: 1000 } })).modifiedCount, 60);
  assert.equal(await bare.countDocuments({ a: { $gte: 1000, $lt: 2000 } }), 60);
});

/** Runs `action` while four clients keep adding to the documents that `pick` names. Gives how much they added. */
async function amidWriters(pick, action) {
  let [isOver, added] = [false, 0];
  const keepWriting = async () => {
    for (; !isOver; added++) await bare.updateOne({ _id: pick() }, { $inc: { n: 1 } });
  };
  const writers = times(4, keepWriting);
  await action().finally(() => ((isOver = true), Promise.all(writers)));
  return added;
}

test("an updateMany rides out steady writers, and is still all or nothing", async () => {
  const [count, r] = [3000, seeded(1)];
  const schema = z.looseObject({ n: z.number(), stock: z.number().min(0) });
  const validators = { update: { validator: () => true } };
  const totals = async () =>
    await bare.aggregate([{ $group: { _id: 0, n: { $sum: "$n" }, stock: { $sum: "$stock" } } }]).next();
  for (const [rules, pick] of [
    [{ schema, access: [writer(uploader)] }, () => count >> 1],
    [{ schema, access: [writer(uploader)] }, () => r.int(0, count - 1)],
    [{ access: [writer({ ...uploader, validators })] }, () => r.int(0, count - 1)],
  ]) {
    await load(db, {
      assets: times(count, (_id) => ({ _id, uploaderID: "ann", n: 0, stock: _id === count - 1 ? 1 : 2 })),
    });
    const take = (amount) => guarded(rules).updateMany({}, { $inc: { n: 1, stock: amount } });
    const added = await amidWriters(pick, async () => {
      assert.equal((await take(-1)).modifiedCount, count);
      // Only a trial finds this refusal.
      if (rules.schema) await assert.rejects(take(Decimal128.fromString("-1")), { code: "SCHEMA_REJECTED" });
    });
    assert.ok(added > 0);
    assert.deepEqual(await totals(), { _id: 0, n: count + added, stock: count - 1 });
  }
});

test("past 10,000 documents, a refusal that only the server can find still comes before any write", async () => {
  const count = 10_500;
  await load(db, { assets: times(count, (_id) => ({ _id, n: _id === count - 1 ? 9 : 0 })) });
  const assets = guarded({ access: [writer({ role: "small", filter: { n: { $lt: 10 } } })] });
  const add = (text) => assets.updateMany({}, { $inc: { n: Decimal128.fromString(text) } });
  await assert.rejects(add("1"), { code: "UNAUTHORIZED" });
  assert.equal(await bare.countDocuments({ n: 0 }), count - 1);
  assert.equal((await add("0.5")).modifiedCount, count);
});

test("a document that only the second check refuses is named, and so is all that a validator's error leaves written", async () => {
  const count = 10_500;
  const assets = times(count, (_id) => ({ _id, uploaderID: "ann" }));
  const validated = (validator, meddle) =>
    guarded(
      { access: [writer({ ...uploader, validators: { update: { validator, validatorFields: ["locked"] } } })] },
      meddled(db, meddle),
    );
  const lock = () => bare.updateOne({ _id: count - 1 }, { $set: { locked: true } });
  const failure = (write) => write.updateMany({}, { $inc: { n: 1 } }).catch((error) => error);

  await load(db, { assets });
  const conflict = await failure(validated((_, { locked }) => !locked, lock));
  assert.deepEqual(
    [conflict.code, conflict.conflictIds, conflict.writtenIds.length],
    ["WRITE_CONFLICT", [count - 1], count - 1],
  );

  await load(db, { assets });
  const bug = await failure(validated((_, { locked }) => (locked ? null.oops : true), lock));
  assert.ok(bug instanceof TypeError && bug.writtenIds.length > 0);
  assert.deepEqual(bug.writtenIds, ids(await bare.find({ n: 1 }).sort({ _id: 1 }).toArray()));
});

test("checking the document with a null _id again leaves no trace in the plan of the next write", async () => {
  await db.command({ delete: "assets", deletes: [{ q: {}, limit: 0 }] });
  await db.command({ insert: "assets", documents: [null, 1, 2].map((_id) => ({ _id, uploaderID: "ann", n: 0 })) });
  const policy = compile({ assets: { schema: anything, access: [writer(uploader)] } });
  const add = (on) =>
    policy
      .guard(on, ann)
      .collection("assets")
      .updateMany({}, { $inc: { n: 1 } });
  await add(meddled(db, () => bare.updateOne({ _id: null }, { $set: { n: 10 } })));
  await add(db);
  assert.deepEqual(
    (await stored(db, "assets")).map(({ n }) => n),
    [12, 2, 2],
  );
});

test("a 9 MB document can be replaced and updated, whatever its check relies on", async () => {
  const [before, after] = ["a", "b"].map((letter) => letter.repeat(9_000_000));
  const validators = { update: { validator: () => true } };
  for (const more of [{}, { fields: { secret: None, seal: Read } }, { validators, fields: { secret: None } }]) {
    for (const schema of [undefined, anything]) {
      const assets = guarded({ schema, access: [writer({ ...uploader, ...more })] });
      const original = { _id: 1, uploaderID: "ann", seal: 1, text: before };
      await load(db, { assets: [original] });
      assert.equal((await assets.replaceOne({ _id: 1 }, { ...original, text: after })).modifiedCount, 1);
      assert.equal(
        (await assets.findOneAndReplace({ _id: 1 }, { ...original, text: after, n: 1 })).text.length,
        after.length,
      );
      assert.equal((await assets.updateMany({}, { $set: { text: before }, $inc: { n: 1 } })).modifiedCount, 1);
      const [{ text, n }] = await stored(db, "assets");
      assert.ok(text === before && n === 2);
    }
  }
});

test("a document too large to pin is still not written once it has changed", async () => {
  await load(db, { assets: [{ _id: 1, uploaderID: "ann", text: "a".repeat(9_000_000) }] });
  const access = [writer({ ...uploader, validators: { update: { validator: (_, { locked }) => !locked } } })];
  const assets = guarded(
    { access },
    meddled(db, () => bare.updateOne({ _id: 1 }, { $set: { locked: true } })),
  );
  await assert.rejects(assets.updateOne({ _id: 1 }, { $set: { text: "b".repeat(9_000_000) } }), {
    code: "UNAUTHORIZED",
  });
  assert.equal((await bare.findOne()).text[0], "a");
});

test("a conflict in a validator's own write does not begin a half-written updateMany again", async () => {
  await load(db, { assets: times(2, (_id) => ({ _id, uploaderID: "ann", v: 0 })) });
  const restless = { validator: async () => (await bare.updateOne({ _id: 0 }, { $inc: { v: 1 } }), true) };
  const conflict = await guarded({ access: [writer({ ...uploader, validators: { update: restless } })] })
    .updateOne({ _id: 0 }, { $set: { z: 1 } })
    .catch((error) => error);
  assert.equal(conflict.code, "WRITE_CONFLICT");

  // Too large to keep, so each document is checked again as it is written.
  const count = 10_500;
  await load(db, { assets: times(count, (_id) => ({ _id, uploaderID: "ann", text: String(_id).padEnd(2000), n: 0 })) });
  let looks = 0;
  const validator = (_, { _id }) => (_id === count - 1 && ++looks === 2 ? Promise.reject(conflict) : true);
  const error = await guarded({
    access: [writer({ ...uploader, validators: { update: { validator, validatorFields: ["text"] } } })],
  })
    .updateMany({}, { $inc: { n: 1 } })
    .catch((thrown) => thrown);
  assert.equal(error, conflict);
  assert.deepEqual(await bare.distinct("n"), [0, 1]);
  assert.deepEqual(error.writtenIds, ids(await bare.find({ n: 1 }).sort({ _id: 1 }).toArray()));
});

test("a returned document with a very long array, partly hidden, is masked", async () => {
  await load(db, { assets: [{ _id: 1, uploaderID: "ann", list: [...Array(1_700_000).fill(null), { a: 1, b: 2 }] }] });
  const assets = guarded({ access: [writer({ ...uploader, fields: { "list.b": None } })] });
  const { list } = await assets.findOneAndUpdate({ _id: 1 }, { $inc: { n: 1 } });
  assert.deepEqual([list.length, list.at(-1)], [1_700_001, { a: 1 }]);
});
