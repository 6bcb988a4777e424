// Each command of each guarded method fails in each way that a server can, and no error holds what the user may not read.
import assert from "node:assert/strict";
import { test } from "node:test";
import * as latest from "mongodb";
import * as oldest from "mongodb-oldest";
import { compile, RolepipeError } from "rolepipe";
import { z } from "zod";
import { keepImages } from "../support/changes.mjs";
import { commandsOf, load } from "../support/database.mjs";
import { assertNothingHidden, MARKER, outcomeOf } from "../support/exposure.mjs";
import { failingServer } from "../support/failing-server.mjs";
import { None, ReadWrite } from "../support/policies.mjs";

const { db, admin, connect, failing } = await failingServer();

// The marker is in hidden fields, in other users' documents, in the payload, in a stamp and in the user's keys.
const user = { id: `${MARKER} ann` };
const rights = {
  document: ReadWrite,
  delete: true,
  fields: { "profile.ssn": None, code: None, editor: None, by: None, team: None },
};
const stamps = { create: { by: "%%user.id", team: `${MARKER} team` }, update: { editor: "%%user.id" } };
const local = { role: "own", filter: { by: "%%user.id" }, ...rights };
const collection = { target: "teams", targetFilter: { member: "%%user.id" }, targetField: "name", localField: "team" };
const validators = { update: { validator: () => true }, delete: () => true };
const POLICIES = {
  "a local role": { stamps, access: [local] },
  "a relation": { stamps, access: [{ role: "mate", collection, ...rights }] },
  "a schema and validators": { stamps, schema: z.looseObject({}), access: [{ ...local, validators }] },
};
const guarded = (rules, on) => compile({ things: rules }).guard(on, { user }).collection("things");

const thing = (_id) => ({
  _id,
  by: user.id,
  team: `${MARKER} team`,
  n: _id,
  code: `${MARKER} code`,
  profile: { name: "Ann", ssn: `${MARKER} ${_id}` },
});
const THINGS = [thing(1), thing(2), thing(3), { ...thing(4), by: MARKER, team: MARKER, profile: { name: MARKER } }];
await keepImages(db, "things");
await load(db, { teams: [{ name: `${MARKER} team`, member: user.id }] });
await db.collection("things").createIndex({ code: 1, n: 1, by: 1, team: 1 }, { unique: true });
const reset = () => load(db, { things: THINGS });

const bump = { $inc: { n: 10 } };
const doubtful = ({ Decimal128 }) => ({ $mul: { n: Decimal128.fromString("10") } });
const READS = {
  find: (things) => things.find({}, { batchSize: 2 }).toArray(),
  findOne: (things) => things.findOne({ _id: 1 }, { hint: "_id_" }),
  countDocuments: (things) => things.countDocuments({}),
  estimatedDocumentCount: (things) => things.estimatedDocumentCount(),
  distinct: (things) => things.distinct("n"),
  aggregate: (things) => things.aggregate([{ $sort: { n: 1 } }], { batchSize: 2 }).toArray(),
  accessFilter: (things) => things.accessFilter().then(() => {}),
  explainAccess: (things) => things.explainAccess(1).then(() => {}),
  explainInsert: (things) => things.explainInsert({ n: 9 }).then(() => {}),
  permissions: (things) => things.permissions([1, 4]),
  canInsert: (things) => things.canInsert({ n: 9 }),
  async watch(things) {
    const stream = things.watch([], { maxAwaitTimeMS: 1 });
    await stream.tryNext().finally(() => stream.close());
  },
};
/** `change` is an update, and `fresh` a new document. */
const WRITES = {
  insertOne: (things, { fresh }, options) => things.insertOne({ ...fresh }, options),
  insertMany: (things, { fresh }, options) => things.insertMany([{ n: 8 }, { ...fresh }], options),
  updateOne: (things, { change }, options) => things.updateOne({ _id: 1 }, change, options),
  updateMany: (things, { change }, options) => things.updateMany({}, change, options),
  upsert: (things, { fresh }, options) => things.updateOne({ _id: 9 }, { $set: fresh }, { ...options, upsert: true }),
  replaceOne: (things, { fresh }, options) => things.replaceOne({ _id: 1 }, { ...fresh, profile: {} }, options),
  deleteOne: (things, _, options) => things.deleteOne({ _id: 1 }, options),
  deleteMany: (things, _, options) => things.deleteMany({}, options),
  findOneAndUpdate: (things, { change }, options) => things.findOneAndUpdate({ _id: 1 }, change, options),
  "findOneAndUpdate with a trial": (things, _, options, driver) =>
    things.findOneAndUpdate({ _id: 1 }, doubtful(driver), { ...options, projection: { next: { $add: ["$n", 1] } } }),
  findOneAndReplace: (things, { fresh }, options) =>
    things.findOneAndReplace({ _id: 1 }, { ...fresh, profile: {} }, options),
  findOneAndDelete: (things, _, options) => things.findOneAndDelete({ _id: 1 }, options),
  bulkWrite: (things, { change, fresh }, options) =>
    things.bulkWrite(
      [
        { updateOne: { filter: { _id: 1 }, update: change } },
        { insertOne: { document: { ...fresh } } },
        { deleteOne: { filter: { n: 3 } } },
      ],
      options,
    ),
};
const HARMLESS = { change: bump, fresh: { n: 9 } };

const HOUSEKEEPING = new Set(["hello", "endSessions", "abortTransaction", "killCursors"]);
const duplicate = { keyPattern: { by: 1 }, keyValue: { by: MARKER } };
const FAULTS = [
  { errorCode: 8, errorLabels: ["OwnLabel"] },
  { errorCode: 50 },
  { errorCode: 11000, errorExtraInfo: duplicate },
  { errorCode: 121, errorExtraInfo: { errInfo: { consideredValue: MARKER } } },
  { closeConnection: true },
  { writeConcernError: { code: 64, errmsg: "waiting for replication timed out", errInfo: { more: MARKER } } },
];

/** The codes and classes that an error may have come back with. */
function assertIsThat(error, { errorCode, errorLabels = [], closeConnection, writeConcernError }, driver, label) {
  const own = error instanceof RolepipeError ? error.cause : error;
  assert.ok(own instanceof driver.MongoError, `${label}: ${error.stack}`);
  if (closeConnection) return assert.match(`${own.name} ${own.message}`, /Network|Pool|connection/i, label);
  assert.equal(own.code, errorCode ?? writeConcernError.code, label);
  for (const one of errorLabels) assert.ok(own.hasErrorLabel(one), label);
}

const NO_RETRIES = { monitorCommands: true, retryReads: false, retryWrites: false };
const app = await connect(NO_RETRIES);

for (const [kind, rules] of Object.entries(POLICIES)) {
  const calls = Object.entries({ ...(!rules.schema && READS), ...WRITES });
  test(`under ${kind}, whichever command fails, the error keeps its class and code, and holds nothing hidden`, async () => {
    const things = guarded(rules, app);
    let failures = 0;
    for (const [name, call] of calls) {
      const run = () => call(things, HARMLESS, {}, latest);
      await reset().then(run).then(reset);
      const sent = await commandsOf(app.client, run);
      const names = sent.map((one) => one.name).filter((one) => !HOUSEKEEPING.has(one));
      for (const [at, command] of names.entries()) {
        const skip = names.slice(0, at).filter((one) => one === command).length;
        for (const fault of FAULTS) {
          if (fault.writeConcernError && !/insert|update|delete|findAndModify|commit/.test(command)) continue;
          // The guard would start its transaction again for two minutes, so that fault must pass.
          const isRetried = fault.closeConnection && (names.includes("commitTransaction") || name === "watch");
          if (isRetried && skip > 0) continue;
          if (name in WRITES) await reset();
          const mode = isRetried ? { times: 1 } : { skip };
          const { error, result } = await failing(mode, { failCommands: [command], ...fault }, () => outcomeOf(run));
          const label = `${name}, command ${at + 1} of ${names}, ${JSON.stringify(fault)}`;
          assertNothingHidden(error ?? result, label);
          if (!error || command === "listIndexes") continue;
          assertIsThat(error, fault, latest, label);
          failures++;
        }
      }
    }
    assert.ok(failures > 4 * calls.length, `only ${failures} calls failed`);
  });
}

for (const [release, driver] of Object.entries({ latest, oldest })) {
  test(`with the ${release} driver, an unsatisfiable write concern tells of nothing hidden, also beside a failed statement`, async (t) => {
    const own = await connect({}, driver);
    const validator = { n: { $lt: 1000 } };
    await db.command({ collMod: "things", validator: { $or: [validator, { code: "", by: "", team: "" }] } });
    t.after(() => db.command({ collMod: "things", validator: {} }));
    const inputs = [
      HARMLESS,
      { change: { $set: { n: 2 } }, fresh: { n: 7 } },
      { change: { $set: { n: 5000 } }, fresh: { n: 5000 } },
    ];
    const seen = new Set();
    for (const [kind, rules] of Object.entries(POLICIES)) {
      for (const [name, write] of Object.entries(WRITES)) {
        for (const input of inputs) {
          for (const writeConcern of [{ w: 2 }, { w: 1 }]) {
            await load(db, {
              things: [...THINGS, { _id: 7, n: 7, by: user.id, team: THINGS[0].team }],
            });
            const { error, result } = await outcomeOf(() =>
              write(guarded(rules, own), input, { writeConcern }, driver),
            );
            const label = `${name} under ${kind}, ${JSON.stringify([input, writeConcern])}`;
            assertNothingHidden(error ?? result, label);
            if (writeConcern.w === 2) assert.ok(error instanceof driver.MongoServerError, `${label}: ${error?.stack}`);
            if (error) seen.add(`${error.name} ${error.code}`);
          }
        }
      }
    }
    const classes = ["MongoWriteConcernError 100", "MongoBulkWriteError 100", "MongoServerError 121"];
    for (const one of [...classes, "MongoServerError 11000", "MongoBulkWriteError 11000"])
      assert.ok(seen.has(one), one);
  });
}

test("a database user who may not run a command is not told what it held", async () => {
  await reset();
  for (const [name, actions] of Object.entries({ reader: ["find"], nobody: ["listIndexes"] })) {
    await admin.command({
      createRole: name,
      roles: [],
      privileges: [{ resource: { db: "test", collection: "" }, actions }],
    });
    await admin.command({ createUser: name, pwd: name, roles: [name] });
    const own = await connect({ auth: { username: name, password: name } });
    const { canInsert: _, explainInsert: __, accessFilter: ___, ...reads } = READS;
    for (const rules of Object.values(POLICIES)) {
      for (const [method, call] of Object.entries({ ...(name === "nobody" && reads), ...WRITES })) {
        const { error } = await outcomeOf(() => call(guarded(rules, own), HARMLESS, {}, latest));
        assertNothingHidden(error, method);
        assert.deepEqual([method, error.code, error.message.startsWith("not authorized on test")], [method, 13, true]);
      }
    }
  }
});

test("whatever its code, an error loses the properties and the quotations that are not known to be safe", async () => {
  await reset();
  let thrown;
  const fail = async () => Promise.reject(thrown);
  const broken = (name) =>
    Object.assign(db.collection(name), { updateOne: fail, insertOne: fail, aggregate: () => ({ hasNext: fail }) });
  const things = guarded(POLICIES["a local role"], Object.assign(Object.create(db), { collection: broken }));
  for (const code of [...Array.from({ length: 500 }, (_, n) => n + 1), 9001, 10107, 10334, 11000, 16020, 4822819]) {
    for (const call of [READS.countDocuments, WRITES.updateOne, WRITES.insertOne]) {
      const errmsg = `error processing query: Tree: by $eq "${MARKER}"\n :: caused by :: no luck`;
      thrown = new latest.MongoServerError({
        code,
        errmsg,
        errInfo: { MARKER },
        later: { MARKER },
        errorLabels: ["L"],
      });
      thrown.cause = new latest.MongoServerError({ code: 13, errmsg: `not authorized: { by: "${MARKER}" }` });
      const { error } = await outcomeOf(() => call(things, HARMLESS));
      assertNothingHidden(error, `code ${code}`);
      assert.deepEqual([error.constructor, error.code, error.errorLabels], [latest.MongoServerError, code, ["L"]]);
    }
  }
});

test("an error's stack leads to the caller", async () => {
  await reset();
  async function ownFunction() {
    await guarded(POLICIES["a local role"], db).insertMany([{ _id: 1 }]);
  }
  assert.match((await outcomeOf(ownFunction)).error.stack, /^MongoBulkWriteError: E11000.*at async ownFunction/s);
});

test("where nothing is hidden, an error says what the driver's says", async () => {
  await db.collection("open").createIndex({ n: 1 }, { unique: true });
  const open = compile({ open: { access: [{ role: "all", document: ReadWrite }] } })
    .guard(db, {})
    .collection("open");
  const told = ({ name, code, message, keyPattern, keyValue, writeErrors, insertedCount }) => ({
    name,
    code,
    message,
    keyPattern,
    keyValue,
    insertedCount,
    writeErrors: writeErrors?.map((one) => [one.index, one.code, one.getOperation()]),
  });
  for (const call of [
    (on) => on.insertOne({ _id: 3, n: 1 }),
    (on) =>
      on.insertMany(
        [3, 1, 4].map((_id) => ({ _id, n: _id + 10 })),
        { ordered: false },
      ),
    (on) => on.updateOne({ _id: 1 }, { $set: { n: 2 } }),
    (on) => on.updateOne({ _id: 1 }, { $inc: { text: 1 } }),
    (on) => on.updateOne({ _id: 1 }, { $inc: { n: 5 } }, { writeConcern: { w: 2 } }),
    (on) => on.aggregate([{ $project: { n: { $toInt: "$text" } } }]).toArray(),
    (on) => on.aggregate([{ $project: { n: { $divide: ["$n", 0] } } }]).toArray(),
  ]) {
    const errors = [];
    for (const on of [db.collection("open"), open]) {
      await load(db, { open: [1, 2].map((n) => ({ _id: n, n, text: "x" })) });
      errors.push(told((await outcomeOf(() => call(on))).error));
    }
    assert.deepEqual(errors[1], errors[0]);
  }
});
