// Once the guard has aborted the caller's transaction, nothing more of it is stored, whatever the caller goes on to do.
import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { load, stored } from "../support/database.mjs";
import { db, eachMongoose, uri } from "../support/mongoose.mjs";
import { Read, ReadWrite } from "../support/policies.mjs";

const validators = { update: { validator: () => true } };
const policy = compile({
  accounts: { access: [{ role: "r", document: ReadWrite, fields: { seal: Read }, validators }] },
});
const ACCOUNTS = ["a", "b"].map((_id) => ({ _id, balance: 10 }));
const REFUSED = [{ note: "x" }, { seal: 1 }].map(($set) => ({ updateOne: { filter: { _id: "a" }, update: { $set } } }));

eachMongoose((mongoose) => {
  test("no half of a transfer is stored, and the transfer is not tried again", async (t) => {
    const connection = await mongoose.createConnection(uri, { dbName: db.databaseName }).asPromise();
    t.after(() => connection.close());
    const Account = connection.model(
      "Account",
      new mongoose.Schema({ _id: String, balance: Number, note: String, seal: Number }),
    );
    const access = guardMongoose(policy, connection);
    const CREDITS = [
      (b) => b.set({ balance: 15 }).save(),
      (b) => access.unguarded(() => b.set({ balance: 15 }).save()),
      (b) => b.updateOne({ balance: 15 }),
      (b) => access.unguarded(() => b.deleteOne()),
      (b) => Account.create([{ _id: "c" }], { session: b.$session() }),
      (b) =>
        b
          .set({ balance: 15 })
          .save()
          .catch(() => {}),
    ];
    for (const credit of CREDITS) {
      await load(db, { accounts: ACCOUNTS });
      let runs = 0;
      const transfer = async (session) => {
        runs++;
        const [a, b] = await Account.find().sort("_id").session(session);
        await a.set({ balance: 5 }).save();
        await assert.rejects(Account.bulkWrite(REFUSED, { session }), { code: "UNAUTHORIZED" });
        await credit(b);
      };
      const error = await access.runAs({}, () => connection.transaction(transfer)).catch((thrown) => thrown);
      assert.deepEqual(await stored(db, "accounts"), ACCOUNTS, String(credit));
      assert.deepEqual([error?.cause?.code, runs], ["UNAUTHORIZED", 1], String(credit));
    }
  });
});

test("the server refuses what follows, also from a driver that the guard cannot stop sooner", async () => {
  await load(db, { accounts: ACCOUNTS });
  await db.client.withSession(async (session) => {
    session.startTransaction();
    await assert.rejects(policy.guard(db, {}).collection("accounts").bulkWrite(REFUSED, { session }), {
      code: "UNAUTHORIZED",
    });
    assert.deepEqual([session.hasEnded, session.inTransaction()], [false, true]);
    Object.defineProperty(session, "snapshotEnabled", { value: false });
    await assert.rejects(db.collection("accounts").deleteMany({}, { session }), { codeName: "NoSuchTransaction" });
    await assert.rejects(Object.getPrototypeOf(session).commitTransaction.call(session), {
      codeName: "NoSuchTransaction",
    });
  });
  assert.deepEqual(await stored(db, "accounts"), ACCOUNTS);
});
