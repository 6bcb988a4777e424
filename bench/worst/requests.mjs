// The costliest requests of at most 1 MB that we could build. `refused` marks those that must pass a budget.
import { z } from "zod";

const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const keyed = (length, make) => Object.fromEntries(times(length, make));
const short = (index) => `k${index.toString(36)}`;

const own = { role: "own", filter: { by: "%%id" }, document: 7, delete: true };
const related = (index) => ({
  role: `role${index}`,
  collection: {
    target: "projects",
    targetFilter: { [`m${index}`]: "%%id" },
    targetField: "_id",
    localField: `p${index}`,
  },
  document: 7,
  fields: { [`f${index}`]: 0 },
});
const masking = (index) => ({
  role: `role${index}`,
  filter: { [`t${index}`]: "%%id" },
  document: 7,
  fields: { [`f${index}`]: 0 },
});

const ONE_ROLE = { access: [own] };
const FIVE_RELATIONS = { access: times(5, related) };
const MOST_RELATIONS = { access: times(128, related) };
const MOST_ROLES = { access: times(500, masking) };
const LISTED = {
  access: times(500, (index) => ({ role: `role${index}`, filter: { [`t${index}`]: { $in: "%%list" } } })),
};
const SCHEMA = {
  schema: z.looseObject({ tags: z.array(z.string()).optional(), items: z.array(z.unknown()).optional() }),
  access: [{ ...own, validators: { update: { validator: () => true } } }],
};

const zeros = (length) => times(length, () => 0);
/** Unlike a list of plain values, it must be spelled out for the planner. */
const mixed = (length) => times(length, (index) => (index % 2 ? [] : 0));
/** Only this process is measured, so the server need not finish. */
const find = (filter, options) => ["findOne", filter, { ...options, maxTimeMS: 500 }];
const update = (change, options) => ["updateOne", { _id: 0 }, change, options];

/** `call` gives a guarded method's name and its arguments. `stored` gives the documents that are there first. */
export const WORST_REQUESTS = {
  "5,000 $unionWith stages": {
    rules: FIVE_RELATIONS,
    refused: true,
    call: () => ["aggregate", times(5000, () => ({ $unionWith: "assets" }))],
  },
  "as many $unionWith stages as fit the budget": {
    rules: FIVE_RELATIONS,
    call: () => ["aggregate", times(60, () => ({ $unionWith: "assets" }))],
  },
  "10,000 joins on a hidden field": {
    rules: FIVE_RELATIONS,
    refused: true,
    call: () => [
      "aggregate",
      times(10_000, () => ({ $lookup: { from: "assets", localField: "a", foreignField: "f1", as: "b" } })),
    ],
  },
  "40,000 $unionWith stages under 500 roles": {
    rules: MOST_ROLES,
    refused: true,
    call: () => ["aggregate", times(40_000, () => ({ $unionWith: "assets" }))],
  },
  "an $in of 499,000 values": { rules: ONE_ROLE, call: () => find({ a: { $in: zeros(499_000) } }) },
  "an $in of 499,000 values under 128 relations": {
    rules: MOST_RELATIONS,
    refused: true,
    call: () => find({ a: { $in: zeros(499_000) } }),
  },
  "an $in of 130,000 values under five relations": {
    rules: FIVE_RELATIONS,
    call: () => find({ a: { $in: zeros(130_000) } }),
  },
  "an $in of 390,000 values and arrays": { rules: ONE_ROLE, call: () => find({ a: { $in: mixed(390_000) } }) },
  "an $in of 85,000 values and arrays under five relations": {
    rules: FIVE_RELATIONS,
    call: () => find({ a: { $in: mixed(85_000) } }),
  },
  "a write's $in of 390,000 values and arrays": {
    rules: SCHEMA,
    stored: () => [{ a: 0 }],
    call: () => ["updateOne", { a: { $in: mixed(390_000) } }, { $set: { b: 1 } }],
  },
  "a 1 MB string under 128 relations": {
    rules: MOST_RELATIONS,
    refused: true,
    call: () => find({ a: "x".repeat(999_000) }),
  },
  "an $or of 60,000 branches": {
    rules: ONE_ROLE,
    call: () => find({ $or: times(60_000, (index) => ({ a: index % 10 })) }),
  },
  "an $or of 300,000 empty branches, 45 levels down": {
    rules: ONE_ROLE,
    call: () => find(times(45, String).reduce((inner) => ({ $nor: [inner] }), { $or: times(300_000, () => ({})) })),
  },
  "an $or on hidden fields under 500 roles": {
    rules: MOST_ROLES,
    refused: true,
    call: () => find({ $or: times(70_000, (index) => ({ [`f${index % 500}`]: 0 })) }),
  },
  "a 500 kB field name over 60,000 conditions": {
    rules: ONE_ROLE,
    call: () => find({ ["x".repeat(500_000)]: { $elemMatch: { $or: times(60_000, (index) => ({ a: index % 10 })) } } }),
  },
  "a sort by 100,000 fields": {
    rules: FIVE_RELATIONS,
    refused: true,
    call: () => find({}, { sort: keyed(100_000, (index) => [short(index), 1]) }),
  },
  "4,000 deep $slice projections": {
    rules: ONE_ROLE,
    refused: true,
    call: () => find({}, { projection: keyed(4000, (index) => [short(index) + ".a".repeat(98), { $slice: 1 }]) }),
  },
  "a projection of 50,000 fields under a 400 kB name": {
    rules: ONE_ROLE,
    refused: true,
    call: () => find({}, { projection: { ["x".repeat(400_000)]: keyed(50_000, (index) => [short(index), 1]) } }),
  },
  "a payload list of 499,000 values in 500 roles": {
    rules: LISTED,
    refused: true,
    payload: () => ({ list: zeros(499_000) }),
    call: () => find({}),
  },
  "twenty positions past a million": {
    rules: SCHEMA,
    refused: true,
    stored: () => [{ tags: [] }],
    call: () => update({ $set: keyed(20, (index) => [`tags.${(index + 1) * 1_000_000}`, "x"]) }),
  },
  "as much padding as fits the budget": {
    rules: SCHEMA,
    stored: () => [{ tags: [] }],
    call: () => update({ $set: { "tags.49000": "x" } }),
  },
  "the same for 20 documents": {
    rules: SCHEMA,
    stored: () => times(20, () => ({ items: [] })),
    call: () => ["updateMany", {}, { $set: { "items.49000": "x" } }],
  },
  "padding in an upsert": {
    rules: SCHEMA,
    refused: true,
    call: () => [
      "updateOne",
      { b: [] },
      { $inc: keyed(20, (index) => [`b.${(index + 1) * 1_000_000}`, 1]) },
      { upsert: true },
    ],
  },
  "a 500 kB value for each of 100,000 elements": {
    rules: SCHEMA,
    refused: true,
    stored: () => [{ items: zeros(100_000) }],
    call: () => update({ $set: { "items.$[]": "x".repeat(500_000) } }),
  },
  "$addToSet of 120,000 values to 120,000": {
    rules: SCHEMA,
    stored: () => [{ items: zeros(120_000) }],
    call: () => update({ $addToSet: { items: { $each: times(120_000, Number) } }, $set: { tags: 0 } }),
  },
  "$unset of 32,000 nested fields": {
    rules: SCHEMA,
    stored: () => [{ a: keyed(3000, (index) => [short(index), 0]) }],
    call: () => update({ $unset: keyed(32_000, (index) => [`a.${short(index)}`, 1]), $set: { tags: 0 } }),
  },
  "an array of 249,000 values that the schema rejects": {
    rules: SCHEMA,
    stored: () => [{}],
    call: () => update({ $set: { tags: zeros(249_000) } }),
  },
  "a stored array of 1,400,000 values under a validator": {
    rules: { access: SCHEMA.access },
    stored: () => [{ items: times(1_400_000, () => null) }],
    call: () => update({ $set: { a: 1 } }),
  },
  "a stored array of 245,000 values under a schema": {
    rules: SCHEMA,
    stored: () => [{ items: zeros(245_000) }],
    call: () => update({ $push: { items: 1 } }),
  },
  "a 500 kB update of 20 documents": {
    rules: SCHEMA,
    stored: () => times(20, (n) => ({ n })),
    call: () => ["updateMany", {}, { $set: { items: zeros(249_000) } }],
  },
  "an update of 100,000 fields under 500 roles": {
    refused: true,
    rules: MOST_ROLES,
    stored: () => [{ t499: "ann" }],
    call: () => update({ $set: keyed(100_000, (index) => [short(index), 0]) }),
  },
  "a replacement of 32,000 fields": {
    rules: SCHEMA,
    stored: () => [keyed(50, (index) => [short(index), 1])],
    call: () => ["replaceOne", { _id: 0 }, { by: "ann", tags: 0, ...keyed(32_000, (index) => [short(index), 0]) }],
  },
  "a new document with 150,000 keys": {
    rules: FIVE_RELATIONS,
    call: () => ["insertOne", { p0: times(150_000, Number) }],
  },
  "330,000 new documents that are refused": { rules: ONE_ROLE, call: () => ["insertMany", times(330_000, () => ({}))] },
  "75,000 new documents": { rules: SCHEMA, call: () => ["insertMany", times(75_000, () => ({ by: "ann" }))] },
  "an update pipeline that sets 30,000 fields": {
    rules: SCHEMA,
    stored: () => [{ a: 0 }],
    call: () => update(times(900, () => ({ $set: keyed(33, (index) => [short(index), 1]) }))),
  },
  "an update pipeline that gives each of 20 documents 100,000 values": {
    rules: { access: SCHEMA.access },
    stored: () => times(20, () => ({})),
    call: () => ["updateMany", {}, [{ $set: { items: { $range: [0, 100_000] } } }]],
  },
  "a bulkWrite of 12,000 updates by _id": {
    rules: SCHEMA,
    stored: () => times(12_000, () => ({})),
    call: () => ["bulkWrite", times(12_000, (_id) => ({ updateOne: { filter: { _id }, update: { $inc: { n: 1 } } } }))],
  },
  "a bulkWrite of 200 updates that each pad an array to 40,000": {
    rules: SCHEMA,
    stored: () => times(200, () => ({ items: [] })),
    call: () => [
      "bulkWrite",
      times(200, (_id) => ({ updateOne: { filter: { _id }, update: { $set: { "items.40000": 1 } } } })),
    ],
  },
};
