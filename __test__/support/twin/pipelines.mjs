// Updates by a pipeline. `$$NOW` and `$rand` are absent, since two calls never agree on them.
import { documents, KEY, number, value } from "./values.mjs";

const NAMES = ["a", "b", "n", "z", "meta", "tags", "2"];
const PATHS = [...NAMES, "meta.q", "meta.z", "a.p", "items.v"];

const expression = (r) =>
  r.one(
    () => `$${r.pick(PATHS)}`,
    () => ({ $literal: value(r) }),
    () => ({ $add: [`$${r.pick(["n", "n", "meta.q", "b"])}`, number(r)] }),
    () => r.pick(["$$REMOVE", "$$given", { $toDouble: "$n" }, { $size: { $objectToArray: "$$ROOT" } }]),
    () => ({ $concatArrays: ["$tags", ["$b"]] }),
    () => ({ $cond: [{ $eq: ["$b", "x"] }, "$n", "$a"] }),
  );

/** Each keeps the relation's key. */
const stage = (r) =>
  r.one(
    () => ({ [r.pick(["$set", "$addFields"])]: { [r.pick(PATHS)]: expression(r) } }),
    () => ({ $set: Object.fromEntries(r.many(1, 3, () => [r.pick(NAMES), expression(r)])) }),
    () => ({ $unset: r.pick([r.pick(PATHS), ["a", "meta.q"], "_id"]) }),
    () => ({ $project: r.pick([{ a: 0 }, { n: 1, key: 1, tags: 1 }, { _id: 0, key: 1, z: expression(r) }]) }),
    () => ({ $replaceWith: r.pick(["$$ROOT", { $mergeObjects: [{ z: 1, n: 0 }, "$$ROOT"] }, { ...KEY, n: "$n" }]) }),
    () => ({
      $replaceRoot: {
        newRoot: { $setField: { input: "$$ROOT", field: r.pick(["x.y", { $literal: "$x" }]), value: 1 } },
      },
    }),
  );

export const pipeline = (r) => r.many(1, 3, () => stage(r));

export function pipelineCase(r) {
  const [method, filter, more] = r.pick([
    ["updateOne", { _id: 1 }],
    ["updateOne", { _id: r.pick([1, 9]), ...KEY }, { upsert: true }],
    ["updateOne", { ...KEY, "meta.q": "none" }, { upsert: true }],
    ["updateMany", r.pick([{}, { $expr: { $gte: ["$n", "$$given"] } }])],
    ["findOneAndUpdate", { _id: 2 }, { returnDocument: r.pick(["before", "after"]), promoteValues: false }],
  ]);
  const options = { let: { given: number(r) }, ...more };
  // After an updateMany that fails, the sides need not hold the same documents.
  const times = method === "updateMany" ? 1 : r.pick([1, 2]);
  return { documents: documents(r), method, filter, change: pipeline(r), options, times };
}
