import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Long, ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { ids, load, readAll, stored, testDatabase } from "../support/database.mjs";
import { ann, as, ben, FOREIGN_KEY, None, owner, ReadWrite, RELATION_ROLES, SAMPLE } from "../support/policies.mjs";

const { db } = await testDatabase();
const visible = async (role, payload, query) =>
  ids(await readAll(db, compile({ assets: { access: [role] } }), "assets", payload, query));
const through = (fields) => ({ role: "owner", collection: { ...FOREIGN_KEY, ...fields } });

test("the four relation shapes", async () => {
  await load(db, SAMPLE);
  const seen = async (payload) => Promise.all(Object.values(RELATION_ROLES).map((role) => visible(role, payload)));
  assert.deepEqual(await seen(ann), [[1, 2], [1, 3], [4], [1]]);
  assert.deepEqual(await seen(ben), [[3, 4], [2], [], [4]]);
  assert.deepEqual(await seen(as(null)), [[], [], [], []]);
});

test("both fields may be dotted paths through arrays, and a document comes once", async () => {
  await load(db, {
    projects: [
      { owner: "ann", meta: { code: ["a", "b"] } },
      { owner: "ann", meta: [{ code: "b" }] },
      { owner: "ben", meta: { code: "c" } },
    ],
    assets: [
      { _id: 1, links: [{ to: ["a", "b"] }, { to: "b" }] },
      { _id: 2, links: { to: "b" } },
      { _id: 3, links: [{ to: "c" }] },
      { _id: 4, links: [[{ to: "a" }]] },
    ],
  });
  assert.deepEqual(await visible(through({ targetField: "meta.code", localField: "links.to" }), ann), [1, 2]);
});

test("null, missing and [] match nothing, on either side", async () => {
  const empties = [{ key: null }, {}, { key: [] }, { key: [null] }, { key: [[]] }];
  await load(db, { projects: empties.map((one) => ({ owner: "ann", ...one })), assets: empties });
  for (const payload of [ann, ben])
    assert.deepEqual(await visible(through({ targetField: "key", localField: "key" }), payload), []);
});

test("a stored object that looks like an operator is no key, and breaks no read", async () => {
  const odd = { $ne: 1 };
  await load(db, {
    projects: [{ owner: "ann", key: [1, odd, { a: 1 }, {}] }],
    assets: [[2, odd], [1, odd], { a: 1 }, {}].map((projectID, _id) => ({ _id, projectID })),
  });
  const role = through({ targetField: "key" });
  assert.deepEqual(await visible(role, ann), [1, 2, 3]);
  const filter = await compile({ assets: { access: [role] } })
    .guard(db, ann)
    .collection("assets")
    .accessFilter();
  assert.equal(await db.collection("assets").countDocuments(filter), 3);
});

test("equality is BSON's", async () => {
  const id = new ObjectId();
  await load(db, {
    projects: [Long.fromInt(1), id, /a/].map((key) => ({ key, owner: "ann" })),
    assets: [1, id.toHexString(), id, "1", "a"].map((projectID, _id) => ({ _id, projectID })),
  });
  assert.deepEqual(await visible(through({ targetField: "key" }), ann), [0, 2]);
});

test("a filter on localField still finds a document that is visible through another of its keys", async () => {
  await load(db, {
    ...SAMPLE,
    assets: [
      { _id: 1, projectID: [1, 2] },
      { _id: 2, projectID: 2 },
    ],
  });
  assert.deepEqual(await visible(owner, ann, { filter: { projectID: 2 } }), [1]);
});

test("the target's own roles play no part without targetRoles", async () => {
  await load(db, SAMPLE);
  const policy = compile({ assets: { access: [owner] }, projects: { access: [{ role: "nobody", document: None }] } });
  assert.deepEqual(ids(await readAll(db, policy, "assets", ann)), [1, 2]);
});

describe("a chain of hops", () => {
  const LEVELS = Array.from({ length: 9 }, (_, level) => `level${level}`);
  const banned = { role: "banned", filter: { banned: "%%user.id" }, document: None };
  const heir = (target) => ({
    role: "member",
    collection: { target, targetRoles: ["member"], targetField: "_id", localField: "parent" },
    document: ReadWrite,
    delete: true,
  });
  const config = Object.fromEntries(
    LEVELS.map((name, level) => [
      name,
      {
        access: [banned, level === 8 ? { role: "member", filter: { members: "%%user.id" } } : heir(LEVELS[level + 1])],
      },
    ]),
  );
  const policy = compile(config);
  // Ann is a member of lines 1 and 2, and is banned from line 2 halfway up.
  const data = Object.fromEntries(
    LEVELS.map((name, level) => [
      name,
      [1, 2, 3].map((_id) => ({
        _id,
        parent: _id,
        members: _id < 3 ? ["ann"] : [],
        banned: level === 4 && _id === 2 ? "ann" : null,
      })),
    ]),
  );

  test("holds to eight hops in finds, joins and accessFilter, bans included", async () => {
    await load(db, data);
    assert.deepEqual(ids(await readAll(db, policy, "level0", ann)), [1]);
    assert.deepEqual(ids(await readAll(db, policy, "level0", ann, { filter: { parent: 1 }, limit: 1 })), [1]);
    assert.deepEqual(ids(await readAll(db, policy, "level5", ann)), [1, 2]);
    const join = [
      { $sort: { _id: 1 } },
      { $lookup: { from: "level0", localField: "_id", foreignField: "parent", as: "below" } },
    ];
    assert.deepEqual(
      (await readAll(db, policy, "level8", ann, join)).map(({ below }) => ids(below)),
      [[1], []],
    );
    const filter = await policy.guard(db, ann).collection("level0").accessFilter("read");
    assert.deepEqual(ids(await db.collection("level0").find(filter).toArray()), [1]);
  });

  test("holds for writes", async () => {
    await load(db, data);
    const guarded = policy.guard(db, ann).collection("level0");
    await guarded.insertOne({ _id: 4, parent: 1 });
    await assert.rejects(guarded.insertOne({ _id: 5, parent: 2 }), { code: "UNAUTHORIZED" });
    await assert.rejects(guarded.updateOne({ _id: 4 }, { $set: { parent: 2 } }), { code: "UNAUTHORIZED" });
    assert.equal((await guarded.updateMany({}, { $set: { seen: true } })).modifiedCount, 2);
    assert.equal((await guarded.deleteMany({})).deletedCount, 2);
    assert.deepEqual(ids(await stored(db, "level0")), [2, 3]);
  });

  test("may lead to an earlier role of its own collection", async () => {
    await load(db, {
      folders: [
        { _id: 1, owner: "ann" },
        { _id: 2, parent: 1 },
        { _id: 3, parent: 2 },
      ],
    });
    const child = {
      role: "child",
      collection: { target: "folders", targetRoles: ["owner"], targetField: "_id", localField: "parent" },
    };
    const folders = compile({ folders: { access: [{ role: "owner", filter: { owner: "%%user.id" } }, child] } });
    assert.deepEqual(ids(await readAll(db, folders, "folders", ann)), [1, 2]);
  });
});
