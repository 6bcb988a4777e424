import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { accessDiff, accessMatrix } from "rolepipe/audit";
import { ann, assertSpread, BOTH_RANGED, CONFIG, DATA, OWNED, policy, testCluster, zed } from "../support/cluster.mjs";
import { ids, inTransaction, load } from "../support/database.mjs";

const cluster = await testCluster();
const db = await cluster.database(BOTH_RANGED);
const payload = { id: "_id" };
await load(db, {
  projects: DATA.projects,
  // Zed has planted a document with the `_id` of one of Ann's.
  assets: [...DATA.assets, { _id: 12, tenant: "z", projectID: 3, by: "zed" }],
  users: ["amy", "ann", "zed"].map((_id) => ({ _id })),
  folders: [
    { _id: 1, parent: 7 },
    { _id: 7, parent: 8 },
    { _id: 8, owner: "amy" },
  ],
});
const who = async (asked, id, more) =>
  ids(
    await db
      .collection("users")
      .find(await asked.whoCan(db, "assets", id, { payload, ...more }))
      .sort({ _id: 1 })
      .toArray(),
  );

test("an _id that two shards have must come with its shard key", async () => {
  await assertSpread(db, "projects", "assets");
  assert.deepEqual(await who(policy, 31), ["ann", "zed"]);
  await assert.rejects(who(policy, 12), { code: "UNSAFE_QUERY" });
  await assert.rejects(policy.audience(db, "assets", 12, [ann]), { code: "UNSAFE_QUERY" });
  const shardKey = { tenant: "a" };
  assert.deepEqual(await who(policy, 12, { shardKey }), ["ann"]);
  assert.deepEqual((await policy.audience(db, "assets", 12, [ann, zed], { shardKey })).map(Boolean), [true, false]);
});

test("a tree is followed in a transaction too", async () => {
  const tree = compile({
    assets: { access: [{ role: "above", collection: { ...OWNED, target: "folders", parentField: "parent" } }] },
  });
  assert.deepEqual(await who(tree, 11), ["amy"]);
  await inTransaction(cluster.client, async (options) => {
    assert.deepEqual(await who(tree, 11, options), ["amy"]);
    assert.deepEqual(
      (await policy.audience(db, "assets", 31, [ann, zed], options)).map(({ role }) => role),
      ["uploader", "owner"],
    );
  });
});

test("the matrix and the diff tell such documents apart", async () => {
  const open = compile({ ...CONFIG, assets: { access: [...CONFIG.assets.access, { role: "anybody" }] } });
  const { rows } = await accessMatrix(open, db, { ann }, { collections: ["assets"] });
  assert.deepEqual(
    rows.map(({ role, documents }) => [role, documents]),
    [
      ["owner", 3],
      ["uploader", 2],
      ["anybody", 5],
    ],
  );
  assert.deepEqual(
    (await accessDiff(policy, open, db, { ann })).map(({ gained, examples }) => [gained, examples]),
    [[5, [12, 22, 23]]],
  );
});

test("a sharded target may lead on to one that is not", async () => {
  const inFolder = { ...OWNED, target: "folders", localField: "_id", targetFilter: {} };
  const chained = compile({
    projects: { access: [{ role: "filed", collection: inFolder }, CONFIG.projects.access[0]] },
    assets: { access: [{ role: "any", collection: { ...OWNED, targetFilter: {}, targetRoles: ["filed", "owner"] } }] },
  });
  assert.equal((await accessMatrix(chained, db, { zed })).rows[0].documents, 7);
});

test("a database that does not exist stays so", async () => {
  const none = await cluster.database();
  assert.deepEqual(await policy.audience(none, "assets", 1, [ann]), [null]);
  assert.deepEqual((await accessMatrix(policy, none, { ann })).rows, []);
  assert.equal(await cluster.client.db("config").collection("databases").findOne({ _id: none.databaseName }), null);
});
