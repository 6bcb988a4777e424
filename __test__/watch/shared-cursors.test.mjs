// Streams that ask the same of the server share a cursor, and no reader can tell.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { Timestamp } from "mongodb";
import { compile } from "rolepipe";
import { caughtUp, keepImages, QUICKLY } from "../support/changes.mjs";
import { commandsOf, load, testDatabase } from "../support/database.mjs";
import { as, owner } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const assets = db.collection("assets");
const policy = compile({ assets: { access: [owner] } });
const USERS = ["ann", "ben", "cy"];
let nextId = 0;

beforeEach(async () => {
  await keepImages(db, "assets");
  await load(db, { assets: [], projects: USERS.map((user) => ({ _id: user, owner: user })) });
  await db.collection("marks").insertOne({});
});

async function watching(t, user, options) {
  const guarded = policy.guard(db, as(user)).collection("assets");
  const stream = guarded.watch([], { ...QUICKLY, ...options });
  t.after(() => stream.close());
  await stream.opened();
  return stream;
}

/** One asset for each of `users`. */
async function add(users) {
  const added = users.map((projectID) => ({ _id: nextId++, projectID }));
  await assets.insertMany(added);
  return added;
}
const idsOf = (added, user) => added.filter(({ projectID }) => projectID === user).map(({ _id }) => _id);
const seen = async (stream) =>
  (await caughtUp(stream)).map(({ documentKey, operationType }) => documentKey?._id ?? operationType);

async function cursorsOf(streams) {
  const sent = await commandsOf(client, () => Promise.all(streams.map((stream) => stream.tryNext())));
  return new Set(sent.flatMap(({ command }) => command.getMore?.toString() ?? [])).size;
}

async function sharing(t) {
  const streams = await Promise.all(USERS.map((user) => watching(t, user)));
  for (let turn = 0; turn < 3; turn++) await cursorsOf(streams);
  assert.equal(await cursorsOf(streams), 1);
  return streams;
}

test("each user of one cursor gets their own events, and one may close", async (t) => {
  const [ann, ben, cy] = await sharing(t);
  await ann.close();
  const added = await add([...USERS, ...USERS]);
  assert.deepEqual([await seen(ben), await seen(cy)], [idsOf(added, "ben"), idsOf(added, "cy")]);
});

test("a stream with other options, a session or a time limit keeps its cursor", async (t) => {
  const session = client.startSession();
  const own = [{}, { comment: "mine" }, { batchSize: 5 }, { session }, { timeoutMS: 9000 }];
  const streams = await Promise.all(own.map((options) => watching(t, "ann", options)));
  t.after(() => session.endSession());
  for (let turn = 0; turn < 3; turn++) await cursorsOf(streams);
  assert.equal(await cursorsOf(streams), own.length);
});

test("a reader that falls behind holds nobody up, and loses nothing", async (t) => {
  const [ann, ben] = await sharing(t);
  const added = [];
  for (let round = 0; round < 4; round++) {
    const some = await add(Array.from({ length: 700 }, (_, index) => USERS[index % 2]));
    assert.deepEqual(await seen(ann), idsOf(some, "ann"));
    added.push(...some);
  }
  const sent = await commandsOf(client, async () => assert.deepEqual(await seen(ben), idsOf(added, "ben")));
  assert.equal(sent.filter(({ command }) => command.pipeline?.[0].$changeStream?.resumeAfter).length, 1);
});

test("a drop ends all streams of the cursor, but none that began after it", async (t) => {
  const [ann, ben] = await sharing(t);
  await assets.drop();
  await keepImages(db, "assets");
  const later = await watching(t, "cy");
  assert.deepEqual(await seen(later), []);
  const added = await add(USERS);
  assert.deepEqual(await seen(later), idsOf(added, "cy"));
  for (const stream of [ann, ben])
    assert.deepEqual([await seen(stream), stream.closed], [["drop", "invalidate"], true]);
});

test("a stream that starts in the future neither gets earlier events nor takes them from others", async (t) => {
  const { operationTime } = await db.command({ ping: 1 });
  const early = await watching(t, "ann", { startAtOperationTime: new Timestamp({ t: operationTime.t + 3600, i: 0 }) });
  await seen(early);
  const [ann] = await sharing(t);
  const added = await add(USERS);
  assert.deepEqual([await seen(early), await seen(ann)], [[], idsOf(added, "ann")]);
});

test("streams that open, read, resume and close at random each get their events once, in order", async (t) => {
  for (const seed of seeds(3)) {
    const [r, readers] = [seeded(seed), []];
    const read = async (reader) => {
      const event = await reader.stream.tryNext();
      if (event) assert.equal(event.documentKey._id, reader.due.shift(), `seed ${seed}`);
    };
    const steps = {
      async open() {
        const user = r.pick(USERS);
        // Without a token, the server also gives the last write before the stream.
        await db.collection("marks").insertOne({});
        readers.push({ user, stream: await watching(t, user), due: [] });
      },
      async write() {
        const added = await add(r.many(1, r.pick([3, 3, 3, 900]), () => r.pick(USERS)));
        for (const { user, due } of readers) due.push(...idsOf(added, user));
      },
      read: () => Promise.all(readers.filter(() => r.chance(0.6)).map(read)),
      async resume() {
        const reader = r.pick(readers);
        const resumeAfter = reader.stream.resumeToken;
        if (!resumeAfter) return;
        await reader.stream.close();
        reader.stream = await watching(t, reader.user, { resumeAfter });
      },
    };
    await steps.open();
    for (let step = 0; step < 80; step++)
      await steps[r.pick(["open", "write", "write", "read", "read", "read", "read", "resume"])]();
    for (const { stream, due } of readers) assert.deepEqual(await seen(stream), due, `seed ${seed}`);
    await Promise.all(readers.map(({ stream }) => stream.close()));
  }
});
