// Keys of several fields, no key, several relations, and trees.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { z } from "zod";
import { ids, load, readAll, refusedIn, testDatabase } from "../support/database.mjs";
import { ann, ben, None, ReadUpdate, ReadWrite } from "../support/policies.mjs";

const { db } = await testDatabase();

const KEY = ["tenant", "team"];
const mine = { userID: "%%user.id" };
const inTeam = { target: "members", targetFilter: mine, targetField: KEY, localField: KEY };
const isAdmin = { target: "admins", targetFilter: mine, targetField: [], localField: [] };
const inFolder = {
  target: "folders",
  targetFilter: { readers: "%%user.id" },
  targetField: "_id",
  localField: "folderID",
  parentField: "parentID",
};

const through = (collection, more) => ({
  access: [{ role: "one", collection, document: ReadWrite, delete: true, ...more }],
});
const policyOf = (collection) => compile({ files: through(collection), lists: { access: [] } });
const filesOf = (collection, payload = ann) => policyOf(collection).guard(db, payload).collection("files");

/** The `_id`s that the user sees, once every way to ask has given the same. */
async function visible(collection, payload = ann) {
  const [policy, files] = [policyOf(collection), filesOf(collection, payload)];
  const byId = { sort: { _id: 1 } };
  const expected = ids(await readAll(db, policy, "files", payload));
  const all = ids(await db.collection("files").find({}, byId).toArray());
  await load(db, { lists: [{ _id: 1, all }] });
  const join = {
    $lookup: { from: "files", localField: "all", foreignField: "_id", pipeline: [{ $sort: byId.sort }], as: "files" },
  };
  const permitted = await files.permissions(all);
  for (const found of [
    await files.find({}, byId).toArray(),
    await files.find({}, { ...byId, limit: 100 }).toArray(),
    await db
      .collection("files")
      .find(await files.accessFilter(), byId)
      .toArray(),
    (await readAll(db, policy, "lists", payload, [join]))[0].files,
    all.filter((_, index) => permitted[index]).map((_id) => ({ _id })),
  ])
    assert.deepEqual(ids(found), expected);
  return expected;
}

const TEAMS = {
  members: [
    { userID: "ann", tenant: "a", team: 1 },
    { userID: "ann", tenant: "b", team: [2, 3] },
    { userID: "ann", tenant: "c", team: null },
    { userID: "ben", tenant: "a", team: 2 },
  ],
  admins: [{ userID: "ben" }],
  files: [
    { _id: 1, tenant: "a", team: 1 },
    { _id: 2, tenant: "a", team: 2 },
    { _id: 3, tenant: "b", team: 1 },
    { _id: 4, tenant: "b", team: [9, 3] },
    { _id: 5, tenant: "c" },
  ],
};

test("all the fields of a key must match on one target", async () => {
  await load(db, TEAMS);
  assert.deepEqual(await visible(inTeam), [1, 4]);
  const files = filesOf(inTeam);
  await refusedIn(db, "files", () => files.insertOne({ tenant: "a", team: 3 }));
  await refusedIn(db, "files", () => files.updateOne({ _id: 1 }, { $set: { tenant: "b" } }));
  await files.updateOne({ _id: 1 }, { $set: { tenant: "b", team: 2 } });
  assert.equal((await files.deleteMany({})).deletedCount, 2);
});

test("a user with many keys of two fields gets the same documents", async () => {
  const teams = Array.from({ length: 900 }, (_, index) => ({ tenant: `t${index % 30}`, team: Math.floor(index / 30) }));
  const files = teams.slice(0, 100).map((team, _id) => ({ _id, ...team }));
  for (const step of [2, 7]) {
    const held = teams.filter((_, index) => index % step === 0);
    await load(db, { files, members: held.map((team) => ({ userID: "ann", ...team })) });
    assert.deepEqual(
      await visible(inTeam),
      ids(files).filter((id) => id % step === 0),
    );
  }
});

test("a relation without a key holds for every document, or for none", async () => {
  await load(db, TEAMS);
  assert.deepEqual([await visible(isAdmin), await visible(isAdmin, ben)], [[], [1, 2, 3, 4, 5]]);
  await refusedIn(db, "files", () => filesOf(isAdmin).insertOne({}));
  assert.equal((await filesOf(isAdmin, ben).updateMany({}, { $set: { n: 1 } })).modifiedCount, 5);
});

test("nobody becomes an admin by inserting their own row", async () => {
  await load(db, TEAMS);
  const policy = compile({ admins: through(isAdmin) });
  const appoint = (payload) => policy.guard(db, payload).collection("admins").insertOne({ userID: "ann" });
  await refusedIn(db, "admins", () => appoint(ann));
  await appoint(ben);
  assert.equal(await policy.guard(db, ann).collection("admins").countDocuments(), 2);
});

test("several relations must all hold, and the explanation names the one that does not", async () => {
  await load(db, TEAMS);
  const both = [inTeam, isAdmin];
  assert.deepEqual([await visible(both), await visible(both, ben)], [[], [2]]);
  await refusedIn(db, "files", () => filesOf(both, ben).updateOne({}, { $set: { team: 1 } }));
  assert.match((await filesOf(both).explainAccess(1)).roles[0].reason, /admins/);
  assert.match((await filesOf(both, ben).explainAccess(1)).roles[0].reason, /members/);
});

/** Ann holds 2, under 1. 7 and 8 are each other's parent, and so are 9 and Ann's 10. 11 has two parents. */
const TREE = {
  folders: [
    { _id: 1, parentID: null, readers: ["ben"] },
    { _id: 2, parentID: 1, readers: ["ann"] },
    { _id: 3, parentID: 2 },
    { _id: 4, parentID: 3 },
    { _id: 5, parentID: 1 },
    { _id: 6 },
    { _id: 7, parentID: 8 },
    { _id: 8, parentID: 7 },
    { _id: 9, parentID: 10 },
    { _id: 10, parentID: 9, readers: ["ann"] },
    { _id: 11, parentID: [6, 4] },
  ],
  files: Array.from({ length: 12 }, (_, index) => ({ _id: index + 1, folderID: index + 1 })),
};

test("a grant on a folder reaches all below it, and a cycle ends the search", async () => {
  await load(db, TREE);
  assert.deepEqual(await visible(inFolder), [2, 3, 4, 9, 10, 11]);
  assert.deepEqual(await visible(inFolder, ben), [1, 2, 3, 4, 5, 11]);
  const files = filesOf(inFolder);
  await files.insertOne({ folderID: 4 });
  await refusedIn(db, "files", () => files.insertOne({ folderID: 7 }));
  await refusedIn(db, "files", () => files.updateOne({ _id: 4 }, { $set: { folderID: 1 } }));
  await db.collection("folders").updateOne({ _id: 3 }, { $set: { parentID: 5 } });
  assert.equal((await files.deleteMany({})).deletedCount, 3);
});

test("a tree can be of any depth", async () => {
  const folders = Array.from({ length: 400 }, (_, _id) => ({
    _id,
    parentID: _id - 1,
    readers: _id === 9 ? ["ann"] : [],
  }));
  await load(db, { folders, files: [8, 9, 399].map((_id) => ({ _id, folderID: _id })) });
  assert.deepEqual(await visible(inFolder), [9, 399]);
});

test("a ban on a folder reaches all below it", async () => {
  await load(db, TREE);
  const access = [{ role: "banned", collection: inFolder, document: None }, { role: "reader" }];
  assert.deepEqual(ids(await readAll(db, compile({ files: { access } }), "files", ann)), [1, 5, 6, 7, 8, 12]);
});

test("a folder cannot be moved to where its user no longer holds it", async () => {
  await load(db, TREE);
  const policy = compile({ folders: through({ ...inFolder, localField: "_id" }) });
  const move = (_id, parentID) =>
    policy.guard(db, ann).collection("folders").updateOne({ _id }, { $set: { parentID } });
  await refusedIn(db, "folders", () => move(3, 5));
  await refusedIn(db, "folders", () => move(3, 4));
  assert.equal((await move(5, 2)).matchedCount, 0);
  assert.equal((await move(4, 9)).modifiedCount, 1);
});

test("one updateMany cannot move two folders below each other", async () => {
  const collection = {
    target: "folders",
    targetFilter: { editors: "%%user.id" },
    targetField: "_id",
    localField: "_id",
    parentField: "parent",
  };
  const folders = compile({ folders: { access: [{ role: "editor", collection, fields: { parent: ReadUpdate } }] } })
    .guard(db, ann)
    .collection("folders");
  const parents = [1, 2, 1, 4, 1];
  await load(db, {
    folders: [{ _id: 1, editors: ["ann"] }, ...parents.map((parent, index) => ({ _id: index + 2, parent }))],
  });
  const move = (parent) => folders.updateMany({ _id: { $in: [2, 4] } }, [{ $set: { parent } }]);
  await refusedIn(db, "folders", () => move({ $cond: [{ $eq: ["$_id", 2] }, 5, 3] }));
  assert.equal((await move(6)).modifiedCount, 2);
});

test("indexes() lists what each kind of relation needs", () => {
  const listed = (collection) =>
    policyOf(collection)
      .indexes()
      .map(({ collection: name, key }) => `${name} ${Object.keys(key)}`)
      .toSorted();
  assert.deepEqual(listed(inTeam), ["files tenant", "members tenant", "members userID"]);
  assert.deepEqual(listed(isAdmin), ["admins userID"]);
  assert.deepEqual(listed(inFolder), ["files folderID", "folders parentID", "folders readers,_id"]);
});

test("lint() warns where users can write what these relations read", () => {
  const own = (filter) => ({ access: [{ role: "own", filter, document: ReadWrite }] });
  for (const [collection, rules] of [
    [inTeam, own(mine)],
    [inTeam, { access: [{ role: "own", filter: mine, fields: { team: ReadWrite } }] }],
    [isAdmin, own(mine)],
    [inFolder, own({})],
  ]) {
    const codes = (config) =>
      compile({ files: through(collection), ...config })
        .lint()
        .map(({ code }) => code);
    assert.deepEqual(codes({}), []);
    assert.ok(codes({ [collection.target]: rules }).includes("WRITABLE_TARGET_FIELD"), collection.target);
  }
});

test("lint() warns where a move gives a stronger role, and not of a path that is read-only", () => {
  const codes = (config) =>
    compile(config)
      .lint()
      .map(({ code }) => code);
  const holding = (field) => ({ ...inFolder, targetFilter: { [field]: "%%user.id" }, localField: "_id" });
  const access = [
    { role: "owner", collection: holding("owner"), document: ReadWrite },
    { role: "mover", collection: holding("movers"), fields: { parentID: ReadWrite } },
  ];
  assert.deepEqual(codes({ folders: { access } }), ["ROLE_ESCALATION"]);
  const files = through({ ...isAdmin, target: "users", targetFilter: { ...mine, "flags.admin": true } });
  const users = (fields) => ({ access: [{ role: "own", filter: mine, document: ReadUpdate, fields }] });
  assert.deepEqual(codes({ files, users: users({ "flags.admin": None }) }), []);
  assert.deepEqual(codes({ files, users: users({ "flags.other": None }) }), ["WRITABLE_TARGET_FIELD"]);
});

test("a bad relation is a ConfigError with its path", () => {
  const schema = z.strictObject({ tenant: z.string(), team: z.number(), folderID: z.number() });
  for (const [collection, path] of [
    [[], ""],
    [{ ...inTeam, targetField: ["tenant"] }, ".localField"],
    [{ ...inTeam, localField: "tenant" }, ".localField"],
    [{ ...inTeam, localField: ["tenant", "teem"] }, ".localField[1]"],
    [{ ...inTeam, targetFieldArrayPath: "teams" }, ".targetFieldArrayPath"],
    [{ ...inTeam, parentField: "parentID" }, ".parentField"],
    [[isAdmin, { ...inFolder, parentField: "parents.0" }], "[1].parentField"],
  ]) {
    const config = { files: { schema, ...through(collection) }, folders: { access: [{ role: "reader" }] } };
    assert.throws(() => compile(config), { name: "ConfigError", path: `files.access[0].collection${path}` });
  }
});
