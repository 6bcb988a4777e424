import { ObjectId } from "mongodb";
import { z } from "zod";
import { isMember, Read, ReadWrite, type Rules } from "./rules.mjs";

const schema = z.strictObject({
  _id: z.instanceof(ObjectId).optional(),
  name: z.string(),
  ownerID: z.string().optional(),
});

export const orgs: Rules<typeof schema> = {
  schema,
  stamps: { create: { ownerID: "%%user.id" } },
  access: [
    {
      role: "owner",
      filter: { ownerID: "%%user.id" },
      document: ReadWrite,
      fields: { _id: Read },
      delete: true,
    },
    { role: "member", collection: { ...isMember, localField: "_id" }, document: Read },
  ],
};
