// Options of the client and of the collection, and collections that are not plain ones.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { BSON, Long, MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { canonical, commandsOf, EXACT, ids, load, readAll, testDatabase } from "../support/database.mjs";
import { ann, None, owner, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client, uri } = await testDatabase({ monitorCommands: true });
const policy = compile({ assets: { access: [{ ...owner, document: ReadWrite, delete: true }] } });

async function useEverything(assets) {
  await assets.findOne();
  await assets.countDocuments();
  await assets.accessFilter();
  await assets.explainAccess(1);
  await assets.insertOne({ projectID: 1 });
  await assets.updateMany({}, { $inc: { cost: 1 } });
  await assets.findOneAndDelete({ _id: 1 }, { projection: { n: { $add: ["$cost", 1] } } });
}

test('readConcern "available" is overridden, wherever it comes from', async (t) => {
  const careless = await new MongoClient(uri, { monitorCommands: true, readConcern: { level: "available" } }).connect();
  t.after(() => careless.close());
  for (const [own, options] of [[careless], [client, { readConcern: "available" }]]) {
    await load(db, SAMPLE);
    const sent = await commandsOf(own, () =>
      useEverything(policy.guard(own.db(db.databaseName), ann).collection("assets", options)),
    );
    assert.deepEqual(new Set(sent.flatMap(({ command }) => command.readConcern?.level ?? [])), new Set(["local"]));
  }
});

test("the options of collection() are honoured, for the relation's target too", async () => {
  await load(db, { ...SAMPLE, assets: [] });
  await db
    .collection("assets")
    .insertOne({ _id: 1, projectID: 1, cost: Long.fromInt(5) }, { writeConcern: { w: "majority" } });
  const options = {
    readConcern: "majority",
    readPreference: "primaryPreferred",
    writeConcern: { w: 1, wtimeoutMS: 777 },
    useBigInt64: true,
    ignoreUndefined: true,
  };
  const assets = policy.guard(db, ann).collection("assets", options);
  const reads = await commandsOf(client, async () => {
    assert.equal((await assets.findOne()).cost, 5n);
    await assets.accessFilter();
  });
  assert.deepEqual(
    reads.map(({ command }) => [command.aggregate, command.readConcern.level, command.$readPreference.mode]),
    ["assets", "projects"].map((name) => [name, "majority", "primaryPreferred"]),
  );
  const writes = await commandsOf(client, async () => {
    await assets.insertOne({ _id: 2, projectID: 1, note: undefined });
    await assets.updateMany({}, { $set: { name: "x" } });
  });
  assert.deepEqual(
    writes.flatMap(({ name, command }) =>
      command.writeConcern?.wtimeout === 777 && name !== "aggregate" ? [name] : [],
    ),
    ["insert", "commitTransaction"],
  );
  assert.deepEqual(await db.collection("assets").findOne({ _id: 2 }), { _id: 2, projectID: 1, name: "x" });
});

test("a client that reads raw BSON or unpromoted values gets true counts", async () => {
  for (const options of [{ raw: true }, { promoteValues: false }]) {
    await load(db, SAMPLE);
    const assets = policy.guard(db, ann).collection("assets", options);
    assert.equal(await assets.countDocuments(), 2);
    assert.equal((await assets.updateMany({}, { $inc: { cost: 1 } })).modifiedCount, 2);
    assert.equal((await assets.deleteMany()).deletedCount, 2);
  }
});

test("timeoutMS is for the whole call, so each command gets what is left of it", async () => {
  await load(db, SAMPLE);
  const limits = [];
  const recording = (name, options) => {
    const real = db.collection(name, options);
    for (const method of ["aggregate", "updateOne"]) {
      const send = real[method].bind(real);
      real[method] = (...args) => (limits.push(args.at(-1).timeoutMS), send(...args));
    }
    // As the drivers that heed it report it.
    return Object.defineProperty(real, "timeoutMS", { value: options?.timeoutMS });
  };
  const slow = { update: { validator: () => new Promise((resolve) => setTimeout(resolve, 30, true)) } };
  const guard = compile({ assets: { access: [{ ...owner, document: ReadWrite, validators: slow }] } }).guard(
    Object.assign(Object.create(db), { collection: recording }),
    ann,
  );
  const limit = { timeoutMS: 60_000 };
  await guard.collection("assets", limit).updateOne({ _id: 1 }, { $inc: { cost: 1 } });
  await guard.collection("assets").updateOne({ _id: 1 }, { $inc: { cost: 1 } }, limit);
  assert.equal(limits.length, 4);
  for (const [read, write] of [limits.slice(0, 2), limits.slice(2)]) assert.ok(read <= 60_000 && write < read - 20);
});

test("timeoutMS and a signal end a write in mid-check, before anything is written", async () => {
  await load(db, { assets: Array.from({ length: 200 }, (_, _id) => ({ _id })) });
  const aborter = new AbortController();
  const stops = [
    [{ timeoutMS: 300 }, "MongoOperationTimeoutError"],
    [{ signal: aborter.signal }, "AbortError"],
  ];
  for (const [options, name] of stops) {
    let calls = 0;
    const validator = () => (++calls === 3 && options.signal && aborter.abort(), sleep(15, true));
    const access = [{ role: "all", document: ReadWrite, validators: { update: { validator } } }];
    const assets = compile({ assets: { access } }).guard(db, ann).collection("assets");
    await assert.rejects(assets.updateMany({}, { $set: { n: 1 } }, options), { name });
    assert.ok(calls < 30);
    assert.equal(await db.collection("assets").countDocuments({ n: 1 }), 0);
  }
});

test("a view or a time series may lack _id, or repeat it", async () => {
  const rows = [1, 2, 3, 4, 5, 6].map((n) => ({
    n,
    at: new Date(n),
    projectID: n % 2 ? 2 : 1,
    uploaderID: n === 5 ? "ann" : "ben",
  }));
  await load(db, { projects: SAMPLE.projects, rows });
  await db.createCollection("withoutId", { viewOn: "rows", pipeline: [{ $unset: "_id" }] });
  await db.createCollection("sameId", { viewOn: "rows", pipeline: [{ $set: { _id: 0 } }] });
  await db.createCollection("series", { timeseries: { timeField: "at" } });
  await db.collection("series").insertMany(structuredClone(rows), { forceServerObjectId: true });
  const access = [owner, { ...uploader, fields: { at: None } }];
  for (const name of ["withoutId", "sameId", "series"]) {
    for (const [limit, wanted] of [
      [3, [2, 4, 5]],
      [0, [2, 4, 5, 6]],
    ]) {
      const found = await readAll(db, compile({ [name]: { access } }), name, ann, { sort: { n: 1 }, limit });
      assert.deepEqual(
        found.map(({ n }) => n),
        wanted,
        name,
      );
    }
  }
});

test("a sort that fails on two arrays never meets a hidden document", async () => {
  const hidden = [false, true, null, 0, []].map((projectID, index) => ({
    _id: 10 + index,
    projectID,
    a: [1, 2],
    b: [1, 2],
  }));
  await load(db, { projects: [], assets: [{ _id: 1, uploaderID: "ann" }, ...hidden] });
  const found = await readAll(db, compile({ assets: { access: [owner, uploader] } }), "assets", ann, {
    sort: { a: 1, b: 1 },
    limit: 5,
  });
  assert.deepEqual(ids(found), [1]);
});

test("pipelineJSON gives what pipeline() gives, or an error", async () => {
  await load(db, { assets: ["ab", "ac", "A\nb", { $regex: "^a" }].map((name, _id) => ({ _id, name, list: [name] })) });
  const open = compile({ assets: { access: [] } });
  const run = (pipeline) => db.collection("assets").aggregate(pipeline, EXACT).toArray().then(canonical);
  const asText = (query) => BSON.EJSON.parse(open.pipelineJSON("assets", {}, query), { relaxed: false });
  const later = (stage) => [{ $sort: { _id: 1 } }, { $limit: 9 }, stage];
  const both = { $regex: "^a", $ne: "ab" };
  const filters = [
    { name: both },
    { name: { $options: "i", ...both } },
    { name: { $not: both } },
    { list: { $elemMatch: both } },
    { $or: [{ list: { $elemMatch: { $regex: "c" } } }] },
    { name: /^a.b/gi },
  ];
  for (const query of [
    ...filters.flatMap((filter) => [
      { filter },
      later({ $match: filter }),
      later({ $facet: { a: [{ $match: filter }] } }),
    ]),
    later({ $set: { big: 2 ** 40, negative: -0, tiny: 1e-7 } }),
  ]) {
    assert.equal(
      await run(asText(query)),
      await run(open.pipeline("assets", {}, query)),
      inspect(query, { depth: null }),
    );
  }
  for (const query of [
    { sort: ["z", "2"] },
    { filter: { name: { $eq: { $regex: "^a" } } } },
    later({ $set: { a: { $literal: { $regex: "^a" } } } }),
    { filter: { name: { $eq: { $id: 1, $ref: "a" } } } },
    { filter: { name: { _bsontype: "ObjectId" } } },
  ]) {
    assert.throws(() => asText(query), { name: "QueryError", message: /use pipeline\(\)/ });
  }
});

test("an insert takes its _id from the client's pkFactory, and an upsert does not, as on the driver", async () => {
  await load(db, SAMPLE);
  const assets = policy
    .guard(client.db(db.databaseName, { pkFactory: { createPk: () => "made" } }), ann)
    .collection("assets");
  assert.equal((await assets.insertOne({ projectID: 1 })).insertedId, "made");
  const { upsertedId } = await assets.updateOne({ name: "new" }, { $set: { projectID: 1 } }, { upsert: true });
  assert.equal(upsertedId._bsontype, "ObjectId");
});

test("a time series can be written by its metaField, under a role without a relation", async () => {
  const readings = await db.createCollection("readings", { timeseries: { timeField: "at", metaField: "by" } });
  await readings.insertMany(["ann", "Ann", "ben"].map((by) => ({ at: new Date(), by })));
  const access = [{ role: "own", filter: { by: "%%user.id" }, delete: true }];
  const guarded = compile({ readings: { access } }).guard(db, ann).collection("readings");
  assert.equal((await guarded.deleteMany({})).deletedCount, 1);
  assert.deepEqual((await readings.distinct("by")).sort(), ["Ann", "ben"]);
});
