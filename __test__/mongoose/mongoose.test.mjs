// Every way in which a model reads and writes, and as whom.
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { guardMongoose } from "rolepipe/mongoose";
import { load, refusedIn, stored } from "../support/database.mjs";
import { app, as, DATA, db, define, eachMongoose, id, policy, storedTask, uri } from "../support/mongoose.mjs";

const titles = (tasks) => tasks.map(({ title }) => title);
const [OF_A, OF_B] = [["task 1", "task 2"], ["task 3"]];
const NO_USER = { name: "PayloadError", code: "NO_USER" };

async function collected(cursor) {
  const found = [];
  for await (const one of cursor) found.push(one);
  return found;
}

const READS = {
  find: (Task) => Task.find(),
  lean: (Task) => Task.find({}, null, { pluginOption: true }).lean().sort("title").limit(9),
  findById: async (Task) => (await Promise.all([1, 2, 3].map((n) => Task.findById(id(n))))).filter(Boolean),
  aggregate: (Task) => Task.aggregate().match({}),
  cursor: (Task) => collected(Task.find().cursor({ batchSize: 1 })),
  "an aggregation's cursor": (Task) => collected(Task.aggregate().match({}).cursor()),
  "Model.collection": async (Task) => (await Task.collection.find({})).toArray(),
  "the connection's collection": async (Task) => (await Task.db.collection("tasks").find()).toArray(),
  distinct: async (Task) => (await Task.distinct("title")).map((title) => ({ title })),
};

const fresh = (tenant) => ({ tenant, title: "new" });
const moved = async (Task, tenant) => Object.assign(await Task.findById(id(1)), { tenant, title: "moved" });
const WRITES = {
  save: (Task, tenant) => new Task(fresh(tenant)).save(),
  "save of a loaded document": async (Task, tenant) => (await moved(Task, tenant)).save(),
  create: (Task, tenant) => Task.create([fresh(tenant)]),
  insertMany: (Task, tenant) => Task.insertMany([fresh("a"), fresh(tenant)], { ordered: false }),
  updateOne: (Task, tenant) => Task.updateOne({}, fresh(tenant), { runValidators: true }),
  updateMany: (Task, tenant) => Task.updateMany({}, fresh(tenant)),
  "an upsert": (Task, tenant) => Task.updateOne({ title: "new" }, { tenant }, { upsert: true }),
  findByIdAndUpdate: (Task, tenant) => Task.findByIdAndUpdate(id(1), fresh(tenant), { returnDocument: "after" }),
  replaceOne: (Task, tenant) => Task.replaceOne({ _id: id(1) }, fresh(tenant)),
  bulkWrite: (Task, tenant) =>
    Task.bulkWrite([
      { insertOne: { document: fresh("a") } },
      { updateOne: { filter: { _id: id(1) }, update: fresh(tenant), timestamps: false } },
    ]),
  bulkSave: async (Task, tenant) => Task.bulkSave([new Task(fresh("a")), await moved(Task, tenant)]),
  "Model.collection": (Task, tenant) => Task.collection.insertOne(fresh(tenant)),
  "a transaction": (Task, tenant) =>
    Task.db.transaction(async (session) => {
      await Task.create([fresh("a")], { session });
      await Task.updateOne({ _id: id(1) }, fresh(tenant)).session(session);
    }),
};

eachMongoose((mongoose) => {
  test("every read gives the user's view, and fails without a user", async (t) => {
    const { Task, runAs, unguarded } = await app(mongoose, t);
    for (const [name, read] of Object.entries(READS)) {
      const found = await runAs(as("member"), () => read(Task));
      assert.deepEqual(titles(found), OF_A, name);
      assert.doesNotMatch(JSON.stringify(found), /budget|secret|rate|price/, name);
      assert.equal((await unguarded(() => read(Task))).length, 3, name);
      await assert.rejects(async () => read(Task), NO_USER, name);
    }
    const counts = () => [Task.countDocuments(), Task.estimatedDocumentCount(), Task.exists({ budget: 900 })];
    assert.deepEqual(await runAs(as("member"), () => Promise.all(counts())), [2, 2, null]);
    await assert.rejects(
      runAs(as("boss"), () => Task.find().explain()),
      { name: "QueryError" },
    );
  });

  test("every write stays within the tenant, and fails without a user", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    for (const [name, write] of Object.entries(WRITES)) {
      await load(db, DATA);
      await refusedIn(db, "tasks", () => runAs(as("boss"), () => write(Task, "b")));
      await refusedIn(db, "tasks", async () => write(Task, "a"), NO_USER);
      await runAs(as("boss"), () => write(Task, "a"));
      assert.ok(await db.collection("tasks").findOne({ title: { $in: ["new", "moved"] } }), name);
    }
    await load(db, DATA);
    assert.equal((await runAs(as("member"), () => Task.deleteMany())).deletedCount, 0);
    await runAs(as("boss"), async () => (await Task.findOne()).deleteOne());
    assert.equal(await runAs(as("boss"), () => Task.findByIdAndDelete(id(3))), null);
    assert.deepEqual(titles(await stored(db, "tasks")), ["task 2", "task 3"]);
  });

  test("populate, a virtual and a $lookup see the other collection's view", async (t) => {
    const { Task, Project, runAs } = await app(mongoose, t);
    await db.collection("tasks").updateOne({ title: "task 2" }, { $set: { project: DATA.projects[1]._id } });
    await db.collection("tasks").updateOne({ title: "task 3" }, { $set: { project: DATA.projects[0]._id } });
    await runAs(as("member"), async () => {
      const [own, foreign] = await Task.find().populate("project");
      assert.deepEqual([own.project.name, own.project.budget, foreign.project], ["a", undefined, null]);
      const { tasks } = await Project.findOne().populate("tasks");
      assert.deepEqual([titles(tasks), tasks[0].budget], [["task 1"], undefined]);
      const [joined] = await Project.aggregate().lookup({ from: "tasks", pipeline: [], as: "tasks" });
      assert.deepEqual(titles(joined.tasks), OF_A);
    });
  });

  test("casting, hooks, select: false and discriminators work as they did", async (t) => {
    const extend = (schema) =>
      schema.pre("save", async function () {
        this.labels.push(`after ${await this.db.model("Task").countDocuments()}`);
      });
    const { Task, runAs } = await app(mongoose, t, { extend });
    const Bug = Task.discriminator("Bug", new mongoose.Schema({ severity: Number }));
    await runAs(as("member"), async () => {
      await Bug.create({ ...fresh("a"), severity: "3" });
      const bug = await Task.findOne({ title: "new" });
      assert.deepEqual([bug instanceof Bug, bug.severity, [...bug.labels]], [true, 3, ["after 2"]]);
      assert.equal(await Bug.countDocuments({ severity: "3" }), 1);
      assert.deepEqual([(await Task.findOne()).token, (await Task.findOne().select("+token")).token], [undefined, "t"]);
    });
  });

  test("a model from before the call is guarded, and so is each database of useDb", async (t) => {
    await load(db, DATA);
    const connection = await mongoose.createConnection(uri, { dbName: db.databaseName }).asPromise();
    t.after(() => connection.destroy());
    const earlier = [connection, connection.useDb(db.databaseName)].map((one) => define(mongoose, one));
    const { runAs } = guardMongoose(policy, connection);
    for (const { Task } of [...earlier, define(mongoose, connection.useDb(db.databaseName))]) {
      await Task.init();
      await assert.rejects(Task.find(), NO_USER);
      assert.deepEqual(titles(await runAs(as("member"), () => Task.find())), OF_A);
    }
    const { Task } = define(mongoose, await mongoose.createConnection(uri, { dbName: db.databaseName }).asPromise());
    t.after(() => Task.db.destroy());
    await Task.init();
    assert.equal(await Task.countDocuments(), 3);
  });

  test("indexes need no user, and what bypasses the collections needs unguarded()", async (t) => {
    const { Task, connection, runAs, unguarded } = await app(mongoose, t);
    await db.collection("tasks").dropIndexes();
    await Task.syncIndexes();
    assert.deepEqual(
      (await Task.listIndexes()).map(({ name }) => name),
      ["_id_", "tenant_1"],
    );
    const joining = () =>
      connection.aggregate([{ $documents: [{}] }, { $lookup: { from: "tasks", pipeline: [], as: "all" } }]);
    for (const bypass of [
      joining,
      () => connection.watch(),
      () => connection.bulkWrite([]),
      () => Task.collection.drop(),
      () => connection.dropCollection("tasks"),
      () => connection.dropDatabase(),
    ])
      await assert.rejects(runAs(as("boss"), bypass), { code: "UNSUPPORTED_METHOD" });
    assert.equal((await unguarded(joining)).length, 1);
    const Log = connection.model("Log", new mongoose.Schema({}, { autoCreate: false }));
    await assert.rejects(
      runAs(as("boss"), () => Log.find()),
      { code: "UNKNOWN_COLLECTION" },
    );
  });

  test("findById(undefined) finds nothing", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    assert.equal(await runAs(as("boss"), () => Task.findById(undefined)), null);
    assert.equal(await runAs(as("boss"), () => Task.findByIdAndDelete(undefined)), null);
  });

  test("calls that wait for the connection keep their user, whoever opens it", async (t) => {
    const { Task, open, runAs, unguarded } = await app(mongoose, t, { open: false });
    const waiting = Object.values(READS).map((read) =>
      Promise.all([
        runAs(as("member"), () => read(Task)).then(titles),
        runAs(as("member", "b"), () => read(Task)).then(titles),
        (async () => read(Task))().catch(({ code }) => code),
      ]),
    );
    const refused = runAs(as("boss", "b"), () => WRITES.save(Task, "a")).catch(({ code }) => code);
    await sleep(20);
    await unguarded(open);
    for (const outcome of await Promise.all(waiting)) assert.deepEqual(outcome, [OF_A, OF_B, "NO_USER"]);
    assert.equal(await refused, "UNAUTHORIZED");
  });

  test("concurrent requests keep their own user in hooks", async (t) => {
    const extend = (schema) =>
      schema.post("findOne", async function (task) {
        await sleep(Math.random() * 5);
        task.$locals.others = titles(await this.model.find());
      });
    const { Task, runAs } = await app(mongoose, t, { extend });
    const tenants = Array.from({ length: 60 }, (_, index) => "ab"[index % 2]);
    const found = await Promise.all(tenants.map((tenant) => runAs(as("member", tenant), () => Task.findOne())));
    assert.deepEqual(
      found.map(({ $locals }) => $locals.others),
      tenants.map((tenant) => (tenant === "a" ? OF_A : OF_B)),
    );
  });

  test("a cursor reads as whoever made it, and a callback runs as whoever gave it", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    const cursor = () => runAs(as("member"), () => Task.find().populate("project").cursor());
    const visit = async (task) => [task.title, task.project.name, titles(await Task.find())];
    const ways = [
      async (made) => Promise.all((await collected(made)).map(visit)),
      async (made, seen = []) => made.eachAsync(async (task) => seen.push(await visit(task))).then(() => seen),
      async (made, seen = []) =>
        once(
          made.on("data", (task) => seen.push(visit(task))),
          "end",
        ).then(() => Promise.all(seen)),
    ];
    for (const way of ways) {
      const made = await cursor();
      assert.deepEqual(
        await runAs(as("member", "b"), () => way(made)),
        OF_A.map((title) => [title, "a", OF_B]),
      );
    }
  });

  test("a listener runs as whoever added it, not as whoever caused the event", async (t) => {
    const { Task, connection, runAs } = await app(mongoose, t);
    for (const [emitter, event] of [
      [Task, "save"],
      [connection, "operation-end"],
    ]) {
      const seen = [];
      const listener = () => seen.push(Task.find().then(titles, ({ code }) => code));
      const removed = () => seen.push("removed");
      emitter.once(event, listener).once(event, removed).off(event, removed);
      await runAs(as("member", "b"), () => void emitter.once(event, listener));
      await runAs(as("boss"), () => WRITES.save(Task, "a"));
      assert.deepEqual(await Promise.all(seen), ["NO_USER", OF_B]);
    }
  });

  test("a document that one user loads and another saves is judged as the second", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    const changed = async () => Object.assign(await runAs(as("boss"), () => Task.findById(id(1))), { budget: 1 });
    const saveAs = async (payload) => changed().then((task) => runAs(payload, () => task.save()));
    await refusedIn(db, "tasks", () => saveAs(as("member")));
    await refusedIn(db, "tasks", () => saveAs(as("boss", "b")), { name: "DocumentNotFoundError" });
    await saveAs(as("boss"));
    assert.equal((await storedTask(1)).budget, 1);
  });

  test("wrong arguments are a ConfigError", () => {
    assert.throws(() => guardMongoose({}, mongoose.connection), { name: "ConfigError", path: "policy" });
    assert.throws(() => guardMongoose(policy, mongoose), { name: "ConfigError", path: "connection" });
  });
});
