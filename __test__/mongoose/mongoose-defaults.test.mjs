// A stored document lacks fields that have defaults. Bare Mongoose on a twin collection says what a save must store.
import assert from "node:assert/strict";
import { test } from "node:test";
import { deserialize, serialize } from "node:v8";
import { load, stored } from "../support/database.mjs";
import { db, eachMongoose, uri } from "../support/mongoose.mjs";
import { guardedNotes } from "../support/notes.mjs";
import { None, Read, ReadUpdate, ReadWrite, Update } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const hiding = { role: "member", document: ReadWrite, fields: { secret: None } };
const STORED = { _id: 1, title: "old", secret: "kept", __v: 0 };

const DEFAULTS = {
  empty: () => [],
  tags: () => ["a", "b"],
  grid: () => [[1, 2], [3]],
  rows: () => [{ n: 1, list: ["a"] }],
  plan: () => ({ name: "gold", list: ["a"] }),
  scores: () => ({ ann: [1, 2], ben: [3] }),
  mixed: () => ({ list: [1, 2], n: 1 }),
  count: () => 5,
  "nested.list": () => ["a"],
};

const CHANGES = [
  (note) => (note.empty[0] = "x"),
  (note) => note.empty.push("x"),
  (note) => (note.tags[0] = "x"),
  (note) => note.set("tags.1", "y"),
  (note) => note.tags.push("z"),
  (note) => note.tags.addToSet("a", "w"),
  (note) => note.tags.pull("b"),
  (note) => note.tags.reverse() && note.markModified("tags"),
  (note) => (note.grid[0][1] = 9),
  (note) => note.grid[1].push(9),
  (note) => (note.rows[0].n += 1),
  (note) => (note.rows[0].list[0] = "x"),
  (note) => note.rows.push({ n: 7 }),
  (note) => (note.plan.name += "en"),
  (note) => (note.plan.list[0] = "x"),
  (note) => note.plan.list.push("z"),
  (note) => note.scores.set("cy", [4]),
  (note) => (note.scores.get("ann")[0] = 9),
  (note) => note.set("mixed.list.0", 9),
  (note) => (note.count += 1),
  (note) => (note.nested.list[0] = "x"),
  (note) => note.nested.list.push("z"),
  (note) => (note.title += "er"),
];

/** Each is a list of saves, and each save a list of changes. */
const HISTORIES = [
  ...CHANGES.flatMap((change) => [[[change]], [[CHANGES.at(-1)], [change]]]),
  [[CHANGES.at(-1)], [(note) => note.grid[1].push(7)], [(note) => note.grid[1].push(8)]],
  // Thrice, so that one of them goes by bulkSave.
  ...[1, 2, 3].map(() => [[(note) => (note.rows[0].n += 1)], [(note) => (note.rows[0].n += 2)]]),
  ...seeds(14)
    .map(seeded)
    .map((random) => random.many(1, 3, () => random.many(1, 3, () => random.pick(CHANGES)))),
];

eachMongoose((mongoose) => {
  /** With `isWorkedOut`, each default looks at the document. */
  function schemaOf(isWorkedOut) {
    const part = (fields) => new mongoose.Schema(fields, { _id: false });
    const types = {
      empty: [String],
      tags: [String],
      grid: [[Number]],
      rows: [part({ n: Number, list: [String] })],
      plan: part({ name: String, list: [String] }),
      scores: Map,
      mixed: Object,
      count: Number,
      "nested.list": [String],
    };
    const field = ([path, type]) => {
      const workedOut = function () {
        return this && DEFAULTS[path]();
      };
      return [path, { type, ...(type === Map && { of: [Number] }), default: isWorkedOut ? workedOut : DEFAULTS[path] }];
    };
    const fields = Object.fromEntries(Object.entries(types).map(field));
    return new mongoose.Schema({ _id: Number, title: String, secret: String, ...fields });
  }

  /** Gives the documents as they are in memory after their saves, or the errors. */
  async function play(Model) {
    await load(db, { [Model.collection.name]: HISTORIES.map((_, _id) => ({ ...STORED, _id })) });
    const playOne = async (note) => {
      for (const changes of HISTORIES[note._id]) {
        for (const change of changes) change(note);
        await (note._id % 3 === 2 ? Model.bulkSave([note]) : note.save());
      }
      return JSON.parse(JSON.stringify(note));
    };
    return Promise.all((await Model.find().sort("_id")).map((note) => playOne(note).catch((error) => error)));
  }

  test("beside a hidden field, a save stores what bare Mongoose stores", async (t) => {
    const options = { dbName: db.databaseName, writeConcern: { w: 1 }, maxPoolSize: 4 };
    const connection = await mongoose.createConnection(uri, options).asPromise();
    t.after(() => connection.destroy());
    await play(connection.model("Twin", schemaOf(false), "twins"));
    const { Note, runAs } = await guardedNotes(mongoose, t, { access: [hiding] }, schemaOf(false));
    await runAs({}, () => play(Note));
    const [notes, twins] = [await stored(db, "notes"), await stored(db, "twins")];
    HISTORIES.forEach((history, index) => assert.deepEqual(notes[index], twins[index], history.join("; ")));
  });

  const reader = { role: "other", filter: { title: "none" }, document: Read, fields: { title: ReadUpdate } };
  const divider = { ...hiding, fields: { "plan.price": None, "rows.price": None, "mixed.price": None } };
  for (const [why, access, isWorkedOut] of [
    ["is worked out from the document", [hiding], true],
    ["another role may not write", [reader, hiding], false],
    ["has a part that the role hides", [divider], true],
  ]) {
    test(`a default that ${why} is saved once it is changed, as the document shows it`, async (t) => {
      const { Note, runAs } = await guardedNotes(mongoose, t, { access }, schemaOf(isWorkedOut));
      const [outcomes, notes] = [await runAs({}, () => play(Note)), await stored(db, "notes")];
      for (const [index, shown] of outcomes.entries()) {
        const label = HISTORIES[index].join("; ");
        const changed = Array.from(label.matchAll(/note\.(?:set\(")?(\w+)/g), ([, name]) => name).filter(
          (name) => name !== "markModified",
        );
        const isDivided = (name) => access[0] === divider && ["plan", "rows", "mixed"].includes(name);
        // The whole array would be written, and the role may not write all of an element.
        if (changed.includes("rows") && isDivided("rows")) {
          assert.deepEqual([shown.code, notes[index].rows], ["UNAUTHORIZED", undefined], label);
          continue;
        }
        const expected = { ...STORED, _id: index, __v: shown.__v };
        for (const name of changed) expected[name] = shown[name];
        // Of such an object, the parts that were not changed may still wait.
        for (const name of changed.filter(isDivided)) {
          const waiting = Object.entries(shown[name]).filter(([part]) => !label.includes(`${name}.${part}`));
          notes[index][name] = { ...Object.fromEntries(waiting), ...notes[index][name] };
        }
        assert.deepEqual(notes[index], expected, label);
      }
    });
  }

  test("such a default is saved when it is set to its own value, and a refused save leaves it whole", async (t) => {
    const { Note, runAs } = await guardedNotes(mongoose, t, { access: [reader, hiding] }, schemaOf(false));
    await load(db, { notes: [STORED] });
    const note = await runAs({}, async () => (await Note.findOne()).set("count", 5).save());
    note.tags[0] = "x";
    await assert.rejects(note.save(), { code: "NO_USER" });
    await runAs({}, () => note.save());
    assert.deepEqual(await db.collection("notes").findOne(), { ...STORED, count: 5, tags: ["x", "b"], __v: 1 });
  });

  test("a role that may change one field saves it beside defaults that it may not write", async (t) => {
    const schema = schemaOf(false);
    const dated = new mongoose.Schema({ name: { type: String, default: "a" } }, { timestamps: true });
    schema.add({ one: { type: dated, default: {} }, many: { type: [dated], default: [{}] } });
    schema.add({ peers: { type: [{ type: Number, ref: "Note" }], default: [1, 404] } });
    const { Note, runAs } = await guardedNotes(mongoose, t, { access: [{ ...reader, filter: {} }] }, schema);
    await load(db, { notes: [STORED] });
    await runAs({}, async () => {
      const note = await (await Note.findOne()).populate("peers");
      await (await note.$clone().set("title", "first").save()).set("title", "new").save();
      await note.set("title", "new").save();
      note.one.name = "b";
      await assert.rejects(note.save(), { code: "UNAUTHORIZED" });
    });
    assert.deepEqual(await stored(db, "notes"), [{ ...STORED, title: "new" }]);
  });

  test("no default is written over a hidden value, whatever its type and its place", async (t) => {
    const { _id, title, secret, ...fields } = schemaOf(false).obj;
    const inner = new mongoose.Schema({ name: String, ...fields }, { _id: false });
    const schema = new mongoose.Schema({ _id, title, secret, ...fields, one: inner, many: [inner] });
    const paths = ["", "one.", "many."].flatMap((prefix) => Object.keys(fields).map((path) => prefix + path));
    const kept = {
      ...Object.fromEntries(
        Object.keys(fields)
          .slice(0, -1)
          .map((path) => [path, ["kept"]]),
      ),
      nested: { list: ["kept"] },
    };
    const note = { ...STORED, ...kept, one: { name: "a", ...kept }, many: [{ name: "a", ...kept }] };
    for (const flags of [None, Update]) {
      const access = [{ ...hiding, fields: Object.fromEntries(paths.map((path) => [path, flags])) }];
      const { Note, runAs } = await guardedNotes(mongoose, t, { access }, schema.clone());
      await load(db, { notes: [note] });
      await runAs({}, async () => (await Note.findOne()).set("title", "new").save());
      assert.deepEqual(await stored(db, "notes"), [{ ...note, title: "new" }]);
    }
  });

  test("a hidden field whose name is a number keeps its stored value", async (t) => {
    const schema = new mongoose.Schema({ _id: Number, title: String, 2024: { type: Number, default: 0 } });
    const note = { _id: 1, title: "old", 2024: 7, __v: 0 };
    for (const flags of [None, Update]) {
      const access = [{ ...hiding, fields: { 2024: flags } }];
      const { Note, runAs } = await guardedNotes(mongoose, t, { access }, schema.clone());
      await load(db, { notes: [note] });
      await runAs({}, async () => {
        const loaded = await Note.findOne();
        assert.equal(loaded[2024], undefined);
        await loaded.set("title", "new").save();
      });
      assert.deepEqual(await stored(db, "notes"), [{ ...note, title: "new" }]);
    }
  });

  test("bulkWrite passes over a property beside an operation, as the driver does", async (t) => {
    const { Note, runAs } = await guardedNotes(
      mongoose,
      t,
      { access: [hiding] },
      new mongoose.Schema({ title: String }),
    );
    await load(db, { notes: [STORED] });
    const updateOne = { filter: { title: "old" }, update: { title: "new" } };
    await runAs({}, () => Note.bulkWrite([{ updateOne, timestamps: false }]));
    assert.deepEqual(await stored(db, "notes"), [{ ...STORED, title: "new" }]);
  });

  test("a loaded document can be serialized, and an aggregation's cursor takes a transform", async (t) => {
    const { Note, runAs } = await guardedNotes(
      mongoose,
      t,
      { access: [divider] },
      new mongoose.Schema({ _id: Number }),
    );
    await load(db, { notes: [{ _id: 1 }] });
    await runAs({}, async () => {
      const note = await Note.findOne();
      for (const one of [note, note.$clone()]) assert.deepEqual(deserialize(serialize(one))._doc, { _id: 1 });
      const cursor = Note.aggregate()
        .match({})
        .cursor({ transform: ({ _id }) => _id + 1 });
      assert.equal(await cursor.next(), 2);
    });
  });
});
