// What the random tests do not run on a cluster: references and verify, with their collections on both shards.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { ann, assertSpread, BOTH_RANGED, CONFIG, DATA, testCluster } from "../support/cluster.mjs";
import { inTransaction, load, refusedIn, stored } from "../support/database.mjs";
import { LAYOUTS } from "../support/layouts.mjs";
import { as } from "../support/policies.mjs";
import { recipe } from "../support/recipes.mjs";

const cluster = await testCluster();

test("a reference is judged on the shard that has its target, in a transaction too", async () => {
  const db = await cluster.database(BOTH_RANGED);
  await load(db, DATA);
  await assertSpread(db, "projects", "assets");
  const policy = compile({ ...CONFIG, projects: { ...CONFIG.projects, references: { covers: "assets" } } });
  const projects = policy.guard(db, ann).collection("projects");
  const add = (covers, options) => projects.updateOne({ _id: 1 }, { $push: { covers } }, options);
  for (const run of [add, (id) => inTransaction(cluster.client, (options) => add(id, options))]) {
    for (const id of [12, 31]) await run(id);
    await refusedIn(db, "projects", () => run(32));
  }
  assert.deepEqual((await stored(db, "projects"))[0].covers, [12, 31, 12, 31]);
});

test("of two owners on different shards who leave at once, one stays", async () => {
  const db = await cluster.database({ memberships: LAYOUTS.ranged });
  const policy = recipe("Rules over several documents");
  const owners = ["a", "z"].map((tenant) => ({ tenant, userID: tenant, orgID: 1, role: "owner" }));
  await load(db, { orgs: [{ _id: 1 }] });
  for (let round = 0; round < 20; round++) {
    await load(db, { memberships: owners });
    await assertSpread(db, "memberships");
    const leave = ({ userID }) => policy.guard(db, as(userID)).collection("memberships").deleteOne({ orgID: 1 });
    const endings = await Promise.allSettled(owners.map(leave));
    assert.deepEqual(endings.map(({ reason }) => reason?.name).sort(), ["AuthorizationError", undefined]);
    assert.equal((await stored(db, "memberships")).length, 1);
  }
});
