// Values as Node programs really pass them: each works as its plain form does, or the error names the cause.
import assert from "node:assert/strict";
import { test } from "node:test";
import { runInNewContext } from "node:vm";
import { BSON } from "mongodb";
import { BSON as BSON6 } from "mongodb6";
import mongoose from "mongoose";
import { compile } from "rolepipe";
import { ids, load, readAll, stored, testDatabase } from "../support/database.mjs";
import { ann, as, None, owner, ReadWrite, SAMPLE } from "../support/policies.mjs";

const { db } = await testDatabase();
const BY_VALUE = { role: "r", filter: { v: "%%user.id" }, document: ReadWrite };
const policyOf = (...access) => compile({ assets: { access } });
const read = async (policy, payload, query) => ids(await readAll(db, policy, "assets", payload, query));
const found = (query) => read(policyOf(), {}, query);
const holding = (values) => load(db, { assets: values.map((v, _id) => ({ _id, v })) });

test("payloads of every make", async () => {
  await load(db, SAMPLE);
  class User {
    #id = "ann";
    get id() {
      return this.#id;
    }
  }
  const cyclic = { id: "ann", save() {} };
  cyclic.self = cyclic;
  const Account = mongoose.model(
    "Account",
    new mongoose.Schema({ id: String, teams: [Number], profile: { level: Number } }),
  );
  const account = new Account({ id: "ann", teams: [2], profile: { level: 1 } });
  const users = [
    new User(),
    cyclic,
    account,
    Object.freeze({ id: "ann" }),
    Object.assign(Object.create(null), { id: "ann" }),
    new Map([["id", "ann"]]),
    runInNewContext('({ id: "ann" })'),
  ];
  for (const user of users) assert.deepEqual(await read(policyOf(owner), { user }), [1, 2]);
  const byTeam = { role: "r", filter: { projectID: { $in: "%%user.teams" }, $$eq: ["%%user.profile.level", 1] } };
  assert.deepEqual(await read(policyOf(byTeam), { user: account }), [3, 4]);
  assert.throws(() => policyOf(owner).pipeline("assets", as(new User())), {
    name: "PayloadError",
    message: /class instance/,
  });
  assert.throws(() => policyOf({ role: "r", filter: { a: "%%user.constructor.name" } }).pipeline("assets", ann), {
    name: "PayloadError",
  });
  assert.throws(() => policyOf({ role: "r", filter: { a: "%%user.__proto__" } }).pipeline("assets", ann), {
    code: "MISSING_PAYLOAD_VALUE",
  });
});

test("Dates, arrays, RegExps and whole configs from another realm", async () => {
  await holding([new Date(5), "abc"]);
  const [date, list, pattern, config] = runInNewContext(
    '[new Date(5), [new Date(5), "x"], /^A/i, { assets: { access: [{ role: "r", filter: { v: { $in: "%%list" } } }] } }]',
  );
  assert.deepEqual(await read(policyOf(BY_VALUE), as(date)), [0]);
  assert.deepEqual(await read(compile(config), { list }), [0]);
  assert.deepEqual(
    [await found({ filter: { v: pattern } }), await found({ filter: { v: { $not: pattern } } })],
    [[1], [0]],
  );
  assert.throws(() => policyOf(BY_VALUE).pipeline("assets", as(pattern)), { name: "PayloadError", message: /RegExp/ });
});

test("BSON values from another major version, or from a second copy of the same one", async () => {
  const make = (bson) => [
    new bson.ObjectId("0".repeat(24)),
    new bson.UUID("0".repeat(32)),
    bson.Long.fromString("9007199254740993"),
    bson.Decimal128.fromString("0.1"),
    new bson.Double(2),
    new bson.Timestamp({ t: 1, i: 2 }),
    new bson.Binary(Buffer.from("a"), 128),
  ];
  const secondCopy = await import("bson");
  assert.notEqual(secondCopy.ObjectId, BSON.ObjectId);
  for (const bson of [BSON6, secondCopy]) {
    await holding(make(BSON));
    for (const [_id, v] of make(bson).entries()) {
      assert.deepEqual(await read(policyOf(BY_VALUE), as(v)), [_id]);
      assert.deepEqual(await read(policyOf({ role: "r", filter: { v } }), {}, { filter: { v } }), [_id]);
      const assets = policyOf(BY_VALUE).guard(db, as(v)).collection("assets");
      await assets.insertOne({ _id: -1, v });
      assert.equal((await assets.updateMany({ v }, { $set: { v } })).matchedCount, 2);
      assert.equal((await db.collection("assets").deleteMany({ v: make(BSON)[_id] })).deletedCount, 2);
    }
  }
});

test("a config from JSON, or with optional properties set to undefined", async () => {
  await load(db, SAMPLE);
  assert.deepEqual(await read(policyOf(JSON.parse(JSON.stringify(owner))), ann), [1, 2]);
  const unset = (...keys) => Object.fromEntries(keys.map((key) => [key, undefined]));
  const role = {
    ...owner,
    ...unset("filter", "document", "fields", "delete", "allowTransfer", "validators"),
    collection: { ...owner.collection, ...unset("targetRoles", "targetFieldArrayPath") },
  };
  const policy = compile({ assets: { schema: undefined, access: [role] } }, unset("accessDefaults"));
  assert.deepEqual(await read(policy, ann, { ...unset("filter", "skip", "projection"), limit: 0 }), [1, 2]);
});

test("a sort in each form that the driver accepts", async () => {
  await load(db, {
    assets: [
      { _id: 1, b: 1, 2: 3 },
      { _id: 2, b: 2, 2: 1 },
      { _id: 3, b: 2, 2: 2 },
    ],
  });
  const sorts = [
    "2",
    ["2", -1],
    ["b", "2"],
    [
      ["b", "desc"],
      ["2", "ASC"],
    ],
    { 2: "descending" },
    new Map([
      ["b", -1],
      ["2", -1],
    ]),
    ["_id"],
    { _id: "-1" },
  ];
  for (const sort of sorts) {
    assert.deepEqual(
      await found({ sort }),
      ids(await db.collection("assets").find({}, { sort }).toArray()),
      String(sort),
    );
  }
  assert.throws(() => policyOf().pipelineJSON("assets", {}, { sort: sorts[5] }), {
    name: "QueryError",
    message: /order/,
  });
});

test("odd strings and numbers match what the driver would match", async () => {
  const values = [
    "\u{1F600}é\u202e",
    "a\0b",
    "a",
    "\uFFFD",
    NaN,
    -0,
    Infinity,
    2 ** 53 + 2,
    2n ** 53n + 1n,
    0.1 + 0.2,
    1e21,
  ];
  await holding(values);
  for (const [_id, v] of values.entries()) {
    assert.deepEqual(await read(policyOf(BY_VALUE), as(v), { filter: { v } }), [_id]);
    const policy = policyOf({ role: "r", filter: { v }, document: ReadWrite });
    assert.equal((await policy.guard(db, {}).collection("assets").updateMany({}, { $set: { v } })).matchedCount, 1);
    assert.deepEqual(
      ids(
        await db
          .collection("assets")
          .aggregate(BSON.EJSON.parse(policy.pipelineJSON("assets", {}), { relaxed: false }))
          .toArray(),
      ),
      [_id],
    );
  }
});

test("what the driver would send as something else is refused", async () => {
  const cases = [
    ["\uD800", /lone surrogate/],
    [new Date(NaN), /invalid Date/],
    [2n ** 64n, /64 bits/],
    [{ "a\0": 1 }, /NUL/],
    [new Set([1]), /Set/],
    [Promise.resolve(1), /Promise/],
    [() => 1, /function/],
    [Symbol("a"), /symbol/],
  ];
  const assets = policyOf({ role: "r", document: ReadWrite }).guard(db, {}).collection("assets");
  for (const [v, message] of cases) {
    assert.throws(() => policyOf({ role: "r", filter: { v } }), {
      name: "ConfigError",
      path: "assets.access[0].filter.v",
      message,
    });
    assert.throws(() => policyOf(BY_VALUE).pipeline("assets", as(v)), { name: "PayloadError", message });
    assert.throws(() => policyOf().pipeline("assets", {}, { filter: { v } }), {
      name: "QueryError",
      path: "filter.v",
      message,
    });
    await assert.rejects(assets.insertOne({ v }), { name: "QueryError", path: "document.v", message });
    await assert.rejects(assets.updateOne({}, { $set: { v } }), { name: "QueryError", path: "update.$set.v", message });
  }
});

test("__proto__ is a key like any other", async () => {
  const parse = (text) => JSON.parse(text.replaceAll("KEY", '"__proto__"'));
  await load(db, { assets: [] });
  await policyOf({ role: "r", document: ReadWrite })
    .guard(db, {})
    .collection("assets")
    .insertMany(parse('[{ "_id": 1, KEY: { "a": 1 } }, { "_id": 2 }]'));
  assert.deepEqual(await found({ filter: parse('{ KEY: { "a": 1 } }') }), [1]);
  assert.deepEqual(await read(policyOf({ role: "r", filter: parse('{ KEY: { "$exists": false } }') }), {}), [2]);
  assert.deepEqual(await readAll(db, policyOf({ role: "r", fields: parse(`{ KEY: ${None} }`) }), "assets", {}), [
    { _id: 1 },
    { _id: 2 },
  ]);
  assert.equal({}.a, undefined);
});

test("objects that look like Extended JSON or like the wire format stay what they are", async () => {
  const hex = "0".repeat(24);
  const values = [
    new BSON.ObjectId(hex),
    { $oid: hex },
    [[2, 0]],
    [[6, 0]],
    [[0, "a", 1]],
    { a: 1 },
    "[2,0]",
    new Map([["_bsontype", "ObjectId"]]),
  ];
  await holding(values);
  for (const [_id, v] of [...values.entries(), [7, { _bsontype: "ObjectId" }]])
    assert.deepEqual(await found({ filter: { v: { $eq: v } } }), [_id]);
  assert.throws(() => policyOf(BY_VALUE).pipeline("assets", as(values[1])), { name: "PayloadError" });
  assert.throws(() => policyOf().pipelineJSON("assets", {}, { filter: { v: { $eq: values[1] } } }), {
    name: "QueryError",
    message: /\$oid/,
  });
});

test("undefined in a caller's filter never drops the condition", async () => {
  await load(db, SAMPLE);
  const careless = db.client.db(db.databaseName, { ignoreUndefined: true });
  const assets = policyOf({ role: "r", document: ReadWrite, delete: true }).guard(careless, {}).collection("assets");
  const filter = { _id: undefined };
  const calls = [
    () => assets.findOne(filter),
    () => assets.countDocuments(filter),
    () => assets.aggregate([{ $match: filter }]).next(),
    () => assets.deleteMany(filter),
    () => assets.updateMany(filter, { $set: { a: 1 } }),
  ];
  for (const call of calls) await assert.rejects(call, { name: "QueryError", message: /_id: the value is undefined/ });
  await assets.updateOne({ _id: 1 }, { $set: { name: undefined, cost: 5 } });
  assert.deepEqual(await stored(db, "assets"), SAMPLE.assets);
});
