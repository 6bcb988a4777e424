import { ObjectId } from "mongodb";
import { z } from "zod";
import { hasRank, isMember, None, Read, ReadCreate, ReadUpdate, ReadWrite, type Rules } from "./rules.mjs";

const schema = z.strictObject({
  _id: z.instanceof(ObjectId).optional(),
  orgID: z.instanceof(ObjectId),
  rank: z.enum(["owner", "admin", "member"]),
  userID: z.string().optional(),
  profile: z.strictObject({ name: z.string(), phone: z.string().optional() }).optional(),
  invitedBy: z.string().optional(),
  invitation: z.strictObject({ email: z.email(), expiresAt: z.date() }).optional(),
});

type Role = Rules<typeof schema>["access"][number];

const founder: Role = {
  role: "founder",
  filter: { userID: "%%user.id", rank: "owner" },
  collection: {
    target: "orgs",
    targetFilter: { ownerID: "%%user.id" },
    targetField: "_id",
    localField: "orgID",
  },
  document: ReadCreate,
  fields: { profile: ReadWrite },
  delete: true,
};

const self: Role = {
  role: "self",
  filter: { userID: "%%user.id" },
  document: Read,
  fields: { profile: ReadUpdate },
  delete: true,
};

const owner: Role = {
  role: "owner",
  filter: { rank: { $in: ["admin", "member"] } },
  collection: hasRank("owner"),
  document: ReadCreate,
  fields: { rank: ReadWrite, userID: Read, profile: Read },
  delete: true,
};

const admin: Role = {
  role: "admin",
  filter: { rank: "member" },
  collection: hasRank("admin"),
  document: ReadCreate,
  fields: { userID: Read, profile: Read },
  delete: true,
};

const colleague: Role = {
  role: "colleague",
  filter: { userID: { $exists: true } },
  collection: isMember,
  document: Read,
  fields: { invitation: None, "profile.phone": None },
};

const invitee: Role = {
  role: "invitee",
  filter: {
    userID: { $exists: false },
    "invitation.email": "%%user.email",
    $expr: { $lt: ["$$NOW", "$invitation.expiresAt"] },
  },
  collection: {
    target: "memberships",
    targetFilter: { rank: { $in: ["owner", "admin"] } },
    targetField: ["orgID", "userID"],
    localField: ["orgID", "invitedBy"],
  },
  document: Read,
  fields: { userID: ReadUpdate, profile: ReadUpdate },
  after: { userID: "%%user.id" },
};

export const memberships: Rules<typeof schema> = {
  schema,
  stamps: { create: { invitedBy: "%%user.id" } },
  access: [founder, self, invitee, owner, admin, colleague],
};
