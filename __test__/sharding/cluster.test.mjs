// Through a router, every call gives what it gives on one server, and reaches only the shards that it must.
import assert from "node:assert/strict";
import { before, describe, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import mongoose from "mongoose";
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { moveChunk } from "../../scripts/shards.mjs";
import { withThresholds } from "../support/adaptive.mjs";
import { keepImages, QUICKLY } from "../support/changes.mjs";
import {
  amy,
  ann,
  assertSpread,
  BOTH_RANGED,
  CONFIG,
  DATA,
  OWNED,
  policy,
  testCluster,
  zed,
} from "../support/cluster.mjs";
import { commandsOf, ids, inTransaction, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { assertNothingHidden, MARKER, outcomeOf } from "../support/exposure.mjs";
import { None, ReadWrite } from "../support/policies.mjs";
import { LAYOUTS } from "../support/layouts.mjs";

const [cluster, { db: single }] = await Promise.all([testCluster(), testDatabase({ w: 1 })]);
const { client } = cluster;
const db = await cluster.database({ ...BOTH_RANGED, folders: LAYOUTS.hashed, teams: LAYOUTS.hashed });
const all = { document: ReadWrite, delete: true };
const sort = { _id: 1 };
const fresh = (_id) => ({ _id, tenant: "a", projectID: 1, by: "ann", n: 1 });
const mine = { tenant: "a", _id: 12 };

/** `one` is a filter for one of Ann's assets. */
const callsFor = (one, some) => ({
  page: (on, o) => on.find(some, { sort: { n: -1, _id: 1 }, skip: 1, limit: 3, ...o }).toArray(),
  all: (on, o) => on.find(some, { sort, ...o }).toArray(),
  lookup: (on, o) => on.findOne(one, o),
  elements: (on, o) => on.findOne({ ...one, "tags.k": 2 }, { projection: { "tags.$": 1 }, ...o }),
  count: (on, o) => on.countDocuments(some, o),
  distinct: (on, o) => on.distinct("projectID", some, o),
  totals: (on, o) =>
    on.aggregate([{ $match: some }, { $group: { _id: "$by", cost: { $sum: "$cost" } } }, { $sort: sort }], o).toArray(),
  insert: (on, o) => on.insertOne(fresh(14), o),
  update: (on, o) => on.updateOne(one, { $inc: { n: 1 } }, o),
  "update of nothing": (on, o) => on.updateOne({ ...one, n: 99 }, { $pop: { tags: 1 } }, o),
  "update by a pipeline": (on, o) => on.updateOne(one, [{ $set: { projectID: { $add: ["$projectID", 0] }, n: 7 } }], o),
  "update of many": (on, o) => on.updateMany({ ...some, projectID: 1 }, { $inc: { n: 1 } }, o),
  "refused update": (on, o) => on.updateOne(one, { $set: { projectID: 3 } }, o),
  replace: (on, o) => on.replaceOne(one, { tenant: "a", projectID: 1, n: 9 }, o),
  "find and update": (on, o) =>
    on.findOneAndUpdate(one, { $inc: { n: 1 } }, { projection: { tags: { $elemMatch: { k: 2 } } }, ...o }),
  upsert: (on, o) => on.updateOne({ ...one, _id: 15 }, { $set: fresh(15) }, { upsert: true, ...o }),
  bulk: (on, o) =>
    on.bulkWrite(
      [
        { updateOne: { filter: one, update: { $inc: { n: 1 } } } },
        { insertOne: { document: fresh(16) } },
        { deleteOne: { filter: { ...one, _id: 13 } } },
      ],
      o,
    ),
  delete: (on, o) => on.deleteOne(one, o),
  "delete of many": (on, o) => on.deleteMany(some, o),
});

/** The outcome of each call in turn, and what is stored after it. */
async function story(db, rules, calls, isInTransaction) {
  await load(db, DATA);
  const assets = rules.guard(db, ann).collection("assets");
  const told = {};
  for (const [name, call] of Object.entries(calls)) {
    const { result, error } = await outcomeOf(() =>
      isInTransaction ? inTransaction(db.client, (o) => call(assets, o)) : call(assets, {}),
    );
    told[name] = [JSON.stringify(result), error?.message, await stored(db, "assets")];
  }
  return told;
}

const HIDING = compile({
  assets: { access: CONFIG.assets.access.map((role) => ({ ...role, fields: { ...role.fields, tenant: 2 } })) },
});
const DEPLOYMENTS = {
  "the source by a hashed _id": [{ assets: LAYOUTS.hashed }],
  "the targets by tenant and _id": [{ projects: LAYOUTS.ranged }],
  "both by tenant and _id": [BOTH_RANGED],
  "both by a key that the user may not read": [{ projects: LAYOUTS.byTenant, assets: LAYOUTS.byTenant }, HIDING],
};

for (const [name, [layouts, rules = policy]] of Object.entries(DEPLOYMENTS)) {
  test(`with ${name} sharded, each call does as on one server, in a transaction too`, async () => {
    const sharded = await cluster.database(layouts);
    const calls = callsFor({ _id: 12 }, {});
    calls.permissions = (on, o) => on.permissions([11, 21, 22], o);
    calls.accessFilter = (on, o) => on.accessFilter("update", o);
    await load(sharded, DATA);
    await assertSpread(sharded, ...Object.keys(layouts));
    for (const isInTransaction of [false, true]) {
      const wanted = await story(single, rules, calls, isInTransaction);
      assert.ok(Object.values(wanted).filter(([, error]) => error).length < 4);
      assert.deepEqual(await story(sharded, rules, calls, isInTransaction), wanted);
    }

    const assets = { $lookup: { from: "assets", localField: "_id", foreignField: "projectID", as: "assets" } };
    const stages = [
      assets,
      { $set: { assets: { $sortArray: { input: "$assets", sortBy: sort } } } },
      { $unionWith: { coll: "assets", pipeline: [{ $sort: sort }] } },
    ];
    const joined = async (on) => {
      await load(on, DATA);
      const guarded = await policy.guard(on, ann).collection("projects").aggregate(stages).toArray();
      assert.deepEqual(
        await on
          .collection("projects")
          .aggregate(policy.pipeline("projects", ann, stages))
          .toArray(),
        guarded,
      );
      return guarded;
    };
    assert.deepEqual(await joined(sharded), await joined(single));
  });
}

describe("a call reaches one shard of the source", () => {
  const inTenant = (role) => ({ ...role, filter: { ...role.filter, tenant: "%%tenant" } });
  const clock = {
    role: "expired",
    filter: { $expr: { $lt: ["$until", "$$NOW"] }, until: { $exists: true } },
    document: None,
  };
  const access = [clock, ...CONFIG.assets.access];
  const CASES = {
    "when its filter has the shard key": [access, callsFor(mine, { tenant: "a" })],
    "when the roles all fix the shard key": [access.map(inTenant), callsFor({ _id: 12 }, {})],
    "under one relation": [[inTenant(CONFIG.assets.access[0])], callsFor({ _id: 12 }, {})],
    "under a local role": [[inTenant({ role: "member", ...all })], callsFor({ _id: 12 }, {})],
  };
  for (const [name, [roles, calls]] of Object.entries(CASES)) {
    test(name, async () => {
      for (const [targets, isInTransaction] of [[256], [0], [0, true]]) {
        const rules = compile({ assets: { access: roles } }, withThresholds({ targets, unlimited: targets, spare: 0 }));
        const assets = rules.guard(db, ann).collection("assets");
        await load(db, DATA);
        // The first calls learn the shard key and the collation.
        await inTransaction(client, (o) => assets.findOne({}, o));
        const send = (call) =>
          outcomeOf(() => (isInTransaction ? inTransaction(client, (o) => call(assets, o)) : call(assets, {})));
        for (const [label, call] of Object.entries(calls)) {
          let outcome;
          const reached = await cluster.reached(db, "assets", async () => (outcome = await send(call)));
          assert.equal(
            outcome.error?.name,
            label === "refused update" && roles[0].role !== "member" ? "AuthorizationError" : undefined,
            label,
          );
          assert.deepEqual(
            reached,
            ["shard1"],
            `${label}, with ${targets} as few keys, ${isInTransaction ? "in" : "outside"} a transaction`,
          );
        }
      }
    });
  }

  test("and without either, both", async () => {
    await load(db, DATA);
    const count = () => policy.guard(db, ann).collection("assets").countDocuments({});
    assert.deepEqual(await cluster.reached(db, "assets", count), ["shard0", "shard1"]);
  });

  test("pipeline() does where the config states the key", async () => {
    await load(db, DATA);
    const stated = compile({ assets: { ...CONFIG.assets, shardKey: LAYOUTS.ranged.key } });
    for (const query of [{}, { limit: 30 }]) {
      const stages = stated.pipeline("assets", ann, { filter: { tenant: "a" }, sort, ...query });
      const read = async () =>
        assert.deepEqual(ids(await db.collection("assets").aggregate(stages).toArray()), [11, 12, 13, 21]);
      assert.deepEqual(await cluster.reached(db, "assets", read), ["shard1"]);
    }
  });
});

test("a shardKey must be one", () => {
  for (const shardKey of ["tenant", ["tenant"], {}, { tenant: -1 }, { $tenant: 1 }, { tenant: true }])
    assert.throws(() => compile({ assets: { access: [], shardKey } }), {
      code: "INVALID_CONFIG",
      path: /^assets\.shardKey/,
    });
});

describe("in a transaction", () => {
  test("the user's own writes to a target count, and are undone with it", async () => {
    await load(db, DATA);
    const guard = policy.guard(db, ann);
    const attempt = inTransaction(client, async (o) => {
      await guard.collection("projects").insertOne({ _id: 7, tenant: "z", owner: "ann" }, o);
      await guard.collection("assets").insertOne({ _id: 71, tenant: "a", projectID: 7 }, o);
      await guard.collection("projects").deleteOne({ _id: 1 }, o);
      assert.deepEqual(
        ids(
          await guard
            .collection("assets")
            .find({ cost: null }, { sort, ...o })
            .toArray(),
        ),
        [11, 12, 13, 21, 31, 71],
      );
      throw new Error("undo");
    });
    await assert.rejects(attempt, /undo/);
    assert.deepEqual(await stored(db, "projects"), DATA.projects);
  });

  test("a read that ends before the other shard has answered does not abort it", async () => {
    const many = Array.from({ length: 3000 }, (_, index) => ({ _id: 100 + index, tenant: "z", by: "zed" }));
    await load(db, { ...DATA, assets: [...DATA.assets, ...many] });
    const assets = policy.guard(db, amy).collection("assets");
    for (let time = 0; time < 20; time++) {
      await inTransaction(client, async (o) => {
        assert.equal((await assets.findOne({ n: 2 }, o))._id, 22);
        await assets.updateOne({ n: 2 }, { $inc: { cost: 1 } }, o);
      });
    }
  });

  test("a user with many keys has only those of the documents listed", async () => {
    const many = Array.from({ length: 600 }, (_, index) => ({ _id: 100 + index, tenant: "z", owner: "ann" }));
    await load(db, { ...DATA, projects: [...DATA.projects, ...many] });
    const assets = policy.guard(db, ann).collection("assets");
    for (const filter of [{ _id: 12 }, { n: 2 }]) {
      const sent = await commandsOf(client, () =>
        inTransaction(client, async (o) => assert.equal((await assets.findOne(filter, o))._id, 12)),
      );
      assert.ok(sent.every(({ command }) => JSON.stringify(command.pipeline ?? []).length < 1500));
    }
  });

  test("a lookup by _id alone can be sorted", async () => {
    await load(db, DATA);
    const assets = compile({ assets: { access: [{ role: "all", ...all }] } })
      .guard(db, ann)
      .collection("assets");
    assert.equal((await assets.findOne({ _id: 12 }, { sort: { n: 1 } }))._id, 12);
  });

  test("trees and chains hold, for reads and for moves", async () => {
    const tree = { target: "folders", targetFilter: { owner: "%%id" }, targetField: "_id", parentField: "parent" };
    const team = { target: "teams", targetFilter: { members: "%%id" }, targetField: "_id", localField: "team" };
    const config = {
      folders: { access: [{ role: "owner", collection: { ...tree, localField: "_id" }, ...all }] },
      projects: { access: [{ role: "member", collection: team }] },
      assets: { access: [{ role: "member", collection: { ...OWNED, targetFilter: {}, targetRoles: ["member"] } }] },
    };
    const folders = [
      { _id: 1, owner: "ann" },
      ...[2, 3, 4, 5].map((_id) => ({ _id, parent: _id - 1 })),
      { _id: 6, owner: "zed" },
      { _id: 7, parent: 6 },
    ];
    const teams = [1, 2, 3, 4].map((_id) => ({ _id, members: _id === 2 ? ["zed"] : ["ann"] }));
    for (const targets of [1, 256]) {
      await load(db, { ...DATA, folders, teams, projects: DATA.projects.map((one) => ({ ...one, team: one._id })) });
      await assertSpread(db, "folders");
      const guard = compile(config, withThresholds({ targets })).guard(db, ann);
      const on = guard.collection("folders");
      await inTransaction(client, async (o) => {
        assert.deepEqual(await guard.collection("assets").distinct("projectID", {}, o), [1, 3]);
        assert.deepEqual(ids(await on.find({}, { sort, ...o }).toArray()), [1, 2, 3, 4, 5]);
        assert.equal(await on.findOne({ _id: 7 }, o), null);
        for (const parent of [7, 5])
          await assert.rejects(on.updateMany({ _id: 3 }, { $set: { parent } }, o), { code: "UNAUTHORIZED" });
        assert.equal((await on.updateMany({ _id: { $in: [4, 5] } }, { $set: { parent: 2 } }, o)).modifiedCount, 2);
      });
    }
  });

  test("pipeline() probes targets that are not sharded, and fails clearly where the server allows no $lookup", async () => {
    const other = await cluster.database({ assets: LAYOUTS.ranged });
    const stated = compile({ assets: { ...CONFIG.assets, shardKey: LAYOUTS.ranged.key } });
    const read = async (on, rules) => {
      await load(on, DATA);
      const stages = rules.pipeline("assets", ann, { sort }, { inTransaction: true });
      return inTransaction(client, (o) => on.collection("assets").aggregate(stages, o).toArray()).then(
        ids,
        ({ message }) => message,
      );
    };
    assert.deepEqual(await read(other, stated), [11, 12, 13, 21, 31]);
    for (const [on, rules] of [
      [other, policy],
      [db, stated],
    ])
      assert.match(String(await read(on, rules)), /^11,12,13,21,31$|cannot be sharded/);
  });
});

describe("a change of shard key", () => {
  const member = { role: "member", filter: { tenant: { $in: "%%tenants" } }, ...all };
  const as = (...tenants) =>
    compile({ assets: { access: [member] } })
      .guard(db, { tenants })
      .collection("assets");
  const moved = { $set: { tenant: "z" } };
  const MOVES = {
    updateOne: (on) => on.updateOne(mine, moved),
    "updateOne by _id alone": (on) => on.updateOne({ _id: 12 }, moved),
    "a pipeline": (on) => on.updateOne(mine, [moved]),
    replaceOne: (on) => on.replaceOne(mine, { tenant: "z" }),
    findOneAndUpdate: (on) => on.findOneAndUpdate({ n: 2, projectID: 1 }, moved),
    bulkWrite: (on) => on.bulkWrite([{ updateOne: { filter: mine, update: moved } }]),
    "a transaction": (on) => inTransaction(client, (o) => on.updateOne(mine, moved, o)),
  };
  for (const [name, move] of Object.entries(MOVES)) {
    test(`by ${name} is judged as any update`, async () => {
      await load(db, DATA);
      await refusedIn(db, "assets", () => move(as("a")));
      await move(as("a", "z"));
      const held = await Promise.all(
        cluster.shards.map((one) => one.db(db.databaseName).collection("assets").countDocuments({ _id: 12 })),
      );
      assert.deepEqual(held, [1, 0]);
    });
  }
});

describe("chunks that move", () => {
  test("an orphan is not read, and gives no role", async (t) => {
    await load(db, DATA);
    const first = cluster.shards[0].db(db.databaseName);
    t.after(() =>
      Promise.all(["projects", "assets"].map((name) => first.collection(name).deleteMany({ tenant: "a" }))),
    );
    // Amy's project as it once was, and an asset that has been deleted.
    await first.collection("projects").insertOne({ _id: 2, tenant: "a", owner: "zed" });
    await first.collection("assets").insertOne({ _id: 29, tenant: "a", projectID: 3 });
    for (const targets of [0, 256]) {
      const assets = compile(CONFIG, withThresholds({ targets })).guard(db, zed).collection("assets");
      const attempts = async (o) => {
        for (const strategy of ["auto", "perDocument", "fromTarget"])
          assert.deepEqual(ids(await assets.find({}, { sort, limit: 30, strategy, ...o }).toArray()), [31, 32, 33]);
        assert.equal(await assets.countDocuments({}, o), 3);
        assert.equal((await assets.updateMany({ projectID: 2 }, { $inc: { n: 1 } }, o)).matchedCount, 0);
        await assert.rejects(assets.insertOne({ tenant: "a", projectID: 2 }, o), { code: "UNAUTHORIZED" });
      };
      await attempts({});
      await inTransaction(client, attempts);
    }
  });

  test("reads and writes lose, repeat and leak nothing meanwhile", async (t) => {
    const moving = await cluster.database(BOTH_RANGED);
    const assets = Array.from({ length: 300 }, (_, _id) => ({
      _id,
      tenant: _id % 2 ? "a" : "z",
      projectID: 1 + (_id % 3),
      n: 0,
    }));
    await load(moving, { projects: DATA.projects, assets });
    const guarded = policy.guard(moving, ann).collection("assets");
    const wanted = ids(assets.filter(({ projectID }) => projectID === 1));
    let [isMoving, increments] = [true, 0];
    const work = async () => {
      while (isMoving) {
        assert.deepEqual(
          ids(await guarded.find({}, { batchSize: 7 }).toArray()).sort((a, b) => a - b),
          wanted,
        );
        assert.equal(await guarded.countDocuments({}), wanted.length);
        assert.equal((await guarded.updateMany({}, { $inc: { n: 1 } })).modifiedCount, wanted.length);
        increments++;
      }
    };
    const move = async () => {
      for (const to of ["shard0", "shard1", "shard0", "shard1"])
        for (const name of ["assets", "projects"]) await moveChunk(moving, name, { tenant: "a", _id: 1 }, to);
    };
    await Promise.all([work(), move().finally(() => (isMoving = false))]);
    t.diagnostic(`${increments} rounds`);
    assert.ok(increments > 1);
    assert.deepEqual(
      await stored(moving, "assets"),
      assets.map((one) => ({ ...one, n: one.projectID === 1 ? increments : 0 })),
    );
  });
});

test("the first write to a database can need the server's time, a pipeline and a projection", async () => {
  const role = { role: "author", filter: { $expr: { $gt: ["$until", "$$NOW"] } }, ...all };
  const until = new Date(Date.now() + 3_600_000);
  const options = { upsert: true, returnDocument: "after", projection: { _id: 0, twice: { $add: ["$n", "$n"] } } };
  for (const [write, wanted] of [
    [(on) => on.insertOne({ _id: 1, until }), { acknowledged: true, insertedId: 1 }],
    [(on) => on.findOneAndUpdate({ _id: 1 }, [{ $set: { until, n: 2 } }], options), { twice: 4 }],
    [async (on) => (await on.bulkWrite([{ deleteOne: { filter: { _id: 1 } } }])).deletedCount, 0],
    [(on) => inTransaction(client, (o) => on.countDocuments({}, o)), 0],
  ])
    assert.deepEqual(
      await write(
        compile({ notes: { access: [role] } })
          .guard(await cluster.database(), {})
          .collection("notes"),
      ),
      wanted,
    );
});

test("a router's refusal quotes neither the roles nor a hidden value", async () => {
  await load(db, {
    assets: [
      { _id: 1, tenant: MARKER, by: "ann", n: 1 },
      { _id: 2, tenant: MARKER, by: "ann", n: 1 },
    ],
  });
  const blind = (await cluster.connect()).db(db.databaseName);
  blind.command = async (given, options) => (given.explain ? {} : db.command(given, options));
  const role = {
    role: "author",
    filter: { by: "%%id", tenant: "%%tenant" },
    fields: { tenant: 4 },
    allowTransfer: true,
    ...all,
  };
  const rules = compile({ assets: { access: [role] } });
  const errors = [];
  for (const on of [db, blind]) {
    const assets = rules.guard(on, { id: "ann", tenant: MARKER }).collection("assets");
    const collation = { locale: "en" };
    for (const write of [
      () => assets.updateMany({}, { $set: { tenant: "z" } }),
      () => assets.updateOne({ _id: 1 }, { $set: { tenant: ["z"] } }),
      () => assets.findOneAndUpdate({ n: 1 }, { $set: { x: 1 } }, { collation }),
      () => assets.updateOne({ n: 5, x: { $all: [] } }, { $set: { x: 1 } }, { upsert: true }),
    ]) {
      const outcome = await outcomeOf(write);
      assertNothingHidden(outcome, String(write));
      errors.push(outcome.error?.name);
    }
  }
  assert.ok(errors.filter((name) => name === "MongoServerError").length > 2);
});

describe("calls that could crash a router", () => {
  test("a lookup of a sharded collection that looks up an unsharded one", async () => {
    const grants = { target: "grants", targetFilter: { to: "%%id" }, targetField: "project", localField: "_id" };
    const shardKey = LAYOUTS.ranged.key;
    const rules = compile({
      projects: { shardKey, access: [{ role: "owner", collection: grants }] },
      assets: {
        shardKey,
        access: [{ role: "owner", collection: { ...OWNED, targetFilter: {}, targetRoles: ["owner"] } }],
      },
    });
    await load(db, { ...DATA, grants: [{ to: "ann", project: 1 }] });
    const join = {
      from: "assets",
      localField: "_id",
      foreignField: "projectID",
      pipeline: [{ $count: "n" }],
      as: "all",
    };
    const reads = [
      ["projects", [{ $sort: sort }, { $lookup: join }, { $project: { all: 1 } }], [{ _id: 1, all: [{ n: 3 }] }]],
      ["assets", [{ $sort: sort }, { $limit: 2 }, { $project: { _id: 1 } }], [{ _id: 11 }, { _id: 12 }]],
    ];
    for (const [name, stages, wanted] of reads) {
      for (const strategy of ["auto", "perDocument", "fromTarget"]) {
        assert.deepEqual(await rules.guard(db, ann).collection(name).aggregate(stages, { strategy }).toArray(), wanted);
        const pipeline = rules.pipeline(name, ann, stages, { strategy });
        assert.deepEqual(await db.collection(name).aggregate(pipeline).toArray(), wanted);
      }
    }
  });

  test("a move to another shard under a collation", async () => {
    await load(db, DATA);
    const assets = policy.guard(db, ann).collection("assets");
    const collation = { locale: "en", strength: 2 };
    const move = (more) => assets.updateOne({ tenant: "a", n: 2, by: "ann" }, { $set: { tenant: "z" } }, more);
    if ((await db.command({ hello: 1 })).maxWireVersion < 25) {
      await assert.rejects(move({ collation }), { code: 72 });
      assert.deepEqual(await stored(db, "assets"), DATA.assets);
      assert.equal((await move({ collation: { locale: "simple" } })).modifiedCount, 1);
    } else assert.equal((await move({ collation })).modifiedCount, 1);
  });
});

describe("watch", () => {
  before(() => keepImages(db, "assets"));

  async function eventsOf(rules, write, count) {
    await load(db, DATA);
    // A router starts a stream at the last time that it has heard of.
    await db.collection("teams").insertOne({}, { writeConcern: { w: "majority" } });
    const stream = rules.guard(db, ann).collection("assets").watch([], QUICKLY);
    try {
      await stream.opened();
      await write(db.collection("assets"));
      const events = [];
      while (events.length < count) events.push(await stream.next());
      await sleep(100);
      assert.equal(await stream.tryNext(), null);
      return events.map(({ operationType, documentKey }) => [operationType, documentKey]);
    } finally {
      await stream.close();
    }
  }

  test("gives the user's changes on both shards, and none of a stranger's document with the same _id", async () => {
    const write = async (on) => {
      await on.insertOne({ _id: 12, tenant: "z", projectID: 3 });
      await on.updateMany({ _id: 12 }, { $inc: { n: 1 } });
      await on.deleteOne({ _id: 12, tenant: "z" });
      await on.updateOne({ _id: 13, tenant: "a" }, { $set: { tenant: "z" } });
    };
    const events = await eventsOf(policy, write, 3);
    assert.deepEqual(events[0], ["update", mine]);
    assert.deepEqual(events.slice(1).sort(), [
      ["delete", { tenant: "a", _id: 13 }],
      ["insert", { tenant: "z", _id: 13 }],
    ]);
  });

  test("a document that comes into view shows nothing of the shard key that it had, and its token resumes", async () => {
    const hidden = [41, 42].map((_id) => ({ _id, tenant: "another", projectID: 3 }));
    await load(db, { ...DATA, assets: [...DATA.assets, ...hidden] });
    await db.collection("teams").insertOne({}, { writeConcern: { w: "majority" } });
    const assets = policy.guard(db, ann).collection("assets");
    const stages = [{ $match: { operationType: "insert" } }];
    async function firstTwo(options, write) {
      const stream = assets.watch(stages, { ...QUICKLY, ...options });
      await stream.opened();
      await write?.();
      return Promise.resolve([await stream.next(), await stream.next()]).finally(() => stream.close());
    }
    const events = await firstTwo({}, () =>
      inTransaction(client, async (options) => {
        for (const { _id, tenant } of hidden)
          await db.collection("assets").updateOne({ _id, tenant }, { $set: { tenant: "a", projectID: 1 } }, options);
      }),
    );
    const keys = hidden.map(({ _id }) => ({ tenant: "a", _id }));
    assert.deepEqual(
      events.map(({ documentKey }) => documentKey),
      keys,
    );
    for (const { _id } of events) assert.ok(!Buffer.from(_id._data, "hex").includes("another"));
    assert.deepEqual(await firstTwo({ resumeAfter: events[0]._id }), events);
  });

  test("is refused where a role hides the shard key", () =>
    assert.rejects(
      eventsOf(HIDING, (on) => on.updateOne(mine, { $inc: { n: 1 } }), 1),
      { code: "UNSAFE_QUERY", message: /hides "tenant"/ },
    ));
});

test("Mongoose saves, populates and commits", async (t) => {
  await load(db, DATA);
  const connection = mongoose.createConnection(cluster.uri, { dbName: db.databaseName });
  t.after(() => connection.destroy());
  const { runAs } = guardMongoose(policy, connection);
  const settings = { versionKey: false, strict: false };
  const Project = connection.model(
    "Project",
    new mongoose.Schema({ _id: Number, tenant: String, owner: String }, settings),
  );
  const fields = { _id: Number, tenant: String, n: Number, projectID: { type: Number, ref: "Project" } };
  const Asset = connection.model("Asset", new mongoose.Schema(fields, { ...settings, shardKey: { tenant: 1 } }));
  await Promise.all([Project.init(), Asset.init()]);
  await runAs(ann, async () => {
    await assert.rejects(Project.create({ _id: 3, tenant: "a", owner: "ann" }), { code: 11000 });
    await connection.transaction(async (session) => {
      await Project.create([{ _id: 7, tenant: "z", owner: "ann" }], { session });
      const asset = await Asset.findById(12).session(session);
      await asset.set({ projectID: 7, tenant: "z" }).save();
    });
    const asset = await Asset.findByIdAndUpdate(12, { $inc: { n: 1 } }, { returnDocument: "after" }).populate(
      "projectID",
    );
    assert.deepEqual([asset.tenant, asset.n, asset.projectID.owner], ["z", 3, "ann"]);
    assert.equal(await Asset.findById(32), null);
  });
});
