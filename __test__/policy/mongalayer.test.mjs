// What docs/mongalayer.md says that rolepipe does.
import assert from "node:assert/strict";
import { test } from "node:test";
import { AccessPermissions, compile, defineRole, defineUpdateAccessValidator } from "rolepipe";
import { z } from "zod";
import { ids, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, Create, FOREIGN_KEY, None, Read, ReadWrite, Update } from "../support/policies.mjs";

const { db } = await testDatabase();

const NOTES = [
  { _id: 1, by: "ben", secret: "s", meta: { level: 1, tag: "a" } },
  { _id: 2, by: "ann", secret: "t", meta: { level: 2, tag: "b" } },
];

async function guarded(access, { notes = NOTES, payload = ann, schema, options } = {}) {
  await load(db, { notes });
  const roles = access.map((role, index) => ({ role: `role ${index}`, ...role }));
  return compile({ notes: { schema, access: roles } }, options)
    .guard(db, payload)
    .collection("notes");
}

const readBy = async (...given) => (await guarded(...given)).find({}, { sort: { _id: 1 } }).toArray();
const refused = (write, expected) => refusedIn(db, "notes", write, expected);

function assertBadRole(role, path, message, schema) {
  const config = { notes: { schema, access: [{ role: "a", ...role }] } };
  assert.throws(() => compile(config), { name: "ConfigError", path: `notes.access[0].${path}`, message });
}

test("debugging is taken, and changes no pipeline", () => {
  const config = { notes: { access: [{ role: "author", filter: { by: "%%user.id" }, fields: { secret: None } }] } };
  const pipelineWith = (options) => compile(config, options).pipeline("notes", ann);
  assert.deepEqual(pipelineWith({ debugging: true }), pipelineWith());
  assert.throws(() => pipelineWith({ debugging: "yes" }), { name: "ConfigError", path: "debugging" });
});

test("~Update grants the other two flags, in a role, in a field and as a default", async () => {
  const ways = [
    [[{ document: ~Update }]],
    [[{ document: ReadWrite, fields: { by: ~Update } }]],
    [[], { options: { accessDefaults: { document: ~Update } } }],
  ];
  for (const way of ways) {
    const notes = await guarded(...way);
    await notes.insertOne({ _id: 3, by: "cy" });
    assert.deepEqual(await notes.findOne({ _id: 3 }), { _id: 3, by: "cy" });
    await refused(() => notes.updateOne({ _id: 3 }, { $set: { by: "ann" } }));
  }
  assert.deepEqual(await readBy([{ document: ~Read }]), []);
  assert.deepEqual(await readBy([{ document: ~ReadWrite }]), []);
});

test("the complement of a mistyped flag is refused, as is any number that is no complement", () => {
  for (const document of [~AccessPermissions.Updat, -9, -1.5]) assertBadRole({ document }, "document", /0 to 7/);
});

test("an undefined in fields is taken only where the field gets nothing anyway", async () => {
  assert.deepEqual(await readBy([{ document: None, fields: { by: Read, secret: undefined } }]), [
    { _id: 1, by: "ben" },
    { _id: 2, by: "ann" },
  ]);
  const [note] = await readBy([{ fields: { "meta.tag": undefined, meta: None } }]);
  assert.deepEqual(note, { _id: 1, by: "ben", secret: "s" });

  const secret = AccessPermissions.Non;
  for (const document of [undefined, Read, Create, Update])
    assertBadRole({ document, fields: { secret } }, "fields.secret", /0 to 7/);
  assertBadRole({ document: None, fields: { "meta.tag": secret, meta: Read } }, "fields.meta.tag", /0 to 7/);
});

test("a dotted path in validatorFields gives its whole root field", async () => {
  const seen = [];
  const update = defineUpdateAccessValidator()(["meta.level", "meta.tag.x"], (_, doc) => {
    seen.push(doc);
    return doc.meta.level > 1;
  });
  const notes = await guarded([{ document: ReadWrite, validators: { update } }]);
  await refused(() => notes.updateOne({ _id: 1 }, { $set: { by: "cy" } }));
  assert.deepEqual(seen, [{ _id: 1, meta: NOTES[0].meta }]);
  assert.equal((await notes.updateOne({ _id: 2 }, { $set: { by: "cy" } })).modifiedCount, 1);

  const naming = (field) => ({ validators: { update: { validatorFields: [field], validator() {} } } });
  const at = "validators.update.validatorFields[0]";
  assertBadRole(naming("mta.level"), at, /schema lacks/, z.object({ meta: z.any() }));
  assertBadRole(naming("meta..level"), at, /empty/);
});

test("a key that the schema lacks needs a schema that takes other keys", async () => {
  const [role, shape] = [{ fields: { secret: None } }, { by: z.string() }];
  assertBadRole(role, "fields.secret", /schema lacks/, z.object(shape));
  const [note] = await readBy([role], { schema: z.looseObject(shape) });
  assert.deepEqual(Object.keys(note), ["_id", "by", "meta"]);
});

test("two roles cannot share a name", () => {
  const config = { notes: { access: [{ role: "a", filter: { by: "ann" } }, { role: "a" }] } };
  assert.throws(() => compile(config), { name: "ConfigError", path: "notes.access[1].role" });
});

test("defineRole gives its role back", () => {
  const role = { role: "a" };
  assert.equal(defineRole()(role), role);
});

test("allows more: a write's filter sees a hidden field as missing", async () => {
  const notes = await guarded([{ fields: { secret: None }, delete: true }]);
  assert.equal(await notes.countDocuments({ secret: "s" }), 0);
  assert.equal((await notes.deleteMany({ secret: { $ne: "s" } })).deletedCount, 2);
});

test("allows more: a null placeholder lifts a restricting role, unless it has onUnknown", async (t) => {
  t.mock.method(process, "emitWarning", () => {});
  const outsider = { filter: { by: { $ne: "%%user.id" } }, document: None };
  const payload = as(null);
  assert.deepEqual(ids(await readBy([outsider, {}], { payload })), [1, 2]);
  assert.match(JSON.stringify(process.emitWarning.mock.calls[0].arguments), /UNKNOWN_LIFTS_ROLE/);
  assert.deepEqual(await readBy([{ ...outsider, onUnknown: "apply" }, {}], { payload }), []);
});

test("allows more: an array on the left of $$in matches by any element", async () => {
  const staff = { filter: { $$in: ["%%user.roles", ["admin", "editor"]] } };
  assert.deepEqual(ids(await readBy([staff], { payload: as("ann", { roles: ["guest", "editor"] }) })), [1, 2]);
  assert.deepEqual(await readBy([staff], { payload: as("ann", { roles: ["guest"] }) }), []);
});

test("allows more: deleteOne passes over a match that it may not delete", async () => {
  const notes = await guarded([{ filter: { by: "%%user.id" }, delete: true }, {}]);
  assert.equal((await notes.deleteOne({})).deletedCount, 1);
  assert.deepEqual(ids(await stored(db, "notes")), [1]);
});

test("a role that only updates needs _id, and findOneAndUpdate then writes and gives null", async () => {
  const notes = await guarded([{ document: Update }]);
  const change = { $set: { by: "cy" } };
  assert.equal((await notes.updateMany({}, change)).matchedCount, 0);
  assert.equal((await notes.updateOne({ by: "ben" }, change)).matchedCount, 0);
  assert.equal(await notes.findOneAndUpdate({ _id: 1 }, change), null);
  assert.deepEqual(await stored(db, "notes"), [{ ...NOTES[0], by: "cy" }, NOTES[1]]);
});

test("allows less: a role that reads nothing deletes nothing, until it can read _id", async () => {
  const role = { document: None, delete: true };
  assert.equal((await (await guarded([role])).deleteOne({ _id: 1 })).deletedCount, 0);
  const notes = await guarded([{ ...role, fields: { _id: Read } }]);
  assert.equal((await notes.deleteOne({ _id: 1 })).deletedCount, 1);
  assert.deepEqual(await notes.find().toArray(), [{ _id: 2 }]);
});

test("allows less: a validator's null, 0 or empty string refuses", async () => {
  const notes = await guarded([{ document: ReadWrite, validators: { create: (_, doc) => doc.verdict } }]);
  for (const verdict of [null, 0, ""]) await refused(() => notes.insertOne({ verdict }));
  await notes.insertOne({ _id: 3 });
  assert.deepEqual(ids(await stored(db, "notes")), [1, 2, 3]);
});

test("allows less: the schema sees the whole touched root field, and rejects with a SchemaError", async () => {
  const schema = z.looseObject({ meta: z.object({ level: z.number(), tag: z.string().min(2) }) });
  const notes = await guarded([{ document: ReadWrite }], { schema });
  const raise = (more) => notes.updateOne({ _id: 1 }, { $set: { "meta.level": 5, ...more } });
  const { issues } = await refused(raise, { name: "SchemaError" });
  assert.deepEqual(issues[0].path, ["meta", "tag"]);
  assert.equal((await raise({ "meta.tag": "ab" })).modifiedCount, 1);
});

test("allows less: a null localField matches nothing", async () => {
  await load(db, { projects: [null, 1].map((_id) => ({ _id: `project ${_id}`, key: _id, owner: "ann" })) });
  const notes = [{ _id: 1, projectID: null }, { _id: 2 }, { _id: 3, projectID: 1 }];
  assert.deepEqual(ids(await readBy([{ collection: { ...FOREIGN_KEY, targetField: "key" } }], { notes })), [3]);
});

test("allows less: a search may not read a hidden field", async (t) => {
  const hiding = (field) => guarded([{ fields: { [field]: None } }]);
  const [byText, bySearch] = [{ $text: { $search: "ann" } }, [{ $search: { text: { path: "by", query: "ann" } } }]];
  const notes = await hiding("secret");
  await db.collection("notes").createIndex({ by: "text" });
  t.after(() => db.collection("notes").dropIndexes());
  assert.deepEqual(ids(await notes.find(byText).toArray()), [2]);
  const policy = compile({ notes: { access: [{ role: "a", fields: { secret: None } }] } });
  assert.deepEqual(policy.pipeline("notes", ann, bySearch)[0], bySearch[0]);

  const blind = await hiding("by");
  await assert.rejects(blind.find(byText).toArray(), { code: "UNSAFE_QUERY" });
  await assert.rejects(blind.aggregate(bySearch).toArray(), { code: "UNSAFE_QUERY" });
});

test("a forbidden delete under access: [] counts 0", async () => {
  const notes = await guarded([]);
  assert.equal((await notes.deleteOne({ _id: 1 })).deletedCount, 0);
  assert.equal((await notes.deleteMany({})).deletedCount, 0);
  assert.deepEqual(await stored(db, "notes"), NOTES);
});
