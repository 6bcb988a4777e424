// Always on a replica set of its own: nobody's server should be stepped down by a test.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { startReplicaSet } from "../../scripts/mongod.mjs";
import { applyChange, keepImages } from "../support/changes.mjs";
import { load } from "../support/database.mjs";
import { ann, None, owner, ReadWrite, SAMPLE } from "../support/policies.mjs";

const MOST_ROUNDS = 5000;

test("guarded reads, writes and change streams survive a step-down with nothing lost or leaked", async (t) => {
  const server = await startReplicaSet({ members: 3 });
  const client = await new MongoClient(server.uri, { w: "majority", heartbeatFrequencyMS: 500 }).connect();
  t.after(() => client.close().then(server.stop));
  const [db, admin] = [client.db("failover"), client.db("admin")];
  await load(db, SAMPLE);
  await keepImages(db, "assets");
  const schema = z.looseObject({ cost: z.number().optional() });
  const policy = compile({
    assets: { schema, access: [{ ...owner, document: ReadWrite, fields: { uploaderID: None } }] },
  });
  const assets = policy.guard(db, ann).collection("assets");

  const changes = assets.watch();
  await changes.opened();
  const copy = new Map((await assets.find().toArray()).map((asset) => [String(asset._id), asset]));
  const costs = [];
  const copying = (async () => {
    for await (const change of changes) {
      applyChange(copy, change);
      if (change.operationType === "update") costs.push(change.updateDescription.updatedFields.cost);
      if (change.documentKey._id === "last") return;
    }
  })();

  const done = { increments: 0, inserts: 0, reads: 0, refusals: 0 };
  const tasks = {
    increments: async () => assert.equal((await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } })).modifiedCount, 1),
    inserts: () => assets.insertOne({ projectID: 1, name: "new" }),
    reads: async () => {
      const found = await assets
        .find({ name: { $ne: "new" } }, { sort: { _id: 1 }, projection: { cost: 0 } })
        .toArray();
      assert.deepEqual(found, [
        { _id: 1, projectID: 1, name: "logo" },
        { _id: 2, projectID: 1, name: "banner" },
      ]);
    },
    refusals: async () => {
      await assert.rejects(assets.insertOne({ projectID: 2 }), { code: "UNAUTHORIZED" });
      assert.equal((await assets.updateOne({ _id: 3 }, { $inc: { cost: 1 } })).matchedCount, 0);
    },
  };
  const stop = new AbortController();
  const workers = Promise.all(
    Object.entries(tasks).map(async ([name, task]) => {
      for (; !stop.signal.aborted && done[name] < MOST_ROUNDS; done[name]++) await task();
    }),
  );
  const progress = async () => {
    const start = { ...done };
    while (Object.keys(done).some((name) => done[name] < start[name] + 5)) await Promise.race([workers, sleep(20)]);
  };
  const primary = async () => (await admin.command({ hello: 1 })).primary;

  try {
    await progress();
    const first = await primary();
    await admin.command({ replSetStepDown: 60, secondaryCatchUpPeriodSecs: 30 });
    await progress();
    assert.notEqual(await primary(), first);
  } finally {
    stop.abort();
    await workers;
  }

  const bare = db.collection("assets");
  assert.equal((await bare.findOne({ _id: 1 })).cost, SAMPLE.assets[0].cost + done.increments);
  assert.equal(await bare.countDocuments({ name: "new" }), done.inserts);
  assert.deepEqual(await bare.find({ projectID: 2 }).sort({ _id: 1 }).toArray(), SAMPLE.assets.slice(2));

  await bare.insertOne({ _id: "last", projectID: 1 });
  await copying;
  assert.deepEqual(new Set(copy.values()), new Set(await assets.find().toArray()));
  assert.deepEqual(
    costs,
    Array.from({ length: done.increments }, (_, index) => SAMPLE.assets[0].cost + index + 1),
  );
});
