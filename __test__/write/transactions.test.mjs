// The transactions that the guard opens keep the bare driver's promises, at any size and with any pool.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import * as latest from "mongodb";
import * as oldest from "mongodb-oldest";
import { compile } from "rolepipe";
import { keepImages } from "../support/changes.mjs";
import { commandsOf, load } from "../support/database.mjs";
import { failingServer } from "../support/failing-server.mjs";
import { ann, owner, Read, ReadWrite, uploader } from "../support/policies.mjs";

/** The release that Mongoose 8 brings is one that heeds `timeoutMS`. */
const heeding = createRequire(import.meta.url)("mongoose8").mongo;

const { db, admin, connect, failing } = await failingServer();
const app = await connect({ monitorCommands: true });
const bare = db.collection("assets");

const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const writer = (role, validator) => ({
  ...role,
  document: ReadWrite,
  fields: { seal: Read },
  ...(validator && { validators: { update: { validator } } }),
});
/** Without its validator, a bulk write would need no transaction. */
const checked = writer(owner, () => true);
const guarded = (role, on = app, more = {}) =>
  compile({ assets: { access: [role], ...more } })
    .guard(on, ann)
    .collection("assets");
const fill = (count, more) =>
  load(db, {
    projects: times(3, (_id) => ({ _id, owner: "ann" })),
    assets: times(count, (_id) => ({ _id, k: _id, projectID: _id % 3, uploaderID: "ann", n: 0, ...more })),
  });
const bump = { $inc: { n: 1 } };
const bumps = (count, key, update = bump) => times(count, (at) => ({ updateOne: { filter: { [key]: at }, update } }));

async function withLifetime(seconds, action) {
  const { was } = await admin.command({ setParameter: 1, transactionLifetimeLimitSeconds: seconds });
  await action().finally(() => admin.command({ setParameter: 1, transactionLifetimeLimitSeconds: was }));
}

/** Starts plain writers of the first document as soon as a transaction on this client has written it. */
function crowd({ client }, count) {
  const writes = [];
  const start = ({ commandName, command }) => {
    if (commandName !== "update" || command.autocommit !== false || writes.length > 0) return;
    const assets = client.db("test").collection("assets");
    client.once("commandSucceeded", () => writes.push(...times(count, () => assets.updateOne({ _id: 0 }, bump))));
  };
  client.on("commandStarted", start);
  return () => (client.off("commandStarted", start), Promise.all(writes));
}

// A transaction that is starved waits until the server ends it, which here would be in an hour.
const UNSTARVED = { timeout: 120_000 };

for (const [release, driver] of Object.entries({ latest, heeding, oldest })) {
  test(`with the ${release} driver, writers who wait for a transaction cannot starve it`, UNSTARVED, async () => {
    await withLifetime(3600, async () => {
      for (const [maxPoolSize, writers] of [
        [1, 1],
        [5, 8],
      ]) {
        const own = await connect({ maxPoolSize, monitorCommands: true }, driver);
        // It needs a connection of its own, in the middle of the bulk write.
        const asking = (context) => context.client.db("test").collection("projects").findOne();
        const trial = { $inc: { n: driver.Decimal128.fromString("1") } };
        for (const [write, count] of [
          [
            () =>
              guarded(
                writer(uploader, () => true),
                own,
              ).updateMany({}, bump),
            300,
          ],
          [() => guarded(checked, own).bulkWrite(bumps(3, "k")), 3],
          [() => guarded(writer(owner, asking), own).bulkWrite(bumps(3, "k")), 3],
          [() => guarded(writer({ role: "low", filter: { n: { $lt: 99 } } }), own).updateOne({ _id: 0 }, trial), 1],
        ]) {
          await fill(count);
          const crowded = crowd(own, writers);
          assert.equal((await write()).modifiedCount, count);
          assert.equal((await crowded()).length, writers);
          assert.equal(await bare.countDocuments({ n: 1 }), count - 1);
          assert.equal(await bare.countDocuments({ _id: 0, n: 1 + writers }), 1);
        }
        const taken = times(maxPoolSize + 1, () => own.collection("projects").findOne());
        assert.equal((await Promise.all(taken)).length, maxPoolSize + 1);
      }
    });
  });
}

test("with one connection, a divided updateMany gets through a steady writer", UNSTARVED, async () => {
  await fill(300);
  const own = await connect({ maxPoolSize: 1 });
  let added = 0;
  // Each of the first attempts loses its last document.
  const validator = async (_, { _id }) =>
    void (_id === 299 && added < 5 && (added++, await bare.updateOne({ _id }, bump)));
  assert.equal((await guarded(writer(uploader, validator), own).updateMany({}, bump)).modifiedCount, 300);
  assert.deepEqual([await bare.countDocuments({ n: 1 }), (await bare.findOne({ _id: 299 })).n], [299, 6]);
});

test("a write that is too large for one transaction is made, and is still refused whole", async () => {
  const text = "x".repeat(10_000);
  await fill(9000);
  assert.equal((await guarded(writer(owner)).updateMany({}, { $set: { text }, ...bump })).modifiedCount, 9000);
  assert.equal(await bare.countDocuments({ n: 1 }), 9000);

  await keepImages(db, "assets");
  assert.equal(
    (await guarded(writer(owner)).updateMany({}, { $set: { name: "sixsix" }, ...bump })).modifiedCount,
    9000,
  );
  assert.equal(await bare.countDocuments({ n: 2 }), 9000);
  await db.command({ collMod: "assets", changeStreamPreAndPostImages: { enabled: false } });

  await fill(900);
  const large = bumps(900, "_id", { $set: { text: text.repeat(10) }, ...bump });
  const refused = { updateOne: { filter: { _id: 899 }, update: { $set: { seal: 1 } } } };
  await assert.rejects(guarded(checked).bulkWrite([...large, refused]), { code: "UNAUTHORIZED" });
  assert.equal(await bare.countDocuments({ n: 0 }), 900);
  assert.equal((await guarded(checked).bulkWrite(large)).modifiedCount, 900);
  assert.equal(await bare.countDocuments({ n: 1 }), 900);
});

test("each way in which the server gives up a transaction for its size leads to smaller ones", async () => {
  for (const [errorCode, failures] of [
    [388, 1],
    [257, 1],
    [290, 1],
    [365, 2],
    [251, 2],
  ]) {
    for (const write of [(assets) => assets.updateMany({}, bump), (assets) => assets.bulkWrite(bumps(6, "_id"))]) {
      for (const command of ["update", "commitTransaction"]) {
        await fill(6);
        const fault = { failCommands: [command], errorCode };
        const { modifiedCount } = await failing({ times: failures }, fault, () => write(guarded(checked)));
        assert.deepEqual([errorCode, modifiedCount, await bare.countDocuments({ n: 1 })], [errorCode, 6, 6]);
      }
    }
  }
});

test("a validator that outlasts the server's limit on a transaction is asked once for each document", async () => {
  await withLifetime(1, async () => {
    for (const key of ["_id", "k"]) {
      await fill(3);
      const asked = [];
      const slow = (_, { _id }) => (asked.push(_id), sleep(900, true));
      const { modifiedCount } = await guarded(writer(owner, slow)).bulkWrite(bumps(3, key));
      assert.deepEqual([modifiedCount, asked, await bare.countDocuments({ n: 1 })], [3, [0, 1, 2], 3]);
    }
  });
});

test("a slow validator that is shown something new in each attempt still lets the write through", async () => {
  const asked = { create: 0, update: 0 };
  const slow = ({ action }) => (asked[action]++, sleep(1100, true));
  const validators = { create: slow, update: { validator: (context, { at }) => !at || slow(context) } };
  const assets = guarded({ ...writer(owner), validators });
  const byK = (k, update, upsert) => ({ updateOne: { filter: { k }, update, upsert } });
  await fill(1);
  const { upsertedCount, modifiedCount } = await assets.bulkWrite([
    byK(9, { $set: { projectID: 0 } }, true),
    byK(0, { $currentDate: { at: true } }),
    byK(0, bump),
  ]);
  assert.deepEqual([upsertedCount, modifiedCount, asked], [1, 2, { create: 1, update: 2 }]);
});

test("a validator may write to a document that the transaction has locked", UNSTARVED, async () => {
  await withLifetime(3600, async () => {
    await fill(2);
    const touching = (_, { _id }) => _id === 0 || bare.updateOne({ _id: 0 }, { $set: { seen: true } });
    assert.equal((await guarded(writer(owner, touching)).bulkWrite(bumps(2, "k"))).modifiedCount, 2);
    assert.deepEqual([await bare.countDocuments({ n: 1 }), await bare.countDocuments({ seen: true })], [2, 1]);
  });
});

test("the error of a validator's own query is not taken for that of an operation", async () => {
  for (const fail of [() => bare.findOne({}, { hint: "none" }), () => bare.insertMany([{ _id: 2 }])]) {
    for (const [key, ordered] of ["_id", "k"].flatMap((one) => [true, false].map((other) => [one, other]))) {
      await fill(3);
      let own;
      const validator = (_, { _id }) => _id !== 1 || fail().catch((error) => Promise.reject((own = error)));
      await assert.rejects(
        guarded(writer(owner, validator)).bulkWrite(bumps(3, key), { ordered }),
        (error) => error === own,
      );
      assert.equal(await bare.countDocuments({ n: 0 }), 3);
    }
  }
});

test("a commit that never arrives leaves no locks", async () => {
  await fill(3);
  const lost = { failCommands: ["commitTransaction"], closeConnection: true };
  const write = () => guarded(writer(owner)).updateMany({}, bump);
  await assert.rejects(failing("alwaysOn", lost, write), { uncertainIds: [0, 1, 2] });
  assert.equal((await admin.command({ serverStatus: 1 })).transactions.currentOpen, 0);
  assert.equal(await bare.countDocuments({ n: 0 }), 3);
});

test("a bulk write whose commit fails its write concern has the driver's result", async () => {
  const told = async (assets) => {
    await fill(3);
    const error = await assets.bulkWrite(bumps(3, "k"), { writeConcern: { w: 2 } }).catch((thrown) => thrown);
    return [error.name, error.code, error.modifiedCount, error.result.getWriteConcernError().code];
  };
  assert.deepEqual(await told(guarded(writer(owner))), await told(bare));
});

test("the commit has the call's time limits", async () => {
  const own = await connect({ monitorCommands: true }, heeding);
  for (const write of [
    (options) => guarded(writer(owner), own).updateMany({}, bump, options),
    (options) => guarded(checked, own).bulkWrite(bumps(3, "k"), options),
  ]) {
    for (const limit of ["timeoutMS", "maxTimeMS"]) {
      await fill(3);
      const sent = await commandsOf(own.client, () => write({ [limit]: 50_000 }));
      const { maxTimeMS } = sent.find(({ name }) => name === "commitTransaction").command;
      assert.ok(maxTimeMS > 0 && maxTimeMS <= 50_000, `${limit} gave ${maxTimeMS}`);
    }
  }
  await fill(3);
  const slow = { failCommands: ["commitTransaction"], blockConnection: true, blockTimeMS: 4000 };
  const late = () => guarded(writer(owner), own).updateMany({}, bump, { timeoutMS: 2000 });
  await assert.rejects(failing({ times: 1 }, slow, late), {
    name: "MongoOperationTimeoutError",
    uncertainIds: [0, 1, 2],
  });
  await admin.command({ killAllSessions: [] }).catch(() => {});
});

test("where the driver ignores timeoutMS, a slow command does not fail the call", async () => {
  await fill(3);
  const slow = { failCommands: ["aggregate", "update"], blockConnection: true, blockTimeMS: 300 };
  for (const assets of [app.collection("assets"), guarded(writer(owner, () => true))]) {
    const { modifiedCount } = await failing({ times: 2 }, slow, () => assets.updateMany({}, bump, { timeoutMS: 200 }));
    assert.equal(modifiedCount, 3);
  }
});

test("a session keeps its order with the guard's transaction, however the client reads values", async () => {
  for (const driver of [oldest, latest]) {
    for (const options of [{ promoteBuffers: true }, { useBigInt64: true }, { promoteValues: false }]) {
      await fill(3);
      const own = await connect(options, driver);
      await own.client.withSession(async (session) => {
        await own.collection("projects").findOne({}, { session });
        const before = session.operationTime;
        assert.equal((await guarded(writer(owner), own).updateMany({}, bump, { session })).modifiedCount, 3);
        assert.ok(session.operationTime.greaterThan(before));
        assert.equal(Number(await own.collection("assets").countDocuments({ n: 1 }, { session })), 3);
      });
    }
  }
});

test("an updateMany holds its locks for at most three commands", async () => {
  await fill(4000);
  for (const role of [writer(owner), writer(uploader, () => true)]) {
    const sent = await commandsOf(app.client, () => guarded(role).updateMany({}, bump));
    const inside = sent.filter(({ command }) => command.autocommit === false).map(({ name }) => name);
    assert.deepEqual(inside, ["update", "update", "commitTransaction"]);
  }
});

test("a write waits out another's transaction, or says that it met one", async () => {
  await fill(3);
  await db.client.withSession(async (session) => {
    session.startTransaction();
    await bare.updateOne({ _id: 1 }, bump, { session });
    for (const write of [
      (options) => guarded(writer(owner)).updateMany({}, bump, options),
      (options) => guarded(checked).bulkWrite(bumps(3, "_id"), options),
    ]) {
      const error = await write({ maxTimeMS: 500 }).catch((thrown) => thrown);
      assert.deepEqual([error.code, error.cause?.code], ["WRITE_CONFLICT", 112]);
      assert.doesNotMatch(error.message, /kept changing/);
    }
    const waiting = guarded(writer(owner)).updateMany({}, bump);
    await sleep(300).then(() => session.abortTransaction());
    assert.equal((await waiting).modifiedCount, 3);
  });
  assert.equal(await bare.countDocuments({ n: 1 }), 3);
});

test("a revocation during the check has one outcome, whatever the number of documents", async () => {
  const revoking =
    (count) =>
    (_, { _id }) =>
      _id < count - 1 || db.collection("projects").deleteMany({});
  for (const count of [10_000, 10_001]) {
    await fill(count, { projectID: 0 });
    assert.equal((await guarded(writer(owner, revoking(count))).updateMany({}, bump)).modifiedCount, count);
  }
  // These are too large to keep, so they are read again, and by then they are not the user's.
  await fill(10_001, { projectID: 0, text: "x".repeat(2000) });
  const error = await guarded(writer(owner, revoking(10_001)))
    .updateMany({}, bump)
    .catch((thrown) => thrown);
  assert.deepEqual([error.code, error.writtenIds, error.conflictIds?.length], ["WRITE_CONFLICT", [], 10_001]);
});

test("with atomic: false, an updateMany that one statement can say opens no transaction", async () => {
  const run = async (rules, update, filter = {}) => {
    await fill(30);
    await db.collection("projects").updateOne({ _id: 2 }, { $set: { owner: "ben" } });
    const assets = compile({ assets: { ...rules, atomic: false } }, { strict: true })
      .guard(app, ann)
      .collection("assets");
    let outcome;
    const sent = await commandsOf(
      app.client,
      async () => (outcome = await assets.updateMany(filter, update).catch((error) => error)),
    );
    return [outcome.modifiedCount ?? outcome.code, sent.some(({ command }) => command.autocommit === false)];
  };
  const plain = { access: [writer(owner)] };
  assert.deepEqual(await run(plain, bump), [20, false]);
  assert.deepEqual(await bare.distinct("projectID", { n: 1 }), [0, 1]);
  assert.deepEqual(await run(plain, [{ $set: { n: 5 } }], { k: { $lt: 6 } }), [4, false]);
  const ban = { role: "ban", collection: { ...owner.collection, targetFilter: { owner: "ben" } }, document: 0 };
  assert.deepEqual(await run({ access: [ban, writer({ role: "all" })] }, bump), [20, false]);
  assert.deepEqual(await run(plain, { $set: { projectID: 2 } }), ["UNAUTHORIZED", false]);
  assert.deepEqual(await run(plain, { $set: { seal: 1 } }), ["UNAUTHORIZED", false]);
  assert.deepEqual(await run(plain, { $set: { projectID: 1 } }), [10, true]);
  assert.deepEqual(await run({ access: [writer(owner, () => true)] }, bump), [20, true]);
});

test("with atomic: false, keys still compare exactly under the collection's collation", async () => {
  const collated = await db.createCollection("collated", { collation: { locale: "en", strength: 2 } });
  await load(db, { projects: [{ _id: "a", owner: "ann" }], collated: ["a", "A"].map((projectID) => ({ projectID })) });
  const own = compile({ collated: { access: [writer(owner)], atomic: false } })
    .guard(app, ann)
    .collection("collated");
  assert.equal((await own.updateMany({}, bump)).modifiedCount, 1);
  assert.equal((await collated.findOne({ n: 1 })).projectID, "a");
});

test("a call that ends while its validator runs writes nothing", async () => {
  await fill(1);
  const late = guarded(writer(uploader, () => sleep(450, true)));
  await assert.rejects(late.updateOne({}, bump, { timeoutMS: 300 }), { name: "MongoOperationTimeoutError" });
  const controller = new AbortController();
  const aborting = guarded(writer(uploader, () => (controller.abort(), true)));
  const error = await aborting.updateOne({}, bump, { signal: controller.signal }).catch((thrown) => thrown);
  assert.equal(error, controller.signal.reason);
  assert.equal((await bare.findOne()).n, 0);
});
