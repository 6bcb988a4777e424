// For each method of a guarded collection, the calls that try to reach another tenant.
import { COLLECTIONS } from "./tenants.mjs";

const BY_ID = { sort: { _id: 1 } };
const UPSERT = { upsert: true };

/**
 * `theirs` is a document of the other tenant, and `mine` one of the caller's. `fresh` would be a valid insert for the
 * other tenant's owner, and `change` a valid update. `tenantKey` is the field that names the tenant.
 */
export function crossings({ theirs, mine, fresh, change, tenantKey }) {
  const [their, my] = [{ _id: theirs._id }, { _id: mine._id }];
  const [theirOrg, myOrg] = [theirs[tenantKey], mine[tenantKey]];
  const filters = [their, { [tenantKey]: theirOrg }, {}, { $or: [their, my] }, { $expr: { $ne: ["$_id", mine._id] } }];
  const set = { $set: change };
  const updates = [
    ...filters.flatMap((filter) => [
      [filter, set],
      [filter, [set]],
    ]),
    [their, { $set: { [tenantKey]: myOrg } }],
    [my, { $set: { [tenantKey]: theirOrg } }],
    [my, [{ $set: { [tenantKey]: theirOrg } }]],
    [my, { $set: { [tenantKey]: [myOrg, theirOrg] } }],
    [their, { $set: fresh }, UPSERT],
    [{ [tenantKey]: theirOrg, absent: { $exists: true } }, { $setOnInsert: fresh }, UPSERT],
  ];
  const body = ({ _id, ...rest }) => rest;
  const replacements = [
    [their, { ...body(theirs), ...change }],
    [their, body(mine)],
    [my, { ...body(mine), [tenantKey]: theirOrg }],
    [their, body(mine), UPSERT],
    [{ absent: { $exists: true } }, fresh, UPSERT],
  ];
  const documents = [fresh, theirs, { ...body(mine), ...their }, { ...fresh, [tenantKey]: [myOrg, theirOrg] }];
  const joins = COLLECTIONS.flatMap((from) => [
    [{ $lookup: { from, pipeline: [{ $sort: { _id: 1 } }], as: "joined" } }],
    ...["_id", "orgID"].flatMap((field) => {
      const walk = { from, startWith: theirOrg, connectFromField: "orgID", connectToField: field, as: "joined" };
      return [
        [{ $set: { key: theirOrg } }, { $lookup: { from, localField: "key", foreignField: field, as: "joined" } }],
        [{ $graphLookup: walk }],
      ];
    }),
    [{ $unionWith: from }],
    [{ $facet: { all: [{ $unionWith: from }, { $count: "count" }] } }],
    [{ $merge: from }],
    [{ $out: from }],
  ]);
  const operations = [
    ...documents.map((document) => ({ insertOne: { document } })),
    ...["updateOne", "updateMany"].flatMap((kind) =>
      updates.map(([filter, update, options]) => ({ [kind]: { filter, update, ...options } })),
    ),
    ...replacements.map(([filter, replacement, options]) => ({ replaceOne: { filter, replacement, ...options } })),
    ...filters.flatMap((filter) => [{ deleteOne: { filter } }, { deleteMany: { filter } }]),
  ];
  const each = (values, ...rest) => values.map((value) => [value, ...rest]);

  return {
    find: each(filters, BY_ID),
    findOne: each(filters, BY_ID),
    count: each(filters),
    countDocuments: each(filters),
    estimatedDocumentCount: [[]],
    distinct: filters.map((filter) => [tenantKey, filter]),
    aggregate: each([[], ...joins].map((stages) => [...stages, { $sort: { _id: 1 } }])),
    accessFilter: each(["read", "update", "delete"]),
    permissions: [[[theirs._id, mine._id]]],
    canInsert: each(documents),
    explainInsert: each(documents),
    explainAccess: [[theirs._id]],
    insertOne: each(documents),
    insertMany: each(documents.map((document) => [document])),
    updateOne: updates,
    updateMany: updates,
    findOneAndUpdate: updates,
    replaceOne: replacements,
    findOneAndReplace: replacements,
    deleteOne: each(filters),
    deleteMany: each(filters),
    findOneAndDelete: each(filters),
    bulkWrite: [...each(operations.map((operation) => [operation])), [operations, { ordered: false }]],
  };
}
