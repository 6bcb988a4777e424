// A caller's regular expressions: a malformed one is an INVALID_QUERY, and none that the server takes is refused.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { BSONRegExp } from "mongodb";
import { compile } from "rolepipe";
import { ids, load, refusedIn, testDatabase } from "../support/database.mjs";
import { randomPattern } from "../support/patterns.mjs";
import { ReadWrite } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase();
const policy = compile({ notes: { access: [{ role: "all", document: ReadWrite, delete: true }] } });
const [notes, bare] = [policy.guard(db, {}).collection("notes"), db.collection("notes")];
await load(db, {
  notes: [
    { _id: 1, a: "a(", list: ["a"] },
    { _id: 2, a: "B" },
  ],
});

const INVALID = { name: "QueryError", code: "INVALID_QUERY" };

const expressions = (pattern) => [
  { $regexMatch: { input: "$a", regex: pattern } },
  { $regexFind: { input: "$a", regex: { $literal: pattern }, options: "i" } },
  { $regexFindAll: { input: "$a", regex: new BSONRegExp(pattern) } },
];
function filters(pattern) {
  const regex = new BSONRegExp(pattern, "i");
  return [
    { a: regex },
    { a: { $regex: pattern } },
    { a: { $regex: regex } },
    { a: { $options: "s", $regex: new BSONRegExp(pattern) } },
    { a: { $not: regex } },
    { $nor: [{ a: { $not: { $regex: pattern } } }] },
    ...["$in", "$nin", "$all"].map((operator) => ({
      a: { [operator]: [...Array.from({ length: 40 }, String), regex] },
    })),
    { list: { $elemMatch: { $regex: pattern } } },
    { $jsonSchema: { anyOf: [{ properties: { enum: { pattern } } }] } },
    { $jsonSchema: { patternProperties: { [pattern]: {} } } },
    ...expressions(pattern).map(($expr) => ({ $expr })),
  ];
}

test("a malformed pattern is refused wherever it stands, and a sound one is not", async () => {
  const $set = { n: 1 };
  const withFilter = (filter) => [
    (on) => on.find(filter).toArray(),
    (on) => on.aggregate([{ $limit: 5 }, { $match: filter }]).toArray(),
    (on) => on.aggregate([{ $lookup: { from: "notes", pipeline: [{ $match: filter }], as: "b" } }]).toArray(),
    (on) => on.updateMany(filter, { $unset: $set }),
    (on) => on.deleteMany({ $and: [filter, { _id: 9 }] }),
  ];
  const withExpression = (b) => [
    (on) => on.find({}, { projection: { b } }).toArray(),
    (on) => on.aggregate([{ $group: { _id: b } }, { $sort: { _id: 1 } }]).toArray(),
    (on) => on.updateOne({ _id: 9 }, [{ $set: { b } }]),
  ];
  const calls = (pattern) => [
    ...filters(pattern).flatMap(withFilter),
    ...expressions(pattern).flatMap(withExpression),
    (on) => on.updateOne({ _id: 1 }, { $set: { "list.$[x]": "a" } }, { arrayFilters: [{ x: { $regex: pattern } }] }),
  ];
  for (const call of calls("a("))
    await refusedIn(db, "notes", () => call(notes), { ...INVALID, message: /\( is not closed/ });
  for (const call of calls("(a)\\(?")) assert.deepEqual(await call(notes), await call(bare));
  assert.throws(() => policy.pipeline("notes", {}, { filter: { a: { $regex: "[" } } }), {
    ...INVALID,
    path: "filter.a.$regex",
  });
});

test("so are wrong types and flags, and what only JavaScript takes", async () => {
  const matching = (operand) => ({ $expr: { $regexMatch: { input: "$a", ...operand } } });
  for (const filter of [
    ...[1, null, {}, ["a"], "a\0"].map(($regex) => ({ a: { $regex } })),
    ...["g", 1, null].map(($options) => ({ a: { $regex: "a", $options } })),
    { a: { $regex: /(a)/i, $options: "m" } },
    { a: new BSONRegExp("a", "l") },
    { a: new RegExp("\\u0041") },
    { a: new RegExp("[^]") },
    ...[{ regex: 1 }, { regex: "a", options: "g" }, { regex: "a", options: 1 }].map(matching),
  ]) {
    await assert.rejects(bare.findOne(filter), { name: "MongoServerError" }, inspect(filter));
    await assert.rejects(notes.findOne(filter), INVALID, inspect(filter));
  }
});

test("one whose fault only the server finds has a code that the manual names", async () => {
  for (const pattern of ["(?<=a+)b", "(a)\\2", "a".repeat(40_000)]) {
    const computed = { $regexMatch: { input: "$a", regex: { $concat: [pattern] } } };
    for (const filter of [{ a: { $regex: pattern } }, { $expr: computed }]) {
      const expected = { name: "MongoServerError", code: filter.$expr ? 51111 : 51091 };
      await assert.rejects(notes.findOne(filter), expected, pattern.slice(0, 20));
      await assert.rejects(notes.deleteMany(filter), expected, pattern.slice(0, 20));
    }
  }
});

test("a pattern that is data, or that is not known yet, is left alone", async () => {
  const regex = new BSONRegExp("(");
  for (const filter of [
    { a: { $eq: regex } },
    { a: { b: regex } },
    { $expr: { $regexMatch: { input: "$a", regex: "a # (", options: "x" } } },
    { $jsonSchema: { enum: [{ pattern: "(" }] } },
    { $expr: { $ne: ["$a", { $literal: { $regexMatch: { regex: "(" } } }] } },
    { $expr: { $regexMatch: { input: "$a", regex: "a # (", options: { $concat: ["x"] } } } },
    { $expr: { $regexMatch: { input: "$a", regex: "$missing(" } } },
  ])
    assert.deepEqual(ids(await notes.find(filter).toArray()), ids(await bare.find(filter).toArray()));
});

test("of random patterns, none that the server takes is refused, and most of the others are", async () => {
  const tally = { taken: 0, refused: 0, leftToServer: 0 };
  for (const seed of seeds(1000)) {
    const filter = { a: randomPattern(seeded(seed)) };
    const isTaken = await bare.findOne(filter).then(
      () => true,
      () => false,
    );
    try {
      policy.pipeline("notes", {}, { filter });
      tally[isTaken ? "taken" : "leftToServer"]++;
    } catch (error) {
      assert.deepEqual([isTaken, error.code], [false, "INVALID_QUERY"], inspect({ seed, filter }));
      tally.refused++;
    }
  }
  assert.ok(tally.taken > tally.refused / 4 && tally.refused > tally.leftToServer, inspect(tally));
});
