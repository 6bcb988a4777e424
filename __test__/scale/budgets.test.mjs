// No request of 1 MB or less may end the process or take 500 MB. The benchmark has their times.
import assert from "node:assert/strict";
import { test } from "node:test";
import { getHeapStatistics, setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { compile } from "rolepipe";
import { measure } from "../../bench/worst/measure.mjs";
import { WORST_REQUESTS } from "../../bench/worst/requests.mjs";
import { ids, load, readAll, testDatabase } from "../support/database.mjs";
import { ann, FOREIGN_KEY, None, owner, uploader } from "../support/policies.mjs";

const { db, uri } = await testDatabase({ w: 1 });

for (const [name] of Object.entries(WORST_REQUESTS).filter(([, { refused }]) => refused)) {
  test(`${name}: refused, under a cap on memory`, async () => {
    const { bytes, outcome, megabytes } = await measure(uri, db, name);
    assert.equal(outcome, "QueryError TOO_LARGE");
    assert.ok(bytes <= 1_000_000 && megabytes < 500, `${bytes} bytes took ${megabytes} MB`);
  });
}

test("the plans that are remembered stay within a few tens of megabytes", () => {
  setFlagsFromString("--expose-gc");
  const heap = () => (runInNewContext("gc")(), getHeapStatistics().used_heap_size / 1e6);
  const role = (_, index) => ({
    role: `role${index}`,
    collection: { ...FOREIGN_KEY, localField: `p${index}` },
    fields: { [`f${index}`]: None },
  });
  const policy = compile({ assets: { access: Array.from({ length: 40 }, role) } });
  const page = (query) => policy.pipeline("assets", ann, { sort: { at: 1 }, limit: 20, ...query });
  page({ skip: 20 });
  const start = heap();
  for (let number = 2; number <= 200; number++) page({ skip: 20 * number });
  assert.ok(heap() - start < 3, "one plan serves every page");
  for (let limit = 1; limit <= 200; limit++) page({ limit });
  assert.ok(heap() - start < 30, "and different plans push each other out");
  assert.ok(page({}).length > 0);
});

test("a remembered plan skips what each call asks for", async () => {
  const assets = Array.from({ length: 30 }, (_, _id) => ({ _id, projectID: _id % 2, uploaderID: "ann" }));
  await load(db, { projects: [{ _id: 1, owner: "ann" }], assets });
  const policy = compile({ assets: { access: [owner, { ...uploader, fields: { projectID: None } }] } });
  for (const skip of [3, 0, 11, 29, 2 ** 31, 5]) {
    const wanted = ids(assets).slice(skip, skip + 4);
    assert.deepEqual(ids(await readAll(db, policy, "assets", ann, { skip, limit: 4 })), wanted);
    const stages = [{ $sort: { _id: 1 } }, { $skip: skip }, { $skip: 1 }, { $limit: 3 }];
    assert.deepEqual(ids(await readAll(db, policy, "assets", ann, stages)), wanted.slice(1));
  }
});
