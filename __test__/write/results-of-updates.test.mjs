// What an updated document must still be: `after`, documents that are their own target, and keys that grant access.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { inspect } from "node:util";
import { Decimal128 } from "mongodb";
import { compile } from "rolepipe";
import * as v from "valibot";
import { z } from "zod";
import { load, refusedIn, SET_UP, stored, testDatabase } from "../support/database.mjs";
import { ann, as, None, Read, ReadWrite, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();

async function guarded(rules, assets, payload = ann) {
  await load(db, { assets });
  return compile({ assets: rules }).guard(db, payload).collection("assets");
}

const refused = (write, code = "UNAUTHORIZED") => refusedIn(db, "assets", write, { code });

describe("membership rows, which are their own targets", () => {
  const through = (targetFilter) => ({ target: "assets", targetFilter, targetField: "org", localField: "org" });
  const admin = { role: "admin", collection: through({ user: "%%user.id", role: "admin" }), document: ReadWrite };
  const member = { role: "member", collection: through({ user: "%%user.id" }), fields: { note: None } };
  const ROWS = [
    { _id: 1, org: "a", user: "ann", role: "admin", note: "n" },
    { _id: 2, org: "a", user: "ben", role: "member" },
    { _id: 3, org: "b", user: "cy", role: "admin" },
  ];
  const set = (rows, _id, $set) => () => rows.updateOne({ _id }, { $set });

  test("an admin changes other rows and harmless fields, and cannot lose the role by their own row", async () => {
    const rows = await guarded({ access: [admin, member] }, ROWS);
    for (const change of [{ role: "member" }, { user: "dee" }, { org: "b" }]) await refused(set(rows, 1, change));
    await refused(() => rows.replaceOne({ _id: 1 }, { org: "a", user: "ann" }));
    await refused(() => rows.updateMany({}, { $set: { role: "member" } }));
    await set(rows, 1, { note: "m", role: "admin" })();
    await set(rows, 2, { role: "admin" })();
    assert.deepEqual(await stored(db, "assets"), [{ ...ROWS[0], note: "m" }, { ...ROWS[1], role: "admin" }, ROWS[2]]);
  });

  test("another target can keep the role", async () => {
    const rows = await guarded({ access: [admin, member] }, [...ROWS, { ...ROWS[0], _id: 4 }]);
    assert.equal((await set(rows, 1, { role: "member" })()).modifiedCount, 1);
    await refused(set(rows, 4, { role: "member" }));
  });

  test("with after: {} they may step down, see the row as they then will, and still cannot move it", async () => {
    const rows = await guarded({ access: [{ ...admin, after: {} }, member] }, ROWS);
    await refused(set(rows, 1, { org: "b" }));
    await refused(() => rows.updateOne({ _id: 1 }, { $unset: { org: 1 } }));
    const found = await rows.findOneAndUpdate({ _id: 1 }, { $set: { role: "member" } }, { returnDocument: "after" });
    assert.deepEqual(found, { _id: 1, org: "a", user: "ann", role: "member" });
  });

  test("a new row never grants itself its role", async () => {
    const rows = await guarded({ access: [admin, member] }, ROWS);
    const row = { org: "b", user: "ann", role: "admin" };
    await refused(() => rows.insertOne(row));
    await refused(() => rows.updateOne(row, { $set: { note: "n" } }, { upsert: true }));
  });

  test("a row cannot name another tenant beside the user's own", async () => {
    for (const more of [{}, { after: {} }]) {
      const rows = await guarded({ access: [{ ...admin, ...more }, member] }, [
        ...ROWS,
        { ...ROWS[0], _id: 4, org: "c" },
      ]);
      await refused(set(rows, 1, { org: ["a", "b"] }));
      await refused(() => rows.insertOne({ org: ["a", "b"], user: "ann", role: "admin" }));
      assert.equal((await set(rows, 2, { org: ["a", "c"] })()).modifiedCount, 1);
    }
  });

  test("a row that already names another tenant cannot be given to someone else", async () => {
    for (const more of [{}, { after: {} }]) {
      const shared = [
        ["a", "b"],
        ["a", "c"],
      ].map((org, index) => ({ _id: 5 + index, org, user: "zed" }));
      const rows = await guarded({ access: [{ ...admin, ...more }, member] }, [
        ...ROWS,
        { ...ROWS[0], _id: 4, org: "c" },
        ...shared,
      ]);
      for (const change of [{ user: "ann" }, { role: "admin" }]) await refused(set(rows, 5, change));
      await refused(() => rows.replaceOne({ _id: 5 }, { org: ["a", "b"], user: "ann" }));
      assert.equal((await set(rows, 5, { note: "n" })()).modifiedCount, 1);
      assert.equal((await set(rows, 6, { user: "ann" })()).modifiedCount, 1);
    }
  });

  test("a document that becomes its own ban is refused", async () => {
    const banned = { role: "banned", collection: through({ banned: "%%user.id" }), document: None };
    const rows = await guarded({ access: [banned, { role: "all", document: ReadWrite }] }, ROWS);
    await refused(set(rows, 2, { banned: "ann" }));
    assert.equal((await set(rows, 2, { banned: "ben" })()).modifiedCount, 1);
  });

  test("through targetRoles too", async () => {
    const collection = { target: "assets", targetRoles: ["uploader"], targetField: "_id", localField: "path" };
    const access = [
      { ...uploader, filter: { ...uploader.filter, open: true }, document: ReadWrite },
      { role: "below", collection, document: ReadWrite },
    ];
    const folders = await guarded(
      { access },
      [1, 2].map((_id) => ({ _id, path: [1, _id], uploaderID: "ann", open: true })),
    );
    await refused(set(folders, 1, { open: false }));
    assert.equal((await set(folders, 2, { open: false })()).modifiedCount, 1);
  });

  test("an upsert returns the new row as its own target shows it", async () => {
    const founder = { role: "founder", filter: { user: "%%user.id", org: "new" }, document: 2 };
    const rows = await guarded({ access: [member, founder] }, ROWS);
    const options = { upsert: true, returnDocument: "after" };
    const found = await rows.findOneAndUpdate({ _id: 9, org: "new", user: "ann" }, { $set: { note: "n" } }, options);
    assert.deepEqual(found, { _id: 9, org: "new", user: "ann" });
  });
});

describe("after", () => {
  const author = {
    role: "author",
    filter: { by: "%%user.id", status: "draft" },
    after: { by: "%%user.id", status: { $in: ["draft", "review"] }, pages: { $lte: 10 } },
    document: ReadWrite,
  };
  const DRAFTS = [1, 11].map((pages) => ({ _id: pages, by: "ann", status: "draft", pages }));

  test("stands in place of getting a role, for every kind of update", async () => {
    const posts = await guarded({ access: [author, { role: "reader", fields: { pages: None } }] }, DRAFTS);
    await refused(() => posts.updateOne({ _id: 1 }, { $set: { status: "published" } }));
    await refused(() => posts.updateOne({ _id: 1 }, { $set: { by: "ben" } }));
    await refused(() => posts.updateOne({ _id: 1 }, { $inc: { pages: 10 } }));
    await refused(() => posts.replaceOne({ _id: 1 }, { by: "ann", status: "draft" }));
    await refused(() => posts.updateMany({}, { $set: { title: "the second is too long already" } }));
    await posts.updateOne({ _id: 11 }, { $set: { pages: 10 } });
    const found = await posts.findOneAndUpdate({ _id: 1 }, { $set: { status: "review" } }, { returnDocument: "after" });
    assert.deepEqual(found, { _id: 1, by: "ann", status: "review" });
  });

  test("is not lifted by allowTransfer, nor by an unknown value", async () => {
    const role = {
      role: "r",
      document: ReadWrite,
      after: { by: { $ne: "%%user.id" } },
      allowTransfer: true,
      onUnknown: "apply",
    };
    for (const payload of [ann, as(null)]) {
      const posts = await guarded({ access: [role] }, DRAFTS, payload);
      await refused(() => posts.updateOne({ _id: 1 }, { $set: { title: "x" } }));
    }
  });

  test("judges what the server works out, where the check cannot", async () => {
    const posts = await guarded({ access: [author] }, DRAFTS);
    const add = (text) => () => posts.updateOne({ _id: 1 }, { $inc: { pages: Decimal128.fromString(text) } });
    if (SET_UP === "standalone") return refused(add("1"), "UNKNOWN_OUTCOME");
    await refused(add("9.01"));
    await add("9.00")();
    assert.equal(String((await stored(db, "assets"))[0].pages), "10.00");
  });
});

test("an old fault that stops a schema early excuses nothing", async (t) => {
  const paid = { kind: z.literal("paid"), cost: z.number(), name: z.string() };
  const union = z.discriminatedUnion("kind", [z.object(paid), z.object({ kind: z.literal("free") })]);
  const piped = z.looseObject({ kind: z.string() }).pipe(z.object(paid));
  const early = v.object({ kind: v.string(), cost: v.number(), name: v.string() });
  v.setGlobalConfig({ abortEarly: true });
  t.after(() => v.deleteGlobalConfig());
  const access = [{ role: "r", document: ReadWrite, fields: { kind: Read } }];
  for (const schema of [union, piped, early]) {
    const assets = await guarded({ schema, access }, [{ _id: 1, cost: 1, name: "no kind" }]);
    await refused(() => assets.updateOne({ _id: 1 }, { $set: { cost: "free" } }), "SCHEMA_REJECTED");
  }
  const assets = await guarded({ schema: union, access }, [{ _id: 1, kind: "paid", cost: 1, name: 0 }]);
  assert.equal((await assets.updateOne({ _id: 1 }, { $set: { cost: 2 } })).modifiedCount, 1);
});

test("a projection that fails writes nothing", async () => {
  const assets = await guarded({ access: [{ ...uploader, document: ReadWrite, delete: true }] }, [
    { _id: 1, uploaderID: "ann", name: "a", list: [1] },
  ]);
  const after = { returnDocument: "after", projection: { n: { $toInt: "$n" } } };
  for (const write of [
    () => assets.findOneAndDelete({ _id: 1 }, { projection: { n: { $toUpper: "$list" } } }),
    () => assets.findOneAndDelete({ _id: 1 }, { projection: { n: { $toUper: "$name" } } }),
    () => assets.findOneAndDelete({ _id: 1 }, { projection: { list: { $elemMatch: { $bitsAllSet: -1 } } } }),
    () => assets.findOneAndUpdate({ _id: 1 }, { $set: { n: "x" } }, after),
    () => assets.findOneAndReplace({ _id: 1 }, { uploaderID: "ann", n: "x" }, after),
    () => assets.findOneAndUpdate({ _id: 2, uploaderID: "ann" }, { $set: { n: "x" } }, { ...after, upsert: true }),
  ]) {
    const before = await stored(db, "assets");
    await assert.rejects(write, { name: "MongoServerError" });
    assert.deepEqual(await stored(db, "assets"), before);
  }
  assert.deepEqual(await assets.findOneAndUpdate({ _id: 1 }, { $set: { n: "7" } }, after), { _id: 1, n: 7 });
  assert.deepEqual(await assets.findOneAndDelete({ _id: 1 }, { projection: { list: { $elemMatch: { $gt: 0 } } } }), {
    _id: 1,
    list: [1],
  });
});

test("a validator is shown the fields that any role's validator names, and its role", async () => {
  const seen = [];
  const validator = (context, { __mongalayer_role: role, ...document }) =>
    void seen.push([context.role, role, document]);
  const create = (context, document) => void seen.push([context.role, document.__mongalayer_role]);
  const role = (name, field) => ({
    role: name,
    filter: { by: name },
    document: ReadWrite,
    validators: { create, update: { validator, validatorFields: [field] } },
  });
  const assets = await guarded({ access: [role("first", "a"), role("second", "b")] }, []);
  await assets.insertOne({ _id: 1, by: "second", a: 1, b: 2, c: 3, __mongalayer_role: "first" });
  await assets.updateOne({ _id: 1 }, { $set: { c: 4 } });
  assert.deepEqual(seen, [
    ["second", "second"],
    ["second", "second", { _id: 1, a: 1, b: 2 }],
  ]);
});

test("an old fault in one field does not switch off a rule across two others", async () => {
  const isFair = ({ price, discount }) => discount <= price;
  const zod = z.object({ title: z.string(), price: z.number(), discount: z.number() });
  const valibot = v.object({ title: v.string(), price: v.number(), discount: v.number() });
  const schemas = [
    zod.refine(isFair, { path: ["discount"] }),
    zod.refine(async (item) => isFair(item)),
    v.pipe(valibot, v.check(isFair)),
    v.pipe(valibot, v.forward(v.check(isFair), ["price"])),
  ];
  const access = [{ role: "all", document: ReadWrite }];
  for (const old of [{}, { title: 5 }]) {
    for (const schema of schemas) {
      const assets = await guarded({ schema, access }, [{ _id: 1, ...old, price: 10, discount: 0 }]);
      await refused(() => assets.updateOne({}, { $set: { discount: 11 } }), "SCHEMA_REJECTED");
      assert.equal((await assets.updateOne({}, { $set: { discount: 9 } })).modifiedCount, 1);
    }
    const schema = zod.refine((item) => item.title.trim() && isFair(item));
    const assets = await guarded({ schema, access }, [{ _id: 1, ...old, price: 10, discount: 0 }]);
    await refused(() => assets.updateOne({}, { $set: { discount: 11 } }), "SCHEMA_REJECTED");
  }
});

test("what a schema throws on a hidden field does not reach the caller", async () => {
  const throwing = [z.string().transform(BigInt), z.string().refine((text) => new URL(text))];
  for (const field of throwing) {
    const rules = { schema: z.looseObject({ rate: field, own: field.optional() }) };
    const access = [{ role: "all", document: ReadWrite, fields: { rate: None } }];
    const assets = await guarded({ ...rules, access }, [{ _id: 1, rate: "hush" }]);
    for (const $set of [{ name: "x" }, { own: "mine" }]) {
      const error = await assets.updateOne({}, { $set }).then(assert.fail, (thrown) => thrown);
      assert.doesNotMatch(inspect(error), /hush/);
      assert.equal(error.code === "SCHEMA_REJECTED", !$set.own);
    }
  }
});
