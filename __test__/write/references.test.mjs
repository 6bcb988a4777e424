import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, ReadWrite, Update } from "../support/policies.mjs";

const { db } = await testDatabase();
const [OWN, SHARED, HIDDEN, NOWHERE] = [1, 2, 3, 4];
const files = {
  access: [
    { role: "owner", filter: { owner: "%%user.id" } },
    { role: "viewer", filter: { viewers: "%%user.id" } },
  ],
};
const references = {
  gallery: "files",
  "blocks.file": "files",
  secret: "files",
  cover: { target: "files", targetRoles: ["owner"] },
};
const author = { role: "author", document: ReadWrite, fields: { secret: Update } };
const post = { _id: 1, gallery: [HIDDEN], blocks: [{ file: OWN }], secret: HIDDEN, other: HIDDEN };

async function guarded(more) {
  await load(db, {
    files: [
      { _id: OWN, owner: "ann" },
      { _id: SHARED, viewers: ["ann"] },
      { _id: HIDDEN, owner: "ben" },
    ],
    posts: [post],
  });
  return compile({ files, posts: { references, access: [author], ...more } })
    .guard(db, ann)
    .collection("posts");
}

const waysToAdd = (posts, id) => [
  () => posts.insertOne({ gallery: [OWN, id] }),
  () => posts.insertMany([{}, { blocks: [{ file: id }] }]),
  () => posts.updateOne({ _id: 1 }, { $push: { blocks: { $each: [{ file: id }] } } }),
  () => posts.updateMany({ _id: 1 }, { $set: { "blocks.$[].file": id } }),
  () => posts.findOneAndUpdate({ _id: 1 }, { $max: { "blocks.0.file": id } }),
  () => posts.updateOne({ _id: 1 }, [{ $set: { blocks: { file: id } } }]),
  () => posts.replaceOne({ _id: 1 }, { blocks: [{ file: [id] }] }),
  () => posts.updateOne({ _id: 8, gallery: id }, { $set: { n: 1 } }, { upsert: true }),
  () =>
    posts.bulkWrite([{ updateOne: { filter: { _id: 9 }, update: { $setOnInsert: { gallery: [id] } }, upsert: true } }]),
];

test("every way to add a reference needs a document that the user can read, and a hidden one is as none", async () => {
  const posts = await guarded();
  for (const [way, add] of waysToAdd(posts, HIDDEN).entries()) {
    const [hidden, absent] = [
      await refusedIn(db, "posts", add),
      await refusedIn(db, "posts", waysToAdd(posts, NOWHERE)[way]),
    ];
    assert.equal(hidden.message, absent.message);
  }
  for (const add of waysToAdd(posts, SHARED)) await add();
  assert.equal((await stored(db, "posts")).length, 6);
  assert.deepEqual(
    [await posts.canInsert({ gallery: [OWN] }), await posts.canInsert({ gallery: [HIDDEN] })],
    [true, false],
  );
});

test("targetRoles must be held, and null is allowed", async () => {
  const posts = await guarded();
  await refusedIn(db, "posts", () => posts.updateOne({}, { $set: { cover: SHARED } }));
  for (const cover of [OWN, null]) assert.equal((await posts.updateOne({}, { $set: { cover } })).modifiedCount, 1);
});

test("a value that the user could already read there is not judged, and a hidden one gives no hint", async () => {
  const posts = await guarded();
  await posts.updateOne({}, { $set: { gallery: [OWN, HIDDEN] } });
  await posts.replaceOne({}, { gallery: [HIDDEN], title: "new" });
  assert.deepEqual(await stored(db, "posts"), [{ _id: 1, gallery: [HIDDEN], title: "new", secret: HIDDEN }]);
  await refusedIn(db, "posts", () => posts.updateOne({}, { $set: { secret: HIDDEN } }));
});

test("a value that is no _id, or that the caller has not spelled out, is refused", async () => {
  const posts = await guarded();
  for (const update of [
    ...["1", { $gt: 0 }, /1/, [[OWN]]].map((cover) => ({ $set: { cover } })),
    { $inc: { "blocks.0.file": 2 } },
    { $set: { "cover.0": OWN } },
    { $rename: { other: "cover" } },
  ])
    await refusedIn(db, "posts", () => posts.updateOne({}, update));
});

test("a stamp is judged too", async () => {
  const posts = await guarded({ stamps: { create: { cover: HIDDEN } } });
  await refusedIn(db, "posts", () => posts.insertOne({}));
});

test("the target and its roles must be in the policy", () => {
  for (const cover of ["filse", { target: "files", targetRoles: ["onwer"] }])
    assert.throws(() => compile({ files, posts: { references: { cover }, access: [] } }), {
      name: "ConfigError",
      message: /did you mean/,
    });
});
