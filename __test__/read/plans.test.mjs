// What each plan reads, with only the indexes that `policy.indexes()` asks for.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { examined } from "../../scripts/examined.mjs";
import { ids, load, SHAPES, testDatabase } from "../support/database.mjs";
import { as, FOREIGN_KEY, None, owner, RELATION_ROLES, uploader } from "../support/policies.mjs";

const [PROJECTS, ASSETS] = [400, 4000];
const { db } = await testDatabase();

// Each user has 4 projects of 10 assets, and has uploaded 40 assets.
const assetsOf = (project) => Array.from({ length: ASSETS / PROJECTS }, (_, round) => project + round * PROJECTS);
await load(db, {
  orgs: Array.from({ length: 200 }, (_, _id) => ({ _id, members: [`user${_id % 100}`] })),
  projects: Array.from({ length: PROJECTS }, (_, _id) => ({
    _id,
    owner: `user${_id % 100}`,
    org: _id % 200,
    ownerAssets: assetsOf(_id),
    pendingAssets: assetsOf(_id).map((id) => ({ id })),
  })),
  assets: Array.from({ length: ASSETS }, (_, _id) => ({
    _id,
    projectID: _id % PROJECTS,
    uploaderID: `user${_id < ASSETS / 2 ? _id % 100 : (_id + 1) % 100}`,
    rank: _id % 7,
    cost: _id,
  })),
});

const member = {
  role: "member",
  collection: { target: "orgs", targetFilter: { members: "%%user.id" }, targetField: "_id", localField: "org" },
};
const ROLE_SETS = {
  ...Object.fromEntries(Object.entries(RELATION_ROLES).map(([shape, role]) => [shape, [role]])),
  "local role": [uploader],
  "two hops": [{ role: "member", collection: { ...FOREIGN_KEY, targetFilter: undefined, targetRoles: ["member"] } }],
  "several roles": [
    RELATION_ROLES["relation and source filter"],
    { ...uploader, fields: { cost: None } },
    { ...RELATION_ROLES["array on the target"], fields: { uploaderID: None } },
  ],
  "a ban": [{ ...RELATION_ROLES["relation and source filter"], document: None }, uploader],
};
const payload = as("user5");

async function indexedPolicy(access) {
  const policy = compile({ assets: { access }, projects: { access: [member] } });
  for (const collection of await db.collections()) await collection.dropIndexes();
  for (const { collection, key } of policy.indexes()) await db.collection(collection).createIndex(key);
  return policy;
}

async function assertBounded(name, pipeline, most, label) {
  const plan = JSON.stringify(await db.collection(name).aggregate(pipeline).explain("executionStats"));
  assert.doesNotMatch(plan, /"COLLSCAN"|"collectionScans":[1-9]/, label);
  for (const [, count] of plan.matchAll(/"totalDocsExamined":(\d+)/g))
    assert.ok(Number(count) <= most, `${label}: explain has ${count}`);
  const { documents, keys } = await examined(db, () => db.collection(name).aggregate(pipeline).toArray());
  assert.ok(
    keys > 0 && documents <= most && keys <= 3 * most + 10,
    `${label}: ${documents} documents and ${keys} keys`,
  );
}

for (const [roles, access] of Object.entries(ROLE_SETS)) {
  test(`no read scans a collection: ${roles}`, async () => {
    const policy = await indexedPolicy(access);
    const cases = [
      [{ filter: { _id: 5 } }, 8],
      [{ filter: { projectID: 5 } }, 150],
      [{ sort: { cost: -1 }, limit: 5 }, 300],
      [{}, 300],
      [[{ $match: { rank: 1 } }, { $sort: { rank: 1 } }, { $limit: 5 }, { $group: { _id: "$rank" } }], 300],
      [[{ $count: "n" }], 300],
    ];
    for (const [query, most] of cases) {
      for (const inTransaction of [false, true]) {
        await assertBounded(
          "assets",
          policy.pipeline("assets", payload, query, { inTransaction }),
          most,
          JSON.stringify({ query, inTransaction }),
        );
      }
    }
    await assertBounded("assets", policy.pipeline("assets", as("stranger")), 2, "a user who sees nothing");
  });
}

test("explainPlan prints the plan as a tree, without the payload's values", () => {
  const policy = compile({ assets: { access: [{ ...owner, fields: { cost: None } }] } });
  const page = { filter: { rank: 3 }, sort: { cost: -1, rank: 1 }, limit: 20 };
  const tree = [
    "gather keys of #1 (projectID -> projects._id), if they are few",
    "  scan projects",
    "  filter owner = ?",
    "  window limit 257",
    "if that is no answer",
    "  try a batch",
    "    scan assets",
    "    filter rank = ?",
    "    window sort rank; limit 84",
    "    probe #1 (projectID -> projects._id) for all at once",
    "      filter owner = ?",
    "    filter #1; limit 20",
    "  if that is no answer",
    "    gather keys of #1 (projectID -> projects._id)",
    "      scan projects",
    "      filter owner = ?",
    "fetch assets by projectID in the keys of #1",
    "  filter rank = ?",
    "  window sort rank; limit 20",
    "mask: without cost",
    "window sort rank; limit 20",
    "require the simple collation",
  ];
  for (const id of ["hush", 77, { hush: ["hush"] }, Array.from({ length: 40 }, () => "hush")])
    assert.equal(policy.explainPlan("assets", as(id), page), `${tree.join("\n")}\n`);
  assert.match(policy.explainPlan("assets", payload, page, { strategy: "perDocument" }), /^probe #1/m);
  assert.throws(() => policy.explainPlan("assets", {}), { code: "MISSING_PAYLOAD_VALUE" });
});

test("explainPlan keeps the roles in sight, and a caller's text out of its lines", () => {
  const many = (value) => Array.from({ length: 40 }, (_, index) => ({ [`field${index}`]: value }));
  const editor = { role: "editor", filter: { $or: many("%%user.id") }, fields: { cost: None } };
  const policy = compile({ assets: { access: [editor, uploader] }, orgs: { access: [uploader] } });
  const tree = (name, query) => policy.explainPlan(name, payload, query);
  assert.match(tree("assets"), /if .*33 more.*: without cost\n/);
  assert.match(tree("orgs", { filter: { $or: many(1) } }), /33 more.* and uploaderID = \?\n/);
  assert.doesNotMatch(tree("orgs", [{ $match: { "a\nmask: only _id": "hush" } }]), /^mask|hush/m);
  const $graphLookup = { from: "orgs", startWith: "$a", connectFromField: "a", connectToField: "_id", as: "all" };
  assert.match(tree("orgs", [{ $graphLookup }]), /^\$graphLookup orgs where uploaderID = \?$/m);
});

test("the check of what is read can fail: a forced lookup per document reads every asset", async () => {
  const pipeline = (await indexedPolicy([owner])).pipeline("assets", payload, {}, { strategy: "perDocument" });
  await assert.rejects(assertBounded("assets", pipeline, 300, "forced"), { name: "AssertionError" });
});

test("the caller's filter, sort and limit reach the indexes", async () => {
  const policy = await indexedPolicy([
    { ...owner, fields: { rank: None } },
    { ...uploader, fields: { cost: None } },
  ]);
  await db.collection("assets").createIndexes([{ key: { projectID: 1, cost: -1 } }, { key: { cost: 1 } }]);
  await assertBounded(
    "assets",
    policy.pipeline("assets", payload, { filter: { cost: 405 } }),
    5,
    "a field that one role hides",
  );
  const page = { filter: { cost: { $gte: 0 } }, sort: { cost: -1, rank: 1 }, limit: 3 };
  await assertBounded("assets", policy.pipeline("assets", payload, page), 25, "a page");
});

test("a filter on localField narrows the target side", async () => {
  for (const [shape, filter] of [
    ["foreign key", { projectID: 5 }],
    ["array on the target", { _id: { $in: Array.from({ length: 20 }, () => 5) } }],
  ]) {
    const everyProject = {
      role: "r",
      collection: { ...RELATION_ROLES[shape].collection, targetFilter: { org: { $gte: 0 } } },
    };
    await assertBounded(
      "assets",
      (await indexedPolicy([everyProject])).pipeline("assets", payload, { filter }),
      30,
      shape,
    );
  }
});

test("a join uses the index on foreignField", async () => {
  const policy = await indexedPolicy([owner]);
  const byFields = { localField: "_id", foreignField: "projectID" };
  const byExpression = {
    let: { id: "$_id" },
    pipeline: [{ $match: { $expr: { $and: [{ $eq: ["$projectID", "$$id"] }, { $toBool: "$cost" }] } } }],
  };
  for (const join of [byFields, byExpression]) {
    await assertBounded(
      "projects",
      policy.pipeline("projects", payload, [{ $lookup: { from: "assets", ...join, as: "assets" } }]),
      150,
      Object.keys(join).join(),
    );
  }
});

test("pages over a total order neither repeat nor skip a document that several roles match", async () => {
  const policy = await indexedPolicy(ROLE_SETS["several roles"]);
  const sort = { rank: -1, _id: 1 };
  const mine = await db
    .collection("assets")
    .find({ $or: [{ uploaderID: "user5" }, { projectID: { $mod: [100, 5] } }] }, { sort })
    .toArray();
  for (const shape of SHAPES.filter(({ strategy }) => strategy !== "perDocument")) {
    const pages = [];
    for (let skip = 0; skip <= mine.length; skip += 7) {
      pages.push(
        ...(await db
          .collection("assets")
          .aggregate(policy.pipeline("assets", payload, { sort, skip, limit: 7 }, shape))
          .toArray()),
      );
    }
    assert.deepEqual(ids(pages), ids(mine));
  }
});
