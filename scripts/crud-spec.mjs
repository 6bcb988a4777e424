// Runs the unified tests of MongoDB's CRUD specification on the bare driver, and under guards that allow everything.
//
//   node scripts/crud-spec.mjs <specifications>/source/crud/tests/unified
//
// It compares results, errors and stored documents. It does not compare the commands that are sent, since a guard sends
// others. It fails if a guard differs from the driver without one of rolepipe's own errors.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { BSON, MongoClient, MongoServerError } from "mongodb";
import { compile, RolepipeError } from "rolepipe";
import { fail } from "./commands.mjs";
import { startReplicaSet } from "./mongod.mjs";

const folder = process.argv[2] ?? fail("name the folder of the specification's JSON files");
const access = [{ role: "all", document: 7, delete: true }];
const schema = { "~standard": { version: 1, vendor: "none", validate: (value) => ({ value }) } };
const SIDES = { driver: undefined, guard: { access }, "guard with a schema": { access, schema } };

/** The arguments that a method takes before its options. */
const LEADING = ["fieldName", "filter", "update", "replacement", "document", "documents", "requests", "pipeline"];
const NO_FILTER = new Set(["aggregate", "bulkWrite", "insertOne", "insertMany", "estimatedDocumentCount"]);

const server = await startReplicaSet({ args: ["--setParameter", "enableTestCommands=1"] });
const admin = await new MongoClient(server.uri, { w: 1 }).connect();
const { version } = await admin.db("admin").command({ buildInfo: 1 });

const order = (a, b) => a.localeCompare(`${b}.0.0`.split(".", 3).join("."), "en", { numeric: true });
const applies = ({ runOnRequirements: any = [{}] }) =>
  any.some(
    ({ minServerVersion = "0", maxServerVersion = "99", topologies = ["replicaset"] }) =>
      order(version, minServerVersion) >= 0 &&
      order(version, maxServerVersion) <= 0 &&
      topologies.includes("replicaset"),
  );

/** A result may have more properties than are expected of it. A document inside one may not. */
function assertMatches(actual, expected, mayHaveMore = true) {
  if (expected?.$$unsetOrMatches !== undefined)
    return actual === undefined ? undefined : assertMatches(actual, expected.$$unsetOrMatches, mayHaveMore);
  if (expected?.$$type) return assert.notEqual(actual, undefined);
  if (typeof expected !== "object" || expected === null || expected._bsontype)
    return assert.deepEqual(actual, expected);
  assert.ok(typeof actual === "object" && actual !== null);
  if (Array.isArray(expected)) assert.equal(actual.length, expected.length);
  else if (!mayHaveMore) assert.ok(Object.keys(actual).every((key) => key in expected));
  for (const [key, value] of Object.entries(expected))
    assertMatches(actual[key], value, Array.isArray(expected) && mayHaveMore);
}

function assertFails(error, { isClientError, errorContains, errorCode, errorResponse, expectResult }) {
  if (isClientError !== undefined) assert.equal(error instanceof MongoServerError, !isClientError);
  if (errorContains) assert.ok(error.message.toLowerCase().includes(errorContains.toLowerCase()));
  if (errorCode) assert.equal(error.code, errorCode);
  if (errorResponse) assertMatches(error.errorResponse, errorResponse);
  if (expectResult) assertMatches(error.result, expectResult);
}

async function perform(target, { name, arguments: given = {} }) {
  const { returnDocument, ...options } = BSON.EJSON.deserialize(BSON.EJSON.serialize(given));
  if (returnDocument) options.returnDocument = returnDocument.toLowerCase();
  if (name === "failPoint") return admin.db("admin").command(options.failPoint);
  const { collection, keys, ...settings } = options;
  if (name === "dropCollection") return target.bare.dropCollection(collection);
  if (name === "createCollection") return target.bare.createCollection(collection, settings);
  if (name === "modifyCollection") return target.bare.command({ collMod: collection, ...settings });
  if (name === "createIndex") return target.bare.createIndex(keys, settings);
  if (name === "clientBulkWrite") return target.bare.bulkWrite(options.models);
  if (!NO_FILTER.has(name)) options.filter ??= {};
  const leading = LEADING.filter((key) => key in options);
  const rest = Object.fromEntries(Object.entries(options).filter(([key]) => !leading.includes(key)));
  const returned = target.used[name](...leading.map((key) => options[key]), rest);
  return returned.toArray?.() ?? returned;
}

function entitiesOf(file, rules, clients) {
  const names = [...(file.initialData ?? []), ...file.createEntities.map(({ collection }) => collection ?? {})];
  const policy =
    rules && compile(Object.fromEntries(names.map(({ collectionName = "none" }) => [collectionName, rules])));
  const entities = {};
  for (const { client, database, collection } of file.createEntities) {
    if (client)
      entities[client.id] = { bare: clients[clients.push(new MongoClient(server.uri, client.uriOptions)) - 1] };
    if (database) {
      const bare = entities[database.client].bare.db(database.databaseName, database.databaseOptions);
      entities[database.id] = { bare, used: policy?.guard(bare, {}) ?? bare };
    }
    if (collection) {
      const open = (db) => db.collection(collection.collectionName, collection.collectionOptions);
      entities[collection.id] = {
        bare: open(entities[collection.database].bare),
        used: open(entities[collection.database].used),
      };
    }
  }
  return entities;
}

/** "passed", "refused" where rolepipe has said that it differs, or else "failed". */
async function outcomeOf(file, test, rules) {
  for (const { databaseName, collectionName, documents } of file.initialData ?? []) {
    await admin.db(databaseName).dropCollection(collectionName);
    const collection = await admin.db(databaseName).createCollection(collectionName);
    if (documents.length > 0) await collection.insertMany(documents);
  }
  const clients = [];
  let isRefused = false;
  try {
    const entities = entitiesOf(file, rules, clients);
    await Promise.all(clients.map((client) => client.connect()));
    for (const operation of test.operations) {
      const { result, error } = await perform(entities[operation.object], operation).then(
        (value) => ({ result: value }),
        (thrown) => ({ error: thrown }),
      );
      isRefused ||= error instanceof RolepipeError;
      assert.equal(Boolean(error), Boolean(operation.expectError));
      if (error) assertFails(error, operation.expectError);
      if ("expectResult" in operation) assertMatches(result, operation.expectResult);
    }
    for (const { databaseName, collectionName, documents } of test.outcome ?? [])
      assert.deepEqual(
        await admin.db(databaseName).collection(collectionName).find().sort({ _id: 1 }).toArray(),
        documents,
      );
    return "passed";
  } catch (error) {
    if (!(error instanceof assert.AssertionError)) throw error;
    return isRefused ? "refused" : "failed";
  } finally {
    await admin.db("admin").command({ configureFailPoint: "failCommand", mode: "off" });
    await Promise.all(clients.map((client) => client.close()));
  }
}

const rows = [];
try {
  for (const name of readdirSync(folder).filter((one) => one.endsWith(".json"))) {
    const file = BSON.EJSON.parse(readFileSync(join(folder, name), "utf8"));
    for (const test of applies(file) ? file.tests.filter(applies) : []) {
      const row = { name: `${name}: ${test.description}` };
      for (const [side, rules] of Object.entries(SIDES)) row[side] = await outcomeOf(file, test, rules);
      rows.push(row);
    }
  }
} finally {
  await admin.close();
  await server.stop();
}

/** The guard chooses the document itself, so `sort` works where this server would refuse it. */
const ADDED_SORT = /^(updateOne|replaceOne)-sort\.json/;

for (const side of Object.keys(SIDES)) {
  console.log(`${side}: ${rows.filter((row) => row[side] === "passed").length} of ${rows.length} pass`);
  for (const row of rows.filter((one) => one[side] !== "passed" && (side === "driver" || one.driver === "passed"))) {
    console.log(`  ${row[side]}: ${row.name}`);
    if (side !== "driver" && row[side] === "failed" && !ADDED_SORT.test(row.name)) process.exitCode = 1;
  }
}
