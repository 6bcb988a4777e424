// Roles and keys compare exactly under any collation. The caller's own filter and sort follow it.
import assert from "node:assert/strict";
import { test } from "node:test";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { ids, load, stored, testDatabase } from "../support/database.mjs";
import { meddled } from "../support/meddling.mjs";
import { ann, as, None, owner, Read, ReadWrite, uploader } from "../support/policies.mjs";

const CASELESS = { locale: "en", strength: 2 };
const { db, client, uri } = await testDatabase();
const bare = db.collection("assets");
const writer = (role, more) => ({ ...role, document: ReadWrite, delete: true, ...more });
const policyOf = (...access) => compile({ assets: { access } });
const guarded = (role, on = db) => policyOf(writer(role)).guard(on, ann).collection("assets");
const BY_CODE = { role: "owner", collection: { ...owner.collection, targetField: "code" } };

const DATA = {
  projects: [
    { _id: 1, code: ["p", { in: "q" }], owner: "ann" },
    { _id: 2, code: "r", owner: "Ann" },
  ],
  assets: [
    { _id: 1, uploaderID: "ann", projectID: "p", name: "b" },
    { _id: 2, uploaderID: ["x", "ann"], projectID: { in: "q" }, name: "C" },
    { _id: 3, uploaderID: "Ann", projectID: "P", name: "a" },
    { _id: 4, uploaderID: "ann\u0001", projectID: { in: "Q" }, name: "a" },
    { _id: 5, uploaderID: "ANN", projectID: "r", name: "a" },
  ],
};

/** Makes the collections anew, so that what the guard remembers of them is wrong. */
async function create(collations, data = DATA) {
  await db.dropDatabase();
  for (const [name, collation] of Object.entries(collations)) await db.createCollection(name, { collation });
  await load(db, data);
}

const PLACES = {
  source: { assets: CASELESS },
  target: { projects: CASELESS },
  both: { assets: CASELESS, projects: CASELESS },
  neither: {},
};
const BY_FIELD = { role: "r", filter: { $$in: ["$uploaderID", ["%%user.id"]] } };

for (const [place, collations] of Object.entries(PLACES)) {
  test(`with a default collation on ${place}, ann reaches only her own documents`, async () => {
    for (const role of [uploader, BY_CODE, BY_FIELD]) {
      await create(collations);
      const assets = guarded(role);
      assert.equal((await assets.updateMany({}, { $set: { seen: true } })).modifiedCount, 2);
      assert.deepEqual(ids(await assets.find().sort({ _id: 1 }).toArray()), [1, 2]);
      assert.deepEqual([await assets.countDocuments(), await assets.distinct("_id")], [2, [1, 2]]);
      // One key is an object with a string in it, which no plain filter can test exactly under a collation.
      if (role === BY_CODE && collations.assets) await assert.rejects(assets.accessFilter(), /collation/);
      else
        assert.deepEqual(
          ids(
            await bare
              .find(await assets.accessFilter())
              .sort({ _id: 1 })
              .toArray(),
          ),
          [1, 2],
        );
      assert.equal((await assets.explainAccess(3)).role, null);
      for (const { _id: _, ...foreign } of DATA.assets.slice(2))
        await assert.rejects(assets.insertOne(foreign), { code: "UNAUTHORIZED" });
      await assert.rejects(assets.updateOne({ _id: 1 }, { $set: { uploaderID: "Ann", projectID: "P" } }), {
        code: "UNAUTHORIZED",
      });
      assert.equal(await assets.findOneAndDelete({ _id: 3 }), null);
      assert.equal((await assets.deleteMany({})).deletedCount, 2);
      assert.deepEqual(await stored(db, "assets"), DATA.assets.slice(2));
    }
  });
}

test("the caller's filter, sort and update follow the collection's collation", async () => {
  await create({ assets: CASELESS });
  const policy = compile({
    assets: { schema: z.looseObject({ tags: z.array(z.string()).max(1).optional() }), access: [writer(uploader)] },
  });
  const assets = policy.guard(db, ann).collection("assets");
  assert.deepEqual(ids(await assets.find({}, { sort: { name: 1 } }).toArray()), [1, 2]);
  assert.deepEqual(ids(await assets.find({ name: { $in: ["c", "A"] } }).toArray()), [2]);
  for (const tag of ["x", "X"])
    assert.equal((await assets.updateOne({ name: "B" }, { $addToSet: { tags: tag } })).matchedCount, 1);
  await assert.rejects(assets.updateOne({ name: "B" }, { $addToSet: { tags: "y" } }), { code: "SCHEMA_REJECTED" });
  assert.deepEqual((await bare.findOne({ _id: 1 })).tags, ["x"]);
});

test("each kind of write is exact as the first call, under a positive role and a negated one", async () => {
  const writes = [
    (assets) => assets.updateOne({ _id: 3 }, { $set: { name: "x" } }),
    (assets) => assets.updateMany({ name: "a", projectID: "p" }, { $set: { name: "x" } }),
    (assets) => assets.deleteOne({ _id: 3 }),
    (assets) => assets.deleteMany({ _id: { $in: [3] } }),
    (assets) => assets.replaceOne({ _id: 3 }, { uploaderID: "Ann" }),
  ];
  for (const [uploaderID, count] of [
    ["%%user.id", 0],
    [{ $ne: "%%user.id" }, 1],
  ]) {
    for (const write of writes) {
      await create({ assets: CASELESS });
      const unaware = await new MongoClient(uri).connect();
      const result = await write(guarded({ role: "r", filter: { uploaderID } }, unaware.db(db.databaseName))).finally(
        () => unaware.close(),
      );
      assert.equal(result.modifiedCount ?? result.deletedCount, count, String(write));
    }
  }
});

test("the first call may be in a transaction", async () => {
  const fresh = client.db(`${db.databaseName}_2`);
  await fresh.createCollection("assets", { collation: CASELESS });
  await load(fresh, { assets: DATA.assets });
  const { deletedCount } = await client.withSession((session) =>
    session.withTransaction(() => guarded(uploader, fresh).deleteMany({}, { session })),
  );
  await fresh.dropDatabase();
  assert.equal(deletedCount, 2);
});

test("a document that passes to Ann after the check is not written", async () => {
  for (const [role, $set] of [
    [uploader, { uploaderID: "Ann" }],
    [BY_CODE, { projectID: "P" }],
  ]) {
    await create({ assets: CASELESS });
    const assets = guarded(
      role,
      meddled(db, () => bare.updateOne({ _id: 1 }, { $set })),
    );
    assert.equal(await assets.findOneAndUpdate({ _id: 1 }, { $set: { name: "x" } }), null);
    assert.equal((await bare.findOne({ _id: 1 })).name, "b");
  }
});

test("a pipeline fails under any collation, and names it, unless it was made for one", async () => {
  await create({});
  const collations = [1, 2, 3, 4, 5].flatMap((strength) =>
    ["en", "ja", "en_US_POSIX"].map((locale) => ({ locale, strength })),
  );
  for (const role of [uploader, BY_CODE]) {
    for (const collation of collations) {
      const run = (query, options) =>
        bare.aggregate(policyOf(role).pipeline("assets", ann, query, options), { collation }).toArray();
      for (const query of [{}, [{ $count: "n" }], [{ $limit: 1 }, { $unionWith: "assets" }]])
        await assert.rejects(run(query), /collation/);
      assert.deepEqual(ids(await run({ sort: { _id: 1 } }, { collated: true })), [1, 2]);
    }
  }
  const byNumber = policyOf({ role: "r", filter: { _id: "%%user.id" }, fields: { name: None } }).pipeline(
    "assets",
    as(1),
  );
  assert.deepEqual(ids(await bare.aggregate(byNumber, { collation: CASELESS }).toArray()), [1]);
});

test("a mask tells field names apart by case", async () => {
  await create({ assets: CASELESS }, { assets: [{ _id: 1, name: "shown", NAME: "hidden" }] });
  const policy = policyOf({ role: "r", document: None, fields: { name: Read } });
  assert.deepEqual(await policy.guard(db, ann).collection("assets").findOne(), { _id: 1, name: "shown" });
  await assert.rejects(bare.aggregate(policy.pipeline("assets", ann)).toArray(), /collation/);
});

test("any text stays exact, in a list of any length", async () => {
  const texts = ["a.b", "a\0b", "^(x|y)*$\\E", "é", "e\u0301", "\u{1F600}", "line\n", "line", "", " "];
  await create({ assets: { locale: "en", strength: 1 } }, { assets: texts.map((v, _id) => ({ _id, v })) });
  const padding = Array.from({ length: 40 }, (_, index) => (index % 2 ? index : `pad${index}`));
  for (const [_id, text] of texts.entries()) {
    const found = async (v) =>
      ids(
        await policyOf({ role: "r", filter: { v } })
          .guard(db, { text, list: [...padding, text] })
          .collection("assets")
          .find()
          .toArray(),
      );
    assert.deepEqual([await found("%%text"), await found({ $in: "%%list" })], [[_id], [_id]]);
    assert.deepEqual(await found({ $nin: "%%list" }), [...texts.keys()].toSpliced(_id, 1));
  }
});

test("a role that cannot be kept exact is refused under a collation, and only there", async () => {
  for (const filter of [{ name: { $gt: "a" } }, { projectID: { in: "q" } }]) {
    await create({ assets: CASELESS });
    const assets = guarded({ role: "r", filter });
    for (const call of [() => assets.findOne(), () => assets.deleteMany(), () => assets.accessFilter()])
      await assert.rejects(call, { code: "UNSAFE_QUERY", path: "assets.access[0]", message: /collation/ });
    assert.deepEqual(await stored(db, "assets"), DATA.assets);
    await create({});
    assert.equal(await assets.countDocuments(), 1);
  }
});

test("a call's own collation orders and matches for the caller, and never for the roles", async () => {
  const banned = {
    role: "banned",
    collection: { ...BY_CODE.collection, targetFilter: { owner: "Ann" } },
    document: None,
  };
  const textKeys = { ...DATA, projects: [{ ...DATA.projects[0], code: ["p", "q"] }, DATA.projects[1]] };
  textKeys.assets = DATA.assets.map((asset) => ({ ...asset, projectID: asset.projectID.in ?? asset.projectID }));
  for (const collations of Object.values(PLACES)) {
    for (const data of [DATA, textKeys]) {
      for (const access of [
        [writer(uploader)],
        [writer(BY_CODE)],
        [banned, writer(BY_CODE, { fields: { a: None } }), writer(uploader)],
      ]) {
        await create(collations, data);
        const assets = policyOf(...access)
          .guard(db, ann)
          .collection("assets");
        const [caseless, simple] = [{ collation: CASELESS }, { collation: { locale: "simple" } }];
        const sorted = async (options) => ids(await assets.find({}, { ...options, sort: { name: 1 } }).toArray());
        assert.deepEqual(
          [await sorted(caseless), await sorted(simple)],
          [
            [1, 2],
            [2, 1],
          ],
        );
        const filter = { name: { $in: ["A", "B", "c"] } };
        assert.deepEqual(
          [await assets.countDocuments(filter, caseless), await assets.countDocuments(filter, simple)],
          [2, 0],
        );
        assert.equal((await assets.updateMany(filter, { $set: { seen: 1 } }, simple)).matchedCount, 0);
        assert.equal((await assets.updateMany(filter, { $set: { seen: 1 } }, caseless)).matchedCount, 2);
        const away = { $set: { uploaderID: "Ann", projectID: "P" } };
        await assert.rejects(assets.updateOne(filter, away, caseless), { code: "UNAUTHORIZED" });
        assert.equal((await assets.bulkWrite([{ deleteMany: { filter, ...caseless } }])).deletedCount, 2);
        assert.deepEqual(await stored(db, "assets"), data.assets.slice(2));
      }
    }
  }
});

test("under a call's collation, a statement does not reach another document whose _id differs only in case", async () => {
  const assets = [
    { _id: "A", projectID: "r", n: 0 },
    { _id: "a", projectID: "p", n: 0 },
  ];
  await create({}, { ...DATA, assets });
  const own = guarded({
    role: "child",
    collection: { ...BY_CODE.collection, targetField: "listed", localField: "_id" },
  });
  await db.collection("projects").updateOne({ _id: 1 }, { $set: { listed: ["a"] } });
  for (const method of ["updateOne", "updateMany", "findOneAndUpdate"])
    await own[method]({ _id: "A" }, { $inc: { n: 1 } }, { collation: CASELESS });
  assert.deepEqual(await stored(db, "assets"), [assets[0], { ...assets[1], n: 3 }]);
  await own.deleteMany({}, { collation: CASELESS });
  assert.deepEqual(await stored(db, "assets"), [assets[0]]);
});
