// Defaults, required fields and versions, where a role hides or protects a field.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { load, refusedIn } from "../support/database.mjs";
import { app, as, DATA, db, eachMongoose, id, storedTask } from "../support/mongoose.mjs";

const [TASK] = DATA.tasks;
const bare = db.collection("tasks");

async function assertOnlyChanged(changes, label) {
  const { updatedAt: _, createdAt: __, ...task } = await storedTask(1);
  assert.equal(
    JSON.stringify(task, Object.keys(TASK).concat("rate", "currency", "by", "text", "name", "price")),
    JSON.stringify({ ...TASK, ...changes }),
    label,
  );
}

const LOADS = {
  findById: (Task) => Task.findById(id(1)),
  cursor: (Task) =>
    Task.find({ _id: id(1) })
      .cursor()
      .next(),
  hydrate: async (Task) => Task.hydrate(await Task.findById(id(1)).lean()),
  findOneAndUpdate: (Task) => Task.findByIdAndUpdate(id(1), { title: "x" }, { timestamps: false }),
  "a clone": async (Task) => (await Task.findById(id(1))).$clone(),
};

eachMongoose((mongoose) => {
  test("a hidden field gets no default, is not required, and is not written back", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    for (const job of ["member", "blind", "titler"]) {
      for (const [way, loaded] of Object.entries(LOADS)) {
        await load(db, DATA);
        await runAs(as(job), async () => {
          const task = await loaded(Task);
          assert.doesNotMatch(JSON.stringify(task), /budget|tags|code|rate|text|price/, `${job}, ${way}`);
          await task.set("title", "first").save();
          await Task.bulkSave([task.set("title", "second")]);
          await task.set("title", "third").save();
        });
        await assertOnlyChanged({ title: "third" }, `${job}, ${way}`);
      }
    }
  });

  test("a subdocument can be changed beside its hidden fields", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    await runAs(as("member"), async () => {
      const task = await Task.findById(id(1));
      [task.notes[0].by, task.plan.name, task.billing.currency] = ["ben", "silver", "NOK"];
      await task.save();
    });
    await assertOnlyChanged({
      billing: { rate: 50, currency: "NOK" },
      notes: [{ ...TASK.notes[0], by: "ben" }],
      plan: { name: "silver", price: 7 },
    });
  });

  test("a write-only field is written when it is set, even to its default", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    const set = (job) => runAs(as(job), async () => (await Task.findById(id(1))).set("budget", 100).save());
    await refusedIn(db, "tasks", () => set("member"));
    await set("blind");
    await assertOnlyChanged({ budget: 100 });
  });

  test("a visible field that an old document lacks gets its default, which is saved only where it may be", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    for (const [payload, change, saved] of [
      [as("member", "a", "ann"), { title: "new" }, undefined],
      [as("tagger"), { labels: ["new"] }, undefined],
      [as("boss"), { title: "new" }, 100],
    ]) {
      await bare.updateOne({ _id: TASK._id }, { $set: { owner: "ann" }, $unset: { budget: "" } });
      const task = await runAs(payload, async () => (await Task.findById(id(1))).set(change).save());
      assert.deepEqual([task.budget, (await storedTask(1)).budget], [100, saved]);
    }
  });

  test("a role that may update one field keeps the version and the timestamp going", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    await runAs(as("tagger"), async () => {
      const [task, stale] = [await Task.findById(id(1)), await Task.findById(id(1))];
      task.labels.push("one");
      await task.save();
      await assert.rejects(stale.set("labels", ["other"]).save(), { name: "VersionError" });
      await Task.updateOne({ _id: id(1) }, { $push: { labels: "two" } });
      await refusedIn(db, "tasks", () => task.set("title", "new").save());
    });
    await assertOnlyChanged({ labels: ["one", "two"], __v: 1 });
    assert.ok((await storedTask(1)).updatedAt instanceof Date);
  });

  test("a new document gets its defaults without a permission, and no value of the user's does", async (t) => {
    const { Task, runAs } = await app(mongoose, t, { extend: (schema) => schema.path("code").default("made") });
    const ways = [
      (fields) => Task.create(fields),
      (fields) => Task.insertMany([fields]),
      (fields) => Task.bulkSave([new Task(fields)]),
      (fields) => Task.bulkWrite([{ insertOne: { document: fields } }]),
      (fields) => Task.findOneAndUpdate({ title: "new" }, { $setOnInsert: fields }, { upsert: true }),
    ];
    for (const way of ways) {
      await load(db, DATA);
      const create = (fields) => runAs(as("member"), () => way({ tenant: "a", title: "new", ...fields }));
      for (const given of [{ budget: 1 }, { tags: ["x"] }, { "billing.rate": 2 }, { plan: { price: 2 } }])
        await refusedIn(db, "tasks", () => create(given));
      await create({ "billing.currency": "EUR" });
      const { budget, tags, code, billing } = await bare.findOne({ title: "new" });
      assert.deepEqual([budget, tags, code, billing], [100, [], "made", { rate: 1, currency: "EUR" }]);
    }
    const [pushed, edited] = [new Task({ tenant: "a", title: "new" }), new Task({ tenant: "a", title: "new" })];
    pushed.tags.push("x");
    await refusedIn(db, "tasks", () => runAs(as("member"), () => pushed.save()));
    const plain = Object.assign(edited.toObject(), { budget: 1 });
    await refusedIn(db, "tasks", () => runAs(as("member"), () => Task.collection.insertOne(plain)));
  });

  test("a replacement does not put defaults in place of hidden values", async (t) => {
    const { Task, runAs } = await app(mongoose, t);
    const filter = { _id: id(1) };
    for (const replace of [
      (replacement) => Task.replaceOne(filter, replacement),
      (replacement) => Task.findOneAndReplace(filter, replacement),
    ]) {
      for (const job of ["member", "blind"]) {
        await load(db, DATA);
        await runAs(as(job), async () => replace({ ...(await Task.findOne(filter, "+token").lean()), title: "new" }));
        const { title, budget, tags, code, billing, plan } = await storedTask(1);
        assert.deepEqual(
          [title, budget, tags, code, billing, plan],
          ["new", 900, ["secret"], "x1", TASK.billing, TASK.plan],
        );
      }
    }
  });

  test("a save that would write back an array or an object without its hidden fields is refused", async (t) => {
    const { Task, runAs, unguarded } = await app(mongoose, t);
    const erasing = { code: "UNSAFE_QUERY", message: /erase the hidden/ };
    const edits = [
      ({ notes }) => (notes.push({ by: "cy", text: "new" }), (notes[0].by = "ben")),
      ({ notes }) => notes.splice(0, 0, { by: "cy", text: "new" }),
      (task) => task.markModified("billing"),
      (task) => task.markModified("plan"),
    ];
    for (const edit of edits) {
      const edited = (job) => runAs(as(job), () => Task.findById(id(1)).then((task) => (edit(task), task)));
      const refused = (write) => refusedIn(db, "tasks", write, erasing);
      await refused(() => runAs(as("blind"), async () => (await edited("blind")).save()));
      await refused(() => runAs(as("blind"), async () => Task.bulkSave([await edited("blind")])));
      await refused(() => runAs(as("boss"), async () => (await edited("member")).save()));
      await refused(() => unguarded(async () => (await edited("member")).save()));
      await runAs(as("boss"), async () => (await edited("boss")).save());
      assert.ok((await storedTask(1)).notes.some(({ text }) => text === "secret"));
      await load(db, DATA);
    }
    await runAs(as("blind"), async () => {
      const task = await Task.findById(id(1));
      task.notes.push({ by: "cy", text: "new" });
      await task.save();
      assert.deepEqual(
        (await storedTask(1)).notes.map(({ text }) => text),
        ["secret", "new"],
      );
      await task.set("notes", []).save();
    });
    await assertOnlyChanged({ notes: [], __v: 2 });
  });

  test("a pushed subdocument gets its defaults without a permission, and no value of the user's does", async (t) => {
    const extend = (schema) =>
      schema
        .path("notes")
        .schema.path("text")
        .default(() => `made ${randomUUID()}`);
    const { Task, runAs } = await app(mongoose, t, { extend });
    const filter = { _id: id(1) };
    for (const push of [
      (note) => Task.findOne(filter).then((task) => (task.notes.push(note), task.save())),
      (note) => Task.findOne(filter).then((task) => (task.notes.push(note), Task.bulkSave([task]))),
      (note) => Task.updateOne(filter, { $push: { notes: note } }),
      (note) => Task.findOneAndUpdate(filter, { $push: { notes: { $each: [note] } } }),
    ]) {
      await load(db, DATA);
      await runAs(as("member"), () => push({ by: "cy" }));
      const [old, { by, text }] = (await storedTask(1)).notes;
      assert.deepEqual([old.text, by, text.slice(0, 4)], ["secret", "cy", "made"]);
      for (const given of ["mine", text])
        await refusedIn(db, "tasks", () => runAs(as("member"), () => push({ by: "cy", text: given })));
    }
  });

  test("an upsert that inserts gets its hidden defaults, generated ones too", async (t) => {
    const { Task, runAs } = await app(mongoose, t, {
      extend: (schema) => schema.path("code").default(() => randomUUID()),
    });
    const [fields, upsert] = [{ tenant: "a", title: "new" }, true];
    for (const write of [
      () => Task.updateOne(fields, { labels: ["x"] }, { upsert }),
      () => Task.replaceOne(fields, fields, { upsert }),
      () => Task.bulkWrite([{ replaceOne: { filter: fields, replacement: fields, upsert } }]),
    ]) {
      await load(db, DATA);
      await runAs(as("member"), write);
      const { budget, code } = await bare.findOne(fields);
      assert.deepEqual([budget, code.length], [100, 36]);
    }
  });

  test("a new document keeps its defaults' standing when its save is tried again", async (t) => {
    const { Task, runAs, connection } = await app(mongoose, t);
    const [clashing, retried] = [1, 8].map((n) => new Task({ _id: id(n), tenant: "a", title: "new" }));
    await runAs(as("member"), async () => {
      await assert.rejects(clashing.save(), { code: 11000 });
      await clashing.set("_id", id(7)).save();
      let attempts = 0;
      await connection.transaction(async (session) => {
        await retried.save({ session });
        if (attempts++ > 0) return;
        throw new mongoose.mongo.MongoServerError({ message: "again", errorLabels: ["TransientTransactionError"] });
      });
    });
    assert.deepEqual([(await storedTask(7)).budget, (await storedTask(8)).budget], [100, 100]);
  });

  test("a created document does not give its hidden defaults away", async (t) => {
    const { Task, runAs, connection } = await app(mongoose, t);
    const Offer = connection.model(
      "Offer",
      new mongoose.Schema({ by: String, code: { type: String, default: "made" } }),
      "offers",
    );
    const fields = { tenant: "a", title: "new" };
    for (const create of [() => Task.create(fields), async () => (await Task.insertMany([fields]))[0]]) {
      const [members, bosses] = [await runAs(as("member"), create), await runAs(as("boss"), create)];
      assert.doesNotMatch(JSON.stringify([members, members.toObject()]), /budget|tags|code|rate/);
      assert.deepEqual([members.toJSON().title, members.code, bosses.toJSON().budget], ["new", "made", 100]);
    }
    const offers = await runAs(as("member", "a", "ann"), () => Offer.insertMany([{ by: "ann" }, { by: "ben" }]));
    assert.deepEqual(
      offers.map((offer) => offer.toJSON().code),
      ["made", undefined],
    );
  });

  test("a default that is worked out from a hidden field is not saved", async (t) => {
    const summary = { type: String, default: (task) => `costs ${task.budget}` };
    const { Task, runAs } = await app(mongoose, t, { extend: (schema) => schema.add({ summary }) });
    const retitle = (job) => runAs(as(job), async () => (await Task.findById(id(1))).set("title", job).save());
    await retitle("member");
    assert.equal((await storedTask(1)).summary, undefined);
    await retitle("boss");
    assert.equal((await storedTask(1)).summary, "costs 900");
  });

  test("a hidden field in a Map's subdocument gets no default, and is not required", async (t) => {
    const { runAs, connection } = await app(mongoose, t);
    const price = { type: Number, required: true, default: 0 };
    const plan = { type: Map, of: new mongoose.Schema({ name: String, price }, { _id: false }) };
    const Offer = connection.model("Offer", new mongoose.Schema({ title: String, plan }), "offers");
    const offer = { _id: TASK._id, title: "old", plan: { gold: { name: "g", price: 7 } } };
    await load(db, { offers: [offer] });
    await runAs(as("member"), async () => (await Offer.findById(id(1))).set("title", "new").save());
    assert.deepEqual(await db.collection("offers").findOne(), { ...offer, title: "new" });
  });
});
