// What the tests of change streams share.
import assert from "node:assert/strict";
import { clients, setUp } from "./database.mjs";

export const QUICKLY = { maxAwaitTimeMS: 10 };
export const WITH_IMAGES = { fullDocument: "required", fullDocumentBeforeChange: "required" };

export async function keepImages(db, ...names) {
  for (const name of names) {
    if (!(await db.listCollections({ name }).hasNext())) await db.createCollection(name);
    await db.command({ collMod: name, changeStreamPreAndPostImages: { enabled: true } });
  }
}

/**
 * A router holds events back until each shard and the config server have written something later. This gives a test of
 * whether a stream is still before the present, which has them write if it is.
 */
async function behindShards() {
  if (!setUp.layout) return () => false;
  const admin = clients[0].db("admin");
  const { t, i } = (await admin.command({ hello: 1 })).$clusterTime.clusterTime;
  const now = [t, i].map((part) => part.toString(16).toUpperCase().padStart(8, "0")).join("");
  return async ({ resumeToken }) => {
    if (resumeToken?._data.slice(2, 18) > now) return false;
    await Promise.all([admin.command({ appendOplogNote: 1, data: {} }), admin.collection("marks").insertOne({})]);
    return true;
  };
}

/** The events of every write that a majority has acknowledged. */
export async function caughtUp(stream) {
  const events = [];
  // A busy server can answer with an empty batch before it has got to them.
  const isBehind = await behindShards();
  for (let misses = 0; (misses < 3 || (await isBehind(stream))) && !stream.closed;) {
    const event = await stream.tryNext();
    misses = event ? 0 : misses + 1;
    if (event) events.push(event);
  }
  return events;
}

/** Without what differs from one run to the next. */
export const withoutTimes = (events) =>
  events.map(({ _id, clusterTime: _time, wallTime: _wall, ns: _ns, ...rest }) => rest);

/** As a client keeps its copy of the documents, by `_id` as text. It requires that the event fits that copy. */
export function applyChange(copy, { operationType, documentKey, fullDocument, updateDescription }) {
  const id = String(documentKey._id);
  assert.equal(copy.has(id), operationType !== "insert", `${operationType} of ${id}`);
  if (operationType === "delete") return copy.delete(id);
  if (operationType !== "update") return copy.set(id, fullDocument);
  const place = (path) => {
    const names = path.split(".");
    return [names.slice(0, -1).reduce((holder, name) => holder[name], copy.get(id)), names.at(-1)];
  };
  for (const path of updateDescription.removedFields) Reflect.deleteProperty(...place(path));
  for (const [path, value] of Object.entries(updateDescription.updatedFields)) Reflect.set(...place(path), value);
}
