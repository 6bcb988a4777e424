// `combine: "union"`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, Create, None, owner, Read, ReadUpdate, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();
const policyOf = (access, options) => compile({ assets: { combine: "union", access } }, options);

async function guarded(access) {
  await load(db, SAMPLE);
  return policyOf(access).guard(db, ann).collection("assets");
}

// Ann has both roles on asset 1, is the owner of 2, and the uploader of 3.
const costing = { ...owner, document: None, fields: { cost: ReadUpdate } };
const naming = { ...uploader, document: None, fields: { name: ReadUpdate }, delete: true };

test("a document shows what any of its roles shows, in whatever order they stand", async () => {
  await load(db, SAMPLE);
  for (const access of [
    [costing, naming],
    [naming, costing],
  ]) {
    const read = (query) => readAll(db, policyOf(access), "assets", ann, query);
    assert.deepEqual(await read(), [
      { _id: 1, name: "logo", cost: 5 },
      { _id: 2, cost: 7 },
      { _id: 3, name: "trailer" },
    ]);
    assert.deepEqual(ids(await read({ filter: { cost: { $gt: 0 }, name: { $exists: true } } })), [1]);
    assert.deepEqual(ids(await read({ sort: { cost: 1 } })), [3, 1, 2]);
  }
});

test("nested fields are united too", async () => {
  await load(db, { assets: [{ _id: 1, x: 1, y: 1, a: [{ p: 1, q: 2, r: 3 }] }] });
  const access = [
    { role: "x", filter: { x: 1 }, document: None, fields: { "a.p": Read } },
    { role: "y", filter: { y: 1 }, fields: { "a.p": None, "a.q": None, x: None } },
  ];
  assert.deepEqual(await readAll(db, policyOf(access), "assets", ann), [{ _id: 1, y: 1, a: [{ p: 1, r: 3 }] }]);
});

test("a role that grants nothing bans, wherever it stands and whatever the defaults", async () => {
  const banned = { role: "banned", filter: { name: "logo" }, document: None };
  const assets = await guarded([costing, naming, banned]);
  assert.deepEqual(ids(await assets.find().sort({ _id: 1 }).toArray()), [2, 3]);
  assert.equal((await assets.updateOne({ _id: 1 }, { $set: { cost: 0 } })).matchedCount, 0);
  assert.equal((await assets.deleteOne({ _id: 1 })).deletedCount, 0);
  await refusedIn(db, "assets", () => assets.updateOne({ _id: 3 }, { $set: { name: "logo" } }));
  assert.match((await assets.explainAccess(1)).roles[0].reason, /"banned" bans/);
  const deleting = policyOf([naming, banned], { accessDefaults: { delete: true } });
  assert.deepEqual(ids(await readAll(db, deleting, "assets", ann)), [3]);
});

test("one update may draw on several roles, and any role's delete counts", async () => {
  const assets = await guarded([costing, naming]);
  const $set = { cost: 0, name: "new" };
  for (const filter of [{ _id: 2 }, { _id: 3 }, {}])
    await refusedIn(db, "assets", () => assets.updateMany(filter, { $set }));
  assert.equal((await assets.updateOne({ _id: 1 }, { $set })).modifiedCount, 1);
  assert.deepEqual(await assets.permissions([1, 2]), [
    { role: "owner", update: ["name", "cost"], delete: true },
    { role: "owner", update: ["cost"], delete: false },
  ]);
  assert.equal(await db.collection("assets").countDocuments(await assets.accessFilter("delete")), 2);
  await assets.deleteMany({});
  assert.deepEqual(ids(await stored(db, "assets")), [2, 4]);
});

test("a new document may draw on several roles", async () => {
  const assets = await guarded([
    { ...owner, document: Create, fields: { name: None } },
    { ...uploader, document: Create, fields: { cost: None } },
  ]);
  const both = { projectID: 1, uploaderID: "ann", name: "new", cost: 1 };
  await refusedIn(db, "assets", () => assets.insertOne({ ...both, projectID: 2 }));
  await refusedIn(db, "assets", () => assets.insertOne({ ...both, uploaderID: "ben" }));
  await assets.insertOne(both);
});

test("each field needs one role that grants it, and whose `after` and validator both agree", async () => {
  const update = { validator: (_, __, { $set }) => $set.cost % 2 === 0 };
  const assets = await guarded([
    { ...costing, after: { cost: { $lt: 10 } }, validators: { update } },
    { ...naming, fields: { name: ReadUpdate, cost: ReadUpdate }, after: { cost: { $gt: 100 } } },
  ]);
  const set = ($set) => assets.updateOne({ _id: 1 }, { $set });
  for (const $set of [{ cost: 3 }, { cost: 50 }, { cost: 2, name: "new" }])
    await refusedIn(db, "assets", () => set($set));
  for (const $set of [{ cost: 2 }, { cost: 101, name: "new" }]) assert.equal((await set($set)).modifiedCount, 1);
});

test("a chain through united roles asks whether the target has the role, not whether it comes first", async () => {
  await load(db, SAMPLE);
  const projects = {
    combine: "union",
    access: [{ role: "anyone" }, { role: "owner", filter: { owner: "%%user.id" } }],
  };
  const collection = { target: "projects", targetRoles: ["owner"], targetField: "_id", localField: "projectID" };
  const policy = compile({ projects, assets: { access: [{ role: "owner", collection }] } });
  assert.deepEqual(ids(await readAll(db, policy, "assets", ann)), [1, 2]);
  assert.deepEqual(policy.lint(), []);
});

test("the plan grows with the number of roles, not with their combinations", () => {
  const size = (count) => {
    const role = (_, n) => ({
      role: `r${n}`,
      filter: { [`by${n}`]: "%%user.id" },
      document: None,
      fields: { [`f${n}`]: ReadWrite },
    });
    return policyOf(Array.from({ length: count }, role)).pipelineJSON("assets", ann).length;
  };
  assert.ok(size(40) < 3 * size(20));
});

test("a wrong `combine` is a ConfigError", () => {
  assert.throws(() => compile({ assets: { combine: "unoin", access: [] } }), {
    name: "ConfigError",
    path: "assets.combine",
  });
});
