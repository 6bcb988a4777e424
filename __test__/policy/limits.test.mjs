import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { test } from "node:test";
import { Worker } from "node:worker_threads";
import { Binary } from "mongodb";
import { compile } from "rolepipe";
import { ids, load, readAll, testDatabase } from "../support/database.mjs";
import { ann, as, FOREIGN_KEY, None, owner, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();
const policyOf = (...access) => compile({ assets: { access } });
const times = (length, make) => Array.from({ length }, (_, index) => make(index));

test("input that is too deep, cyclic or endless gets a clear error, in a small heap", () => {
  const script = `
    const { compile } = require("rolepipe");
    let deep = { a: 1 }, wide = { a: 1 };
    for (let level = 0; level < 200000; level++) deep = { $and: [deep] };
    for (let level = 0; level < 40; level++) wide = { $or: [wide, wide] };
    const cyclic = { $or: [] };
    cyclic.$or.push(cyclic, cyclic);
    const policy = compile({ a: { access: [{ role: "r", filter: { a: "%%v" }, document: 7 }] } });
    const guarded = policy.guard({ databaseName: "none", collection: () => ({ bsonOptions: {} }) }, { v: 1 }).collection("a");
    const uses = [
      (filter) => compile({ a: { access: [{ role: "r", filter }] } }),
      (v) => policy.pipeline("a", { v }),
      (filter) => policy.pipeline("a", { v: 1 }, { filter }),
      (filter) => policy.pipeline("a", { v: 1 }, [{ $match: filter }]),
      (v) => guarded.insertOne({ v }),
      (v) => guarded.updateOne({}, { $set: { v } }),
    ];
    (async () => {
      for (const input of [deep, cyclic, wide, { $or: new Array(2 ** 32 - 1) }]) {
        for (const use of uses) await (async () => use(input))().catch((error) => console.log(error.name, error.message));
      }
    })();`;
  const lines = execFileSync(process.execPath, ["--max-old-space-size=256", "-e", script], { encoding: "utf8" })
    .trim()
    .split("\n");
  assert.equal(lines.length, 24);
  for (const [index, line] of lines.entries()) {
    assert.match(
      line,
      new RegExp(
        `^${["Config", "Payload"][index % 6] ?? "Query"}Error .*${index < 12 ? "100 levels deep, or contains itself" : "more than [\\d,]+ values"}`,
      ),
    );
  }
});

test("a filter nested to the limit still runs, in a role and in a query", async () => {
  await load(db, SAMPLE);
  const nested = (levels, leaf) =>
    times(levels, String).reduce(
      (inner, _, level) => ({ [level % 2 ? "$and" : "$or"]: [inner, level % 2 ? { cost: { $gt: 0 } } : { cost: -1 }] }),
      leaf,
    );
  const policy = policyOf({ ...owner, filter: nested(47, { uploaderID: "ann" }), fields: { name: None } }, uploader);
  assert.deepEqual(ids(await readAll(db, policy, "assets", ann, { filter: nested(49, { projectID: 1 }) })), [1]);
});

test("500 roles that alternate between bans and masks, with 100 relations", async () => {
  // A debug build of the server takes only 200 stages, and so fewer relations.
  const spacing = (await db.admin().serverInfo()).debug ? 15 : 5;
  await load(db, {
    projects: [{ _id: 1, m496: "ann" }],
    assets: [0, 1, 498, 499, 500].map((_id) => ({ _id, projectID: _id === 500 ? 1 : 2, f1: 1, f499: 1 })),
  });
  const role = (index) => ({
    role: `role${index}`,
    ...(index % spacing === 1 && index > 1
      ? { collection: { ...FOREIGN_KEY, targetFilter: { [`m${index}`]: "%%user.id" } } }
      : { filter: { _id: { $gte: index, $lte: index } } }),
    ...(index % 2 === 0 && index !== 496 ? { document: None } : { fields: { [`f${index}`]: None } }),
  });
  const policy = policyOf(...times(500, role));
  for (const limit of [0, 5]) {
    const found = await db
      .collection("assets")
      .aggregate(policy.pipeline("assets", ann, { sort: { _id: 1 }, limit, projection: { projectID: 0 } }))
      .toArray();
    assert.deepEqual(found, [
      { _id: 1, f499: 1 },
      { _id: 499, f1: 1 },
      { _id: 500, f1: 1, f499: 1 },
    ]);
  }
});

test("past the limits on roles, relations and hops, compile says which", () => {
  const to = (target, more) => ({ role: "r", collection: { ...FOREIGN_KEY, target, ...more } });
  assert.throws(() => policyOf(...times(501, (index) => ({ role: `r${index}` }))), {
    name: "ConfigError",
    message: /at most 500 roles/,
  });
  assert.throws(() => policyOf(...times(129, (index) => ({ ...to(`t${index}`), role: `r${index}` }))), {
    message: /at most 128 different relations/,
  });
  const chain = times(10, (level) => [
    `c${level}`,
    { access: [level < 9 ? to(`c${level + 1}`, { targetRoles: ["r"] }) : { role: "r" }] },
  ]);
  assert.throws(() => compile(Object.fromEntries(chain)), { message: /at most 8 hops: c0\.r -> c1\.r/ });
});

test("100,000 values in an $in, in a payload and in a query", async () => {
  await load(db, SAMPLE);
  const list = times(100_000, (index) => index + 2);
  const policy = policyOf({ role: "r", filter: { projectID: { $in: "%%list" } }, document: ReadWrite });
  assert.deepEqual(
    ids(
      await db
        .collection("assets")
        .aggregate(policy.pipeline("assets", { list }, { filter: { _id: { $in: list } } }))
        .toArray(),
    ),
    [3, 4],
  );
  assert.equal(
    (
      await policy
        .guard(db, { list })
        .collection("assets")
        .updateMany({}, { $inc: { projectID: 1 } })
    ).modifiedCount,
    2,
  );
});

test("a pipeline shares nothing with the policy, and the policy nothing with its config", () => {
  const [since, token, role] = [new Date(5), new Binary(Buffer.from("a")), structuredClone(owner)];
  role.filter = { at: { $gt: since }, token };
  const policy = policyOf(role);
  const first = policy.pipelineJSON("assets", ann);
  const wreck = (value) => {
    if (value instanceof Date) return value.setTime(0);
    if (value instanceof Binary) return value.buffer.fill(0);
    for (const key of typeof value === "object" && value ? Object.keys(value) : []) value[key] = void wreck(value[key]);
  };
  wreck(policy.pipeline("assets", ann));
  wreck(role);
  assert.equal(policy.pipelineJSON("assets", ann), first);
});

test("a remembered plan never carries one user's values or roles to another", () => {
  const config = [{ role: "admin", filter: { $$eq: ["%%user.id", "root"] } }, owner];
  const policy = policyOf(...config);
  for (const id of ["ann", "root", "ben", null, 1, { team: "a" }, { team: "b" }, ["a"], "ann"]) {
    const query = { filter: { name: String(id), cost: { $in: [id] } } };
    assert.deepEqual(policy.pipeline("assets", as(id), query), policyOf(...config).pipeline("assets", as(id), query));
  }
});

test("the addon works in several worker threads at once", async () => {
  const script = `
    const { parentPort, workerData: { role, id } } = require("node:worker_threads");
    const policy = require("rolepipe").compile({ assets: { access: [role] } });
    let text;
    for (let skip = 1000; skip > 0; skip--) text = policy.pipelineJSON("assets", { user: { id } }, { skip });
    parentPort.postMessage(text);`;
  const work = async (id) =>
    (await once(new Worker(script, { eval: true, workerData: { role: owner, id } }), "message"))[0];
  assert.deepEqual(
    await Promise.all(times(4, work)),
    times(4, (id) => policyOf(owner).pipelineJSON("assets", as(id), { skip: 1 })),
  );
});
