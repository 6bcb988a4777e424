// Upserts. The server builds the new document from the filter as its optimizer leaves it, so the form matters.
import { Double, Long } from "mongodb";
import { update } from "./updates.mjs";
import { body, decimal, KEY, scalar, value } from "./values.mjs";

// prettier-ignore
const FILTERS = [
  {}, { a: 1 }, { a: null }, { a: [1, 2] }, { a: { p: 1 } }, { a: { $eq: decimal("5.00") } }, { b: 1, a: new Double(1) },
  { a: { $eq: 1, $gt: 0 } }, { a: { $gte: 1, $lte: 1 } }, { a: { $ne: 1 } }, { a: { $exists: true } },

  { a: { $in: [] } }, { _id: "k", b: 5, tags: { $in: [] } }, { a: { $in: [1] } }, { a: { $in: [null] } },
  { a: { $in: [[1]] } }, { a: { $in: [1, 2] } }, { a: { $in: [1, 1] } }, { a: { $in: [Long.fromInt(1), 1] } },
  { a: { $in: [1], $eq: 1 } }, { a: { $nin: [] }, b: 1 },

  { a: { $all: [] }, b: 1 }, { a: { $all: [1] } }, { a: { $all: [1, 1] } }, { a: { $all: [1, 2] } },
  { a: { $all: [{ $elemMatch: { p: 1 } }] } },

  { $and: [{ b: 1 }, { a: 2 }] }, { $and: [{ $and: [{ a: 1 }] }, {}] }, { $and: [{ a: 1 }, { a: 1 }] },
  { $and: [{ a: 1 }, { a: 2 }] },

  { $or: [{ a: 1 }] }, { $or: [{ a: 1, b: 2 }] }, { $or: [{ a: 1 }, { b: 2 }] }, { $or: [{ a: 1 }, { a: 2 }] },
  { $or: [{ a: 1 }, { a: 1 }] }, { $or: [{ a: 1 }, { b: { $in: [] } }] }, { $or: [{ a: 1 }, { b: { $all: [] } }] },
  { $or: [{ a: { $in: [] } }], b: 1 }, { $or: [{ a: 1 }, {}] },

  { $nor: [{ a: 1 }] }, { $nor: [{ a: { $ne: 1 } }] }, { $nor: [{ $nor: [{ a: 1 }] }] }, { $nor: [{}], b: 1 },
  { a: { $not: { $ne: 1 } } }, { a: { $not: { $eq: 1 } } }, { a: { $not: { $nin: [1] } } },

  { a: { $elemMatch: { $eq: 1 } } }, { a: { $elemMatch: { p: 1 } } }, { a: { $elemMatch: { $in: [] } }, b: 1 },

  { a: /x/ }, { a: { $eq: /x/ } }, { a: { $regex: "^x$" } }, { a: { $in: [/x/] } }, { a: { $in: [/x/, 1] } },
  { a: { $all: [/x/] } },

  { "a.q": 1, "a.p": 2 }, { "a.0": 1 }, { "a.p.q": 1, b: 1 }, { a: { p: 1 }, "a.p": 1 }, { "a.p": 1, a: { p: 1 } },
  { a: 1, "a.p": { $gt: 1 } }, { "a.p": 1, "a-": 1, a0: 1 }, { n: 5 }, { n: "x" }, { "n.p": 1 },

  { _id: null }, { _id: { $eq: null } }, { _id: { $in: [null] } }, { _id: { $in: [7] } }, { _id: { $in: [7, 8] } },
  { _id: { $gt: 7 } }, { b: 1, _id: new Double(7) }, { _id: { q: 1, p: 2 } }, { _id: {} }, { "_id.a": 1 },
  { "_id.b": 1, "_id.a": 2 }, { _id: { a: 1 }, "_id.a": 1 }, { _id: [7] }, { _id: /x/ }, { _id: { $eq: /x/ } },
  { $or: [{ _id: 7 }] }, { $and: [{ _id: 7 }, { _id: 7 }] }, { _id: { $all: [7, 8] } },

  { b: 1, 10: 1, 2: 1 }, { "a.10": 1, "a.2": 1, "a.p": 1 }, { a: new Map([["p", 1], ["2", 1]]) },

  { $expr: { $eq: ["$a", 1] } }, { b: 1, $expr: true }, { a: 1, $comment: "why" },
];

/** An upsert runs twice, since the second must find what the first made wherever the driver's does. */
const upsert = (method, filter, change, more) => ({
  documents: [],
  method,
  filter,
  change,
  options: { upsert: true },
  times: 2,
  ...more,
});

export const UPSERT_CASES = FILTERS.flatMap((filter) => [
  upsert("updateOne", filter, { $inc: { n: 1 }, $setOnInsert: KEY }),
  upsert("replaceOne", filter, { z: 1, ...KEY, a: 1 }),
]);

function randomFilter(r, depth = 2) {
  const list = () => r.many(0, 2, () => r.pick([1, 1, new Double(1), "x", null]));
  const condition = () =>
    r.one(
      () => value(r, 1),
      () => scalar(r),
      () => ({ [r.pick(["$eq", "$eq", "$ne", "$gte"])]: scalar(r) }),
      () => ({ [r.pick(["$in", "$in", "$all", "$nin"])]: list() }),
      () => r.pick([/x/, { $not: { $ne: 1 } }, { $elemMatch: { $eq: 1 } }]),
    );
  const field = () => [r.pick(["_id", "_id.a", "a", "a", "a.p", "b", "n", "meta.q", "tags", "2", "10"]), condition()];
  const logic = () => [r.pick(["$and", "$or", "$or", "$nor"]), r.many(1, 2, () => randomFilter(r, depth - 1))];
  return Object.fromEntries(r.many(1, depth + 1, () => (depth > 0 && r.chance(0.25) ? logic() : field())));
}

/** It starts from one document at most, so that no filter can match two. */
export function upsertCase(r) {
  const method = r.pick(["updateOne", "updateMany", "findOneAndUpdate", "replaceOne", "findOneAndReplace"]);
  const id = r.chance(0.15) ? { _id: r.pick([1, 7, null, { a: 1 }]) } : {};
  const operators = update(r);
  const change = /replace/i.test(method)
    ? { ...body(r), ...id }
    : { ...operators, $setOnInsert: { ...operators.$setOnInsert, ...KEY, ...id } };
  const returned = { returnDocument: r.pick(["before", "after"]), includeResultMetadata: r.chance(0.5) };
  return upsert(method, randomFilter(r), change, {
    documents: r.many(0, 1, () => ({ _id: 1, ...body(r) })),
    options: { upsert: true, ...(method.startsWith("find") && returned) },
  });
}
