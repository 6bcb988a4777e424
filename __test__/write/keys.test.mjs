// Keys cannot be forged: no array at a path that decides access, and no new target under an `_id` that is already named.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { Timestamp } from "mongodb";
import { AuthorizationError, compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, ids, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { Read, ReadWrite, Update } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { client, db } = await testDatabase({ monitorCommands: true, w: 1 });
const user = { id: "ann", tenant: "a", isStaff: false };
const strict = { strict: true };
// These policies are loose on purpose, so that only the rule on keys refuses a write.
const lint = {
  ignore: ["TRANSFERABLE_KEY", "EMPTY_TARGET_FILTER", "WRITABLE_TARGET_FIELD", "ROLE_ESCALATION", "SHADOWED_ROLE"],
};
const unlinted = (config) =>
  Object.fromEntries(Object.entries(config).map(([name, rules]) => [name, { lint, ...rules }]));
const guarded = (config, name = "docs", options = strict) =>
  compile(unlinted(config), options).guard(db, { user }).collection(name);

const member = { role: "member", filter: { tenant: "%%user.tenant" }, document: ReadWrite, delete: true };
const anyone = { role: "anyone", document: ReadWrite, delete: true };
const docsUnder = (role, more, options) =>
  guarded({ docs: { access: [{ ...member, ...role }], ...more } }, "docs", options);
const BOTH = ["a", "b"];
const one = { _id: 1 };

const issuesOf = (error) => error.unauthorizedDocuments.flatMap(({ issues }) => issues);
const namingArrays = (issues) => issues.filter(({ issue }) => issue.includes("`arrays`")).map(({ field }) => field);
const refusedArrays = async (write, name = "docs") => namingArrays(issuesOf(await refusedIn(db, name, write)));

const WRITERS = {
  "a plain role": [{}],
  allowTransfer: [{ allowTransfer: true }],
  after: [{ after: {} }],
  "a schema": [{}, { schema: z.looseObject({}) }],
};

for (const [name, rules] of Object.entries(WRITERS)) {
  test(`under ${name}, no way to write puts an array at a key path`, async () => {
    const docs = docsUnder(...rules);
    const upsert = { upsert: true };
    const writes = [
      () => docs.insertOne({ tenant: BOTH }),
      () => docs.insertMany([{ tenant: "a" }, { tenant: ["a"] }]),
      () => docs.updateOne(one, { $set: { tenant: BOTH } }),
      () => docs.updateMany({}, { $set: { tenant: BOTH } }),
      () => docs.findOneAndUpdate(one, { $max: { tenant: BOTH } }),
      () => docs.updateOne(one, { $rename: { spare: "tenant" } }),
      () => docs.updateOne(one, [{ $set: { tenant: "$spare" } }]),
      () => docs.updateOne(one, [{ $set: { tenant: { $literal: BOTH } } }]),
      () => docs.updateMany({}, [{ $replaceWith: { tenant: { $split: ["a b", " "] } } }]),
      () => docs.replaceOne(one, { tenant: BOTH }),
      () => docs.updateOne({ _id: 9 }, { $setOnInsert: { tenant: BOTH } }, upsert),
      () => docs.updateOne({ _id: 9 }, { $addToSet: { tenant: { $each: BOTH } } }, upsert),
      () => docs.updateOne({ _id: 9, tenant: BOTH }, { $set: { n: 1 } }, upsert),
      () => docs.replaceOne({ _id: 9 }, { tenant: BOTH }, upsert),
      () => docs.bulkWrite([{ insertOne: { document: { tenant: BOTH } } }]),
      () =>
        docs.bulkWrite([
          { updateOne: { filter: one, update: { $set: { tenant: "a" } } } },
          { updateOne: { filter: { _id: 2 }, update: { $set: { tenant: BOTH } } } },
        ]),
      // Only a trial can tell what these do.
      () => docs.updateOne(one, { $max: { tenant: BOTH } }, { collation: { locale: "fr" } }),
      () => docs.updateOne({ $or: [{ _id: 9 }, { _id: 9 }], tenant: BOTH }, { $set: { n: 1 } }, upsert),
    ];
    await load(db, { docs: [1, 2].map((_id) => ({ _id, tenant: "a", spare: BOTH })) });
    for (const write of writes) assert.equal((await refusedArrays(write))[0], "tenant", String(write));
    assert.equal(await docs.canInsert({ tenant: BOTH }), false);
    assert.equal(await docs.canInsert({ tenant: "a", spare: BOTH }), true);
    assert.deepEqual(namingArrays((await docs.explainInsert({ tenant: BOTH })).issues), ["tenant"]);
  });
}

test("every path that some role or relation reads is a key path, and the config's own arrays are exempt", async () => {
  const to = { target: "docs", localField: "doc", targetFilter: { by: "%%user.id" } };
  const docs = guarded({
    docs: {
      arrays: ["editors", "teams"],
      access: [
        { role: "staff", filter: { $$eq: ["%%user.isStaff", true], desk: 1 }, after: { stage: 1 } },
        { role: "nested", filter: { "org.id": 1, editors: 1, "teams.id": 1, "teams.0.lead": 1 } },
        { role: "listed", filter: { seats: { $elemMatch: { id: 1 } }, all: { $all: [1] }, sized: { $size: 1 } } },
        { role: "compared", filter: { $expr: { $in: ["$left", "$right"] } } },
        { role: "related", collection: { target: "other", targetFilter: {}, targetField: "x", localField: "local" } },
        anyone,
      ],
    },
    other: { access: [{ role: "below", collection: { ...to, targetField: "code", parentField: "up" } }] },
  });
  const refused = [
    ...["desk", "stage", "org", "left", "local", "by", "code", "up"].map((field) => [{ [field]: [] }, field]),
    [{ org: { id: [1] } }, "org.id"],
    [{ teams: [{ id: 1 }, { id: [1] }] }, "teams.id"],
    [{ teams: [{ lead: [1] }] }, "teams.0.lead"],
    [{ seats: [[{ id: [1] }]] }, "seats.id"],
  ];
  await load(db, { docs: [one] });
  for (const [fields, field] of refused) {
    assert.deepEqual(await refusedArrays(() => docs.insertOne({ ...fields })), [field]);
    assert.deepEqual(await refusedArrays(() => docs.updateOne(one, { $set: fields })), [field]);
  }
  assert.deepEqual(await refusedArrays(() => docs.updateOne(one, { $push: { "org.id": 1 } })), ["org.id"]);
  assert.deepEqual(await refusedArrays(() => docs.updateOne(one, { $push: { seats: { id: [] } } })), ["seats.id"]);
  const allowed = {
    editors: [2],
    teams: [{ id: 2 }],
    seats: [{ id: 2, x: [] }],
    all: [],
    sized: [],
    right: [],
    org: { x: [] },
  };
  await docs.insertOne({ _id: 2, ...allowed });
  await docs.updateOne(one, { $set: allowed });
  assert.deepEqual(
    await stored(db, "docs"),
    [1, 2].map((_id) => ({ _id, ...allowed })),
  );
  for (const field of ["seats.$[].id", "seats.0.id", "seats.$.id"]) {
    const write = () => docs.updateOne({ ...one, "seats.id": 2 }, { $set: { [field]: [2, 3] } });
    assert.deepEqual(await refusedArrays(write), ["seats.id"]);
  }
});

test("a write that shows that it puts no array there is still one command", async () => {
  const filter = { tenant: "%%user.tenant", "org.id": { $ne: 0 }, seats: { $not: { $elemMatch: { id: 0 } } } };
  const docs = docsUnder({ filter, allowTransfer: true });
  await load(db, { docs: [{ _id: 1, tenant: "a" }] });
  const updates = [
    { $set: { tenant: "a", tags: [1] } },
    { $set: { org: { id: 1, tags: [1] } } },
    { $push: { "org.tags": 2, seats: { id: 1, tags: [] } } },
    { $inc: { "org.id": 1, "seats.0.id": 1 } },
    { $max: { tenant: "a" } },
    [{ $set: { tenant: "a", "org.tags": [3] } }, { $unset: "seats" }],
    [{ $set: { tenant: { $toLower: "$tenant" } } }],
  ];
  for (const update of updates) {
    const commands = await commandsOf(client, () => docs.updateMany({}, update));
    assert.deepEqual(
      commands.map(({ name }) => name),
      ["update"],
      JSON.stringify(update),
    );
  }
  assert.deepEqual(await stored(db, "docs"), [{ _id: 1, tenant: "a", tags: [1], org: { id: 2, tags: [3] } }]);
  // The same shape as the first, whose plan must not serve for it.
  assert.deepEqual(await refusedArrays(() => docs.updateMany({}, { $set: { tenant: BOTH, tags: 1 } })), ["tenant"]);
});

test("an old array may stay, shrink or give way to a single value, but not change", async () => {
  const docs = docsUnder();
  await load(db, { docs: [{ _id: 1, tenant: ["a", "b", "c"] }] });
  await docs.updateOne(one, { $pull: { tenant: "c" } });
  await docs.updateOne(one, { $set: { tenant: BOTH, n: 1 } });
  await docs.updateOne(one, { $addToSet: { tenant: "b" } });
  await docs.updateOne(one, [{ $replaceWith: { $mergeObjects: ["$$ROOT", { n: 2 }] } }]);
  await docs.replaceOne(one, { tenant: BOTH, n: 3 });
  assert.deepEqual(await stored(db, "docs"), [{ _id: 1, tenant: BOTH, n: 3 }]);
  for (const update of [{ $push: { tenant: "c" } }, { $set: { "tenant.1": "c" } }, { $set: { tenant: ["a", "c"] } }])
    assert.deepEqual(await refusedArrays(() => docs.updateOne(one, update)), ["tenant"]);
  await docs.updateOne(one, { $set: { tenant: "a" } });
  assert.deepEqual(await stored(db, "docs"), [{ _id: 1, tenant: "a", n: 3 }]);
});

test("an old array is not put back over another writer's single value", async () => {
  const writes = [
    (docs) => docs.updateOne(one, { $set: { tenant: BOTH } }),
    (docs) => docs.replaceOne(one, { tenant: BOTH, n: 1 }),
  ];
  for (const write of writes) {
    await load(db, { docs: [{ _id: 1, tenant: BOTH }] });
    const validator = () => db.collection("docs").updateOne(one, { $set: { tenant: "a" } });
    const docs = docsUnder({ allowTransfer: true, validators: { update: { validatorFields: [], validator } } });
    await assert.rejects(write(docs), AuthorizationError);
    assert.deepEqual(await stored(db, "docs"), [{ _id: 1, tenant: "a" }]);
  }
});

test("a refusal does not depend on what a hidden key path holds", async () => {
  const reader = { role: "reader", filter: { "meta.desk": "z" }, document: Read };
  const docs = guarded({ docs: { access: [reader, { ...anyone, fields: { "meta.desk": Update } }] } });
  for (const meta of [{ desk: BOTH }, { desk: ["c"] }, { desk: "a" }, {}]) {
    await load(db, { docs: [{ _id: 1, meta }] });
    const writes = [
      () => docs.updateOne(one, { $set: { "meta.desk": BOTH } }),
      () => docs.updateOne(one, { $set: { "meta.desk.0": "a" } }),
      () => docs.updateOne(one, { $push: { "meta.desk": { $each: [] } } }),
      () => docs.updateOne(one, [{ $set: { "meta.desk": BOTH } }]),
      () => docs.replaceOne(one, { meta: { desk: BOTH } }),
    ];
    for (const write of writes) assert.deepEqual(await refusedArrays(write), ["meta.desk"]);
    await docs.replaceOne(one, { meta: { n: 1 } });
    await docs.updateOne(one, { $rename: { absent: "meta.desk" } });
    assert.deepEqual(await stored(db, "docs"), [{ _id: 1, meta: { ...meta, n: 1 } }]);
  }
});

test("random writes store no array at a key path, and are refused for nothing else", async () => {
  const keyReader = { role: "reader", filter: { k: "z", "o.k": "z", "list.k": "z" } };
  const byTarget = { target: "docs", targetFilter: { "o.k": 1, "list.k": 1 }, targetField: "k", localField: "x" };
  const arrays = ["list"];
  const configs = [
    { docs: { arrays, access: [keyReader, anyone] } },
    { docs: { arrays, access: [keyReader, { ...anyone, allowTransfer: true }] } },
    {
      docs: { arrays, access: [keyReader, { ...anyone, after: {} }], schema: z.looseObject({ k: z.any().optional() }) },
    },
    { docs: { arrays, access: [anyone] }, other: { access: [{ role: "related", collection: byTarget }] } },
  ];
  const isForged = ({ k, o, list }) =>
    [k, o, o?.k, ...[list].flat(Infinity).map((item) => item?.k)].some((value) => Array.isArray(value));
  const outcomes = { refused: 0, written: 0 };
  for (const seed of seeds(4, 60)) {
    const random = seeded(seed);
    const docs = guarded(configs[seed % configs.length]);
    const value = (depth = 2) =>
      depth === 0 || random.chance(0.35)
        ? random.pick(["a", "b", 1])
        : random.one(
            () => random.many(0, 2, () => value(depth - 1)),
            () => ({ k: value(depth - 1), x: value(depth - 1) }),
          );
    const plain = () => random.pick(["k", "o", "o.k", "o.x", "list", "x", "x.k"]);
    const path = () => random.one(plain, () => random.pick(["list.0", "list.1.k", "list.$[].k", "list.$[]", "k.0"]));
    const fields = () => Object.fromEntries(random.some(["k", "o", "list", "x"], 0.4).map((name) => [name, value()]));
    const operator = () => random.pick(["$set", "$set", "$setOnInsert", "$min", "$max", "$push", "$addToSet"]);
    const update = () =>
      random.one(
        () => ({ [operator()]: { [path()]: value() } }),
        () => ({ [operator()]: { [path()]: value() } }),
        () => ({ $push: { [path()]: { $each: [value(), value()] } } }),
        () => ({ $rename: { [random.pick(["x", "x.k", "list"])]: random.pick(["k", "o", "o.k"]) } }),
        () => [
          {
            $set: {
              [plain()]: random.one(
                () => ({ $literal: value() }),
                () => `$${plain()}`,
              ),
            },
          },
        ],
        () => [{ $replaceWith: { $mergeObjects: ["$$ROOT", { $literal: fields() }] } }],
      );
    const target = () =>
      random.one(
        () => ({ filter: one }),
        () => ({ filter: { _id: 9, ...fields() }, upsert: true }),
      );
    for (let step = 0; step < 60; step++) {
      const start = [1, 2].map((_id) => ({
        _id,
        ...random.pick([{ k: "a", o: { k: 1 } }, {}]),
        list: [{ k: 1 }],
        x: value(),
      }));
      const [method, body] = random.one(
        () => ["insertOne", { document: { _id: 9, ...fields() } }],
        () => ["replaceOne", { ...target(), replacement: fields() }],
        () => ["updateOne", { ...target(), update: update() }],
        () => ["updateOne", { filter: one, update: update() }],
        () => ["updateMany", { filter: {}, update: update() }],
      );
      const { document, filter, upsert = false } = body;
      const given = document ? [document] : [filter, body.update ?? body.replacement, { upsert }];
      const isBulk = random.chance(0.25);
      const send = (collection) =>
        (isBulk ? collection.bulkWrite([{ [method]: body }]) : collection[method](...given)).then(
          () => null,
          (error) => error,
        );
      await load(db, { docs: start, twin: start });
      const [error, bareError] = await Promise.all([send(docs), send(db.collection("twin"))]);
      const [mine, bare] = await Promise.all([stored(db, "docs"), stored(db, "twin")]);
      const label = JSON.stringify({ seed, step, isBulk, method, body, start });
      assert.ok(!mine.some(isForged), label);
      if (bareError) continue;
      const mustRefuse = bare.some(isForged);
      assert.deepEqual(mine, mustRefuse ? start : bare, label);
      assert.ok(mustRefuse ? namingArrays(issuesOf(error)).length > 0 : error === null, label);
      outcomes[mustRefuse ? "refused" : "written"]++;
    }
  }
  assert.ok(outcomes.refused > 40 && outcomes.written > 40, JSON.stringify(outcomes));
});

async function warningsOf(action) {
  const messages = [];
  const note = ({ name, code, message }) =>
    name === "RolepipeWarning" && code === "ARRAY_AT_KEY" && messages.push(message);
  process.on("warning", note);
  await action();
  await setImmediate();
  process.off("warning", note);
  return messages;
}

test("without strict the array lands, and the first in place of a single value warns", async () => {
  const writes = [
    (docs) => docs.updateOne(one, { $set: { tenant: BOTH } }),
    (docs) => docs.findOneAndUpdate(one, { $rename: { spare: "tenant" } }),
    (docs) => docs.findOneAndUpdate(one, [{ $set: { tenant: BOTH } }], { returnDocument: "after" }),
    (docs) => docs.replaceOne(one, { tenant: BOTH }),
    async (docs) => {
      await docs.insertOne({ tenant: "a" });
      await docs.deleteOne(one);
      await docs.insertOne({ _id: 1, tenant: BOTH });
    },
  ];
  for (const write of writes) {
    for (const role of [{}, { allowTransfer: true }]) {
      const docs = docsUnder(role, {}, {});
      for (const count of [1, 0]) {
        await load(db, { docs: [{ _id: 1, tenant: "a", spare: BOTH }] });
        const messages = await warningsOf(() => write(docs));
        assert.equal(messages.length, count, String(write));
        for (const message of messages) assert.match(message, /^docs: .*"tenant".*strict.*arrays/);
        assert.deepEqual((await db.collection("docs").findOne(one)).tenant, BOTH);
      }
    }
  }
});

test("a path that always has arrays, one that `arrays` names, and a refused write get no warning", async () => {
  await load(db, { docs: [{ _id: 2, tenant: "a" }] });
  const messages = await warningsOf(async () => {
    const docs = docsUnder({ filter: { members: "%%user.id" } }, {}, {});
    await docs.insertOne({ _id: 1, members: ["ann"] });
    await docs.updateOne(one, { $push: { members: "ben" } });
    await docs.updateOne(one, { $set: { members: ["ann", "cy"] } });
    await docs.replaceOne(one, { members: ["ann"] });
    await refusedIn(db, "docs", () => docsUnder({}, {}, {}).updateMany({}, { $set: { tenant: ["b"] } }));
    await docsUnder({}, { arrays: ["tenant"] }, {}).updateMany({}, { $set: { tenant: BOTH } });
  });
  assert.deepEqual(messages, []);
  assert.deepEqual(await stored(db, "docs"), [
    { _id: 1, members: ["ann"] },
    { _id: 2, tenant: BOTH },
  ]);
});

const owned = {
  target: "projects",
  targetFilter: { owner: "%%user.id" },
  targetField: "_id",
  localField: "in.project",
};
const PROJECTS = {
  projects: { access: [{ role: "owner", filter: { owner: "%%user.id" }, document: ReadWrite, delete: true }] },
  assets: { access: [{ role: "owner", collection: owned }] },
};
const refusedIds = async (name, write) =>
  (await refusedIn(db, name, write)).unauthorizedDocuments.map(({ id, issues }) => [Number(id), issues[0].field]);

test("a new target cannot take an _id that documents name", async () => {
  const projects = guarded(PROJECTS, "projects");
  const own = (_id) => ({ _id, owner: "ann" });
  await load(db, { projects: [own(1)], assets: [{ in: { project: 1 } }, { in: [{ project: [7, 8] }] }] });
  const writes = [
    () => projects.insertOne(own(7)),
    () => projects.insertMany([own(2), own(7), own(3)]),
    () => projects.updateOne({ _id: 7 }, { $set: { owner: "ann" } }, { upsert: true }),
    () => projects.updateOne({ n: 1 }, { $setOnInsert: own(7) }, { upsert: true }),
    () => projects.findOneAndReplace({ _id: 7 }, { owner: "ann" }, { upsert: true }),
    () => projects.bulkWrite([{ insertOne: { document: own(2) } }, { insertOne: { document: own(7) } }]),
    () => projects.bulkWrite([{ replaceOne: { filter: { _id: 7 }, replacement: own(7), upsert: true } }]),
  ];
  for (const write of writes) assert.deepEqual(await refusedIds("projects", write), [[7, "_id"]], String(write));
  const again = () => projects.bulkWrite([{ deleteOne: { filter: one } }, { insertOne: { document: own(1) } }]);
  assert.deepEqual(await refusedIds("projects", again), [[1, "_id"]]);
  assert.equal(await projects.canInsert(own(8)), false);
  const stranger = (_id) => projects.explainInsert({ _id, owner: "ben" }).then(({ issues }) => issues);
  assert.deepEqual(await stranger(7), await stranger(2));

  await projects.insertMany([own(2), own("7")]);
  await assert.rejects(projects.insertOne(own(2)), { code: 11000 });
  await guarded(PROJECTS, "projects", {}).insertOne(own(7));
  assert.deepEqual(ids(await stored(db, "projects")), [1, 2, 7, "7"]);
  const commands = await commandsOf(client, () => projects.insertOne({ owner: "ann" }));
  assert.deepEqual(
    commands.map(({ name }) => name),
    ["insert"],
  );
});

test("a new folder cannot take the _id that others have as their parent", async () => {
  const collection = { ...owned, target: "folders", localField: "_id", parentField: "up" };
  const folders = guarded(
    {
      folders: {
        access: [
          { role: "heir", collection },
          { ...member, filter: { owner: "%%user.id" } },
        ],
      },
    },
    "folders",
  );
  await load(db, { folders: [{ _id: 2, up: 1, owner: "ben" }] });
  assert.deepEqual(await refusedIds("folders", () => folders.insertOne({ _id: 1, owner: "ann" })), [[1, "_id"]]);
  await assert.rejects(folders.insertOne({ _id: 2, owner: "ann" }), { code: 11000 });
  await folders.insertMany([
    { _id: 4, up: 3, owner: "ann" },
    { _id: 3, owner: "ann" },
  ]);
  assert.deepEqual(ids(await folders.find({}, { sort: { _id: 1 } }).toArray()), [3, 4]);
});

test("targetFieldArrayPath exempts its array, and not the field in the elements", async () => {
  const collection = { ...owned, targetFieldArrayPath: "pending", targetField: "id" };
  const projects = guarded({ ...PROJECTS, assets: { access: [{ role: "owner", collection }] } }, "projects");
  await load(db, { projects: [], assets: [] });
  await projects.insertOne({ _id: 1, owner: "ann", pending: [{ id: 1 }] });
  const write = () => projects.updateOne(one, { $push: { pending: { id: [2, 3] } } });
  assert.deepEqual(await refusedArrays(write, "projects"), ["pending.id"]);
});

test("an element cannot stand in for a position by a field named after it", async () => {
  const docs = docsUnder({ filter: { "path.0": "%%user.tenant" } }, { arrays: ["path"] });
  await load(db, { docs: [] });
  await docs.insertOne({ _id: 1, path: ["a", { name: "b" }] });
  for (const write of [
    () => docs.insertOne({ path: ["a", { 0: "b" }] }),
    () => docs.updateOne(one, { $push: { path: { 0: "b" } } }),
    () => docs.updateOne(one, { $set: { "path.1": { 0: "b" } } }),
    () => docs.updateOne(one, { $set: { "path.1.0": "b" } }),
  ])
    assert.deepEqual(await refusedArrays(write), ["path.0"], String(write));
});

test("a lint.ignore of ARRAY_AT_KEY silences the warning", async () => {
  const codes = [];
  const note = ({ code }) => codes.push(code);
  process.on("warning", note);
  const quiet = { lint: { ignore: ["ARRAY_AT_KEY"] } };
  for (const [role, more] of [[quiet], [{}, quiet], []]) {
    await load(db, { docs: [{ _id: 1, tenant: "a" }] });
    await docsUnder(role, more, {}).updateOne(one, { $set: { tenant: BOTH } });
    await setImmediate().then(() => codes.push("written"));
  }
  process.off("warning", note);
  assert.deepEqual(codes, ["written", "written", "ARRAY_AT_KEY", "written"]);
});

test("a folder is not given a second parent", async () => {
  const collection = { ...owned, target: "folders", localField: "_id", parentField: "up" };
  const folders = guarded({ folders: { access: [{ role: "heir", collection, document: ReadWrite }] } }, "folders");
  await load(db, {
    folders: [
      { _id: 1, owner: "ann" },
      { _id: 2, up: 1 },
      { _id: 3, owner: "ben" },
    ],
  });
  assert.deepEqual(await refusedArrays(() => folders.updateOne({ _id: 2 }, { $set: { up: [1, 3] } }), "folders"), [
    "up",
  ]);
});

test("Timestamp(0, 0) is still taken at a key path that none of the collection's own roles reads", async () => {
  const config = { ...PROJECTS, projects: { access: [anyone] } };
  await load(db, { projects: [] });
  await guarded(config, "projects", {}).insertOne({ _id: 1, owner: new Timestamp({ t: 0, i: 0 }) });
  assert.ok((await stored(db, "projects"))[0].owner.t > 0);
});
