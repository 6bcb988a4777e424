// Four ways to tie an asset to a project that the user owns.
import { compile } from "rolepipe";
import { z } from "zod";

const schema = z.object({
  _id: z.string(),
  projectID: z.string().nullable(),
  uploaderID: z.string(),
  cost: z.number(),
});
const policyOf = (role) => compile({ assets: { schema, access: [role] } }, { strict: true });

const ownedProject = { target: "projects", targetFilter: { owner: { $eq: "%%user.id" } } };
const byForeignKey = { ...ownedProject, targetField: "_id", localField: "projectID" };

export const relations = [
  {
    name: "foreign key",
    rule: "the asset's projectID is the project's _id",
    policy: policyOf({ role: "owner", filter: {}, collection: byForeignKey }),
  },
  {
    name: "array on target",
    rule: "the project's ownerAssets lists the asset",
    policy: policyOf({
      role: "owner",
      filter: {},
      collection: { ...ownedProject, targetField: "ownerAssets", localField: "_id" },
    }),
  },
  {
    name: "nested in array",
    rule: "an element of the project's pendingAssets has the asset's id",
    policy: policyOf({
      role: "owner",
      filter: {},
      collection: { ...ownedProject, targetField: "id", targetFieldArrayPath: "pendingAssets", localField: "_id" },
    }),
  },
  {
    name: "with source filter",
    rule: "the foreign key, and the user also uploaded the asset",
    policy: policyOf({ role: "creator", filter: { uploaderID: "%%user.id" }, collection: byForeignKey }),
  },
];
