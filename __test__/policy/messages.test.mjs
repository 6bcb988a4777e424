// A message gives its reason first, stays short whatever it quotes, and names the role that is its cause.
import assert from "node:assert/strict";
import { test } from "node:test";
import { MongoServerError } from "mongodb";
import { AccessValidatorError, compile, RolepipeError } from "rolepipe";
import { z } from "zod";
import { load, testDatabase } from "../support/database.mjs";
import { ann, None, Read, ReadWrite } from "../support/policies.mjs";
import { vectorSearch } from "../support/search.mjs";

const { db } = await testDatabase();
await load(db, { notes: [{ _id: 1, body: "cat", secret: "dog" }] });

const schema = z.strictObject({ _id: z.any(), body: z.string(), secret: z.string() });
const policy = compile({
  notes: { access: [{ role: "reader", document: Read, fields: { secret: None } }] },
  typed: { schema, access: [{ role: "writer", document: ReadWrite }] },
});
const guard = policy.guard(db, ann);
const notes = guard.collection("notes");

const withRole = (role) => compile({ a: { access: [{ role: "r", ...role }] } });
const relation = { target: "b", targetFilter: {}, targetField: "_id", localField: "b" };
const read = (query, options) => policy.pipeline("notes", ann, query, options);
const update = (change, options) => notes.updateOne({}, change, options);
const unusable = Symbol("unusable");

/** Each fails, and has `name` in its path or its reason. */
const PLACES = [
  (name) => compile({ [name]: {} }),
  (name) => compile({}, { [name]: 1 }),
  (name) => compile({ a: { access: [], stamps: { create: { [name]: unusable } } } }),
  (name) => compile({ a: { schema, access: [{ role: "r", fields: { [name.replaceAll(".", "")]: None } }] } }),
  (name) => withRole({ [name]: 1 }),
  (name) => withRole({ onUnknown: name }),
  (name) => withRole({ fields: { [name]: 9 } }),
  (name) => withRole({ filter: { [name]: undefined } }),
  (name) => withRole({ filter: { a: { $type: name } } }),
  (name) => withRole({ collection: { ...relation, target: name, targetRoles: ["r"] } }),
  (name) => withRole({ collection: { ...relation, target: "a", targetRoles: [name] } }),
  (name) => withRole({ role: name, collection: { ...relation, target: "a", targetRoles: [name] } }),
  (name) => withRole({ filter: { a: `%%${name}` } }).pipeline("a", {}),
  (name) => policy.pipeline(name, ann),
  (name) => read({ [name]: 1 }),
  (name) => read({}, { [name]: 1 }),
  (name) => read({}, { strategy: name }),
  (name) => read({ filter: { [name]: unusable } }),
  (name) => read({ filter: { [name]: { $regex: "(" } } }),
  (name) => read({ filter: { [`$${name}`]: 1 } }),
  (name) => read({ filter: { $expr: `$$A${name}` } }),
  (name) => read({ filter: { $expr: { [`$_${name}`]: 1 } } }),
  (name) => read({ sort: { [name]: 2 } }),
  (name) => read({ projection: { [name]: 1, [`${name}.a`]: 1 } }),
  (name) => read([{ [name]: 1 }]),
  (name) => read([{ $facet: { [name]: 1 } }]),
  (name) => read([{ $unionWith: name }]),
  (name) => read([{ $search: { text: { query: "a", path: `secret.${name}` } } }]),
  (name) => read([{ $geoNear: { near: [0, 0], distanceField: "d", key: `secret.${name}` } }]),
  (name) => notes.findOne({ [name]: undefined }),
  (name) => notes.findOne({}, { [name]: 1 }),
  (name) => notes.findOne({}, { let: { [`A${name}`]: 1 } }),
  (name) => notes.accessFilter(name),
  (name) => notes.insertOne({ [name]: unusable }),
  (name) => notes.bulkWrite([{ deleteOne: { filter: {}, [name]: 1 } }]),
  (name) => guard.collection("typed").insertOne({ [name]: 1 }),
  (name) => update({ [`$${name}`]: {} }),
  (name) => update({ $set: { [name]: 1 } }),
  (name) => update({ $set: { [name]: 1 }, $unset: { [name]: 1 } }),
  (name) => update({ $inc: { [name]: "a" } }),
  (name) => update({ $rename: { a: `${name}.$` } }),
  (name) => update({ $set: { [`a.$[${name}]`]: 1 } }),
  (name) => update({ $set: { a: 1 } }, { arrayFilters: [{ [name]: 1 }] }),
  (name) => update([{ [name]: 1 }]),
];
const HUGE = ["ж", "ж.", "ж ", 'ж"', "ж\n", "😀"].map((unit) => `${unit.repeat(20_000)}ж`);

test("whatever is huge, the message starts with its reason and is short", async () => {
  const cases = PLACES.flatMap((place) => HUGE.map((name) => [place, name]));
  cases.push([(name) => update({ $set: { [name]: 1 } }), `${"ж.".repeat(400_000)}ж`]);
  for (const [place, name] of cases) {
    const error = await (async () => place(name))().then(
      () => undefined,
      (thrown) => thrown,
    );
    const report = `${place} with ${JSON.stringify(name.slice(0, 4))}: ${error?.message.slice(0, 300)}`;
    assert.ok(error instanceof RolepipeError && error.code !== "INTERNAL", report);
    assert.ok(error.message.length < 1200 && error.message.isWellFormed(), report);
    assert.match(error.message, /^[^ж😀]*[a-z]{2,} /u, report);
  }
});

test("the place follows the reason, and a validator's own words are kept", () => {
  assert.throws(() => read({ sort: { a: 2 } }), { message: "expected 1 or -1 (at sort.a)", path: "sort.a" });
  assert.equal(new AccessValidatorError(HUGE[0]).message, HUGE[0]);
});

test("past 1,500,000 values, the code tells whose they are", () => {
  const many = Array.from({ length: 1_500_001 }).fill(1);
  const listing = (list) => withRole({ filter: { a: { $in: list } } });
  assert.throws(() => listing(many), { code: "INVALID_CONFIG" });
  assert.throws(() => listing("%%list").pipeline("a", { list: many }), { code: "INVALID_PAYLOAD_VALUE" });
  assert.throws(() => read({ filter: { a: { $in: many } } }), { code: "INVALID_QUERY" });
});

test("a refused search names the role of this user that hides the field", async () => {
  const filter = { $text: { $search: "cat" } };
  for (const combine of ["first", "union"]) {
    const hiding = (role, field, more) => ({
      role,
      document: ReadWrite,
      delete: true,
      fields: { [field]: None },
      ...more,
    });
    const access = [
      hiding("ruled out", "secret", { filter: { $$eq: ["%%user.id", "ben"] } }),
      hiding("guest", "secret", { filter: { a: 1 } }),
      hiding("reader", "language", { filter: { b: 1 } }),
    ];
    const own = compile({ notes: { combine, access } });
    const guarded = own.guard(db, ann).collection("notes");
    for (const [key, message] of [
      [{ secret: "text" }, /"secret".*the role "guest"/],
      [{ "$**": "text" }, /the role "guest"/],
      [{ body: "text" }, /"language", which the role "reader"/],
    ]) {
      await db.collection("notes").dropIndexes();
      await db.collection("notes").createIndex(key);
      for (const call of [() => guarded.findOne(filter), () => guarded.deleteMany(filter)])
        await assert.rejects(call, { code: "UNSAFE_QUERY", message });
    }
    for (const query of [
      { filter },
      [{ $unionWith: { coll: "notes", pipeline: [{ $match: filter }] } }],
      [{ $geoNear: { near: [0, 0], distanceField: "d", key: "secret" } }],
      [{ $graphLookup: { from: "notes", startWith: 1, connectFromField: "a", connectToField: "a", as: "a" } }],
    ])
      assert.throws(() => own.pipeline("notes", ann, query), {
        code: "UNSAFE_QUERY",
        message: /the role "guest" hides/,
      });
  }
});

test("a search with more clauses than the search process allows is TOO_LARGE", async () => {
  // No mongot runs here. These are the words of its source and of Lucene's.
  const failing = (message) => {
    const cause = new MongoServerError({ message, code: 8 });
    const aggregate = () => ({ hasNext: () => Promise.reject(cause) });
    const collection = (name) => Object.assign(db.collection(name), { aggregate });
    const guarded = policy.guard(Object.assign(Object.create(db), { collection }), ann).collection("notes");
    return guarded.aggregate([vectorSearch()], { prefilter: true }).toArray();
  };
  for (const start of [
    "query has expanded into too many sub-queries internally:",
    "Query contains too many nested clauses;",
  ]) {
    const read = failing(`${start} maxClauseCount is set to 1024`);
    await assert.rejects(read, { name: "QueryError", code: "TOO_LARGE", message: /1024.*ObjectId/ });
  }
  await assert.rejects(failing("Path 'owner' needs to be indexed as filter"), { name: "MongoServerError", code: 8 });
});
