// The server runs a command, and its reply never arrives: each command of each method in turn.
import assert from "node:assert/strict";
import { after, test } from "node:test";
import { Decimal128, MongoError } from "mongodb";
import { AuthorizationError, compile, RolepipeError, SchemaError } from "rolepipe";
import { z } from "zod";
import { canonical, load, stored, testDatabase } from "../support/database.mjs";
import { assertNothingHidden, MARKER, outcomeOf } from "../support/exposure.mjs";
import { ann, None, owner, ReadWrite, uploader } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";
import { relayedClient } from "../support/relay.mjs";

const { db, client } = await testDatabase();
const relay = await relayedClient(client);
after(() => relay.close());

const rights = { document: ReadWrite, delete: true, fields: { secret: None } };
const accept = () => true;
const ROLES = {
  "a local role": { access: [{ ...uploader, ...rights }] },
  "a relation": { access: [{ ...owner, ...rights }] },
};
const POLICIES = {
  ...ROLES,
  "a schema": { ...ROLES["a local role"], schema: z.looseObject({ n: z.number().max(100), log: z.array(z.string()) }) },
  validators: { access: [{ ...uploader, ...rights, validators: { create: accept, update: { validator: accept } } }] },
};

const anns = { projectID: 1, uploaderID: "ann" };
const fresh = (_id) => ({ _id, ...anns, name: `asset ${_id}`, n: _id % 3, log: [] });
const bens = (n) => ({ _id: `${MARKER} ${n}`, projectID: 2, uploaderID: "ben", name: MARKER, n, log: [] });
const assetsOf = (count) => [
  bens(0),
  ...Array.from({ length: count }, (_, index) => ({ ...fresh(index + 1), secret: `${MARKER} ${index}` })),
  bens(1),
];
await load(db, {
  projects: [
    { _id: 1, owner: "ann", name: MARKER },
    { _id: 2, owner: "ben", name: MARKER },
  ],
});

const READS = {
  find: (assets) => assets.find({}, { sort: { _id: 1 }, batchSize: 2 }).toArray(),
  findOne: (assets) => assets.findOne({ _id: 1 }),
  "findOne with $elemMatch": (assets) =>
    assets.findOne({ _id: 1 }, { projection: { log: { $elemMatch: { $eq: "x" } } } }),
  countDocuments: (assets) => assets.countDocuments({}),
  distinct: async (assets) => (await assets.distinct("name")).sort(),
  aggregate: (assets) => assets.aggregate([{ $sort: { _id: -1 } }], { batchSize: 2 }).toArray(),
  estimatedDocumentCount: (assets) => assets.estimatedDocumentCount(),
  "find with a collation": (assets) =>
    assets.find({ name: "ASSET 1" }, { collation: { locale: "en", strength: 2 } }).toArray(),
  accessFilter: (assets) => assets.accessFilter("update"),
  explainAccess: (assets) => assets.explainAccess(1),
};

// Made twice, either of these shows.
const bump = { $inc: { n: 1 }, $push: { log: "bumped" } };
const bumpOrMake = { ...bump, $setOnInsert: anns };
const replacement = { ...anns, name: "replaced", n: 9, log: [] };
const upsert = true;
const bumping = [{ $set: { n: { $add: ["$n", 1] }, copy: "$secret" } }];
const doubtful = { ...bump, $mul: { price: Decimal128.fromString("2") } };

const WRITES = {
  insertOne: (assets) => assets.insertOne(fresh(7)),
  insertMany: (assets) => assets.insertMany([fresh(7), fresh(8)]),
  updateOne: (assets) => assets.updateOne({ _id: 1 }, bump),
  "updateOne that leaves its own filter": (assets) => assets.updateOne({ n: 0 }, bump),
  updateMany: (assets) => assets.updateMany({}, bump),
  replaceOne: (assets) => assets.replaceOne({ _id: 1 }, replacement),
  deleteOne: (assets) => assets.deleteOne({ n: { $lt: 5 } }),
  deleteMany: (assets) => assets.deleteMany({}),
  "updateOne that may upsert": (assets) => assets.updateOne({ _id: 1 }, bumpOrMake, { upsert }),
  "updateOne that upserts": (assets) => assets.updateOne({ _id: 7 }, bumpOrMake, { upsert }),
  "updateMany that upserts with a new _id": (assets) => assets.updateMany({ name: "new" }, bumpOrMake, { upsert }),
  "replaceOne that upserts": (assets) => assets.replaceOne({ _id: 7 }, replacement, { upsert }),
  "updateOne by a pipeline": (assets) => assets.updateOne({ _id: 1 }, bumping),
  "updateMany by a pipeline": (assets) => assets.updateMany({}, bumping),
  "updateOne that the server works out": (assets) => assets.updateOne({ _id: 1 }, doubtful),
  "updateMany that the server works out": (assets) => assets.updateMany({}, doubtful),
  "findOneAndUpdate that the server works out": (assets) => assets.findOneAndUpdate({ _id: 1 }, doubtful),
  "upsert that the server works out": (assets) =>
    assets.updateOne({ _id: 7 }, { ...bumpOrMake, ...doubtful }, { upsert }),
  bulkWrite: (assets) =>
    assets.bulkWrite([
      { updateOne: { filter: { _id: 1 }, update: bump } },
      { insertOne: { document: fresh(7) } },
      { deleteOne: { filter: { _id: 2 } } },
      { replaceOne: { filter: { name: "asset 3" }, replacement } },
    ]),
  "findOneAndUpdate with metadata": (assets) =>
    assets.findOneAndUpdate({ _id: 1 }, bump, { includeResultMetadata: true }).then(({ value, lastErrorObject }) => ({
      value,
      lastErrorObject,
    })),
};

const PROJECTIONS = {
  "no projection": undefined,
  "a plain projection": { n: 1, secret: 1 },
  "a computed projection": { _id: 0, next: { $add: ["$n", 1] }, copy: "$secret", all: "$$ROOT" },
};
for (const [shape, projection] of Object.entries(PROJECTIONS)) {
  WRITES[`findOneAndDelete with ${shape}`] = (assets) => assets.findOneAndDelete({}, { projection, sort: { n: 1 } });
  WRITES[`findOneAndUpdate that upserts, with ${shape}`] = (assets) =>
    assets.findOneAndUpdate({ _id: 7 }, bumpOrMake, { projection, upsert, returnDocument: "after" });
  for (const returnDocument of ["before", "after"]) {
    WRITES[`findOneAndUpdate (${returnDocument}) with ${shape}`] = (assets) =>
      assets.findOneAndUpdate({ _id: 1 }, bump, { projection, returnDocument });
    WRITES[`findOneAndReplace (${returnDocument}) with ${shape}`] = (assets) =>
      assets.findOneAndReplace({ _id: 1 }, replacement, { projection, returnDocument });
  }
}

/** Each run generates its own ObjectIds. */
const comparable = (value) => canonical({ value }).replaceAll(/"\$oid":"\w+"/g, '"$oid":"new"');
const byId = (documents) => new Map(documents.map((document) => [String(document._id), comparable(document)]));

let lastSeen = [];

/** Runs `call` on the documents `start`. `changed` maps the `_id` of each that it wrote to what is there now. */
async function run(call, assets, start, fault) {
  if (canonical(lastSeen) !== canonical(start)) await load(db, { assets: start });
  lastSeen = [];
  const commands = relay.record(fault);
  const outcome = await outcomeOf(() => call(assets));
  const [before, now] = [byId(start), byId(await stored(db, "assets"))];
  const changedIds = [...new Set([...before.keys(), ...now.keys()])].filter((id) => before.get(id) !== now.get(id));
  if (changedIds.length === 0) lastSeen = start;
  return { ...outcome, commands, changed: new Map(changedIds.map((id) => [id, now.get(id) ?? `no ${id}`])) };
}

function assertTellsWhatWasWritten({ error, changed }, label) {
  const [written, uncertain] = [error.writtenIds, error.uncertainIds].map((ids) => (ids ?? []).map(String));
  const untold = [...changed.keys()].filter((id) => !written.includes(id) && !uncertain.includes(id));
  assert.equal(untold.length, 0, `${label}: ${error.name} hides the write of ${untold.slice(0, 5)}`);
  const unwritten = written.filter((id) => !changed.has(id));
  assert.deepEqual(unwritten, [], `${label}: writtenIds names documents that did not change`);
}

function assertHarmless(disturbed, calm, { label, isOneStatement }) {
  const { result, error, changed } = disturbed;
  assertNothingHidden(error ?? result, label);
  const expected = new Set(calm.changed.values());
  const wrong = [...changed.values()].filter((document) => !expected.delete(document));
  assert.deepEqual(wrong, [], `${label}: written twice, or wrongly`);
  if (!error) {
    assert.equal(comparable(result), comparable(calm.result), `${label}: another result`);
    assert.equal(changed.size, calm.changed.size, `${label}: the counts are false`);
    return;
  }
  const isRefusal = error instanceof AuthorizationError || error instanceof SchemaError;
  assert.ok((error instanceof MongoError || error instanceof RolepipeError) && !isRefusal, `${label}: ${error.stack}`);
  if (!isOneStatement) assertTellsWhatWasWritten(disturbed, label);
}

/** Every index of a short list of commands. Of a long one, both ends and a few between. */
function placesIn({ length }) {
  if (length <= 12) return Array.from({ length }, (_, index) => index);
  const r = seeded(seeds(1)[0]);
  return new Set([0, 1, ...r.many(4, 4, () => r.int(2, length - 3)), length - 2, length - 1]);
}

function testLostReplies(name, call, policies, count = 3) {
  for (const [kind, config] of Object.entries(policies)) {
    test(`${name}, under ${kind}, survives the loss of any reply`, async () => {
      const assets = compile({ assets: config }).guard(relay.client.db(db.databaseName), ann).collection("assets");
      const start = assetsOf(count);
      const calm = await run(call, assets, start);
      assert.ifError(calm.error);
      assertNothingHidden(calm.result, "undisturbed");
      assert.equal(calm.changed.size > 0, !(name in READS));
      // Such a write fails with the driver's own error, which lists no documents.
      const isOneStatement = name.startsWith("insert") || calm.commands.length === 1;

      for (const at of placesIn(calm.commands)) {
        for (const andRetry of [false, true]) {
          const disturbed = await run(call, assets, start, { at, andRetry });
          const { commands } = disturbed;
          assert.ok(at < commands.length, "no reply was lost");
          const label = `reply ${at + 1}${andRetry ? " and its retry's" : ""} lost, of ${commands.slice(0, 15)}`;
          assertHarmless(disturbed, calm, { label, isOneStatement });
          const wasRetried = commands.lastIndexOf(commands[at]) > at;
          if (!wasRetried) break;
        }
      }
    });
  }
}

// Schemas and validators play no part in a read, or in a projection.
for (const [name, call] of Object.entries(READS)) testLostReplies(name, call, ROLES);
for (const [name, call] of Object.entries(WRITES))
  testLostReplies(name, call, /a \w+ projection/.test(name) ? ROLES : POLICIES);

// More than one batch, so that a reply can be lost when part of the write is certain.
testLostReplies("updateMany of 1,050", WRITES.updateMany, { "a schema": POLICIES["a schema"] }, 1050);
testLostReplies("deleteMany of 1,050", WRITES.deleteMany, { "a relation": POLICIES["a relation"] }, 1050);
