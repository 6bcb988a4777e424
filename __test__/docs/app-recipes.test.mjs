// Each block of docs/app-recipes.md, as it is printed there, does what the page says.
import assert from "node:assert/strict";
import { once } from "node:events";
import { Readable } from "node:stream";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import mongoose from "mongoose";
import { ids, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { blocksOf, compiled } from "../support/manual.mjs";
import { SAMPLE } from "../support/policies.mjs";

const { db, uri } = await testDatabase();
const untried = new Map(compiled(blocksOf("docs/app-recipes.md")).map(({ heading, run }) => [heading, run]));

function testRecipe(heading, check) {
  const run = untried.get(heading);
  untried.delete(heading);
  test(heading, async (t) => {
    await load(db, SAMPLE);
    const { warnings, ...exported } = await run(db);
    assert.deepEqual(warnings, []);
    await check(exported, t);
  });
}

const [dbName, userOf] = [db.databaseName, ({ headers }) => (headers.user ? { id: headers.user } : null)];

async function assertServesAssets(address) {
  const send = (headers, more) => fetch(`${address}/assets`, { headers, ...more });
  assert.deepEqual(ids(await (await send({ user: "ann" })).json()).sort(), [1, 3]);
  assert.deepEqual(await (await send({})).json(), []);
  const posted = await send({ user: "ann", "content-type": "application/json" }, { method: "POST", body: "{}" });
  assert.deepEqual([posted.status, (await posted.json()).code], [403, "UNAUTHORIZED"]);
}

testRecipe("Passport on each route", async ({ app }, t) => {
  await load(db, { users: ["ann", "ben"].map((name) => ({ name, token: `of-${name}` })) });
  await mongoose.connect(uri, { dbName });
  const server = app.listen(0, "127.0.0.1");
  t.after(() => (server.close().closeAllConnections(), mongoose.disconnect()));
  await once(server, "listening");
  const get = (token) =>
    fetch(`http://127.0.0.1:${server.address().port}/users`, { headers: { authorization: `Bearer ${token}` } });
  for (const name of ["ann", "ben"])
    assert.deepEqual(
      (await (await get(`of-${name}`)).json()).map(({ _id, ...rest }) => rest),
      [{ name }],
    );
  assert.equal((await get("wrong")).status, 401);
});

testRecipe("Fastify", async ({ createApp }, t) => {
  const app = createApp(userOf);
  t.after(() => app.close());
  await assertServesAssets(await app.listen({ host: "127.0.0.1", port: 0 }));
});

testRecipe("NestJS", async ({ AssetsController }, t) => {
  function AppModule() {}
  Module({ controllers: [AssetsController] })(AppModule);
  const app = await NestFactory.create(AppModule, { logger: false, forceCloseConnections: true });
  const signIn = (request) => ((request.user = userOf(request)), true);
  app.useGlobalGuards({ canActivate: (context) => signIn(context.switchToHttp().getRequest()) });
  t.after(() => app.close());
  await app.listen(0, "127.0.0.1");
  await assertServesAssets(await app.getUrl());
});

testRecipe("Test fixtures", async () => assert.equal((await stored(db, "notes")).length, 2));

testRecipe("A job queue", async ({ createQueue }, t) => {
  let agenda;
  const sent = new Promise((resolve) => (agenda = createQueue((...digest) => resolve(digest))));
  t.after(() => agenda.stop());
  // Agenda leaves a timer of half the lock's lifetime behind each job, which keeps the process alive.
  agenda.definitions.digest.lockLifetime = 4000;
  await agenda.ready;
  await agenda.now("digest", { id: "ann" });
  await db.collection("assets").updateOne({ _id: 1 }, { $set: { uploaderID: "ben" } });
  await agenda.start();
  assert.deepEqual(await sent, ["ann", 1]);
});

testRecipe("Unique across tenants", async ({ isFree }) => {
  await load(db, { sites: [{ tenant: "other", slug: "taken" }] });
  assert.deepEqual([await isFree("taken"), await isFree("free")], [false, true]);
  await assert.rejects(db.collection("sites").insertOne({ slug: "taken" }), { code: 11000 });
});

testRecipe("A plugin with its own collection", async ({ connection, access, Invoice }, t) => {
  t.after(() => connection.destroy());
  await connection.openUri(uri, { dbName });
  for (const id of ["ann", "ben"]) await access.runAs({ id }, () => Invoice.create({ by: id, number: 99 }));
  assert.deepEqual(
    (await stored(db, "invoices")).map(({ number }) => number),
    [1, 2],
  );
  await assert.rejects(
    access.runAs({ id: "ann" }, () => connection.model("Counter").find()),
    { code: "UNKNOWN_COLLECTION" },
  );
});

testRecipe("Files in GridFS", async ({ upload, download }) => {
  const _id = await upload("ann", "a.txt", Readable.from([Buffer.from("content")]));
  assert.equal(await text(await download("ann", _id)), "content");
  assert.equal(await download("ben", _id), null);
});

testRecipe("One schema to store, one for requests", async ({ addTask }) => {
  const { insertedId: _id } = await addTask("ann", { title: "t", due: "2030-01-01" });
  assert.deepEqual(await stored(db, "tasks"), [{ _id, title: "t", due: new Date("2030-01-01"), by: "ann" }]);
  assert.throws(() => addTask("ann", { title: "t", due: "2030-01-01", by: "ben" }), { name: "ZodError" });
});

testRecipe("An audit log", async ({ policy }) => {
  const guard = policy.guard(db, { id: "ann" });
  await guard.collection("pages").insertOne({ _id: 1, by: "ann" });
  await guard.collection("pages").updateMany({}, { $set: { text: "new" } });
  await refusedIn(db, "audit", () => guard.collection("pages").insertOne({ by: "ben" }));
  await refusedIn(db, "audit", () => guard.collection("audit").insertOne({ by: "ann" }));
  assert.deepEqual(
    (await stored(db, "audit")).map(({ by, pageIDs }) => [by, pageIDs]),
    [
      ["ann", [1]],
      ["ann", [1]],
    ],
  );
});

test("every recipe is tried", () => assert.deepEqual([...untried.keys()], []));
