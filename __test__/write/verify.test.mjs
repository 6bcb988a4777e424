import assert from "node:assert/strict";
import { test } from "node:test";
import { MongoClient } from "mongodb";
import { AccessValidatorError, compile } from "rolepipe";
import { startStandalone } from "../../scripts/mongod.mjs";
import { ids, inTransaction, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, None, ReadWrite } from "../support/policies.mjs";

const { db, client } = await testDatabase();
const access = [
  { role: "owner", filter: { by: "%%user.id" }, document: ReadWrite, fields: { cost: None }, delete: true },
];
const assets = [1, 2, 3].map((_id) => ({ _id, by: _id < 3 ? "ann" : "ben", n: 0, cost: 5 }));
const guard = (verify, on = db, options) =>
  compile({ assets: { access, verify } }, options).guard(on, ann).collection("assets");

const [fresh, $inc] = [(_id) => ({ _id, by: "ann" }), { n: 1 }];
/** Each with the `_id`s that it inserts, updates and deletes. */
const WRITES = [
  [(on, more) => on.insertOne(fresh(4), more), [4], [], []],
  [(on, more) => on.insertMany([fresh(4), fresh(5)], more), [4, 5], [], []],
  [(on, more) => on.updateOne({ _id: 1 }, { $inc }, more), [], [1], []],
  [(on, more) => on.updateMany({}, { $inc }, more), [], [1, 2], []],
  [(on, more) => on.updateOne(fresh(4), { $inc }, { upsert: true, ...more }), [4], [], []],
  [(on, more) => on.replaceOne({ _id: 2 }, fresh(2), more), [], [2], []],
  [(on, more) => on.findOneAndUpdate({ _id: 1 }, [{ $set: { n: 1 } }], more), [], [1], []],
  [(on, more) => on.findOneAndDelete({ _id: 1 }, more), [], [], [1]],
  [(on, more) => on.deleteMany({}, more), [], [], [1, 2]],
  [
    (on, more) =>
      on.bulkWrite(
        [
          { insertOne: { document: fresh(4) } },
          ...[1, 1].map((_id) => ({ updateOne: { filter: { _id }, update: { $inc } } })),
          { deleteOne: { filter: { _id: 2 } } },
        ],
        more,
      ),
    [4],
    [1],
    [2],
  ],
];

test("it is given what each write did, and sees that in the transaction before anyone else does", async () => {
  for (const [write, inserted, updated, deleted] of WRITES) {
    for (const run of [(on) => write(on), (on) => inTransaction(client, (more) => write(on, more))]) {
      await load(db, { assets });
      const calls = [];
      await run(
        guard(async ({ session, accessData }, changes) => {
          calls.push({
            changes,
            accessData,
            inside: await stored(db, "assets", { session }),
            outside: await stored(db, "assets"),
          });
        }),
      );
      const before = (chosen) => assets.filter(({ _id }) => chosen.includes(_id));
      const changes = { inserted, updated: before(updated), deleted: before(deleted) };
      assert.deepEqual(calls, [{ changes, accessData: ann, inside: await stored(db, "assets"), outside: assets }]);
    }
  }
});

test("after a refusal or an error nothing is written, not even what it wrote itself", async () => {
  await load(db, { assets, log: [{ _id: 0 }] });
  const endings = [
    [() => false, { name: "AuthorizationError" }],
    [() => Promise.reject(new AccessValidatorError("too many")), { name: "AuthorizationError", message: /too many/ }],
    [() => Promise.reject(new RangeError("mine")), RangeError],
  ];
  for (const [end, expected] of endings) {
    const guarded = guard(({ session }) => db.collection("log").insertOne({}, { session }).then(end));
    for (const [write] of WRITES) await refusedIn(db, "assets", () => write(guarded), expected);
  }
  assert.deepEqual(ids(await stored(db, "log")), [0]);
});

test("a refusal aborts the caller's transaction, even if the caller goes on to commit", async () => {
  await load(db, { assets, log: [{ _id: 0 }] });
  for (const [write] of WRITES) {
    const attempt = async (more) => {
      await db.collection("log").insertOne({}, more);
      await assert.rejects(
        write(
          guard(() => false),
          more,
        ),
        { name: "AuthorizationError" },
      );
    };
    await refusedIn(db, "assets", () => inTransaction(client, attempt), { name: "MongoTransactionError" });
  }
  assert.deepEqual(ids(await stored(db, "log")), [0]);
});

test("it is not called for a write that matches nothing, or that the roles refuse", async () => {
  await load(db, { assets });
  const guarded = guard(assert.fail);
  assert.equal((await guarded.updateOne({ _id: 3 }, { $inc })).matchedCount, 0);
  assert.equal((await guarded.deleteMany({ _id: 3 })).deletedCount, 0);
  await refusedIn(db, "assets", () => guarded.insertOne({ by: "ben" }));
});

test("what an unordered insert keeps beside a duplicate is verified, and the duplicate is not among it", async () => {
  await load(db, { assets });
  const told = [];
  const documents = () => [fresh(4), fresh(1), fresh(5)];
  await refusedIn(db, "assets", () => guard(() => false).insertMany(documents(), { ordered: false }));
  const guarded = guard((_, { inserted }) => told.push(inserted));
  await assert.rejects(guarded.insertMany(documents(), { ordered: false }), { code: 11000 });
  assert.deepEqual(
    [told.at(-1), ids(await stored(db, "assets"))],
    [
      [4, 5],
      [1, 2, 3, 4, 5],
    ],
  );
});

test("a write whose old documents are too large is refused whole", async () => {
  const filler = "x".repeat(14_000_000);
  await load(db, { assets: [] });
  for (const _id of [1, 2, 3, 4, 5]) await db.collection("assets").insertOne({ ...fresh(_id), filler });
  await assert.rejects(guard(() => true).deleteMany({}), { code: "TOO_LARGE" });
  assert.equal(await db.collection("assets").countDocuments(), 5);
});

test("report mode does not call it, and says that it cannot tell", async () => {
  await load(db, { assets });
  const decision = await new Promise((onDecision, reject) =>
    guard(assert.fail, db, { mode: "report", onDecision }).updateOne({ _id: 1 }, { $inc }).catch(reject),
  );
  assert.equal(decision.outcome, "undetermined");
});

test("a standalone server refuses every write", async (t) => {
  const server = await startStandalone();
  const alone = await new MongoClient(server.uri).connect();
  t.after(() => alone.close().then(server.stop));
  await load(alone.db("app"), { assets });
  for (const [write] of WRITES)
    await refusedIn(alone.db("app"), "assets", () => write(guard(() => true, alone.db("app"))), {
      code: "UNSAFE_QUERY",
    });
});
