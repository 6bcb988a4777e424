import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { ids, load, testDatabase } from "../support/database.mjs";
import { ann, None, owner, ReadUpdate, SAMPLE, Update, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();
await load(db, SAMPLE);
const policy = compile({
  assets: {
    access: [
      { ...owner, document: ReadUpdate },
      { ...uploader, delete: true },
    ],
  },
});
const assets = policy.guard(db, ann).collection("assets");
const [UPDATE, DELETE] = [{ permitted: "update", sort: { _id: 1 } }, { permitted: "delete" }];

test("every read takes it, and only the collection that is read heeds it", async () => {
  assert.deepEqual(ids(await assets.find({}, UPDATE).toArray()), [1, 2]);
  assert.deepEqual(ids(await assets.find({}, { ...UPDATE, permitted: "read" }).toArray()), [1, 2, 3]);
  assert.equal((await assets.findOne({}, DELETE))._id, 3);
  assert.deepEqual([await assets.countDocuments({}, DELETE), await assets.find({}, DELETE).count()], [1, 1]);
  assert.deepEqual(await assets.distinct("name", {}, DELETE), ["trailer"]);
  const join = { $lookup: { from: "assets", pipeline: [{ $sort: { _id: 1 } }], as: "all" } };
  const rows = await assets.aggregate([join], DELETE).toArray();
  assert.deepEqual(
    rows.map(({ _id, all }) => [_id, ids(all)]),
    [[3, [1, 2, 3]]],
  );
  for (const permitted of ["write", true, null, ["update"]])
    await assert.rejects(assets.find({}, { permitted }).toArray(), {
      code: "INVALID_QUERY",
      path: "options.permitted",
    });
});

test("it shows nothing that is hidden, and nothing to a read-only guard", async () => {
  const access = [
    { ...owner, document: Update },
    { ...uploader, fields: { cost: None } },
  ];
  const read = (combine) =>
    compile({ assets: { combine, access } }).guard(db, ann).collection("assets").find({}, UPDATE).toArray();
  assert.deepEqual(await read("first"), []);
  assert.deepEqual(await read("union"), [{ _id: 1, projectID: 1, uploaderID: "ann", name: "logo" }]);
  const readOnly = policy.guard(db, ann, { readOnly: true }).collection("assets");
  assert.deepEqual([await readOnly.find({}, UPDATE).toArray(), await readOnly.countDocuments({}, DELETE)], [[], 0]);
  assert.equal(await readOnly.countDocuments(), 3);
});

test("what a guard is trusted with may be updated", async () => {
  const trusted = policy.guard(db, ann, { trusting: { assets: ["cost"] } }).collection("assets");
  assert.deepEqual(ids(await trusted.find({}, UPDATE).toArray()), [1, 2, 3]);
});
