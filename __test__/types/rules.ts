import type { ObjectId } from "mongodb";
import { AccessPermissions, compile, defineRole, type MongalayerCollection, type Visible } from "rolepipe";

const { None, Create, Update, ReadWrite } = AccessPermissions;
type Post = {
  _id: ObjectId;
  version: number;
  postedAt: Date;
  acl: Record<string, string>;
  logins: Record<string, { token: string }>;
  likes: string[];
  comments: { author: string }[];
  gallery: ObjectId[];
};
type Payload = { user: { id: string; mask: number } };
const blocks = { target: "blocks", targetField: "by", localField: "_id" } as const;

const posts: MongalayerCollection<Post, Payload> = {
  combine: "union",
  references: { gallery: "images", "comments.author": { target: "users", targetRoles: ["self"] } },
  verify: ({ session, accessData }, { inserted, updated }) =>
    session.inTransaction() && inserted[0]?.toHexString() !== accessData.user.id && updated[0]?.version !== 0,
  access: [
    defineRole<Post, Payload>()({ role: "a", fields: { "logins.*.token": None, "acl.{%%user.id}": ReadWrite } }),
    { role: "a", filter: { "acl.{%%user.id}": "write", version: { $bitsAllSet: "%%user.mask" } } },
    {
      role: "a",
      filter: { $expr: { $lt: ["$$NOW", { $dateAdd: { startDate: "$postedAt", unit: "minute", amount: 15 } }] } },
    },
    { role: "a", after: { $expr: { $gte: ["$version", "$$OLD.version"] } } },
    { role: "a", elements: { likes: { write: { $eq: "%%user.id" } }, comments: { write: { author: "%%user.id" } } } },
    { role: "a", collection: { ...blocks, targetFilter: { $expr: { $lt: ["$at", "$$DOC.postedAt"] } }, absent: true } },
    { role: "a", deny: { document: Create | Update, fields: { "logins.*": ReadWrite }, delete: true } },
    // @ts-expect-error: not a field
    { role: "a", fields: { "lgoins.*.token": None } },
    // @ts-expect-error: not a field
    { role: "a", after: { $expr: { $gte: ["$version", "$$OLD.vresion"] } } },
    // @ts-expect-error: not a field
    { role: "a", elements: { lieks: { write: { $eq: "%%user.id" } } } },
    // @ts-expect-error: absent takes no targetRoles
    { role: "a", collection: { ...blocks, targetRoles: ["r"], absent: true } },
    // @ts-expect-error: not a unit
    { role: "a", filter: { $expr: { $dateAdd: { startDate: "$postedAt", unit: "minutes", amount: 15 } } } },
  ],
};
// @ts-expect-error: not a field
export const mistyped: MongalayerCollection<Post, Payload> = { references: { galery: "images" }, access: [] };
compile({ posts });

const role = defineRole<Post & { fixed: { git: { token: string; name: string } } }, Payload>();
const roles = [
  role({ role: "a", fields: { "fixed.*.token": None, "logins.{%%user.id}.token": None } }),
  role({ role: "b", deny: { fields: { version: ReadWrite, likes: Update } } }),
];
declare const seen: Visible<Post & { fixed: { git: { token: string; name: string } } }, typeof roles>;
export const shown: [string, string[], Date] = [seen.fixed.git.name, seen.likes, seen.postedAt];
// @ts-expect-error: the pattern hides it
export const token: string = seen.fixed.git.token;
// @ts-expect-error: the key may be the user's
export const ownToken: string = seen.logins.ann.token;
// @ts-expect-error: the deny hides it
export const version: number = seen.version;
