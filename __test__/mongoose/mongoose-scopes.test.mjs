// When the user of runAs and the freedom of unguarded end.
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setImmediate as tick } from "node:timers/promises";
import { MongoBackend } from "@agendajs/mongo-backend";
import { Agenda, InMemoryNotificationChannel } from "agenda";
import { keepImages } from "../support/changes.mjs";
import { db, eachMongoose } from "../support/mongoose.mjs";
import { leftWaiting, tenantNotes } from "../support/notes.mjs";
import { seeded, seeds } from "../support/random.mjs";

const [A, B, STRICT] = [{ tenant: "a" }, { tenant: "b" }, { strict: true }];

function warningsOf(t) {
  const codes = [];
  const note = ({ name, code }) => name === "RolepipeWarning" && codes.push(code);
  process.on("warning", note);
  t.after(() => process.off("warning", note));
  return codes;
}

const READINGS = {
  next: async (cursor, found = []) => {
    for (let note; (note = await cursor.next());) found.push(note);
    return found;
  },
  "calls of next that overlap": async (cursor) =>
    [await cursor.next(), ...(await Promise.all([cursor.next(), cursor.next()]))].filter(Boolean),
  "for await": async (cursor, found = []) => {
    for await (const note of cursor) found.push(note);
    return found;
  },
  eachAsync: (cursor, found = []) => cursor.eachAsync((note) => found.push(note)).then(() => found),
  events: (cursor, found = []) =>
    once(
      cursor.on("data", (note) => found.push(note)),
      "close",
    ).then(() => found),
  close: async (cursor, found = []) => {
    found.push(await cursor.next(), await cursor.next());
    return cursor.close().then(() => found);
  },
};

eachMongoose((mongoose) => {
  test("under strict, code has the user of its innermost scope until that settles, and then none", async (t) => {
    const { runAs, unguarded, seen } = await tenantNotes(mongoose, t, STRICT);
    const scopes = { a: (work) => runAs(A, work), b: (work) => runAs(B, work), ab: unguarded };
    for (const seed of seeds(25)) {
      const [random, left, started] = [seeded(seed), [], []];
      const nest = (depth) => {
        const expected = random.pick(Object.keys(scopes));
        const failure = random.chance(0.3) && new Error("planned");
        const work = async () => {
          left.push(leftWaiting(seen));
          for (let count = depth && random.int(0, 2); count > 0; count--) {
            started.push(nest(depth - 1));
            // One that is not awaited outlives this one, and keeps its own user.
            if (random.chance(0.5)) await started.at(-1);
          }
          assert.equal(await seen(), expected, `seed ${seed}`);
          if (failure) throw failure;
        };
        return scopes[expected](work).catch((error) => assert.equal(error, failure));
      };
      started.push(nest(2));
      for (const one of started) await one;
      for (const late of left) assert.equal(await runAs(B, late), "NO_USER", `seed ${seed}`);
    }
  });

  test("what an inner scope leaves running does not fall back on the outer one, and drops nothing", async (t) => {
    const { runAs, unguarded, seen, connection, Note } = await tenantNotes(mongoose, t, STRICT);
    await unguarded(async () => {
      assert.equal(await (await runAs(A, () => leftWaiting(seen)))(), "NO_USER");
      const drop = await runAs(A, () => leftWaiting(() => connection.dropCollection("notes")));
      await assert.rejects(drop, { code: "UNSUPPORTED_METHOD" });
    });
    const save = await runAs(A, () => leftWaiting(() => Note.create({ _id: 9, ...A })));
    await assert.rejects(save, { name: "PayloadError", code: "NO_USER", message: /has settled/ });
    assert.equal(await unguarded(() => Note.countDocuments()), 4);
  });

  test("without strict a scope goes on, and the first late use of an unguarded is warned of", async (t) => {
    const { runAs, unguarded, seen, Note } = await tenantNotes(mongoose, t);
    const warnings = warningsOf(t);
    assert.equal(await (await runAs(A, () => leftWaiting(seen)))(), "a");
    assert.equal(await unguarded(seen), "ab");
    assert.equal((await READINGS.next(await unguarded(() => Note.find().populate("twin").cursor()))).length, 4);
    await (
      await unguarded(() => leftWaiting(() => Promise.all([runAs(A, seen), Note.syncIndexes()])))
    )();
    await tick();
    assert.deepEqual(warnings, []);
    const late = await unguarded(() => leftWaiting(async () => [await seen(), await seen()]));
    assert.deepEqual(await late(), ["ab", "ab"]);
    assert.deepEqual(warnings, ["UNGUARDED_AFTER_END"]);
  });

  test("a cursor keeps its maker's user until it closes, though it is made before the connection opens", async (t) => {
    const left = [];
    const extend = (schema) =>
      schema.pre(["find", "aggregate"], async () => {
        await tick();
        left.push(leftWaiting(seen));
      });
    const { runAs, seen, open, Note } = await tenantNotes(mongoose, t, { ...STRICT, open: false }, extend);
    const makers = [
      () => Note.find().populate("twin").cursor(),
      () => Note.find().populate("twin").cursor({ batchSize: 5 }),
      () => Note.aggregate().lookup({ from: "notes", localField: "twin", foreignField: "_id", as: "twin" }).cursor(),
    ];
    const all = Object.entries(READINGS).flatMap(([way, read]) =>
      makers.map((make) => ({ way, read, cursor: runAs(A, make) })),
    );
    await tick();
    await open();
    for (const { way, read, cursor } of all) {
      const notes = await runAs(B, async () => read(await cursor));
      assert.deepEqual(
        notes.map(({ twin }) => [twin].flat()[0]._id),
        [1, 0],
        way,
      );
    }
    assert.deepEqual(new Set(await Promise.all(left.map((late) => late()))), new Set(["NO_USER"]));
    const late = await runAs(A, () => leftWaiting(() => Note.find().cursor().next()));
    await assert.rejects(late, { code: "NO_USER" });
  });

  test("a change stream keeps its maker's user until it closes, for the maker's listeners alone", async (t) => {
    const { runAs, seen, Note } = await tenantNotes(mongoose, t, STRICT);
    await keepImages(db, "notes");
    await db.collection("marks").insertOne({});
    const options = { startAtOperationTime: (await db.command({ ping: 1 })).operationTime };
    const heard = (stream) =>
      new Promise((resolve) =>
        stream.once("change", ({ documentKey }) => resolve([documentKey._id, seen(), leftWaiting(seen)])),
      );
    const [stream, makers] = await runAs(A, () => {
      const made = Note.watch([], options);
      return [made, heard(made)];
    });
    const [others] = await runAs(B, () => [heard(stream)]);
    await db.collection("notes").insertMany([B, A].map((owner, index) => ({ _id: 7 + index, ...owner })));
    const [[id, during, late], [, ofOther]] = await Promise.all([makers, others]);
    assert.deepEqual([id, await during, await ofOther], [8, "a", "NO_USER"]);
    await stream.close();
    assert.equal(await late(), "NO_USER");
  });

  test("a job of a polling queue runs as nobody else, whoever started the queue or added a job", async (t) => {
    const { runAs, unguarded, seen } = await tenantNotes(mongoose, t, STRICT);
    for (const starter of [(work) => runAs(A, work), unguarded]) {
      await db.collection("agendaJobs").deleteMany({});
      const agenda = new Agenda({
        backend: new MongoBackend({ mongo: db }),
        notificationChannel: new InMemoryNotificationChannel(),
        processEvery: 50,
        maxConcurrency: 1,
      });
      const found = [];
      let [release, finish] = [];
      const released = new Promise((resolve) => (release = resolve));
      const finished = new Promise((resolve) => (finish = resolve));
      const job = async ({ attrs: { data } }) => {
        await released;
        found.push(`${data.name}: ${await (data.user ? runAs(data.user, seen) : seen())}`);
        if (found.length === 4) finish();
      };
      // Agenda leaves a timer of half the lock's lifetime behind each job, which keeps the process alive.
      agenda.define("report", job, { concurrency: 1, lockLifetime: 8000 });
      try {
        await agenda.ready;
        await agenda.now("report", { name: "first" });
        await starter(() => agenda.start());
        await runAs(A, () => agenda.now("report", { name: "of a", user: A }));
        await runAs(B, () => agenda.now("report", { name: "forgetful" }));
        await runAs(A, () => agenda.now("report", { name: "of b", user: B }));
        release();
        await finished;
      } finally {
        await agenda.stop();
      }
      assert.deepEqual(found.sort(), ["first: NO_USER", "forgetful: NO_USER", "of a: a", "of b: b"]);
    }
  });
});
