// Updates that the server works out: made in a transaction, and judged afterwards.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Decimal128 } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, inTransaction, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, None, ReadWrite, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const bare = db.collection("assets");
const decimal = (text) => Decimal128.fromString(text);
const refused = (write, expected) => refusedIn(db, "assets", write, expected);

async function guarded(rules, assets) {
  await load(db, { assets, log: [] });
  return compile({ assets: rules }).guard(db, ann).collection("assets");
}

const cheap = { role: "cheap", filter: { price: { $lt: 10 } }, document: ReadWrite, fields: { secret: None } };
const PRICED = [1, 2].map((_id) => ({ _id, price: decimal(String(_id)), secret: "s" }));
const raise = (text) => ({ $inc: { price: decimal(text) } });

const RAISES = {
  updateOne: (assets, text, options) => assets.updateOne({ _id: 2 }, raise(text), options),
  updateMany: (assets, text, options) => assets.updateMany({}, raise(text), options),
  findOneAndUpdate: (assets, text, options) => assets.findOneAndUpdate({ _id: 2 }, raise(text), options),
  bulkWrite: (assets, text, options) =>
    assets.bulkWrite(
      [1, 2].map((_id) => ({ updateOne: { filter: { _id }, update: raise(text) } })),
      options,
    ),
  "an upsert": (assets, text, options) =>
    assets.updateOne({ _id: 3, price: decimal("2") }, raise(text), { ...options, upsert: true }),
};

for (const [method, write] of Object.entries(RAISES)) {
  test(`${method} stands or falls by the server's result, in the caller's transaction too`, async () => {
    for (const run of [(send) => send({}), (send) => inTransaction(client, send)]) {
      const assets = await guarded({ access: [cheap] }, PRICED);
      await refused(() => run((options) => write(assets, "8.0", options)));
      await run((options) => write(assets, "7.5", options));
      assert.equal(String((await stored(db, "assets")).at(-1).price), "9.5");
    }
  });

  test(`once ${method} is refused in the caller's transaction, nothing of that is stored`, async () => {
    const assets = await guarded({ access: [cheap] }, PRICED);
    const aborted = ({ name, cause }) => name === "MongoTransactionError" && cause.code === "UNAUTHORIZED";
    const log = (session) => db.collection("log").insertOne({}, { session });
    const caught = async (session) => {
      await log(session);
      await assert.rejects(write(assets, "8.0", { session }), { code: "UNAUTHORIZED" });
      await assert.rejects(log(session), { name: "MongoExpiredSessionError" });
    };
    await client.withSession(async (session) => {
      await refused(() => session.withTransaction(caught), aborted);
      const logging = () => write(assets, "8.0", { session }).catch(() => log(session));
      await refused(() => session.withTransaction(logging), { name: "MongoExpiredSessionError" });
      session.startTransaction();
      await caught(session);
      await refused(() => session.commitTransaction(), aborted);
      assert.deepEqual(await stored(db, "log"), []);
      await session.withTransaction(log);
    });
    assert.equal((await stored(db, "log")).length, 1);
  });
}

test("the write is made once, and returned through the view", async () => {
  const assets = await guarded({ access: [cheap] }, PRICED);
  const sent = await commandsOf(client, async () => {
    const found = await assets.findOneAndUpdate({ _id: 1 }, raise("0.5"), { returnDocument: "after" });
    assert.deepEqual(found, { _id: 1, price: decimal("1.5") });
  });
  const writes = sent.map(({ name }) => name).filter((name) => !["aggregate", "hello"].includes(name));
  assert.deepEqual(writes, ["findAndModify", "commitTransaction"]);
});

test("a refusal that needs no trial leaves the caller's transaction usable", async () => {
  const validators = { update: { validator: (_, __, update) => !update.$set?.vetoed } };
  const schema = z.looseObject({ tags: z.array(z.string()).max(1).optional() });
  const assets = await guarded({ schema, access: [{ ...cheap, validators }] }, PRICED);
  await inTransaction(client, async (options) => {
    for (const [update, code] of [
      [{ $set: { price: 10 } }, "UNAUTHORIZED"],
      [{ $set: { price: 10 }, $mul: { other: decimal("1") } }, "UNAUTHORIZED"],
      [{ ...raise("1"), $set: { secret: 1 } }, "UNAUTHORIZED"],
      [{ ...raise("1"), $set: { vetoed: true } }, "UNAUTHORIZED"],
      [[{ $set: { price: { $add: ["$price", 9] } } }], "UNAUTHORIZED"],
      [{ $push: { tags: { $each: ["a", "b"] } } }, "SCHEMA_REJECTED"],
      [{ $push: { price: 1 } }, "INVALID_QUERY"],
    ]) {
      for (const method of ["updateOne", "updateMany"])
        await assert.rejects(assets[method]({}, update, options), { code });
    }
    await assets.updateOne({ _id: 1 }, { $set: { kept: true } }, options);
  });
  assert.deepEqual(await stored(db, "assets"), [{ ...PRICED[0], kept: true }, PRICED[1]]);
});

test("a transaction that is ended while a trial is under way stores nothing unjudged", async () => {
  for (const ending of ["commitTransaction", "abortTransaction"]) {
    // The transaction is ended as the command with this number is sent.
    for (const at of [1, 2, 3]) {
      const assets = await guarded({ access: [cheap] }, PRICED);
      await client.withSession(async (session) => {
        session.startTransaction();
        await db.collection("log").insertOne({}, { session });
        let [count, ended] = [0, undefined];
        const end = () => ++count === at && (ended = session[ending]().catch(() => {}));
        client.on("commandStarted", end);
        await assert
          .rejects(assets.updateOne({ _id: 2 }, raise("8"), { session }))
          .finally(() => client.off("commandStarted", end));
        await ended;
      });
      assert.deepEqual(await stored(db, "assets"), PRICED);
    }
  }
});

test("$currentDate on a field that a role reads is judged by the server's clock", async () => {
  const since = (filter) => ({ access: [{ role: "r", filter, document: ReadWrite }] });
  const [old, touch] = [[{ _id: 1, at: new Date(5) }], { $currentDate: { at: true } }];
  const archive = await guarded(since({ at: { $lt: new Date(10) } }), old);
  await refused(() => archive.updateOne({}, touch));
  await (await guarded(since({ at: { $gt: new Date(0) } }), old)).updateOne({}, touch);
  assert.ok((await bare.findOne()).at > new Date(10));
});

test("a row that the server works out never gives itself its role", async () => {
  const collection = { target: "assets", targetFilter: { user: "%%user.id" }, targetField: "org", localField: "org" };
  const rows = [
    { _id: 1, org: 1, user: "ann" },
    { _id: 2, org: 2, user: "ben" },
    { _id: 3, org: 3, user: "ann" },
  ];
  const move = (by) => ({ $inc: { org: decimal(by) } });
  for (const more of [{}, { after: {} }]) {
    const assets = await guarded({ access: [{ role: "member", collection, document: ReadWrite, ...more }] }, rows);
    for (const run of [(send) => send({}), (send) => inTransaction(client, send)]) {
      await refused(() => run((options) => assets.updateOne({ _id: 1 }, move("1"), options)));
      await refused(() => run((options) => assets.updateMany({}, move("1"), options)));
      await refused(() =>
        run((options) =>
          assets.updateOne({ user: "ann", org: decimal("9") }, move("-7"), { ...options, upsert: true }),
        ),
      );
    }
    assert.equal((await assets.updateOne({ _id: 1 }, move("2"))).modifiedCount, 1);
  }
});

test("a write that is refused learns nothing of another tenant's unique keys", async (t) => {
  const rows = [
    { _id: 1, org: 1, slug: "mine" },
    { _id: 2, org: 1, slug: "also" },
    { _id: 3, org: 2, slug: "taken" },
  ];
  const assets = await guarded({ access: [{ role: "r", filter: { org: 1 }, document: ReadWrite }] }, rows);
  await bare.createIndex({ org: 1, slug: 1 }, { unique: true });
  t.after(() => bare.dropIndexes());
  const move = (by, slug) => ({ $inc: { org: decimal(by) }, $set: { slug } });
  for (const write of [
    (by, slug) => assets.updateOne({ _id: 1 }, move(by, slug)),
    (by, slug) => assets.bulkWrite([{ updateOne: { filter: { _id: 1 }, update: move(by, slug) } }]),
    (by, slug) => assets.updateOne({ _id: 9, org: decimal("1") }, move(by, slug), { upsert: true }),
  ]) {
    const [taken, free] = [await refused(() => write("1", "taken")), await refused(() => write("1", "free"))];
    assert.deepEqual(taken.unauthorizedDocuments, free.unauthorizedDocuments);
    await refused(() => write("0", "also"), { code: 11000 });
  }
});

test("a capped collection allows no transaction, and is written without one", async () => {
  await db.createCollection("capped", { capped: true, size: 4096 });
  await db
    .collection("capped")
    .insertMany([1, 2].map((_id) => ({ _id, uploaderID: "ann", n: 1, price: decimal("1") })));
  const access = [{ ...uploader, document: ReadWrite }];
  const capped = compile({ capped: { schema: z.looseObject({}), access } })
    .guard(db, ann)
    .collection("capped");
  assert.equal((await capped.updateMany({}, { $inc: { n: 1 } })).modifiedCount, 2);
  assert.equal(
    (await capped.bulkWrite([{ updateOne: { filter: { _id: 1 }, update: { $inc: { n: 1 } } } }])).modifiedCount,
    1,
  );
  await refusedIn(db, "capped", () => capped.updateOne({}, raise("1")), {
    code: "UNSAFE_QUERY",
    message: /no transaction/,
  });
  assert.deepEqual(
    (await stored(db, "capped")).map(({ n }) => n),
    [3, 2],
  );
});
