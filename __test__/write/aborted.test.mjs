// A write whose transaction is aborted during its check is not made, as on the driver.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { load, stored, testDatabase } from "../support/database.mjs";
import { ReadWrite } from "../support/policies.mjs";

const { db, client } = await testDatabase();
const things = [1, 2].map((_id) => ({ _id, n: 0 }));
const change = { $inc: { n: 1 } };
const WRITES = {
  insertOne: (to, options) => to.insertOne({ _id: 3 }, options),
  insertMany: (to, options) => to.insertMany([{ _id: 3 }], options),
  updateOne: (to, options) => to.updateOne({ _id: 1 }, change, options),
  updateMany: (to, options) => to.updateMany({}, change, options),
  "an upsert": (to, options) => to.updateOne({ _id: 3 }, change, { ...options, upsert: true }),
  findOneAndReplace: (to, options) => to.findOneAndReplace({ _id: 1 }, { n: 5 }, options),
  deleteOne: (to, options) => to.deleteOne({ _id: 1 }, options),
  deleteMany: (to, options) => to.deleteMany({}, options),
  "bulkWrite of inserts": (to, options) => to.bulkWrite([{ insertOne: { document: { _id: 3 } } }], options),
};

for (const [name, write] of Object.entries(WRITES)) {
  test(`${name} is made neither by itself nor in the next transaction`, async () => {
    for (const beginsAgain of [false, true]) {
      await load(db, { things });
      await client.withSession(async (session) => {
        let aborting;
        const abort = () =>
          (aborting ??= session.abortTransaction().then(() => void (beginsAgain && session.startTransaction())));
        const validators = { create: abort, delete: abort, update: { validator: abort } };
        const policy = compile({
          things: { access: [{ role: "all", document: ReadWrite, delete: true, validators }] },
        });
        session.startTransaction();
        await db.collection("things").findOne({}, { session });
        await assert.rejects(write(policy.guard(db, {}).collection("things"), { session }), { code: "WRITE_CONFLICT" });
        if (beginsAgain) await session.commitTransaction();
      });
      assert.deepEqual(await stored(db, "things"), things);
    }
  });
}
