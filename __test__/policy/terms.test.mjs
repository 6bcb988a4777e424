// What the backend sets for one guard, and the schema of its payload.
import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { inspect } from "node:util";
import { type } from "arktype";
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import * as v from "valibot";
import { z } from "zod";
import { ids, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, Create, None, owner, Read, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();
const banned = { role: "banned", filter: { name: "banner" }, document: None };
const writer = {
  ...owner,
  document: ReadWrite,
  delete: true,
  fields: { fileID: None, "meta.size": Read },
  after: { downloads: { $ne: -1 } },
};
const policy = compile({ assets: { access: [banned, writer, uploader] } });
const trusting = { assets: ["fileID", "downloads", "meta", "uploaderID"] };
const under = (options, rules = policy) => rules.guard(db, ann, options).collection("assets");

beforeEach(() => load(db, SAMPLE));

test("a trusted path can be set under every role that is not a ban, and is shown no more than before", async () => {
  const assets = under({ trusting });
  await assets.insertOne({ _id: 5, projectID: 1, fileID: "f", meta: { size: 1 } });
  assert.deepEqual(await assets.findOneAndUpdate({ _id: 5 }, { $set: { fileID: "g" } }, { returnDocument: "after" }), {
    _id: 5,
    projectID: 1,
    meta: { size: 1 },
  });
  assert.equal((await assets.updateMany({}, { $inc: { downloads: 1 } })).modifiedCount, 3);
  assert.equal((await assets.updateOne({ _id: 2 }, { $inc: { downloads: 1 } })).matchedCount, 0);
  assert.deepEqual(
    (await stored(db, "assets")).map(({ downloads }) => downloads),
    [1, undefined, 1, undefined, 1],
  );
  assert.deepEqual((await assets.permissions([3]))[0].update.sort(), trusting.assets.toSorted());
  await refusedIn(db, "assets", () => under().updateOne({ _id: 5 }, { $set: { fileID: "h" } }));
  await refusedIn(db, "assets", () => assets.updateOne({ _id: 3 }, { $set: { name: "x", downloads: 2 } }));
  await refusedIn(db, "assets", () => assets.insertOne({ uploaderID: "ann" }));
  await refusedIn(db, "assets", () => assets.updateOne({ _id: 3 }, { $set: { uploaderID: "ben" } }));
  await refusedIn(db, "assets", () => assets.updateOne({ _id: 1 }, { $set: { downloads: -1 } }));
  await refusedIn(db, "assets", () => under().updateOne({ _id: 1 }, { $set: { fileID: 1 } }, { trusting }), {
    code: "UNSUPPORTED_OPTION",
  });
});

test("the schema and the validators still judge a trusted path, by the config as it was compiled", async () => {
  const role = {
    role: "all",
    document: Read | Create,
    validators: { update: { validator: (_, { _id }) => _id === 1 } },
  };
  const config = { assets: { schema: z.object({ n: z.number().optional() }), access: [role] } };
  const rules = compile(config, { strict: true });
  config.assets.access = [{ role: "all", document: ReadWrite }];
  const assets = under({ trusting: { assets: ["n"] } }, rules);
  await assets.updateOne({ _id: 1 }, { $set: { n: 1 } });
  await refusedIn(db, "assets", () => assets.updateOne({ _id: 2 }, { $set: { n: 1 } }));
  await refusedIn(db, "assets", () => assets.updateOne({ _id: 1 }, { $set: { n: "1" } }), {
    code: "SCHEMA_REJECTED",
    status: 422,
  });
  assert.throws(() => under({ trusting: { assets: ["m"] } }, rules), {
    code: "INVALID_CONFIG",
    path: "trusting.assets[0]",
  });
});

test("terms that are misspelt or malformed are refused", () => {
  const wrong = [
    { readonly: true },
    { readOnly: "yes" },
    { trusting: ["fileID"] },
    { trusting: { asset: [] } },
    { trusting: { assets: "fileID" } },
    true,
  ];
  for (const options of wrong) assert.throws(() => under(options), { code: "INVALID_CONFIG" }, inspect(options));
});

for (const mode of ["enforce", "report"]) {
  test(`under ${mode}, readOnly refuses every write, and says so when it is asked`, async () => {
    const assets = under(
      { readOnly: true, trusting },
      compile({ assets: { access: [writer] } }, { mode, unlisted: "report", onDecision() {} }),
    );
    const [one, change] = [{ _id: 1 }, { $set: { name: "x" } }];
    const writes = {
      insertOne: [{ projectID: 1 }],
      insertMany: [[{ projectID: 1 }]],
      bulkWrite: [[{ deleteOne: { filter: one } }]],
      updateOne: [one, change],
      updateMany: [{ _id: 99 }, change],
      replaceOne: [one, { projectID: 1 }],
      deleteOne: [one],
      deleteMany: [],
      findOneAndUpdate: [one, change],
      findOneAndReplace: [one, { projectID: 1 }],
      findOneAndDelete: [one],
    };
    for (const [operation, given] of Object.entries(writes))
      await refusedIn(db, "assets", () => assets[operation](...given), { code: "UNAUTHORIZED", operation });
    await assert.rejects(assets.drop());
    for (const stage of [new Map([["$out", "copy"]]), { toBSON: () => ({ $merge: "copy" }) }])
      await assert.rejects(assets.aggregate([stage]).toArray());
    await assert.rejects(assets.aggregate([{ $limit: 1 }, { $out: "assets" }]).toArray());
    assert.deepEqual(await assets.permissions([1, 4]), [{ role: "owner", update: [], delete: false }, null]);
    assert.deepEqual([await assets.canInsert({ projectID: 1 }), (await assets.explainAccess(1)).update], [false, []]);
    assert.equal(await db.collection("assets").countDocuments(await assets.accessFilter("delete")), 0);
    assert.equal(await assets.countDocuments({ projectID: 1 }), 2);
  });
}

const hex = "a".repeat(24);
const GUEST = { user: { id: null } };
const SESSIONS = {
  Zod: z.object({ user: z.object({ id: z.string().transform((id) => new ObjectId(id)) }) }).default(GUEST),
  Valibot: v.optional(
    v.object({
      user: v.object({
        id: v.nullable(
          v.pipe(
            v.string(),
            v.transform((id) => new ObjectId(id)),
          ),
        ),
      }),
    }),
    GUEST,
  ),
  ArkType: type({ user: { id: type("string").pipe((id) => new ObjectId(id)) } }).or(
    type("undefined").pipe(() => GUEST),
  ),
};

for (const [name, payload] of Object.entries(SESSIONS)) {
  test(`a payload schema of ${name} turns a session's strings into ObjectIds, and no session into a guest`, async () => {
    await load(db, { assets: [{ _id: 1 }, { _id: 2, blocked: [new ObjectId(hex)] }] });
    const access = [
      { role: "blocked", filter: { blocked: "%%user.id" }, document: None, onUnknown: "skip" },
      { role: "all" },
    ];
    const rules = compile({ assets: { access } }, { payload });
    const read = async (session) =>
      ids(await rules.guard(db, session).collection("assets").find().sort("_id").toArray());
    assert.deepEqual([await read(as(hex)), await read(undefined)], [[1], [1, 2]]);
    assert.deepEqual(
      ids(
        await db
          .collection("assets")
          .aggregate(rules.pipeline("assets", as(hex)))
          .toArray(),
      ),
      [1],
    );
    for (const session of [as("SECRET"), as({ SECRET: 1 }), "SECRET"]) {
      const error = await read(session).catch((thrown) => thrown);
      assert.deepEqual([error.name, error.code], ["PayloadError", "INVALID_PAYLOAD_VALUE"]);
      assert.doesNotMatch(inspect(error, { showHidden: true }), /SECRET/);
    }
  });
}

test("a placeholder that a payload schema lacks is refused, where its keys are known", () => {
  const user = z.object({
    id: z.string(),
    teams: z.array(z.object({ id: z.string() })),
    more: z.record(z.string(), z.number()),
  });
  const reading = (path, payload = z.object({ user })) =>
    compile({ assets: { access: [{ role: "own", filter: { by: `%%${path}` } }] } }, { payload });
  for (const path of ["user.id", "user.teams.0.id", "user.teams.length", "user.more.x"]) reading(path);
  reading(
    "other",
    z.object({ user }).transform(() => ({ other: 1 })),
  );
  for (const path of ["user.ID", "id"]) assert.throws(() => reading(path), { code: "INVALID_CONFIG", path: "payload" });
  assert.throws(() => reading("user.id").pipeline("assets", { user: { id: "a", teams: [], more: { SECRET: "x" } } }), {
    path: "user.more",
  });
  assert.throws(
    () =>
      reading(
        "user.id",
        z.any().refine(async () => true),
      ).pipeline("assets", ann),
    /asynchronous/,
  );
});
