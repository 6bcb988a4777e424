import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Decimal128, Double, Long, ObjectId } from "mongodb";
import { AccessValidatorError, AuthorizationError, compile, defineUpdateAccessValidator } from "rolepipe";
import * as v from "valibot";
import { z } from "zod";
import { commandsOf, EXACT, ids, load, refusedIn, SET_UP, stored, testDatabase } from "../support/database.mjs";
import {
  ann,
  ben,
  None,
  owner,
  Read,
  ReadUpdate,
  ReadWrite,
  RELATION_ROLES,
  SAMPLE,
  Update,
  uploader,
} from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const writer = (role, more) => ({ ...role, document: ReadWrite, delete: true, ...more });

async function guarded(access, { payload = ann, schema, assets = SAMPLE.assets } = {}) {
  await load(db, { ...SAMPLE, assets });
  return compile({ assets: { schema, access } }).guard(db, payload).collection("assets");
}

const refused = (write, expected) => refusedIn(db, "assets", write, expected);

const asset = (_id) => db.collection("assets").findOne({ _id });
const fieldsOf = (error) =>
  error.unauthorizedDocuments.map(({ index, id, issues }) => [index, id, issues.map(({ field }) => field ?? "*")]);

describe("inserts", () => {
  for (const [shape, role] of Object.entries(RELATION_ROLES)) {
    test(`create, update and delete under: ${shape}`, async () => {
      const assets = await guarded([writer(role)], { assets: [] });
      const _id = role.collection.targetFieldArrayPath ? 9 : 1;
      const fresh = { _id, projectID: 1, uploaderID: "ann" };
      await refused(() => assets.insertOne({ _id: 2, projectID: 2, uploaderID: "ann" }));
      assert.deepEqual(await assets.insertOne(fresh), { acknowledged: true, insertedId: _id });
      await db.collection("assets").insertOne({ _id: 2, projectID: 2, uploaderID: "ann" });
      assert.equal((await assets.updateMany({}, { $set: { name: "new" } })).modifiedCount, 1);
      assert.deepEqual(await asset(_id), { ...fresh, name: "new" });
      assert.deepEqual(await assets.deleteMany({}), { acknowledged: true, deletedCount: 1 });
      assert.deepEqual(ids(await stored(db, "assets")), [2]);
    });
  }

  test("one refused document stops the batch, and the error names each document and field", async () => {
    const assets = await guarded([writer(owner, { fields: { cost: ReadUpdate } })]);
    const error = await refused(() =>
      assets.insertMany([{ projectID: 1 }, { _id: 7, projectID: 1, cost: 1 }, { projectID: 2 }]),
    );
    assert.ok(error instanceof AuthorizationError);
    assert.deepEqual(fieldsOf(error), [
      [1, 7, ["cost"]],
      [2, undefined, ["*"]],
    ]);
    assert.deepEqual(
      error.unauthorizedDocuments.map(({ issues }) => issues[0].type),
      ["field", "document"],
    );
  });

  test("a batch asks once for each relation, about its own keys only", async () => {
    const assets = await guarded([writer(RELATION_ROLES["array on the target"]), writer(owner, { role: "second" })], {
      assets: [],
    });
    const documents = Array.from({ length: 300 }, () => ({ projectID: 1 }));
    const sent = await commandsOf(client, () => assets.insertMany(documents));
    assert.deepEqual(
      sent.map(({ name }) => name),
      ["aggregate", "aggregate", "insert"],
    );
    assert.deepEqual(sent[1].command.pipeline[0].$match._id, { $in: [1] });
    assert.ok(documents.every(({ _id }) => _id instanceof ObjectId));
  });

  test("what is stored is what was checked, whatever happens to the caller's object", async () => {
    const meddle = (_, document) => void (document.uploaderID = "ben");
    const assets = await guarded([writer(uploader, { validators: { create: meddle } })], { assets: [] });
    const owners = ["ann", "ben"];
    const shifting = {
      _id: 1,
      get uploaderID() {
        return owners.shift();
      },
      nested: { n: new Double(1) },
    };
    const insert = assets.insertOne(shifting);
    shifting.nested.n = 2;
    await insert;
    assert.deepEqual(await db.collection("assets").findOne({}, { ...EXACT, projection: { _id: 0 } }), {
      uploaderID: "ann",
      nested: { n: new Double(1) },
    });
    await refused(() => assets.insertOne({ uploaderID: "ann", toBSON: () => ({ uploaderID: "ben" }) }));
  });
});

describe("updates", () => {
  test("each touched root field needs Update, and one refused document stops all", async () => {
    const assets = await guarded([writer(owner), { ...uploader, fields: { name: ReadUpdate } }]);
    assert.deepEqual(
      fieldsOf(
        await refused(() => assets.updateMany({}, { $set: { name: "x", "cost.net": 1 }, $unset: { tags: "" } })),
      ),
      [[2, 3, ["cost", "tags"]]],
    );
    const result = { acknowledged: true, matchedCount: 3, modifiedCount: 2, upsertedCount: 0, upsertedId: null };
    assert.deepEqual(await assets.updateMany({}, { $set: { name: "logo" } }), result);
    assert.equal((await assets.updateOne({ _id: 4 }, { $set: { cost: 0 } })).matchedCount, 0);
  });

  test("nobody moves a document out of their reach, unless the role allows transfer", async () => {
    const assets = await guarded([writer(owner), uploader]);
    for (const update of [
      { $set: { projectID: 2 } },
      { $inc: { projectID: 1 } },
      { $unset: { projectID: 1 } },
      { $rename: { cost: "projectID" } },
    ]) {
      await refused(() => assets.updateOne({ _id: 1 }, update));
    }
    await refused(() => assets.replaceOne({ _id: 1 }, { projectID: 2 }));
    const giver = await guarded([writer(owner, { allowTransfer: true })]);
    assert.equal(
      await giver.findOneAndUpdate({ _id: 1 }, { $set: { projectID: 2 } }, { returnDocument: "after" }),
      null,
    );
    assert.equal((await asset(1)).projectID, 2);
  });

  test("a filter chooses through the view; a role without Read is reached by _id alone", async () => {
    const assets = await guarded([writer(owner, { fields: { cost: None } }), { ...uploader, document: Update }]);
    const matched = async (filter) => (await assets.updateMany(filter, { $set: { seen: true } })).matchedCount;
    assert.deepEqual(
      [await matched({ cost: 5 }), await matched({ $expr: { $eq: ["$cost", 5] } }), await matched({ cost: null })],
      [0, 0, 2],
    );
    assert.deepEqual(
      [
        await matched({ name: "trailer" }),
        await matched({ _id: 3, name: "trailer" }),
        await matched({ _id: { $gt: 2 } }),
      ],
      [0, 0, 0],
    );
    assert.equal(await assets.findOneAndUpdate({ _id: 3 }, { $set: { name: "blind" } }), null);
    assert.equal((await asset(3)).name, "blind");
  });

  test("$rename needs Read on its source, and no error quotes a hidden value", async () => {
    const assets = await guarded([writer(uploader, { fields: { secret: Update } })], {
      assets: [{ _id: 1, uploaderID: "ann", secret: Long.MAX_VALUE }],
    });
    await refused(() => assets.updateOne({ _id: 1 }, { $rename: { secret: "name" } }));
    for (const update of [{ $inc: { secret: 1 } }, { $set: { "secret.a": 1 } }, { $push: { secret: 1 } }]) {
      await refused(() => assets.updateOne({ _id: 1 }, update), { name: "QueryError", message: /^(?!.*922337)/ });
    }
  });

  test("$ stands for the element that the caller's filter matched, not the role's", async () => {
    const assets = await guarded([writer({ role: "member", filter: { members: "%%user.id" } })], {
      assets: [{ _id: 1, members: ["ben", "cy", "ann"], items: [{ id: 1 }, { id: 2 }] }],
    });
    await assets.updateOne({ "items.id": 2 }, { $set: { "items.$.done": true } });
    await assets.updateOne({ members: "ben" }, { $set: { "members.$": "dee" } });
    assert.deepEqual(await asset(1), {
      _id: 1,
      members: ["dee", "cy", "ann"],
      items: [{ id: 1 }, { id: 2, done: true }],
    });
    await refused(() => assets.updateOne({ members: "ann" }, { $set: { "members.$": "dee" } }));
    const ambiguous = () => assets.updateOne({ members: "ann", "items.id": 1 }, { $set: { "members.$": "x" } });
    await refused(ambiguous, { code: SET_UP === "standalone" ? "UNKNOWN_OUTCOME" : "UNAUTHORIZED" });
  });

  test("a result that only the server can work out needs a replica set, and says so", async () => {
    const role = writer({ role: "r", filter: { at: { $ne: 0 }, price: { $ne: 0 }, tags: { $ne: 0 } } });
    const assets = await guarded([role], { assets: [{ _id: 1, price: Decimal128.fromString("1"), tags: ["a"] }] });
    const cases = [
      [{ $currentDate: { at: true } }, /clock/],
      [{ $inc: { price: 1 } }, /Decimal128/],
      [{ $pull: { tags: /a/ } }, /\$regex/],
    ];
    for (const [update, message] of cases) {
      const write = () => assets.updateOne({}, update);
      if (SET_UP !== "standalone") assert.equal((await write()).modifiedCount, 1);
      else
        assert.match(
          (await refused(write, { name: "QueryError", code: "UNKNOWN_OUTCOME", message })).message,
          /standalone/,
        );
    }
    await refused(() => assets.updateOne({}, { $sett: { a: 1 } }), {
      code: "INVALID_QUERY",
      message: /did you mean "\$set"/,
    });
    await assets.updateOne({}, { $currentDate: { seen: true } });
    assert.ok((await asset(1)).seen instanceof Date);
  });

  test("replaceOne is judged by what it changes, and keeps what the caller cannot see", async () => {
    const assets = await guarded([writer(owner, { fields: { cost: None, uploaderID: Read } })]);
    const seen = await assets.findOne({ _id: 1 });
    assert.equal((await assets.replaceOne({ _id: 1 }, seen)).modifiedCount, 0);
    const { name: _, ...rest } = seen;
    assert.equal((await assets.replaceOne({ _id: 1 }, { ...rest, tags: [] })).modifiedCount, 1);
    assert.deepEqual(await asset(1), { ...rest, cost: 5, tags: [] });
    assert.deepEqual(fieldsOf(await refused(() => assets.replaceOne({ _id: 1 }, { projectID: 1, cost: 5 }))), [
      [0, 1, ["cost", "uploaderID"]],
    ]);
  });

  test("an upsert that finds nothing is an insert, and never touches an invisible document", async () => {
    const assets = await guarded([writer(owner)]);
    const update = { $inc: { cost: Long.fromInt(2) }, $setOnInsert: { name: "new" } };
    const result = await assets.updateOne({ _id: 8, projectID: 1 }, update, { upsert: true });
    assert.deepEqual(result, {
      acknowledged: true,
      matchedCount: 0,
      modifiedCount: 0,
      upsertedCount: 1,
      upsertedId: 8,
    });
    assert.deepEqual((await db.collection("assets").findOne({ _id: 8 }, EXACT)).cost, Long.fromInt(2));
    await refused(() => assets.updateOne({ _id: 9, projectID: 2 }, update, { upsert: true }));
    await refused(() => assets.updateOne({ _id: 3 }, { $set: { projectID: 1 } }, { upsert: true }), { code: 11000 });
    const options = { upsert: true, returnDocument: "after", includeResultMetadata: true, projection: { name: 1 } };
    assert.deepEqual(await assets.findOneAndUpdate({ _id: 9, projectID: 1 }, update, options), {
      lastErrorObject: { n: 1, updatedExisting: false, upserted: 9 },
      value: { _id: 9, name: "new" },
      ok: 1,
    });
  });

  test("a returned document is seen through the view of its role at that time", async () => {
    const assets = await guarded([writer(owner), writer(uploader, { fields: { cost: None } })]);
    const { cost: _, ...third } = SAMPLE.assets[2];
    assert.deepEqual(await assets.findOneAndUpdate({}, { $set: { name: "x" } }, { sort: { _id: -1 } }), third);
    assert.deepEqual(
      await assets.findOneAndUpdate(
        { _id: 1 },
        { $set: { projectID: 2 } },
        { returnDocument: "after", projection: { copy: "$cost", projectID: 1 } },
      ),
      { _id: 1, projectID: 2 },
    );
    assert.deepEqual(await assets.findOneAndReplace({ _id: 3 }, { uploaderID: "ann" }, { returnDocument: "after" }), {
      _id: 3,
      uploaderID: "ann",
    });
    assert.deepEqual(await assets.findOneAndDelete({}, { sort: { cost: 1, _id: -1 } }), { _id: 3, uploaderID: "ann" });
    assert.equal(await assets.findOneAndDelete({ _id: 4 }), null);
  });

  test("a position with a leading zero cannot slip past the check", async () => {
    const role = writer({ role: "member", filter: { members: "%%user.id" } }, { fields: { secret: Update } });
    const assets = await guarded([role], { assets: [{ _id: 1, members: ["ann"], note: "a" }] });
    const update = { $set: { "members.1": "ben" }, $unset: { "members.00": "" } };
    await refused(() => assets.updateOne({ _id: 1 }, update), { name: "QueryError", message: /leading zeros/ });
    await assets.updateOne({ _id: 1 }, { $set: { "secret.2026.01": 1 } });
    await assets.updateOne({ _id: 1 }, { $rename: { note: "secret.note" } });
    assert.deepEqual((await asset(1)).secret, { 2026: { "01": 1 }, note: "a" });
  });

  test("a document that is its own target cannot be given away", async () => {
    const collection = {
      target: "assets",
      targetFilter: { owner: "%%user.id" },
      targetField: "_id",
      localField: "path",
    };
    const tree = [
      { _id: 1, path: [1], owner: "ann" },
      { _id: 2, path: [1, 2], owner: "ben" },
    ];
    const assets = await guarded([writer({ role: "owner", collection })], { assets: tree });
    await refused(() => assets.updateOne({ _id: 1 }, { $set: { owner: "ben" } }));
    assert.equal((await assets.updateOne({ _id: 2 }, { $set: { owner: "cy" } })).modifiedCount, 1);
  });

  test("an unacknowledged update is refused, however w: 0 is spelled", async () => {
    const assets = await guarded([writer(owner)]);
    for (const w of [0, "0", false]) {
      await refused(() => assets.updateOne({}, { $inc: { cost: 1 } }, { writeConcern: { w } }), {
        code: "UNSUPPORTED_OPTION",
      });
    }
  });

  test("a write under a local role is one command", async () => {
    const assets = await guarded([writer(uploader)]);
    const sent = await commandsOf(client, async () => {
      await assets.insertOne({ _id: 5, uploaderID: "ann" });
      await assets.updateOne({ _id: 5 }, { $inc: { cost: 1 } });
      await assets.deleteOne({ _id: 5 });
    });
    assert.deepEqual(
      sent.map(({ name }) => name),
      ["insert", "update", "delete"],
    );
  });
});

test("deletes remove and count only the visible documents whose role has delete", async () => {
  const assets = await guarded(
    [
      { role: "locked", filter: { name: "banner" } },
      { role: "blind", filter: { name: "poster" }, document: None, delete: true },
      writer(owner),
      writer(uploader),
    ],
    { payload: ben },
  );
  assert.equal((await assets.deleteOne({ _id: 2 })).deletedCount, 0);
  assert.equal((await assets.deleteMany()).deletedCount, 1);
  assert.deepEqual(ids(await stored(db, "assets")), [1, 2, 4]);
});

const SCHEMAS = {
  Zod: z.strictObject({
    uploaderID: z.string(),
    name: z.string().min(2),
    cost: z.number().max(10),
    secret: z.array(z.string()).max(1).optional(),
    kind: z.string().default("image"),
  }),
  Valibot: v.strictObject({
    uploaderID: v.string(),
    name: v.pipe(v.string(), v.minLength(2)),
    cost: v.pipe(v.number(), v.maxValue(10)),
    secret: v.optional(v.pipe(v.array(v.string()), v.maxLength(1))),
    kind: v.optional(v.string(), "image"),
  }),
};

for (const [library, schema] of Object.entries(SCHEMAS)) {
  test(`a ${library} schema judges what a write would store`, async () => {
    const old = { _id: 1, uploaderID: "ann", name: "?", cost: 9, secret: ["hush"], legacy: true };
    const assets = await guarded([writer(uploader, { fields: { secret: Update } })], { schema, assets: [old] });
    const rejected = async (write) => (await refused(write, { name: "SchemaError", code: "SCHEMA_REJECTED" })).issues;
    const fresh = { _id: 2, uploaderID: "ann", name: "ok", cost: 1 };
    assert.deepEqual(
      (await rejected(() => assets.insertMany([fresh, { ...fresh, _id: 3, cost: 11 }]))).map(({ index, path }) => [
        index,
        path,
      ]),
      [[1, ["cost"]]],
    );
    await assets.insertOne(fresh);
    assert.deepEqual(await asset(2), fresh);
    for (const update of [
      { $inc: { cost: 2 } },
      { $unset: { cost: 1 } },
      { $set: { name: "!" } },
      { $rename: { cost: "kind" } },
    ]) {
      await rejected(() => assets.updateMany({}, update));
    }
    await rejected(() => assets.updateOne({ _id: 2 }, { $set: { extra: 1 } }));
    await rejected(() => assets.updateOne({ _id: 1 }, { $set: { extra: 1 } }));
    assert.deepEqual(await rejected(() => assets.updateOne({ _id: 1 }, { $push: { secret: "more" } })), [
      { index: 0, path: ["secret"], message: "the schema rejects the result" },
    ]);
    await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } });
    assert.deepEqual(await asset(1), { ...old, cost: 10 });
  });
}

test("a schema's rule across fields holds for an update of either, even beside an old fault", async () => {
  const schema = z
    .object({ from: z.number(), to: z.number(), name: z.string() })
    .refine(({ from, to }) => from < to, { path: ["to"] });
  const assets = await guarded([writer({ role: "all" })], {
    schema,
    assets: [
      { _id: 1, from: 1, to: 2, name: "" },
      { _id: 2, from: 1, to: 2, name: 0 },
    ],
  });
  await refused(() => assets.updateOne({ _id: 1 }, { $set: { from: 3 } }), { name: "SchemaError" });
  assert.equal((await assets.updateOne({ _id: 2 }, { $set: { from: 0 } })).modifiedCount, 1);
});

test("a schema sees a value as the caller gave it, or else as the client reads it", async () => {
  const schema = z.object({ big: z.bigint(), raw: z.instanceof(Buffer).optional() });
  const assets = await guarded([writer({ role: "all" })], { schema, assets: [{ _id: 1, big: 1n }] });
  await assets.updateOne({}, { $set: { big: 2n, raw: Buffer.from("a") } });
  const readingBigInts = client.db(db.databaseName, { useBigInt64: true });
  await compile({ assets: { schema, access: [writer({ role: "all" })] } })
    .guard(readingBigInts, ann)
    .collection("assets")
    .updateOne({}, { $inc: { big: 1 } });
  assert.equal((await asset(1)).big, 3);
});

test("validators see the context, may be async, and refuse by false or AccessValidatorError", async () => {
  const calls = [];
  const update = defineUpdateAccessValidator()(["cost"], async (context, document, change) => {
    calls.push([context, document, change]);
    if (change.$set.name === "boom") throw new TypeError("a bug");
    if (document.cost > 8) throw new AccessValidatorError("too costly to rename");
  });
  const assets = await guarded([
    writer(uploader, { validators: { create: async (_, { name }) => name && name !== "no", update } }),
  ]);
  await refused(() => assets.insertOne({ uploaderID: "ann", name: "no" }));
  await refused(() => assets.insertOne({ uploaderID: "ann", name: "" }));
  await assets.insertOne({ uploaderID: "ann", name: "yes" });
  await client.withSession(async (session) => {
    await assets.updateOne({ _id: 1 }, { $set: { name: "x" } }, { session });
    const context = {
      database: db.databaseName,
      collection: "assets",
      action: "update",
      role: "uploader",
      accessData: ann,
      client,
      session,
    };
    assert.deepEqual(calls, [[context, { _id: 1, cost: 5 }, { $set: { name: "x" } }]]);
  });
  const error = await refused(() => assets.updateMany({}, { $set: { name: "y" } }));
  assert.deepEqual(error.unauthorizedDocuments, [
    { index: 1, id: 3, issues: [{ type: "document", issue: "too costly to rename" }] },
  ]);
  await refused(() => assets.updateOne({ _id: 1 }, { $set: { name: "boom" } }), TypeError);
});
