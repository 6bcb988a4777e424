// The guide shows its example's own code, the example runs, and nobody in it can raise their own rights.
import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeEach, test } from "node:test";
import { root } from "../../scripts/commands.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { actions, appFor, compiled, createIndexes, policy } from "../support/guide/example.mjs";
import { COLLECTIONS, createTenant, everything, userOf } from "../support/guide/tenants.mjs";
import { output } from "../support/processes.mjs";

const { accept, invite, publish, restore, share } = actions;
const { db, uri } = await testDatabase();
await createIndexes(db);
const acme = await createTenant(db, "Acme", ["ann", "ben", "cy", "dee"]);
const globex = await createTenant(db, "Globex", ["mallory", "max", "mia", "moe"]);
const WORLD = await everything(db);
beforeEach(() => load(db, WORLD));

const { orgID } = acme;
const [ann, ben, cy, dee, mallory] = ["ann", "ben", "cy", "dee", "mallory"].map((id) => appFor(db, userOf(id)));
const textOf = (...path) => readFileSync(join(root, ...path), "utf8").replaceAll("\r\n", "\n");

test("the guide's blocks, joined in order, are the example's files", () => {
  const shown = {};
  for (const [block, heading, code] of textOf("docs/guide.md").matchAll(/^```(?!sh\n)\w+\n(.*)\n([^]*?)^```/gm)) {
    const [, file] = /^\/\/ ([\w.]+)$/.exec(heading) ?? assert.fail(`no file is named in:\n${block}`);
    shown[file] = file in shown ? `${shown[file]}\n${code}` : code;
  }
  const files = readdirSync(join(root, "examples/guide")).filter((name) => /\.(mts|json)$/.test(name));
  const onlyLinked = ["indexes.mts", "more-actions.mts", "story.test.mts"];
  assert.deepEqual([...Object.keys(shown), ...onlyLinked].sort(), files.sort());
  for (const file of Object.keys(shown)) assert.equal(shown[file], textOf("examples/guide", file));
});

test("the example's own tests pass", () => {
  const env = { ...process.env, MONGODB_URI: uri, NODE_TEST_CONTEXT: undefined };
  for (const file of ["start.test.mjs", "story.test.mjs"])
    assert.match(output(process.execPath, ["--test-reporter=tap", join(compiled, file)], { env }), /^# pass [1-9]/m);
});

test("these tests know every collection of the policy", () => {
  assert.deepEqual(new Set(policy.indexes().map(({ collection }) => collection)), new Set(COLLECTIONS));
});

const setOn = (collection, filter) => (fields) => collection.updateOne(filter, { $set: fields });
const rowOf = (app, userID) => setOn(app.memberships, { orgID, userID });
const invitationAs = (app) => setOn(app.memberships, { _id: acme.invitationID });
const draftAs = (app) => setOn(app.notes, { _id: acme.draft });
const enrol = (app, userID, rank) => app.memberships.insertOne({ orgID, userID, rank });
const BOTH_STATES = ["draft", "published"];

const REFUSED = {
  "an admin promotes themselves": () => rowOf(ben, "ben")({ rank: "owner" }),
  "a member promotes themselves": () => rowOf(cy, "cy")({ rank: "admin" }),
  "a member promotes themselves by a pipeline": () =>
    cy.memberships.updateOne({ userID: "cy" }, [{ $set: { rank: "admin" } }]),
  "a member promotes themselves by a replacement": async () =>
    cy.memberships.replaceOne({ userID: "cy" }, { ...(await cy.memberships.findOne({ userID: "cy" })), rank: "admin" }),
  "an admin promotes a member": () => rowOf(ben, "cy")({ rank: "admin" }),
  "an admin demotes the owner": () => rowOf(ben, "ann")({ rank: "member" }),
  "an admin takes the owner's row": () => rowOf(ben, "ann")({ userID: "ben" }),
  "an admin takes the organisation": () => setOn(ben.orgs, { _id: orgID })({ ownerID: "ben" }),
  "an admin adds an owner's row for themselves": () => enrol(ben, "ben", "owner"),
  "the owner makes a second owner": () => rowOf(ann, "ben")({ rank: "owner" }),
  "the owner enrols someone who has not accepted": () => enrol(ann, "mallory", "member"),
  "the owner edits another's profile": () => rowOf(ann, "cy")({ "profile.name": "x" }),
  "an outsider enrols as the founder": () => enrol(mallory, "mallory", "owner"),
  "an outsider enrols as a member": () => enrol(mallory, "mallory", "member"),
  "an admin invites an admin": () => invite(ben, orgID, "eve@example.com", "admin"),
  "an admin invites themselves as an admin": () => invite(ben, orgID, "ben@example.com", "admin"),
  "an admin raises an invitation": () => invitationAs(ben)({ rank: "admin" }),
  "the owner invites an owner": () => invite(ann, orgID, "eve@example.com", "owner"),
  "a member invites": () => invite(cy, orgID, "eve@example.com", "member"),
  "an admin accepts another's invitation": () => accept(ben, acme.invitationID, { name: "x" }),
  "an invitee accepts with a higher rank": () => invitationAs(dee)({ userID: "dee", rank: "admin" }),
  "an invitee accepts for someone else": () => invitationAs(dee)({ userID: "mallory" }),
  "an invitee accepts into another organisation": () => invitationAs(dee)({ userID: "dee", orgID: globex.orgID }),
  "an invitee extends the invitation": () =>
    invitationAs(dee)({ userID: "dee", "invitation.expiresAt": new Date("2100-01-01") }),
  "an author publishes": () => publish(cy, acme.draft),
  "an author inserts a published note": () => cy.notes.insertOne({ orgID, text: "x", status: "published" }),
  "an author sets both states": () => draftAs(cy)({ status: BOTH_STATES }),
  "an author edits a published note": () => setOn(cy.notes, { _id: acme.published })({ text: "x" }),
  "an admin changes who wrote a note": () => draftAs(ben)({ createdBy: "ben" }),
  "an admin removes when a note was written": () =>
    ben.notes.updateOne({ _id: acme.draft }, { $unset: { createdAt: "" } }),
  "a member shares a note": () => share(cy, orgID, acme.draft, 7),
  "a guest edits the shared note": () => setOn(appFor(db, null, acme.token).notes, {})({ text: "x" }),
  "a visitor creates an organisation": () => appFor(db, null).orgs.insertOne({ name: "x" }),
};

// Each of these passes a role's filter by one of its elements.
const ARRAYS = {
  "an author inserts a note in both states": () => cy.notes.insertOne({ orgID, text: "x", status: BOTH_STATES }),
  "an admin invites for two ranks": () => invite(ben, orgID, "eve@example.com", ["member", "owner"]),
  "the owner gives two ranks": () => rowOf(ann, "cy")({ rank: ["member", "owner"] }),
  "an invitee accepts for two users": () => invitationAs(dee)({ userID: ["dee", "mallory"] }),
  "a note is put in two organisations": () =>
    mallory.notes.insertOne({ orgID: [globex.orgID, orgID], text: "x", status: "published" }),
};

const IGNORED = {
  "an outsider accepts another's invitation": () => accept(mallory, acme.invitationID, { name: "x" }),
  "a member accepts another's invitation": () => accept(cy, acme.invitationID, { name: "x" }),
  "an admin removes the owner": () => ben.memberships.deleteOne({ userID: "ann" }),
  "a member removes the others": () => cy.memberships.deleteMany({ userID: { $ne: "cy" } }),
  "an author deletes notes for good": () => cy.notes.deleteMany({}),
  "an author restores a note": () => restore(cy, acme.binned),
};

for (const [attempts, errorName] of [[{ ...REFUSED, ...ARRAYS }, "AuthorizationError"], [IGNORED]]) {
  for (const [name, attempt] of Object.entries(attempts)) {
    test(`nothing is written when ${name}`, async () => {
      await (errorName ? assert.rejects(attempt, { name: errorName }) : attempt());
      assert.deepEqual(await everything(db), WORLD);
    });
  }
}

test("an invitation lapses with its date, and with its sender's rank", async () => {
  const memberships = db.collection("memberships");
  for (const lapse of [
    () => setOn(memberships, { _id: acme.invitationID })({ "invitation.expiresAt": new Date(0) }),
    () => rowOf(ann, "ben")({ rank: "member" }),
    () => ann.memberships.deleteOne({ userID: "ben" }),
  ]) {
    await lapse();
    assert.equal(await accept(dee, acme.invitationID, { name: "Dee" }), false);
    await load(db, WORLD);
  }
  assert.equal(await dee.notes.countDocuments(), 0);
  assert.equal(await accept(dee, acme.invitationID, { name: "Dee" }), true);
  assert.equal(await dee.notes.countDocuments(), 1);
});

test("nobody gets a second membership", async () => {
  const second = await invite(ann, orgID, "cy@example.com", "admin");
  await assert.rejects(accept(cy, second, { name: "Cy" }), { code: 11000 });
});

test("a forged stamp is replaced", async () => {
  const start = new Date();
  const forged = { updatedBy: "ann", updatedAt: new Date(0) };
  const note = { orgID, text: "x", status: "draft", createdBy: "ann", createdAt: new Date(0) };
  const { insertedId: _id } = await cy.notes.insertOne(note);
  for (const update of [{ $set: { text: "y", ...forged } }, [{ $set: { text: "z", ...forged } }]]) {
    await ben.notes.updateOne({ _id }, update);
    const { createdBy, createdAt, updatedBy, updatedAt } = await db.collection("notes").findOne({ _id });
    assert.deepEqual([createdBy, updatedBy, createdAt >= start, updatedAt >= start], ["cy", "ben", true, true]);
  }
  await mallory.orgs.insertOne({ name: "forged", ownerID: "ann" });
  assert.equal((await db.collection("orgs").findOne({ name: "forged" })).ownerID, "mallory");
  const { insertedId } = await ben.memberships.insertOne({ orgID, rank: "member", invitedBy: "ann" });
  assert.equal((await db.collection("memberships").findOne({ _id: insertedId })).invitedBy, "ben");
});

test("a share opens no note of another tenant, and none in the bin", async () => {
  for (const token of [
    await share(mallory, globex.orgID, acme.published, 7),
    await share(ann, orgID, acme.binned, 7),
  ]) {
    assert.deepEqual(await appFor(db, null, token).notes.find().toArray(), []);
  }
  await assert.rejects(async () => appFor(db, null, { $ne: null }).notes.findOne(), { name: "PayloadError" });
});

test("a removed member loses their own drafts", async () => {
  assert.equal(await cy.notes.countDocuments({ _id: acme.draft }), 1);
  await ben.memberships.deleteOne({ userID: "cy" });
  assert.equal(await cy.notes.countDocuments(), 0);
});

test("nobody inherits the children of a deleted organisation by taking its _id", async () => {
  assert.equal((await ann.orgs.deleteOne({ _id: orgID })).deletedCount, 1);
  const refusal = { name: "AuthorizationError" };
  await assert.rejects(mallory.orgs.insertOne({ _id: orgID, name: "x" }), refusal);
  await assert.rejects(mallory.orgs.updateOne({ _id: orgID }, { $set: { name: "x" } }, { upsert: true }), refusal);
  await assert.rejects(mallory.orgs.replaceOne({ _id: orgID }, { name: "x" }, { upsert: true }), refusal);
  await assert.rejects(mallory.orgs.bulkWrite([{ insertOne: { document: { _id: orgID, name: "x" } } }]), refusal);
});

test("a phone number shows to its person, to the owner, and to an admin if it is a plain member's", async () => {
  const seenBy = (app) => app.memberships.distinct("userID", { "profile.phone": { $exists: true } });
  const seen = await Promise.all([ann, ben, cy, dee].map(async (app) => (await seenBy(app)).sort()));
  assert.deepEqual(seen, [["ann", "ben", "cy"], ["ben", "cy"], ["cy"], []]);
});

test("a link outlives its maker's membership, and ends with its share", async () => {
  const guest = appFor(db, null, acme.token);
  assert.equal((await ann.memberships.deleteOne({ userID: "ben" })).deletedCount, 1);
  assert.equal(await guest.notes.countDocuments(), 1);
  await ann.shares.deleteOne({ token: acme.token });
  assert.equal(await guest.notes.countDocuments(), 0);
});
