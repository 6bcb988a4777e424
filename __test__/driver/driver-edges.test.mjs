// Corners of the driver in which the guard must still do as it does, or say that it cannot.
import assert from "node:assert/strict";
import { test } from "node:test";
import { GridFSBucket } from "mongodb";
import * as tokenless from "mongodb-6.10";
import { compile } from "rolepipe";
import { commandsOf, load, stored } from "../support/database.mjs";
import { keepImages, QUICKLY } from "../support/changes.mjs";
import { failingServer } from "../support/failing-server.mjs";
import { ann, None, owner, ReadWrite, SAMPLE } from "../support/policies.mjs";

const { db, connect, failing } = await failingServer();
const all = { role: "all", document: ReadWrite, delete: true };
const open = (name, on) =>
  compile({ [name]: { access: [all] } })
    .guard(on, ann)
    .collection(name);
const MAJORITY = { writeConcern: { w: "majority" } };

test("a listing of indexes that one call gave up on is not remembered for others", async () => {
  await load(db, SAMPLE);
  await db.collection("assets").createIndex({ name: 1 });
  const policy = compile({ assets: { access: [{ ...owner, fields: { cost: None } }] } });
  const read = (on, options) => policy.guard(on, ann).collection("assets").find({ name: "logo" }, options).toArray();
  const aborting = (on) => {
    const aborter = new AbortController();
    on.client.on("commandStarted", ({ commandName }) => commandName === "listIndexes" && aborter.abort());
    return assert.rejects(read(on, { signal: aborter.signal }), { name: "AbortError" });
  };
  const failed = (fault) => (on) => failing("alwaysOn", { failCommands: ["listIndexes"], ...fault }, () => read(on));
  for (const disturb of [
    aborting,
    failed({ errorCode: 50 }),
    failed({ errorCode: 8 }),
    failed({ closeConnection: true }),
  ]) {
    const own = await connect({ monitorCommands: true });
    await disturb(own);
    const sent = await commandsOf(own.client, () => read(own));
    assert.equal(sent[0].name, "listIndexes");
  }
});

test("a stream gives no event twice when its connection drops, on a driver whose tryNext notes no token", async () => {
  await keepImages(db, "notes");
  const stream = open("notes", await connect({}, tokenless)).watch([], QUICKLY);
  const next = async () => (await stream.tryNext()) ?? next();
  await stream.opened();
  for (const _id of [1, 2, 3]) {
    await db.collection("notes").insertOne({ _id }, MAJORITY);
    assert.deepEqual((await next()).documentKey, { _id });
    const dropped = { failCommands: ["getMore"], closeConnection: true };
    assert.equal(await failing({ times: 1 }, dropped, () => stream.tryNext()), null);
  }
  await stream.close();
});

test("hasNext beside a next that is under way does not wait for a second event", { timeout: 60_000 }, async () => {
  await keepImages(db, "notes");
  const stream = open("notes", db).watch([], QUICKLY);
  await stream.opened();
  const both = Promise.all([stream.next(), stream.hasNext()]);
  await db.collection("notes").insertOne({ _id: "one" }, MAJORITY);
  const [event, hasNext] = await both;
  assert.deepEqual([event.documentKey, hasNext], [{ _id: "one" }, true]);
  await stream.close();
});

test("GridFS is refused before it has touched a file", async () => {
  const data = { "fs.files": [{ _id: 1 }], "fs.chunks": [{ _id: 1, files_id: 1 }] };
  await load(db, data);
  const guard = compile({ "fs.files": { access: [all] }, "fs.chunks": { access: [] } }).guard(db, ann);
  await assert.rejects(async () => new GridFSBucket(guard).delete(1), {
    code: "UNSUPPORTED_METHOD",
    message: /GridFS/,
  });
  assert.deepEqual(await stored(db, "fs.files"), data["fs.files"]);
  assert.deepEqual(await guard.collection("fs.files").find().toArray(), data["fs.files"]);
});

test("rawData: false asks for nothing, and rawData: true is refused", async () => {
  await load(db, SAMPLE);
  const assets = open("assets", db);
  assert.equal((await assets.updateOne({ _id: 1 }, { $inc: { cost: 1 } }, { rawData: false })).modifiedCount, 1);
  assert.equal(await assets.countDocuments({}, { rawData: false }), 4);
  await assert.rejects(assets.findOne({}, { rawData: true }), { code: "UNSUPPORTED_OPTION" });
});
