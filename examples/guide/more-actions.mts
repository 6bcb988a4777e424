// The bin, share links, the buttons of a page, and deleting an organisation.
import { randomBytes } from "node:crypto";
import type { ObjectId } from "mongodb";
import { inDays } from "./actions.mjs";
import type { App } from "./app.mjs";

export async function moveToBin(app: App, noteID: ObjectId) {
  await app.notes.updateOne({ _id: noteID }, { $set: { deletedAt: new Date() } });
}

export async function restore(app: App, noteID: ObjectId) {
  await app.notes.updateOne({ _id: noteID }, { $unset: { deletedAt: "" } });
}

/** The route for the link calls `appFor(db, null, token).notes.findOne()`. */
export async function share(app: App, orgID: ObjectId, noteID: ObjectId, days: number) {
  const token = randomBytes(24).toString("base64url");
  await app.shares.insertOne({ orgID, noteID, token, expiresAt: inDays(days) });
  return token;
}

/** The answers only help the UI: each write is checked again when it comes. */
export async function notesPage(app: App, orgID: ObjectId) {
  const notes = await app.notes
    .find({ orgID, deletedAt: { $exists: false } }, { sort: { _id: 1 }, limit: 50 })
    .toArray();
  const permissions = await app.notes.permissions(notes.map((note) => note._id));
  return {
    canWrite: await app.notes.canInsert({ orgID, text: "", status: "draft" }),
    rows: notes.map((note, index) => ({
      text: note.text,
      canEdit: permissions[index]?.update.includes("text") ?? false,
      canPublish: permissions[index]?.update.includes("status") ?? false,
      canDelete: permissions[index]?.delete ?? false,
    })),
  };
}

/**
 * Children go first, since the right to them comes from the owner's membership. A delete passes over what the user may not
 * delete, so the last count tells whether to roll back. In a large organisation, delete the notes in batches beforehand.
 */
export function deleteOrg(app: App, orgID: ObjectId) {
  return app.transaction(async (session) => {
    await app.shares.deleteMany({ orgID }, { session });
    await app.notes.deleteMany({ orgID }, { session });
    await app.memberships.deleteMany({ orgID }, { session });
    const { deletedCount } = await app.orgs.deleteOne({ _id: orgID }, { session });
    if (deletedCount === 0) throw new Error("Only the owner can delete an organisation.");
  });
}
