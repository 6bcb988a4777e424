// On a sharded cluster two documents can have one `_id`. So no statement that the guard sends may match a stranger's document
// that differs only in whose it is.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Decimal128 } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, inTransaction, load, testDatabase } from "../support/database.mjs";
import { owner, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true, w: 1 });

const payload = { user: { id: "ann", teams: ["ann", ...Array.from({ length: 3000 }, (_, n) => `team ${n}`)] } };
const ANNS = { projectID: 1, uploaderID: "ann" };
const BENS = { projectID: 2, uploaderID: "ben" };
const asset = (_id, whose, more) => ({ _id, k: _id, n: 1, list: [1, 2], ...whose, ...more });
const pair = { ...owner.collection, targetField: ["_id", "owner"], localField: ["projectID", "uploaderID"] };
const ROLES = [
  uploader,
  owner,
  { role: "pair", collection: pair },
  { role: "long", filter: { uploaderID: { $in: "%%user.teams" } } },
];
const validators = { update: { validator: () => true }, delete: () => true };

const bump = { $inc: { n: 1 } };
const doubtful = { $mul: { n: Decimal128.fromString("2") } };
const operations = (key) => [
  { updateOne: { filter: { [key]: 1 }, update: bump } },
  { deleteOne: { filter: { [key]: 1 } } },
  { updateOne: { filter: { [key]: 2, list: 2 }, update: { $set: { "list.$": 3 } } } },
  { replaceOne: { filter: { [key]: 3 }, replacement: ANNS } },
  { updateMany: { filter: {}, update: doubtful } },
  { updateOne: { filter: { _id: 9, ...ANNS }, update: doubtful, upsert: true } },
  { deleteMany: { filter: {} } },
];
const WRITES = [
  ["bulkWrite", operations("_id")],
  ["bulkWrite", operations("k")],
  ["updateOne", { _id: 1 }, doubtful],
  ["updateOne", { _id: 9, ...ANNS }, doubtful, { upsert: true }],
  ["updateMany", {}, bump],
  ["updateMany", {}, [{ $set: { n: { $add: ["$n", 1] } } }]],
  ["findOneAndUpdate", { k: 2 }, doubtful],
  ["findOneAndDelete", { k: 2 }],
  ["deleteMany", {}],
];

async function assertMatchesNoStranger(write, label) {
  const sent = await commandsOf(client, write);
  const statements = sent.flatMap(({ name, command: { updates = [], deletes = [], query } }) =>
    name === "findAndModify" ? [{ q: query }] : [...updates, ...deletes],
  );
  assert.ok(statements.length > 0, label);
  // A trial's upsert is given a filter that no stored document passes.
  for (const { q } of statements.filter(({ upsert }) => !upsert))
    assert.equal(await db.collection("strangers").countDocuments(q), 0, `${label}: ${JSON.stringify(q).slice(0, 200)}`);
}

for (const role of ROLES) {
  test(`every statement carries the condition of the role ${role.role}, in a transaction too`, async () => {
    await load(db, { projects: SAMPLE.projects, strangers: [1, 2, 3, 9].map((_id) => asset(_id, BENS)) });
    const access = [{ ...role, document: ReadWrite, delete: true }];
    for (const rules of [{ access }, { schema: z.looseObject({}), access: [{ ...access[0], validators }] }]) {
      const assets = compile({ assets: rules }).guard(db, payload).collection("assets");
      for (const [method, ...given] of WRITES) {
        const options = given.at(-1).upsert ? given.pop() : {};
        const write = (more) => assets[method](...given, { ...options, ...more });
        for (const run of [write, () => inTransaction(client, write)]) {
          await load(db, { assets: [1, 2, 3].map((_id) => asset(_id, ANNS)) });
          await assertMatchesNoStranger(run, method);
        }
      }
    }
  });
}

test("so does one whose other conditions would not fit in a command", async () => {
  const text = "x".repeat(9_000_000);
  await load(db, { projects: SAMPLE.projects, strangers: [asset(1, BENS)] });
  for (const role of [uploader, owner]) {
    const assets = compile({ assets: { access: [{ ...role, document: ReadWrite, validators }] } })
      .guard(db, payload)
      .collection("assets");
    const write = (options) => assets.updateOne({ _id: 1, list: 2 }, { $set: { text, "list.$": 3 } }, options);
    for (const run of [write, () => inTransaction(client, write)]) {
      await load(db, { assets: [asset(1, ANNS, { text })] });
      await assertMatchesNoStranger(run, role.role);
    }
  }
});
