// What an update may learn of, or do to, a field that every update stamps.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { load, refusedIn, testDatabase } from "./support/database.mjs";
import { ann, ReadWrite } from "./support/policies.mjs";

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
