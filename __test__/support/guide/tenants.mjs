// Tenants of the guide's app, made by its own actions.
import { stored } from "../database.mjs";
import { actions, appFor } from "./example.mjs";

const { accept, invite, moveToBin, publish, share, signUp, writeNote } = actions;

export const COLLECTIONS = ["orgs", "memberships", "notes", "shares"];
export const userOf = (id) => ({ id, email: `${id}@example.com` });

/** An organisation that has a document for every role. Its texts hold its name. */
export async function createTenant(db, name, [owner, admin, member, invitee]) {
  const as = (id) => appFor(db, userOf(id));
  const profile = { name: `${name} person`, phone: `${name} phone` };
  const orgID = await signUp(as(owner), name, profile);
  await accept(as(admin), await invite(as(owner), orgID, userOf(admin).email, "admin"), profile);
  await accept(as(member), await invite(as(admin), orgID, userOf(member).email, "member"), profile);
  const invitationID = await invite(as(admin), orgID, userOf(invitee).email, "member");
  const notes = {};
  for (const kind of ["published", "draft", "binned"])
    notes[kind] = await writeNote(as(member), orgID, `${name} ${kind}`);
  await publish(as(admin), notes.published);
  await moveToBin(as(member), notes.binned);
  return { orgID, invitationID, ...notes, token: await share(as(admin), orgID, notes.published, 7) };
}

export async function everything(db) {
  return Object.fromEntries(await Promise.all(COLLECTIONS.map(async (name) => [name, await stored(db, name)])));
}
