// Mongalayer's type names, used as its users use them.
import type { Db } from "mongodb";
import {
  type AccessAlternativeCollection,
  type AccessDefinition,
  type AccessDefinitionFilter,
  type AccessFilter,
  AccessPermissions,
  compile,
  type CreateAccessValidator,
  defineUpdateAccessValidator,
  type MongalayerCollection,
  type MongalayerCollections,
  type UpdateAccessValidator,
  type UpdateAccessValidatorFunction,
} from "rolepipe";

type Asset = { _id: string; projectID: string; kind: "image" | "video"; cost: number; meta: { level: number } };
type Project = { _id: string; owner: string; tenant: string };
type Payload = { user: { id: string; tenants: string[] } };
declare const db: Db;

const create: CreateAccessValidator<Asset> = async (context, doc) => doc.cost < 5 && context.action === "create";
// @ts-expect-error: not a field
export const wrongCreate: CreateAccessValidator<Asset> = (_, doc) => doc.price < 5;
const validator: UpdateAccessValidatorFunction<Asset> = (_, doc, update) => doc.cost < 5 && !update.$inc;
// @ts-expect-error: not a field
export const wrongUpdate: UpdateAccessValidatorFunction<Asset> = (_, doc) => doc.price < 5;

// This is why `UpdateAccessValidator` cannot also be the function's type: a class cannot implement a union.
class Cheap implements UpdateAccessValidator<Asset> {
  validator = validator;
}

const typed: AccessDefinitionFilter<Asset> = { kind: "image", $$in: ["a", "%%user.tenants"] };
// @ts-expect-error: not a field
export const wrongFilter: AccessDefinitionFilter<Asset> = { kin: "image" };
const shared: AccessFilter = { projectID: "%%user.id" };
const ofProject: AccessAlternativeCollection<Asset, Project> = {
  target: "projects",
  targetFilter: { owner: "%%user.id", tenant: { $in: "%%user.tenants" } },
  targetField: "_id",
  localField: "projectID",
};

const assets: MongalayerCollection<Asset> = {
  access: [
    { role: "a", filter: typed, document: ~AccessPermissions.Update },
    { role: "b", filter: shared, collection: ofProject },
    { role: "c", validators: { create, update: { validatorFields: ["cost"], validator } } },
    { role: "d", validators: { update: new Cheap() } },
  ],
};

const define = defineUpdateAccessValidator<Asset>();
export const roles: AccessDefinition<Asset, Payload>[] = [
  { role: "a", filter: shared, after: shared, collection: ofProject },
  { role: "a", filter: { $or: [shared, { cost: 1 }] } },
  { role: "a", filter: { ...shared, cost: 1 } },
  { role: "a", collection: { ...ofProject, targetFilter: shared } },
  // @ts-expect-error: what is written in place is still checked
  { role: "a", filter: { $or: [shared, { cost: "much" }] } },
  // @ts-expect-error: not a field
  { role: "a", filter: { cots: 1 } },
  { role: "a", validators: { create, update: define(["meta.level"], (_, doc) => doc.meta.level > 1) } },
  // @ts-expect-error: the validator did not ask for this field
  { role: "a", validators: { update: define(["meta.level"], (_, doc) => doc.cost > 1) } },
  // @ts-expect-error: not a field
  { role: "a", validators: { update: define(["mta.level"], () => true) } },
];

const projects: MongalayerCollection<Project, Payload> = { access: [] };
declare const forOthers: MongalayerCollection<Project, { key: number }>;
// @ts-expect-error: for another payload
export const mixed: MongalayerCollections<Payload> = { forOthers };
const collections: MongalayerCollections<Payload> = {
  assets,
  projects,
  notes: { access: [{ role: "a", validators: { create: ({ accessData }) => accessData.user.tenants.length > 0 } }] },
  // @ts-expect-error: not in the payload
  drafts: { access: [{ role: "a", validators: { create: ({ accessData }) => accessData.user.name === "" } }] },
};
const policy = compile(collections, { debugging: true, accessDefaults: { delete: false } });
policy.guard(db, { user: { id: "ann", tenants: [] } }).collection("assets");
// @ts-expect-error: not the payload
policy.guard(db, { user: { id: 1 } });
// @ts-expect-error: not an option
compile(collections, { debug: true });
