import { ObjectId } from "mongodb";
import { z } from "zod";
import { isManager, isMember, None, Read, ReadCreate, ReadWrite, type Rules } from "./rules.mjs";

const schema = z.strictObject({
  _id: z.instanceof(ObjectId).optional(),
  orgID: z.instanceof(ObjectId),
  text: z.string(),
  status: z.enum(["draft", "published"]),
  deletedAt: z.date().optional(),
  createdBy: z.string().optional(),
  createdAt: z.date().optional(),
  updatedBy: z.string().optional(),
  updatedAt: z.date().optional(),
});

type Role = Rules<typeof schema>["access"][number];

const manager: Role = {
  role: "manager",
  collection: isManager,
  document: ReadWrite,
  fields: { orgID: ReadCreate },
  delete: true,
};

const author: Role = {
  role: "author",
  filter: { createdBy: "%%user.id", status: "draft", deletedAt: null },
  collection: isMember,
  document: ReadWrite,
  fields: { orgID: ReadCreate, status: ReadCreate },
  after: { createdBy: "%%user.id" },
};

const reader: Role = {
  role: "reader",
  filter: { status: "published", deletedAt: null },
  collection: isMember,
  document: Read,
};

const guest: Role = {
  role: "guest",
  filter: { deletedAt: null },
  collection: {
    target: "shares",
    targetFilter: { token: "%%shareToken", $expr: { $lt: ["$$NOW", "$expiresAt"] } },
    targetField: ["noteID", "orgID"],
    localField: ["_id", "orgID"],
  },
  document: None,
  fields: { text: Read },
};

export const notes: Rules<typeof schema> = {
  schema,
  stamps: {
    create: { createdBy: "%%user.id", createdAt: "$$NOW" },
    update: { updatedBy: "%%user.id", updatedAt: "$$NOW" },
  },
  access: [manager, author, reader, guest],
};
