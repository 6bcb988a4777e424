// The app from sign-up to deletion.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after, test } from "node:test";
import { MongoClient } from "mongodb";
import { AuthorizationError } from "rolepipe";
import { accept, invite, publish, signUp, writeNote } from "./actions.mjs";
import { appFor } from "./app.mjs";
import { createIndexes } from "./indexes.mjs";
import { deleteOrg, moveToBin, notesPage, restore, share } from "./more-actions.mjs";
import { policy } from "./policy.mjs";

const client = new MongoClient(process.env.MONGODB_URI!);
const db = client.db(`guide_${randomUUID()}`);
await createIndexes(db);
after(async () => {
  await db.dropDatabase();
  await client.close();
});

const signIn = (id: string) => appFor(db, { id, email: `${id}@example.com` });
const [ann, ben, cy, mallory] = [signIn("ann"), signIn("ben"), signIn("cy"), signIn("mallory")];

/** Ann owns it, Ben is an admin, and Cy is a member. */
async function createAcme() {
  const orgID = await signUp(ann, "Acme", { name: "Ann", phone: "555-0100" });
  await accept(ben, await invite(ann, orgID, "ben@example.com", "admin"), { name: "Ben" });
  await accept(cy, await invite(ben, orgID, "cy@example.com", "member"), { name: "Cy", phone: "555-0102" });
  return orgID;
}

test("the policy has no warnings", () => {
  assert.deepEqual(policy.lint(), []);
});

test("an invitation works once, and only for its addressee", async () => {
  const orgID = await signUp(ann, "Acme", { name: "Ann" });
  const invitationID = await invite(ann, orgID, "ben@example.com", "member");

  assert.equal(await accept(mallory, invitationID, { name: "Mallory" }), false);
  assert.equal(await accept(ben, invitationID, { name: "Ben" }), true);
  assert.equal(await ben.orgs.countDocuments({ _id: orgID }), 1);

  await ann.memberships.deleteOne({ orgID, userID: "ben" });
  assert.equal(await accept(ben, invitationID, { name: "Ben" }), false);
});

test("the owner can promote a member, and an admin cannot promote themselves", async () => {
  const orgID = await createAcme();

  const promotion = ben.memberships.updateOne({ orgID, userID: "ben" }, { $set: { rank: "owner" } });
  await assert.rejects(promotion, AuthorizationError);
  await ann.memberships.updateOne({ orgID, userID: "cy" }, { $set: { rank: "admin" } });

  const stored = await db.collection("memberships").find({ orgID }).sort("userID").toArray();
  assert.deepEqual(
    stored.map(({ rank }) => rank),
    ["owner", "admin", "admin"],
  );
});

test("a phone number is private", async () => {
  const orgID = await createAcme();

  const anns = await cy.memberships.findOne({ orgID, userID: "ann" });
  assert.deepEqual(anns?.profile, { name: "Ann" });
  assert.equal(await cy.memberships.countDocuments({ orgID, "profile.phone": "555-0100" }), 0);

  assert.equal(await ann.memberships.countDocuments({ orgID, "profile.phone": "555-0102" }), 1);
});

test("a note says who wrote it and who last changed it", async () => {
  const orgID = await createAcme();

  const { insertedId } = await cy.notes.insertOne({ orgID, text: "Hello", status: "draft", createdBy: "ann" });
  await publish(ben, insertedId);

  const note = await ann.notes.findOne({ _id: insertedId });
  assert.equal(note?.createdBy, "cy");
  assert.equal(note?.updatedBy, "ben");
});

test("a draft in the bin is gone for its author until an admin restores it", async () => {
  const orgID = await createAcme();
  const noteID = await writeNote(cy, orgID, "Hello");

  await moveToBin(cy, noteID);
  assert.equal(await cy.notes.countDocuments({ orgID }), 0);
  await restore(ben, noteID);
  assert.equal(await cy.notes.countDocuments({ orgID }), 1);
});

test("a share link shows the text of one note until it expires", async () => {
  const orgID = await createAcme();
  const noteID = await writeNote(ann, orgID, "Hello");
  await writeNote(ann, orgID, "Not shared");

  const guest = appFor(db, null, await share(ann, orgID, noteID, 7));
  assert.deepEqual(await guest.notes.find().toArray(), [{ _id: noteID, text: "Hello" }]);

  const lateGuest = appFor(db, null, await share(ann, orgID, noteID, -1));
  assert.deepEqual(await lateGuest.notes.find().toArray(), []);
});

test("the page knows which buttons to show", async () => {
  const orgID = await createAcme();
  await publish(ann, await writeNote(ann, orgID, "Welcome"));
  await writeNote(cy, orgID, "My draft");

  assert.deepEqual(await notesPage(cy, orgID), {
    canWrite: true,
    rows: [
      { text: "Welcome", canEdit: false, canPublish: false, canDelete: false },
      { text: "My draft", canEdit: true, canPublish: false, canDelete: false },
    ],
  });
  const { rows } = await notesPage(ben, orgID);
  assert.deepEqual(rows[1], { text: "My draft", canEdit: true, canPublish: true, canDelete: true });
});

test("another tenant can neither read nor change a note", async () => {
  const orgID = await createAcme();
  const noteID = await writeNote(ann, orgID, "Secret");
  await publish(ann, noteID);
  await signUp(mallory, "Globex", { name: "Mallory" });

  assert.equal(await mallory.notes.findOne({ _id: noteID }), null);
  await mallory.notes.updateMany({}, { $set: { text: "Defaced" } });
  await assert.rejects(writeNote(mallory, orgID, "Planted"), AuthorizationError);

  assert.deepEqual(await db.collection("notes").distinct("text", { orgID }), ["Secret"]);
});

test("only the owner can delete an organisation, and its children go with it", async () => {
  const orgID = await createAcme();
  await share(ann, orgID, await writeNote(cy, orgID, "Hello"), 7);
  const counts = () =>
    Promise.all([
      db.collection("orgs").countDocuments({ _id: orgID }),
      ...["memberships", "notes", "shares"].map((name) => db.collection(name).countDocuments({ orgID })),
    ]);

  await assert.rejects(deleteOrg(ben, orgID), /Only the owner/);
  assert.deepEqual(await counts(), [1, 3, 1, 1]);
  await deleteOrg(ann, orgID);
  assert.deepEqual(await counts(), [0, 0, 0, 0]);
});
