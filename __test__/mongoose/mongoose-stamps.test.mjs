// A saved document shows the stamps that are stored, as far as its user may read them.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import { load } from "../support/database.mjs";
import { db, eachMongoose } from "../support/mongoose.mjs";
import { guardedNotes } from "../support/notes.mjs";
import { Create, None, ReadWrite } from "../support/policies.mjs";

const bare = db.collection("notes");
const stamps = {
  create: { tenant: "%%tenant", madeAt: "$$NOW", origin: "%%origin" },
  update: { editor: "%%id", editedAt: "$$NOW" },
};
const STAMPED = ["tenant", "madeAt", "origin", "editor", "editedAt"];
const as = (id) => ({ id, tenant: "a", origin: { host: "web", ip: "secret" } });
const FORGED = { tenant: "forged", madeAt: new Date(0), origin: { host: "forged", ip: "forged" }, editor: "forged" };
const stampsIn = (note) => JSON.stringify(STAMPED.map((name) => note[name]));

const INSERTS = {
  create: (Note, fields) => Note.create(fields),
  save: (Note, fields) => new Note(fields).save(),
  insertMany: async (Note, fields) => (await Note.insertMany([fields]))[0],
  bulkSave: (Note, fields, note = new Note(fields)) => Note.bulkSave([note]).then(() => note),
  "a transaction": (Note, fields) => Note.db.transaction((session) => new Note(fields).save({ session })),
};
const UPDATES = {
  save: (note) => note.save(),
  bulkSave: (note) => note.constructor.bulkSave([note]),
};

const all = { role: "all", document: ReadWrite };
const hiding = { role: "hiding", document: ReadWrite, fields: { tenant: None, editor: None, "origin.ip": None } };
const ROLES = {
  "no role hides them": [all],
  "every role hides some": [hiding],
  "the document's role shows them": [{ ...all, filter: { text: { $exists: true } } }, hiding],
  "the document's role hides some": [{ ...all, filter: { text: { $exists: false } } }, hiding],
};

eachMongoose((mongoose) => {
  async function stampedNotes(t, access, change = {}) {
    await load(db, { notes: [] });
    const fields = { text: String, tenant: String, madeAt: Date, editor: String, editedAt: Date };
    const schema = new mongoose.Schema({ ...fields, origin: { host: String, ip: String }, ...change });
    const hooked = new Map();
    schema.post(["save", "insertMany"], (notes) => {
      for (const note of [notes].flat()) hooked.set(note.id, stampsIn(note.toJSON?.() ?? note));
    });
    return { ...(await guardedNotes(mongoose, t, { stamps, access }, schema)), hooked };
  }

  for (const [roles, access] of Object.entries(ROLES)) {
    test(`a saved document and its hooks show what a read would, where ${roles}`, async (t) => {
      const { Note, runAs, hooked } = await stampedNotes(t, access);
      async function assertAsRead(note, way) {
        const read = stampsIn((await Note.findById(note._id)).toJSON());
        assert.deepEqual([stampsIn(note.toJSON()), stampsIn(note), hooked.get(note.id)], [read, read, read], way);
        assert.doesNotMatch(read, /forged|1970/);
        assert.equal(note.isModified(), false);
      }
      async function write([way, insert], given) {
        const note = await runAs(as("ann"), () => insert(Note, { text: "new", ...given }));
        await runAs(as("ann"), () => assertAsRead(note, way));
        for (const [id, update] of Object.entries(UPDATES)) {
          await runAs(as(id), () => update(note.set({ text: id, ...(given.editor && { editor: "forged" }) })));
          await runAs(as(id), () => assertAsRead(note, `${way}, then ${id}`));
          assert.equal((await bare.findOne({ _id: new ObjectId(note.id) })).editor, id);
        }
      }
      await Promise.all(Object.entries(INSERTS).flatMap((way) => [write(way, FORGED), write(way, {})]));
    });
  }

  test("a document that its maker cannot read shows no stamp and no default", async (t) => {
    const sender = { role: "sender", filter: { text: "sent" }, document: Create };
    for (const access of [[sender], [sender, all]]) {
      const { Note, runAs } = await stampedNotes(t, access, { token: { type: String, default: "made" } });
      for (const [way, insert] of Object.entries(INSERTS)) {
        const note = await runAs(as("ann"), () => insert(Note, { text: "sent", ...FORGED }));
        const { _id, __v, ...shown } = note.toJSON();
        assert.deepEqual([_id, shown, note.tenant], [note._id, { text: "sent" }, undefined], way);
      }
      if (access.length > 1) {
        const { token, tenant } = (await runAs(as("ann"), () => Note.create(FORGED))).toJSON();
        assert.deepEqual([token, tenant], ["made", "a"]);
      }
    }
  });

  test("so it is with lean, and for the part of a batch that is written", async (t) => {
    const { Note, runAs } = await stampedNotes(t, [hiding], { _id: Number });
    await runAs(as("ann"), async () => {
      const [lean] = await Note.insertMany([{ _id: 1, ...FORGED }], { lean: true });
      const batch = [2, 1].map((_id) => ({ _id, ...FORGED }));
      const { insertedDocs } = await Note.insertMany(batch, { ordered: false }).catch((error) => error);
      for (const note of [lean, insertedDocs[0].toJSON()])
        assert.equal(stampsIn(note), stampsIn(await Note.findById(note._id).lean()));
    });
  });

  test("a stamp is cast, keeps a populated reference to the same document, and respects select: false", async (t) => {
    const change = { _id: String, editor: { type: String, ref: "Note" }, madeAt: { type: Date, select: false } };
    const { Note, runAs } = await stampedNotes(t, [all], { ...change, origin: new mongoose.Schema({ host: String }) });
    const [ann] = await runAs(as("ann"), () => Note.create(["ann", "ben"].map((_id) => ({ _id, editor: "ben" }))));
    assert.deepEqual([ann.madeAt, ann.origin instanceof mongoose.Document], [undefined, true]);
    await runAs(as("ann"), async () => (await ann.populate("editor")).set("text", "one").save());
    assert.equal(ann.editor._id, "ann");
    await runAs(as("ben"), () => ann.set("text", "two").save());
    assert.deepEqual([ann.editor, ann.populated("editor")], ["ben", undefined]);
  });

  test("a save that writes nothing changes no stamp", async (t) => {
    const { Note, runAs } = await stampedNotes(t, [all]);
    const note = await runAs(as("ann"), () => Note.create({ editor: "forged" }));
    await runAs(as("ben"), () => note.save());
    await bare.deleteMany({});
    await assert.rejects(
      runAs(as("ben"), () => note.set("text", "late").save()),
      { name: "DocumentNotFoundError" },
    );
    assert.equal(note.editor, "ann");
  });
});
