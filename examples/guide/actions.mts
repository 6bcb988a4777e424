// What the routes of the app call. The policy, and not this file, decides who may do what.
import { randomBytes } from "node:crypto";
import type { ObjectId } from "mongodb";
import type { App } from "./app.mjs";
import type { Rank } from "./rules.mjs";

type Profile = { name: string; phone?: string };

const inDays = (days: number) => new Date(Date.now() + days * 24 * 60 * 60 * 1000);

export function signUp(app: App, orgName: string, profile: Profile) {
  return app.transaction(async (session) => {
    const { insertedId: orgID } = await app.orgs.insertOne({ name: orgName }, { session });
    await app.memberships.insertOne({ orgID, userID: app.user?.id, rank: "owner", profile }, { session });
    return orgID;
  });
}

export async function invite(app: App, orgID: ObjectId, email: string, rank: Rank) {
  const invitation = { email, expiresAt: inDays(7) };
  const { insertedId } = await app.memberships.insertOne({ orgID, rank, invitation });
  return insertedId;
}

export async function accept(app: App, invitationID: ObjectId, profile: Profile) {
  const { matchedCount } = await app.memberships.updateOne(
    { _id: invitationID },
    { $set: { userID: app.user?.id, profile } },
  );
  return matchedCount === 1;
}

export async function writeNote(app: App, orgID: ObjectId, text: string) {
  const { insertedId } = await app.notes.insertOne({ orgID, text, status: "draft" });
  return insertedId;
}

export async function publish(app: App, noteID: ObjectId) {
  await app.notes.updateOne({ _id: noteID }, { $set: { status: "published" } });
}

export async function moveToBin(app: App, noteID: ObjectId) {
  await app.notes.updateOne({ _id: noteID }, { $set: { deletedAt: new Date() } });
}

export async function restore(app: App, noteID: ObjectId) {
  await app.notes.updateOne({ _id: noteID }, { $unset: { deletedAt: "" } });
}

export async function share(app: App, orgID: ObjectId, noteID: ObjectId, days: number) {
  const token = randomBytes(24).toString("base64url");
  await app.shares.insertOne({ orgID, noteID, token, expiresAt: inDays(days) });
  return token;
}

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

export function deleteOrg(app: App, orgID: ObjectId) {
  return app.transaction(async (session) => {
    await app.shares.deleteMany({ orgID }, { session });
    await app.notes.deleteMany({ orgID }, { session });
    await app.memberships.deleteMany({ orgID }, { session });
    const { deletedCount } = await app.orgs.deleteOne({ _id: orgID }, { session });
    if (deletedCount === 0) throw new Error("Only the owner can delete an organisation.");
  });
}
