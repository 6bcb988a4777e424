// Past the server's 16 MB: 200,000 targets with long keys, and as many documents to write.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { compile } from "rolepipe";
import { ids, testDatabase } from "../support/database.mjs";
import { ann, None, owner, uploader } from "../support/policies.mjs";

const COUNT = 200_000;
const { db, uri } = await testDatabase({ w: 1 });
const assets = db.collection("assets");
const key = (index) => String(index).padStart(120, "k");

// Every third asset is in two projects, far apart in any order. The last hundred are only Ben's.
const projectsOf = (index) =>
  index % 3 === 0 && index < COUNT ? [key(index), key((index + COUNT / 2) % COUNT)] : key(index);
const all = Array.from({ length: COUNT + 100 }, (_, index) => index);
await db
  .collection("projects")
  .insertMany(all.map((index) => ({ _id: key(index), owner: index < COUNT ? "ann" : "ben" })));
await assets.insertMany(
  all.map((_id) => ({ _id, projectID: projectsOf(_id), uploaderID: _id % 50 === 0 ? "ann" : "ben", cost: 0 })),
);
await assets.createIndexes([{ key: { projectID: 1 } }, { key: { uploaderID: 1 } }]);

const read = (access, query, options) =>
  assets.aggregate(compile({ assets: { access } }).pipeline("assets", ann, query, options)).toArray();

test("a user whose keys pass 16 MB gets every document once", async () => {
  const found = ids(await read([owner], { projection: { _id: 1 } }));
  assert.deepEqual(
    found.sort((a, b) => a - b),
    all.slice(0, COUNT),
  );
  assert.deepEqual(await read([owner], [{ $count: "n" }]), [{ n: COUNT }]);
  assert.deepEqual(
    ids(await read([owner], { sort: { _id: -1 }, skip: 2, limit: 5 })),
    all.slice(COUNT - 7, COUNT - 2).reverse(),
  );
});

test("and the right role for each, where such a relation bans or hides", async () => {
  const beyond = [COUNT, COUNT + 50];
  assert.deepEqual(ids(await read([{ ...owner, document: None }, uploader], { sort: { _id: 1 } })), beyond);
  const access = [{ ...owner, fields: { cost: None } }, uploader];
  const page = await read(access, { sort: { _id: -1 }, limit: 4, projection: { cost: 1 } });
  assert.deepEqual(page, [
    { _id: COUNT + 50, cost: 0 },
    { _id: COUNT, cost: 0 },
    { _id: COUNT - 1 },
    { _id: COUNT - 2 },
  ]);
  for (const inTransaction of [false, true]) {
    const tally = await read(access, [{ $sortByCount: { $type: "$cost" } }], { inTransaction });
    assert.deepEqual(tally, [
      { _id: "missing", count: COUNT },
      { _id: "int", count: 2 },
    ]);
  }
});

test("a user whose keys pass the server's 100 MB still gets a first page", async () => {
  const wide = (index) => String(index).padStart(100_000, "k");
  const [folders, files] = [db.collection("folders"), db.collection("files")];
  for (let start = 0; start < 1200; start += 100)
    await folders.insertMany(
      all.slice(start, start + 100).map((index) => ({ key: index < 20 ? index : wide(index), owner: "ann" })),
    );
  await files.insertMany(all.slice(0, 20).map((_id) => ({ _id, key: _id })));
  const collection = { ...owner.collection, target: "folders", targetField: "key", localField: "key" };
  const policy = compile({ files: { access: [{ role: "owner", collection }] } });
  const page = { sort: { _id: 1 }, limit: 5 };
  const run = (options) => files.aggregate(policy.pipeline("files", ann, page, options)).toArray();
  await assert.rejects(run({ strategy: "fromTarget" }), { name: "MongoServerError" });
  assert.deepEqual(ids(await run()), all.slice(0, 5));
  assert.deepEqual(ids(await policy.guard(db, ann).collection("files").find({}, page).toArray()), all.slice(0, 5));
});

test("accessFilter says that they do not fit", async () => {
  const guarded = compile({ assets: { access: [owner] } })
    .guard(db, ann)
    .collection("assets");
  await assert.rejects(guarded.accessFilter("read"), { name: "QueryError", code: "TOO_LARGE" });
});

test("updateMany and deleteMany work in a small heap, with no command past 16 MB", async () => {
  const script = fileURLToPath(new URL("../support/bulk-writes.mjs", import.meta.url));
  const { stdout } = await promisify(execFile)(process.execPath, [
    "--max-old-space-size=64",
    script,
    uri,
    db.databaseName,
  ]);
  const { refused, writtenAfterRefusal, updated, costs, deleted, largestCommand } = JSON.parse(stdout);
  assert.deepEqual(
    { refused, writtenAfterRefusal, updated, deleted },
    { refused: [COUNT - 1], writtenAfterRefusal: 0, updated: COUNT, deleted: COUNT },
  );
  assert.deepEqual(costs, [0, 1]);
  assert.ok(largestCommand < 16 * 2 ** 20);
  assert.deepEqual(await assets.distinct("_id"), all.slice(COUNT));
});
