// `undefined` in a caller's filter: the bare driver's meaning, or a refusal where that meaning does harm.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile } from "rolepipe";
import { caughtUp, keepImages, QUICKLY } from "../support/changes.mjs";
import { ids, load, refusedIn, stored } from "../support/database.mjs";
import { app, as, db, eachMongoose } from "../support/mongoose.mjs";
import { ReadWrite } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const USERS = [
  { _id: 1, a: 1, b: [{ c: 1 }] },
  { _id: 2, a: null, b: [{ d: 1 }] },
  { _id: 3, b: { c: null } },
  { _id: 4, a: [2, null], b: {} },
  { _id: 5, a: 2 },
];
const access = [{ role: "own", filter: { hidden: { $ne: true } }, document: ReadWrite, delete: true }];
const policy = compile({ users: { access } });
const reset = () => load(db, { users: [...USERS, { _id: 6, hidden: true }], twin: USERS });
const REFUSED = { name: "QueryError", code: "INVALID_QUERY", message: /undefined/ };

const dropping = db.client.db(db.databaseName, { ignoreUndefined: true });
/** The database, the call's options, and whether the driver then drops keys. */
const SETTINGS = [
  [db, {}, false],
  [dropping, { ignoreUndefined: false }, false],
  [dropping, {}, true],
  [db, { ignoreUndefined: true }, true],
];
const sides = (on) => [policy.guard(on, {}).collection("users"), on.collection("twin")];

/** A filter with one hole, as a function of what fills it. */
function template(r, depth = 2) {
  const field = r.pick(["_id", "_id", "a", "b.c"]);
  const [operator, list] = [
    r.pick(["$eq", "$ne", "$ne", "$gt", "$gte", "$lt", "$lte"]),
    r.pick(["$in", "$nin", "$all"]),
  ];
  const tested = r.pick([(x) => ({ [operator]: x }), (x) => ({ [list]: [1, x] }), (x) => ({ $ne: x, $lt: 5 })]);
  if (depth === 0 || r.chance(0.5))
    return r.pick([
      (x) => ({ [field]: x }),
      (x) => ({ [field]: tested(x) }),
      (x) => ({ [field]: tested(x) }),
      (x) => ({ [field]: { $not: tested(x) } }),
      (x) => ({ b: { $elemMatch: { c: tested(x) } } }),
      (x) => ({ $expr: { [operator]: [`$${field}`, x] } }),
    ]);
  const [inner, logic, other] = [
    template(r, depth - 1),
    r.pick(["$and", "$or", "$nor"]),
    r.pick([{ a: 2 }, { _id: { $gt: 1 } }]),
  ];
  return (x) => ({ [logic]: [inner(x), other] });
}

const sort = { _id: 1 };
const READS = {
  find: (on, filter, options) => on.find(filter, { ...options, sort }).toArray(),
  countDocuments: (on, filter, options) => on.countDocuments(filter, options),
  distinct: async (on, filter, options) => (await on.distinct("_id", filter, options)).sort(),
  aggregate: (on, $match, options) =>
    on.aggregate([{ $sort: sort }, { $facet: { found: [{ $match }] } }], options).toArray(),
};

test("random reads of many give what the driver gives", async () => {
  await reset();
  const tally = { same: 0, refused: 0 };
  for (const seed of seeds(300)) {
    const r = seeded(seed);
    const [filter, [on, options, drops], method] = [
      template(r)(undefined),
      r.pick(SETTINGS),
      r.pick(Object.keys(READS)),
    ];
    const [actual, wanted] = sides(on).map((side) => () => READS[method](side, filter, options));
    const report = inspect({ seed, method, filter, drops }, { depth: null });
    const expected = await wanted().catch((error) => error);
    const isRefused = expected instanceof Error || (drops && /_id: undefined/.test(report));
    if (isRefused) await assert.rejects(actual, { code: "INVALID_QUERY" }, report);
    else assert.deepEqual(await actual(), expected, report);
    tally[isRefused ? "refused" : "same"]++;
  }
  assert.ok(tally.refused < tally.same / 8, inspect(tally));
});

test("a random write does what the driver does, and reaches no document that some value would have spared", async () => {
  let [made, refused] = [0, 0];
  const $inc = { n: 1 };
  await reset();
  for (const seed of seeds(200)) {
    const r = seeded(seed);
    const [filterOf, [on, options]] = [template(r), r.pick(SETTINGS)];
    const filter = filterOf(undefined);
    const write = r.pick([
      (side) => side.updateMany(filter, { $inc }, options),
      (side) => side.deleteMany(filter, options),
      (side) => side.bulkWrite([{ updateMany: { filter, update: { $inc } } }], options),
    ]);
    const [guarded, twin] = sides(on);
    const report = inspect({ seed, filter, options }, { depth: null });
    const error = await write(guarded).then(
      () => undefined,
      (thrown) => thrown,
    );
    if (error) {
      assert.deepEqual([error.code, (await stored(db, "users")).slice(0, -1)], ["INVALID_QUERY", USERS], report);
      refused++;
      continue;
    }
    const reached = await twin.distinct("_id", filter, options);
    for (const value of [0, 1, 2, 3, 4, 5, 9]) {
      const meant = await twin.distinct("_id", filterOf(value));
      assert.ok(
        reached.every((id) => meant.includes(id)),
        report,
      );
    }
    await write(twin);
    assert.deepEqual((await stored(db, "users")).slice(0, -1), await stored(db, "twin"), report);
    made++;
    await reset();
  }
  assert.ok(made > refused / 12, inspect({ made, refused }));
});

test("findOne takes an undefined that excludes, or that matches nothing", async () => {
  await reset();
  for (const [on, options, drops] of SETTINGS) {
    const [guarded, twin] = sides(on);
    for (const filter of [
      { a: 1, _id: { $ne: undefined } },
      { a: { $ne: undefined } },
      { a: 2, _id: { $nin: [undefined, 4] } },
      { _id: { $in: [undefined, 2] } },
      ...(drops ? [] : [{ _id: undefined }, { a: { $gt: undefined } }, { $nor: [{ a: undefined }] }]),
    ])
      assert.deepEqual(
        await guarded.findOne(filter, { ...options, sort }),
        await twin.findOne(filter, { ...options, sort }),
      );
    for (const [filter, path] of [
      [{ token: undefined }, "filter.token"],
      [{ $or: [{ a: 9 }, { token: { $in: [undefined] } }] }, "filter.$or[1].token.$in[0]"],
      [{ $nor: [{ token: { $ne: undefined } }] }, "filter.$nor[0].token.$ne"],
      [{ $expr: { $lte: ["$token", undefined] } }, "filter.$expr.$lte[1]"],
    ])
      await assert.rejects(guarded.findOne(filter, options), { ...REFUSED, path });
  }
});

test("no write takes an undefined that would widen it, and no upsert takes any", async () => {
  await reset();
  const [users] = sides(db);
  const $set = { n: 1 };
  for (const filter of [{ a: undefined }, { _id: { $ne: undefined } }, { _id: { $nin: [undefined] } }])
    for (const write of [
      () => users.updateOne(filter, { $set }),
      () => users.replaceOne(filter, {}),
      () => users.deleteOne(filter),
      () => users.findOneAndUpdate(filter, { $set }),
      () => users.findOneAndDelete(filter),
      () => users.bulkWrite([{ deleteMany: { filter } }]),
    ])
      await refusedIn(db, "users", write, REFUSED);
  const filter = { _id: undefined };
  await refusedIn(db, "users", () => users.updateOne(filter, { $set }, { upsert: true }), REFUSED);
  await refusedIn(
    db,
    "users",
    () => users.bulkWrite([{ replaceOne: { filter, replacement: {}, upsert: true } }]),
    REFUSED,
  );
  assert.equal((await users.deleteMany({ _id: { $in: [undefined, 1] } })).deletedCount, 1);
});

test("pipeline() takes it as null, and watch as the driver does", async () => {
  await keepImages(db, "users");
  await reset();
  const stages = policy.pipeline("users", {}, { filter: { a: { $ne: undefined } }, sort });
  assert.deepEqual(ids(await dropping.collection("users").aggregate(stages).toArray()), [1, 5]);
  for (const [on, first] of [
    [db, 3],
    [dropping, 1],
  ]) {
    const stream = sides(on)[0].watch([{ $match: { "fullDocument.a": undefined } }], {
      ...QUICKLY,
      fullDocument: "required",
    });
    await caughtUp(stream);
    for (const _id of [1, 3]) await db.collection("users").updateOne({ _id }, { $inc: { n: 1 } });
    assert.deepEqual((await stream.next()).documentKey, { _id: first });
    await stream.close();
  }
});

eachMongoose((mongoose) =>
  test("is this title taken by another task?", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    const others = { _id: { $ne: undefined } };
    await runAs(as("boss"), async () => {
      assert.equal((await Task.find(others)).length, 2);
      assert.equal(await Task.countDocuments({ ...others, owner: undefined }), 2);
      assert.ok(await Task.exists({ title: "task 1", ...others }));
      assert.equal(await Task.findOne({ title: "task 3", ...others }), null);
      await assert.rejects(Task.findOne({ owner: undefined }), REFUSED);
      await refusedIn(db, "tasks", () => Task.deleteMany(others).exec(), REFUSED);
    });
  }),
);
