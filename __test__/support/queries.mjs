// Random find queries and pipelines for the worlds of worlds.mjs. Each has one right answer, in one order.
import { MaxKey, MinKey } from "mongodb";
import { broadFilter, COLLECTIONS, constants, FIELDS, KEY_PATHS, operators, RULE_PATHS, scalar } from "./worlds.mjs";

const PATHS = [...RULE_PATHS, "x", "x", "y", "x.p"];
const field = (r) => `$${r.pick(FIELDS)}`;

/** Fails on many documents, and quotes the value when it does. */
export const failing = (reference) => ({ $gte: [{ $toInt: reference }, 1] });

function expression(r, canFail) {
  return r.one(
    () => ({ [r.pick(["$eq", "$ne", "$gt"])]: [field(r), { $literal: scalar(r) }] }),
    () => ({ $and: [{ $lte: [field(r), field(r)] }, { $isArray: field(r) }] }),
    () => ({ $gt: [{ $size: { $objectToArray: "$$ROOT" } }, r.int(3, 6)] }),
    () => ({ $eq: [{ $getField: r.pick(FIELDS) }, 1] }),
    ...(canFail ? [() => failing(field(r)), () => failing(field(r))] : []),
  );
}

export function callerFilter(r, canFail) {
  const extra = () =>
    r.chance(0.8) ? { $expr: expression(r, canFail) } : { $jsonSchema: { required: [r.pick(FIELDS)] } };
  const extraOperator = () =>
    r.pick([
      { $type: "number" },
      { $regex: "^U", $options: "i" },
      { $in: [/u/, 1] },
      { $gt: new MinKey() },
      { $lt: new MaxKey() },
    ]);
  const general = () => broadFilter(r, { paths: PATHS, ...constants(r), extra, extraOperator });
  return r.one(
    () => ({}),
    () => ({}),
    general,
    general,
    extra,
    () => ({
      _id: r.one(
        () => r.int(0, 9),
        () => ({ $in: r.many(1, 20, () => r.int(0, 14)) }),
        () => ({ $gt: r.int(0, 6) }),
      ),
    }),
    () => ({
      [r.pick(KEY_PATHS)]: r.chance(0.6) ? scalar(r) : { $in: r.many(1, 3, () => scalar(r)) },
      ...(r.chance(0.3) && general()),
    }),
  );
}

function sort(r, canFail) {
  const keys = r.many(0, canFail ? 2 : 1, () => [r.pick([...FIELDS, "d.p"]), r.pick([1, -1])]);
  return Object.fromEntries([...keys, ["_id", r.pick([1, -1])]]);
}

function projection(r) {
  const [first, second] = r.some(FIELDS, 0.6).concat("z", "w");
  const special = () =>
    r.one(
      () => ({ [first]: { $slice: r.pick([1, -1, 0, [1, 1], [-5, 2]]) } }),
      () => ({ [`${first}.p`]: { $slice: 1 } }),
      () => ({ [first]: { $elemMatch: r.chance(0.5) ? operators(r, constants(r), 0) : { p: scalar(r) } } }),
      () => ({ [`${first}.p`]: 1 }),
      () => ({}),
    );
  const own = special();
  const plain = r.pick([{}, {}, { [second]: 1 }, own[`${first}.p`] === 1 ? {} : { [second]: 0 }]);
  return { ...own, ...plain, ...r.pick([{}, {}, { _id: 0 }, { _id: 1 }]) };
}

export function findQuery(r, canFail = false) {
  const query = { filter: callerFilter(r, canFail), sort: sort(r, canFail) };
  if (r.chance(0.25)) query.skip = r.int(0, 3);
  if (r.chance(0.5)) query.limit = r.pick([1, 2, 3, 5, 30]);
  if (r.chance(0.3)) query.projection = projection(r);
  return query;
}

const BY_ID = { $sort: { _id: 1 } };

function lookup(r, options, depth) {
  const from = r.pick(COLLECTIONS);
  const on = { localField: r.pick([...KEY_PATHS, "x"]), foreignField: r.pick([...KEY_PATHS, "x"]) };
  const inner = () => pipeline(r, options, depth - 1);
  const correlated = {
    $match: { $expr: { $and: [{ $eq: [field(r), "$$outer"] }, r.chance(0.5) || expression(r, options.canFail)] } },
  };
  const form = r.one(
    () => on,
    () => ({ ...on, pipeline: inner() }),
    () => ({ ...on, let: { outer: field(r) }, pipeline: [correlated, ...inner()] }),
    () => ({ let: { outer: field(r) }, pipeline: [correlated, ...inner()] }),
    () => ({ pipeline: r.chance(0.3) ? [] : inner() }),
  );
  const stage = { $lookup: { from, ...form, as: "joined" } };
  if (form.pipeline?.length > 0) return [stage];
  if (r.chance(0.6)) return [stage, { $set: { joined: { $sortArray: { input: "$joined", sortBy: { _id: 1 } } } } }];
  // The server moves both of these inside the join.
  const after = [{ $unwind: "$joined" }, { $match: { [`joined.${r.pick(FIELDS)}`]: { $ne: scalar(r) } } }];
  return [stage, ...after, { $group: { _id: "$joined._id", x: { $sum: "$_id" } } }, BY_ID];
}

/** Stages that take and give documents in a total order, each with its own `_id`. */
function step(r, options, depth) {
  const union = () => [
    {
      $unionWith: r.chance(0.3)
        ? r.pick(COLLECTIONS)
        : { coll: r.pick(COLLECTIONS), pipeline: pipeline(r, options, depth - 1) },
    },
    { $match: callerFilter(r, options.canFail) },
    { $group: { _id: "$_id", x: { $sum: 1 }, y: { $sum: { $size: { $objectToArray: "$$ROOT" } } } } },
    BY_ID,
  ];
  const facet = () => [{ $facet: { x: lookup(r, { ...options, inFacet: true }, depth), y: [{ $count: "n" }] } }];
  const nested = [
    () => lookup(r, options, depth),
    () => lookup(r, options, depth),
    () => lookup(r, options, depth),
    ...(options.canUnion ? [union] : []),
    ...(options.inFacet ? [] : [facet]),
  ];
  return r.one(
    () => [{ $match: callerFilter(r, options.canFail) }],
    () => [{ $group: { _id: { $type: field(r) }, x: { $sum: "$_id" } } }, BY_ID],
    () => [{ $set: { y: expression(r, options.canFail) } }, { $unset: r.pick(FIELDS) }],
    () => [{ $unwind: field(r) }, { $group: { _id: "$_id", x: { $sum: 1 } } }, BY_ID],
    () => [{ $skip: r.int(0, 2) }, { $limit: r.int(1, 6) }],
    ...(depth > 0 ? nested : []),
  );
}

export function pipeline(r, options, depth = 2) {
  const match = r.chance(0.6) ? [{ $match: callerFilter(r, options.canFail) }] : [];
  if (r.chance(0.15)) return [...match, { $count: "x" }];
  const window = r.chance(0.3) ? [{ $skip: r.int(0, 2) }, { $limit: r.int(1, 8) }] : [];
  const steps = r.many(depth === 2 ? 1 : 0, depth, () => step(r, options, depth));
  return [...match, { $sort: sort(r, false) }, ...window, ...steps.flat()];
}

export function pageWithTotal(r) {
  const [order, window] = [[{ $sort: sort(r, false) }], [{ $skip: r.int(0, 2) }, { $limit: r.int(1, 4) }]];
  const [before, inside] = r.chance(0.5) ? [order, []] : [[], order];
  const total = [...(r.chance(0.3) ? [{ $match: callerFilter(r) }] : []), { $count: "n" }];
  return [{ $match: callerFilter(r) }, ...before, { $facet: { page: [...inside, ...window], total } }];
}
