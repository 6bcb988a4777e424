// Random updates. `$currentDate` is absent, since two calls never agree on the time.
import { Double, Long } from "mongodb";
import { decimal, documents, item, KEY, number, scalar, value } from "./values.mjs";

// prettier-ignore
const PATHS = [
  "a", "b", "n", "z", "2", "10", "a.p", "a.0", "a.10", "z.q.p", "z.0", "meta.p", "meta.z", "meta.2", "tags", "tags.1",
  "tags.6", "tags.p", "items.0.v", "items.4.v", "items.v", "items.$[].v", "tags.$[]",
];
const NUMBER_PATHS = ["n", "n", "n", "n", "meta.q", "meta.q", "items.0.v", "items.$[].v", "z", "b", "tags.0"];
const ARRAY_PATHS = ["tags", "tags", "tags", "tags", "items", "a", "z", "meta.p"];
const RENAME_PATHS = ["a", "b", "n", "z", "2", "meta.q", "meta.z", "a.p", "tags.0", "items.0.v"];

const root = (path) => path.split(".")[0];
const whole = (r, low, high) => r.pick([Number, Long.fromInt, (n) => new Double(n)])(r.int(low, high));

const bits = (r) => r.pick([1, 6, -2, Long.fromInt(3), Long.MIN_VALUE]);

const condition = (r) =>
  r.one(
    () => ({ [r.pick(["$eq", "$ne", "$gt", "$lte"])]: scalar(r) }),
    () => ({ [r.pick(["$in", "$nin"])]: r.many(0, 2, () => scalar(r)) }),
    () => r.pick([{ $in: [] }, /^x/i, { $type: "number" }, { $mod: [2, 1] }, { $exists: true }]),
  );

function pushed(r) {
  const modifiers = { $position: whole(r, -3, 3), $slice: whole(r, -3, 3), $sort: r.pick([1, -1, { v: -1, k: 1 }]) };
  const $each = r.many(0, 3, () => (r.chance(0.3) ? item(r) : scalar(r)));
  return { $each, ...Object.fromEntries(r.some(Object.entries(modifiers))) };
}

function renamed(r) {
  const from = r.pick(RENAME_PATHS);
  return ["$rename", from, r.pick(RENAME_PATHS.filter((path) => root(path) !== root(from)))];
}

/** An operator, a path and an operand. */
const clause = (r) =>
  r.one(
    () => ["$set", r.pick(PATHS), value(r)],
    () => ["$setOnInsert", r.pick(PATHS), value(r)],
    () => ["$unset", r.pick(PATHS), ""],
    () => ["$inc", r.pick(NUMBER_PATHS), number(r)],
    () => ["$mul", r.pick(NUMBER_PATHS), number(r)],
    () => [r.pick(["$min", "$max"]), r.pick(NUMBER_PATHS), r.chance(0.7) ? number(r) : value(r)],
    () => ["$push", r.pick(ARRAY_PATHS), r.chance(0.7) ? pushed(r) : value(r)],
    () => ["$addToSet", r.pick(ARRAY_PATHS), r.chance(0.5) ? { $each: r.many(0, 4, () => scalar(r)) } : value(r)],
    () => ["$pull", r.pick(ARRAY_PATHS), r.chance(0.6) ? condition(r) : scalar(r)],
    () => ["$pull", "items", r.chance(0.5) ? { v: condition(r) } : { k: r.int(1, 3) }],
    () => ["$pullAll", r.pick(ARRAY_PATHS), r.many(0, 3, () => scalar(r))],
    () => ["$pop", r.pick(ARRAY_PATHS), r.pick([1, -1, Long.fromInt(1), new Double(-1), decimal("1")])],
    () => renamed(r),
    () => [
      "$bit",
      r.pick(NUMBER_PATHS),
      Object.fromEntries(r.many(1, 2, () => [r.pick(["and", "or", "xor"]), bits(r)])),
    ],
  );

/** Each root field is touched once, so the update is well formed. */
export function update(r) {
  const [result, touched] = [{}, new Set()];
  for (const [operator, path, operand] of r.many(1, r.pick([1, 3]), () => clause(r))) {
    const roots = [path, ...(operator === "$rename" ? [operand] : [])].map(root);
    if (roots.some((name) => touched.has(name))) continue;
    for (const name of roots) touched.add(name);
    result[operator] = { ...result[operator], [path]: operand };
  }
  return result;
}

export function operatorCase(r) {
  const [method, filter] = r.pick([
    ["updateOne", { _id: 1 }],
    ["updateOne", { _id: { $in: [2, 9] }, b: { $ne: "x" } }],
    ["updateMany", r.pick([{}, { n: { $gte: 1 } }])],
  ]);
  return { documents: documents(r), method, filter, change: update(r) };
}

export function positionalCase(r) {
  const [k, tag] = [r.int(1, 3), r.pick([5, "x"])];
  const [path, filter, arrayFilters] = r.pick([
    ["tags.$", { tags: tag }],
    ["tags.$", { tags: condition(r) }],
    ["tags.$", { tags: { $elemMatch: { $gte: 1 } } }],
    ["tags.$", { $or: [{ tags: tag }, { b: "x" }] }],
    ["tags.$", { "items.k": k }],
    ["tags.$", {}],
    ["items.$.v", { "items.k": k }],
    ["items.$.v", { "items.k": k, "items.v": { $gte: 1 } }],
    ["items.$.v", { "items.k": k, tags: tag }],
    ["items.$.w", { items: { $elemMatch: { k, v: { $ne: 5 } } } }],
    ["tags.$[e]", {}, [{ e: condition(r) }]],
    ["items.$[e].v", {}, [{ "e.k": { $in: r.some([1, 2, 3], 0.3) } }]],
    ["items.$[e].v", {}, [{ "e.v": condition(r) }]],
    ["items.$[e].w", {}, [{ $or: [{ "e.k": k }, { "e.v": 5 }] }]],
    ["a.$[].$[e]", {}, [{ e: { $ne: 5 } }]],
  ]);
  const change = { [r.pick(["$set", "$set", "$inc", "$mul", "$max", "$unset"])]: { [path]: number(r) } };
  const [method, id] = r.pick([["updateOne", { _id: 1 }], ["updateMany"]]);
  const options = arrayFilters && { arrayFilters };
  return { documents: documents(r), method, filter: { ...id, ...filter }, change, options };
}

const STORED = { _id: 1, ...KEY, n: 1, b: "x", tags: [1, 2], meta: { q: 1 }, a: Long.MAX_VALUE };

/** Updates that the server fails, by their flaw. See `differences.mjs` for what each flaw allows. */
const FLAWED = {
  malformed: [
    { $sett: { n: 1 } },
    { $set: { n: 1 }, $inc: { n: 1 } },
    { $set: { meta: 1, "meta.q": 1 } },
    { $set: { "meta..q": 1 } },
    { $set: { "": 1 } },
    { $set: { "$[].q": 1 } },
    { $rename: { n: "n" } },
  ],
  leadingZeros: [{ $set: { "tags.01": 5 } }, { $unset: { "tags.00": "" } }],
  operand: [
    { $set: { "tags.$[]": 1, "tags.0": 2 } },
    { $inc: { n: "1" } },
    { $mul: { n: null } },
    { $pop: { tags: 2 } },
    { $pullAll: { tags: 1 } },
    { $push: { tags: { $each: 1 } } },
    { $push: { tags: { $each: [], $slice: 0.5 } } },
    { $push: { tags: { $each: [], $sort: 2 } } },
    { $addToSet: { tags: { $each: 1 } } },
    { $bit: { n: { and: 0.5 } } },
    { $bit: { n: { nand: 1 } } },
    { $set: { "tags.$[unnamed]": 1 } },
    { $currentDate: { n: 1 } },
    { $pull: { tags: { $regex: "(" } } },
    [{ $set: { n: { $toUper: "$b" } } }],
  ],
  storedValue: [
    { $inc: { b: 1 } },
    { $inc: { a: 1 } },
    { $mul: { a: 2 } },
    { $set: { "n.p": 1 } },
    { $set: { "tags.p": 1 } },
    { $set: { "n.$[]": 1 } },
    { $set: { "z.$[]": 1 } },
    { $push: { n: 1 } },
    { $addToSet: { n: 1 } },
    { $pull: { n: 1 } },
    { $pop: { n: 1 } },
    { $rename: { "tags.0": "z" } },
    { $set: { _id: 2 } },
    { $unset: { _id: "" } },
    { $bit: { b: { and: 1 } } },
    [{ $set: { _id: 2 } }],
    [{ $replaceWith: "$b" }],
  ],
};

/** Each flawed update, on a document and on none. */
export const FLAWED_CASES = [
  ...Object.entries(FLAWED).flatMap(([flaw, changes]) => changes.map((change) => ({ change, flaw }))),
  { change: { $set: { n: 2 } }, options: { arrayFilters: [{ unused: 1 }] } },
  { change: { $set: { n: 2 } }, options: { arrayFilters: [{ unused: 1 }], upsert: true } },
  { change: { $set: { n: 2 } }, options: { hint: "no such index" } },
  { change: { $set: { n: 2 } }, options: { collation: { locale: "nowhere" } } },
].flatMap((flawed) => [1, 9].map((_id) => ({ documents: [STORED], method: "updateOne", filter: { _id }, ...flawed })));
