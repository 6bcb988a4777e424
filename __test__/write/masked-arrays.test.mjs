// Arrays under a nested field rule: positions go by the user's view, and that view is the same at any depth.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, None, Read, ReadWrite, Update } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase({ w: 1 });
const policyOf = (...access) => compile({ docs: { access } });
const one = { _id: 1 };
const docs = policyOf({ role: "editor", document: ReadWrite, fields: { m: Update, "m.n": ReadWrite } })
  .guard(db, ann)
  .collection("docs");

test("$ is not carried between arrays that the user numbers otherwise", async () => {
  await load(db, { docs: [{ _id: 1, m: ["hidden", { n: "a" }, { n: "b" }], k: [10, 11, 12] }] });
  await refusedIn(db, "docs", () => docs.updateOne({ "m.n": "a" }, { $set: { "k.$": 1 } }));
  await refusedIn(db, "docs", () => docs.updateOne({ k: 11 }, { $set: { "m.$.n": "c" } }));
  await docs.updateOne({ "m.n": "a" }, { $set: { "m.$.n": "c" } });
  await docs.updateOne({ k: 11 }, { $set: { "k.$": 1 } });
  assert.deepEqual(await stored(db, "docs"), [{ _id: 1, m: ["hidden", { n: "c" }, { n: "b" }], k: [10, 1, 12] }]);
});

test("$pop does not remove a hidden element", async () => {
  await load(db, { docs: [{ _id: 1, m: ["hidden", { n: "a" }] }] });
  await refusedIn(db, "docs", () => docs.updateOne(one, { $pop: { m: -1 } }));
  await docs.updateOne(one, { $pop: { m: 1 } });
  await refusedIn(db, "docs", () => docs.updateMany({}, { $pop: { m: 1 } }));
  assert.deepEqual(await stored(db, "docs"), [{ _id: 1, m: ["hidden"] }]);
});

test("a random update by position does to the view what the driver does to a copy of it, or is refused", async () => {
  const counts = { landed: 0, refused: 0 };
  for (const seed of seeds(120)) {
    const random = seeded(seed);
    const m = ["a", "b", "c"].flatMap((n) => [...random.some(["hidden"], 0.2), { n }]).concat(random.some([null], 0.2));
    const [n, at, fresh] = [random.pick(["a", "b", "c"]), random.int(0, 2), { n: "new" }];
    const [filter, update, options] = random.pick([
      [one, { $pop: { m: random.pick([1, -1]) } }],
      [one, { $push: { m: { $each: [fresh], $position: random.int(-3, 3) } } }],
      [one, { $push: { m: { $each: [fresh], $slice: random.pick([-2, 2, 3]) } } }],
      [one, { $set: { [`m.${at}.n`]: "new" } }],
      [one, { $set: { "m.$[]": fresh } }],
      [one, { $set: { "m.$[e]": fresh } }, { arrayFilters: [{ "e.n": random.pick([n, { $ne: n }]) }] }],
      [{ "m.n": n }, { $set: { [random.pick(["k.$", "m.$.n"])]: "new" } }],
      [{ m: { $elemMatch: { n } } }, { $inc: { "k.$": 1 } }],
      [{ k: at }, { $set: { "m.$.n": "new" } }],
    ]);
    const start = { _id: 1, m, k: [0, 1, 2] };
    const hiddenIn = (document) => document.m.filter((item) => !item?.n);
    await load(db, { docs: [start], twin: [{ ...start, m: m.filter((item) => item?.n) }] });
    await db.collection("twin").updateOne(filter, update, options);
    const error = await docs.updateOne(filter, update, options).then(
      () => null,
      (thrown) => thrown,
    );
    const [after] = await stored(db, "docs");
    const label = JSON.stringify({ seed, m, filter, update, options });
    if (error) assert.deepEqual([error.code, after, hiddenIn(start).length > 0], ["UNAUTHORIZED", start, true], label);
    else
      assert.deepEqual(
        [await docs.findOne(), hiddenIn(after)],
        [...(await stored(db, "twin")), hiddenIn(start)],
        label,
      );
    counts[error ? "refused" : "landed"]++;
  }
  assert.ok(counts.landed > 50 && counts.refused > 15, JSON.stringify(counts));
});

const other = { role: "other", filter: { by: "ben" }, fields: { z: None } };

test("arrays nested at any depth are read, returned and written back alike under several roles", async () => {
  for (const seed of seeds(16)) {
    const random = seeded(seed);
    const leaf = () => random.pick([{ p: 1, q: 2 }, { p: [[3]] }, { q: 4 }, 5, null, []]);
    const nested = (depth) =>
      depth === 0
        ? leaf()
        : [...random.many(0, 1, leaf), nested(depth - 1), ...random.many(0, 2, () => nested(random.int(0, depth - 1)))];
    const start = { _id: 1, a: nested(random.int(4, 7)), n: 0 };
    const isShown = seed % 2;
    const fields = isShown ? { a: None, "a.p": Read } : { "a.p": None };
    const policy = policyOf(other, { role: "editor", document: ReadWrite, fields });
    const guarded = policy.guard(db, ann).collection("docs");
    await load(db, { docs: [start] });
    const [wanted] = await stored(db, "docs", { projection: isShown ? { "a.p": 1, n: 1 } : { "a.p": 0 } });
    assert.deepEqual(await readAll(db, policy, "docs", ann), [wanted], `seed ${seed}`);
    assert.deepEqual(await guarded.findOneAndUpdate(one, { $set: { n: 1 } }), wanted);
    await guarded.replaceOne(one, { ...(await guarded.findOne(one)), n: 2 });
    assert.deepEqual(await stored(db, "docs"), [{ ...start, n: 2 }]);
  }
});

test("past a thousand shown values in one array of the third level, the arrays in it are left out", async () => {
  const guarded = policyOf(other, { role: "reader", fields: { a: None, "a.p": Read } })
    .guard(db, ann)
    .collection("docs");
  const holding = (length, item) => [[[{ p: 0 }, Array.from({ length }, () => item)]]];
  await load(db, {
    docs: [holding(997, { p: 1 }), holding(998, { p: 1 }), holding(2000, "hidden")].map((a, _id) => ({ _id, a })),
  });
  const found = await guarded.find({}, { sort: { _id: 1 } }).toArray();
  assert.deepEqual(
    found.map(({ a }) => a),
    [holding(997, { p: 1 }), [[[{ p: 0 }]]], holding(0)],
  );
});
