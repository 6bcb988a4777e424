// The example servers, over HTTP on loopback.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { Readable } from "node:stream";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import mongoose from "mongoose";
import { createApp } from "../../examples/express.mjs";
import { createServer } from "../../examples/http-server.mjs";
import { keepImages } from "../support/changes.mjs";
import { load, stored, testDatabase } from "../support/database.mjs";
import { SAMPLE } from "../support/policies.mjs";

const { db, uri } = await testDatabase();
const userOf = (request) => request.headers["x-user"];

/** Gives a `fetch` for it, as some user. */
async function serving(t, app) {
  const server = app.listen(0, "127.0.0.1");
  await once(server, "listening");
  t.after(() => server.close().closeAllConnections());
  return (user, method, path, body) => {
    const headers = { "content-type": "application/json", ...(user && { "x-user": user }) };
    return fetch(`http://127.0.0.1:${server.address().port}${path}`, { method, headers, ...(body && { body }) });
  };
}

test("the HTTP example serves each user their own view", async (t) => {
  await load(db, SAMPLE);
  await load(db, SAMPLE);
  const send = await serving(t, createServer(db, userOf));
  const post = async (user, path, body) => {
    const response = await send(user, "POST", path, body);
    return [response.status, await response.json()];
  };
  const names = '{ "sort": { "_id": 1 }, "projection": { "cost": 1 } }';
  assert.deepEqual(await post("ann", "/assets/find", names), [
    200,
    [{ _id: 1, cost: 5 }, { _id: 2, cost: 7 }, { _id: 3 }],
  ]);
  assert.deepEqual(await post("ben", "/assets/aggregate", '{ "pipeline": [{ "$count": "n" }] }'), [200, [{ n: 3 }]]);
  assert.deepEqual(
    await post("ann", "/assets/update", '{ "filter": { "_id": 1 }, "update": { "$inc": { "cost": 1 } } }'),
    [200, { matchedCount: 1 }],
  );
  const refused = [
    ["ann", "/assets/update", '{ "filter": { "_id": 1 }, "update": { "$set": { "projectID": 2 } } }', 403],
    ["ann", "/assets/aggregate", '{ "pipeline": [{ "$out": "copy" }] }', 400],
    ["ann", "/assets/find", "{ not json", 400],
    ["ann", "/assets/drop", "{}", 404],
    [undefined, "/assets/find", "{}", 401],
  ];
  for (const [user, path, body, status] of refused) assert.equal((await post(user, path, body))[0], status, body);
});

test("it sends a client its documents and their changes, and starts afresh after a grant", async (t) => {
  await load(db, SAMPLE);
  const send = await serving(t, createServer(db, userOf));
  assert.equal((await (await send("ann", "GET", "/assets/live")).json()).code, "NO_CHANGE_IMAGES");
  await keepImages(db, "assets", "projects");
  const response = await send("ann", "GET", "/assets/live");
  assert.equal(response.headers.get("content-type"), "text/event-stream");
  const lines = createInterface(Readable.fromWeb(response.body))[Symbol.asyncIterator]();
  const line = async () => (await lines.next()).value?.replace(/^\w+: /, "");
  const next = async () => [await line(), JSON.parse(await line()), await line()].slice(0, 2);

  const [event, documents] = await next();
  assert.deepEqual([event, documents.map(({ _id }) => _id).sort()], ["documents", [1, 2, 3]]);
  const assets = db.collection("assets");
  await assets.updateMany({ _id: { $in: [3, 4] } }, { $inc: { cost: 1 } });
  await assets.updateOne({ _id: 3 }, { $set: { name: "renamed" } });
  await assets.updateOne({ _id: 3 }, { $set: { uploaderID: "ben" } });
  assert.deepEqual(await next(), ["update", { _id: 3, projectID: 2, uploaderID: "ann", name: "renamed" }]);
  assert.deepEqual(await next(), ["delete", { _id: 3 }]);
  await db.collection("projects").updateOne({ _id: 2 }, { $set: { owner: "ann" } });
  assert.equal(await line(), undefined);
});

test("one middleware keeps each request of the Express app within its user's tenant", async (t) => {
  const [project, mine, theirs] = [1, 2, 3].map(() => new ObjectId());
  await load(db, {
    projects: [{ _id: project, tenant: "a", name: "site", budget: 5 }],
    tasks: [
      { _id: mine, tenant: "a", title: "mine", project, budget: 900 },
      { _id: theirs, tenant: "b", title: "theirs", project, budget: 900 },
    ],
  });
  const connection = mongoose.createConnection(uri, { dbName: db.databaseName });
  t.after(() => connection.destroy());
  const send = await serving(
    t,
    createApp(connection, (request) => userOf(request) && { tenant: userOf(request) }),
  );

  const tenants = Array.from({ length: 40 }, (_, index) => "ab"[index % 2]);
  const pages = await Promise.all(tenants.map(async (tenant) => (await send(tenant, "GET", "/tasks")).json()));
  const expected = {
    a: [{ _id: `${mine}`, tenant: "a", title: "mine", project: { _id: `${project}`, tenant: "a", name: "site" } }],
    b: [{ _id: `${theirs}`, tenant: "b", title: "theirs", project: null }],
  };
  assert.deepEqual(
    pages,
    tenants.map((tenant) => expected[tenant]),
  );

  for (const [user, method, path, body, status] of [
    [undefined, "GET", "/tasks", undefined, 401],
    ["a", "PATCH", `/tasks/${theirs}`, { title: "taken" }, 404],
    ["a", "PATCH", `/tasks/${mine}`, { tenant: "b" }, 403],
    ["a", "PATCH", `/tasks/${mine}`, { budget: 1 }, 403],
    ["a", "POST", "/tasks", { tenant: "b", title: "planted" }, 403],
    ["a", "PATCH", `/tasks/${mine}`, { title: "renamed" }, 200],
    ["a", "POST", "/tasks", { tenant: "a", title: "new" }, 201],
  ])
    assert.equal((await send(user, method, path, JSON.stringify(body))).status, status, JSON.stringify(body));
  assert.deepEqual(
    (await stored(db, "tasks")).map(({ tenant, title, budget }) => [tenant, title, budget]),
    [
      ["a", "renamed", 900],
      ["b", "theirs", 900],
      ["a", "new", 0],
    ],
  );
});
