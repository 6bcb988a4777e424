// A call of each guarded method with every kind of argument that it takes, and the data for it to work on.

const thing = (_id, by) => ({
  _id,
  by,
  team: "red",
  n: _id,
  items: [
    { k: 1, n: 0 },
    { k: 2, n: 10 },
  ],
});

export const CALL_DATA = {
  teams: [
    { _id: "red", members: ["ann"] },
    { _id: "blue", members: ["bob"] },
  ],
  things: [thing(1, "ann"), thing(2, "ann"), { ...thing(3, "bob"), team: "blue" }],
};

const filter = { n: { $in: [1, 2, 3] }, $or: [{ items: { $elemMatch: { k: 1 } } }, { $expr: { $gt: ["$n", 0] } }] };
const withVariable = { ...filter, $expr: { $gte: ["$n", "$$least.n"] } };
const update = {
  $set: { box: { list: [1, { a: 2 }] } },
  $inc: { "items.$[e].n": 1 },
  $push: { log: { $each: [{ a: 1 }], $slice: -3 } },
};
const arrayFilters = [{ "e.k": { $in: [1] } }];
const { _id, ...replacement } = thing(9, "ann");
const newFilter = { _id: 9, box: { $eq: { list: [1] } } };
const newUpdate = { $setOnInsert: replacement };

const sort = { n: -1, _id: 1 };
const projection = { by: 1, next: { $add: ["$n", 1] } };
const meaning = { let: { least: { n: 1 } }, collation: { locale: "en" }, hint: { _id: 1 } };
const reading = { ...meaning, readConcern: { level: "local" }, comment: { by: ["a test"] } };
const writing = { writeConcern: { w: 1 }, comment: { by: ["a test"] }, maxTimeMS: 60_000 };
const returning = { ...writing, sort, projection };
const join = {
  from: "things",
  let: { n: "$n" },
  pipeline: [{ $match: { $expr: { $eq: ["$n", "$$n"] } } }],
  as: "same",
};

/** The first word of each name is the method. */
export const CALLS = {
  find: [withVariable, { ...reading, sort, projection, skip: 1, limit: 5 }],
  findOne: [withVariable, { ...reading, sort: [["n", "desc"]], projection: ["by", "n"] }],
  countDocuments: [withVariable, { ...reading, limit: 5 }],
  distinct: ["by", withVariable, reading],
  aggregate: [[{ $match: withVariable }, { $lookup: join }, { $sort: sort }], reading],
  accessFilter: ["update", { readConcern: { level: "local" } }],
  explainAccess: [{ composite: [1] }, { readConcern: { level: "local" } }],
  insertOne: [thing(9, "ann"), writing],
  insertMany: [[thing(8, "ann"), thing(9, "ann")], { ...writing, ordered: true }],
  updateOne: [filter, update, { ...writing, arrayFilters, sort }],
  updateMany: [filter, update, { ...writing, arrayFilters }],
  replaceOne: [filter, replacement, { ...writing, sort }],
  deleteOne: [filter, writing],
  deleteMany: [filter, writing],
  findOneAndUpdate: [filter, update, { ...returning, arrayFilters, returnDocument: "after" }],
  findOneAndReplace: [filter, replacement, returning],
  findOneAndDelete: [filter, returning],
  "updateMany by a pipeline": [
    withVariable,
    [{ $set: { box: { list: ["$n", "$$least"] } } }],
    { ...writing, ...meaning },
  ],
  bulkWrite: [
    [
      { insertOne: { document: thing(8, "ann") } },
      { updateMany: { filter: withVariable, update, arrayFilters, collation: meaning.collation } },
      { replaceOne: { filter: newFilter, replacement, upsert: true } },
      { deleteOne: { filter: { _id: 1 }, hint: meaning.hint } },
    ],
    { ...writing, let: meaning.let, ordered: true },
  ],
  "updateOne that upserts": [newFilter, newUpdate, { ...writing, upsert: true }],
  "replaceOne that upserts": [newFilter, replacement, { ...writing, upsert: true }],
  "findOneAndUpdate that upserts": [newFilter, newUpdate, { ...returning, upsert: true, returnDocument: "after" }],
};

/** Makes the call, runs `rightAfter` before anything is awaited, and then reads the cursor if there is one. */
export async function perform(collection, name, args, rightAfter = () => {}) {
  const returned = collection[name.split(" ")[0]](...args);
  rightAfter();
  return returned.toArray?.() ?? returned;
}
