// With the indexes that `indexes()` lists, a read under an `$or` examines little more than it gives.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile } from "rolepipe";
import { examined } from "../../scripts/examined.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { as } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase();
const COUNT = 2000;
const ann = as("ann", { roles: [], teams: ["a"] });

// `kind`, `live` and `tenant` hold for every agent, and each other test for two.
const agent = (_id) => ({
  _id,
  kind: "agent",
  live: true,
  tenant: "ann",
  userID: _id % 1000 === 1 ? "ann" : `user ${_id}`,
  public: _id % 1000 === 2,
  team: _id % 1000 === 3 ? "a" : "b",
  shares: [{ kind: "agent", to: _id % 1000 === 4 ? "ann" : "ben", all: _id % 1000 === 5 }],
});
await load(db, {
  agents: Array.from({ length: COUNT }, (_, _id) => agent(_id)),
  runs: Array.from({ length: COUNT }, (_, _id) => ({ _id, agentID: _id })),
});

const [mine, open, ofTeam] = [{ userID: "%%user.id" }, { public: true }, { team: { $in: "%%user.teams" } }];
const BROAD = [{ kind: "agent" }, { live: true }];

async function requireFewExamined(filter) {
  const collection = { target: "agents", targetFilter: filter, targetField: "_id", localField: "agentID" };
  for (const [name, role] of [
    ["agents", { filter }],
    ["runs", { collection }],
  ]) {
    const policy = compile({ [name]: { access: [{ role: "reader", ...role }] } });
    await db.collection("agents").dropIndexes();
    for (const { collection: on, key } of policy.indexes()) await db.collection(on).createIndex(key);
    let found;
    const { keys, documents } = await examined(db, async () => {
      found = await db.collection(name).aggregate(policy.pipeline(name, ann)).toArray();
    });
    const report = inspect({ name, filter, found: found.length, keys, documents }, { depth: null });
    assert.ok(found.length >= 2 && found.length <= 10, report);
    // The server tries each of its plans for a few steps.
    assert.ok(keys < COUNT / 4 && documents < COUNT / 4, report);
  }
}

for (const [name, filter] of Object.entries({
  "beside a constant": { kind: "agent", $or: [mine, open] },
  "beside a placeholder": { tenant: "%%user.id", $or: [mine, open] },
  "in a branch of another": { $or: [ofTeam, { kind: "agent", $or: [mine, open] }] },
  "with a branch of two constants": { $or: [mine, { kind: "agent", ...open }] },
  "with a branch that the payload decides": { kind: "agent", $or: [{ $$in: ["admin", "%%user.roles"] }, mine] },
  "in $elemMatch": { tenant: "%%user.id", shares: { $elemMatch: { $or: [{ to: "%%user.id" }, { all: true }] } } },
}))
  test(`an $or ${name}`, () => requireFewExamined(filter));

test("random nestings", async () => {
  for (const seed of seeds(5)) {
    const r = seeded(seed);
    const branch = (depth, leaves) => (depth > 0 && r.chance(0.4) ? either(depth - 1) : r.pick(leaves));
    const either = (depth) => ({ ...r.pick(BROAD), $or: [branch(depth, [mine, ofTeam]), branch(depth, [open])] });
    await requireFewExamined(either(2));
  }
});

test("no index is listed for an $or that the server cannot serve from indexes", () => {
  const filter = { kind: "agent", $or: [mine, { $$eq: ["$a", "$b"] }] };
  const listed = compile({ agents: { access: [{ role: "reader", filter }] } }).indexes();
  assert.deepEqual(
    listed.map(({ key }) => key),
    [{ kind: 1 }],
  );
});
