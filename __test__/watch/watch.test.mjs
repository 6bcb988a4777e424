// What the events of a guarded change stream say, and what they do not.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";
import { Double, Long, Timestamp } from "mongodb";
import { compile } from "rolepipe";
import { caughtUp, keepImages, QUICKLY, WITH_IMAGES, withoutTimes } from "../support/changes.mjs";
import { commandsOf, EXACT, inTransaction, load, testDatabase } from "../support/database.mjs";
import { ann, as, None, owner, Read, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const [assets, projects] = [db.collection("assets"), db.collection("projects")];
const hidden = { cost: None, "meta.secret": None, "notes.text": None };
const policy = compile({ assets: { access: [owner, { ...uploader, fields: hidden }] } });
const cy = as("cy");

beforeEach(async () => {
  await keepImages(db, "assets", "projects");
  await load(db, { ...SAMPLE, assets: [] });
  await projects.updateOne({ _id: 1 }, { $inc: { budget: 1 } });
});

async function watching(t, collection, stages = [], options = {}) {
  const stream = collection.watch(stages, { ...QUICKLY, ...options });
  t.after(() => stream.close());
  await stream.opened();
  return stream;
}
const assetsOf = (user, rules = policy) => rules.guard(db, user).collection("assets");
const seen = async (stream) => withoutTimes(await caughtUp(stream));
const summary = async (stream) =>
  (await caughtUp(stream)).map(({ operationType, documentKey }) => `${operationType} ${documentKey._id}`);
const updating = (updatedFields, removedFields = []) => ({
  operationType: "update",
  documentKey: { _id: 1 },
  updateDescription: { updatedFields, removedFields, truncatedArrays: [] },
});

test("a user who sees everything gets the bare driver's events", async (t) => {
  const everything = assetsOf(ann, compile({ assets: { access: [] } }));
  for (const options of [{}, WITH_IMAGES, { ...WITH_IMAGES, ...EXACT }]) {
    const bare = assets.watch([], { ...QUICKLY, ...options });
    t.after(() => bare.close());
    await bare.tryNext();
    const guarded = await watching(t, everything, [], options);
    const padding = "x".repeat(200);
    await assets.insertOne({ _id: 1, n: new Double(1), meta: { a: 1, b: 2, padding }, gone: true });
    await assets.updateOne({ _id: 1 }, { $set: { n: Long.fromNumber(1), "meta.a": 3 }, $unset: { gone: 1 } });
    await assets.replaceOne({ _id: 1 }, { name: "other" });
    await assets.deleteOne({ _id: 1 });
    const events = await caughtUp(guarded);
    assert.deepEqual(events, await caughtUp(bare));
    assert.equal(events.length, 4);
  }
});

test("a document enters and leaves the view, and is judged as it was at each change", async (t) => {
  const stream = await watching(t, assetsOf(cy), [], { ...WITH_IMAGES, fullDocument: "updateLookup" });
  await assets.insertOne({ _id: 1, uploaderID: "ben", name: "secret draft", cost: 1 });
  await assets.updateOne({ _id: 1 }, { $set: { uploaderID: "cy", name: "logo" } });
  await assets.updateOne({ _id: 1 }, { $set: { name: "new logo", cost: 2 } });
  await assets.updateOne({ _id: 1 }, { $set: { uploaderID: "ben", name: "secret plan" } });
  await assets.deleteOne({ _id: 1 });
  const [first, second] = ["logo", "new logo"].map((name) => ({ _id: 1, uploaderID: "cy", name }));
  assert.deepEqual(await seen(stream), [
    { operationType: "insert", documentKey: { _id: 1 }, fullDocument: first },
    { ...updating({ name: "new logo" }), fullDocument: second, fullDocumentBeforeChange: first },
    { operationType: "delete", documentKey: { _id: 1 }, fullDocumentBeforeChange: second },
  ]);
});

test("updateDescription is the difference between the two views", async (t) => {
  const notes = [{ by: "ann", text: "a" }];
  await assets.insertOne({ _id: 1, uploaderID: "ann", projectID: 2, cost: 1, meta: { tag: "a", secret: 1 }, notes });
  const stream = await watching(t, assetsOf(ann));
  const after = (update) => assets.updateOne({ _id: 1 }, update).then(() => seen(stream));
  assert.deepEqual(await after({ $set: { cost: 2, "meta.secret": 2, "notes.0.text": "b" } }), []);
  assert.deepEqual(await after({ $set: { meta: { secret: 3, tag: "b" } } }), [updating({ "meta.tag": "b" })]);
  assert.deepEqual(await after({ $push: { notes: { by: "cy", text: "c" } } }), [
    updating({ notes: [{ by: "ann" }, { by: "cy" }] }),
  ]);
  assert.deepEqual(await after({ $unset: { notes: 1 }, $set: { "meta.7": 1 } }), [
    updating({ meta: { tag: "b", 7: 1 } }, ["notes"]),
  ]);
  // As the owner she sees more, and then less again.
  assert.deepEqual(await after({ $set: { projectID: 1, meta: { secret: 4 } } }), [
    updating({ projectID: 1, cost: 2, meta: { secret: 4 } }),
  ]);
  assert.deepEqual(await after({ $set: { projectID: 2 } }), [updating({ projectID: 2 }, ["meta.secret", "cost"])]);
  const [dotted] = await after([{ $replaceWith: { $setField: { field: "a.b", input: "$$ROOT", value: 1 } } }]);
  assert.deepEqual([dotted.operationType, dotted.fullDocument["a.b"]], ["replace", 1]);
});

test("the caller's stages run on the masked event", async (t) => {
  const pipelines = [
    [{ $match: { "fullDocument.cost": { $exists: true } } }],
    [
      { $match: { "fullDocument.name": "LOGO", operationType: "insert" } },
      { $project: { name: "$fullDocument.name" } },
    ],
    [{ $replaceWith: { _id: "$_id", cost: { $toInt: "$fullDocument.cost" } } }],
  ];
  const collation = { locale: "en", strength: 2 };
  const streams = await Promise.all(pipelines.map((stages) => watching(t, assetsOf(cy), stages, { collation })));
  await assets.insertMany([
    { _id: 1, uploaderID: "ben", name: "logo", cost: "secret" },
    { _id: 2, uploaderID: "CY", name: "logo" },
  ]);
  await assets.updateOne({ _id: 1 }, { $set: { uploaderID: "cy" } });
  assert.deepEqual(await Promise.all(streams.map(seen)), [[], [{ name: "logo" }], [{ cost: null }]]);
});

test("what cannot be made safe, or is malformed, fails at the start", async () => {
  const refusals = [
    [[{ $lookup: { from: "projects", pipeline: [], as: "all" } }], {}, "UNSAFE_QUERY"],
    [[{ $match: { $where: "true" } }], {}, "UNSAFE_QUERY"],
    [[{ $set: { key: { $meta: "sortKey" } } }], {}, "UNSAFE_QUERY"],
    [[{ $match: { $text: { $search: "a" } } }], {}, "INVALID_QUERY"],
    [{ $match: {} }, {}, "INVALID_QUERY"],
    [[{ $set: { a: { $noSuchOperator: 1 } } }], {}, 168],
    [[], { showExpandedEvents: true }, "UNSAFE_QUERY"],
    [[], { fullDocument: "always" }, "INVALID_QUERY"],
    [[], { allChangesForCluster: true }, "UNSUPPORTED_OPTION"],
  ];
  for (const [stages, options, code] of refusals) {
    const stream = assetsOf(ann).watch(stages, options);
    await assert.rejects(stream.opened(), { code });
    await assert.rejects(stream.next(), { code });
    assert.ok(stream.closed);
  }
  await assert.rejects(assetsOf({}).watch().next(), { code: "MISSING_PAYLOAD_VALUE" });
  assert.throws(() => policy.guard(db, ann).watch(), { code: "UNSUPPORTED_METHOD" });
});

test("a stage may not change the resume token", async (t) => {
  const stream = await watching(t, assetsOf(ann), [{ $unset: "_id" }]);
  await assets.insertOne({ projectID: 1 });
  await assert.rejects(stream.next(), { code: "INVALID_QUERY", message: /resume token/ });
});

test("without images it fails at the start, with a command that mends that", async (t) => {
  const notes = compile({ notes: { access: [] } })
    .guard(db, ann)
    .collection("notes");
  for (const verb of ["create", "collMod"]) {
    const { code, message } = await notes
      .watch()
      .next()
      .catch((error) => error);
    assert.equal(code, "NO_CHANGE_IMAGES");
    const command = JSON.parse(/runCommand\((.*)\)/.exec(message)[1].replace(/(\w+):/g, '"$1":'));
    assert.equal(command[verb], "notes");
    await db.command(command);
    await watching(t, notes);
    await db.command({ collMod: "notes", changeStreamPreAndPostImages: { enabled: false } });
  }
});

test("a lost image fails the stream after the events before it, and quotes nothing", async (t) => {
  const stream = await watching(t, assetsOf(cy));
  await assets.insertOne({ _id: 1, uploaderID: "cy" });
  await db.command({ collMod: "assets", changeStreamPreAndPostImages: { enabled: false } });
  await assets.updateOne({ _id: 1 }, { $set: { uploaderID: "ben", name: "secret" } });
  await assets.insertOne({ _id: 2, uploaderID: "cy" });
  assert.equal((await stream.next()).documentKey._id, 1);
  const error = await stream.next().catch((thrown) => thrown);
  assert.deepEqual([error.code, stream.closed], ["CHANGE_IMAGE_LOST", true]);
  assert.doesNotMatch(inspect(error), /secret/);
});

test("no token and no error names a hidden document", async (t) => {
  const spelled = Buffer.from("hidden").toString("hex").toUpperCase();
  const stream = await watching(t, assetsOf(ann));
  const tokens = [];
  stream.on("resumeTokenChanged", (token) => tokens.push(token));
  await assets.insertOne({ _id: "first", projectID: 1 });
  await assets.insertOne({ _id: "hidden", projectID: 2 });
  const [{ _id: token }] = await caughtUp(stream);
  await sleep(20);
  assert.match(token._data, new RegExp(Buffer.from("first").toString("hex"), "i"));
  assert.doesNotMatch(inspect([tokens, stream.resumeToken]), new RegExp(spelled));

  // The server answers a token that it cannot find with the next one that it has.
  const resumeAfter = { _data: token._data.replace("6669727374", "6669727375") };
  const [bare, guarded] = await Promise.all(
    [assets, assetsOf(ann)].map((from) =>
      from
        .watch([], { resumeAfter })
        .next()
        .catch((error) => error),
    ),
  );
  assert.match(bare.message, new RegExp(spelled));
  assert.equal(guarded.code, bare.code);
  assert.doesNotMatch(inspect(guarded), new RegExp(spelled));
});

test("a change that is too large fails the stream without telling its size", async (t) => {
  await assets.insertOne({ _id: 1, projectID: 2, text: "x".repeat(9e6) });
  const stream = await watching(t, assetsOf(ann));
  await assets.updateOne({ _id: 1 }, { $set: { n: 1 } });
  const error = await stream.next().catch((thrown) => thrown);
  assert.equal(error.code, 10334);
  assert.doesNotMatch(inspect(error, { depth: null }), /\b180\d{5}\b/);
  await assets.drop();
});

test("roles without relations are filtered on the server", async (t) => {
  const stream = await watching(t, assetsOf(cy, compile({ assets: { access: [uploader] } })));
  let sent = 0;
  const count = ({ reply }) => (sent += reply.cursor?.nextBatch?.length ?? 0);
  client.on("commandSucceeded", count);
  t.after(() => client.off("commandSucceeded", count));
  await assets.insertMany(Array.from({ length: 50 }, (_, _id) => ({ _id, uploaderID: _id === 7 ? "cy" : "ben" })));
  await assets.updateMany({}, { $set: { name: "a" } });
  await assets.deleteMany({});
  assert.deepEqual([await summary(stream), sent], [["insert 7", "update 7", "delete 7"], 3]);
});

test("a relation is looked up for many events at once, and a slow reader is sent only one batch ahead", async (t) => {
  const stream = await watching(t, assetsOf(ann), [], { batchSize: 500 });
  await assets.insertMany(Array.from({ length: 2000 }, (_, _id) => ({ _id, projectID: 1 + (_id % 2) })));
  const named = (commands, name) => commands.filter((command) => command.name === name).length;
  const slow = await commandsOf(client, async () => {
    for (let count = 0; count < 5; count++) await stream.next().then(() => sleep(20));
  });
  assert.ok(named(slow, "getMore") <= 2);
  const rest = await commandsOf(client, async () => assert.equal((await caughtUp(stream)).length, 995));
  assert.ok(named(rest, "aggregate") < 40, `${named(rest, "aggregate")} lookups`);
});

test("a revoked user gets nothing further, not even of changes that were fetched already", async (t) => {
  const readers = [
    (stream) => () => stream.next(),
    (stream) =>
      (
        (it) => () =>
          it.next()
      )(stream[Symbol.asyncIterator]()),
  ];
  readers.push((stream) =>
    (
      (it) => () =>
        it.next()
    )(stream.stream()[Symbol.asyncIterator]()),
  );
  for (const [index, reader] of readers.entries()) {
    await projects.updateOne({ _id: 1 }, { $set: { owner: "ann" } });
    const stream = await watching(t, assetsOf(ann));
    const next = reader(stream);
    const name = async () => next().then((result) => (result.value ?? result).fullDocument.name);
    const documents = [
      { name: "before", projectID: 1 },
      { name: "after", projectID: 1 },
      { name: "own", uploaderID: "ann" },
    ];
    await inTransaction(client, (options) => assets.insertMany(documents, options));
    assert.equal(await name(), "before");
    await projects.updateOne({ _id: 1 }, { $set: { owner: "ben" } });
    assert.equal(await name(), "own", `reader ${index}`);
  }
});

test("a grant replays nothing, and watching the target tells of it", async (t) => {
  const rules = compile({
    assets: { access: [owner] },
    projects: { access: [{ role: "owner", filter: { owner: "%%user.id" } }] },
  });
  await assets.insertOne({ _id: 1, projectID: 2 });
  const streams = await Promise.all(
    ["assets", "projects"].map((name) => watching(t, rules.guard(db, ann).collection(name))),
  );
  await projects.updateOne({ _id: 2 }, { $set: { owner: "ann" } });
  await projects.updateOne({ _id: 1 }, { $set: { owner: "ben" } });
  assert.deepEqual(await Promise.all(streams.map(summary)), [[], ["insert 2", "delete 1"]]);
});

test("a share that expires is judged at the time of delivery", async (t) => {
  const share = { role: "guest", filter: { $expr: { $gt: ["$until", "$$NOW"] } } };
  const lapsed = { role: "archivist", filter: { $expr: { $lt: ["$until", "$$NOW"] } } };
  const streams = await Promise.all(
    [share, lapsed].map((role) => watching(t, assetsOf(ann, compile({ assets: { access: [role] } })))),
  );
  await assets.insertMany([100, 1e6].map((ms, _id) => ({ _id, until: new Date(Date.now() + ms) })));
  await sleep(150);
  assert.deepEqual(await Promise.all(streams.map(summary)), [["insert 1"], ["insert 0"]]);
});

test("a document that is its own target is judged by its images", async (t) => {
  const own = { target: "assets", targetFilter: { readers: "%%user.id" } };
  const keys = {
    tree: { targetField: "_id", localField: "_id", parentField: "parent" },
    self: { targetField: "_id", localField: "_id" },
    team: { targetField: "team", localField: "team" },
  };
  await assets.insertMany([{ _id: "mine", readers: ["ann"], team: 1 }, { _id: "other" }]);
  const streams = [];
  for (const key of Object.values(keys))
    streams.push(
      await watching(
        t,
        assetsOf(ann, compile({ assets: { access: [{ role: "r", collection: { ...own, ...key }, document: Read }] } })),
      ),
    );
  await assets.insertOne({ _id: "a", parent: "other", name: "secret" });
  await assets.updateOne({ _id: "a" }, { $set: { parent: "mine", name: "moved" } });
  await assets.insertOne({ _id: "b", parent: "mine" });
  await assets.deleteOne({ _id: "b" });
  await assets.insertOne({ _id: "c", name: "secret" });
  await assets.updateOne({ _id: "c" }, { $set: { readers: ["ann"], name: "shared" } });
  const events = await Promise.all(streams.map(caughtUp));
  assert.doesNotMatch(inspect(events, { depth: null }), /secret/);
  assert.deepEqual(
    events.map((some) => some.map(({ operationType, documentKey }) => `${operationType} ${documentKey._id}`)),
    [["insert a", "insert b", "delete b", "insert c"], ["insert c"], []],
  );
  await assets.deleteOne({ _id: "mine" });
  assert.deepEqual(await Promise.all(streams.map(summary)), [["delete mine"], ["delete mine"], ["delete mine"]]);
});

test("it starts at an operation time, and ends with its collection", async () => {
  const { operationTime } = await db.command({ ping: 1 });
  await assets.insertMany([
    { _id: 1, projectID: 1 },
    { _id: 2, projectID: 2 },
  ]);
  const startAtOperationTime = new Timestamp({ t: operationTime.t, i: operationTime.i + 1 });
  const stream = assetsOf(ann).watch([], { startAtOperationTime });
  await stream.opened();
  await assets.drop();
  const kinds = [];
  for await (const { operationType } of stream) kinds.push(operationType);
  assert.deepEqual([kinds, stream.closed], [["insert", "drop", "invalidate"], true]);
});

test("a resume from any point of a long run loses and repeats nothing", async (t) => {
  let stream = await watching(t, assetsOf(ann), [], { batchSize: 150 });
  await assets.insertMany(Array.from({ length: 900 }, (_, _id) => ({ _id, projectID: _id % 3 ? 2 : 1 })));
  const got = [];
  for (const count of [50, 1, 49, 100, 99, 1]) {
    for (let index = 0; index < count; index++) got.push((await stream.next()).documentKey._id);
    // Time for a batch that was asked for ahead to arrive.
    await sleep(50);
    await stream.close();
    stream = await watching(t, assetsOf(ann), [], { batchSize: 150, resumeAfter: stream.resumeToken });
  }
  assert.deepEqual([got, await stream.tryNext()], [Array.from({ length: 300 }, (_, index) => 3 * index), null]);
});
