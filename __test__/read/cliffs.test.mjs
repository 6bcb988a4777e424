// No ordinary read examines far more than it must. `npm run bench` runs more of these.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile } from "rolepipe";
import { ALLOWANCE, countedReads, load as loadWorld } from "../../bench/cliffs/count.mjs";
import { examined } from "../../scripts/examined.mjs";
import { withMemory, withThresholds } from "../support/adaptive.mjs";
import { commandsOf, ids, load, testDatabase } from "../support/database.mjs";
import { None } from "../support/policies.mjs";
import { seeds } from "../support/random.mjs";

const [{ db: world, client }, { db }] = [await testDatabase({ monitorCommands: true }), await testDatabase()];
await loadWorld(world);

const USER = "%%user.id";
const inProject = (more) => ({ target: "projects", targetField: "_id", localField: "projectID", ...more });
const shared = { target: "projects", targetFilter: { by: USER }, targetField: "sharedAssets", localField: "_id" };
const onAsset = (...targetRoles) => ({ target: "assets", targetRoles, targetField: "_id", localField: "assetID" });
const CONFIG = {
  projects: { access: [{ role: "owner", filter: { by: USER } }] },
  assets: {
    access: [
      { role: "editor", collection: inProject({ targetFilter: { editors: USER } }), fields: { cost: 0 } },
      { role: "owner", collection: inProject({ targetRoles: ["owner"] }) },
      { role: "keeper", collection: shared, fields: { name: 0 } },
    ],
  },
  notes: {
    access: [
      { role: "reader", collection: onAsset("editor", "keeper"), fields: { cost: 0 } },
      { role: "owner", collection: onAsset("owner") },
    ],
  },
};
const policy = compile(CONFIG);
for (const { collection, key } of policy.indexes()) await world.collection(collection).createIndex(key);
const as = (id) => ({ user: { id } });

async function cost(action) {
  const { keys, documents } = await examined(world, action);
  return keys + documents;
}

test("random reads under realistic policies examine about as little as the better strategy", async () => {
  for (const seed of seeds(5)) {
    const options = { maxTimeMS: 300, ways: ["perDocument", "fromTarget"] };
    for await (const read of countedReads(world, seed, options))
      assert.ok(read.counts.again + ALLOWANCE <= 4 * (read.best + ALLOWANCE), inspect(read, { depth: null }));
  }
});

test("a join decides its relations once, and not for each joined document", async () => {
  const join = { from: "assets", localField: "_id", foreignField: "projectID", pipeline: [{ $count: "n" }], as: "all" };
  const stages = [{ $sort: { _id: 1 } }, { $limit: 6 }, { $lookup: join }];
  const projects = world.collection("projects");
  for (const user of ["ann", "ben"]) {
    const guarded = (options) =>
      policy.guard(world, as(user)).collection("projects").aggregate(stages, options).toArray();
    const piped = () => projects.aggregate(policy.pipeline("projects", as(user), stages)).toArray();
    const wanted = await guarded({ strategy: "perDocument" });
    assert.deepEqual([await guarded(), await piped()], [wanted, wanted]);
    assert.deepEqual(new Set(wanted.map(({ all }) => all[0].n)), new Set([10]));
  }
  const sent = await commandsOf(client, () =>
    policy.guard(world, as("ann")).collection("projects").aggregate(stages).toArray(),
  );
  assert.equal(JSON.stringify(sent.at(-1).command.pipeline).split('"$lookup"').length - 1, 1);
});

test("the children of one parent cost no more for a user with many keys", async () => {
  for (const [user, assetID] of [
    ["ann", 1],
    ["ben", 4],
  ]) {
    const read = async () =>
      assert.equal((await policy.guard(world, as(user)).collection("notes").find({ assetID }).toArray()).length, 8);
    assert.ok((await cost(read)) < 200);
  }
});

test("a document that gets a banned key after the keys were gathered is not shown", async () => {
  const rules = compile({
    assets: {
      access: [
        { role: "banned", collection: inProject({ targetFilter: { banned: USER } }), document: None },
        { role: "uploader", filter: { by: USER } },
      ],
    },
  });
  const assets = [1, 2].map((_id) => ({ _id, projectID: [1], by: "ann" }));
  await load(db, { projects: [{ _id: 1 }, { _id: 2, banned: "ann" }], assets });
  const [bare, stages] = [db.collection("assets"), rules.pipeline("assets", as("ann"), { filter: { projectID: 1 } })];
  // The pipeline is run in two halves, so that the write can come between them.
  const middle = stages.findIndex((stage) => stage.$replaceWith?.s) + 1;
  const row = await bare.aggregate(stages.slice(0, middle)).next();
  await bare.updateOne({ _id: 2 }, { $push: { projectID: 2 } });
  const rest = [{ $limit: 1 }, { $replaceWith: { $literal: row } }, ...stages.slice(middle)];
  assert.deepEqual(ids(await bare.aggregate(rest).toArray()), [1]);
});

test("a read starts at the step that answered last time, and forgets that after a while", async () => {
  const memory = new Map();
  const owners = compile(
    { projects: CONFIG.projects, assets: { access: [CONFIG.assets.access[1]] } },
    withMemory(memory),
  );
  const page = (user) =>
    owners
      .guard(world, as(user))
      .collection("assets")
      .find({}, { sort: { at: -1 }, limit: 5 })
      .toArray();
  const aggregates = async (user) =>
    (await commandsOf(client, () => page(user))).filter(({ name }) => name === "aggregate").length;
  const counts = [];
  for (let call = 0; call < 40; call++) counts.push(await aggregates("ben"));
  assert.deepEqual(counts.slice(0, 3), [3, 2, 2]);
  assert.equal(counts.filter((count) => count === 3).length, 2);
  assert.deepEqual([await aggregates("ann"), await aggregates("ann"), memory.size], [1, 1, 1]);
  for (let key = 0; key < 20_000; key++) memory.set(key, 1);
  await page("nobody");
  assert.equal(memory.size, 1);
});

test("a join for a user with many keys decides them once for all rows, unless the rows are many", async () => {
  const join = { from: "notes", localField: "_id", foreignField: "assetID", pipeline: [{ $count: "n" }], as: "all" };
  const stages = (limit) => [{ $sort: { _id: 1 } }, { $limit: limit }, { $lookup: join }];
  const rules = compile(CONFIG, withThresholds({ gatheredRows: 20 }));
  const assets = rules.guard(world, as("ben")).collection("assets");
  const lookupsForEachRow = (pipeline) =>
    JSON.stringify(pipeline.findLast((stage) => stage.$lookup)).split("$lookup").length - 1;
  async function tried(limit) {
    const wanted = await assets.aggregate(stages(limit), { strategy: "perDocument" }).toArray();
    assert.ok(wanted.length === limit && wanted.some(({ all }) => all.length > 0));
    const sent = await commandsOf(client, async () =>
      assert.deepEqual(await assets.aggregate(stages(limit)).toArray(), wanted),
    );
    const reads = sent
      .map(({ command }) => command.pipeline ?? [])
      .filter((pipeline) => /"as":"all"|"d\.all"/.test(JSON.stringify(pipeline)));
    return reads.map((pipeline) => (lookupsForEachRow(pipeline) === 1 ? "once" : "for each row"));
  }
  assert.deepEqual(await tried(20), ["once"]);
  assert.deepEqual([await tried(21), await tried(21)], [["once", "for each row"], ["for each row"]]);
});

test("a join's own stages cannot read the keys that were gathered for it", async () => {
  const assets = policy.guard(world, as("ben")).collection("assets");
  const reading = [
    { $project: { keys: "$$rolepipeKeySets" } },
    { $match: { $expr: { $gt: ["$$rolepipeKeySets.k0", []] } } },
    { $lookup: { from: "projects", let: { keys: "$$rolepipeKeySets" }, pipeline: [], as: "x" } },
  ];
  for (const stage of reading) {
    const join = { from: "notes", localField: "_id", foreignField: "assetID", pipeline: [stage], as: "all" };
    await assert.rejects(assets.aggregate([{ $limit: 5 }, { $lookup: join }]).toArray(), /undefined variable/);
  }
});

test("distinct reads one index key for each value, and still tells null from a missing field", async () => {
  const rules = compile({ tickets: { access: [{ role: "own", filter: { by: USER }, fields: { cost: None } }] } });
  const many = Array.from({ length: 600 }, (_, _id) => ({ _id, by: ["ann", "ben"][_id % 2], state: _id % 3, cost: 1 }));
  await load(db, { tickets: [...many, { _id: -1, by: "ben", state: 7 }, { _id: -2, by: "ben" }] });
  await db.collection("tickets").createIndex({ by: 1, state: 1 });
  const distinct = (user, field = "state") => rules.guard(db, as(user)).collection("tickets").distinct(field);
  const { keys, documents } = await examined(db, async () => assert.deepEqual(await distinct("ann"), [0, 1, 2]));
  assert.ok(keys + documents < 20);
  assert.deepEqual([await distinct("ben"), await distinct("ann", "cost")], [[0, 1, 2, 7], []]);
  await db.collection("tickets").insertMany([
    { by: "cy", state: null },
    { by: "cy", state: [4, 5] },
  ]);
  assert.deepEqual(await distinct("cy"), [null, 4, 5]);
});
