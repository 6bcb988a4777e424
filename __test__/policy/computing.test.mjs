// Each operator of a role's `$expr` exists in the core and as an expression for the server. Both must give the server's own result.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { Binary, Decimal128, Double, Long, MaxKey, ObjectId, Timestamp } from "mongodb";
import { compile } from "rolepipe";
import { EXACT, ids, load, readAll, testDatabase } from "../support/database.mjs";
import { Create, Read } from "../support/policies.mjs";

const { db } = await testDatabase();
const decimal = Decimal128.fromString;
const ID = new ObjectId("65a000000000000000000001");
const [JANUARY_31, MISSING] = [new Date("2024-01-31T10:00:00.123Z"), Symbol("missing")];
// prettier-ignore
const VALUES = [
  MISSING, null, 0, 1, -13, 2 ** 31 - 1, 1.5, new Double(2), -0, NaN, Infinity, 1e300, Long.MAX_VALUE, Long.MIN_VALUE,
  Long.fromString("9007199254740993"), decimal("0.1"), decimal("2.0"), decimal("1E+40"), decimal("NaN"), JANUARY_31, new Date(-1000),
  new Date(8e15), ID, ID.toHexString(), "", "é", true, [], [1, "a"], [new Double(1), 1], [null], { a: 1 }, new Binary([5]),
  new Timestamp({ t: 1, i: 1 }), new MaxKey(),
];

const dateBy = (operator, unit) => ({ [operator]: { startDate: "$a", unit, amount: "$b" } });
/** Each with operands for which it must be known. */
const COMPUTED = [
  [{ $add: ["$a", "$b"] }, [1, 1.5], [JANUARY_31, -13], [VALUES[15], 1]],
  [{ $subtract: ["$a", "$b"] }, [1, -13], [JANUARY_31, JANUARY_31], [JANUARY_31, 1]],
  [dateBy("$dateAdd", "month"), [JANUARY_31, 1], [ID, -13]],
  [dateBy("$dateSubtract", "year"), [JANUARY_31, 1]],
  [dateBy("$dateAdd", "day"), [JANUARY_31, -13]],
  [dateBy("$dateSubtract", "millisecond"), [ID, 1]],
  [{ $setIsSubset: ["$a", "$b"] }, [VALUES[29], VALUES[28]]],
  [{ $size: { $setIntersection: ["$a", "$b"] } }, [VALUES[29], VALUES[28]]],
  [{ $size: "$a" }, [VALUES[28]]],
  [{ $toString: "$a" }, [ID], [JANUARY_31], [-13], [true]],
  [{ $toObjectId: "$a" }, [ID.toHexString()], [ID]],
];

const AS_DIGITS = { $toString: { $cond: [{ $isNumber: "$a" }, { $toLong: "$a" }, "$a"] } };

const documentOf = ([a, b = MISSING], _id) =>
  Object.fromEntries(Object.entries({ _id, a, b }).filter(([, value]) => value !== MISSING));

/** The `_id`s for which the filter holds, once the server and the check of a write agree. */
async function holdingFor(filter, documents) {
  const policy = compile({ assets: { access: [{ role: "r", filter, document: Read | Create }] } });
  const read = ids(await readAll(db, policy, "assets", {}, { projection: { _id: 1 } }));
  const refusal = await policy
    .guard(db, {})
    .collection("assets")
    .insertMany(documents)
    .catch((error) => error);
  const refused = new Set(refusal.unauthorizedDocuments?.map(({ index }) => index));
  const differing = documents.filter(({ _id }) => read.includes(_id) === refused.has(_id));
  assert.deepEqual(differing, [], inspect({ filter, differing }, { depth: null }));
  return read;
}

for (const [computed, ...ordinary] of COMPUTED) {
  test(`${JSON.stringify(computed)} is the server's result or unknown, on a read and a write alike`, async () => {
    const isBinary = JSON.stringify(computed).includes("$b");
    const operands = VALUES.flatMap((a) => (isBinary ? VALUES.map((b) => [a, b]) : [[a]]));
    const documents = [...ordinary, ...operands].map(documentOf);
    await load(db, { assets: documents });
    const known = await holdingFor({ $expr: { $ne: [computed, "no result"] } }, documents);
    assert.deepEqual(known.slice(0, ordinary.length), [...ordinary.keys()]);
    assert.deepEqual(await holdingFor({ $expr: { $not: [{ $eq: [computed, "no result"] }] } }, documents), known);

    // The bare operator would throw on a value that it cannot take.
    const stages = [
      { $match: { _id: { $in: known } } },
      { $project: { result: computed.$toString ? AS_DIGITS : computed } },
    ];
    for (const { _id, result } of await db.collection("assets").aggregate(stages, EXACT).toArray()) {
      assert.notEqual(result ?? null, null);
      documents[_id].result = result;
    }
    await load(db, { assets: documents });
    assert.deepEqual(await holdingFor({ $expr: { $eq: [computed, "$result"] } }, documents), known);
  });
}

test("a month is added exactly to a date before 1970", async () => {
  const documents = [{ _id: 0, a: new Date(-1), b: 1, result: new Date("1970-01-31T23:59:59.999Z") }];
  await load(db, { assets: documents });
  assert.deepEqual(await holdingFor({ $expr: { $eq: [dateBy("$dateAdd", "month"), "$result"] } }, documents), [0]);
});

test("an order with a computed value is known only within one type", async () => {
  const documents = VALUES.flatMap((a) => VALUES.map((b) => [a, b])).map(documentOf);
  await load(db, { assets: documents });
  const order = (operator) => holdingFor({ $expr: { [operator]: [{ $ifNull: ["$a", null] }, "$b"] } }, documents);
  const known = [...(await order("$lt")), ...(await order("$gte"))];
  const kindOf = (value) =>
    typeof value === "number" || /Long|Double|Decimal/.test(value._bsontype)
      ? String(value) === "NaN"
      : value.constructor;
  const isComparable = ({ a = null, b = null }) => a !== null && b !== null && kindOf(a) === kindOf(b);
  assert.deepEqual(
    known.sort((a, b) => a - b),
    ids(documents.filter(isComparable)),
  );
});

test("a test of bits is the server's, and is unknown where the field has none", async () => {
  const documents = [
    5,
    2,
    -1,
    new Double(4),
    new Binary([5]),
    [2, 5],
    MISSING,
    null,
    "5",
    1.5,
    1e300,
    decimal("5"),
    [],
  ].map((a, _id) => documentOf([a], _id));
  await load(db, { assets: documents });
  const withBits = [0, 1, 2, 3, 4, 5];
  for (const operator of ["$bitsAllSet", "$bitsAnySet", "$bitsAllClear", "$bitsAnyClear"]) {
    for (const mask of [5, [1], [0, 70], new Binary([6])]) {
      const filter = { a: { [operator]: mask } };
      const bare = ids(
        await db
          .collection("assets")
          .find({ ...filter, _id: { $in: withBits } })
          .toArray(),
      );
      assert.deepEqual(await holdingFor(filter, documents), bare);
      const others = withBits.filter((id) => !bare.includes(id));
      assert.deepEqual(await holdingFor({ a: { $not: filter.a } }, documents), others);
    }
  }
});

test("a computation that cannot be kept safe is a ConfigError", () => {
  const startDate = "$a";
  for (const [$expr, message] of [
    [{ $size: ["$a", "$b"] }, /one operand/],
    [{ $dateAdd: { startDate, unit: "days", amount: 1 } }, /did you mean "day"/],
    [{ $dateAdd: { startDate, unit: "day", amount: 1, timezone: "Europe/Paris" } }, /UTC/],
    [{ $eq: ["$a", "$$OLD.a"] }, /only after/],
    [{ $eq: ["$a", "$$DOC.a"] }, /only targetFilter/],
    [Array.from({ length: 9 }).reduce((inner) => ({ $toString: inner }), "$a"), /at most 8/],
  ])
    assert.throws(() => compile({ a: { access: [{ role: "r", filter: { $expr } }] } }), {
      name: "ConfigError",
      message,
    });
});
