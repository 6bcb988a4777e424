import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { Decimal128, Double } from "mongodb";
import { compile } from "rolepipe";
import { load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, None, ReadWrite, Update } from "../support/policies.mjs";

const { db } = await testDatabase();
const isMine = { write: { $eq: "%%user.id" } };
const elements = { likes: isMine, comments: { write: { by: "%%user.id" } }, "notes.likes": isMine };
const member = { role: "member", document: ReadWrite, delete: true, elements };
const [mine, theirs] = ["ann", "ben"].map((by) => ({ by, text: "old" }));
const post = {
  _id: 1,
  likes: ["ben", "ann"],
  comments: [theirs, mine],
  notes: [
    { _id: 1, likes: ["ben"] },
    { _id: 2, likes: [] },
  ],
};

async function guarded(rules = { access: [member] }, payload = ann) {
  await load(db, { posts: [post] });
  return compile({ posts: rules }).guard(db, payload).collection("posts");
}

const filtered = (by) => ({ arrayFilters: [{ "one.by": by }] });
const ALLOWED = [
  [{ $push: { likes: "ann", comments: mine } }],
  [{ $addToSet: { likes: { $each: ["ben", "ann"] }, "notes.1.likes": "ann" } }],
  [{ $pull: { likes: "ann", comments: { by: "ann" } } }],
  [{ $pullAll: { likes: ["ann", "cy"] } }],
  [{ $pop: { likes: 1 } }],
  [{ $set: { likes: ["ben"], "comments.1.text": "new" } }],
  [{ $set: { likes: "ben" } }],
  [{ $push: { likes: { $each: [], $sort: 1 } } }],
  [{ $set: { "comments.$[one].text": "new" } }, filtered("ann")],
  [{ $set: { "comments.$.text": "new" } }, {}, { "comments.by": "ann" }],
  [{ $set: { notes: post.notes.toReversed() } }],
  [[{ $set: { likes: { $concatArrays: ["$likes", ["ann"]] } } }]],
];
const REFUSED = [
  [{ $push: { likes: "ben" } }],
  [{ $push: { likes: { $each: ["ann"], $slice: -2 } } }],
  [{ $addToSet: { likes: { $each: ["ann", "cy"] } } }],
  [{ $push: { likes: ["ann"] } }],
  [{ $pull: { comments: { text: "old" } } }],
  [{ $pop: { likes: -1 } }],
  [{ $unset: { likes: 1 } }],
  [{ $unset: { "likes.1": 1 } }],
  [{ $rename: { likes: "old" } }],
  [{ $set: { "likes.0": "ann" } }],
  [{ $set: { "comments.1.by": "ben" } }],
  [{ $set: { "comments.0.by": "ann" } }],
  [{ $set: { "comments.$[].text": "new" } }],
  [{ $set: { "comments.$[one].text": "new" } }, filtered("ben")],
  [{ $set: { "comments.$.text": "new" } }, {}, { "comments.by": "ben" }],
  [{ $set: { "notes.0.likes": [], "notes.1.likes": ["ben"] } }],
  [{ $pull: { notes: { _id: 1 } } }],
  [[{ $set: { likes: [] } }]],
];

test("a change of the user's own elements is what the bare driver makes of it", async () => {
  for (const [update, options, filter = {}] of ALLOWED) {
    await (await guarded()).updateOne(filter, update, options);
    const written = await stored(db, "posts");
    await load(db, { posts: [post] });
    await db.collection("posts").updateOne(filter, update, options);
    assert.deepEqual(written, await stored(db, "posts"), inspect(update, { depth: null }));
  }
});

test("a change of another's element is refused, by every method", async () => {
  const posts = await guarded();
  for (const [update, options, filter = {}] of REFUSED) {
    for (const method of ["updateOne", "updateMany", "findOneAndUpdate"])
      await refusedIn(db, "posts", () => posts[method](filter, update, options));
    await refusedIn(db, "posts", () => posts.bulkWrite([{ updateOne: { filter, update, ...options } }]));
  }
  await refusedIn(db, "posts", () => posts.replaceOne({}, { ...post, likes: ["ann"] }));
  await refusedIn(db, "posts", () => posts.insertOne({ likes: "ben" }));
  await refusedIn(db, "posts", () => posts.updateOne({ _id: 2 }, { $push: { comments: theirs } }, { upsert: true }));
  await posts.insertOne({ _id: 2, likes: ["ann"], comments: [mine] });
  assert.equal((await posts.deleteMany({})).deletedCount, 2);
});

test("a null in the payload passes no element", async () => {
  const posts = await guarded({ access: [{ ...member, onUnknown: "apply" }] }, as(null));
  await refusedIn(db, "posts", () => posts.updateOne({}, { $push: { likes: null } }));
});

test("among united roles, one must grant both the field and the element", async () => {
  const pull = { $pull: { likes: "ben" } };
  const posts = await guarded({ combine: "union", access: [member, { role: "other", fields: { title: ReadWrite } }] });
  await refusedIn(db, "posts", () => posts.updateOne({}, pull));
  const moderated = await guarded({
    combine: "union",
    access: [member, { role: "other", fields: { likes: ReadWrite } }],
  });
  assert.equal((await moderated.updateOne({}, pull)).modifiedCount, 1);
});

test("hidden parts of elements neither block the user's own changes nor show in a refusal", async () => {
  const role = { ...member, fields: { "comments.ip": Update } };
  const swap = { $set: { "comments.0.by": "ann", "comments.1.by": "ben" } };
  for (const ip of ["same", "other"]) {
    const posts = await guarded({ access: [role] });
    await load(db, {
      posts: [
        {
          _id: 1,
          comments: [
            { ...theirs, ip },
            { ...mine, ip: "same" },
          ],
        },
      ],
    });
    for (const update of [
      swap,
      { $set: { "comments.0.ip": "same" } },
      { $set: { "comments.0": { ...theirs, ip: "same" } } },
      { $push: { comments: { $each: [{ ...theirs, ip: "same" }], $slice: -2 } } },
      { $pop: { comments: -1 } },
    ])
      await refusedIn(db, "posts", () => posts.updateOne({}, update));
    await posts.updateOne({}, { $set: { "comments.1.text": "new" } });
    await posts.updateOne({}, { $push: { comments: { ...mine, ip: "new" } } });
    await posts.updateOne({}, { $pull: { comments: { by: "ann" } } });
    assert.deepEqual((await stored(db, "posts"))[0].comments, [{ ...theirs, ip }]);
  }
});

test("no refusal tells of a write-only value in another's element", async () => {
  const posts = await guarded({ access: [{ ...member, fields: { "comments.score": Update } }] });
  for (const update of [{ $inc: { "comments.0.score": 2n ** 63n - 100n } }, { $push: { "comments.$[].score": 1 } }]) {
    const messages = new Set();
    for (const score of [1, 1000, "text", [1], null]) {
      await load(db, { posts: [{ _id: 1, comments: [{ ...theirs, score }] }] });
      messages.add((await refusedIn(db, "posts", () => posts.updateOne({}, update))).message);
    }
    assert.equal(messages.size, 1);
  }
});

test("a nested array carries nothing past a negative condition, and can pass one on arrays", async () => {
  const own = {
    likes: { write: { $ne: "ben" } },
    comments: { write: { by: { $ne: "ben" } } },
    points: { write: { $size: 2 } },
  };
  const posts = await guarded({ access: [{ ...member, elements: own }] });
  for (const $push of [{ likes: ["ben"] }, { likes: [["ben"]] }, { comments: [theirs] }, { points: [1] }])
    await refusedIn(db, "posts", () => posts.updateOne({}, { $push }));
  assert.equal((await posts.updateOne({}, { $push: { points: [1, 2] } })).modifiedCount, 1);
});

test("another's element can be sent back as JavaScript reads it, but its decimals must stay", async () => {
  const posts = await guarded();
  await load(db, {
    posts: [{ _id: 1, comments: [{ ...theirs, n: new Double(2), price: Decimal128.fromString("10.00") }] }],
  });
  for (const $set of [{ "comments.0.price": 10 }, { "comments.0.n": Decimal128.fromString("2") }])
    await refusedIn(db, "posts", () => posts.updateOne({}, { $set }));
  const { comments } = await posts.findOne();
  assert.equal((await posts.updateOne({}, { $set: { comments: [...comments, mine] } })).modifiedCount, 1);
});

test("a stored null can be replaced, and none can be written", async () => {
  const posts = await guarded();
  await load(db, { posts: [{ _id: 1, likes: null }] });
  await posts.updateOne({}, { $set: { likes: ["ann"] } });
  await refusedIn(db, "posts", () => posts.updateOne({}, { $set: { likes: null } }));
});

test("under strict, the arrays on the way to the elements need no listing, and an element's key is a single value", async () => {
  await load(db, { posts: [post] });
  const posts = compile({ posts: { access: [member] } }, { strict: true })
    .guard(db, ann)
    .collection("posts");
  assert.equal((await posts.updateOne({}, { $push: { "notes.0.likes": "ann" } })).modifiedCount, 1);
  await refusedIn(db, "posts", () => posts.updateOne({}, { $push: { comments: { by: ["ann", "ben"] } } }));
});

test("concurrent likes all land", async () => {
  await guarded();
  const policy = compile({ posts: { access: [member] } });
  const users = Array.from({ length: 20 }, (_, n) => `user ${n}`);
  await Promise.all(
    users.map((id) =>
      policy
        .guard(db, as(id))
        .collection("posts")
        .updateOne({ _id: 1 }, { $addToSet: { likes: id } }),
    ),
  );
  assert.deepEqual((await stored(db, "posts"))[0].likes.sort(), [...post.likes, ...users].sort());
});

test("the role must be able to read the field", () => {
  for (const likes of [None, Update])
    assert.throws(() => compile({ posts: { access: [{ ...member, fields: { likes } }] } }), {
      name: "ConfigError",
      path: "posts.access[0].elements.likes",
    });
});

test("a null element is judged, whatever the _id of the element around it", async () => {
  const posts = await guarded();
  for (const _id of [1, null]) {
    await load(db, { posts: [{ _id: 1, notes: [{ _id, likes: [null] }] }] });
    for (const update of [{ $pop: { "notes.0.likes": 1 } }, { $set: { "notes.0.likes": [] } }])
      await refusedIn(db, "posts", () => posts.updateOne({ _id: 1 }, update));
  }
});
