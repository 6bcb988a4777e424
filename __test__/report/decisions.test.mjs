// Each call gives one decision, which is safe to log.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { once } from "node:events";
import { AccessValidatorError, compile } from "rolepipe";
import { CALL_DATA, CALLS, perform } from "../support/calls.mjs";
import { commandsOf, load, testDatabase } from "../support/database.mjs";
import { listening } from "../support/decisions.mjs";
import { ann, None, owner, Read, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const CONFIG = {
  assets: {
    access: [
      { ...owner, document: ReadWrite, fields: { uploaderID: Read } },
      { ...uploader, fields: { cost: None } },
      { role: "admin", filter: { $$eq: ["%%user.id", "root"] } },
    ],
  },
};
const { policy, taken, brief } = listening(CONFIG, { subject: ({ user }) => user.id });
const assets = policy.guard(db, ann).collection("assets");
const THINGS = { things: { access: [{ role: "all", document: ReadWrite, delete: true, filter: { team: "red" } }] } };

beforeEach(() => (taken(), load(db, SAMPLE)));

for (const mode of ["enforce", "report"]) {
  test(`under ${mode}, each method gives one decision before it settles, and its commands have the guard's comment`, async () => {
    const things = listening(THINGS, { mode });
    for (const [name, given] of Object.entries(CALLS)) {
      await load(db, CALL_DATA);
      const collection = things.policy.guard(db, {}, { comment: "request 7" }).collection("things");
      const own = given.map((one) => (one.comment ? { ...one, comment: undefined } : one));
      const sent = await commandsOf(client, () => perform(collection, name, structuredClone(own)).catch(() => {}));
      assert.deepEqual(
        things.taken().map(({ operation }) => operation),
        [name.split(" ")[0]],
      );
      const tagged = sent.filter(({ command }) => command[Object.keys(command)[0]] === "things");
      assert.deepEqual(
        tagged.filter(({ command }) => command.comment !== "request 7"),
        [],
        name,
      );
    }
  });
}

test("a read names the roles that the payload leaves possible, and a write those that decided it", async () => {
  await assets.findOne({ _id: 1 });
  await assets.insertOne({ projectID: 1 });
  const common = { collection: "assets", mode: "enforce", outcome: "allowed", subject: "ann" };
  assert.deepEqual(taken(), [
    { ...common, operation: "findOne", roles: ["owner", "uploader"] },
    { ...common, operation: "insertOne", roles: ["owner"] },
  ]);
});

test("a cursor gives its decision with its first answer, and none if it is never read", async () => {
  const cursor = assets.find({}, { batchSize: 1 });
  assets.find();
  assert.deepEqual(brief(), []);
  await cursor.next();
  assert.deepEqual(brief(), ["assets.find allowed"]);
  await cursor.toArray();
  assert.deepEqual(brief(), []);
});

test("a refusal has its code and reason, and its error names the call and the role", async () => {
  const error = await assets.updateOne({ _id: 3 }, { $set: { name: "x" } }).catch((thrown) => thrown);
  assert.deepEqual(
    [error.status, error.collection, error.operation, error.role],
    [403, "assets", "updateOne", "uploader"],
  );
  assert.doesNotMatch(JSON.stringify(error), /uploader/);
  const [{ outcome, code, roles, reason }] = taken();
  assert.deepEqual([outcome, code, roles], ["refused", "UNAUTHORIZED", ["uploader"]]);
  assert.match(reason, /: \*$/);
  await assert.rejects(assets.updateOne({ _id: 1 }, { $set: { uploaderID: "x" } }));
  assert.match(taken()[0].reason, /: uploaderID$/);
  await assert.rejects(assets.insertOne({ projectID: 2 }), { role: null });
  await assert.rejects(assets.drop(), { status: 500 });
  await assert.rejects(assets.find({ $where: "1" }).toArray(), { status: 400 });
  await assert.rejects(policy.guard(db, {}).collection("assets").countDocuments());
  assert.throws(() => policy.guard(db, ann).collection("users"));
  await assert.rejects(assets.insertOne({ _id: 1, projectID: 1 }), { code: 11000 });
  await assert.rejects(assets.find().clone().explain());
  await assert.rejects(assets.watch().tryNext());
  assert.deepEqual(brief(), [
    "assets.insertOne refused UNAUTHORIZED",
    "assets.drop refused UNSUPPORTED_METHOD",
    "assets.find refused UNSAFE_QUERY",
    "assets.countDocuments refused MISSING_PAYLOAD_VALUE",
    "users.collection refused UNKNOWN_COLLECTION",
    "assets.insertOne allowed",
    "assets.find refused UNSUPPORTED_METHOD",
    "assets.watch refused NO_CHANGE_IMAGES",
  ]);
});

for (const mode of ["enforce", "report"]) {
  test(`under ${mode}, no decision holds a value, or a name that the config does not spell`, async () => {
    const create = (_, { name }) => Promise.reject(new AccessValidatorError(`no ${name}`));
    const fields = { name: ReadWrite, "map.known": Read };
    const access = [{ ...uploader, document: 2, fields, validators: { create } }];
    const quiet = listening({ assets: { access } }, { mode });
    await load(db, { assets: [{ _id: "SECRET", uploaderID: "SECRET", SECRET: 1, map: { known: 1, SECRET: 1 } }] });
    const own = quiet.policy.guard(db, { user: { id: "SECRET" } }).collection("assets");
    await Promise.allSettled([
      own.find({ "map.SECRET": 1 }).toArray(),
      own.findOne(),
      own.distinct("SECRET"),
      own.find({ SECRET: { $SECRET: 1 } }).toArray(),
      own.aggregate([{ $project: { SECRET2: "$SECRET" } }]).toArray(),
      own.insertOne({ uploaderID: "SECRET", name: "SECRET" }),
      own.updateOne({}, { $set: { "map.SECRET": 2, SECRET: 2 } }),
    ]);
    const decisions = quiet.taken();
    assert.equal(decisions.length, 7);
    assert.doesNotMatch(JSON.stringify(decisions), /SECRET/);
  });
}

test("the diagnostics channel gets them too, and a listener that fails changes no call", async (t) => {
  const heard = [];
  const listener = ({ operation, durationMs }) => heard.push([operation, durationMs > 0]);
  subscribe("rolepipe:decision", listener);
  t.after(() => unsubscribe("rolepipe:decision", listener));
  for (const onDecision of [undefined, () => assert.fail(), async () => assert.fail()]) {
    const warned = onDecision && once(process, "warning");
    const failing = compile(CONFIG, { onDecision, subject: assert.fail });
    assert.equal(await failing.guard(db, ann).collection("assets").countDocuments(), 3);
    if (warned) assert.equal((await warned)[0].code, "LISTENER_FAILED");
  }
  assert.deepEqual(heard, Array(3).fill(["countDocuments", true]));
});

test("a wrong option is refused at compile", () => {
  const wrong = {
    mode: "audit",
    unlisted: "allow",
    sample: 2,
    onDecision: "log",
    subject: 1,
    candidate: CONFIG,
    payload: {},
  };
  for (const [name, value] of Object.entries(wrong))
    assert.throws(() => compile(CONFIG, { [name]: value }), { code: "INVALID_CONFIG", path: name });
  assert.throws(() => compile({ assets: { access: [], mode: "off" } }), { path: "assets.mode" });
});
