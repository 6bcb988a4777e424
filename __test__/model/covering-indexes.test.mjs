// An index that answers a query alone gives null for a missing field. No role may take the one for the other.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile } from "rolepipe";
import { shrunk } from "../support/adaptive.mjs";
import { ids, load, SHAPES, testDatabase } from "../support/database.mjs";
import { oracle } from "../support/oracle.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase();
const FIELDS = ["k", "p", "x", "_id"];
await load(db, { a: [], b: [], c: [] });
for (const name of ["a", "b", "c"])
  for (const first of FIELDS)
    await db.collection(name).createIndex({ [first]: 1, ...Object.fromEntries(FIELDS.map((field) => [field, 1])) });

function worldOf(r) {
  const field = () => r.pick(["p", "p", "x"]);
  const tellsApart = () =>
    r.pick([
      { [field()]: { $exists: r.chance(0.5) } },
      { [field()]: { $type: "null" } },
      { $expr: { [r.pick(["$eq", "$ne"])]: [`$${field()}`, null] } },
    ]);
  const roles = (target, accepted) =>
    r.many(2, 3, (index) => {
      const chosen =
        accepted && r.chance(0.6)
          ? { targetRoles: [r.pick(accepted).role] }
          : { targetFilter: r.pick([{}, { x: "%%x" }, tellsApart()]) };
      const collection = { target, localField: "k", targetField: r.pick(["_id", "k"]), ...chosen };
      const shown = r.pick([
        {},
        {},
        { document: 0 },
        { fields: { x: 0 } },
        { document: 0, fields: { k: 1, x: 1, seen: 5 } },
      ]);
      return {
        role: `role${index}`,
        ...(r.chance(0.8) && { filter: tellsApart() }),
        ...(r.chance(0.6) && { collection }),
        ...shown,
      };
    });
  const combine = () => r.pick(["first", "first", "union"]);
  const b = { access: roles("c"), combine: combine() };
  const document = (_id) => ({
    _id,
    k: r.int(0, 7),
    ...Object.fromEntries(r.some(["p", "x"]).map((name) => [name, r.pick([1, 1, null])])),
  });
  return {
    config: { a: { access: roles("b", b.access), combine: combine() }, b },
    data: Object.fromEntries(["a", "b", "c"].map((name) => [name, r.many(12, 12, document)])),
  };
}

test("a covering index changes no read, and no choice of what to write", async () => {
  for (const seed of seeds(20)) {
    const r = seeded(seed);
    const [{ config, data }, payload] = [worldOf(r), { x: 1 }];
    await load(db, data);
    const view = JSON.parse(JSON.stringify(await oracle(db, config, payload).viewOf("a")));
    const policy = compile(config, { ...shrunk(r), accessDefaults: { document: 5 } });
    const guarded = policy.guard(db, payload).collection("a");
    for (const [filter, passes] of [
      [{ _id: { $gte: 0 } }, () => true],
      [{ k: { $gte: 2 } }, ({ k }) => k >= 2],
      [{ k: 3 }, ({ k }) => k === 3],
      [{ _id: { $gte: 0 }, x: { $exists: false } }, ({ x }) => x === undefined],
    ]) {
      const about = (how) => inspect({ seed, how, filter, config }, { depth: null });
      const shown = (documents) => documents.map(({ _id, x }) => [_id, x ?? null]);
      assert.equal(await guarded.countDocuments(filter), view.filter(passes).length, about("count"));
      const chosen = ids(view.filter(passes));
      assert.deepEqual((await guarded.distinct("_id", filter)).sort(), chosen.toSorted(), about("distinct"));
      const united = [
        { $match: { _id: -1 } },
        { $unionWith: { coll: "a", pipeline: [{ $match: filter }, { $project: { _id: 1 } }] } },
      ];
      assert.deepEqual(
        ids(await guarded.aggregate([...united, { $sort: { _id: 1 } }]).toArray()),
        chosen,
        about("union"),
      );
      const { matchedCount } = await guarded.updateMany(filter, { $set: { seen: true } }, { writeConcern: { w: 1 } });
      assert.equal(matchedCount, chosen.length, about("update"));
      for (const limit of [1, 3, 100]) {
        const [query, expected] = [
          { sort: { _id: 1 }, limit, projection: { x: 1 } },
          shown(view.filter(passes).slice(0, limit)),
        ];
        assert.deepEqual(shown(await guarded.find(filter, query).toArray()), expected, about(limit));
        for (const shape of SHAPES)
          assert.deepEqual(
            shown(
              await db
                .collection("a")
                .aggregate(policy.pipeline("a", payload, { filter, ...query }, shape))
                .toArray(),
            ),
            expected,
            about([limit, shape]),
          );
      }
    }
    const joined = await policy
      .guard(db, payload)
      .collection("b")
      .aggregate([
        {
          $lookup: { from: "a", localField: "_id", foreignField: "k", pipeline: [{ $project: { _id: 1 } }], as: "all" },
        },
      ])
      .toArray();
    for (const { _id, all } of joined)
      assert.deepEqual(
        ids(all).sort(),
        ids(view.filter(({ k }) => k === _id)).sort(),
        inspect({ seed, config }, { depth: null }),
      );
  }
});
