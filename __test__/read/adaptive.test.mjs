// What a read costs for a user with many keys, and that the ways in which it saves work are safe.
import assert from "node:assert/strict";
import { test } from "node:test";
import { BSON, Decimal128, Long, MaxKey, ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { ROLE_SETS } from "../../bench/roles.mjs";
import { examined } from "../../scripts/examined.mjs";
import { watched, withThresholds } from "../support/adaptive.mjs";
import { commandsOf, ids, load, testDatabase } from "../support/database.mjs";
import { ann, as, FOREIGN_KEY, None, owner, ReadWrite, uploader } from "../support/policies.mjs";

const [PROJECTS, TASKS] = [12_000, 24_000];
const [{ db: large, client }, { db }] = [await testDatabase({ monitorCommands: true }), await testDatabase()];

// Ann has every second project. Ben has 400 of the others, and Cy has two.
const orgOf = (project) => (project % 2 === 0 ? "ann" : project < 800 ? "ben" : project < 804 ? "cy" : "others");
await load(large, {
  members: ["ann", "ben", "cy"].map((name) => ({ user: name, org: name })),
  projects: Array.from({ length: PROJECTS }, (_, _id) => ({ _id, org: orgOf(_id) })),
  tasks: Array.from({ length: TASKS }, (_, _id) => ({
    _id,
    projectID: _id % PROJECTS,
    slug: `task ${_id}`,
    assignee: _id % 999,
    at: _id,
    level: _id % 3,
    unindexed: _id,
    code: _id,
    isLive: true,
    hashed: _id,
    tags: [_id, -1],
    extra: { size: _id },
  })),
});
const inOrg = { target: "members", targetFilter: { user: "%%user.id" }, targetField: "org", localField: "org" };
const member = { role: "member", collection: { ...FOREIGN_KEY, targetFilter: undefined, targetRoles: ["member"] } };
const policy = compile({
  tasks: { access: [{ ...member, document: ReadWrite, delete: true }] },
  projects: { access: [{ role: "member", collection: inOrg }] },
});
for (const { collection, key } of policy.indexes()) await large.collection(collection).createIndex(key);
const bare = large.collection("tasks");
await bare.createIndexes([{ at: 1 }, { assignee: 1 }, { level: 1, at: 1 }].map((key) => ({ key })));
await bare.createIndex({ slug: 1 }, { unique: true });
await bare.createIndex({ code: 1 }, { unique: true, partialFilterExpression: { isLive: true } });
await bare.createIndexes([{ hashed: "hashed" }, { tags: 1 }, { "extra.$**": 1 }].map((key) => ({ key })));
const tasksOf = (user) => policy.guard(large, as(user)).collection("tasks");
const ANNS = { projectID: { $mod: [2, 0] } };
const NEWEST = { sort: { at: -1 }, limit: 20 };

/** Gives the action's result, which must have taken fewer reads of keys and documents than `most`. */
async function within(most, action) {
  let result;
  const { keys, documents } = await examined(large, async () => (result = await action()));
  assert.ok(keys + documents < most, `${keys} keys and ${documents} documents`);
  return result;
}

const SELECTIVE = {
  "a unique field": { filter: { slug: "task 4" } },
  "50 _ids": { filter: { _id: { $in: Array.from({ length: 50 }, (_, index) => 7 * index) } }, sort: { _id: 1 } },
  "a selective filter": { filter: { assignee: 5 }, sort: { unindexed: 1 } },
  "a first page": NEWEST,
  "a second page": { ...NEWEST, skip: 20 },
  "a page by keyset": { filter: { at: { $lt: 9000 } }, ...NEWEST },
  "a keyset with a tie-breaker": {
    filter: { $or: [{ at: { $lt: 9000 } }, { at: 9000, _id: { $lt: 9000 } }] },
    ...NEWEST,
  },
  "a partial index": { filter: { code: 4, isLive: true } },
  "a hashed index": { filter: { hashed: 4 } },
  "a wildcard index": { filter: { "extra.size": 4 } },
  $all: { filter: { tags: { $all: [4] } } },
};
for (const [name, query] of Object.entries(SELECTIVE)) {
  test(`${name} does not read the 6,000 keys of its user`, async () => {
    const { filter = {}, ...options } = query;
    const wanted = await bare.find({ ...filter, ...ANNS }, options).toArray();
    const run = (how) => bare.aggregate(policy.pipeline("tasks", ann, query, how)).toArray();
    assert.deepEqual(await within(2500, run), wanted);
    assert.deepEqual(await within(2500, () => tasksOf("ann").find(filter, options).toArray()), wanted);
    await assert.rejects(
      within(2500, () => run({ strategy: "fromTarget" })),
      { name: "AssertionError" },
    );
  });
}

test("nor does a count, a join, a write, or a read in a transaction", async () => {
  const [tasks, filter] = [tasksOf("ann"), { assignee: 5 }];
  const count = await bare.countDocuments({ ...filter, ...ANNS });
  assert.equal(await within(2500, () => tasks.countDocuments(filter)), count);
  const join = [{ $match: { _id: 2 } }, { $lookup: { from: "tasks", pipeline: [{ $match: filter }], as: "all" } }];
  assert.equal((await within(2500, () => tasks.aggregate(join).next())).all.length, count);
  assert.equal((await within(2500, () => tasks.updateMany(filter, { $set: { seen: 1 } }))).modifiedCount, count);
  assert.equal((await within(50, () => tasks.updateOne({ slug: "task 4" }, { $set: { seen: 1 } }))).matchedCount, 1);
  const inTransaction = () =>
    client.withSession((session) => session.withTransaction(() => tasks.find({}, { ...NEWEST, session }).toArray()));
  assert.deepEqual(await within(2500, inTransaction), await bare.find(ANNS, NEWEST).toArray());
});

test("the guarded collection goes by the indexes, and tries no candidates that would need a scan", async () => {
  const bens = { projectID: { $mod: [2, 1], $lt: 800 } };
  for (const [filter, options] of [
    [{ unindexed: 7 }, {}],
    [{}, { sort: { unindexed: -1 }, limit: 5 }],
    [{ unindexed: 7 }, NEWEST],
    [{ code: 7 }, {}],
    [{ hashed: { $gt: 6, $lt: 8 } }, {}],
  ]) {
    const found = await within(TASKS / 3, () => tasksOf("ben").find(filter, options).toArray());
    assert.deepEqual(found, await bare.find({ ...filter, ...bens }, options).toArray());
  }
  const byTwo = { sort: { level: -1, at: -1 }, limit: 20 };
  assert.deepEqual(
    await within(2500, () => tasksOf("ann").find({}, byTwo).toArray()),
    await bare.find(ANNS, byTwo).toArray(),
  );
});

test("a pattern finds candidates only where an index is known to serve it", async () => {
  const [prefix, options] = [{ slug: /^task 123/ }, { sort: { unindexed: 1 } }];
  assert.deepEqual(
    await within(2500, () => tasksOf("ann").find(prefix, options).toArray()),
    await bare.find({ ...prefix, ...ANNS }, options).toArray(),
  );
  for (const query of [{ filter: { title: /none/ } }, { filter: { title: /none/ }, ...NEWEST }])
    assert.deepEqual(
      await within(TASKS / 3, () => bare.aggregate(policy.pipeline("tasks", as("ben"), query)).toArray()),
      [],
    );
});

test("a filter and a sort that have an index each are tried in turn", async () => {
  const filter = { assignee: 5 };
  assert.deepEqual(
    await within(PROJECTS, () => tasksOf("ann").find(filter, NEWEST).toArray()),
    await bare.find({ ...filter, ...ANNS }, NEWEST).toArray(),
  );
});

test("a user with few keys needs one command, and the indexes are listed once", async () => {
  await tasksOf("cy").find({}, NEWEST).toArray();
  const sent = await commandsOf(client, async () =>
    assert.equal((await tasksOf("cy").find({}, NEWEST).toArray()).length, 4),
  );
  assert.deepEqual(
    sent.map(({ name }) => name),
    ["aggregate"],
  );
});

test("a revocation holds on the next read, on every branch", async (t) => {
  t.after(() => large.collection("members").updateMany({}, [{ $set: { user: "$org" } }]));
  const pages = () =>
    Promise.all(["ann", "ben", "cy"].map(async (user) => (await tasksOf(user).find({}, NEWEST).toArray()).length));
  assert.deepEqual(await pages(), [20, 20, 4]);
  await large.collection("members").updateMany({}, { $set: { user: "nobody" } });
  assert.deepEqual(await pages(), [0, 0, 0]);
});

test("a page is read as BSON on every branch", async () => {
  for (const user of ["ann", "ben", "cy"]) {
    const raw = await policy.guard(large, as(user)).collection("tasks", { raw: true }).find({}, NEWEST).toArray();
    assert.deepEqual(
      raw.map((bytes) => BSON.deserialize(bytes)),
      await tasksOf(user).find({}, NEWEST).toArray(),
    );
  }
});

const NO_FEW_KEYS = withThresholds({ targets: 0 });
const BY_ID = { sort: { _id: 1 }, limit: 5 };

test("a candidate that moves behind a ban before it is fetched is not shown", async () => {
  await load(db, {
    projects: [1, 2].map((_id) => ({ _id, owner: "ann" })),
    assets: [
      { _id: 1, projectID: 3 },
      { _id: 2, projectID: 3 },
    ],
  });
  const move = () => db.collection("assets").updateOne({ _id: 1 }, { $set: { projectID: 2 } });
  const banning = compile({ assets: { access: [{ ...owner, document: None }, { role: "all" }] } }, NO_FEW_KEYS);
  const { db: moving, sent } = watched(db, undefined, move);
  const found = await banning
    .guard(moving, ann)
    .collection("assets")
    .find({}, { ...BY_ID, limit: 30 })
    .toArray();
  assert.deepEqual([ids(found), sent.length], [[2], 3]);

  // The same inside one pipeline: its first half has run before the move.
  await db.collection("assets").updateMany({}, { $set: { projectID: 3 } });
  const stages = banning.pipeline("assets", ann, { ...BY_ID, limit: 30 });
  const half = stages.findIndex((stage) => stage.$match?.complete);
  const [row] = await db.collection("assets").aggregate(stages.slice(0, half)).toArray();
  await move();
  const rest = [{ $limit: 1 }, { $replaceWith: { $literal: row } }, ...stages.slice(half)];
  assert.deepEqual([row.ids, ids(await db.collection("assets").aggregate(rest).toArray())], [[1, 2], [2]]);
});

test("many targets on the first hop of a chain are not few because the second allows more", async () => {
  await load(db, {
    members: [1, 2, 3].map((org) => ({ user: "ann", org })),
    projects: [{ _id: 1, org: 3 }],
    assets: [1, 1, 1, 2, 2, 2].map((projectID, _id) => ({ _id, projectID })),
  });
  const config = { assets: { access: [member] }, projects: { access: [{ role: "member", collection: inOrg }] } };
  const stages = compile(config, withThresholds({ targets: 1 })).pipeline("assets", ann, {
    ...BY_ID,
    skip: 1,
    limit: 5,
  });
  assert.deepEqual(ids(await db.collection("assets").aggregate(stages).toArray()), [1, 2]);
});

test("a later page misses no key that comes through several roles of its target", async () => {
  const inTeam = { target: "teams", targetFilter: { members: "%%id" }, targetField: "_id", localField: "team" };
  const inProject = { ...FOREIGN_KEY, targetFilter: undefined, targetRoles: ["in team", "named"] };
  const rules = compile({
    projects: {
      access: [
        { role: "in team", collection: inTeam },
        { role: "named", filter: { named: "%%id" } },
      ],
    },
    assets: { access: [{ role: "member", collection: inProject }] },
  });
  // More keys than a first page takes for few, and fewer than this page does.
  const numbers = Array.from({ length: 340 }, (_, _id) => _id);
  await load(db, {
    teams: [{ _id: 1, members: ["ann"] }],
    projects: numbers.map((_id) => ({ _id, team: _id < 300 ? 1 : 2 })),
    assets: numbers.map((_id) => ({ _id, projectID: _id })),
  });
  const page = { sort: { _id: -1 }, skip: 20, limit: 10 };
  const [bare, guarded] = [db.collection("assets"), rules.guard(db, { id: "ann" }).collection("assets")];
  assert.deepEqual(
    ids(await bare.aggregate(rules.pipeline("assets", { id: "ann" }, page)).toArray()),
    numbers.slice(270, 280).reverse(),
  );
  assert.deepEqual(ids(await guarded.find({}, page).toArray()), numbers.slice(270, 280).reverse());
});

test("candidates are counted under two relations on _id", async () => {
  await load(db, {
    projects: [
      { _id: 1, owner: "ann", shared: [1] },
      { _id: 2, editor: "ann", shared: [2] },
    ],
    assets: [1, 2, 3].map((_id) => ({ _id, kind: "logo" })),
  });
  const sharing = (role) => ({
    role,
    collection: { target: "projects", targetFilter: { [role]: "%%user.id" }, targetField: "shared", localField: "_id" },
  });
  const shared = compile({ assets: { access: ["owner", "editor"].map(sharing) } }, withThresholds({ targets: 0 }));
  const stages = shared.pipeline("assets", ann, [{ $match: { kind: "logo" } }, { $count: "n" }]);
  assert.deepEqual(await db.collection("assets").aggregate(stages).toArray(), [{ n: 2 }]);
});

test("keys of any type come back from a preflight as they are stored", async () => {
  const long = Long.fromString("9007199254740993");
  const pairs = [
    [long, long.subtract(1)],
    [Decimal128.fromString("0.1"), 0.1],
    [new ObjectId("0".repeat(24)), "0".repeat(24)],
    [
      { a: 1, b: 2 },
      { b: 2, a: 1 },
    ],
    [new Date(5), 5],
    ["\ufeffa", "a"],
    [new MaxKey(), null],
  ];
  for (const options of [{}, NO_FEW_KEYS]) {
    const assets = compile({ assets: { access: [owner, uploader] } }, options)
      .guard(db, ann)
      .collection("assets");
    for (const pair of pairs) {
      await load(db, {
        projects: [{ _id: pair[0], owner: "ann" }],
        assets: pair.map((projectID, _id) => ({ _id, projectID })),
      });
      assert.deepEqual(ids(await assets.find({}, BY_ID).toArray()), [0]);
    }
  }
});

test("a document that looks like the sentinel of a preflight, or has its stand-in key, changes nothing", async () => {
  const assets = [
    { _id: 1, projectID: 1, rolepipeGaveUp: true },
    { _id: 2, projectID: false },
  ];
  await load(db, { projects: [{ _id: 1, owner: "ann" }], assets });
  for (const options of [{}, NO_FEW_KEYS]) {
    const guarded = compile({ assets: { access: [owner] } }, options)
      .guard(db, ann)
      .collection("assets");
    assert.deepEqual(await guarded.find({}, BY_ID).toArray(), [assets[0]]);
    assert.equal(await guarded.countDocuments(), 1);
  }
});

test("a user without keys still gets the server's error for a bad filter", async () => {
  await load(db, { projects: [], assets: [{ _id: 1 }] });
  const filter = { name: { $bitsAllSet: -1 } };
  for (const access of [
    [owner],
    [owner, { ...owner, role: "editor", collection: { ...owner.collection, localField: "other" } }],
  ]) {
    const assets = compile({ assets: { access } }).guard(db, ann).collection("assets");
    await assert.rejects(assets.find(filter).toArray(), { name: "MongoServerError" });
  }
});

test("a relation between two server-side views that have a collation", async () => {
  await load(db, {
    projects: [{ _id: "p", owner: "ann" }],
    assets: ["p", "P"].map((projectID, _id) => ({ _id, projectID })),
  });
  for (const name of ["projects", "assets"])
    await db.createCollection(`${name}View`, { viewOn: name, collation: { locale: "en", strength: 2 } });
  const access = [{ ...owner, collection: { ...owner.collection, target: "projectsView" } }, uploader];
  assert.deepEqual(
    ids(await compile({ assetsView: { access } }).guard(db, ann).collection("assetsView").find().toArray()),
    [0],
  );
});

test("a server-side view with a $facet of its own, as the source and as the target", async () => {
  await load(db, { projects: [{ _id: 1, owner: "ann" }], assets: [1, 2].map((_id) => ({ _id, projectID: _id })) });
  const pipeline = [{ $facet: { all: [{ $limit: 9 }] } }, { $unwind: "$all" }, { $replaceWith: "$all" }];
  for (const name of ["projects", "assets"]) await db.createCollection(`${name}Facet`, { viewOn: name, pipeline });
  const access = [{ ...owner, collection: { ...owner.collection, target: "projectsFacet" } }];
  for (const options of [{}, NO_FEW_KEYS]) {
    const faceted = compile({ assetsFacet: { access } }, options);
    const stages = faceted.pipeline("assetsFacet", ann, BY_ID);
    assert.deepEqual(ids(await db.collection("assetsFacet").aggregate(stages).toArray()), [1]);
    assert.deepEqual(ids(await faceted.guard(db, ann).collection("assetsFacet").find({}, BY_ID).toArray()), [1]);
  }
});

test("a remembered plan gives the same pipeline however often it is used, and shares no part of it", () => {
  const tricky = '"}]);throw 1;//\u2028';
  const query = { filter: JSON.parse(`{"__proto__":1,"2":2,${JSON.stringify(tricky)}:3}`), ...NEWEST, skip: 40 };
  const first = policy.pipeline("tasks", ann, query);
  for (let use = 0; use < 100; use++) {
    const again = policy.pipeline("tasks", ann, query);
    assert.deepEqual(BSON.serialize({ again }), BSON.serialize({ again: first }));
    again[0].$sort._id = -1;
  }
});

test("the benchmark's policies stay within Atlas Flex's 50 stages, at any depth", () => {
  const longest = (value) =>
    typeof value !== "object" || value === null
      ? 0
      : Math.max(
          Array.isArray(value) && value.some((stage) => stage?.$match) ? value.length : 0,
          ...Object.values(value).map(longest),
        );
  for (const access of Object.values(ROLE_SETS)) {
    for (const query of [NEWEST, { filter: { name: "a" } }, {}, [{ $count: "n" }]]) {
      const stages = compile({ assets: { access } }).pipeline("assets", ann, query);
      assert.ok(Math.max(stages.length, longest(stages)) <= 50);
    }
  }
});

test("a ban holds for the first document of a collection, which comes between a preflight and its read", async () => {
  const through = (targetFilter) => ({ target: "projects", targetFilter, targetField: "_id", localField: "projectID" });
  const access = [
    { role: "banned", collection: through({ banned: "%%id" }), document: 0 },
    { role: "owner", collection: through({ owner: "%%id" }) },
    { role: "uploader", filter: { by: "%%id" } },
  ];
  await load(db, { projects: [{ _id: 1, banned: "ann" }], assets: [] });
  const insert = () => db.collection("assets").insertOne({ _id: 1, projectID: 1, by: "ann" });
  const { db: spied } = watched(db, [], insert);
  assert.deepEqual(
    await compile({ assets: { access } }).guard(spied, { id: "ann" }).collection("assets").find({}).toArray(),
    [],
  );
  assert.equal(await db.collection("assets").countDocuments(), 1);
});
