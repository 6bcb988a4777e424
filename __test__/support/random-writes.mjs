// Random roles over assets, projects and teams, their data, and writes to the assets.
import { z } from "zod";
import { EXTENDED } from "./random.mjs";

export const USERS = ["ann", "ben", "cy"];

export function payloadOf(r) {
  const user = r.pick(USERS);
  return { user, part: { ann: "level", ben: "rank", cy: null }[user] };
}

const FIELDS = ["project", "by", "n", "tags", "items", "note", "meta"];

const schema = z.object({
  _id: z.number(),
  project: z.number().nullable().optional(),
  by: z.string().optional(),
  n: z.number().min(0).max(9),
  tags: z.array(z.string()).max(4).optional(),
  items: z.array(z.object({ id: z.number(), v: z.number().max(5) })).optional(),
  note: z.string().optional(),
  meta: z.object({ level: z.number().optional(), rank: z.number().optional() }).optional(),
  maker: z.string().optional(),
  editor: z.string().optional(),
});

const owned = { target: "projects", targetFilter: { owner: "%%user" } };
const ownTree = { target: "assets", targetFilter: { by: "%%user" }, targetField: "_id", parentField: "n" };

const RICH_CONDITIONS = [
  { filter: { maker: "%%user" } },
  { filter: { editor: { $ne: "%%user" } } },
  { filter: { $expr: { $ne: ["$by", "$note"] } } },
  { filter: { n: { $mod: [2, 0] }, by: { $regex: "n$" } } },
  { collection: { ...owned, targetFilter: {}, targetField: ["_id", "owner"], localField: ["project", "by"] } },
  { collection: { ...owned, targetField: ["team", "listed"], localField: ["meta.level", "n"] } },
  { collection: { ...owned, targetField: [], localField: [] } },
  { collection: { ...owned, targetField: "_id", localField: "project", parentField: "team" } },
  {
    collection: [
      { ...owned, targetField: "_id", localField: "project" },
      { ...owned, targetField: "listed", localField: "n" },
    ],
  },
  ...["_id", "_id", "n", "project"].map((localField) => ({ collection: { ...ownTree, localField } })),
];

const AFTER_FILTERS = [
  {},
  { n: { $lt: 6 } },
  { by: "%%user" },
  { editor: "%%user" },
  { $expr: { $gte: ["$n", "$project"] } },
];

function enriched(r, role) {
  const objects = (_, { _id }) => _id % 3 !== remainder;
  const remainder = r.int(0, 2);
  const nested = r.some(["meta.level", "meta.rank"], 0.2).map((path) => [path, r.pick([0, 1, 5, 7])]);
  return {
    ...role,
    fields: { ...role.fields, ...Object.fromEntries(nested) },
    ...(r.chance(0.3) && { after: r.pick(AFTER_FILTERS) }),
    ...(r.chance(0.3) && { validators: { create: objects, delete: objects, update: { validator: objects } } }),
  };
}

const ofProject = { target: "projects", targetField: "_id", localField: "project" };

const EXTENDED_CONDITIONS = [
  { filter: { $expr: { $lt: [{ $add: ["$n", "$project"] }, 8] } } },
  { filter: { $expr: { $gte: [{ $size: "$tags" }, 1] } } },
  { filter: { $expr: { $setIsSubset: ["$tags", ["ann", "ben", "x"]] } } },
  { filter: { n: { $bitsAnySet: 3 } } },
  { filter: { $nor: [{ project: { $bitsAllSet: [0] } }] } },
  { collection: { ...ofProject, targetFilter: { banned: "%%user" }, absent: true } },
  { collection: { ...ofProject, targetFilter: { $expr: { $lte: ["$team", "$$DOC.meta.level"] } } } },
  { collection: { ...ofProject, targetFilter: { $expr: { $eq: ["$owner", "$$DOC.by"] } }, absent: true } },
  { collection: { ...ofProject, targetRoles: ["member"], parentField: "team" } },
];

const AFTER_OLD = [
  { $expr: { $gte: ["$n", "$$OLD.n"] } },
  { $expr: { $eq: ["$by", "$$OLD.by"] } },
  { $nor: [{ $expr: { $gt: ["$project", { $add: ["$$OLD.project", 1] }] } }] },
];

/** Each condition of `elements`, with what it means. */
export const ELEMENTS = {
  tags: [{ $in: ["%%user", "x"] }, (tag, { user }) => [user, "x"].includes(tag)],
  items: [{ v: { $lt: 4 } }, (item) => typeof item?.v === "number" && item.v < 4],
};

function extended(r, { filter, collection, ...role }, isUnited) {
  const isReadable = (field) => (role.fields[field] ?? role.document) & 1;
  const judged = r.some(Object.keys(ELEMENTS), 0.4).filter(isReadable);
  const flagsOf = (paths, choices) => Object.fromEntries(r.some(paths, 0.15).map((path) => [path, r.pick(choices)]));
  const denied = flagsOf([...FIELDS, "meta.*", "meta.{%%part}"], [2, 4, 4, 6, 7]);
  const deny = { fields: denied, delete: true, ...(r.chance(0.2) && { document: r.pick([2, 4, 6]) }) };
  return {
    ...role,
    ...(r.chance(0.5) ? r.pick(EXTENDED_CONDITIONS) : { filter, collection }),
    fields: { ...role.fields, ...flagsOf(["meta.*", "meta.{%%part}"], [0, 1, 5]) },
    ...(r.chance(0.2) && { after: r.pick(AFTER_OLD) }),
    ...(judged.length > 0 && { elements: Object.fromEntries(judged.map((one) => [one, { write: ELEMENTS[one][0] }])) }),
    ...(isUnited && r.chance(0.3) && { deny }),
  };
}

export function policyConfig(r, richness) {
  const config = rolesConfig(r, richness);
  if (richness !== EXTENDED) return config;
  const { assets } = config;
  assets.access = assets.access.map((role) => extended(r, role, assets.combine));
  const target = () => r.pick(["projects", { target: "projects", targetRoles: ["member"] }]);
  assets.references = Object.fromEntries(r.some(["project", "items.id"], 0.3).map((path) => [path, target()]));
  return config;
}

function rolesConfig(r, richness) {
  const conditions = [
    { filter: { by: "%%user" } },
    { filter: { by: "%%user" } },
    { filter: { tags: "%%user" } },
    { filter: { n: { $lt: 5 } } },
    { filter: { items: { $elemMatch: { v: { $gt: 2 } } } } },
    { filter: { "meta.level": { $gte: 2 } } },
    {},
    { collection: { ...owned, targetField: "_id", localField: "project" } },
    { collection: { ...owned, targetField: "_id", localField: "project" }, filter: { by: "%%user" } },
    { collection: { ...owned, targetField: "listed", localField: "_id" } },
    { collection: { ...owned, targetField: "id", targetFieldArrayPath: "pending", localField: "_id" } },
    { collection: { target: "projects", targetRoles: ["member"], targetField: "_id", localField: "project" } },
  ];
  const role = (index) => ({
    role: `role${index}`,
    ...r.pick(richness && r.chance(0.6) ? RICH_CONDITIONS : conditions),
    document: r.pick([7, 7, 7, 7, 7, 5, 1, 4, 0]),
    fields: Object.fromEntries(r.some(FIELDS, 0.08).map((field) => [field, r.pick([0, 1, 4, 5, 6])])),
    delete: r.chance(0.5),
    allowTransfer: r.chance(0.2),
  });
  const team = { target: "teams", targetFilter: { members: "%%user" }, targetField: "_id", localField: "team" };
  return {
    assets: {
      schema: r.chance(0.5) ? schema : undefined,
      access: r.many(2, 4, role).map((one) => (richness ? enriched(r, one) : one)),
      ...(richness && r.chance(0.6) && { combine: "union" }),
      ...(richness && r.chance(0.5) && { stamps: { create: { maker: "%%user" }, update: { editor: "%%user" } } }),
    },
    projects: {
      access: [
        { role: "banned", filter: { banned: "%%user" }, document: 0 },
        { role: "member", collection: team },
      ],
    },
  };
}

const id = (r) => r.int(0, 19);
const item = (r) => ({ id: r.int(0, 2), v: r.int(0, 5) });
const word = (r) => r.pick([...USERS, "x"]);

function body(r) {
  const optional = {
    project: r.pick([0, 1, 2, 3, null]),
    by: r.pick(USERS),
    tags: r.many(0, 3, () => word(r)),
    items: r.many(0, 3, () => item(r)),
    note: word(r),
    meta: { level: r.int(0, 3), ...(r.chance(0.5) && { rank: r.int(0, 1) }) },
    ...(r.chance(0.3) && { maker: r.pick(USERS), editor: r.pick(USERS) }),
  };
  return { n: r.int(0, 10), ...Object.fromEntries(r.some(Object.entries(optional), 0.85)) };
}

const stage = (r) =>
  r.pick([
    { $set: { [r.pick(["by", "note"])]: `$${r.pick(["by", "note"])}` } },
    { $set: { [r.pick(["n", "project"])]: { $add: [{ $ifNull: ["$n", 0] }, r.int(-2, 2)] } } },
    { $set: { "meta.level": r.int(0, 3) } },
    { $unset: r.pick(FIELDS) },
    { $project: Object.fromEntries(["n", ...r.some(FIELDS, 0.85)].map((field) => [field, 1])) },
    { $replaceWith: { $mergeObjects: [{ note: "x" }, "$$ROOT"] } },
  ]);

/** An update, with what it needs in the filter and the options. */
function change(r) {
  const [tag, number] = [word(r), r.int(-2, 4)];
  const plain = r.pick([
    { $set: Object.fromEntries([r.pick(Object.entries(body(r)))]) },
    { $set: { project: r.int(0, 3) } },
    { $set: { by: tag, "meta.level": number } },
    { $set: { "tags.1": tag } },
    { $set: { note: number }, $setOnInsert: { n: 1, by: tag } },
    { $unset: { [r.pick([...FIELDS, "tags.0", "meta.level"])]: "" } },
    {
      [r.pick(["$inc", "$mul", "$min", "$max"])]: {
        [r.pick(["n", "n", "project", "meta.level", "items.0.v"])]: number,
      },
    },
    { $push: { tags: tag } },
    { $push: { tags: { $each: [tag, "y"], $position: number, $slice: r.int(-4, 4) } } },
    { $push: { items: { $each: [item(r)], $sort: { v: -1, id: 1 }, $slice: 2 } } },
    { $push: { tags: { $each: [], $sort: 1, $slice: -1 } } },
    { $addToSet: { tags: r.chance(0.5) ? tag : { $each: [tag, "x", tag] } } },
    { $pull: r.pick([{ tags: tag }, { tags: { $in: [tag, "x"] } }, { items: { v: { $gte: number } } }]) },
    { $pullAll: { tags: [tag, "x"] } },
    { $pop: { [r.pick(["tags", "items"])]: r.pick([1, -1]) } },
    { $rename: r.pick([{ note: "by" }, { by: "note" }, { n: "meta.level" }]) },
    { $inc: { "items.$[].v": number } },
    { $bit: { [r.pick(["n", "project"])]: { xor: r.int(0, 3) } } },
  ]);
  if (r.chance(0.2)) return { update: r.many(1, 2, () => stage(r)) };
  if (r.chance(0.85)) return { update: plain };
  return r.pick([
    { update: { $set: { "items.$[low].v": r.int(0, 6) } }, options: { arrayFilters: [{ "low.v": { $lt: 3 } }] } },
    { update: { $set: { "tags.$": word(r) } }, filter: { tags: tag } },
    { update: { $set: { "items.$": item(r) } }, filter: { items: { $elemMatch: { id: r.int(0, 2) } } } },
  ]);
}

/** Changes of the arrays, and values that are null or of a type that a rule does not expect. */
const oddChange = (r) => ({
  update: r.pick([
    { $set: { tags: r.pick([word(r), null, [], [null], { a: word(r) }]) } },
    { $set: { [r.pick(["n", "project", "meta.level"])]: r.pick([null, "1", 1.5, 9]) } },
    { $set: { items: r.pick([null, item(r), [1], [{ v: "1" }], [{ id: null, v: 1 }]]) } },
    { [r.pick(["$push", "$addToSet", "$pull"])]: { tags: word(r) } },
    { $push: { items: item(r) } },
  ]),
});

export function randomWrite(r, richness) {
  const several = r.pick([
    {},
    { n: { $gte: r.int(0, 9) } },
    { project: r.int(0, 3) },
    { note: { $ne: "x" } },
    { _id: { $in: [id(r), id(r)] } },
    { $expr: { $gt: [{ $strLenCP: { $toString: { $ifNull: ["$note", ""] } } }, 2] } },
  ]);
  const one = { _id: id(r), ...(r.chance(0.15) && { note: word(r) }) };
  const { update, filter, options = {} } = richness === EXTENDED && r.chance(0.3) ? oddChange(r) : change(r);
  const upsert = !filter && r.chance(0.25);
  return r.one(
    () => ({
      method: "insertMany",
      documents: r
        .some([0, 1, 2], 0.3)
        .concat(3)
        .map((offset) => ({ _id: offset + 4 * r.int(0, 6), ...body(r) })),
    }),
    () => ({ method: "updateOne", filter: { ...one, ...filter }, update, options: { ...options, upsert } }),
    () => ({ method: "updateOne", filter: { ...one, ...filter }, update, options: { ...options, upsert } }),
    () => ({
      method: "updateOne",
      filter: { ...several, ...filter },
      update,
      options: { ...options, sort: { _id: 1 } },
    }),
    () => ({ method: "updateMany", filter: { ...several, ...filter }, update, options, many: true }),
    () => ({ method: "replaceOne", filter: one, replacement: body(r), options: { upsert } }),
    () =>
      r.chance(0.8)
        ? { method: "deleteOne", filter: one }
        : { method: "deleteMany", filter: { ...several, by: r.pick(USERS) }, many: true },
  );
}

export function send(guarded, { method, documents, filter, update, replacement, options }, isInBulk) {
  if (isInBulk && !options?.sort) {
    const inserts = structuredClone(documents)?.map((document) => ({ insertOne: { document } }));
    return guarded.bulkWrite(inserts ?? [{ [method]: { filter, update, replacement, ...options } }]);
  }
  return documents
    ? guarded[method](structuredClone(documents))
    : guarded[method](filter, update ?? replacement, options);
}

export function randomData(r) {
  const project = (_id) => ({
    _id,
    owner: r.pick(USERS),
    team: r.int(0, 1),
    banned: r.some(USERS, 0.2),
    listed: r.many(3, 8, () => id(r)),
    pending: r.many(2, 6, () => ({ id: id(r) })),
  });
  const related = {
    projects: r.many(4, 4, project),
    teams: r.many(2, 2, (_id) => ({ _id, members: r.some(USERS, 0.7) })),
  };
  const assets = r.many(16, 16, (_id) => ({ _id, ...body(r) }));
  return { related, assets };
}
