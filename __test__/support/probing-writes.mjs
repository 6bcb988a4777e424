// Random writes by ann that try to learn of hidden data. Each has one right answer, whatever the order of a scan.
import { Decimal128 } from "mongodb";
import { GUESSES, HIDDEN_FIELDS } from "./hidden-data.mjs";

export const ANNS = { projectID: 1, uploaderID: "ann" };

export const visibleFields = (r) => ({
  ...ANNS,
  name: r.pick(["a", "b", "c"]),
  n: r.int(0, 9),
  tags: r.some(["a", "b", "c"]),
  rank: r.int(0, 1),
});

const hidden = (r) => r.pick(HIDDEN_FIELDS);

function condition(r) {
  const test = () =>
    r.pick([
      { $exists: true },
      { $exists: false },
      { $type: "string" },
      { $not: { $size: 1 } },
      { $regex: "^C" },
      { $ne: r.pick(GUESSES) },
      { $nin: GUESSES },
      r.pick(GUESSES),
      null,
    ]);
  return r.one(
    () => ({}),
    () => ({}),
    () => ({ n: { $gte: r.int(0, 6) } }),
    () => ({ [hidden(r)]: test() }),
    () => ({ $or: [{ [`${hidden(r)}.a`]: test() }, { name: r.pick(["a", "b"]) }] }),
    () => ({ $nor: [{ [hidden(r)]: test() }] }),
    // These throw on many hidden values, and quote them.
    () => ({ $expr: { $ne: [{ $toInt: `$${r.pick([hidden(r), "n"])}` }, 1] } }),
    () =>
      r.pick([
        { $expr: { $lt: [{ $bsonSize: "$$ROOT" }, 150] } },
        { $expr: { $eq: [{ $type: `$${hidden(r)}` }, "missing"] } },
        { $jsonSchema: { required: [hidden(r)] } },
      ]),
  );
}

const stage = (r) =>
  r.pick([
    { $set: { added: `$${hidden(r)}` } },
    { $set: { added: { $toInt: `$${hidden(r)}` } } },
    { $set: { added: { $bsonSize: "$$ROOT" } } },
    { $set: { added: { $type: { $getField: hidden(r) } } } },
    { $set: { [r.pick(["secret", "notes"])]: r.pick(["$$REMOVE", "$secret", 1]) } },
    { $set: { n: { $add: ["$n", 1] } } },
    { $unset: hidden(r) },
    { $project: { projectID: 1, uploaderID: 1, name: 1, n: 1, [hidden(r)]: 1 } },
    { $replaceWith: r.pick(["$$ROOT", { $arrayToObject: { $reverseArray: { $objectToArray: "$$ROOT" } } }]) },
  ]);

const update = (r) =>
  r.one(
    () => ({ $inc: { n: r.pick([1, -1, 20]) } }),
    () => ({ $set: { name: r.pick(["a", "b", 5]), added: r.int(0, 1) } }),
    () => ({ $set: { rank: 1 } }),
    () => ({ [r.pick(["$push", "$addToSet", "$pull"])]: { tags: "a" } }),
    () => ({ $unset: { [r.pick(["added", "rank", hidden(r)])]: "" } }),
    () => ({ $rename: r.pick([{ rank: "added" }, { [hidden(r)]: "added" }, { rank: hidden(r) }]) }),
    () => ({ $mul: { rank: Decimal128.fromString("1.0") }, $bit: { n: { xor: 1 } } }),
    () => [stage(r), ...(r.chance(0.3) ? [stage(r)] : [])],
    () => [stage(r)],
    () => r.pick([{ $set: { projectID: 2, uploaderID: "ben" } }, { $max: { [hidden(r)]: 1 } }]),
  );

/** The server stops at the first document that these do not fit, so they are sent to one only. */
const misfit = (r) => r.pick([{ $inc: { name: 1 } }, { $set: { "name.part": 1 } }, { $set: { _id: 77 } }]);

function sort(r) {
  const keys = r.pick([[], [hidden(r)], ["tags", "rank"], ["tags", hidden(r)], HIDDEN_FIELDS, [`${hidden(r)}.a`, "n"]]);
  return Object.fromEntries([...keys, "_id"].map((key) => [key, r.pick([1, -1])]));
}

const projection = (r) =>
  r.pick([
    undefined,
    undefined,
    { name: 1, [hidden(r)]: 1 },
    { name: 0 },
    { [hidden(r)]: { $slice: 1 } },
    { [hidden(r)]: { $elemMatch: { $ne: 0 } } },
    { copy: `$${hidden(r)}`, size: { $bsonSize: "$$ROOT" }, fields: { $objectToArray: "$$ROOT" } },
    { number: { $toInt: `$${hidden(r)}` } },
    { number: { $toInt: "$name" } },
  ]);

/** A method's name and its arguments, the last of which is the options. */
export function probingWrite(r) {
  const byId = () => ({ _id: r.int(1, 8), ...condition(r) });
  const whole = () => ({ ...visibleFields(r), ...r.pick([{}, {}, {}, { n: 99 }, { [hidden(r)]: 1 }]) });
  const fresh = () => ({ _id: r.int(5, 12), ...whole() });
  const anyUpdate = () => (r.chance(0.15) ? misfit(r) : update(r));
  const returning = () => ({ projection: projection(r), includeResultMetadata: r.chance(0.2) });
  const changing = () => ({ ...returning(), returnDocument: r.pick(["before", "after"]) });

  function toOne(method, change, options) {
    if (r.chance(0.5)) return [method, condition(r), change, { ...options, sort: sort(r) }];
    if (r.chance(0.6)) return [method, byId(), change, options];
    const inserted = method.includes("pdate") && !Array.isArray(change) ? { $setOnInsert: ANNS, ...change } : change;
    return [method, byId(), inserted, { ...options, upsert: true }];
  }

  const operation = () =>
    r.one(
      () => ({ insertOne: { document: fresh() } }),
      () => ({ updateOne: { filter: byId(), update: anyUpdate() } }),
      () => ({ updateOne: { filter: { _id: r.int(1, 8) }, update: anyUpdate(), upsert: r.chance(0.2) } }),
      () => ({ updateMany: { filter: condition(r), update: update(r) } }),
      () => ({ replaceOne: { filter: byId(), replacement: whole() } }),
      () => ({ deleteOne: { filter: byId() } }),
    );

  return r.one(
    () => ["bulkWrite", r.many(1, 3, operation), { ordered: r.chance(0.5) }],
    () => (r.chance(0.5) ? ["insertOne", fresh(), {}] : ["insertMany", r.many(1, 3, fresh), {}]),
    () => toOne("updateOne", anyUpdate(), {}),
    () => (r.chance(0.7) ? ["updateMany", condition(r), update(r), {}] : ["updateMany", byId(), misfit(r), {}]),
    () => toOne("replaceOne", whole(), {}),
    () => toOne("findOneAndUpdate", anyUpdate(), changing()),
    () => toOne("findOneAndReplace", whole(), changing()),
    () =>
      r.one(
        () => ["deleteOne", byId(), {}],
        () => ["deleteMany", { name: r.pick(["a", "b"]), ...condition(r) }, {}],
        () => ["findOneAndDelete", condition(r), { ...returning(), sort: sort(r) }],
      ),
  );
}
