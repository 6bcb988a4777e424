// The ways to read a guarded change stream, under each driver and under Mongoose.
import assert from "node:assert/strict";
import { once } from "node:events";
import { beforeEach, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import * as oldest from "mongodb-oldest";
import * as six from "mongodb6";
import { keepImages, QUICKLY } from "../support/changes.mjs";
import { load } from "../support/database.mjs";
import { app, as, DATA, db, eachMongoose, id, policy, uri } from "../support/mongoose.mjs";

const bare = db.collection("tasks");
const tasksIn = (database) => policy.guard(database, as("member")).collection("tasks");
const add = (...titles) =>
  bare.insertMany(
    titles.flatMap((title) => ["b", "a"].map((tenant) => ({ tenant, title: tenant + title, budget: 9 }))),
  );
const titleOf = ({ fullDocument }) => fullDocument.title;

beforeEach(async () => {
  await keepImages(db, "tasks");
  await load(db, DATA);
  await db.collection("marks").insertOne({});
});

async function opened(t, options, database = db) {
  const stream = tasksIn(database).watch([], options);
  t.after(() => stream.close());
  await stream.opened();
  return stream;
}

test("next, tryNext and hasNext share one order, also when calls overlap", async (t) => {
  const stream = await opened(t, QUICKLY);
  assert.equal(await stream.tryNext(), null);
  const waiting = [stream.next(), stream.next()];
  await add(1, 2, 3);
  assert.deepEqual((await Promise.all(waiting)).map(titleOf), ["a1", "a2"]);
  assert.ok((await stream.hasNext()) && (await stream.hasNext()));
  assert.equal(titleOf(await stream.tryNext()), "a3");
  assert.throws(() => stream.on("change", () => {}), { name: "MongoAPIError" });
});

test("listeners get the events, and none is lost while there is no listener", async (t) => {
  const stream = await opened(t);
  await add(1, 2);
  for (const title of ["a1", "a2"]) assert.equal(titleOf((await once(stream, "change"))[0]), title);
  await assert.rejects(stream.next(), { name: "MongoAPIError" });
  await Promise.all([once(stream, "close"), stream.close()]);
});

test("a failure is an error event, and then the stream is closed", async () => {
  const stream = tasksIn(db).watch([{ $out: "copy" }]);
  stream.on("change", assert.fail);
  const [error] = await once(stream, "error");
  assert.deepEqual([error.code, stream.closed], ["UNSAFE_QUERY", true]);
});

test("closing ends a loop that waits, fails a next(), and frees the server's cursor", async (t) => {
  const [looped, asked, unopened] = [
    await opened(t, { comment: "freed" }),
    await opened(t),
    tasksIn(db).watch([], { comment: "freed" }),
  ];
  const loop = (async () => {
    for await (const change of looped) assert.fail(change);
  })();
  const failures = [asked.next(), unopened.next()].map((read) => assert.rejects(read, /ChangeStream is closed/));
  await sleep(1);
  await Promise.all([looped.close(), asked[Symbol.asyncDispose](), unopened.close(), loop, ...failures]);
  const cursors = [{ $currentOp: { idleCursors: true } }, { $match: { "cursor.originatingCommand.comment": "freed" } }];
  const left = () => db.client.db("admin").aggregate(cursors).toArray();
  for (let turn = 0; turn < 50 && (await left()).length > 0; turn++) await sleep(50);
  assert.deepEqual(await left(), []);
});

test("stream() gives the events, and closes with them", async (t) => {
  const changes = await opened(t);
  await add(1, 2);
  assert.deepEqual(await changes.stream({ transform: titleOf }).take(2).toArray(), ["a1", "a2"]);
  assert.ok(changes.closed);
});

test("the token moves on while only others' documents change", { timeout: 30_000 }, async (t) => {
  const stream = await opened(t, QUICKLY);
  const waiting = stream.next();
  const { insertedId } = await bare.insertOne({ tenant: "b" });
  const { operationTime } = await db.command({ ping: 1 });
  const time = operationTime.toBigInt().toString(16).toUpperCase();
  while (stream.resumeToken._data.slice(2, 18) < time) await once(stream, "resumeTokenChanged");
  assert.ok(!stream.resumeToken._data.includes(String(insertedId).toUpperCase()));
  await add(1);
  assert.equal(titleOf(await waiting), "a1");
});

test("it resumes by itself when the server has lost its cursor", async (t) => {
  const stream = await opened(t, { ...QUICKLY, comment: "lost", batchSize: 1 });
  await add(1, 2);
  assert.equal(titleOf(await stream.next()), "a1");
  const cursors = [{ $currentOp: { idleCursors: true } }, { $match: { "cursor.originatingCommand.comment": "lost" } }];
  const [{ cursor }] = await db.client.db("admin").aggregate(cursors, { promoteLongs: false }).toArray();
  await db.command({ killCursors: "tasks", cursors: [cursor.cursorId] });
  assert.deepEqual([titleOf(await stream.next()), await stream.tryNext()], ["a2", null]);
});

test("driver 6 gets values of its own, and one that cannot read events as BSON is refused", async (t) => {
  const [current, old] = [six, oldest].map(({ MongoClient }) => new MongoClient(uri));
  t.after(() => Promise.all([current.close(), old.close()]));
  const stream = await opened(t, {}, current.db(db.databaseName));
  await add(1, 2);
  const events = [await stream.next(), await stream.next()];
  assert.ok(events.every(({ documentKey }) => documentKey._id instanceof six.ObjectId));
  assert.deepEqual(events.map(titleOf), ["a1", "a2"]);
  await assert.rejects(tasksIn(old.db(db.databaseName)).watch().next(), { code: "UNSUPPORTED_METHOD" });
});

eachMongoose((mongoose) => {
  const since = async () => {
    await db.collection("marks").insertOne({});
    return { startAtOperationTime: (await db.command({ ping: 1 })).operationTime };
  };

  test("Model.watch() gives the view of whoever made it, and its documents save without their hidden fields", async (t) => {
    const { Task, runAs, unguarded } = await app(mongoose, t);
    const options = { ...(await since()), fullDocument: "updateLookup", hydrate: true };
    const [read, heard] = await runAs(as("member"), () => [
      Task.watch([], { ...options }),
      Task.watch([], { ...options }),
    ]);
    await bare.updateMany({ title: { $ne: "task 2" } }, { $set: { owner: "ann" } });
    await bare.updateOne({ title: "task 2" }, { $set: { owner: "ben" } });
    const events = await unguarded(() => Promise.all([read.next(), once(heard, "change").then(([event]) => event)]));
    for (const { fullDocument: task } of events) {
      assert.deepEqual([task.id, task.budget], [id(1), undefined]);
      await runAs(as("boss"), () => task.set({ title: "renamed" }).save());
    }
    assert.equal((await read.next()).fullDocument.id, id(2));
    assert.equal((await bare.findOne({ title: "renamed" })).budget, 900);
    await Promise.all([read.close(), heard.close()]);
  });

  test("Model.watch() fails without a user, and its listener runs as whoever added it", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    await assert.rejects(Task.watch().next(), { code: "NO_USER" });
    const options = await since();
    const stream = await runAs(as("boss"), () => Task.watch([], options));
    const counted = () => new Promise((resolve) => stream.once("change", () => resolve(Task.countDocuments().exec())));
    const counts = [runAs(as("member", "b"), counted), counted().catch(({ code }) => code)];
    await bare.updateOne({ title: "task 1" }, { $set: { owner: "ann" } });
    assert.deepEqual(await Promise.all(counts), [1, "NO_USER"]);
    await stream.close();
  });
});
