import assert from "node:assert/strict";
import { test } from "node:test";
import { MongoClient } from "mongodb";
import { signUp, writeNote } from "./actions.mjs";
import { appFor } from "./app.mjs";

test("another tenant can neither read nor plant a note", async (t) => {
  const client = new MongoClient(process.env.MONGODB_URI!);
  const db = client.db(`guide_${process.pid}`);
  t.after(() => db.dropDatabase().finally(() => client.close()));
  const signIn = (id: string) => appFor(db, { id, email: `${id}@example.com` });
  const [ann, eve] = [signIn("ann"), signIn("eve")];
  const orgID = await signUp(ann, "Acme", { name: "Ann" });
  await signUp(eve, "Globex", { name: "Eve" });
  await writeNote(ann, orgID, "Secret");

  assert.equal(await ann.notes.countDocuments(), 1);
  assert.equal(await eve.notes.countDocuments(), 0);
  await assert.rejects(writeNote(eve, orgID, "Planted"), { code: "UNAUTHORIZED" });
});
