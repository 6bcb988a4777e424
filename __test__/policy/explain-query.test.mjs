// `explainQuery` counts what a filter finds, and names the usual causes of a short result.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { load, testDatabase } from "../support/database.mjs";
import { ann, as, None, owner, SAMPLE, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();
const access = [owner, { ...uploader, fields: { cost: None } }];
const explain = (filter, payload = ann, config = { access }) =>
  compile({ assets: config }).guard(db, payload).collection("assets").explainQuery(filter);
const id = new ObjectId();

beforeEach(() => load(db, SAMPLE));

test("it counts the documents of each role, and has no note where nothing is amiss", async () => {
  const roles = [
    { role: "owner", documents: 2 },
    { role: "uploader", documents: 1 },
  ];
  assert.deepEqual(await explain({ _id: { $lt: 4 } }), { matching: 3, visible: 3, hiddenPaths: [], roles, notes: [] });
  const banned = { role: "banned", filter: { name: "banner" }, document: None };
  const united = await explain({}, ann, { access: [...access, banned], combine: "union" });
  assert.deepEqual(
    [united.matching, united.visible, ...united.roles.map(({ documents }) => documents)],
    [4, 2, 1, 2, 1],
  );
  assert.match(united.notes.join(), /"banned" holds, and it can read nothing/);
});

test("a filter on a hidden field", async () => {
  const { matching, visible, hiddenPaths, notes } = await explain({ cost: 9 });
  assert.deepEqual([matching, visible, hiddenPaths], [1, 0, ["cost"]]);
  assert.match(notes.join(), /cost, which the role "uploader" hides/);
});

test("a string against an ObjectId, in the filter or in the payload", async () => {
  await db.collection("assets").insertOne({ _id: id, uploaderID: id });
  assert.match(
    (await explain({ _id: String(id) }, as(id))).notes.join(),
    /the filter's value is a string, and _id is an ObjectId/,
  );
  assert.match(
    (await explain({ _id: id }, as(String(id)))).notes.join(),
    /uploaderID is an ObjectId, and %%user.id is a string/,
  );
});

test("a null in the payload", async () => {
  const { matching, visible, notes } = await explain(undefined, as(null));
  assert.deepEqual([matching, visible], [4, 0]);
  assert.match(notes[0], /%%user.id is null/);
});
