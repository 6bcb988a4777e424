// Permissions on dotted paths.
import assert from "node:assert/strict";
import { test } from "node:test";
import { DBRef, Double } from "mongodb";
import { compile } from "rolepipe";
import * as v from "valibot";
import { z } from "zod";
import { canonical, EXACT, ids, load, readAll, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, None, Read, ReadUpdate, ReadWrite, Update } from "../support/policies.mjs";

const { db } = await testDatabase();
const bare = db.collection("teams");
const team = (options) => bare.findOne({ _id: 1 }, options);

const TEAM = {
  _id: 1,
  name: "red",
  profile: { phone: "555", avatar: "a.png", bio: "hi" },
  members: [
    { name: "ann", email: "ann@x", level: 1 },
    { name: "ben", level: 2 },
  ],
};
const VIEW = {
  ...TEAM,
  profile: { avatar: "a.png", bio: "hi" },
  members: [
    { name: "ann", level: 1 },
    { name: "ben", level: 2 },
  ],
};
const HIDING = { document: ReadWrite, fields: { "profile.phone": None, "members.email": None } };
const WRITE_ONLY = { document: ReadWrite, fields: { "profile.phone": Update, "members.email": Update } };
const LISTING = { document: None, fields: { "profile.avatar": ReadWrite, "members.name": ReadUpdate } };

const policyOf = (role, schema) => compile({ teams: { schema, access: [{ role: "one", ...role }] } });

async function guarded(role, { schema, teams = [TEAM] } = {}) {
  await load(db, { teams });
  return policyOf(role, schema).guard(db, ann).collection("teams");
}

async function refusedFields(write) {
  const error = await refusedIn(db, "teams", write);
  return error.unauthorizedDocuments[0].issues.map(({ field }) => field);
}

test("the longest key decides, through arrays and arrays in arrays", async () => {
  const address = { city: "Oslo", street: "Main" };
  await load(db, { teams: [{ _id: 1, a: [{ address, n: 1 }, [{ address: [7, address] }], 5, { address: "x" }] }] });
  const policy = policyOf({ fields: { "a.address": None, "a.address.city": Read } });
  const shown = { city: "Oslo" };
  assert.deepEqual(await readAll(db, policy, "teams", ann), [
    { _id: 1, a: [{ address: shown, n: 1 }, [{ address: [shown] }], 5, {}] },
  ]);
});

test("a mask gives what the server's own projection gives", async () => {
  const odd = [[[{ p: 1, q: 2 }]], [], 3, null, { q: [4] }, new DBRef("c", 1, undefined, { p: 5, q: 6 })];
  await load(db, { teams: [{ _id: 1, a: odd }, { _id: 2, a: 7 }, { _id: 3 }, { _id: 4, a: {}, "a.p": 8 }] });
  for (const flags of [None, Read]) {
    const policy = policyOf({ document: Read - flags, fields: { "a.p": flags }, delete: true });
    const wanted = await stored(db, "teams", { projection: { "a.p": flags } });
    assert.deepEqual(await readAll(db, policy, "teams", ann), wanted);
    const teams = policy.guard(db, ann).collection("teams");
    const all = await stored(db, "teams");
    for (const document of wanted)
      assert.equal(canonical(await teams.findOneAndDelete({ _id: document._id })), canonical(document));
    await load(db, { teams: all });
  }
});

test("arrays nested past three deep are masked too, and a path of eight parts works", async () => {
  const deep = "a.b.c.d.e.f.g.h".split(".").reduceRight((inner, name) => ({ [name]: [inner], n: 1 }), "hush");
  await load(db, { teams: [{ _id: 1, ...deep, x: [[[[{ y: "hush" }], 1]]] }] });
  const policy = policyOf({ fields: { "a.b.c.d.e.f.g.h": None, "x.y": None } });
  const [{ joined }] = await readAll(db, policy, "teams", ann, [
    { $lookup: { from: "teams", pipeline: [], as: "joined" } },
  ]);
  assert.deepEqual(joined, [{ ...(await team({ projection: { "a.b.c.d.e.f.g.h": 0 } })), x: [[[[{}], 1]]] }]);
});

test("no read probes a hidden path", async () => {
  const teams = await guarded(HIDING, { teams: [TEAM, { _id: 2, profile: { phone: "1", avatar: "b.png" } }] });
  const found = async (filter, sort) => ids(await teams.find(filter, { sort }).toArray());
  assert.deepEqual(await found({ profile: VIEW.profile }), [1]);
  assert.deepEqual(await found({}, { profile: 1 }), [1, 2]);
  for (const filter of [
    { profile: TEAM.profile },
    { profile: { $gt: { phone: "" } } },
    { "profile.phone": { $exists: true } },
    { "members.0.email": "ann@x" },
    { members: { $elemMatch: { name: "ann", email: "ann@x" } } },
    { $expr: { $eq: ["$profile.phone", "555"] } },
  ])
    assert.deepEqual(await found(filter), [], JSON.stringify(filter));
  assert.deepEqual(await teams.distinct("members.email"), []);
  assert.deepEqual(await teams.distinct("members"), VIEW.members);
  const join = (foreignField) => [
    { $set: { k: "555" } },
    { $lookup: { from: "teams", localField: "k", foreignField, as: "j" } },
  ];
  assert.deepEqual(
    (await teams.aggregate(join("profile.phone")).toArray()).flatMap(({ j }) => j),
    [],
  );
  await assert.rejects(teams.aggregate(join("profile")).toArray(), { code: "UNSAFE_QUERY" });
});

test("a filter or a sort on a shown sibling reaches its index", async () => {
  await guarded(HIDING);
  await bare.createIndexes([{ key: { "profile.avatar": 1 } }, { key: { "members.name": 1 } }]);
  const plan = async (role, query) =>
    JSON.stringify(await bare.aggregate(policyOf(role).pipeline("teams", ann, query)).explain("queryPlanner"));
  for (const role of [HIDING, LISTING]) {
    assert.match(await plan(role, { filter: { "profile.avatar": "a.png" } }), /IXSCAN/);
    assert.match(await plan(role, { filter: { members: { $elemMatch: { name: "ann", email: null } } } }), /IXSCAN/);
  }
  assert.match(await plan(HIDING, { sort: { "profile.avatar": 1 }, limit: 5 }), /IXSCAN/);
  await bare.dropIndexes();
});

test("a text index and a unique index tell nothing of a hidden path", async () => {
  const teams = await guarded(HIDING, { teams: [TEAM, { _id: 2, name: "blue", profile: { phone: "555" } }] });
  await bare.createIndex({ "profile.bio": "text" });
  assert.deepEqual(await teams.find({ $text: { $search: "hi" } }).toArray(), [VIEW]);
  await bare.dropIndexes();
  await bare.createIndex({ "profile.phone": "text" });
  await assert.rejects(teams.findOne({ $text: { $search: "555" } }), { code: "UNSAFE_QUERY" });
  await bare.dropIndexes();
  await bare.createIndex({ name: 1, "profile.phone": 1 }, { unique: true });
  const error = await refusedIn(db, "teams", () => teams.updateOne({ _id: 2 }, { $set: { name: "red" } }), {
    code: 11000,
  });
  assert.deepEqual([error.keyValue, error.message.includes("555")], [{ name: "red" }, false]);
  await bare.dropIndexes();
});

test("an update needs Update on all that it can change or remove", async () => {
  const teams = await guarded(HIDING);
  for (const [update, field] of [
    [{ $set: { profile: { avatar: "b" } } }, "profile.phone"],
    [{ $unset: { profile: 1 } }, "profile.phone"],
    [{ $rename: { name: "profile" } }, "profile.phone"],
    [{ $set: { "profile.phone.area": 1 } }, "profile.phone"],
    [{ $set: { "members.1": { name: "cy" } } }, "members.email"],
    [{ $set: { "members.0.email": "x" } }, "members.email"],
    [{ $unset: { "members.$[].email": 1 } }, "members.email"],
    [{ $pop: { members: 1 } }, "members.email"],
    [{ $pull: { members: { name: "ben" } } }, "members.email"],
    [{ $push: { members: { $each: [], $slice: 1 } } }, "members.email"],
    [{ $push: { members: { name: "cy", email: "x" } } }, "members.email"],
    [{ $push: { members: [{ email: "x" }] } }, "members.email"],
    [{ $push: { members: new DBRef("c", 1, undefined, { email: "x" }) } }, "members.email"],
  ])
    assert.deepEqual(await refusedFields(() => teams.updateOne({}, update)), [field], JSON.stringify(update));

  await teams.updateOne({}, { $set: { "profile.avatar": "b.png", "members.0.level": 3 } });
  await teams.updateOne({ "members.name": "ben" }, { $inc: { "members.$.level": 2 } });
  await teams.updateOne({}, { $push: { members: { $each: [{ name: "cy", level: 0 }], $sort: { level: 1 } } } });
  await teams.updateOne({}, { $set: { "members.$[m].name": "Cy" } }, { arrayFilters: [{ "m.level": 0 }] });
  assert.deepEqual(await team(), {
    ...TEAM,
    profile: { ...TEAM.profile, avatar: "b.png" },
    members: [
      { name: "Cy", level: 0 },
      { ...TEAM.members[0], level: 3 },
      { name: "ben", level: 4 },
    ],
  });
});

test("no update compares a hidden path, even one that the role may write", async () => {
  const teams = await guarded(WRITE_ONLY);
  for (const [update, arrayFilters] of [
    [{ $addToSet: { members: VIEW.members[0] } }],
    [{ $pull: { members: { email: "ann@x" } } }],
    [{ $pull: { members: { $in: [VIEW.members[0]] } } }],
    [{ $pullAll: { members: VIEW.members } }],
    [{ $max: { profile: { phone: "6" } } }],
    [{ $min: { "profile.phone": "6" } }],
    [{ $push: { members: { $each: [], $sort: { email: 1 } } } }],
    [{ $push: { members: { $each: [], $sort: 1 } } }],
    [{ $rename: { profile: "copy" } }],
    [{ $rename: { "profile.phone": "copy" } }],
    [{ $set: { "members.$[m].level": 9 } }, [{ "m.email": "ann@x" }]],
    [{ $set: { "members.$[m].level": 9 } }, [{ m: { $eq: TEAM.members[0] } }]],
  ])
    await refusedIn(db, "teams", () => teams.updateOne({}, update, { arrayFilters }));
  const raise = { $set: { "members.$.level": 9 } };
  assert.equal((await teams.updateOne({ "members.email": "ann@x" }, raise)).matchedCount, 0);
  await refusedIn(db, "teams", () => teams.updateOne({ members: VIEW.members[1] }, raise), { code: "UNSAFE_QUERY" });
  const error = await refusedIn(db, "teams", () => teams.updateOne({}, { $set: { "members.level": 1 } }), { code: 28 });
  assert.doesNotMatch(error.message, /ann@x/);

  await teams.updateOne(
    { profile: VIEW.profile },
    { $pull: { members: { name: "ann" } }, $set: { "profile.phone": "7" } },
  );
  assert.deepEqual(await team(), { ...TEAM, profile: { ...TEAM.profile, phone: "7" }, members: [TEAM.members[1]] });
});

test("a numeric part counts as a position only where there is an element", async () => {
  const teams = await guarded(LISTING);
  await teams.updateOne({}, { $set: { "members.1.name": "Ben" } });
  assert.equal((await team()).members[1].name, "Ben");
  assert.deepEqual(await refusedFields(() => teams.updateOne({}, { $set: { "members.5.name": "x" } })), ["members.5"]);
  assert.deepEqual(await refusedFields(() => teams.updateOne({}, { $set: { "profile.0.avatar": "x" } })), [
    "profile.0",
  ]);
});

test("a new document needs Create on the paths that it holds", async () => {
  const teams = await guarded({
    document: ReadWrite,
    fields: { profile: Read, "profile.avatar": ReadWrite, "members.email": Read },
  });
  await teams.insertOne({ _id: 2, profile: { avatar: "a" }, members: [{ name: "ann" }] });
  const members = [{ name: "ann" }, [{ email: "x" }]];
  assert.deepEqual(await refusedFields(() => teams.insertOne({ members })), ["members.email"]);
  assert.deepEqual(await refusedFields(() => teams.insertOne({ profile: { avatar: "a", bio: "b" } })), ["profile.bio"]);
  assert.deepEqual(await refusedFields(() => teams.insertOne({ profile: 5 })), ["profile"]);
  const upsert = () => teams.updateOne({ "profile.bio": "new" }, { $set: { name: "x" } }, { upsert: true });
  assert.deepEqual(await refusedFields(upsert), ["profile.bio"]);
});

for (const [way, write] of Object.entries({
  replacement: (teams, { _id, ...fields }) => teams.replaceOne({ _id }, fields),
  pipeline: (teams, document) => teams.updateOne({ _id: document._id }, [{ $replaceWith: { $literal: document } }]),
  "bulk write": (teams, replacement) => teams.bulkWrite([{ replaceOne: { filter: { _id: 1 }, replacement } }]),
})) {
  test(`a ${way} keeps the hidden paths, or is refused`, async () => {
    const teams = await guarded(HIDING, { teams: [{ ...TEAM, profile: { ...TEAM.profile, phone: new Double(5) } }] });
    const members = [...VIEW.members, { name: "cy" }];
    await write(teams, { ...VIEW, profile: { avatar: "b.png" }, members });
    assert.deepEqual(await team(), {
      ...TEAM,
      profile: { avatar: "b.png", phone: 5 },
      members: [...TEAM.members, { name: "cy" }],
    });
    assert.deepEqual((await team(EXACT)).profile.phone, new Double(5));
    const { profile, ...rest } = await teams.findOne();
    for (const [changed, field] of [
      [rest, "profile"],
      [{ ...rest, profile: null }, "profile"],
      [{ ...rest, profile: { ...profile, phone: 5 } }, "profile.phone"],
      [{ ...rest, profile, members: members.toReversed() }, "members"],
      [{ ...rest, profile, members: members.slice(0, 2) }, "members"],
    ])
      assert.deepEqual(await refusedFields(() => write(teams, changed)), [field]);
  });

  test(`a ${way} leaves a hidden value where the shown parts of an object would be`, async () => {
    const odd = { _id: 1, profile: "private", members: [7, { name: "ann" }] };
    const teams = await guarded({ ...LISTING, fields: { ...LISTING.fields, name: ReadWrite } }, { teams: [odd] });
    await write(teams, { ...(await teams.findOne()), name: "x" });
    assert.deepEqual(await team(), { ...odd, name: "x" });
  });
}

test("a read-only path may come back unchanged in a replacement, and no other way", async () => {
  const teams = await guarded({ document: ReadWrite, fields: { "members.level": Read } });
  const members = [{ ...TEAM.members[0], name: "Ann" }, TEAM.members[1]];
  await teams.replaceOne({}, { ...TEAM, members });
  assert.deepEqual(await team(), { ...TEAM, members });
  for (const changed of [members.toReversed(), members.slice(0, 1), [...members, { level: 9 }]])
    assert.deepEqual(await refusedFields(() => teams.replaceOne({}, { ...TEAM, members: changed })), ["members.level"]);
});

test("a pipeline cannot copy a hidden path, and a returned document lacks it", async () => {
  const teams = await guarded(HIDING);
  const options = { returnDocument: "after" };
  const copied = await teams.findOneAndUpdate(
    {},
    [{ $set: { copy: "$profile", "profile.bio": "$profile.phone" } }],
    options,
  );
  assert.deepEqual(copied, { ...VIEW, profile: { avatar: "a.png" }, copy: VIEW.profile });
  assert.equal((await team()).profile.phone, "555");
  const projection = { _id: 0, all: { $size: { $objectToArray: "$profile" } } };
  assert.deepEqual(await teams.findOneAndUpdate({}, { $set: { name: "x" } }, { projection }), { all: 1 });
  const raw = policyOf(HIDING)
    .guard(db, ann)
    .collection("teams", { fieldsAsRaw: { members: true } });
  assert.deepEqual((await raw.findOneAndUpdate({}, { $set: { name: "y" } })).members, VIEW.members);
});

test("an old fault in a hidden path neither shows nor blocks an update beside it", async () => {
  const schema = z.looseObject({ profile: z.object({ avatar: z.string(), bio: z.string(), phone: z.number() }) });
  const teams = await guarded(WRITE_ONLY, { schema });
  await teams.updateOne({}, { $set: { "profile.avatar": "b.png" } });
  const rejected = (update) => refusedIn(db, "teams", () => teams.updateOne({}, update), { name: "SchemaError" });
  const paths = async (update) => (await rejected(update)).issues.map(({ path }) => path);
  assert.deepEqual(await paths({ $set: { "profile.avatar": 1 } }), [["profile", "avatar"]]);
  assert.deepEqual(await paths({ $set: { "profile.phone": "777" } }), [["profile"]]);
});

test("the changed document must still allow the paths that changed", async () => {
  await load(db, { teams: [TEAM] });
  const access = [
    { role: "open", filter: { "profile.bio": "hi" }, document: ReadWrite },
    { role: "closed", document: ReadWrite, fields: { "profile.avatar": Read } },
  ];
  const teams = compile({ teams: { access } }).guard(db, ann).collection("teams");
  const both = () => teams.updateOne({}, { $set: { "profile.bio": "bye", "profile.avatar": "b" } });
  assert.deepEqual(await refusedFields(both), [undefined, "profile.avatar"]);
  assert.equal((await teams.updateOne({}, { $set: { "profile.bio": "bye" } })).modifiedCount, 1);
});

test("a bad path is a ConfigError, and so is one that the schema lacks at any depth", () => {
  const rejects = (key, message, schema) =>
    assert.throws(() => policyOf({ fields: { [key]: None } }, schema), {
      name: "ConfigError",
      path: `teams.access[0].fields.${key}`,
      message,
    });
  rejects("members.0.email", /numeric/);
  rejects("members.$.email", /\$/);
  rejects("profile..phone", /empty/);
  rejects("_id.tenant", /_id/);
  rejects("a.b.c.d.e.f.g.h.i", /at most 8/);
  for (const schema of [
    z.looseObject({ members: z.array(z.object({ email: z.string() }).nullable()).optional(), free: z.looseObject({}) }),
    v.object({ members: v.optional(v.array(v.nullable(v.object({ email: v.string() })))), free: v.looseObject({}) }),
  ]) {
    rejects("members.emial", /did you mean "email"/, schema);
    assert.deepEqual(policyOf({ fields: { "members.email": None, "free.any": None } }, schema).lint(), []);
  }
});

test("a position never writes another element than the one that the user sees there", async () => {
  const members = [{ name: "ann" }, null, { name: "ben" }, { name: "cy" }];
  const teams = await guarded(LISTING, { teams: [{ _id: 1, members }] });
  const rename = (place, options) =>
    teams.updateOne({ _id: 1 }, { $set: { [`members.${place}.name`]: "new" } }, options);
  for (const place of [1, 2]) assert.deepEqual(await refusedFields(() => rename(place)), [`members.${place}.name`]);
  await rename(0);
  await rename("$[one]", { arrayFilters: [{ "one.name": "cy" }] });
  assert.deepEqual((await team()).members, [{ name: "new" }, null, { name: "ben" }, { name: "new" }]);

  const blind = await guarded(
    { document: Update, fields: { "members.name": ReadUpdate } },
    { teams: [{ _id: 1, members }] },
  );
  await refusedFields(() => blind.updateOne({ _id: 1 }, { $set: { "members.2.name": "new" } }));
});

test("permissions lists the nested fields of the schema, and does not tell of a hidden plain value", async () => {
  const schema = z.object({ profile: z.object({ phone: z.string(), bio: z.string() }).partial().optional() });
  const withSchema = await guarded(
    { document: ReadWrite, fields: { "profile.phone": None } },
    { schema, teams: [{ _id: 1 }] },
  );
  assert.deepEqual((await withSchema.permissions([1]))[0].update, ["profile.bio"]);
  const role = { document: None, fields: { name: ReadWrite, "profile.avatar": ReadWrite } };
  const [one, other] = await (
    await guarded(role, { teams: [{ _id: 1 }, { _id: 2, profile: "x" }] })
  ).permissions([1, 2]);
  assert.deepEqual(one, other);
});
