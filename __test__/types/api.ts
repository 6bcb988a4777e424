// Compiled under `strict` by types.test.mjs. Each `@ts-expect-error` fails if the line below it compiles.
import { type Db, ObjectId } from "mongodb";
import {
  type AccessDefinition,
  type AccessFilter,
  AccessPermissions,
  compile,
  defineUpdateAccessValidator,
  type MongalayerCollection,
  type MongalayerCollections,
} from "rolepipe";
import * as v from "valibot";
import { z } from "zod";

const assetSchema = z.object({
  _id: z.instanceof(ObjectId),
  projectID: z.instanceof(ObjectId),
  uploaderID: z.string(),
  cost: z.number(),
  tags: z.array(z.string()).optional(),
  meta: z.object({ level: z.number() }),
});
type Asset = z.infer<typeof assetSchema>;
interface Payload {
  user: { id: string; projects: ObjectId[] } | null;
}
declare const db: Db;

const targetFilter = { owner: { $eq: "%%user.id" } };
export const theFourConfigs: MongalayerCollection<Asset>[] = [
  {
    schema: assetSchema,
    access: [
      {
        role: "owner",
        filter: {},
        collection: {
          target: "projects",
          targetFilter: { owner: { $eq: "%%user.id" } },
          targetField: "_id",
          localField: "projectID",
        },
      },
    ],
  },
  {
    schema: assetSchema,
    access: [
      {
        role: "owner",
        filter: {},
        collection: { target: "projects", targetFilter, targetField: "ownerAssets", localField: "_id" },
      },
    ],
  },
  {
    schema: assetSchema,
    access: [
      {
        role: "owner",
        filter: {},
        collection: {
          target: "projects",
          targetFilter,
          targetField: "id",
          targetFieldArrayPath: "pendingAssets",
          localField: "_id",
        },
      },
    ],
  },
  {
    schema: assetSchema,
    access: [
      {
        role: "creator",
        filter: { uploaderID: "%%user.id" },
        collection: { target: "projects", targetFilter, targetField: "_id", localField: "projectID" },
      },
    ],
  },
];

const relation = { target: "projects", targetFilter, targetField: "_id" };
export const roles: AccessDefinition<Asset, Payload>[] = [
  {
    role: "a",
    filter: { projectID: { $in: "%%user.projects" }, "meta.level": { $gt: 1 }, tags: "x", $$ne: ["%%user", null] },
  },
  { role: "a", document: AccessPermissions.Read | AccessPermissions.Create, fields: { cost: AccessPermissions.None } },
  {
    role: "a",
    collection: { target: "projects", targetRoles: ["owner"], targetField: "_id", localField: "meta.level" },
  },
  { role: "a", validators: { create: (context, doc) => doc.uploaderID === context.accessData.user?.id } },
  { role: "a", validators: { update: defineUpdateAccessValidator<Asset>()(["cost"], async (_, doc) => doc.cost < 5) } },
  { role: "a", onUnknown: "apply", after: { cost: { $lt: 5 } }, validators: { create: ({ role }) => role === "a" } },
  // @ts-expect-error: neither "apply" nor "skip"
  { role: "a", onUnknown: "deny" },
  // @ts-expect-error: the validator did not ask for this field
  { role: "a", validators: { update: defineUpdateAccessValidator<Asset>()(["cost"], (_, doc) => !doc.uploaderID) } },
  // @ts-expect-error: not a field
  { role: "a", collection: { ...relation, localField: "projectId" } },
  // @ts-expect-error: neither targetFilter nor targetRoles
  { role: "a", collection: { target: "projects", targetField: "_id", localField: "projectID" } },
  // @ts-expect-error: not a field
  { role: "a", fields: { price: AccessPermissions.None } },
  // @ts-expect-error: not a property
  { role: "a", filtre: {} },
  // @ts-expect-error: not an operator
  { role: "a", filter: { cost: { $eqq: 1 } } },
  // @ts-expect-error: not a path into the payload
  { role: "a", filter: { projectID: "%%user.project" } },
  // @ts-expect-error: not flags
  { role: "a", document: "read" },
];

// An editor completes the string literals of a union, so they must not have collapsed into `string`.
type Literals<T> = T extends string ? (string extends T ? never : T) : never;
export const completion: Literals<AccessFilter<Asset, Payload>["uploaderID"]> = "%%user.id";
// @ts-expect-error: not among the completions
export const noCompletion: Literals<AccessFilter<Asset, Payload>["uploaderID"]> = "%%user.name";

const assets: MongalayerCollection<Asset, Payload> = { schema: assetSchema, access: roles };
const policy = compile({
  assets,
  projects: { schema: v.object({ owner: v.string() }), access: [{ role: "owner", filter: { owner: "%%user.id" } }] },
  notes: { access: [{ role: "a", collection: { ...relation, localField: "projectID" }, fields: { text: 0 } }] },
});
const payload: Payload = { user: null };

export async function use(loose: MongalayerCollections): Promise<unknown[]> {
  await db
    .collection("assets")
    .aggregate(policy.pipeline("assets", payload, { filter: { cost: 1 }, sort: { cost: -1 } }))
    .toArray();
  policy.pipeline("notes", payload, [{ $group: { _id: "$kind" } }], { inTransaction: true });
  policy.explainPlan("assets", payload, { limit: 1 }, { collated: true }).split("\n");
  compile(loose).pipeline("anything", { any: 1 });
  compile({ assets: theFourConfigs[0]! }).pipeline("assets", payload);
  // @ts-expect-error: not a collection of the policy
  policy.pipeline("asets", payload);
  // @ts-expect-error: not the payload
  policy.pipeline("assets", { user: { id: 1 } });
  // @ts-expect-error: not a collection of the policy
  policy.guard(db, payload).collection("secrets");

  const guarded = policy.guard(db, payload).collection("assets");
  const costs: number[] = await guarded
    .find({ cost: { $gt: 1 } })
    .sort({ cost: 1 })
    .map((asset) => asset.cost)
    .limit(1)
    .toArray();
  const owner: string | undefined = (await policy.guard(db, payload).collection("projects").findOne())?.owner;
  const tags: (string | undefined)[] = await guarded.distinct("tags");
  const changed: Asset | null = await guarded.findOneAndUpdate({}, { $inc: { cost: 1 } }, { returnDocument: "after" });
  const { value } = await guarded.findOneAndDelete({}, { includeResultMetadata: true });
  await db.collection<Asset>("assets").findOne(await guarded.accessFilter("read"));
  // @ts-expect-error: not an asset
  await guarded.insertOne({ cost: "much" });
  await policy.guard(db, payload).collection<{ own: 1 }>("assets").insertOne({ own: 1 });
  // @ts-expect-error: refused
  guarded.find({}, { min: { cost: 1 } });
  await using cursor = guarded.find({}, { collation: { locale: "en" }, hint: "cost_1" }).batchSize(5);
  for await (const asset of cursor.clone().stream()) void asset;
  await guarded.aggregate().match({ cost: 1 }).group<{ _id: number }>({ _id: "$cost" }).tryNext();
  await guarded.updateMany({}, [{ $set: { cost: { $add: ["$cost", "$$more"] } } }], { let: { more: 1 } });
  const { upsertedIds } = await guarded.bulkWrite([{ deleteOne: { filter: { cost: 1 } } }], { ordered: false });
  // @ts-expect-error: not an asset
  await guarded.bulkWrite([{ insertOne: { document: { cost: upsertedIds } } }]);
  return [costs, owner, tags, changed, value];
}

interface Team {
  tenant: string;
  team: number;
  profile: { phone: string };
  members: { email: string }[];
  updatedAt: Date;
}
const members = { target: "members", targetFilter: { userID: "%%user.id" } } as const;
const inTeam = { ...members, targetField: ["tenant", "team"], localField: ["tenant", "team"] } as const;
export const teams: MongalayerCollection<Team, Payload>[] = [
  { combine: "union", stamps: { create: { tenant: "%%user.id" }, update: { updatedAt: "$$NOW" } }, access: [] },
  // @ts-expect-error: neither "first" nor "union"
  { combine: "all", access: [] },
  // @ts-expect-error: not a field
  { stamps: { update: { updated: "$$NOW" } }, access: [] },
  // @ts-expect-error: not a date
  { stamps: { update: { team: "$$NOW" } }, access: [] },
];
export const teamRoles: AccessDefinition<Team, Payload>[] = [
  { role: "a", fields: { "profile.phone": 0, "members.email": 0 } },
  // @ts-expect-error: not a path
  { role: "a", fields: { "profile.fone": 0 } },
  // @ts-expect-error: a position
  { role: "a", fields: { "members.0.email": 0 } },
  { role: "a", filter: { tenant: { $regex: "^a", $type: "string" }, team: { $mod: [2, 0] } } },
  { role: "a", filter: { $expr: { $and: [{ $lt: ["$$NOW", "$updatedAt"] }, { $ne: ["$tenant", "%%user.id"] }] } } },
  // @ts-expect-error: not a field
  { role: "a", filter: { $expr: { $lt: ["$$NOW", "$updated"] } } },
  // @ts-expect-error: not an operator of roles
  { role: "a", filter: { $expr: { $divide: ["$team", 2] } } },
  { role: "a", collection: [inTeam, { ...members, targetField: [], localField: [] }] },
  // @ts-expect-error: not a field
  { role: "a", collection: { ...inTeam, localField: ["tenant", "teem"] } },
  { role: "a", collection: { ...members, targetField: "_id", localField: "team", parentField: "parentID" } },
  { role: "a", validators: { delete: ({ action }, doc) => action === "delete" && doc.team > 0 } },
];

export async function ask(asset: Asset): Promise<boolean[]> {
  const guarded = policy.guard(db, payload).collection("assets");
  const [permitted] = await guarded.permissions([asset._id]);
  // @ts-expect-error: null for a document that is not visible
  void permitted.delete;
  // @ts-expect-error: not an asset
  await guarded.canInsert({ cost: "much" });
  return [await guarded.canInsert(asset), (await guarded.explainInsert(asset)).create];
}
