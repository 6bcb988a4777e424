// `$expr`, `$regex`, `$type` and `$mod` in roles.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";
import { Long, ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, None, ReadWrite } from "../support/policies.mjs";

const { db } = await testDatabase();
const bare = db.collection("items");
const policyOf = (...access) => compile({ items: { access } });
const role = (filter, more) => ({ role: "one", filter, document: ReadWrite, delete: true, ...more });

const VALUES = [
  null,
  0,
  4,
  7.5,
  -3,
  Long.fromNumber(2 ** 40),
  "",
  "Ab",
  "x\nab",
  "é",
  true,
  new Date(5),
  new Date(9e12),
];
const ITEMS = [...VALUES, [], [4, "ab"], [[4]], { b: 4 }, [{ b: "ab" }], new ObjectId()]
  .flatMap((a) => [{ a }, { a, b: 4 }, { a, b: ["Ab", 4] }])
  .concat([{}, { b: null }])
  .map((fields, _id) => ({ _id, ...fields }));

/** A role's filter, and the same for `find` where it has to be written otherwise. */
const FILTERS = [
  [{ a: { $regex: "^ab", $options: "im" } }],
  [{ a: { $regex: /^.$/ } }],
  [{ "a.b": { $not: { $regex: "b$" } } }],
  [{ a: { $type: ["number", "objectId"] } }],
  [{ a: { $type: "array" } }],
  [{ a: { $elemMatch: { $type: 2, $regex: "a" } } }],
  [{ a: { $mod: [2, 0] } }],
  [{ a: { $mod: [2, -1] } }],
  [{ $expr: { $eq: ["$a", "$b"] } }],
  [{ $expr: { $lt: ["$a", "$b"] } }],
  [{ $expr: { $or: [{ $gte: ["$a.b", 4] }, { $not: ["$b"] }] } }],
  [{ $expr: { $lt: ["$a", "$$NOW"] } }],
  [{ $expr: { $in: ["$a", "$b"] } }, { $expr: { $in: ["$a", { $cond: [{ $isArray: "$b" }, "$b", []] }] } }],
];

for (const [filter, plain = filter] of FILTERS) {
  test(`${JSON.stringify(filter)} chooses what find does, in reads and in a write's check`, async () => {
    await load(db, { items: ITEMS });
    const expected = ids(await bare.find(plain).sort({ _id: 1 }).toArray());
    assert.ok(expected.length > 0 && expected.length < ITEMS.length);
    const policy = policyOf(role(filter));
    const items = policy.guard(db, ann).collection("items");
    const chosen = (verdicts) => ids(ITEMS.filter((_, index) => verdicts[index]));

    assert.deepEqual(ids(await readAll(db, policy, "items", ann)), expected);
    assert.deepEqual(ids(await bare.find(await items.accessFilter(), { sort: { _id: 1 } }).toArray()), expected);
    assert.deepEqual(chosen(await items.permissions(ids(ITEMS))), expected);
    assert.deepEqual(chosen(await Promise.all(ITEMS.map((item) => items.canInsert(item)))), expected);

    const masked = await readAll(
      db,
      policyOf(role(filter), { role: "other", document: None, fields: { c: 1 } }),
      "items",
      ann,
    );
    assert.deepEqual(
      masked,
      (await stored(db, "items")).map((item) => (expected.includes(item._id) ? item : { _id: item._id })),
    );
  });
}

test("an approver is not the author", async () => {
  await load(db, {
    items: [
      { _id: 1, author: "ann" },
      { _id: 2, author: "ben" },
    ],
  });
  const approving = role({ $expr: { $ne: ["$author", "%%user.id"] } }, { after: { approver: "%%user.id" } });
  const items = policyOf(approving, { role: "reader" }).guard(db, ann).collection("items");
  const approve = (_id) => items.updateOne({ _id }, { $set: { approver: "ann" } });
  await refusedIn(db, "items", () => approve(1));
  assert.equal((await approve(2)).modifiedCount, 1);
  assert.match((await items.explainAccess(1)).roles[0].reason, /\$expr/);
});

test("a share expires, also for a pipeline that was made before", async () => {
  const until = new Date(Date.now() + 3_600_000);
  await load(db, { items: [{ _id: 1 }], shares: [{ itemID: 1, user: "ann", until }] });
  const targetFilter = { user: "%%user.id", $expr: { $lt: ["$$NOW", "$until"] } };
  const policy = policyOf(
    role({}, { collection: { target: "shares", targetFilter, targetField: "itemID", localField: "_id" } }),
  );
  const [items, pipeline] = [policy.guard(db, ann).collection("items"), policy.pipeline("items", ann)];
  const reach = async () => [
    (await bare.aggregate(pipeline).toArray()).length,
    await items.countDocuments(),
    (await items.updateOne({ _id: 1 }, { $inc: { n: 1 } })).matchedCount,
  ];
  assert.deepEqual(await reach(), [1, 1, 1]);
  await db.collection("shares").updateOne({}, { $currentDate: { until: true } });
  await setTimeout(5);
  assert.deepEqual(await reach(), [0, 0, 0]);
});

test("an update cannot move a document out of a role that reads the time", async () => {
  await load(db, { items: [] });
  const items = policyOf(role({ $expr: { $lt: ["$$NOW", "$until"] } }))
    .guard(db, ann)
    .collection("items");
  const [past, future] = [-1, 1].map((sign) => new Date(Date.now() + sign * 3_600_000));
  await refusedIn(db, "items", () => items.insertOne({ until: past }));
  await items.insertOne({ until: future });
  await refusedIn(db, "items", () => items.updateOne({}, { $set: { until: past } }));
});

test("a time that the server sets in an update is not in the future", async () => {
  const role = { role: "author", after: { $expr: { $lte: ["$deletedAt", "$$NOW"] } }, document: ReadWrite };
  const notes = compile({ notes: { access: [role] } })
    .guard(db, ann)
    .collection("notes");
  await load(db, { notes: [{ _id: 1 }] });
  for (let round = 0; round < 5; round++) {
    for (const update of [{ $currentDate: { deletedAt: true } }, [{ $set: { deletedAt: "$$NOW" } }]])
      assert.equal((await notes.updateOne({ _id: 1 }, update)).matchedCount, 1);
  }
  await refusedIn(db, "notes", () =>
    notes.updateOne({ _id: 1 }, [{ $set: { deletedAt: { $add: ["$$NOW", 60_000] } } }]),
  );
});

test("a placeholder in $expr is a value, and null is unknown", async () => {
  await load(db, {
    items: [
      { _id: 1, a: "x" },
      { _id: 2, a: "$a" },
      { _id: 3, a: null },
    ],
  });
  const visible = async (expression, id) =>
    ids(await readAll(db, policyOf(role({ $expr: expression })), "items", as(id)));
  const isMine = { $eq: ["$a", "%%user.id"] };
  assert.deepEqual(await visible(isMine, "$a"), [2]);
  assert.deepEqual(await visible({ $in: ["$a", "%%user.id"] }, ["$a"]), [2]);
  for (const expression of [isMine, { $not: [isMine] }, { $gte: ["$a", "%%user.id"] }])
    assert.deepEqual(await visible(expression, null), []);
  await assert.rejects(visible({ $in: ["$a", "%%user.id"] }, "x"), { code: "INVALID_PAYLOAD_VALUE", path: "user.id" });
});

test("bad use of an operator is a ConfigError with its path", () => {
  for (const [filter, path] of [
    [{ a: { $regex: "%%user.id" } }, "a.$regex"],
    [{ a: { $regex: /^home-%%user.id/ } }, "a.$regex"],
    [{ a: { $regex: "(" } }, "a.$regex"],
    [{ a: { $options: "i" } }, "a.$options"],
    [{ a: /x/ }, "a"],
    [{ a: { $type: "strng" } }, "a.$type"],
    [{ a: { $mod: [0, 1] } }, "a.$mod"],
    [{ a: { $mod: ["%%user.id", 1] } }, "a.$mod"],
    [{ $expr: { $divide: ["$a", 0] } }, "$expr.$divide"],
    [{ $expr: { $eq: ["$a"] } }, "$expr.$eq"],
    [{ $expr: { $eq: ["$$ROOT", 1] } }, "$expr.$eq[0]"],
    [{ a: { $elemMatch: { $expr: { $eq: ["$b", 1] } } } }, "a.$elemMatch.$expr"],
  ])
    assert.throws(() => policyOf(role(filter)), { name: "ConfigError", path: `items.access[0].filter.${path}` });
});

test("a negated $expr works on a field with a multikey index", async (t) => {
  await load(db, { items: ITEMS });
  const index = await bare.createIndex({ a: 1 });
  t.after(() => bare.dropIndex(index));
  const isHigh = { $gte: ["$a", "u"] };
  const expected = ids(
    await bare.find({ $or: [{ _id: 0 }, { $expr: { $not: [isHigh] } }] }, { sort: { _id: 1 } }).toArray(),
  );
  const policy = policyOf(role({ $or: [{ _id: 0 }, { $nor: [{ $expr: isHigh }] }] }));
  assert.deepEqual(ids(await readAll(db, policy, "items", ann)), expected);
  const filter = await policy.guard(db, ann).collection("items").accessFilter();
  assert.deepEqual(ids(await bare.find(filter, { sort: { _id: 1 } }).toArray()), expected);
});
