// The same write, on two databases that differ only in hidden data, gives the same result or the same error.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { Decimal128, MongoBulkWriteError, MongoServerError } from "mongodb";
import { compile, QueryError, SchemaError } from "rolepipe";
import { z } from "zod";
import { canonical, inTransaction, keepUnsharded, load, testDatabase } from "../support/database.mjs";
import { assertNothingHidden, dissected, outcomeOf } from "../support/exposure.mjs";
import { amongHidden, hiddenScalar, hiddenText, hiddenValue, withHidden } from "../support/hidden-data.mjs";
import { NESTED_FIELDS, nestedDocuments, nestedWrite } from "../support/nested-probes.mjs";
import { ann, None, owner, ReadWrite, Update, uploader } from "../support/policies.mjs";
import { ANNS, probingWrite, visibleFields } from "../support/probing-writes.mjs";
import { seeded, seeds } from "../support/random.mjs";

const twins = [await testDatabase({ w: 1 }), await testDatabase({ w: 1 })];
const projects = [
  { _id: 1, owner: "ann" },
  { _id: 2, owner: "ben" },
];
for (const { db } of twins) await load(db, { projects });

const rights = { document: ReadWrite, delete: true, fields: { secret: None, notes: None, token: Update } };
const [local, related] = [uploader, owner].map((role) => ({ ...role, ...rights }));
const validators = { create: (_, doc) => doc.n !== 3, update: { validator: (_, doc) => doc.n !== 3 } };

// Under the first, most writes are one command. Under the others they are checked.
const POLICIES = {
  "a local role": { access: [local] },
  "a relation": { access: [related] },
  "two roles": { access: [{ ...local, filter: { ...local.filter, name: "a" }, delete: false }, related] },
  // A plan must look for something even then, and may come upon hidden documents.
  "a relation without keys": {
    access: [local, { ...related, collection: { ...owner.collection, targetFilter: { viewer: "%%user.id" } } }],
  },
  // Many a stored `secret` fails this, which must not show while the write leaves it alone.
  "a schema": {
    schema: z.looseObject({ name: z.string(), n: z.number().max(20), secret: z.string().optional() }),
    access: [local],
  },
  validators: { access: [{ ...local, validators }] },
  "united roles and stamps": {
    combine: "union",
    stamps: { create: { uploaderID: "%%user.id" }, update: { editor: "%%user.id" } },
    access: [
      { ...local, filter: { ...local.filter, name: { $regex: "^[ab]" } }, after: { n: { $lt: 20 } } },
      { ...related, fields: { ...rights.fields, rank: None }, validators: { delete: (_, doc) => doc.n !== 3 } },
    ],
  },
  "elements, references, a deny and unknowns": {
    combine: "union",
    // The second is write-only, and the third hidden.
    references: { rank: "projects", token: "projects", secret: "projects" },
    access: [
      { ...related, elements: { tags: { write: { $ne: "b" } } }, fields: { ...rights.fields, "*.secret": None } },
      { ...local, after: { $expr: { $gte: ["$n", "$$OLD.n"] } } },
      { role: "large", filter: { $expr: { $gt: [{ $add: ["$n", 1] }, 4] } }, deny: { fields: { name: Update } } },
    ],
  },
  verify: { access: [local], verify: (_, { updated }) => updated.every(({ n }) => n !== 3) },
};

/** Makes the write on one twin, and gives all that ann can know afterwards. */
async function observe({ db, client }, { policy, name, write: [method, ...args], isInTransaction }) {
  const collection = policy.guard(db, ann).collection(name);
  const send = (more) => collection[method](...args.slice(0, -1), { ...args.at(-1), ...more });
  const outcome = await outcomeOf(() => (isInTransaction ? inTransaction(client, send) : send()));
  const { error } = outcome;
  const answer = inspect([error?.code, error?.message, dissected(error ?? outcome.result)], {
    depth: null,
    maxArrayLength: null,
    maxStringLength: null,
  });
  const view = canonical(await collection.find({}, { sort: { _id: 1 } }).toArray());
  return { outcome, known: { answer: answer.replaceAll(db.databaseName, "db"), view } };
}

/** Gives the outcome, once it is the same on both twins. */
async function assertSameOnTwins(seed, trial) {
  const write = inspect(trial.write, { depth: null, breakLength: Infinity, compact: true });
  const label = `seed ${seed}, ${write}${trial.isInTransaction ? " in a transaction" : ""}`;
  const [left, right] = await Promise.all(twins.map((twin) => observe(twin, trial)));
  for (const { outcome } of [left, right]) assertNothingHidden(outcome, label);
  assert.deepEqual({ label, ...left.known }, { label, ...right.known });
  return { label, ...left.outcome };
}

/** Each twin gets its own run of `documentsOf`, with other random choices. */
const loadTwins = (seed, name, documentsOf) =>
  Promise.all(twins.map(({ db }, side) => load(db, { [name]: documentsOf(seeded(1e5 * (side + 1) + seed)) })));

const WRITES_PER_SEED = 8;

for (const [kind, config] of Object.entries(POLICIES)) {
  test(`random writes under ${kind} tell nothing of hidden data`, async () => {
    const policy = compile({
      assets: config,
      projects: { access: [{ role: "owner", filter: { owner: "%%user.id" } }] },
    });
    const outcomes = [];
    for (const seed of seeds(20, WRITES_PER_SEED)) {
      const r = seeded(seed);
      const visible = r.many(4, 6, (index) => ({ _id: index + 1, ...visibleFields(r) }));
      await loadTwins(seed, "assets", (other) => amongHidden(other, visible));
      for (const write of r.many(WRITES_PER_SEED, WRITES_PER_SEED, () => probingWrite(r))) {
        const isInTransaction = r.chance(write[0] === "updateMany" ? 0.5 : 0.1);
        outcomes.push(await assertSameOnTwins(seed, { policy, name: "assets", write, isInTransaction }));
      }
    }
    assert.ok(outcomes.filter(({ error }) => !error).length > outcomes.length / 3, "too few writes were accepted");
  });
}

for (const [kind, role] of Object.entries({ "a local role": local, "a relation": related })) {
  test(`random writes under ${kind} tell nothing of hidden nested fields`, async () => {
    const policy = compile({ assets: { access: [{ ...role, fields: NESTED_FIELDS }] } });
    const outcomes = [];
    for (const seed of seeds(20, WRITES_PER_SEED)) {
      const r = seeded(seed);
      await loadTwins(seed, "assets", nestedDocuments(r));
      for (const write of r.many(WRITES_PER_SEED, WRITES_PER_SEED, () => nestedWrite(r)))
        outcomes.push(await assertSameOnTwins(seed, { policy, name: "assets", write }));
    }
    assert.ok(outcomes.filter(({ error }) => !error).length > outcomes.length / 5, "too few writes were accepted");
  });
}

// Whether these rules refuse may depend on hidden data. So both twins are made to refuse, and must do it alike.

const first = { _id: 1, ...ANNS, name: "a", n: 1, tags: ["a"] };
const second = { ...first, _id: 2, name: "b" };
const bens = { projectID: 2, uploaderID: "ben" };
const withSecret = (make) => (r) => [withHidden(r, first, { secret: make(r) })];
const anyHidden = (r) => [withHidden(r, first), withHidden(r, second)];

const asLiteral = ([name, $literal]) => [name, { $literal }];

/** Every way to give the first document these fields. */
function waysToSet(fields) {
  const [update, replacement] = [{ $set: fields }, { ...first, ...fields }];
  return [
    { write: ["updateOne", { _id: 1 }, update, {}] },
    { write: ["updateOne", { _id: 1 }, update, { upsert: true }] },
    { write: ["updateMany", { name: "a" }, update, {}] },
    { write: ["updateMany", { name: "a" }, update, {}], isInTransaction: true },
    { write: ["updateOne", { _id: 1 }, [{ $set: Object.fromEntries(Object.entries(fields).map(asLiteral)) }], {}] },
    { write: ["updateOne", { _id: 1 }, { ...update, $mul: { rank: Decimal128.fromString("1") } }, {}] },
    { write: ["bulkWrite", [{ updateOne: { filter: { _id: 1 }, update } }], {}] },
    { write: ["bulkWrite", [{ updateMany: { filter: { name: "a" }, update } }], { ordered: false }] },
    { write: ["replaceOne", { _id: 1 }, replacement, {}] },
    { write: ["findOneAndUpdate", { _id: 1 }, update, { returnDocument: "after" }] },
    { write: ["findOneAndReplace", { _id: 1 }, replacement, { projection: { name: 1 } }] },
  ];
}

const newcomer = { ...second, _id: 9 };
const WAYS_TO_INSERT = [
  { write: ["insertOne", newcomer, {}] },
  { write: ["insertMany", [newcomer], {}] },
  { write: ["bulkWrite", [{ insertOne: { document: newcomer } }], {}] },
  { write: ["updateOne", { _id: 9 }, { $set: { ...ANNS, name: "b", n: 1 } }, { upsert: true }] },
  { write: ["findOneAndReplace", { _id: 9 }, newcomer, { upsert: true }] },
];

const uniqueIndex = (collection) => collection.createIndex({ name: 1, secret: 1 }, { unique: true });
const clashWith = (other) => (r) => {
  const shared = r.chance(0.8) ? { secret: hiddenValue(r) } : {};
  return [withHidden(r, first, shared), withHidden(r, other(r), shared)];
};
const openSecret = { required: ["secret"], properties: { secret: { enum: ["open"] } } };

const SERVER_RULES = {
  "a unique index, against a visible document": {
    prepare: uniqueIndex,
    documentsOf: clashWith(() => second),
    ways: waysToSet({ name: "b" }),
    code: 11000,
  },
  "a unique index, against a hidden document": {
    prepare: uniqueIndex,
    documentsOf: clashWith((r) => ({ ...second, ...bens, _id: hiddenText(r) })),
    ways: waysToSet({ name: "b" }),
    code: 11000,
  },
  "a unique index, for a new document": {
    prepare: uniqueIndex,
    documentsOf: (r) => [withHidden(r, { ...second, ...bens, _id: hiddenText(r) }, { notes: hiddenValue(r) })],
    ways: WAYS_TO_INSERT,
    code: 11000,
  },
  "the _id of a hidden document": {
    documentsOf: (r) => [withHidden(r, { ...newcomer, ...bens, name: hiddenText(r) })],
    ways: WAYS_TO_INSERT,
    code: 11000,
  },
  "a collection's $jsonSchema": {
    options: { validator: { $jsonSchema: { anyOf: [{ properties: { n: { maximum: 10 } } }, openSecret] } } },
    documentsOf: anyHidden,
    ways: waysToSet({ n: 11 }),
    code: 121,
  },
  "a 2dsphere index": {
    prepare: (collection) => collection.createIndex({ place: "2dsphere" }),
    documentsOf: anyHidden,
    ways: waysToSet({ place: { type: "Point", coordinates: [999, 999] } }),
    code: 16755,
  },
  "a text index": {
    prepare: (collection) => collection.createIndex({ shelf: 1, name: "text" }),
    documentsOf: anyHidden,
    ways: waysToSet({ shelf: [1, 2] }),
    code: 201,
  },
  "an index over parallel arrays": {
    prepare: (collection) => collection.createIndex({ shelf: 1, secret: 1 }),
    documentsOf: withSecret((r) => r.many(1, 3, () => hiddenScalar(r))),
    ways: waysToSet({ shelf: [1, 2] }),
    code: 171,
  },
};

/** Gives the errors of all the `ways`, once each is the same on both twins. */
async function refusalsOf(name, config, { documentsOf, ways }, count) {
  const policy = compile({ [name]: config });
  const refusals = [];
  for (const seed of seeds(count, 100)) {
    await loadTwins(seed, name, documentsOf);
    for (const way of ways) {
      const { error, label } = await assertSameOnTwins(seed, { policy, name, ...way });
      assert.ok(error, `${label} was accepted`);
      refusals.push({ error, label, method: way.write[0] });
    }
  }
  return refusals;
}

for (const [index, [rule, setUp]] of Object.entries(SERVER_RULES).entries()) {
  const name = `ruled${index}`;
  let created;
  async function create({ db }) {
    // A unique index must begin with the shard key, and `_id` is unique only within a shard.
    if (setUp.code === 11000) keepUnsharded(db, name);
    const collection = await db.createCollection(name, setUp.options);
    await setUp.prepare?.(collection);
  }

  for (const kind of ["a local role", "a relation", "a schema", "validators"]) {
    test(`a refusal by ${rule}, under ${kind}, has the driver's class and code and nothing hidden`, async () => {
      await (created ??= Promise.all(twins.map(create)));
      for (const { error, label, method } of await refusalsOf(name, POLICIES[kind], setUp, 2)) {
        const type = ["insertMany", "bulkWrite"].includes(method) ? MongoBulkWriteError : MongoServerError;
        assert.deepEqual([label, error.constructor.name, error.code], [label, type.name, setUp.code]);
        assert.ok(error instanceof type, label);
      }
    });
  }
}

const quote = (value) => inspect(value);

/** The issues that a schema raises when `n` is too large, from the stored `secret`. */
const TELLING_ISSUES = {
  "quotes a hidden field under a visible path": (secret) => [{ path: ["n"], message: `above ${quote(secret)}` }],
  "quotes a hidden field under an untouched path": (secret) => [{ path: ["name"], message: quote(secret) }],
  "quotes a hidden field at the root": (secret) => [{ path: [], message: quote(secret) }],
  "quotes a hidden field under its own path": (secret) => [{ path: ["secret", quote(secret)], message: quote(secret) }],
  "puts a hidden value in a visible path": (secret) => [{ path: ["n", quote(secret)], message: "too large" }],
  "raises an issue for each hidden element": (secret) =>
    secret.map((_, index) => ({ path: ["secret", index], message: "below n" })),
};

for (const [habit, issuesOf] of Object.entries(TELLING_ISSUES)) {
  test(`a schema that ${habit} tells nothing of it`, async () => {
    const schema = z.looseObject({ n: z.number() }).superRefine(({ n, secret = [0] }, context) => {
      if (n > 10) for (const issue of issuesOf(secret)) context.addIssue({ code: "custom", ...issue });
    });
    const setUp = { documentsOf: withSecret((r) => r.many(1, 4, () => hiddenText(r))), ways: waysToSet({ n: 11 }) };
    for (const { error, label } of await refusalsOf("assets", { schema, access: [local] }, setUp, 4))
      assert.ok(error instanceof SchemaError, `${label}: ${error}`);
  });
}

for (const kind of ["a local role", "a relation", "a schema", "validators"]) {
  test(`an update that does not fit a write-only field, under ${kind}, does not say what is there`, async () => {
    const updates = [{ $inc: { token: 1 } }, { $push: { token: 1 } }, { $set: { "token.part": 1 } }];
    const setUp = {
      documentsOf: (r) => [withHidden(r, first, { token: r.pick([hiddenText(r), hiddenText(r), true, new Date(0)]) })],
      ways: updates.flatMap((update) =>
        ["updateOne", "updateMany", "findOneAndUpdate"].map((method) => ({ write: [method, { _id: 1 }, update, {}] })),
      ),
    };
    for (const { error, label } of await refusalsOf("assets", POLICIES[kind], setUp, 3))
      assert.ok(error instanceof QueryError || error instanceof MongoServerError, `${label}: ${error}`);
  });
}

test("a hidden document with two arrays does not break a write that sorts by both", async () => {
  const policy = compile({ assets: POLICIES["a relation without keys"] });
  const sort = { tags: 1, rank: 1, _id: 1 };
  const writes = [
    ["updateOne", {}, { $inc: { n: 1 } }, { sort }],
    ["findOneAndUpdate", {}, { $inc: { n: 1 } }, { sort }],
    ["findOneAndDelete", {}, { sort }],
  ];
  for (const projectID of [false, null, 2, [], [2, 3]]) {
    await load(twins[0].db, { assets: [first, second] });
    await load(twins[1].db, { assets: [first, { _id: 9, ...bens, projectID, tags: [1, 2], rank: [1, 2] }, second] });
    for (const write of writes) assert.ifError((await assertSameOnTwins(0, { policy, name: "assets", write })).error);
  }
});
