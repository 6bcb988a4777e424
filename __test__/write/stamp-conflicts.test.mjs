// What an update may learn of, or do to, a field that every update stamps.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, None, ReadWrite } from "../support/policies.mjs";

const { db } = await testDatabase();
const stamps = { update: { by: "%%user.id" } };
const postsUnder = (role) =>
  compile({ posts: { stamps, access: [{ role: "editor", document: ReadWrite, ...role }] } })
    .guard(db, ann)
    .collection("posts");

test("a $rename to or from an update stamp says that the stamp is the cause", async () => {
  const posts = postsUnder();
  await load(db, { posts: [{ _id: 1, title: "a", by: "ben" }] });
  for (const [source, name] of [
    ["title", "by"],
    ["by", "title"],
    ["title", "by.name"],
    ["by.name", "title"],
  ]) {
    const update = { $rename: { [source]: name } };
    const expected = { name: "QueryError", code: "INVALID_QUERY", message: /"by" is a stamp.*\$rename/ };
    await refusedIn(db, "posts", () => posts.updateMany({}, update), expected);
    await refusedIn(
      db,
      "posts",
      () => posts.bulkWrite([{ updateOne: { filter: {}, update, upsert: true } }]),
      expected,
    );
  }
  assert.equal((await posts.updateOne({}, { $rename: { title: "byline" } })).modifiedCount, 1);
});

test("no count tells whether a hidden stamp already had its value", async () => {
  const [one, same] = [{ _id: 1 }, { $set: { title: "a" } }];
  const writes = [
    (posts) => posts.updateOne(one, same),
    (posts) => posts.updateMany({}, same),
    (posts) => posts.updateMany({}, [same]),
    (posts) => posts.updateOne(one, { $set: { by: "guess" } }, { upsert: true }),
    (posts) => posts.replaceOne(one, { _id: 1, title: "a" }),
    (posts) => posts.bulkWrite([{ updateMany: { filter: {}, update: same } }]),
    (posts) => posts.bulkWrite([1, 2].map((_id) => ({ updateOne: { filter: { _id }, update: same } }))),
  ];
  for (const checked of [{}, { validators: { update: { validatorFields: [], validator: () => true } } }]) {
    const posts = postsUnder({ fields: { by: None }, ...checked });
    for (const write of writes) {
      for (const by of ["ann", "ben"]) {
        await load(db, { posts: [1, 2].map((_id) => ({ _id, title: "a", by })) });
        const { matchedCount, modifiedCount } = await write(posts);
        assert.equal(modifiedCount, matchedCount, `${write} on ${by}`);
        assert.equal((await stored(db, "posts"))[0].by, "ann");
      }
    }
  }
  assert.equal((await postsUnder().updateOne(one, same)).modifiedCount, 0);
});
