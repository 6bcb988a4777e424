// The scope of a request, on a real server.
import assert from "node:assert/strict";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { Agent, request as httpRequest } from "node:http";
import { connect } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import express from "express";
import multer from "multer";
import { load, stored } from "../support/database.mjs";
import { db, eachMongoose } from "../support/mongoose.mjs";
import { guardedNotes, leftWaiting, tenantNotes } from "../support/notes.mjs";
import { None, ReadWrite } from "../support/policies.mjs";

const fromHeader = ({ headers: { tenant } }) => (tenant ? { tenant } : null);
const FORM = { "content-type": "multipart/form-data; boundary=edge" };
const PARTS = [
  '--edge\r\ncontent-disposition: form-data; name="file"; filename="a.txt"\r\n\r\n',
  "x".repeat(100_000),
  "\r\n--edge--\r\n",
];

/** It listens inside `unguarded`, as a careless start-up does. Two sockets carry all requests. */
async function serving(t, { unguarded }, app) {
  const server = await unguarded(() => app.listen(0, "127.0.0.1"));
  if (!server.listening) await once(server, "listening");
  const agent = new Agent({ keepAlive: true, maxSockets: 2 });
  t.after(() => (agent.destroy(), server.close().closeAllConnections()));
  const { port } = server.address();
  const begin = (path, headers) => httpRequest({ host: "127.0.0.1", port, method: "POST", path, headers, agent });
  async function send(path, headers, parts = []) {
    const request = begin(path, headers);
    const answered = once(request, "response");
    // Apart, so that the body arrives after the middleware has run.
    for (const part of parts) await sleep(5, request.write(part));
    request.end();
    return JSON.parse(await text((await answered)[0]));
  }
  return { send, begin, port };
}

function pending() {
  let resolve;
  return Object.assign(new Promise((given) => (resolve = given)), { resolve });
}

eachMongoose((mongoose) => {
  test("behind multer and a body parser, each request on a shared socket keeps its own user", async (t) => {
    const dest = mkdtempSync(join(tmpdir(), "rolepipe-"));
    t.after(() => rmSync(dest, { recursive: true }));
    for (const strict of [true, false]) {
      const access = await tenantNotes(mongoose, t, { strict });
      const answer = async (request, response) => response.json([await access.seen(), request.file?.size ?? 0]);
      const app = express()
        .post("/outside", multer().single("file"), answer)
        .post("/before", multer().single("file"), access.middleware(fromHeader), answer)
        .use(access.middleware(fromHeader))
        .post("/memory", multer().single("file"), answer)
        .post("/disk", multer({ dest }).single("file"), answer)
        .post("/twice", access.middleware(fromHeader), multer().single("file"), answer)
        .post("/raw", express.raw({ type: "*/*", limit: "1mb" }), answer);
      const { send } = await serving(t, access, app);
      const asked = ["/before", "/memory", "/disk", "/twice", "/raw"].flatMap((path) =>
        ["a", "b", ""].map((tenant) => [path, tenant]),
      );
      assert.deepEqual(
        await Promise.all(asked.map(([path, tenant]) => send(path, { ...FORM, tenant }, PARTS))),
        asked.map(([path, tenant]) => [tenant || "NO_USER", path === "/raw" ? 0 : 100_000]),
      );
      if (strict) assert.deepEqual(await send("/outside", { ...FORM, tenant: "a" }, PARTS), ["NO_USER", 100_000]);
    }
  });

  test("the scope lasts until the response is ended, also when the client has left", async (t) => {
    const access = await tenantNotes(mongoose, t);
    const [arrived, finished] = [{}, {}];
    const app = express().use(access.middleware(fromHeader));
    app.post("/:end", async ({ params: { end } }, response) => {
      arrived[end].resolve();
      await once(response, "close");
      const [before, late] = [await access.seen(), leftWaiting(access.seen)];
      response[end]();
      finished[end].resolve([before, await access.seen(), await late()]);
    });
    const { begin } = await serving(t, access, app);
    for (const end of ["end", "destroy"]) {
      [arrived[end], finished[end]] = [pending(), pending()];
      const request = begin(`/${end}`, { tenant: "a" }).on("error", () => {});
      request.end();
      await arrived[end];
      request.destroy();
      assert.deepEqual(await finished[end], ["a", "NO_USER", "NO_USER"], end);
    }
  });

  test("pipelined requests keep their users, and a listener runs as whoever added it", async (t) => {
    const access = await tenantNotes(mongoose, t, { strict: true });
    const { seen, runAs } = access;
    const heard = (emitter, event) => new Promise((resolve) => emitter.once(event, () => resolve(seen())));
    const found = { a: pending(), b: pending() };
    const app = express()
      .use((request, _, next) => ((request.earlier = heard(request, "end")), next()))
      .use(access.middleware(fromHeader), access.middleware(fromHeader))
      .use(async (request, response) => {
        const removed = () => assert.fail("it was removed");
        request.on("end", removed).off("end", removed);
        const inner = runAs({ tenant: "c" }, () => heard(request, "end"));
        const during = await Promise.all([request.earlier, heard(request.resume(), "end"), inner]);
        const after = heard(response, "finish");
        response.end();
        found[request.headers.tenant].resolve([...during, await after]);
      });
    const { port } = await serving(t, access, app);
    const socket = connect(port, "127.0.0.1").resume();
    t.after(() => socket.destroy());
    socket.write([..."ab"].map((tenant) => `GET / HTTP/1.1\r\nhost: x\r\ntenant: ${tenant}\r\n\r\n`).join(""));
    for (const tenant of "ab") assert.deepEqual(await found[tenant], ["NO_USER", tenant, "", "NO_USER"]);
  });

  test("each operation asks for the payload, and a cursor keeps the one that it was made with", async (t) => {
    const access = await tenantNotes(mongoose, t, { strict: true, open: false });
    const { seen, Note } = access;
    const [arrived, finished] = [pending(), pending()];
    const app = express().use(
      access.middleware(({ user }) => user),
      async (request, response) => {
        const waiting = seen();
        arrived.resolve();
        const found = [await waiting];
        request.user = { tenant: "a" };
        const cursor = Note.find().populate("twin").cursor();
        found.push(await seen(), await access.unguarded(seen), await seen());
        request.user = { tenant: "b" };
        found.push(await seen());
        request.user = undefined;
        response.json([...found, await seen()]);
        finished.resolve(cursor.next());
      },
    );
    const answer = (await serving(t, access, app)).send("/");
    await arrived;
    await access.unguarded(access.open);
    assert.deepEqual(await answer, ["NO_USER", "a", "ab", "a", "b", "NO_USER"]);
    assert.equal((await finished).twin.tenant, "a");
  });

  test("a function that throws, is async or gives no object lets nothing through", async (t) => {
    const access = await tenantNotes(mongoose, t);
    const asks = [
      [() => assert.fail("bad token"), "ERR_ASSERTION"],
      [async () => ({ tenant: (await access.Note.findOne()).tenant }), "NO_USER"],
      [() => false, "NO_USER"],
      [() => undefined, "NO_USER"],
    ];
    const app = express();
    const codeOf = (read) => read.catch(({ code }) => code);
    for (const [index, [payloadOf]] of asks.entries()) {
      app.post(`/${index}`, access.middleware(payloadOf), async (_, response) => {
        const { tenant } = access.Note.hydrate({ _id: 0, tenant: "a" });
        response.json([tenant, await access.seen(), await codeOf(access.Note.find().cursor().next())]);
      });
    }
    const { send } = await serving(t, access, app);
    for (const [index, [, code]] of asks.entries()) assert.deepEqual(await send(`/${index}`), ["a", code, code]);
    assert.throws(() => access.middleware({ tenant: "a" }), { name: "ConfigError", path: "payloadOf" });
  });

  test("after a sign-in, hidden fields go by the new user, and the old one's documents erase none", async (t) => {
    const note = { _id: 1, pay: 9, billing: { rate: 5, currency: "EUR" } };
    await load(db, { notes: [note] });
    const roles = [
      { role: "boss", filter: { $$eq: ["%%job", "boss"] }, document: ReadWrite },
      { role: "guest", document: ReadWrite, fields: { pay: None, "billing.rate": None } },
    ];
    const fields = { _id: Number, pay: { type: Number, default: 0 }, billing: { rate: Number, currency: String } };
    const access = await guardedNotes(mongoose, t, { access: roles }, new mongoose.Schema(fields));
    const outcome = (loaded) => (loaded.markModified("billing"), loaded.save().catch(({ code }) => code));
    const app = express().use(
      access.middleware(({ job }) => ({ job })),
      async (request, response) => {
        const loadAs = (job) => ((request.job = job), access.Note.findOne().exec());
        const [bosses, first, second] = [await loadAs("boss"), await loadAs("guest"), await loadAs("guest")];
        const bySame = await outcome(first);
        request.job = "boss";
        response.json([bosses.pay, first.pay ?? "hidden", bySame, await outcome(second)]);
      },
    );
    assert.deepEqual(await (await serving(t, access, app)).send("/"), [9, "hidden", "UNAUTHORIZED", "UNSAFE_QUERY"]);
    assert.deepEqual(await stored(db, "notes"), [note]);
  });
});
