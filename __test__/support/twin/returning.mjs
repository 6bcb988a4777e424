// findOneAndUpdate, findOneAndReplace and findOneAndDelete, with all that shapes what they return.
import { Double, Int32, Long } from "mongodb";
import { update } from "./updates.mjs";
import { body, documents, KEY } from "./values.mjs";

// prettier-ignore
const PROJECTIONS = [
  {}, { _id: 1 }, { _id: 0 }, { n: 1, a: 1 }, { n: true, _id: false }, { a: 0, tags: 0 },
  { "items.v": 1 }, { "items.v": 0 }, { "a.p": 1, "meta.q": 1 }, { meta: { q: 1 } }, { "tags.0": 1 },
  { tags: { $slice: 1 } }, { tags: { $slice: -2 }, n: 1 }, { items: { $slice: [1, 1] }, a: 0 },
  { items: { $elemMatch: { k: 2 } } }, { tags: { $elemMatch: { $gte: 1 } }, n: 1, meta: 1 },
  { copy: "$n", b: 1 }, { kind: { $type: "$n" } }, { kinds: { $type: "$meta.q" }, all: "$items.v", _id: 0 },
  { one: { $literal: 1 } }, { n: new Int32(1), _id: new Double(0), tags: { $slice: Long.fromInt(1) } }, { a: 0n },
  { kind: { $type: { $add: [Long.fromInt(1), 1] } } },
  // These fail: on some documents, and on all.
  { whole: { $toInt: "$b" } }, { size: { $size: "$a" } }, { n: { $toUper: "$b" } },
];

/** Each projection on a document that is found, on none, and on one that is inserted but not given back. */
export const PROJECTION_CASES = [...PROJECTIONS, { tags: { $elemMatch: { $gte: 1 } }, a: 0 }].flatMap((projection) =>
  [
    [1, false],
    [9, false],
    [9, true],
  ].map(([_id, upsert]) => ({
    documents: [{ _id: 1, tags: [0, 2], items: [{ k: 2, v: 1 }], n: 1, a: [], b: 1, ...KEY }],
    method: "findOneAndUpdate",
    filter: { _id },
    change: { $set: { z: 1 }, $setOnInsert: KEY },
    options: { projection, upsert },
  })),
);

export function returningCase(r) {
  const [filter, sort] = r.pick([
    [{ _id: 1 }],
    [{ _id: 9 }],
    [{}, { _id: -1 }],
    [{}, { n: r.pick([1, -1]), _id: 1 }],
    [{ b: { $ne: "x" } }, { "items.k": -1, _id: -1 }],
  ]);
  const operators = r.chance(0.5) ? update(r) : { $set: { z: 1 } };
  const [method, change] = r.pick([
    ["findOneAndUpdate", { ...operators, $setOnInsert: { ...operators.$setOnInsert, ...KEY } }],
    ["findOneAndReplace", body(r)],
    ["findOneAndDelete"],
  ]);
  const options = {
    ...(sort && { sort }),
    ...(r.chance(0.85) && { projection: r.pick(PROJECTIONS) }),
    ...(r.chance(0.4) && { includeResultMetadata: true }),
    ...(r.chance(0.5) && { promoteValues: false }),
    ...(change && { returnDocument: r.pick(["before", "after"]), upsert: r.chance(0.4) }),
  };
  return { documents: documents(r), method, filter, change, options };
}

/** The positional projection, where the server defines it: only conditions on the projected array meet an array. */
export function positionalProjectionCase(r) {
  const [k, least] = [r.int(1, 3), r.int(0, 5)];
  const item = () => ({ k: r.int(1, 3), v: r.int(0, 6), in: [1, 2] });
  const numbers = () => r.many(0, 4, () => r.int(0, 6));
  const stored = (_id) => ({
    _id,
    tags: numbers(),
    ...KEY,
    items: r.many(0, 4, item),
    meta: { p: numbers(), q: 1 },
    n: _id,
  });
  const [filter, path, hasRivalPositions] = r.pick([
    [{ tags: least }, "tags"],
    [{ tags: { $gte: least, $lt: 5 } }, "tags", true],
    [{ tags: { $in: [k, least], $ne: 6 }, n: { $gt: 0 } }, "tags"],
    [{ tags: { $elemMatch: { $gt: least } } }, "tags"],
    [{ tags: { $all: [least] } }, "tags"],
    [{ tags: { $all: [least, k] } }, "tags", true],
    [{ "items.k": k }, "items"],
    [{ "items.k": k }, "items.v"],
    [{ "items.k": k, "items.v": { $gte: least } }, "items", true],
    [{ "items.v": least, "items.k": k }, "items", true],
    [{ items: { $elemMatch: { k, v: { $gte: least } } } }, "items"],
    [{ "meta.p": { $gt: least } }, "meta.p"],
  ]);
  const projection = { [`${path}.$`]: 1, ...r.pick([{}, { n: 1 }, { _id: 0, twice: { $add: ["$n", "$n"] } }]) };
  const [method, change] = r.pick([["find"], ["findOneAndDelete"], ["findOneAndUpdate", { $inc: { n: 1 } }]]);
  const options = { projection, sort: { _id: 1 } };
  return { documents: [1, 2, 3].map(stored), method, filter, change, options, hasRivalPositions };
}
