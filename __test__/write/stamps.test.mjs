// Fields that rolepipe sets, and what `after` makes of them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { ids, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, ben, None, Read, ReadWrite } from "../support/policies.mjs";

const { db } = await testDatabase();
const post = (_id = 1) => db.collection("posts").findOne({ _id });

const LONG_AGO = new Date(0);
const stamps = {
  create: { createdBy: "%%user.id", createdAt: "$$NOW" },
  update: { updatedBy: "%%user.id", updatedAt: "$$NOW" },
};
const FORGED = { createdBy: "eve", createdAt: LONG_AGO, updatedBy: "eve", updatedAt: LONG_AGO };
const BENS = { _id: 1, title: "old", createdBy: "ben", createdAt: LONG_AGO };
const everyone = { role: "everyone", document: ReadWrite };

async function guarded({ posts = [BENS], payload = ann, ...rules } = {}) {
  await load(db, { posts });
  return compile({ posts: { stamps, access: [everyone], ...rules } })
    .guard(db, payload)
    .collection("posts");
}

async function assertStampedNow(field, _id, write) {
  const start = new Date();
  await write();
  const time = (await post(_id))[field];
  assert.ok(time >= start && time <= new Date(), `${field} is ${time}`);
}

const WAYS_TO_CREATE = {
  insertOne: (posts, fields) => posts.insertOne({ _id: 2, ...fields }),
  insertMany: (posts, fields) => posts.insertMany([{ _id: 2, ...fields }]),
  bulkWrite: (posts, fields) => posts.bulkWrite([{ insertOne: { document: { _id: 2, ...fields } } }]),
  $set: (posts, $set) => posts.updateOne({ _id: 2 }, { $set }, { upsert: true }),
  $setOnInsert: (posts, $setOnInsert) => posts.updateMany({ _id: 2 }, { $setOnInsert }, { upsert: true }),
  "an upsert's filter": (posts, fields) =>
    posts.updateOne({ _id: 2, ...fields }, { $set: { title: "new" } }, { upsert: true }),
  "an upsert's pipeline": (posts, $set) => posts.updateOne({ _id: 2 }, [{ $set }], { upsert: true }),
  "a replacement": (posts, fields) => posts.findOneAndReplace({ _id: 2 }, fields, { upsert: true }),
};

for (const [way, create] of Object.entries(WAYS_TO_CREATE)) {
  test(`a document that is created by ${way} has the stamps, whatever the caller gave`, async () => {
    for (const given of [{}, FORGED]) {
      const posts = await guarded({ access: [{ ...everyone, filter: { createdBy: "%%user.id" } }] });
      await assertStampedNow("createdAt", 2, () => create(posts, { title: "new", ...given }));
      const { title, createdBy, updatedBy = "ann", updatedAt } = await post(2);
      assert.deepEqual([title, createdBy, updatedBy], ["new", "ann", "ann"]);
      assert.notDeepEqual(updatedAt, LONG_AGO);
    }
  });
}

const WAYS_TO_UPDATE = {
  updateOne: (posts, $set) => posts.updateOne({ _id: 1 }, { $set }),
  updateMany: (posts, $set) => posts.updateMany({}, { $set }),
  findOneAndUpdate: (posts, $set) => posts.findOneAndUpdate({}, { $set }),
  "an upsert that matches": (posts, $set) => posts.updateOne({ _id: 1 }, { $set }, { upsert: true }),
  "a pipeline": (posts, $set) => posts.updateOne({ _id: 1 }, [{ $set }]),
  "a replacement": (posts, fields) => posts.replaceOne({ _id: 1 }, fields),
  bulkWrite: (posts, $set) => posts.bulkWrite([{ updateOne: { filter: { _id: 1 }, update: { $set } } }]),
};

for (const [way, update] of Object.entries(WAYS_TO_UPDATE)) {
  test(`${way} stamps the update, and leaves the stamps of creation alone`, async () => {
    for (const given of [{}, { updatedBy: "eve", updatedAt: LONG_AGO }]) {
      const posts = await guarded();
      await assertStampedNow("updatedAt", 1, () => update(posts, { title: "new", ...given }));
      const { updatedAt: _, ...rest } = await post();
      assert.deepEqual(rest, { ...BENS, title: "new", updatedBy: "ann" });
      await refusedIn(db, "posts", () => update(posts, { createdBy: "ann" }));
    }
  });
}

test("no operator reaches a stamp", async () => {
  const posts = await guarded();
  for (const update of [
    { $unset: { updatedBy: "" } },
    { $set: { "updatedBy.name": "eve" } },
    { $push: { updatedBy: "eve" } },
    [{ $unset: "updatedBy" }],
  ]) {
    await posts.updateOne({}, update);
    assert.equal((await post()).updatedBy, "ann");
  }
  for (const update of [
    { $unset: { createdBy: "" } },
    { $rename: { title: "createdBy" } },
    { $rename: { createdBy: "title" } },
    { $currentDate: { createdAt: true } },
  ])
    await refusedIn(db, "posts", () => posts.updateOne({}, update));
});

test("a role that names a stamp of creation in `fields` may change it", async () => {
  const posts = await guarded({ access: [{ ...everyone, fields: { createdBy: ReadWrite } }] });
  await posts.updateOne({}, { $set: { createdBy: "cy" } });
  assert.equal((await post()).createdBy, "cy");
});

test("a role that names one path of a stamp gets no right to the others", async () => {
  const rules = { stamps: { create: { created: { by: "%%user.id", via: "api" } } }, posts: [] };
  for (const flags of [None, Read, ReadWrite]) {
    const posts = await guarded({ ...rules, access: [{ ...everyone, fields: { "created.via": flags } }] });
    await posts.insertOne({ _id: 1 });
    for (const update of Object.values(WAYS_TO_UPDATE))
      await refusedIn(db, "posts", () => update(posts, { created: { by: "eve" } }));
    await refusedIn(db, "posts", () => posts.updateOne({}, { $set: { "created.by": "eve" } }));
    await posts.replaceOne({}, { title: "new" });
    assert.deepEqual((await post()).created, { by: "ann", via: "api" });
  }
});

test("lint() knows what stamps open and what they close", () => {
  const codes = (config) =>
    compile(config)
      .lint()
      .map(({ code }) => code);
  const lastEditor = { ...everyone, filter: { updatedBy: "%%user.id" } };
  const commenter = { role: "commenter", fields: { comment: ReadWrite } };
  assert.deepEqual(codes({ posts: { stamps, access: [lastEditor, commenter] } }), ["ROLE_ESCALATION"]);
  const collection = { target: "posts", targetFilter: { a: 1 }, targetField: "createdBy", localField: "user" };
  assert.deepEqual(
    codes({ posts: { stamps, access: [everyone] }, notes: { access: [{ role: "a", collection }] } }),
    [],
  );
});

test("stamps need no permission, stay hidden, and let no other update through", async () => {
  const fields = { createdBy: None, createdAt: Read, updatedBy: None, updatedAt: None };
  const posts = await guarded({ access: [{ ...everyone, fields }] });
  await posts.insertOne({ _id: 2 });
  const seen = await posts.findOneAndUpdate({ _id: 2 }, { $set: { title: "new" } }, { returnDocument: "after" });
  assert.deepEqual(Object.keys(seen), ["_id", "createdAt", "title"]);
  assert.equal((await post(2)).updatedBy, "ann");

  const reader = await guarded({ access: [{ role: "reader" }] });
  for (const $set of [{}, { updatedBy: "ann" }, { title: "new" }])
    await refusedIn(db, "posts", () => reader.updateOne({}, { $set }));
  await refusedIn(db, "posts", () => reader.replaceOne({}, BENS));
});

test("the schema and the validators see the stamps, and the caller's object does not get them", async () => {
  const seen = [];
  const validators = {
    create: (_, doc) => void seen.push(doc.createdBy),
    update: { validator: (_, __, update) => void seen.push(update.$set.updatedBy) },
  };
  const schema = z.looseObject({ createdBy: z.string(), createdAt: z.date(), updatedBy: z.literal("ann").optional() });
  const rules = { schema, access: [{ ...everyone, validators }] };
  const [posts, given] = [await guarded(rules), { _id: 2 }];
  await posts.insertOne(given);
  await posts.updateOne({ _id: 2 }, { $set: { title: "new" } });
  assert.deepEqual([seen, given], [["ann", "ann"], { _id: 2 }]);

  const bens = await guarded({ ...rules, payload: ben });
  await refusedIn(db, "posts", () => bens.updateOne({}, { $set: { title: "new" } }), { name: "SchemaError" });
});

test("a stamp is a value, never syntax, and keeps its type", async () => {
  const by = { by: { id: "%%user.id", via: ["api"] } };
  for (const id of ["$title", "$$NOW", new ObjectId(), null]) {
    for (const update of Object.values(WAYS_TO_UPDATE)) {
      await update(await guarded({ stamps: { update: by }, payload: as(id) }), { title: "new" });
      assert.deepEqual((await post()).by, { id, via: ["api"] });
    }
  }
  const posts = await guarded({ payload: { user: {} } });
  await refusedIn(db, "posts", () => posts.insertOne({ _id: 2 }), { code: "MISSING_PAYLOAD_VALUE", path: "user.id" });
});

test("a bad stamp is a ConfigError with its path", () => {
  const schema = z.strictObject({ by: z.string() });
  for (const [bad, path] of [
    [{ created: {} }, "posts.stamps.created"],
    [{ create: { _id: 1 } }, "posts.stamps.create._id"],
    [{ create: { "by.id": 1 } }, "posts.stamps.create.by.id"],
    [{ update: { byy: 1 } }, "posts.stamps.update.byy"],
    [{ update: { by: "$author" } }, "posts.stamps.update.by"],
    [{ update: { by: undefined } }, "posts.stamps.update.by"],
    [{ update: { by: { $inc: 1 } } }, "posts.stamps.update.by"],
  ])
    assert.throws(() => compile({ posts: { schema, stamps: bad, access: [] } }), { name: "ConfigError", path });
});

test("with `after`, an author soft-deletes a post, and can neither see it again nor give it away", async () => {
  const mine = { createdBy: "%%user.id" };
  const author = { ...everyone, filter: { ...mine, deletedAt: null }, after: mine, fields: { createdBy: ReadWrite } };
  const posts = await guarded({ access: [author], payload: ben });
  await refusedIn(db, "posts", () => posts.updateOne({}, { $set: { createdBy: "ann" } }));
  assert.equal((await posts.updateOne({}, { $currentDate: { deletedAt: true } })).modifiedCount, 1);
  assert.equal(await posts.findOne(), null);
  assert.equal((await posts.updateOne({ _id: 1 }, { $unset: { deletedAt: "" } })).matchedCount, 0);
  assert.deepEqual(ids(await stored(db, "posts")), [1]);
  assert.equal((await post()).updatedBy, "ben");
});

test("with `after`, an author sends a draft to review, and cannot publish it or take it back", async () => {
  const filter = { createdBy: "%%user.id", status: "draft" };
  const author = { ...everyone, filter, after: { ...filter, status: { $in: ["draft", "review"] } } };
  const posts = await guarded({ access: [author, { role: "reader" }], posts: [] });
  const moveTo = (status) => posts.updateOne({ _id: 1 }, { $set: { status } });
  await posts.insertOne({ _id: 1, status: "draft" });
  await refusedIn(db, "posts", () => moveTo("published"));
  await moveTo("review");
  await refusedIn(db, "posts", () => moveTo("draft"));
  assert.equal((await post()).status, "review");
});
