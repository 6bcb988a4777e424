// Another client writes at the worst moment: after the check, before the statement.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, load, SET_UP, stored, testDatabase } from "../support/database.mjs";
import { meddled } from "../support/meddling.mjs";
import { ann, None, owner, Read, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const bare = db.collection("assets");
const isStandalone = SET_UP === "standalone";

const policyOf = (role, schema) =>
  compile({ assets: { schema, access: [{ ...role, document: ReadWrite, delete: true }] } });

const meddling = (policy, meddle) => policy.guard(meddled(db, meddle), ann).collection("assets");

const WRITES = {
  updateOne: (assets) => assets.updateOne({ _id: 1 }, { $set: { name: "x" } }),
  updateMany: (assets) => assets.updateMany({ name: "logo" }, { $set: { name: "x" } }),
  replaceOne: (assets) => assets.replaceOne({ _id: 1 }, { projectID: 1, uploaderID: "ann" }),
  findOneAndUpdate: (assets) => assets.findOneAndUpdate({ _id: 1 }, { $set: { name: "x" } }),
  deleteOne: (assets) => assets.deleteOne({ _id: 1 }),
  deleteMany: (assets) => assets.deleteMany({ name: "logo" }),
  findOneAndDelete: (assets) => assets.findOneAndDelete({ _id: 1 }),
};

for (const [method, write] of Object.entries(WRITES)) {
  test(`${method} does not write a document that changed owner after the check`, async () => {
    const banned = { role: "banned", collection: { ...owner.collection, targetFilter: { owner: "ben" } }, document: 0 };
    const behindBan = compile({ assets: { access: [banned, { role: "all", document: ReadWrite, delete: true }] } });
    const moves = [
      [policyOf(owner), { projectID: 2 }],
      [policyOf(uploader), { uploaderID: "ben" }],
      [behindBan, { projectID: [1, 2] }],
    ];
    for (const [policy, move] of moves) {
      await load(db, SAMPLE);
      const result = await write(meddling(policy, () => bare.updateOne({ _id: 1 }, { $set: move })));
      assert.equal(result?.matchedCount ?? result?.deletedCount ?? result ?? 0, 0);
      assert.deepEqual(await bare.findOne({ _id: 1 }), { ...SAMPLE.assets[0], ...move });
    }
  });
}

test("a change that leaves the right to write makes the write check again", async () => {
  await load(db, SAMPLE);
  const capped = policyOf(owner, z.looseObject({ cost: z.number().max(10) }));
  await assert.rejects(
    meddling(capped, () => bare.updateOne({ _id: 1 }, { $set: { cost: 10 } })).updateOne(
      { _id: 1 },
      { $inc: { cost: 1 } },
    ),
    { name: "SchemaError" },
  );
  await meddling(capped, () => bare.updateOne({ _id: 2 }, { $set: { cost: 0, added: 1 } })).replaceOne(
    { _id: 2 },
    { projectID: 1, cost: 7 },
  );
  assert.deepEqual((await stored(db, "assets")).slice(0, 2), [
    { ...SAMPLE.assets[0], cost: 10 },
    { _id: 2, projectID: 1, cost: 7 },
  ]);
});

test("a validator is asked again when a field that it was shown, or found absent, has changed", async () => {
  const validator = (_, { locked }) => !locked;
  const writes = [
    (assets) => assets.updateOne({ _id: 1 }, { $set: { name: "x" } }),
    (assets) => assets.updateMany({ _id: 1 }, { $set: { name: "x" } }),
    (assets) => assets.findOneAndReplace({ _id: 1 }, { projectID: 1, uploaderID: "ann" }),
  ];
  // The second leaves the number of fields as it was.
  const changes = [{ $set: { locked: true } }, { $rename: { cost: "locked" } }];
  for (const update of [{ validator }, { validator, validatorFields: ["locked"] }]) {
    for (const [write, change] of writes.flatMap((one) => changes.map((other) => [one, other]))) {
      await load(db, SAMPLE);
      const policy = policyOf({ ...uploader, validators: { update }, fields: { locked: None } });
      await assert.rejects(write(meddling(policy, () => bare.updateOne({ _id: 1 }, change))), { code: "UNAUTHORIZED" });
      assert.equal((await bare.findOne({ _id: 1 })).name, "logo");
    }
  }
});

test("a replacement neither undoes nor drops a concurrent change to a field that it may not change", async () => {
  const policy = policyOf({ ...uploader, fields: { cost: Read, secret: None, seal: Read } });
  const replace = (change) =>
    meddling(policy, () => bare.updateOne({ _id: 1 }, change)).replaceOne({ _id: 1 }, { uploaderID: "ann", cost: 5 });
  for (const change of [{ $set: { cost: 6 } }, { $set: { seal: 1 } }]) {
    await load(db, SAMPLE);
    await assert.rejects(replace(change), { code: "UNAUTHORIZED" });
  }
  await load(db, SAMPLE);
  await replace({ $set: { secret: 1 } });
  assert.deepEqual(await bare.findOne({ _id: 1 }), { _id: 1, uploaderID: "ann", cost: 5, secret: 1 });
});

test("updateMany and deleteMany reach a document that moves between two of the user's projects meanwhile", async () => {
  const projects = [1, 2].map((_id) => ({ _id, owner: "ann" }));
  const assets = Array.from({ length: 150 }, (_, _id) => ({ _id, projectID: 1, cost: 0 }));
  const moving = () => meddling(policyOf(owner), () => bare.updateOne({ _id: 70 }, { $set: { projectID: 2 } }));
  await load(db, { projects, assets });
  assert.equal((await moving().updateMany({}, { $inc: { cost: 1 } })).modifiedCount, 150);
  assert.equal(await bare.countDocuments({ cost: 1 }), 150);
  await load(db, { projects, assets });
  assert.equal((await moving().deleteMany({})).deletedCount, 150);
  assert.deepEqual(await stored(db, "assets"), []);
});

test("a small updateMany does not pass over a document that a concurrent change has made it refuse", async () => {
  await load(db, SAMPLE);
  const policy = policyOf(owner, z.looseObject({ cost: z.number().max(10) }));
  const assets = meddling(policy, () => bare.updateOne({ _id: 2 }, { $set: { cost: 10 } }));
  const inPart = { code: "WRITE_CONFLICT", writtenIds: [1], conflictIds: [2] };
  await assert.rejects(
    assets.updateMany({}, { $inc: { cost: 1 } }),
    isStandalone ? inPart : { code: "SCHEMA_REJECTED" },
  );
  assert.equal((await bare.findOne({ _id: 1 })).cost, isStandalone ? 6 : 5);
});

test("concurrent upserts of a counter each get their own number", async () => {
  await load(db, { assets: [] });
  const assets = policyOf(uploader).guard(db, ann).collection("assets");
  const next = () =>
    assets.findOneAndUpdate(
      { _id: 1, uploaderID: "ann" },
      { $inc: { n: 1 } },
      { upsert: true, returnDocument: "after" },
    );
  const numbers = (await Promise.all(Array.from({ length: 9 }, next))).map(({ n }) => n);
  assert.deepEqual(numbers.sort(), [1, 2, 3, 4, 5, 6, 7, 8, 9]);
});

test("the caller's own filter holds at the moment of the write", async () => {
  await load(db, SAMPLE);
  const assets = meddling(policyOf(owner), () => bare.updateOne({ _id: 1 }, { $inc: { cost: 1 } }));
  assert.equal((await assets.updateOne({ _id: 1, cost: 5 }, { $inc: { cost: 100 } })).matchedCount, 0);
});

test("thirty concurrent $inc calls all land", async () => {
  const schema = z.looseObject({ cost: z.number().max(1000) });
  const byCost = { role: "cheap", filter: { cost: { $lt: 1000 } } };
  for (const policy of [policyOf(uploader), policyOf(owner), policyOf(owner, schema), policyOf(byCost)]) {
    for (const method of ["updateOne", "updateMany"]) {
      await load(db, SAMPLE);
      const assets = policy.guard(db, ann).collection("assets");
      const results = await Promise.all(
        Array.from({ length: 30 }, () => assets[method]({ _id: 1 }, { $inc: { cost: 1 } })),
      );
      assert.ok(results.every(({ modifiedCount }) => modifiedCount === 1));
      assert.equal((await bare.findOne({ _id: 1 })).cost, 35);
    }
  }
});

test("a large updateMany says so when a concurrent change makes it miss", async () => {
  await load(db, { assets: Array.from({ length: 150 }, (_, _id) => ({ _id, uploaderID: "ann", cost: 0 })) });
  const assets = meddling(policyOf(uploader, z.looseObject({ cost: z.number().max(10) })), () =>
    bare.updateOne({ _id: 7 }, { $set: { cost: 10 } }),
  );
  const inPart = {
    code: "WRITE_CONFLICT",
    message: /^1 document.*149 were/,
    conflictIds: [7],
    writtenIds: Array.from({ length: 150 }, (_, _id) => _id).toSpliced(7, 1),
  };
  await assert.rejects(
    assets.updateMany({}, { $inc: { cost: 1 } }),
    isStandalone ? inPart : { code: "SCHEMA_REJECTED" },
  );
  assert.deepEqual([...new Set((await stored(db, "assets")).map(({ cost }) => cost))], [isStandalone ? 1 : 0, 10]);
});

test("300 parallel $inc calls under a schema take at most three statements each", async () => {
  const policy = policyOf(uploader, z.looseObject({ cost: z.number().max(1000) }));
  for (const update of [{ $inc: { cost: 1 } }, [{ $set: { cost: { $add: ["$cost", 1] } } }]]) {
    await load(db, SAMPLE);
    const add = () =>
      policy
        .guard(db, ann)
        .collection("assets")
        .updateOne({ _id: 1 }, update, { writeConcern: { w: 1 } });
    const sent = await commandsOf(client, () => Promise.all(Array.from({ length: 300 }, add)));
    assert.equal((await bare.findOne({ _id: 1 })).cost, 305);
    assert.ok(sent.filter(({ name }) => name === "update").length <= 900);
  }
});

test("a validator may write to the document whose turn it holds", async () => {
  await load(db, SAMPLE);
  let calls = 0;
  const validator = async (_, __, update) => {
    if (update.$inc && ++calls === 2) await assets.updateOne({ _id: 1 }, { $set: { seen: true } });
  };
  const policy = policyOf({ ...uploader, validators: { update: { validator, validatorFields: ["cost"] } } });
  const assets = meddling(policy, () => bare.updateOne({ _id: 1 }, { $inc: { cost: 1 } }));
  await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } });
  assert.deepEqual(await bare.findOne({ _id: 1 }), { ...SAMPLE.assets[0], cost: 7, seen: true });
});

test("a pipeline is worked out again when a field that it read has changed", async () => {
  const policy = policyOf({ ...uploader, fields: { secret: None } }, z.looseObject({}));
  for (const stage of [
    { $set: { twice: { $add: ["$cost", "$cost"] } } },
    { $replaceWith: { $mergeObjects: ["$$ROOT", { twice: { $add: ["$cost", "$cost"] } }] } },
  ]) {
    await load(db, SAMPLE);
    const change = { cost: 8, secret: 1, added: 1 };
    await meddling(policy, () => bare.updateOne({ _id: 1 }, { $set: change })).updateOne({ _id: 1 }, [stage]);
    assert.deepEqual(await bare.findOne({ _id: 1 }), { ...SAMPLE.assets[0], ...change, twice: 16 });
  }
});

test("an upsert that loses the race to insert updates instead", async () => {
  await load(db, SAMPLE);
  const assets = meddling(policyOf(owner), () => bare.insertOne({ _id: 9, projectID: 1, cost: 1 }));
  assert.equal(
    (await assets.updateOne({ _id: 9, projectID: 1 }, { $inc: { cost: 1 } }, { upsert: true })).modifiedCount,
    1,
  );
  assert.equal((await bare.findOne({ _id: 9 })).cost, 2);
});

test("in a transaction every read of the check uses the session, and a rollback undoes all", async () => {
  await load(db, SAMPLE);
  const assets = compile({
    assets: { access: [owner, uploader].map((role) => ({ ...role, document: ReadWrite, delete: true })) },
  })
    .guard(db, ann)
    .collection("assets");
  await client.withSession(async (session) => {
    session.startTransaction();
    const sent = await commandsOf(client, async () => {
      await db.collection("projects").insertOne({ _id: 3, owner: "ann" }, { session });
      await assets.insertOne({ _id: 5, projectID: 3 }, { session });
      assert.equal((await assets.updateMany({}, { $set: { projectID: 3 } }, { session })).matchedCount, 4);
      assert.deepEqual(
        await assets.findOneAndUpdate(
          { _id: 6, projectID: 3 },
          { $set: { a: 1 } },
          { session, upsert: true, returnDocument: "after", projection: { a: 1 } },
        ),
        { _id: 6, a: 1 },
      );
      assert.deepEqual(await assets.findOneAndDelete({ _id: 6 }, { session, projection: { a: 1 } }), { _id: 6, a: 1 });
      assert.equal((await assets.deleteMany({}, { session })).deletedCount, 4);
    });
    assert.ok(sent.every(({ command }) => command.autocommit === false));
    await session.abortTransaction();
  });
  assert.deepEqual(await stored(db, "assets"), SAMPLE.assets);
});
