// Decisions, report mode and a guard's terms, under Mongoose.
import assert from "node:assert/strict";
import { EventEmitter } from "node:events";
import { test } from "node:test";
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { z } from "zod";
import { load } from "../support/database.mjs";
import { listening } from "../support/decisions.mjs";
import { as, DATA, db, define, eachMongoose, id, storedTask, uri } from "../support/mongoose.mjs";
import { None, Read, ReadWrite } from "../support/policies.mjs";

const member = {
  role: "member",
  filter: { tenant: "%%tenant" },
  document: ReadWrite,
  fields: { budget: None, owner: Read },
};
const CONFIG = { tasks: { access: [member], stamps: { create: { tenant: "%%tenant" } } } };

eachMongoose((mongoose) => {
  async function app(t, options, config = CONFIG) {
    await load(db, DATA);
    const listened = listening(config, { subject: ({ id: user }) => user, ...options });
    const connection = mongoose.createConnection(uri, { dbName: db.databaseName, monitorCommands: true });
    t.after(() => connection.destroy());
    const access = guardMongoose(listened.policy, connection);
    const models = define(mongoose, connection);
    await Promise.all([connection.asPromise(), models.Task.init(), models.Project.init()]);
    return { ...listened, ...access, ...models, connection };
  }

  test("each call gives one decision: as a user, as nobody, or unguarded", async (t) => {
    const { Task, runAs, unguarded, taken, policy, connection } = await app(t);
    t.after(policy.monitor(connection.getClient()));
    await runAs(as("ann"), () => Task.create({ title: "new" }));
    await assert.rejects(Task.findOne(), { code: "NO_USER" });
    await unguarded(
      () =>
        Task.find()
          .cursor()
          .eachAsync(() => {}),
      { reason: "sign-in" },
    );
    await connection.db.collection("tasks").findOne();
    assert.deepEqual(
      taken().map(({ operation, outcome, subject, reason, code }) => [operation, outcome, subject ?? code ?? reason]),
      [
        ["insertOne", "allowed", "ann"],
        ["findOne", "refused", "NO_USER"],
        ["find", "bypassed", "sign-in"],
        ["find", "unguarded", undefined],
      ],
    );
  });

  test("in report mode, models do what they do without the guard, also with no user", async (t) => {
    const { Task, runAs, taken, connection } = await app(t, { mode: "report", unlisted: "report" });
    await db.collection("tasks").updateMany({}, { $unset: { budget: 1 } });
    await runAs(as("ann"), async () => {
      const task = await Task.findById(id(1)).populate("project");
      assert.deepEqual([task.budget, task.project.budget], [100, 5]);
      await task.set({ owner: "ann" }).save();
      assert.equal((await Task.create({ title: "new" })).toJSON().budget, 100);
      const titles = [];
      for await (const { title } of Task.find({ code: "x1" }).sort("_id")) titles.push(title);
      assert.deepEqual(titles, ["task 1", "task 2", "task 3"]);
    });
    assert.equal(await Task.countDocuments(), 4);
    assert.deepEqual(await connection.aggregate?.([{ $documents: [{ n: 1 }] }]), [{ n: 1 }]);
    assert.deepEqual([(await storedTask(1)).owner, (await storedTask(1)).budget], ["ann", 100]);
    assert.deepEqual(
      taken().map(({ operation, outcome, code, hidden, unstamped }) => [
        operation,
        outcome,
        code ?? hidden ?? unstamped,
      ]),
      [
        ["findOne", "allowed", undefined],
        ["find", "unguarded", undefined],
        ["updateOne", "refused", "UNAUTHORIZED"],
        ["insertOne", "allowed", ["tenant"]],
        ["find", "narrowed", { documents: 1, fields: ["budget"] }],
        ["countDocuments", "refused", "NO_USER"],
      ],
    );
  });

  test("a policy that is only judged is not blamed for the defaults that it would have held back", async (t) => {
    const open = { tasks: { access: [{ role: "all", document: ReadWrite }] } };
    for (const [options, config] of [[{ mode: "report" }], [{ candidate: compile(CONFIG) }, open]]) {
      const { Task, runAs, taken } = await app(t, options, config);
      await db.collection("tasks").updateOne({ title: "task 1" }, { $unset: { budget: 1 } });
      await runAs(as("ann"), async () => {
        await (await Task.findById(id(1))).set({ title: "new" }).save();
        await (await Task.findById(id(1))).set({ budget: 3 }).save();
        await Task.replaceOne({ _id: id(2) }, { tenant: "a", title: "new" });
      });
      const writes = taken().filter(({ operation }) => operation !== "findOne");
      assert.deepEqual(
        writes.map((one) => (one.candidate ?? one).outcome),
        ["allowed", "refused", "narrowed"],
      );
      assert.equal((await storedTask(2)).budget, 100);
    }
  });

  test("a reported model is no way into an enforced one, with a user or without", async (t) => {
    const { Project, runAs } = await app(t, { unlisted: "report" });
    const joined = () =>
      Project.aggregate().lookup({ from: "tasks", pipeline: [{ $project: { budget: 1 } }], as: "tasks" });
    const [{ tasks }] = await runAs(as("ann"), joined);
    assert.deepEqual(tasks.map(Object.keys), [["_id"], ["_id"]]);
    await assert.rejects(joined().exec(), { code: "NO_USER" });
  });

  test("runAs takes a guard's terms", async (t) => {
    const { Task, runAs } = await app(t);
    const own = () => Task.updateOne({ _id: id(1) }, { owner: "ann" });
    await assert.rejects(runAs(as("ann"), own), { code: "UNAUTHORIZED", collection: "tasks" });
    await assert.rejects(
      runAs(as("ann"), () => Task.create({ title: "new" }), { readOnly: true }),
      /read-only/,
    );
    await runAs(as("ann"), own, { trusting: { tasks: ["owner"] } });
    assert.equal((await storedTask(1)).owner, "ann");
  });

  test("the middleware takes the terms of each request", async (t) => {
    const { Task, middleware } = await app(t, { mode: "report", unlisted: "report" });
    const handler = middleware(
      () => as("ann"),
      ({ terms }) => terms,
    );
    const write = (terms) =>
      new Promise((resolve) =>
        handler(Object.assign(new EventEmitter(), { terms }), new EventEmitter(), () =>
          resolve(Task.create({ title: "new" })),
        ),
      );
    await write(undefined);
    for (const terms of [{ readOnly: true }, { readonly: true }]) await assert.rejects(write(terms), /read-only/);
    assert.throws(() => middleware(() => as("ann"), { readOnly: true }), { code: "INVALID_CONFIG" });
  });

  test("a payload schema can make a guest of a request without a session", async (t) => {
    const { Task, middleware } = await app(t, { payload: z.object({ tenant: z.string() }).default({ tenant: "b" }) });
    const [request, response] = [0, 1].map(() => new EventEmitter());
    const count = await new Promise((resolve) =>
      middleware(() => undefined)(request, response, () => resolve(Task.countDocuments().exec())),
    );
    assert.equal(count, 1);
  });
});
