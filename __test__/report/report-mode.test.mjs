// Report mode, a candidate, and collections of different modes side by side. `model/report-model` has the random cases.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { AggregationCursor, Collection, FindCursor, GridFSBucket } from "mongodb";
import { compile } from "rolepipe";
import { keepImages } from "../support/changes.mjs";
import { commandsOf, ids, inTransaction, load, stored, testDatabase } from "../support/database.mjs";
import { listening } from "../support/decisions.mjs";
import { ann, None, owner, Read, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const ASSETS = {
  access: [
    { ...owner, document: ReadWrite, fields: { name: Read } },
    { ...uploader, fields: { cost: None } },
  ],
};
const PROJECTS = { access: [{ role: "owner", filter: { owner: "%%user.id" }, fields: { budget: None } }] };
const REPORT = { mode: "report", unlisted: "report" };
const findings = (decisions) =>
  decisions.map(({ outcome, code, hidden }) => ({ outcome, ...(code && { code }), ...hidden }));
const narrowed = (documents, ...fields) => ({ outcome: "narrowed", documents, fields });
const [ALLOWED, REFUSED] = [{ outcome: "allowed" }, { outcome: "refused", code: "UNAUTHORIZED" }];

function reported(config = ASSETS, options = {}, payload = ann) {
  const { policy, taken, brief } = listening({ assets: config }, { ...REPORT, ...options });
  const guarded = policy.guard(db, payload);
  return { guarded, assets: guarded.collection("assets"), taken, brief, found: () => findings(taken()) };
}

beforeEach(() => load(db, SAMPLE));

test("a read gives everything, and its decision counts what it gave and would not have", async () => {
  const { assets, found } = reported();
  assert.deepEqual(await assets.find().sort({ _id: 1 }).toArray(), SAMPLE.assets);
  assert.equal((await assets.findOne({ _id: 1 })).cost, 5);
  assert.equal(await assets.countDocuments(), 4);
  assert.deepEqual(await assets.find({ _id: 3 }).project({ _id: 0, name: 1 }).toArray(), [{ name: "trailer" }]);
  assert.deepEqual(await assets.distinct("cost"), [1, 5, 7, 9]);
  assert.deepEqual(await assets.aggregate([{ $group: { _id: null, all: { $sum: "$cost" } } }]).next(), {
    _id: null,
    all: 22,
  });
  assert.deepEqual(await assets.find({ cost: null }).toArray(), []);
  assert.deepEqual(found(), [
    narrowed(1, "cost"),
    ALLOWED,
    narrowed(1),
    ALLOWED,
    narrowed(1, "cost"),
    narrowed(1),
    narrowed(0, "cost"),
  ]);
});

test("its cursors are the driver's, and give their decision when they end or are closed", async () => {
  const { assets, found } = reported();
  const open = () => assets.find({}, { batchSize: 1 }).sort({ _id: 1 });
  assert.ok(
    assets instanceof Collection && open() instanceof FindCursor && assets.aggregate() instanceof AggregationCursor,
  );
  const cursor = open();
  await cursor.next();
  assert.deepEqual(found(), []);
  await cursor.close();
  for await (const { _id } of open()) if (_id === 3) break;
  await open().forEach(() => {});
  assert.deepEqual(
    await open()
      .map(({ _id }) => _id)
      .clone()
      .limit(2)
      .map(({ _id }) => _id)
      .stream()
      .toArray(),
    [1, 2],
  );
  assert.ok((await open().explain()).queryPlanner);
  assert.deepEqual(found(), [
    ALLOWED,
    narrowed(0, "cost"),
    narrowed(1, "cost"),
    ALLOWED,
    { outcome: "refused", code: "UNSUPPORTED_METHOD" },
  ]);
});

test("a write is made once and as it was given, and its decision lists the stamps that it lacked", async () => {
  const stamps = { create: { by: "%%user.id", at: "$$NOW" }, update: { editor: "%%user.id" } };
  const { assets, taken } = reported({ ...ASSETS, stamps });
  const fresh = { projectID: 1, at: new Date() };
  const sent = await commandsOf(client, async () => {
    const inserting = assets.insertOne(fresh);
    assert.ok(fresh._id);
    await inserting;
    await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } });
    await assets.updateOne({ _id: 1 }, { $set: { name: "new", editor: "ann" } });
    await assets.deleteMany({ _id: { $in: [2, 4] } });
  });
  const writes = sent.map(({ name }) => name).filter((name) => !/^(find|aggregate|list)/.test(name));
  assert.deepEqual(writes, ["insert", "update", "update", "delete"]);
  assert.deepEqual(await stored(db, "assets"), [
    { ...SAMPLE.assets[0], cost: 6, name: "new", editor: "ann" },
    SAMPLE.assets[2],
    fresh,
  ]);
  const decisions = taken();
  assert.deepEqual(findings(decisions), [ALLOWED, ALLOWED, REFUSED, narrowed(2)]);
  assert.deepEqual(
    decisions.map(({ unstamped }) => unstamped),
    [["by"], ["editor"], undefined, undefined],
  );
});

test("no fault of the payload or a validator reaches the caller", async () => {
  for (const [create, outcome] of [
    [() => assert.fail(), "undetermined"],
    [() => new Promise(() => {}), "undetermined"],
    [() => false, "refused"],
  ]) {
    const { assets, taken } = reported({ access: [{ role: "all", document: ReadWrite, validators: { create } }] });
    assert.ok((await assets.insertOne({})).acknowledged);
    assert.equal(taken()[0].outcome, outcome);
  }
  const { assets, brief } = reported(ASSETS, {}, null);
  assert.equal(await assets.countDocuments({ projectID: 1 }), 2);
  assert.deepEqual(brief(), ["assets.countDocuments refused MISSING_PAYLOAD_VALUE"]);
});

test("judging stays out of the caller's transaction, and does not guess at what that has written", async () => {
  const { guarded, assets, taken } = reported();
  const sent = await commandsOf(client, () =>
    inTransaction(client, async (options) => {
      await assets.findOne({ _id: 4 }, options);
      await guarded.collection("projects").insertOne({ _id: 3, owner: "ann" }, options);
      await assets.insertOne({ _id: 5, projectID: 3 }, options);
    }),
  );
  assert.deepEqual(
    sent.filter(({ command }) => command.autocommit === false).map(({ name }) => name),
    ["find", "insert", "insert", "commitTransaction"],
  );
  assert.deepEqual(
    taken().map(({ outcome }) => outcome),
    ["narrowed", "unguarded", "undetermined"],
  );
});

for (const name of ["report mode", "a candidate"]) {
  test(`under ${name}, no write outlives the transaction that it was made in`, async () => {
    const slow = { ...uploader, document: ReadWrite, validators: { update: { validator: () => sleep(50) } } };
    const judged = { assets: { access: [slow] } };
    const { policy, taken } =
      name === "a candidate"
        ? listening({ assets: { access: [{ ...uploader, document: ReadWrite }] } }, { candidate: compile(judged) })
        : listening(judged, REPORT);
    await client.withSession(async (session) => {
      session.startTransaction();
      await db.collection("assets").findOne({}, { session });
      const write = policy
        .guard(db, ann)
        .collection("assets")
        .updateOne({ _id: 1 }, { $inc: { cost: 1 } }, { session });
      await sleep(25);
      await session.abortTransaction();
      await write.catch(() => {});
    });
    assert.deepEqual(await stored(db, "assets"), SAMPLE.assets);
    assert.deepEqual(
      taken().map((one) => (one.candidate ?? one).outcome),
      ["allowed"],
    );
  });
}

const OPEN = { access: [{ role: "all", document: ReadWrite, delete: true }] };
const JUDGING = { "report mode": {}, "a candidate": { mode: "enforce", candidate: compile({ assets: ASSETS }) } };

for (const [name, options] of Object.entries(JUDGING)) {
  test(`under ${name}, a caller may reuse its options and its lists as soon as it could without`, async () => {
    const { assets } = reported(OPEN, options);
    const [batch, given, operations] = [[{ _id: 5 }], {}, [{ deleteOne: { filter: { _id: 1 } } }]];
    const writes = [
      assets.insertMany(batch),
      assets.updateOne({ _id: 6 }, { $set: { n: 1 } }, given),
      assets.bulkWrite(operations),
    ];
    [batch.length, given.upsert, operations[0].deleteOne.filter] = [0, true, { _id: 2 }];
    await Promise.all(writes);
    assert.deepEqual(ids(await stored(db, "assets")), [2, 3, 4, 5]);
  });
}

test("a call that is not sampled, or that nobody hears of, sends only its own command", async () => {
  const unheard = compile({ assets: ASSETS }, REPORT).guard(db, ann).collection("assets");
  const { assets, taken } = reported(ASSETS, { sample: 0 });
  for (const one of [unheard, assets]) assert.equal((await commandsOf(client, () => one.findOne())).length, 1);
  assert.deepEqual(
    taken().map(({ outcome, reason }) => [outcome, reason]),
    [["undetermined", "it was not sampled"]],
  );
});

test("with nothing enforced, the rest of the driver works too, and says what enforcing would refuse", async (t) => {
  const { guarded, assets, brief } = reported();
  await assets.createIndex({ name: 1 });
  await assets.initializeOrderedBulkOp().insert({ _id: 9 }).execute();
  assert.ok((await guarded.asDb().command({ ping: 1 })).ok);
  assert.deepEqual(await new GridFSBucket(guarded.asDb()).find().toArray(), []);
  await keepImages(db, "assets");
  const stream = assets.watch([], { maxAwaitTimeMS: 100 });
  t.after(() => stream.close());
  await stream.tryNext();
  assert.deepEqual(brief().sort(), [
    "assets.createIndex refused UNSUPPORTED_METHOD",
    "assets.initializeOrderedBulkOp refused UNSUPPORTED_METHOD",
    "assets.watch undetermined",
    "fs.files.find unguarded",
  ]);
});

const toProject = { $lookup: { from: "projects", localField: "projectID", foreignField: "_id", as: "p" } };
const mixed = (options) =>
  listening({ projects: PROJECTS, assets: { ...ASSETS, mode: "report" } }, { unlisted: "report", ...options });

for (const sample of [0, 1]) {
  test(`at sample ${sample}, a reported or unlisted collection is no way into an enforced one`, async () => {
    await load(db, { notes: SAMPLE.assets });
    await db.createCollection(`view${sample}`, { viewOn: "projects" });
    await db.createCollection(`deep${sample}`, { viewOn: "notes", pipeline: [{ $unionWith: `view${sample}` }] });
    const guarded = mixed({ sample }).policy.guard(db, ann);
    const own = { _id: 1, owner: "ann", ownerAssets: [1, 3], pendingAssets: [{ id: 4 }, { id: 9 }] };
    const all = { $lookup: { from: "projects", pipeline: [], as: "p" } };
    for (const collection of [guarded.collection("assets"), guarded.collection("notes")]) {
      const joined = await collection
        .aggregate([{ $sort: { _id: 1 } }])
        .lookup(toProject.$lookup)
        .toArray();
      assert.deepEqual(
        joined,
        SAMPLE.assets.map((asset) => ({ ...asset, p: asset.projectID === 1 ? [own] : [] })),
      );
      const graph = {
        from: "projects",
        startWith: "$projectID",
        connectFromField: "x",
        connectToField: "_id",
        as: "p",
      };
      const ways = [
        [{ $unionWith: "projects" }],
        [{ $facet: { x: [all] } }],
        [{ $lookup: { from: "notes", pipeline: [{ $unionWith: { coll: "notes", pipeline: [all] } }], as: "p" } }],
        [new Map(Object.entries(all))],
        [{ toBSON: () => all }],
        [{ $graphLookup: graph }],
        [{ $lookup: { ...all.$lookup, from: `view${sample}` } }],
        [{ $unionWith: `deep${sample}` }],
        [{ $out: "projects" }],
        [{ $out: { db: db.databaseName, coll: "projects" } }],
        [{ $merge: { into: "projects" } }],
        [all, { $out: "copy" }],
      ];
      const reads = [
        ...ways.map((stages) => collection.aggregate(stages)),
        collection.aggregate([], { out: "projects" }),
      ];
      for (const cursor of reads) {
        const rows = await cursor.toArray().catch((error) => assert.equal(error.name, "QueryError"));
        assert.doesNotMatch(JSON.stringify(rows ?? []), /budget|"owner":"ben"/);
      }
      const oplog = { $lookup: { ...all.$lookup, from: { db: "local", coll: "oplog.rs" } } };
      for (const stage of [
        oplog,
        { $unionWith: { db: "local", coll: "oplog.rs" } },
        { $_internalInhibitOptimization: {} },
      ])
        await assert.rejects(collection.aggregate([stage]).toArray(), { name: "QueryError" });
      await assert.rejects(collection.aggregate([all]).explain(), { code: "UNSUPPORTED_METHOD" });
      await assert.rejects(collection.rename("projects", { dropTarget: true }), { code: "UNSAFE_QUERY" });
      assert.equal(await collection.db.collection("projects").countDocuments(), 1);
    }
    for (const view of [guarded.collection(`view${sample}`), guarded.collection(`deep${sample}`)])
      for (const read of [
        view.findOne(),
        view.find().toArray(),
        view.find().count(),
        view.distinct("budget"),
        view.estimatedDocumentCount(),
      ])
        await assert.rejects(read, { code: "UNSAFE_QUERY" });
    await assert.rejects(
      guarded
        .collection("projects")
        .aggregate([{ $unionWith: `view${sample}` }])
        .toArray(),
      { code: "UNSAFE_QUERY" },
    );
    for (const name of ["system.views", "$cmd"])
      assert.throws(() => guarded.collection(name), { code: "UNKNOWN_COLLECTION" });
    await assert.rejects(guarded.command({ find: "projects" }), { code: "UNSUPPORTED_METHOD" });
    assert.deepEqual([await stored(db, "projects"), await stored(db, "copy")], [SAMPLE.projects, []]);
  });
}

test("a collection that is refused as unlisted cannot be joined from a reported one", async () => {
  const { assets } = reported(ASSETS, { unlisted: "refuse" });
  await assert.rejects(assets.aggregate([toProject]).toArray(), { code: "UNKNOWN_COLLECTION" });
});

test("an enforced collection joins a reported one as it is, and says what enforcing that would do", async () => {
  const { policy, taken } = mixed();
  const stages = [{ $lookup: { from: "assets", pipeline: [{ $count: "n" }], as: "all" } }, { $project: { all: 1 } }];
  assert.deepEqual(await policy.guard(db, ann).collection("projects").aggregate(stages).toArray(), [
    { _id: 1, all: [{ n: 4 }] },
  ]);
  assert.deepEqual(
    taken().map(({ mode, outcome }) => [mode, outcome]),
    [["report", "narrowed"]],
  );
  assert.deepEqual(
    ids(
      await db
        .collection("assets")
        .aggregate(policy.pipeline("assets", ann, { sort: { _id: 1 } }))
        .toArray(),
    ),
    [1, 2, 3],
  );
});

test("a target that is not enforced gets a warning, which strict refuses", () => {
  const assets = { access: [owner] };
  for (const [config, options] of [
    [{ assets, projects: { ...PROJECTS, mode: "report" } }],
    [{ assets }, { unlisted: "report" }],
  ]) {
    assert.deepEqual(
      compile(config, options)
        .lint()
        .map(({ code, path }) => [code, path]),
      [["WRITABLE_TARGET_FIELD", "assets.access[0].collection.target"]],
    );
    assert.throws(() => compile(config, { ...options, strict: true }), /is not enforced/);
    assert.deepEqual(compile(config, { ...options, mode: "report" }).lint(), []);
  }
});

test("a candidate is judged while the policy is enforced", async () => {
  const next = {
    access: [{ ...uploader, document: ReadWrite, fields: { projectID: Read, uploaderID: Read, cost: None } }],
  };
  const current = { access: [{ ...ASSETS.access[0], delete: true }, ASSETS.access[1]] };
  const { policy, taken } = listening(
    { assets: current, projects: PROJECTS },
    { candidate: compile({ assets: next }) },
  );
  const assets = policy.guard(db, ann).collection("assets");
  assert.deepEqual(ids(await assets.find().sort({ _id: 1 }).toArray()), [1, 2, 3]);
  await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } });
  await assert.rejects(assets.updateOne({ _id: 1 }, { $set: { name: "x" } }), { code: "UNAUTHORIZED" });
  assert.equal((await assets.deleteOne({ _id: 3 })).deletedCount, 0);
  assert.equal((await assets.deleteOne({ _id: 2 })).deletedCount, 1);
  assert.equal(await policy.guard(db, ann).collection("projects").countDocuments(), 1);
  const decisions = taken();
  assert.deepEqual(findings(decisions), [ALLOWED, ALLOWED, REFUSED, ALLOWED, ALLOWED, ALLOWED]);
  assert.deepEqual(findings(decisions.map(({ candidate }) => candidate)), [
    narrowed(1, "cost"),
    REFUSED,
    ALLOWED,
    ALLOWED,
    narrowed(1),
    { outcome: "refused", code: "UNKNOWN_COLLECTION" },
  ]);
  assert.deepEqual((await stored(db, "assets"))[0], { ...SAMPLE.assets[0], cost: 6 });
});
