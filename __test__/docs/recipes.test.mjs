// Each policy of docs/recipes.md, as it is printed there, does what the page says.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import { examined } from "../../scripts/examined.mjs";
import { ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, ben } from "../support/policies.mjs";
import { recipe, RECIPES } from "../support/recipes.mjs";

const { db } = await testDatabase();
const untried = new Set(RECIPES.keys());

function testRecipe(title, data, check) {
  untried.delete(title);
  test(title, async () => {
    const policy = recipe(title);
    await load(db, data);
    const of = (name, payload = ann) => policy.guard(db, payload).collection(name);
    async function read(name, payload = ann) {
      const documents = await readAll(db, policy, name, payload);
      assert.deepEqual(await of(name, payload).find().sort({ _id: 1 }).toArray(), documents);
      return documents;
    }
    const seen = async (...asked) => ids(await read(...asked));
    await check({ policy, of, read, seen, refused: (name, write) => refusedIn(db, name, () => write(of(name))) });
  });
}

const numbered = (...documents) => documents.map((document, index) => ({ _id: index + 1, ...document }));
const day = (n) => new Date(2026, 0, n);

testRecipe(
  "Maps",
  {
    users: [{ _id: "ann", logins: { github: { token: "s", name: "a" }, google: { token: "t" } } }],
    pages: numbered({ acl: { ann: "write" }, drafts: { ann: "a", ben: "b" } }, { acl: { ben: "read" } }),
  },
  async ({ of, read, seen, refused }) => {
    assert.deepEqual(await read("users"), [{ _id: "ann", logins: { github: { name: "a" }, google: {} } }]);
    assert.deepEqual(await read("pages"), [{ _id: 1, acl: { ann: "write" }, drafts: { ann: "a" } }]);
    assert.deepEqual(await seen("pages", ben), [2]);
    await of("pages").updateOne({ _id: 1 }, { $set: { "drafts.ann": "new" } });
    await refused("pages", (pages) => pages.updateOne({ _id: 1 }, { $set: { "drafts.ben": "new" } }));
    await refused("pages", (pages) => pages.updateOne({ _id: 1 }, { $set: { drafts: { ann: "alone" } } }));
    assert.deepEqual((await stored(db, "pages"))[0].drafts, { ann: "new", ben: "b" });
  },
);

testRecipe(
  "Your own like, and your own comment",
  { posts: numbered({ likes: ["ben"], comments: ["ann", "ben"].map((author) => ({ author, text: "" })) }) },
  async ({ of, refused }) => {
    const setIn = (author, field, value) => (posts) =>
      posts.updateOne({ "comments.author": author }, { $set: { [`comments.$.${field}`]: value } });
    await of("posts").updateOne({}, { $addToSet: { likes: "ann" } });
    await setIn("ann", "text", "mine")(of("posts"));
    await refused("posts", (posts) => posts.updateOne({}, { $pull: { likes: "ben" } }));
    await refused("posts", setIn("ben", "text", "hers"));
    await refused("posts", setIn("ann", "author", "ben"));
    const [{ likes, comments }] = await stored(db, "posts");
    assert.deepEqual([likes, comments[0].text], [["ben", "ann"], "mine"]);
  },
);

testRecipe(
  "Attaching only what you can see",
  { images: numbered({ owner: "ann" }, { isPublic: true }, { owner: "ben" }), posts: [] },
  async ({ of, refused }) => {
    await of("posts").insertOne({ _id: 1, author: "ann", cover: 1, gallery: [1, 2] });
    await refused("posts", (posts) => posts.updateOne({}, { $push: { gallery: 3 } }));
    await refused("posts", (posts) => posts.insertOne({ author: "ann", cover: 3 }));
  },
);

testRecipe(
  "History since I joined",
  {
    members: [
      { userID: "ann", roomID: 1, joinedAt: day(5) },
      ...[{}, { joinedAt: null }, { joinedAt: 0 }].map((rest) => ({ userID: "ann", roomID: 2, ...rest })),
    ],
    messages: numbered(
      ...[day(4), day(5), day(6), null, true].map((postedAt) => ({ roomID: 1, postedAt })),
      { roomID: 1 },
      { roomID: 2, postedAt: day(6) },
    ),
  },
  async ({ policy, seen }) => {
    assert.deepEqual(await seen("messages"), [2, 3]);
    assert.deepEqual(await seen("messages", ben), []);
    const listed = policy.indexes().filter(({ collection }) => collection === "messages");
    assert.deepEqual(
      listed.map(({ key }) => Object.keys(key)),
      [["roomID", "postedAt"]],
    );
  },
);

testRecipe(
  "A version that only goes up",
  { articles: numbered({ author: "ann", version: 2 }, { author: "ann" }) },
  async ({ of, refused }) => {
    await of("articles").updateOne({ _id: 1 }, { $inc: { version: 1 } });
    for (const $set of [{ version: 2 }, { version: "9" }, { version: null }, { title: "same version" }])
      await refused("articles", (articles) => articles.updateOne({ _id: 1 }, { $set }));
    await refused("articles", (articles) => articles.updateOne({ _id: 2 }, { $set: { version: 1 } }));
    assert.equal((await stored(db, "articles"))[0].version, 3);
  },
);

testRecipe(
  "Not from someone who blocked me",
  { blocks: [{ by: "ben", blocked: "ann" }], posts: numbered({ author: "ben" }, { author: "cy" }, {}) },
  async ({ seen }) => {
    assert.deepEqual(await seen("posts"), [2]);
    assert.deepEqual(await seen("posts", as("cy")), [1, 2]);
    assert.deepEqual(await seen("posts", as(null)), [2]);
  },
);

testRecipe(
  "A folder tree shared with groups",
  {
    groups: numbered({ members: ["ann"] }, { members: ["ben"] }),
    folders: numbered({ groupIDs: [2] }, { parentID: 1, groupIDs: [1] }, { parentID: 2 }, { parentID: 3 }, {}),
    files: numbered(...[1, 2, 3, 4, 5].map((folderID) => ({ folderID }))),
  },
  async ({ seen }) => {
    for (const name of ["folders", "files"]) {
      assert.deepEqual(await seen(name), [2, 3, 4]);
      assert.deepEqual(await seen(name, ben), [1, 2, 3, 4]);
    }
  },
);

testRecipe(
  "A closed period",
  { periods: numbered({ isClosed: true }, {}), entries: numbered({ periodID: 1 }, { periodID: 2 }) },
  async ({ of, seen }) => {
    const admin = as("ann", { roles: ["admin"] });
    const entries = of("entries", admin);
    assert.deepEqual(await seen("entries", admin), [1, 2]);
    await refusedIn(db, "entries", () => entries.insertOne({ periodID: 1 }));
    for (const [_id, $set] of [
      [1, { amount: 1 }],
      [1, { periodID: 2 }],
      [2, { periodID: 1 }],
    ])
      await refusedIn(db, "entries", () => entries.updateOne({ _id }, { $set }));
    assert.equal((await entries.updateOne({ _id: 2 }, { $set: { amount: 1 } })).modifiedCount, 1);
    await entries.deleteMany({});
    assert.deepEqual(ids(await stored(db, "entries")), [1]);
  },
);

const [buyerID, minutesAgo] = [new ObjectId(), (minutes) => new Date(Date.now() - minutes * 60_000)];
testRecipe(
  "Windows, bits, labels and string ids",
  {
    comments: numbered(
      ...[minutesAgo(1), minutesAgo(16), null, "now"].map((postedAt) => ({ author: "ann", postedAt })),
    ),
    members: [5, 3, "4"].map((permissions, roomID) => ({ userID: "ann", roomID, permissions })),
    files: numbered({ roomID: 0 }, { roomID: 1 }, { roomID: 2 }),
    reports: numbered({ labels: ["a"] }, { labels: [] }, { labels: ["a", "c"] }, { labels: "a" }, {}),
    orders: numbered({ buyerID }, { buyerID: new ObjectId() }, { buyerID: null }, {}),
  },
  async ({ of, seen, refused }) => {
    const edit = (_id) => (comments) => comments.updateOne({ _id }, { $set: { text: "new" } });
    assert.equal((await edit(1)(of("comments"))).modifiedCount, 1);
    for (const _id of [2, 3, 4]) await refused("comments", edit(_id));
    assert.deepEqual(await seen("comments"), [1, 2, 3, 4]);
    assert.deepEqual(await seen("files"), [1]);
    assert.deepEqual(await seen("reports", as("ann", { labels: ["b", "a"] })), [1, 2]);
    assert.deepEqual(await seen("orders", as(buyerID.toHexString())), [1]);
    assert.deepEqual(await seen("orders"), []);
  },
);

testRecipe(
  "Rules over several documents",
  { orgs: [{ _id: 0 }], quotas: [{ _id: "ann" }], projects: [] },
  async ({ of }) => {
    const outcomes = async (writes) =>
      (await Promise.allSettled(writes)).map(({ reason }) => reason?.name ?? "done").sort();
    for (let orgID = 0; orgID < 10; orgID++) {
      await load(db, { memberships: ["ann", "ben"].map((userID) => ({ userID, orgID, role: "owner" })) });
      const leaving = [ann, ben].map((payload) => of("memberships", payload).deleteOne({ orgID }));
      assert.deepEqual(await outcomes(leaving), ["AuthorizationError", "done"]);
      assert.equal((await stored(db, "memberships")).length, 1);
    }
    const creating = Array.from({ length: 6 }, () => of("projects").insertOne({ owner: "ann" }));
    assert.equal((await outcomes(creating)).filter((outcome) => outcome === "done").length, 3);
    assert.equal((await stored(db, "projects")).length, 3);
  },
);

test("a page of a room's history reads nothing from before the day of joining", async () => {
  const policy = recipe("History since I joined");
  const messages = Array.from({ length: 4000 }, (_, _id) => ({ _id, roomID: _id % 2, postedAt: new Date(_id) }));
  await load(db, { messages, members: [{ userID: "ann", roomID: 0, joinedAt: new Date(3000) }] });
  for (const { collection, key } of policy.indexes()) await db.collection(collection).createIndex(key);
  const [filter, window] = [{ roomID: 0 }, { sort: { postedAt: 1 }, limit: 3 }];
  // MongoDB 6.0 reads ahead in a sub-pipeline, here through all 500 messages since that day.
  for (const [most, cursor] of [
    [300, policy.guard(db, ann).collection("messages").find(filter, window)],
    [1300, db.collection("messages").aggregate(policy.pipeline("messages", ann, { filter, ...window }))],
  ]) {
    const read = async () => assert.deepEqual(ids(await cursor.toArray()), [3000, 3002, 3004]);
    const { keys, documents } = await examined(db, read);
    assert.ok(keys + documents < most, `${keys} keys and ${documents} documents`);
  }
});

test("every recipe is tried", () => assert.deepEqual([...untried], []));
