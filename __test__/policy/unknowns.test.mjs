// A condition that is unknown for one document never grants, and never lifts what restricts.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { ids, load, readAll, refusedIn, testDatabase } from "../support/database.mjs";
import { ann, as, None, ReadWrite } from "../support/policies.mjs";

const { db } = await testDatabase();
const assets = [{ n: 1 }, { n: 9 }, { n: "1" }, { n: null }, {}].map((rest, index) => ({
  _id: index + 1,
  cost: 5,
  ...rest,
}));
const isLow = { $expr: { $lt: [{ $add: ["$n", 1] }, 5] } };
const read = (rules, payload = ann, more = {}) => readAll(db, compile({ assets: rules, ...more }), "assets", payload);
const seen = async (...asked) => ids(await read(...asked));
const anyone = { role: "anyone", document: ReadWrite, delete: true };

test("it grants nothing, negated or not, whatever onUnknown says", async () => {
  await load(db, { assets });
  for (const onUnknown of ["skip", "apply"]) {
    assert.deepEqual(await seen({ access: [{ role: "r", filter: isLow, onUnknown }] }), [1]);
    assert.deepEqual(await seen({ access: [{ role: "r", filter: { $nor: [isLow] }, onUnknown }] }), [2]);
  }
  assert.deepEqual(await seen({ access: [{ role: "r", filter: { $or: [isLow, { _id: 4 }] } }] }), [1, 4]);
});

test("it lifts no ban and no deny", async () => {
  await load(db, { assets });
  const ban = { role: "ban", filter: isLow, document: None };
  assert.deepEqual(await seen({ access: [ban, anyone] }), [2]);
  assert.deepEqual(await seen({ access: [{ ...ban, filter: { ...isLow, _id: { $ne: 4 } } }, anyone] }), [2, 4]);
  assert.deepEqual(await seen({ combine: "union", access: [anyone, ban] }), [2]);
  const denying = { role: "low", filter: isLow, deny: { fields: { cost: ReadWrite } } };
  assert.deepEqual(ids((await read({ combine: "union", access: [anyone, denying] })).filter(({ cost }) => cost)), [2]);
});

test("a later role gives no more than the unknown one would", async () => {
  await load(db, { assets });
  const rules = { access: [{ role: "low", filter: isLow, fields: { cost: None } }, anyone] };
  assert.deepEqual(
    (await read(rules)).map(({ cost }) => cost),
    [undefined, 5, undefined, undefined, undefined],
  );
  const guarded = compile({ assets: rules }).guard(db, ann).collection("assets");
  await refusedIn(db, "assets", () => guarded.updateOne({ _id: 3 }, { $set: { name: "new" } }));
  const permitted = await guarded.permissions([2, 3]);
  assert.deepEqual(
    permitted.map((one) => [one.role, one.delete]),
    [
      ["anyone", true],
      ["anyone", false],
    ],
  );
  assert.match((await guarded.explainAccess(3)).roles[0].reason, /unknown/);
  assert.equal((await guarded.deleteMany({})).deletedCount, 1);
});

test("in a chain it falls on the side that gives less", async () => {
  await load(db, { projects: assets, assets: assets.map(({ _id }) => ({ _id })) });
  const projects = { access: [{ role: "low", filter: isLow }, { role: "high" }] };
  const through = (role) => ({ target: "projects", targetRoles: [role], targetField: "_id", localField: "_id" });
  for (const [role, granted, unbanned] of [
    ["low", [1], [2]],
    ["high", [2], [1]],
  ]) {
    assert.deepEqual(await seen({ access: [{ role, collection: through(role) }] }, ann, { projects }), granted);
    const ban = { role, collection: through(role), document: None };
    assert.deepEqual(await seen({ access: [ban, anyone] }, ann, { projects }), unbanned);
  }
});

test("an absence is unknown for a null key, and where a target might qualify", async () => {
  await load(db, {
    lists: [
      { by: 1, blocked: "ann", n: 1 },
      { by: 2, blocked: "ben", n: "odd" },
    ],
    assets: [1, 2, 3, null, [], [3, 1], [3, null]].map((by, index) => ({ _id: index + 1, by })).concat({ _id: 8 }),
  });
  const unless = (targetFilter) => ({
    target: "lists",
    targetFilter,
    targetField: "by",
    localField: "by",
    absent: true,
  });
  const notBlocked = { role: "r", collection: unless({ blocked: "%%user.id" }) };
  assert.deepEqual(await seen({ access: [notBlocked] }), [2, 3, 5]);
  const explained = await compile({ assets: { access: [notBlocked] } })
    .guard(db, ann)
    .collection("assets")
    .explainAccess(4);
  assert.match(explained.roles[0].reason, /absent: it is unknown/);
  for (const onUnknown of ["skip", "apply"])
    assert.deepEqual(await seen({ access: [{ ...notBlocked, onUnknown }] }, as(null)), [3, 5]);
  assert.deepEqual(await seen({ access: [{ role: "r", collection: unless(isLow) }] }), [3, 5]);
  assert.deepEqual(await seen({ access: [{ ...notBlocked, document: None }, anyone] }), [1, 6]);
  assert.deepEqual(await seen({ access: [{ ...notBlocked, document: None }, anyone] }, as(null)), []);
});

test("an absent relation takes no targetRoles, and lint() warns where the user could lift it", () => {
  const collection = {
    target: "lists",
    targetFilter: { blocked: "%%user.id" },
    targetField: "by",
    localField: "by",
    absent: true,
  };
  const withLists = (role, more) =>
    compile({ assets: { access: [{ role: "r", collection: { ...collection, ...more } }] }, lists: { access: [role] } });
  assert.throws(() => withLists({ role: "r" }, { targetRoles: ["r"] }), {
    name: "ConfigError",
    message: /targetRoles/,
  });
  assert.deepEqual(withLists({ role: "r" }).lint(), []);
  for (const rights of [{ delete: true }, { fields: { blocked: ReadWrite } }])
    assert.deepEqual(
      withLists({ role: "r", ...rights })
        .lint()
        .map(({ code }) => code),
      ["WRITABLE_TARGET_FIELD"],
    );
});

test("an update validator with result: true is given the document as it would be stored", async () => {
  await load(db, { assets: [{ _id: 1, n: 1, tags: ["a"], cost: 5 }] });
  const results = [];
  const update = { result: true, validatorFields: [], validator: ({ result }) => results.push(result) && result.n < 3 };
  const role = { ...anyone, fields: { cost: None }, validators: { update } };
  const guarded = compile({ assets: { access: [role] } })
    .guard(db, ann)
    .collection("assets");
  await guarded.updateOne({}, { $inc: { n: 1 }, $push: { tags: "b" } });
  assert.deepEqual(results.at(-1), { _id: 1, n: 2, tags: ["a", "b"], cost: 5 });
  await refusedIn(db, "assets", () => guarded.updateMany({}, [{ $set: { n: { $add: ["$n", 1] } } }]));
  await refusedIn(db, "assets", () => guarded.replaceOne({}, { n: 7 }));
  assert.deepEqual(results.at(-1), { _id: 1, n: 7, cost: 5 });
});
