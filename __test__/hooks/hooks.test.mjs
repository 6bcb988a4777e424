// What schemas and validators see is what is stored, and nothing can change between the two.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect, isDeepStrictEqual } from "node:util";
import { Binary, Long, MongoServerError, Timestamp } from "mongodb";
import { compile, QueryError } from "rolepipe";
import { z } from "zod";
import { CALL_DATA, CALLS, perform } from "../support/calls.mjs";
import { ids, load, stored, testDatabase } from "../support/database.mjs";
import { outcomeOf } from "../support/exposure.mjs";
import { counted, fickle } from "../support/getters.mjs";
import { jsonObject } from "../support/json-values.mjs";
import { ann, as, ReadWrite } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";
import { storedExactly, withMaps } from "../support/raw-bson.mjs";

const { db } = await testDatabase({ w: 1 });
const bare = db.collection("things");

const author = { role: "author", filter: { by: "%%user.id" }, document: ReadWrite, delete: true };
const guarded = (config, payload = ann) => compile({ things: config }).guard(db, payload).collection("things");
const withValidators = (create, validator) => ({ ...author, validators: { create, update: { validator } } });

/** A config whose hooks accept everything, and the lists of what they were shown. */
function recording() {
  const seen = { schema: [], created: [], updated: [], users: [] };
  const validate = (value) => (seen.schema.push(value), { value });
  const role = withValidators(
    ({ accessData }, doc) => void (seen.created.push(doc), seen.users.push({ ...accessData.user })),
    ({ accessData }, doc, update) => void (seen.updated.push({ doc, update }), seen.users.push({ ...accessData.user })),
  );
  return { seen, config: { schema: { "~standard": { version: 1, vendor: "test", validate } }, access: [role] } };
}

// Any value that JSON.parse can give.

const NEW = { _id: 1, by: "ann" };
const OLD = { ...NEW, box: { old: 1 }, list: [] };
const upsert = { upsert: true };
const mapFields = (fields, change) => Object.fromEntries(Object.entries(fields).map(change));
const valueAt = (document, path) => path.split(".").reduce((holder, key) => holder[key], document);

/** Routes that create a document with these fields. */
const CREATIONS = {
  insertOne: (things, fields) => things.insertOne({ ...NEW, ...fields }),
  insertMany: (things, fields) =>
    things.insertMany([
      { ...NEW, ...fields },
      { _id: 2, by: "ann" },
    ]),
  $setOnInsert: (things, fields) => things.updateOne(NEW, { $setOnInsert: fields }, upsert),
  "an upsert's filter": (things, fields) => things.updateOne({ ...NEW, ...fields }, { $set: { n: 1 } }, upsert),
  "an upsert's $eq": (things, fields) => things.updateOne({ ...NEW, box: { $eq: fields } }, { $set: { n: 1 } }, upsert),
  "a replacement that upserts": (things, fields) => things.replaceOne({ _id: 1 }, { by: "ann", ...fields }, upsert),
};

const updating = (updateOf) => (things, fields) => things.updateOne({ _id: 1 }, updateOf(fields));
const setAsShown = ({ $set }, after) => mapFields($set, ([path]) => [path, valueAt(after, path)]);

/** Routes that change a document, each with the update that would describe what was stored. */
const CHANGES = {
  "$set of root fields": [updating(($set) => ({ $set })), (shown, after) => ({ $set: setAsShown(shown, after) })],
  "$set of a whole field": [updating((box) => ({ $set: { box } })), (_, { box }) => ({ $set: { box } })],
  "$set of dotted paths": [
    updating((fields) => ({ $set: mapFields(fields, ([key, value]) => [`box.${key}`, value]) })),
    (shown, after) => ({ $set: setAsShown(shown, after) }),
  ],
  $push: [updating((item) => ({ $push: { list: item } })), (_, { list }) => ({ $push: { list: list[0] } })],
  $addToSet: [
    updating((item) => ({ $addToSet: { list: { $each: [item] } } })),
    (_, { list }) => ({ $addToSet: { list: { $each: list } } }),
  ],
  replaceOne: [
    (things, fields) => things.replaceOne({ _id: 1 }, { ...OLD, ...fields }),
    (shown, { _id, by: _by, box: _box, list: _list, ...$set }) => ({ ...shown, $set }),
  ],
};

const show = (value) => inspect(value, { depth: null, breakLength: Infinity });

/**
 * For random fields, `write` is refused and changes nothing, or each pair from `pairsOf` is equal: what a hook saw, and
 * what is stored. `startOf` gives the documents to begin with.
 */
function testAnyJson(title, { startOf, write, pairsOf }) {
  test(title, async () => {
    const { seen, config } = recording();
    const things = guarded(config);
    const faults = [];
    let accepted = 0;
    for (const seed of seeds(60)) {
      const json = jsonObject(seeded(seed));
      await bare.deleteMany({});
      // Not even the bare driver can store every value.
      const { error: unstorable } = await outcomeOf(() =>
        Promise.all(startOf(JSON.parse(json)).map((document) => bare.insertOne(withMaps(document)))),
      );
      if (unstorable) continue;
      const before = await storedExactly(bare);
      for (const list of Object.values(seen)) list.length = 0;
      const { error } = await outcomeOf(() => write(things, JSON.parse(json)));
      const after = await storedExactly(bare);
      const fault = (text) => faults.push(`seed ${seed}, ${json}: ${text}`);
      if (error) {
        if (!(error instanceof QueryError || error instanceof MongoServerError)) fault(`not a refusal: ${error}`);
        if (!isDeepStrictEqual(after, before)) fault(`written in spite of ${error}`);
        continue;
      }
      accepted++;
      for (const [hook, [saw, is]] of Object.entries(pairsOf(seen, before[0], after[0])))
        if (!isDeepStrictEqual(saw, is)) fault(`${hook} was ${show(saw)} for ${show(is)}`);
    }
    assert.equal(faults.length, 0, faults.join("\n"));
    assert.ok(accepted >= seeds(60).length / 4, `only ${accepted} writes were accepted`);
  });
}

for (const [route, write] of Object.entries(CREATIONS)) {
  testAnyJson(`the hooks see what is stored by ${route}`, {
    startOf: () => [],
    write,
    pairsOf: ({ schema, created }, _, after) => ({
      "the schema's value": [schema[0], after],
      "the validator's doc": [created[0], after],
    }),
  });
}

for (const [route, [write, updateFor]] of Object.entries(CHANGES)) {
  testAnyJson(`the hooks see what is stored by ${route}`, {
    startOf: () => [OLD],
    write,
    pairsOf: ({ schema, updated: [{ doc, update }] }, before, after) => ({
      "the schema's value": [schema[0], after],
      "the validator's doc": [doc, before],
      "the validator's update": [update, updateFor(update, after)],
    }),
  });
}

testAnyJson("the hooks see what another client has stored", {
  startOf: (fields) => [{ ...NEW, ...fields, box: fields }],
  write: updating(() => ({ $set: { "box.added": 1 } })),
  pairsOf: ({ schema, updated }, before, after) => ({
    "the schema's value": [schema[0], after],
    "the validator's doc": [updated[0].doc, before],
  }),
});

// The same, as a way past a real rule.

const DISGUISES = { "a _bsontype key": { _bsontype: "x" }, "$ref and $id": { $ref: "things", $id: 1 } };
const isModest = (meta) => !(meta?.discount > 10);
const DISCOUNT_RULES = {
  SchemaError: {
    schema: z.looseObject({ meta: z.looseObject({ discount: z.number().max(10).optional() }).optional() }),
    access: [author],
  },
  AuthorizationError: {
    access: [
      withValidators(
        (_, doc) => isModest(doc.meta),
        (_, _doc, update) => isModest(update.$set.meta),
      ),
    ],
  },
};

for (const [disguise, keys] of Object.entries(DISGUISES)) {
  for (const [name, config] of Object.entries(DISCOUNT_RULES)) {
    test(`a bad value in an object with ${disguise} still gets its ${name}`, async () => {
      await load(db, { things: [NEW] });
      const things = guarded(config);
      const meta = { ...keys, discount: 999 };
      const writes = [
        () => things.insertOne({ _id: 2, by: "ann", meta }),
        () => things.updateOne({ _id: 1 }, { $set: { meta } }),
        () => things.replaceOne({ _id: 1 }, { by: "ann", meta }),
        () => things.updateOne({ _id: 3, by: "ann" }, { $set: { meta } }, upsert),
      ];
      for (const write of writes) await assert.rejects(write, { name }, String(write));
      assert.deepEqual(await storedExactly(bare), [NEW]);
    });
  }
}

test("a validator's doc names its role, in a property that is not one of its fields", async () => {
  await load(db, { things: [] });
  const { seen, config } = recording();
  await guarded(config).insertOne({ ...NEW });
  await guarded(config).updateOne({ _id: 1 }, { $set: { n: 1 } });
  for (const doc of [seen.created[0], seen.updated[0].doc]) {
    assert.equal(doc.__mongalayer_role, "author");
    assert.deepEqual(doc, NEW);
  }
  assert.deepEqual(await storedExactly(bare), [{ ...NEW, n: 1 }]);
});

// Every argument is read once.

const local = { ...author, filter: { by: "%%user.id", team: { $in: "%%user.teams" } } };
const membership = { target: "teams", targetFilter: { members: "%%user.id" }, targetField: "_id", localField: "team" };
const PATHS = {
  "a local role": { access: [local] },
  "a relation and hooks": {
    schema: z.looseObject({ n: z.number() }),
    access: [
      {
        ...withValidators(
          () => true,
          () => true,
        ),
        filter: local.filter,
        collection: membership,
      },
    ],
  },
};
const member = () => as("ann", { teams: ["red"] });
const readTwice = (reads) => [...reads].filter(([, count]) => count > 1).map(([path]) => path);

/** The result of a call on fresh data, and what is stored after it. */
async function effectOf(things, name, args, rightAfter) {
  await load(db, CALL_DATA);
  return { result: await perform(things, name, args, rightAfter), things: await stored(db, "things") };
}

for (const [name, args] of Object.entries(CALLS)) {
  const plainEffect = (config) => effectOf(guarded(config, member()), name, structuredClone(args));

  test(`${name} reads each part of its arguments once`, async () => {
    for (const config of Object.values(PATHS)) {
      const reads = new Map();
      const watched = args.map((argument, index) => counted(argument, reads, `arguments[${index}]`));
      assert.deepEqual(await effectOf(guarded(config, member()), name, watched), await plainEffect(config));
      assert.deepEqual(readTwice(reads), []);
    }
  });

  test(`${name} reads each placeholder's value once`, async () => {
    for (const config of Object.values(PATHS)) {
      const reads = new Map();
      await effectOf(guarded(config, counted(member(), reads, "payload")), name, structuredClone(args));
      assert.deepEqual(readTwice(reads), []);
      assert.equal(reads.get("payload.user.id"), 1);
    }
  });

  test(`${name} takes the payload as it was at the call`, async () => {
    for (const config of Object.values(PATHS)) {
      const payload = member();
      const becomeBob = () => ([payload.user.id, payload.user.teams[0]] = ["bob", "blue"]);
      const effect = await effectOf(guarded(config, payload), name, structuredClone(args), becomeBob);
      assert.deepEqual(effect, await plainEffect(config));
    }
  });
}

test("a payload that changes between two calls counts for the second", async () => {
  await load(db, CALL_DATA);
  const payload = as("ann");
  const things = guarded({ access: [author] }, payload);
  const early = things.find({}, { sort: { _id: 1 } });
  payload.user.id = "bob";
  assert.deepEqual(ids(await things.find().toArray()), [3]);
  assert.deepEqual(ids(await early.toArray()), [1, 2]);
});

for (const name of ["insertOne", "insertMany", "updateOne", "updateMany", "replaceOne", "updateOne that upserts"]) {
  test(`the validator of ${name} sees the payload as it was at the call`, async () => {
    const { seen, config } = recording();
    // No placeholder names `plan`.
    const payload = as("ann", { plan: "free" });
    const becomeBob = () => Object.assign(payload.user, { id: "bob", plan: "paid" });
    await effectOf(guarded(config, payload), name, structuredClone(CALLS[name]), becomeBob);
    assert.ok(seen.users.length > 0);
    for (const user of seen.users) assert.deepEqual(user, { id: "ann", plan: "free" });
  });
}

test("a cursor reads its filter when it is first read, as the driver's does", async () => {
  await load(db, CALL_DATA);
  const filter = { _id: 1 };
  const cursor = guarded({ access: [author] }).find(filter);
  filter._id = 2;
  assert.deepEqual(ids(await cursor.toArray()), [2]);
});

const capped = z.looseObject({ n: z.number().max(10), items: z.array(z.looseObject({ n: z.number().max(10) })) });
const items = [];

/** Each takes a maker of objects with one doubtful field. Its first value is allowed, and its second is not. */
const TWO_FACED = {
  "an inserted value": (things, field) => things.insertOne(field("n", 1, 999, { _id: 9, by: "ann", items })),
  "an inserted owner": (things, field) => things.insertOne(field("by", "ann", "bob", { _id: 9, n: 1, items })),
  "a value of $set": (things, field) => things.updateOne({ _id: 1 }, { $set: field("n", 5, 999) }),
  "an operator's fields": (things, field) => things.updateMany({}, field("$set", { n: 5 }, { by: "bob" })),
  "a replacement": (things, field) => things.replaceOne({ _id: 1 }, field("n", 5, 999, { by: "ann", items })),
  "an upsert's filter": (things, field) =>
    things.updateOne(field("by", "ann", "bob", { _id: 9 }), { $set: { n: 1, items } }, upsert),
  "an array filter": (things, field) =>
    things.updateOne({ _id: 1 }, { $inc: { "items.$[e].n": 1 } }, { arrayFilters: [field("e.k", 1, 2)] }),
  "a write concern": (things, field) =>
    things.updateOne({ _id: 1 }, { $inc: { n: 1 } }, { writeConcern: field("w", 1, 0) }),
};

for (const [place, write] of Object.entries(TWO_FACED)) {
  test(`a getter in ${place} counts with its first answer`, async () => {
    const effects = [];
    for (const field of [fickle, (key, first, _later, others) => ({ ...others, [key]: first })]) {
      await load(db, CALL_DATA);
      effects.push([await write(guarded({ schema: capped, access: [author] }), field), await stored(db, "things")]);
    }
    assert.deepEqual(effects[0], effects[1]);
    assert.notDeepEqual(effects[0][1], CALL_DATA.things);
  });
}

const BYTE_HOLDERS = { Buffer: (bytes) => bytes, Binary: (bytes) => new Binary(bytes) };
const KEPT = { ...NEW, key: Buffer.from("good") };
const WITH_BYTES = {
  insertOne: (key) => [{ _id: 2, by: "ann", key }],
  insertMany: (key) => [[{ _id: 2, by: "ann", keys: [key] }]],
  updateOne: (key) => [{ key }, { $set: { copy: key } }],
  updateMany: (key) => [{ key }, { $push: { keys: key } }],
  replaceOne: (key) => [{ key }, { by: "ann", copy: key }],
  "updateOne that upserts": (key) => [{ _id: 2, by: "ann", key }, { $setOnInsert: { copy: key } }, upsert],
  findOneAndUpdate: (key) => [{ key }, { $set: { n: 1 } }, { projection: { copy: { $literal: key } } }],
  deleteMany: (key) => [{ key }],
  findOne: (key) => [{ key }],
  countDocuments: (key) => [{ key }],
};

for (const [name, argumentsWith] of Object.entries(WITH_BYTES)) {
  test(`${name} takes bytes as they were at the call`, async () => {
    async function effectWith(hold, hasHooks, laterText) {
      await load(db, { things: [KEPT] });
      const { seen, config } = recording();
      const bytes = Buffer.from("good");
      const things = guarded(hasHooks ? config : { access: [author] });
      const result = await perform(things, name, argumentsWith(hold(bytes)), () => bytes.write(laterText));
      return { result, things: await stored(db, "things"), seen };
    }
    for (const [type, hold] of Object.entries(BYTE_HOLDERS)) {
      for (const hasHooks of [false, true]) {
        const [changed, unchanged] = [await effectWith(hold, hasHooks, "evil"), await effectWith(hold, hasHooks, "")];
        assert.deepEqual({ type, ...changed }, { type, ...unchanged });
      }
    }
  });
}

test("bytes in the payload count as they were at the call", async () => {
  await load(db, { things: ["ann", "bob"].map((name) => ({ _id: name, by: Buffer.from(name) })) });
  for (const hold of Object.values(BYTE_HOLDERS)) {
    const bytes = Buffer.from("ann");
    const found = await perform(guarded({ access: [author] }, as(hold(bytes))), "find", [], () => bytes.write("bob"));
    assert.deepEqual(ids(found), ["ann"]);
  }
});

test("a value that would be stored as another is refused", async () => {
  await load(db, { things: [] });
  const early = { role: "early", filter: { at: { $lt: new Timestamp({ t: 5, i: 0 }) } }, document: ReadWrite };
  const things = guarded({ access: [early] });
  const at = new Timestamp({ t: 1, i: 0 });
  await assert.rejects(things.insertOne({ at, n: Long.MAX_UNSIGNED_VALUE }), { code: "INVALID_QUERY" });
  await assert.rejects(things.insertOne({ at: new Timestamp({ t: 0, i: 0 }) }), { code: "UNSAFE_QUERY" });
  await things.insertOne({ _id: 1, at, n: Long.fromNumber(7, true) });
  assert.deepEqual(await stored(db, "things"), [{ _id: 1, at, n: 7 }]);
});
