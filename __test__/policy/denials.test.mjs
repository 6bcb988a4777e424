import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, Create, None, Read, ReadWrite, Update } from "../support/policies.mjs";

const { db } = await testDatabase();
const assets = [
  { _id: 1, n: 0, cost: 5, closed: true },
  { _id: 2, n: 0, cost: 5, closed: false },
];
const editor = { role: "editor", document: ReadWrite, delete: true };
const closed = { role: "closed", filter: { closed: true }, deny: { document: Create | Update, delete: true } };
const united = (...access) => compile({ assets: { combine: "union", access } });

async function guardedBy(...access) {
  await load(db, { assets });
  return united(...access)
    .guard(db, ann)
    .collection("assets");
}

test("a deny holds against every write, and leaves reading alone", async () => {
  const guarded = await guardedBy(closed, editor);
  const $set = { n: 1 };
  for (const write of [
    () => guarded.insertOne({ closed: true }),
    () => guarded.updateOne({ _id: 9 }, { $set: { closed: true } }, { upsert: true }),
    () => guarded.updateOne({ _id: 1 }, { $set }),
    () => guarded.updateMany({}, { $set }),
    () => guarded.updateMany({}, [{ $set }]),
    () => guarded.replaceOne({ _id: 1 }, $set),
    () => guarded.findOneAndUpdate({ _id: 1 }, { $unset: { closed: 1 } }),
    () => guarded.bulkWrite([2, 1].map((_id) => ({ updateOne: { filter: { _id }, update: { $set } } })).reverse()),
  ])
    await refusedIn(db, "assets", write);
  assert.deepEqual(await guarded.find().toArray(), assets);
  assert.equal(await guarded.canInsert({ closed: true }), false);
  assert.deepEqual((await guarded.permissions([1]))[0], { role: "editor", update: [], delete: false });
  assert.deepEqual(ids(await guarded.find({}, { permitted: "update" }).toArray()), [2]);
  await guarded.deleteMany({});
  assert.deepEqual(ids(await stored(db, "assets")), [1]);
});

test("only a role with after can move a document into a denied state", async () => {
  const close = (guarded) => guarded.updateOne({ _id: 2 }, { $set: { closed: true } });
  for (const role of [editor, { ...editor, allowTransfer: true }]) {
    const guarded = await guardedBy(role, closed);
    await refusedIn(db, "assets", () => close(guarded));
  }
  assert.equal((await close(await guardedBy({ ...editor, after: {} }, closed))).modifiedCount, 1);
});

test("such a role grants nothing by default, and does not ban", async () => {
  await load(db, { assets });
  const hiding = { ...closed, deny: { fields: { cost: Read } } };
  assert.deepEqual(await readAll(db, united(hiding), "assets", ann), []);
  const costs = async (policy, payload) => (await readAll(db, policy, "assets", payload)).map(({ cost }) => cost);
  assert.deepEqual(await costs(united(hiding, editor), ann), [undefined, 5]);
  assert.deepEqual(await costs(united({ ...hiding, document: Read }), ann), [undefined]);
  const { notes } = await united(hiding, editor).guard(db, ann).collection("assets").explainQuery({ cost: 5 });
  assert.match(notes[0], /assets\.access\[0\]\.deny hides/);
  const intern = { ...hiding, filter: { $$eq: ["%%user.id", "ann"] } };
  assert.deepEqual(await costs(united(intern, editor), as(null)), [5, 5]);
  assert.deepEqual(await costs(united({ ...intern, onUnknown: "apply" }, editor), as(null)), [undefined, undefined]);
});

test("an update that only sets a stamp needs a role with something left to update", async () => {
  await load(db, { assets });
  const access = [
    { role: "pricer", fields: { cost: ReadWrite } },
    { role: "counter", fields: { n: ReadWrite }, after: { n: 9 } },
    { role: "frozen", deny: { fields: { cost: Update } } },
  ];
  const policy = compile({ assets: { combine: "union", stamps: { update: { by: "%%user.id" } }, access } });
  await refusedIn(db, "assets", () =>
    policy
      .guard(db, ann)
      .collection("assets")
      .updateOne({}, [{ $set: { n: "$n" } }]),
  );
});

test("a deny that could not work is a ConfigError, and lint() warns of one that can be lifted", () => {
  assert.throws(() => compile({ assets: { access: [closed] } }), { name: "ConfigError", message: /combine: "union"/ });
  for (const deny of [{}, { document: undefined, delete: true }, { fields: { cost: None } }, { delete: false }])
    assert.throws(() => united({ ...closed, deny }), { name: "ConfigError" });
  const codes = (role) =>
    united(editor, role)
      .lint()
      .map(({ code }) => code);
  assert.deepEqual(codes(closed), []);
  assert.deepEqual(codes({ ...closed, deny: { delete: true } }), ["ROLE_ESCALATION"]);
  assert.deepEqual(codes({ ...closed, filter: { $$ne: ["%%user.plan", "pro"] } }), ["UNKNOWN_LIFTS_ROLE"]);
});
