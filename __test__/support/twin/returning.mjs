// findOneAndUpdate, findOneAndReplace and findOneAndDelete, with all that shapes what they return.
import { update } from "./updates.mjs";
import { body, documents, KEY } from "./values.mjs";

// prettier-ignore
const PROJECTIONS = [
  {}, { _id: 1 }, { _id: 0 }, { n: 1, a: 1 }, { n: true, _id: false }, { a: 0, tags: 0 },
  { "items.v": 1 }, { "items.v": 0 }, { "a.p": 1, "meta.q": 1 }, { meta: { q: 1 } }, { "tags.0": 1 },
  { tags: { $slice: 1 } }, { tags: { $slice: -2 }, n: 1 }, { items: { $slice: [1, 1] }, a: 0 },
  { items: { $elemMatch: { k: 2 } } }, { tags: { $elemMatch: { $gte: 1 } }, n: 1, meta: 1 },
  { copy: "$n", b: 1 }, { kind: { $type: "$n" } }, { kinds: { $type: "$meta.q" }, all: "$items.v", _id: 0 },
  { one: { $literal: 1 } },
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
