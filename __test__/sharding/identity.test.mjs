// Two shards can hold the same `_id`. A user who chooses one so must gain nothing by it.
import assert from "node:assert/strict";
import { beforeEach, describe, test } from "node:test";
import { MongoBulkWriteError, MongoServerError } from "mongodb";
import { compile } from "rolepipe";
import { shard } from "../../scripts/shards.mjs";
import { ann, assertSpread, BOTH_RANGED, CONFIG, DATA, OWNED, policy, testCluster, zed } from "../support/cluster.mjs";
import { commandsOf, ids, inTransaction, load, stored } from "../support/database.mjs";
import { Read, ReadWrite } from "../support/policies.mjs";
import { LAYOUTS } from "../support/layouts.mjs";

const cluster = await testCluster();
const { client } = cluster;
const db = await cluster.database({ ...BOTH_RANGED, notes: LAYOUTS.ranged });
const all = { document: ReadWrite, delete: true };
const DUPLICATE = { name: "MongoServerError", code: 11000, keyPattern: { _id: 1 } };

/** The same database, for a client that is never told a shard key, or only a wrong one. */
async function misled(paths) {
  const real = (await cluster.connect()).db(db.databaseName);
  const explained = { shards: { one: { stages: [{ $merge: { on: paths, targetCollectionVersion: {} } }] } } };
  const command = async (given, options) => (given.explain ? (paths ? explained : {}) : real.command(given, options));
  return Object.assign(Object.create(real), { command });
}

describe("a target with a stranger's _id", () => {
  beforeEach(() => load(db, DATA));
  const taken = { _id: 3, tenant: "a", owner: "ann" };
  const mine = (_id) => ({ ...taken, _id });
  const projects = policy.guard(db, ann).collection("projects");
  const { _id, ...body } = taken;

  const WAYS = {
    insertOne: (on, options) => on.insertOne({ ...taken }, options),
    insertMany: (on, options) => on.insertMany([{ ...taken }], options),
    "an upsert": (on, options) => on.updateOne({ _id, tenant: "a" }, { $set: body }, { upsert: true, ...options }),
    "an upsert in a trial": (on, options) =>
      on.updateOne({ _id, tenant: "a" }, { $set: body, $currentDate: { at: true } }, { upsert: true, ...options }),
    replaceOne: (on, options) => on.replaceOne({ _id }, body, { upsert: true, ...options }),
    findOneAndUpdate: (on, options) =>
      on.findOneAndUpdate({ _id }, { $set: body }, { upsert: true, returnDocument: "after", ...options }),
    "a bulk insert": (on, options) => on.bulkWrite([{ insertOne: { document: { ...taken } } }], options),
    "a bulk upsert": (on, options) =>
      on.bulkWrite([{ updateOne: { filter: { _id }, update: { $set: body }, upsert: true } }], options),
  };
  for (const [name, write] of Object.entries(WAYS)) {
    test(`is refused as a duplicate key, by ${name}`, async () => {
      await assertSpread(db, "projects", "assets");
      const blind = policy.guard(await misled(), ann).collection("projects");
      await assert.rejects(write(projects), { code: 11000 });
      await assert.rejects(write(blind), { code: 11000 });
      await assert.rejects(
        inTransaction(client, (options) => write(projects, options)),
        { code: 11000 },
      );
      assert.deepEqual(await stored(db, "projects"), DATA.projects);
      const assets = await policy.guard(db, ann).collection("assets").find({ projectID: 3 }).toArray();
      assert.deepEqual(
        assets.map(({ _id, cost }) => [_id, cost]),
        [[31, undefined]],
      );
    });
  }

  test("is refused in a transaction that began before the stranger's was stored", async () => {
    await inTransaction(client, async (options) => {
      await projects.insertOne(mine(7), options);
      await db.collection("projects").insertOne({ _id: 8, tenant: "z", owner: "zed" });
      await assert.rejects(projects.insertOne(mine(8), options), DUPLICATE);
      // What the transaction has deleted is still there for others, and its _id is free all the same.
      await projects.deleteOne({ _id: 1, tenant: "a" }, options);
      await projects.insertOne({ _id: 1, tenant: "z", owner: "ann" }, options);
    });
    const tenants = (await stored(db, "projects")).map(({ _id, tenant }) => `${_id}${tenant}`);
    assert.deepEqual(tenants, ["1z", "2a", "3z", "7a", "8z"]);
  });

  test("the bare driver would have stored it", async () => {
    await db.collection("projects").insertOne({ ...taken });
    assert.equal(await db.collection("projects").countDocuments({ _id }), 2);
  });

  test("the errors and what is stored are as on a collection that is not sharded", async () => {
    const twin = db.collection("twin");
    const insert = (document) => ({ insertOne: { document } });
    const outcome = async (write, on, name) => {
      await load(db, { [name]: DATA.projects });
      const error = await write(on).then(assert.fail, (thrown) => thrown);
      const { code, keyValue, writeErrors, result, message } = error;
      const failed = writeErrors?.map((one) => [one.index, one.code]);
      const text = message.replace(name, "");
      return [error.constructor, code, keyValue, text, failed, result && { ...result }, await stored(db, name)];
    };
    const other = { ...mine(7), tenant: "z" };
    for (const write of [
      (on) => on.insertOne({ ...taken }),
      ...[true, false].flatMap((ordered) => [
        (on) => on.insertMany([mine(7), { ...taken }, mine(8), { ...other }], { ordered }),
        (on) => on.insertMany([mine(7), { ...other }], { ordered }),
        (on) =>
          on.bulkWrite(
            [insert(mine(7)), { deleteOne: { filter: { _id: 1 } } }, insert({ ...taken }), insert(mine(8))],
            { ordered },
          ),
      ]),
    ]) {
      const wanted = await outcome(write, twin, "twin");
      assert.ok([MongoServerError, MongoBulkWriteError].includes(wanted[0]));
      assert.deepEqual(await outcome(write, projects, "projects"), wanted, String(write));
    }
  });

  test("an _id that the same bulk write has freed can be taken, on another shard", async () => {
    const moved = { _id: 1, tenant: "z", owner: "ann" };
    await projects.bulkWrite([{ deleteOne: { filter: { _id: 1 } } }, { insertOne: { document: moved } }]);
    assert.deepEqual(await db.collection("projects").find({ _id: 1 }).toArray(), [moved]);
  });

  test("a user who may not insert it does not learn that the _id is taken", () =>
    assert.rejects(projects.insertOne({ ...taken, owner: "zed" }), { name: "AuthorizationError" }));

  test("an _id that was made for the document is looked for too, since one can be guessed", async () => {
    const guessed = (await cluster.connect({ pkFactory: { createPk: () => 3 } })).db(db.databaseName);
    await assert.rejects(
      policy
        .guard(guessed, ann)
        .collection("projects")
        .insertOne({ ...body }),
      DUPLICATE,
    );
  });

  const paired = { ...OWNED, targetField: ["_id", "tenant"], localField: ["projectID", "tenant"] };
  const withKey = (more) => ({
    projects: { ...CONFIG.projects, ...more },
    assets: { access: [{ role: "owner", collection: paired }] },
  });

  test("a key that includes the shard key gets no warning", () => assert.deepEqual(compile(withKey()).lint(), []));

  test("a key that includes the shard key needs no look-up, and keeps the two apart", async () => {
    const guard = compile(withKey()).guard(db, ann);
    await guard.collection("projects").insertOne(mine(9));
    const reached = await cluster.reached(db, "projects", async () => {
      const sent = await commandsOf(client, () => guard.collection("projects").insertOne({ ...taken }));
      assert.deepEqual(
        sent.map(({ name }) => name),
        ["explain", "insert"],
      );
    });
    assert.deepEqual(reached, ["shard1"]);
    assert.deepEqual(ids(await guard.collection("assets").find({}).sort({ _id: 1 }).toArray()), [11, 12, 13]);
    const moving = guard.collection("projects").updateOne({ _id: 3 }, { $set: { tenant: "z" } });
    await assert.rejects(moving, { code: 11000 });
  });

  test("a key that is stated wrongly, or has been refined since it was learned, does not skip the look-up", async () => {
    const other = await cluster.database({ projects: { key: { region: 1 }, begin: [{ region: "m" }] } });
    await other.collection("projects").insertOne({ _id: 3, tenant: "a", region: "z", owner: "zed" });
    const real = (await cluster.connect()).db(other.databaseName);
    const refusal = new MongoServerError({ code: 13, errmsg: "not authorized" });
    const stale = { shards: { one: { stages: [{ $merge: { on: ["_id", "tenant"], targetCollectionVersion: {} } }] } } };
    const answers = [stale];
    const commands = {
      stated: () => Promise.reject(refusal),
      learned: async (given, options) => answers.pop() ?? real.command(given, options),
    };
    for (const explain of Object.values(commands)) {
      const command = (given, options) => (given.explain ? explain(given, options) : real.command(given, options));
      const on = Object.assign(Object.create(real, { client: { value: Object.create(real.client) } }), { command });
      const guarded = compile(withKey({ shardKey: { tenant: 1 } }))
        .guard(on, ann)
        .collection("projects");
      await assert.rejects(guarded.insertOne({ ...taken, region: "a" }), DUPLICATE);
    }
    assert.equal(answers.length, 0);
  });
});

const [hers, his] = [ann, zed].map(({ id, tenant }) => ({ _id: 1, tenant, by: id, n: 1, text: `of ${id}` }));
const accept = () => true;
const ROLES = {
  "a local role": { filter: { by: "%%id" } },
  "a validator": { filter: { by: "%%id" }, validators: { update: { validator: accept }, delete: accept } },
  "a relation": { collection: { ...OWNED, targetField: "owner", localField: "by" } },
  // Only the server can work out `$currentDate`.
  "a trial": { filter: { by: "%%id", at: { $ne: 1 } } },
};
const change = { $inc: { n: 1 }, $currentDate: { at: true } };
const WRITES = {
  updateOne: [(on, options) => on.updateOne({ _id: 1 }, change, options), 2],
  updateMany: [(on, options) => on.updateMany({}, change, options), 2],
  replaceOne: [(on, options) => on.replaceOne({ _id: 1 }, { ...hers, n: 2 }, options), 2],
  findOneAndUpdate: [
    (on, options) => on.findOneAndUpdate({ _id: 1 }, change, { returnDocument: "after", ...options }),
    2,
  ],
  findOneAndDelete: [(on, options) => on.findOneAndDelete({ _id: 1 }, options)],
  deleteOne: [(on, options) => on.deleteOne({ _id: 1 }, options)],
  deleteMany: [(on, options) => on.deleteMany({}, options)],
  "a bulk update and delete": [
    (on, options) =>
      on.bulkWrite(
        [{ updateOne: { filter: { _id: 1 }, update: change } }, { deleteOne: { filter: { _id: 1 } } }],
        options,
      ),
  ],
};

for (const [roleName, role] of Object.entries(ROLES)) {
  describe(`a document with a stranger's _id, under ${roleName}`, () => {
    const own = compile({ notes: { access: [{ role: "author", ...all, ...role }] } });
    const notes = own.guard(db, ann).collection("notes");
    const storedIn = (tenant) => db.collection("notes").find({ tenant }).toArray();

    test("no read shows the other", async () => {
      await load(db, { projects: DATA.projects, notes: [his] });
      await notes.insertOne({ ...hers });
      await assertSpread(db, "notes");
      for (const options of [{}, { limit: 1 }, { strategy: "fromTarget" }, { strategy: "perDocument" }])
        for (const filter of [{}, { _id: 1 }]) assert.deepEqual(await notes.find(filter, options).toArray(), [hers]);
      assert.equal((await notes.permissions([1]))[0].role, "author");
      assert.equal((await notes.explainAccess(1)).role, "author");
    });

    for (const [name, [write, n]] of Object.entries(WRITES)) {
      test(`${name} writes only the user's own`, async () => {
        for (const attempt of [() => write(notes), () => inTransaction(client, (options) => write(notes, options))]) {
          await load(db, { notes: [his, hers] });
          assert.doesNotMatch(JSON.stringify(await attempt()), /zed/);
          assert.deepEqual(await storedIn("z"), [his]);
          assert.deepEqual(
            (await storedIn("a")).map((note) => note.n),
            n ? [n] : [],
          );
        }
      });
    }

    test("a missing or wrong shard key can fail a write, and reaches no other document", async () => {
      let written = 0;
      for (const paths of [undefined, ["_id", "n"]]) {
        const guarded = own.guard(await misled(paths), ann).collection("notes");
        for (const [write, n] of Object.values(WRITES)) {
          await load(db, { notes: [his, hers] });
          const outcome = await write(guarded).catch((error) => error);
          const isRefused = outcome instanceof Error;
          if (isRefused) assert.match(outcome.message, /shard key|one shard|same _id/);
          else written++;
          assert.doesNotMatch(JSON.stringify(outcome), /zed/);
          assert.deepEqual(await storedIn("z"), [his]);
          assert.deepEqual(
            (await storedIn("a")).map((note) => note.n),
            isRefused ? [1] : n ? [n] : [],
          );
        }
      }
      assert.ok(written > 3);
    });
  });
}

describe("two documents of one user with the same _id", () => {
  const both = [hers, { ...his, by: "ann", isLocked: true }];
  const under = (validator, on = db) =>
    compile({
      notes: {
        access: [
          { role: "author", filter: { by: "%%id" }, ...all, validators: { update: { validator }, delete: accept } },
        ],
      },
    })
      .guard(on, ann)
      .collection("notes");
  const counts = async () => (await stored(db, "notes", { sort: { tenant: 1 } })).map(({ n }) => n);
  beforeEach(() => load(db, { notes: both }));

  test("a write to many writes each once, and a write to one writes one", async () => {
    assert.equal((await under(accept).updateMany({}, { $inc: { n: 1 } })).modifiedCount, 2);
    assert.deepEqual(await counts(), [2, 2]);
    await under(accept).updateOne({ _id: 1 }, { $inc: { n: 1 } }, { sort: { tenant: 1 } });
    await under(accept).bulkWrite([{ updateOne: { filter: { _id: 1, tenant: "a" }, update: { $inc: { n: 1 } } } }]);
    assert.deepEqual(await counts(), [4, 2]);
    assert.equal((await under(accept).deleteMany({})).deletedCount, 2);
  });

  test("without the key, a write to many fails rather than miss one of them", async () => {
    const notes = under(accept, await misled());
    for (const write of [() => notes.deleteMany({}), () => notes.updateMany({}, { $inc: { n: 1 } })])
      await assert.rejects(write, { code: "WRITE_CONFLICT", message: /State the collection's shardKey/ });
    assert.deepEqual(await counts(), [1, 1]);
  });

  test("one that a validator protects is not written along with the other, whatever is known of the key", async () => {
    for (const on of [db, await misled()]) {
      const notes = under((_, note) => !note.isLocked, on);
      const operation = {
        updateOne: { filter: { _id: 1, $expr: { $ne: [{ $toInt: "$n" }, 0] } }, update: { $inc: { n: 1 } } },
      };
      for (let time = 0; time < 4; time++)
        await notes.bulkWrite([operation]).catch((error) => assert.match(error.code, /UNAUTHORIZED|WRITE_CONFLICT/));
      assert.equal((await counts())[1], 1);
    }
  });
});

test("a page that is fetched by its _ids has no stranger's document, on any branch", async () => {
  const banned = { role: "banned", document: 0, collection: { ...OWNED, targetFilter: { banned: "%%id" } } };
  const access = [
    banned,
    { role: "owner", collection: OWNED },
    { role: "uploader", filter: { by: "%%id" }, document: Read },
  ];
  const copies = DATA.assets
    .filter(({ tenant }) => tenant === "a")
    .map((asset) => ({ ...asset, tenant: "z", projectID: 4 }));
  await load(db, {
    projects: [...DATA.projects, { _id: 4, tenant: "z", banned: "ann" }],
    assets: [...DATA.assets, ...copies],
  });
  for (const targets of [0, 256]) {
    const assets = compile({ assets: { access } }, { [Symbol.for("rolepipe.thresholds")]: { targets } })
      .guard(db, ann)
      .collection("assets");
    for (const options of [{}, { batchSize: 50 }]) {
      const page = await assets.find({}, { sort: { _id: 1 }, limit: 4, ...options }).toArray();
      assert.deepEqual(
        page.map(({ _id, projectID }) => [_id, projectID]),
        [
          [11, 1],
          [12, 1],
          [13, 1],
          [21, 2],
        ],
      );
    }
  }
});

test("a collection that is sharded while the app runs is written by its new key", async () => {
  const growing = await cluster.database();
  await load(growing, DATA);
  const assets = policy.guard(growing, ann).collection("assets");
  const count = async () =>
    (await assets.findOneAndUpdate({ _id: 11 }, { $inc: { n: 1 } }, { returnDocument: "after" })).n;
  assert.equal(await count(), 2);
  await shard(growing, "assets", LAYOUTS.ranged);
  await assertSpread(growing, "assets");
  assert.equal(await count(), 3);
});
