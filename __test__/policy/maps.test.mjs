// `*` and `{%%path}` in the keys of `fields` and of filters.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { accessDiff } from "rolepipe/audit";
import * as v from "valibot";
import { z } from "zod";
import { ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, ben, None, Read, ReadWrite } from "../support/policies.mjs";

const { db } = await testDatabase();
const policyOf = (role, strict = true) => compile({ assets: { access: [{ role: "r", ...role }] } }, { strict });
const own = { filter: { "acl.{%%user.id}": 1 }, fields: { acl: None, "acl.{%%user.id}": Read } };

test("a key from the payload is a literal key, and no user gets another's plan", async () => {
  const id = new ObjectId();
  const keys = ["ann", "*", "0", "-1", "é x", "constructor", "{%%user", id.toHexString()];
  await load(db, {
    assets: [...keys.map((key, _id) => ({ _id, acl: { other: 1, [key]: 1 } })), { _id: 99, acl: [1] }],
  });
  const policy = policyOf(own);
  for (const given of [...keys, 0, 0n, -1, id, ...keys]) {
    const wanted = [{ _id: keys.indexOf(String(given)), acl: { [given]: 1 } }];
    assert.deepEqual(await readAll(db, policy, "assets", as(given)), wanted);
    assert.deepEqual(await policy.guard(db, as(given)).collection("assets").find().toArray(), wanted);
  }
  assert.deepEqual(await readAll(db, policy, "assets", as(null)), []);
  for (const given of ["", "a.b", "$a", "a\0", 1.5, true, ["ann"], { a: 1 }])
    assert.throws(() => policy.pipeline("assets", as(given)), { name: "PayloadError" });
});

test("the longest key decides, then the one with a named part first, and a tie gives what both have", async () => {
  await load(db, { assets: [{ _id: 1, m: { ann: { a: 1, b: 1 }, ben: { a: 1, b: 1 } } }] });
  const seen = async (fields, payload = ann) => (await readAll(db, policyOf({ fields }), "assets", payload))[0].m;
  const [both, b] = [{ a: 1, b: 1 }, { b: 1 }];
  assert.deepEqual(await seen({ "m.ann": None, "m.*.b": Read }), { ann: b, ben: both });
  assert.deepEqual(await seen({ "m.*.a": None, "m.ann.*": Read }), { ann: both, ben: b });
  assert.deepEqual(await seen({ "m.*": None, "m.{%%user.id}": Read }), { ann: both });
  assert.deepEqual(await seen({ "m.ann": Read, "m.{%%user.id}": None }), { ben: both });
  assert.deepEqual(await seen({ "m.*": None, "m.{%%user.id}": Read }, as(null)), {});
  assert.deepEqual(await seen({ "m.{%%user.id}.a": None }, as(null)), { ann: b, ben: b });
});

test("a query cannot probe what a pattern hides, and a write cannot overwrite it", async () => {
  await load(db, { assets: [{ _id: 1, logins: { a: { token: "s", name: "n" } } }] });
  const guarded = policyOf({ document: ReadWrite, fields: { "logins.*.token": None } })
    .guard(db, ann)
    .collection("assets");
  for (const filter of [
    { "logins.a.token": "s" },
    { "logins.a": { token: "s", name: "n" } },
    { $expr: "$logins.a.token" },
  ])
    assert.equal(await guarded.countDocuments(filter), 0);
  assert.deepEqual(await guarded.distinct("logins.a"), [{ name: "n" }]);
  for (const update of [{ $set: { "logins.b.token": "t" } }, { $set: { "logins.a": {} } }, { $unset: { logins: 1 } }])
    await refusedIn(db, "assets", () => guarded.updateOne({}, update));
  await guarded.updateOne({}, { $set: { "logins.b.name": "m" } });
  await guarded.replaceOne({}, { logins: { a: { name: "o" }, b: { name: "m" } } });
  assert.deepEqual((await stored(db, "assets"))[0].logins, { a: { name: "o", token: "s" }, b: { name: "m" } });
});

test("without strict, patterns only take away, and lint() names those that would grant", async () => {
  await load(db, {
    assets: [
      { _id: 1, acl: { ann: 1 }, m: { a: { x: 1, y: 1 } } },
      { _id: 2, acl: { ben: 1 } },
    ],
  });
  const loose = (role) => policyOf(role, false);
  const warned = (role) =>
    loose(role)
      .lint()
      .map(({ code, path }) => `${code} ${path}`);
  const hiding = { fields: { "m.*.x": None } };
  assert.deepEqual((await readAll(db, loose(hiding), "assets", ann))[0].m, { a: { y: 1 } });
  assert.deepEqual(warned(hiding), []);
  assert.deepEqual(await readAll(db, loose({ fields: own.fields }), "assets", ben), [
    { _id: 1, m: { a: { x: 1, y: 1 } } },
    { _id: 2 },
  ]);
  assert.deepEqual(await readAll(db, loose({ filter: own.filter }), "assets", ann), []);
  assert.deepEqual(
    warned(own),
    ["fields.acl.{%%user.id}", "filter"].map((at) => `KEY_NEEDS_STRICT assets.access[0].${at}`),
  );
  const banning = compile({ assets: { access: [{ role: "ban", filter: own.filter, document: None }, { role: "r" }] } });
  assert.deepEqual(ids(await readAll(db, banning, "assets", ann)), [2]);
});

test("indexes() lists a wildcard index, and a plan's text has no user's key", () => {
  assert.deepEqual(
    policyOf(own)
      .indexes()
      .map(({ key }) => key),
    [{ "acl.$**": 1 }],
  );
  assert.doesNotMatch(policyOf(own).explainPlan("assets", as("secret")), /secret/);
});

test("lint() warns of a ban on a missing entry, which a null lifts", () => {
  for (const condition of [{ $exists: false }, { $ne: 1 }, { $nin: [1] }, null]) {
    const ban = { role: "ban", filter: { "acl.{%%user.id}": condition }, document: None };
    assert.throws(() => compile({ assets: { access: [ban, { role: "r" }] } }, { strict: true }), /onUnknown/);
  }
});

test("a name below a pattern must be in the schema", () => {
  const records = [
    z.record(z.string(), z.object({ token: z.string() })),
    z.object({ git: z.object({ token: z.string() }) }),
  ];
  const schemas = [
    ...records.map((logins) => z.object({ logins })),
    v.object({ logins: v.record(v.string(), v.object({ token: v.string() })) }),
  ];
  for (const schema of schemas) {
    const codes = (path) =>
      compile({ assets: { schema, access: [{ role: "r", fields: { [path]: None } }] } })
        .lint()
        .map(({ code }) => code);
    for (const key of ["*", "{%%user.id}"])
      assert.deepEqual([codes(`logins.${key}.token`), codes(`logins.${key}.tokn`)], [[], ["UNKNOWN_FIELD"]]);
  }
});

test("a diff finds what two patterns tell apart only together", async () => {
  await load(db, { assets: [{ _id: 1, drafts: { ann: { text: 1, score: 1 }, ben: { text: 1, score: 1 } } }] });
  const [before, after] = [{ "drafts.*.score": None }, { drafts: None, "drafts.{%%user.id}": Read }].map((fields) =>
    policyOf({ fields }),
  );
  const [{ gainedFields, lostFields }] = await accessDiff(before, after, db, { ann });
  assert.deepEqual([gainedFields, lostFields], [["drafts.{%%user.id}.score"], ["drafts"]]);
});
