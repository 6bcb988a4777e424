// A backend that runs its clients' own filters, pipelines and updates, and sends them changes as they happen.
//   node examples/http-server.mjs
//   curl -H 'x-user: ann' -d '{ "sort": { "name": 1 } }' http://127.0.0.1:3000/assets/find
//   curl -N -H 'x-user: ann' http://127.0.0.1:3000/assets/live
import { once } from "node:events";
import http from "node:http";
import { fileURLToPath } from "node:url";
import { BSON } from "mongodb";
import { AccessPermissions, AuthorizationError, compile, QueryError } from "rolepipe";

const ownedProject = {
  target: "projects",
  targetFilter: { owner: "%%user.id" },
  targetField: "_id",
  localField: "projectID",
};
const policy = compile(
  {
    assets: {
      access: [
        { role: "owner", collection: ownedProject, document: AccessPermissions.ReadWrite },
        { role: "uploader", filter: { uploaderID: "%%user.id" }, fields: { cost: AccessPermissions.None } },
      ],
    },
    projects: { access: [{ role: "owner", filter: { owner: "%%user.id" } }] },
  },
  { strict: true },
);

// rolepipe decides what a client may see. How much work it may ask for is yours to limit.
const [LIMITS, MOST_DOCUMENTS, MOST_BODY_BYTES] = [{ maxTimeMS: 2000 }, 100, 100_000];

const ACTIONS = new Map(
  Object.entries({
    find: (collection, { filter, sort, skip, projection }) =>
      collection.find(filter, { sort, skip, projection, limit: MOST_DOCUMENTS, ...LIMITS }).toArray(),
    aggregate: (collection, { pipeline }) =>
      collection.aggregate([pipeline ?? [], { $limit: MOST_DOCUMENTS }].flat(), LIMITS).toArray(),
    update: async (collection, { filter, update }) => ({
      matchedCount: (await collection.updateOne(filter, update, LIMITS)).matchedCount,
    }),
  }),
);

const IS_GRANT = { $match: { operationType: { $in: ["insert", "delete"] } } };

async function bodyOf(request) {
  let text = "";
  for await (const chunk of request.setEncoding("utf8")) if ((text += chunk).length > MOST_BODY_BYTES) return undefined;
  try {
    return BSON.EJSON.parse(text);
  } catch {
    return undefined;
  }
}

/**
 * Server-sent events: the documents, and then each change to them. A change to a project can grant or revoke assets
 * without an event for them, so it ends the response. The browser's EventSource then connects again, and starts afresh.
 */
async function sendLive(guard, name, response) {
  const changes = guard.collection(name).watch([], { fullDocument: "updateLookup" });
  const grants = name === "assets" ? [guard.collection("projects").watch([IS_GRANT])] : [];
  const gone = new AbortController();
  const stop = () => Promise.allSettled([changes, ...grants].map((stream) => stream.close()));
  response.once("close", () => (gone.abort(), stop()));
  // While the client is behind, nothing more is read.
  const send = (event, data) =>
    response.write(`event: ${event}\ndata: ${BSON.EJSON.stringify(data)}\n\n`) ||
    once(response, "drain", { signal: gone.signal }).catch(stop);

  // Opened before the read, so that no change falls between the two.
  await Promise.all([changes, ...grants].map((stream) => stream.opened()));
  for (const stream of grants) stream.next().then(stop, stop);
  response.writeHead(200, { "content-type": "text/event-stream", "cache-control": "no-store" });
  await send(
    "documents",
    await guard
      .collection(name)
      .find({}, { limit: MOST_DOCUMENTS, ...LIMITS })
      .toArray(),
  );
  for await (const { operationType, documentKey, fullDocument } of changes)
    await send(operationType, fullDocument ?? documentKey ?? {});
}

/** Gives the status and the body, unless it has answered by itself. */
async function answer(db, userId, request, response) {
  const [, name, action] = request.url.split("/");
  if (!userId) return [401, { error: "sign in first" }];
  const guard = policy.guard(db, { user: { id: userId } });
  try {
    if (request.method === "GET" && action === "live") return await sendLive(guard, name, response);
    if (request.method !== "POST" || !ACTIONS.has(action)) return [404, { error: "no such action" }];
    const body = await bodyOf(request);
    if (!body) return [400, { error: "expected a small JSON object" }];
    const collection = guard.collection(name);
    return [200, await ACTIONS.get(action)(collection, body)];
  } catch (error) {
    if (error instanceof AuthorizationError) return [403, { error: error.message }];
    if (error instanceof QueryError) return [400, { error: error.message, code: error.code }];
    throw error;
  }
}

/** `authenticate` gives the id of the request's user, from your own sessions or tokens. */
export function createServer(db, authenticate) {
  return http.createServer(async (request, response) => {
    const reply = await answer(db, authenticate(request), request, response).catch((error) => {
      if (!response.destroyed) console.error(error);
      return [500, { error: "the request failed" }];
    });
    if (response.headersSent) return response.end();
    response.writeHead(reply[0], { "content-type": "application/json" }).end(BSON.EJSON.stringify(reply[1]));
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const { db, close } = await (await import("../scripts/mongod.mjs")).scratchDatabase();
  for (const name of ["projects", "assets"])
    await db.createCollection(name, { changeStreamPreAndPostImages: { enabled: true } });
  await db.collection("projects").insertMany([
    { _id: 1, owner: "ann" },
    { _id: 2, owner: "ben" },
  ]);
  await db.collection("assets").insertMany([
    { name: "logo", projectID: 1, uploaderID: "ben", cost: 5 },
    { name: "trailer", projectID: 2, uploaderID: "ben", cost: 9 },
  ]);
  // Trusting a header is for this demonstration only.
  createServer(db, (request) => request.headers["x-user"]).listen(3000, "127.0.0.1", () =>
    console.log("Listening on http://127.0.0.1:3000"),
  );
  process.once("SIGINT", () => close().finally(() => process.exit()));
}
