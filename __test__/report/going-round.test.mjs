// A call that goes round the guard leaves a trace.
import assert from "node:assert/strict";
import { once } from "node:events";
import { beforeEach, test } from "node:test";
import * as oldest from "mongodb-oldest";
import { compile } from "rolepipe";
import { keepImages } from "../support/changes.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { listening } from "../support/decisions.mjs";
import { ann, owner, ReadWrite, SAMPLE } from "../support/policies.mjs";

const { db, client, uri } = await testDatabase({ monitorCommands: true, maxPoolSize: 3 });
const CONFIG = { assets: { access: [{ ...owner, document: ReadWrite }] }, notes: { access: [], mode: "report" } };

beforeEach(() => load(db, SAMPLE));

function monitored(t, own = client) {
  const listened = listening(CONFIG);
  t.after(listened.policy.monitor(own));
  return { ...listened, unguarded: () => listened.brief().filter((one) => one.includes("unguarded")) };
}

test("a bypass is the driver's whole Db, and each call on its collections has the reason", async () => {
  const { policy, taken } = listening(CONFIG);
  const everything = policy.bypass(db, "nightly clean-up");
  assert.ok((await everything.command({ ping: 1 })).ok);
  const cursor = everything.collection("assets").find().batchSize(1);
  await cursor.next();
  await (await everything.createCollection("made")).insertOne({});
  const common = { mode: "enforce", outcome: "bypassed", reason: "nightly clean-up", roles: [], subject: undefined };
  assert.deepEqual(taken(), [
    { ...common, collection: "$cmd", operation: "command" },
    { ...common, collection: "assets", operation: "find" },
    { ...common, collection: "made", operation: "insertOne" },
  ]);
  assert.equal((await cursor.toArray()).length, 3);
  assert.throws(() => policy.bypass(db), { code: "INVALID_CONFIG", path: "reason" });
});

test("a monitor tells of each bare read and write of the policy's collections, until it is stopped", async () => {
  const { policy, brief } = listening(CONFIG);
  const [stop, assets] = [policy.monitor(client), db.collection("assets")];
  await assets.findOne();
  await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } });
  await assets.createIndex({ name: 1 });
  await db.collection("projects").findOne();
  await db
    .collection("projects")
    .aggregate([{ $unionWith: "notes" }])
    .toArray();
  await assets.aggregate([{ $limit: 1 }, ...policy.pipeline("assets", ann)]).toArray();
  await assets.aggregate([...policy.pipeline("assets", ann), { $unionWith: "notes" }]).toArray();
  await policy
    .bypass(db, "a test")
    .dropCollection("notes")
    .catch(() => {});
  await assets.drop();
  stop();
  await assets.findOne();
  const seen = ["assets.find", "assets.update", "notes.aggregate", "assets.aggregate", "notes.aggregate"];
  assert.deepEqual(brief(), [
    ...seen.map((one) => `${one} unguarded`),
    "notes.dropCollection bypassed",
    "assets.drop unguarded",
  ]);
  assert.throws(() => policy.monitor(new oldest.MongoClient(uri)), /monitorCommands/);
});

test("it tells of nothing that went through the guard, a bypass or pipeline(), also while connections are short", async (t) => {
  await keepImages(db, "assets");
  const { policy, unguarded } = monitored(t);
  const [guarded, everything] = [policy.guard(db, ann), policy.bypass(db, "a test")];
  const work = async (collection) => {
    await collection.updateMany({}, { $inc: { n: 1 } });
    await collection.bulkWrite([{ insertOne: { document: { projectID: 1 } } }, { deleteOne: { filter: { _id: 0 } } }]);
    await collection.distinct("name");
    await collection
      .aggregate([{ $limit: 2 }])
      .stream()
      .toArray();
    for await (const _ of collection.find().batchSize(1)) await db.collection("projects").findOne();
  };
  const stages = policy.pipeline("assets", ann, { filter: { name: /o/i }, sort: { name: 1 }, limit: 2 });
  await Promise.all([
    ...[guarded.collection("assets"), guarded.collection("notes"), everything.collection("assets")].map(work),
    db
      .collection("assets")
      .aggregate([...stages, { $count: "n" }])
      .toArray(),
    ...Array.from({ length: 20 }, () => db.collection("assets").findOne()),
  ]);
  for (const one of [guarded, everything]) {
    const stream = one.collection("assets").watch([], { maxAwaitTimeMS: 10 });
    await stream.tryNext().finally(() => stream.close());
  }
  const listened = [everything.watch(), everything.collection("assets").watch()].map((one) =>
    one.on("change", () => {}),
  );
  await Promise.all(listened.map((stream) => once(stream, "resumeTokenChanged").then(() => stream.close())));
  assert.deepEqual(unguarded(), Array(20).fill("assets.find unguarded"));
});

test("a bare call from a bypass's callback or from a validator is told of", async (t) => {
  const { policy, unguarded } = monitored(t);
  const calls = [];
  await policy
    .bypass(db, "a test")
    .collection("projects")
    .find()
    .forEach(() => void calls.push(db.collection("assets").findOne()));
  await policy
    .bypass(db, "a test")
    .collection("projects")
    .find()
    .map(() => calls.push(db.collection("assets").findOne()))
    .toArray();
  await Promise.all(calls);
  const stream = db.watch([], { maxAwaitTimeMS: 10 });
  await stream.tryNext().finally(() => stream.close());
  assert.deepEqual(unguarded(), [...Array(4).fill("assets.find unguarded"), "$cmd.aggregate unguarded"]);
  const validators = { create: async () => Boolean(await db.collection("assets").findOne()) };
  const own = listening({ assets: { access: [{ role: "all", document: ReadWrite, validators }] } });
  t.after(own.policy.monitor(client));
  await own.policy.guard(db, {}).collection("assets").insertOne({});
  assert.deepEqual(own.brief(), ["assets.find unguarded", "assets.insertOne allowed"]);
});

test("a monitor does not take a candidate's reads for the application's", async (t) => {
  const { policy, brief } = listening(CONFIG, { candidate: compile(CONFIG) });
  t.after(policy.monitor(client));
  const assets = policy.guard(db, ann).collection("assets");
  await assets.find().toArray();
  await assets.updateOne({ _id: 1 }, { $set: { name: "new" } });
  await db.collection("assets").findOne();
  assert.deepEqual(brief(), ["assets.find allowed", "assets.updateOne allowed", "assets.find unguarded"]);
});
