// How fast a guarded change stream catches up with a run of writes, beside the bare driver's.
import { compile } from "rolepipe";
import { numbered } from "./data.mjs";
import { owner, uploader } from "./roles.mjs";

const [COUNT, PROJECTS] = [10_000, 50];
const projectId = numbered("c0");
const hiding = (role) => ({ ...role, fields: { cost: 0 } });
const ROLES = { "local role": [hiding(uploader)], "foreign key": [hiding(owner)] };
const BARE = {
  "both images": { fullDocument: "required", fullDocumentBeforeChange: "required" },
  updateLookup: { fullDocument: "updateLookup" },
  "no documents": {},
};

async function drained(stream) {
  let count = 0;
  for await (const _ of stream) if (++count === COUNT) break;
  return count;
}

/** The user sees every change, so both sides deliver as many events. */
export async function* changeCases(db) {
  const assets = await db.createCollection("watched", { changeStreamPreAndPostImages: { enabled: true } });
  await db
    .collection("projects")
    .insertMany(Array.from({ length: PROJECTS }, (_, index) => ({ _id: projectId(index), owner: "ann" })));
  const asset = (_, index) => ({
    projectID: projectId(index % PROJECTS),
    uploaderID: "ann",
    createdAt: new Date(),
    name: "asset",
    cost: 1,
    notes: "n".repeat(160),
  });
  const writes = {
    "10,000 inserts": () => assets.insertMany(Array.from({ length: COUNT }, asset)),
    "10,000 updates": () => assets.updateMany({}, { $set: { name: "other", cost: 2 } }),
  };
  for (const [query, write] of Object.entries(writes)) {
    const { operationTime: startAtOperationTime } = await db.command({ insert: "marks", documents: [{}] });
    await write();
    const bare = ([name, options]) => [name, () => drained(assets.watch([], { ...options, startAtOperationTime }))];
    for (const [roles, access] of Object.entries(ROLES)) {
      const guarded = compile({ watched: { access } })
        .guard(db, { user: { id: "ann" } })
        .collection("watched");
      const options = { fullDocument: "updateLookup", startAtOperationTime };
      const ours = { guarded: () => drained(guarded.watch([], options)) };
      yield { roles, query, count: COUNT, ours, rivals: Object.fromEntries(Object.entries(BARE).map(bare)) };
    }
  }
  await db.collection("projects").deleteMany({ owner: "ann" });
  await assets.drop();
}
