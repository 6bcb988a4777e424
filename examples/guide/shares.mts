import { ObjectId } from "mongodb";
import { z } from "zod";
import { isManager, ReadCreate, type Rules } from "./rules.mjs";

const schema = z.strictObject({
  _id: z.instanceof(ObjectId).optional(),
  orgID: z.instanceof(ObjectId),
  noteID: z.instanceof(ObjectId),
  token: z.string().min(32),
  expiresAt: z.date(),
});

export const shares: Rules<typeof schema> = {
  schema,
  access: [{ role: "manager", collection: isManager, document: ReadCreate, delete: true }],
};
