// A null in the payload, where it meets a role at the far end of `targetRoles`.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile } from "rolepipe";
import { caughtUp, keepImages, QUICKLY } from "../support/changes.mjs";
import { ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { oracle } from "../support/oracle.mjs";
import { as, None, ReadWrite } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase();

const via = (target, localField, ...targetRoles) => ({ target, targetRoles, localField, targetField: "_id" });
const ban = (collection) => ({ role: "ban", collection, document: None, onUnknown: "apply" });
const everyone = { role: "everyone", document: ReadWrite, delete: true };
const nobody = as(null);

// Whoever asks, task 2 is open. Task 1 is open only to Ann.
const DATA = {
  orgs: [
    { _id: 1, kind: "closed", owner: "ann" },
    { _id: 2, kind: "open" },
  ],
  projects: [
    { _id: 1, org: 1, kind: "closed", owner: "ann" },
    { _id: 2, org: 2, kind: "open" },
  ],
  tasks: [1, 2].map((_id) => ({ _id, project: _id })),
};
const foreign = { role: "foreign", filter: { kind: "closed", owner: { $ne: "%%user.id" } } };
const closed = { role: "foreign", filter: { kind: "closed" } };
const own = { role: "own", filter: { owner: "%%user.id" } };
const CHAINS = {
  "the named role": { projects: [foreign] },
  'a named role with "skip"': { projects: [{ ...foreign, onUnknown: "skip" }] },
  'an earlier role with "apply"': { projects: [{ ...own, onUnknown: "apply" }, closed] },
  "a targetFilter of the named role": {
    projects: [
      { role: "foreign", collection: { ...via("orgs", "org"), targetRoles: undefined, targetFilter: foreign.filter } },
    ],
  },
  "a second hop": { projects: [{ role: "foreign", collection: via("orgs", "org", "foreign") }], orgs: [foreign] },
  "a second hop of an earlier role": {
    projects: [{ role: "own", collection: via("orgs", "org", "own"), onUnknown: "apply" }, closed],
    orgs: [{ ...own, onUnknown: "apply" }],
  },
};

for (const [where, { projects, orgs = [] }] of Object.entries(CHAINS))
  test(`a null in ${where} does not lift a ban`, async () => {
    await keepImages(db, "tasks");
    await load(db, DATA);
    const policy = compile({
      tasks: { access: [ban(via("projects", "project", "foreign")), everyone] },
      projects: { access: projects },
      orgs: { access: orgs },
    });
    assert.deepEqual(ids(await readAll(db, policy, "tasks", as("ann"))), [1, 2]);
    assert.deepEqual(ids(await readAll(db, policy, "tasks", as("ben"))), [2]);
    assert.deepEqual(ids(await readAll(db, policy, "tasks", nobody)), [2]);

    const tasks = policy.guard(db, nobody).collection("tasks");
    assert.deepEqual(ids(await tasks.find().toArray()), [2]);
    assert.deepEqual(
      ids(
        await db
          .collection("tasks")
          .find(await tasks.accessFilter("update"))
          .toArray(),
      ),
      [2],
    );
    assert.deepEqual((await tasks.permissions([1, 2])).map(Boolean), [false, true]);
    assert.deepEqual(
      [(await tasks.explainAccess(1)).role, (await tasks.explainInsert({ project: 1 })).role],
      ["ban", "ban"],
    );
    const { roles } = await tasks.explainAccess(2);
    assert.match(roles[0].reason, /no role of targetRoles holds there: "foreign" .*kind/);
    await refusedIn(db, "tasks", () => tasks.insertOne({ project: 1 }));
    await refusedIn(db, "tasks", () => tasks.updateOne({ _id: 2 }, { $set: { project: 1 } }));
    assert.equal((await tasks.updateMany({}, { $set: { seen: 1 } })).matchedCount, 1);

    const stream = tasks.watch([], QUICKLY);
    await caughtUp(stream);
    await db.collection("tasks").updateMany({}, { $set: { seen: 2 } });
    assert.deepEqual((await stream.next()).documentKey, { _id: 2 });
    await stream.close();
    await tasks.deleteMany({});
    assert.deepEqual(ids(await stored(db, "tasks")), [1]);
  });

test("what a ban makes of a null grants nothing to a role with the same relation, nor on the target", async () => {
  await load(db, DATA);
  const collection = via("projects", "project", "own");
  const policy = compile({
    tasks: {
      access: [
        { ...ban(collection), filter: { _id: 2 } },
        { role: "member", collection },
      ],
    },
    projects: { access: [own] },
  });
  assert.deepEqual(ids(await readAll(db, policy, "tasks", as("ann"))), [1]);
  const both = [{ $lookup: { from: "tasks", pipeline: [], as: "tasks" } }];
  for (const [name, query] of [["tasks"], ["projects"], ["projects", both]])
    assert.deepEqual(await readAll(db, policy, name, nobody, query), []);
});

test("a document that is its own target cannot be written into a ban", async () => {
  const reported = {
    role: "reported",
    collection: { ...via("orgs", "org"), targetRoles: undefined, targetFilter: foreign.filter },
  };
  for (const [named, change] of [
    [{ ...foreign, role: "reported" }, { kind: "closed" }],
    [reported, { org: 1 }],
  ]) {
    await load(db, { ...DATA, tasks: [{ _id: 1, root: 1, org: 2, kind: "open" }] });
    const policy = compile({ tasks: { access: [named, ban(via("tasks", "root", "reported")), everyone] } });
    const tasks = policy.guard(db, nobody).collection("tasks");
    assert.equal((await tasks.updateOne({ _id: 1 }, { $set: { title: "x" } })).modifiedCount, 1);
    await refusedIn(db, "tasks", () => tasks.updateOne({ _id: 1 }, { $set: change }));
  }
});

test("under random chains, a null is banned from all that any user is", async () => {
  const USERS = ["ann", "ben", "eve"];
  const NAMES = ["c0", "c1", "c2", "c3"];
  const documents = (r) => r.many(6, 6, (_id) => ({ _id, up: r.int(0, 6), owner: r.pick(USERS), kind: r.int(0, 2) }));
  const tally = { banned: 0, seen: 0 };
  for (const seed of seeds(25)) {
    const r = seeded(seed);
    const chain = (level) => via(NAMES[level + 1], "up", ...r.many(1, 2, () => `role${r.int(0, 2)}`));
    const role = (level, index) => ({
      role: `role${index}`,
      filter: { kind: { $ne: r.int(0, 3) }, ...r.pick([{}, { owner: "%%user.id" }, { owner: { $ne: "%%user.id" } }]) },
      collection: level < 3 && r.chance(0.5) ? chain(level) : undefined,
      onUnknown: r.pick([undefined, "skip", "apply"]),
      document: r.pick([0, 1, 1]),
    });
    const rules = (level) => ({
      combine: r.pick(["first", "union"]),
      access: level === 0 ? [ban(chain(0)), everyone] : r.many(3, 3, (index) => role(level, index)),
    });
    const config = Object.fromEntries(NAMES.map((name, level) => [name, rules(level)]));
    await load(db, Object.fromEntries(NAMES.map((name) => [name, documents(r)])));
    const policy = compile(config);
    const seenBy = (id) => policy.guard(db, as(id)).collection("c0").distinct("_id");
    const [seen, report] = [(await seenBy(null)).sort(), inspect({ seed, config }, { depth: null })];
    for (const user of USERS) {
      const allowed = await seenBy(user);
      assert.ok(
        seen.every((id) => allowed.includes(id)),
        report,
      );
    }
    assert.deepEqual(seen, ids(await oracle(db, config, nobody).viewOf("c0")).map(Number), report);
    tally.seen += seen.length;
    tally.banned += 6 - seen.length;
  }
  assert.ok(Math.min(tally.seen, tally.banned) > (tally.seen + tally.banned) / 5, inspect(tally));
});
