// What the routes of the app call. The policy, and not this file, decides who may do what.
import type { ObjectId } from "mongodb";
import type { App } from "./app.mjs";
import type { Rank } from "./rules.mjs";

type Profile = { name: string; phone?: string };

export const inDays = (days: number) => new Date(Date.now() + days * 24 * 60 * 60 * 1000);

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
