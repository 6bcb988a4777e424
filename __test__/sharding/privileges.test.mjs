// An application's own database user is enough to learn a shard key.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { ann, BOTH_RANGED, CONFIG, DATA, policy, testCluster } from "../support/cluster.mjs";
import { inTransaction, load } from "../support/database.mjs";
import { LAYOUTS } from "../support/layouts.mjs";

const cluster = await testCluster({ root: { username: "root", password: "root" } });
const db = await cluster.database(BOTH_RANGED);
await load(db, DATA);

async function withActions(username, actions, more) {
  const privileges = Object.keys(DATA).map((collection) => ({
    resource: { db: db.databaseName, collection },
    actions,
  }));
  const admin = cluster.client.db("admin");
  await admin.command({ createRole: username, privileges, roles: [] });
  await admin.command({ createUser: username, pwd: username, roles: [username] });
  return (await cluster.connect({ auth: { username, password: username }, ...more })).db(db.databaseName);
}

/** The server takes this only with the whole shard key. */
const move = (rules, on, tenant) =>
  rules.guard(on, ann).collection("assets").updateOne({ _id: 12 }, { $set: { tenant } });
const tenant = async () => (await db.collection("assets").findOne({ _id: 12 })).tenant;

test("a user who may read and write two collections needs no shardKey, under the strict Stable API too", async () => {
  const on = await withActions("app", ["find", "insert", "update", "remove"], {
    serverApi: { version: "1", strict: true },
  });
  await assert.rejects(on.client.db("config").collection("collections").findOne(), { codeName: "Unauthorized" });
  await move(policy, on, "z");
  assert.equal(await tenant(), "z");
  const projection = { _id: 0, tags: { $elemMatch: { k: 2 } } };
  const read = (options) =>
    policy
      .guard(on, ann)
      .collection("assets")
      .findOne({ _id: 12 }, { projection, ...options });
  assert.deepEqual([await read(), await inTransaction(on.client, read)], [{ tags: [{ k: 2 }] }, { tags: [{ k: 2 }] }]);
});

test("for a user who may not insert, the config states it", async () => {
  const on = await withActions("editor", ["find", "update"]);
  const before = await tenant();
  const other = before === "a" ? "b" : "y";
  assert.equal(await policy.guard(on, ann).collection("assets").countDocuments({}), 5);
  // From 8.0, the router finds the key by itself.
  await move(policy, on, other).catch(({ message }) => assert.match(message, /shard key/));
  await move(compile({ assets: { ...CONFIG.assets, shardKey: LAYOUTS.ranged.key } }), on, `${other}2`);
  assert.equal(await tenant(), `${other}2`);
});
