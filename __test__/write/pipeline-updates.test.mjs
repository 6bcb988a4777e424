// Updates by a pipeline, where the roles hide fields or keep them from changing.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Double, Long } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, EXACT, load, refusedIn, testDatabase } from "../support/database.mjs";
import { ann, None, owner, Read, ReadWrite, SAMPLE, Update, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const refused = (write, expected) => refusedIn(db, "assets", write, expected);
const asset = (options) => db.collection("assets").findOne({ _id: 1 }, options);

const SHOWN = { _id: 1, projectID: 1, uploaderID: "ann", name: "logo", seal: 1 };
const STORED = { ...SHOWN, secret: "hush", token: "t" };
const rights = { document: ReadWrite, fields: { secret: None, token: Update, seal: Read } };

async function guarded(role, schema) {
  await load(db, { ...SAMPLE, assets: [STORED, { _id: 2, projectID: 2, uploaderID: "ben", name: 0 }] });
  return compile({ assets: { schema, access: [{ ...rights, ...role }] } })
    .guard(db, ann)
    .collection("assets");
}

for (const role of [uploader, owner]) {
  test(`under the role ${role.role}, a pipeline neither copies nor drops a hidden field`, async () => {
    for (const [stages, change] of [
      [[{ $set: { copy: "$secret" } }], {}],
      [[{ $set: { copy: { $ifNull: ["$token", "none"] } } }], { copy: "none" }],
      [[{ $set: { copy: "$$ROOT" } }], { copy: SHOWN }],
      [[{ $set: { copy: { $type: { $getField: "secret" } } } }], { copy: "missing" }],
      [[{ $set: { size: { $strLenCP: "$name" } } }], { size: 4 }],
      [[{ $unset: ["secret", "token"] }], {}],
      [[{ $set: { secret: "$$REMOVE", token: "$nothing" } }], {}],
      [[{ $project: { projectID: 1, uploaderID: 1, seal: 1, name: "new" } }], { name: "new" }],
      [[{ $replaceWith: { $literal: { ...SHOWN, token: "u" } } }], { token: "u" }],
      [[{ $set: { secret: 1 } }, { $set: { name: "$secret" } }, { $unset: "secret" }], { name: 1 }],
    ]) {
      for (const method of ["updateOne", "updateMany"]) {
        const { matchedCount, modifiedCount } = await (await guarded(role))[method]({}, stages);
        assert.deepEqual([matchedCount, modifiedCount], [1, Math.min(1, Object.keys(change).length)]);
        assert.deepEqual(await asset(), { ...STORED, ...change });
      }
    }
  });

  test(`under the role ${role.role}, the fields that a pipeline changes need Update`, async () => {
    const assets = await guarded(role);
    for (const [stage, fields] of [
      [{ $set: { seal: 2, name: "x" } }, ["seal"]],
      [{ $set: { seal: { $toDouble: "$seal" } } }, ["seal"]],
      [{ $set: { secret: "hush" } }, ["secret"]],
      [{ $project: { projectID: 1, uploaderID: 1 } }, ["seal"]],
      [{ $set: { projectID: 2, uploaderID: "ben" } }, [undefined, "projectID", "uploaderID"]],
    ]) {
      const { unauthorizedDocuments } = await refused(() => assets.updateOne({}, [stage]));
      assert.deepEqual(
        unauthorizedDocuments[0].issues.map(({ field }) => field),
        fields,
      );
    }
    const same = [{ $set: { seal: "$seal", name: { $concat: ["$name", "$$mark"] } } }];
    const found = await assets.findOneAndUpdate({}, same, { let: { mark: "!" }, returnDocument: "after" });
    assert.deepEqual(found, { ...SHOWN, name: "logo!" });
  });
}

test("a pipeline has only the stages of an update, and nothing that a read would refuse", async () => {
  const assets = await guarded(uploader);
  const lookup = { $lookup: { from: "projects", pipeline: [], as: "all" } };
  await refused(() => assets.updateOne({}, [lookup]), { code: "INVALID_QUERY", path: "update[0].$lookup" });
  await refused(() => assets.updateOne({}, []), { code: "INVALID_QUERY" });
  for (const name of [{ $function: { body: "1", args: [], lang: "js" } }, "$$USER_ROLES", { $meta: "indexKey" }])
    await refused(() => assets.updateOne({}, [{ $set: { name } }]), { code: "UNSAFE_QUERY" });
  await refused(() => assets.updateOne({}, [{ $set: { a: 1 } }], { let: { CURRENT: {} } }), { code: "UNSAFE_QUERY" });
});

test("a schema and a validator see what a pipeline changes, as it is stored", async () => {
  const seen = [];
  const validators = { update: { validator: (_, __, update) => void seen.push(update) } };
  const assets = await guarded({ ...uploader, validators }, z.looseObject({ n: z.number().max(1).optional() }));
  await refused(() => assets.updateOne({}, [{ $set: { n: { $add: ["$seal", 1] } } }]), { code: "SCHEMA_REJECTED" });
  await assets.updateOne({}, [{ $set: { n: { $toDouble: "$seal" }, at: "$$NOW" } }, { $unset: "name" }]);
  const { n, at } = await asset(EXACT);
  assert.deepEqual([n, seen], [new Double(1), [{ $set: { n: 1, at }, $unset: { name: true } }]]);
});

test("a pipeline that nothing could refuse is one command", async () => {
  const assets = await guarded(uploader);
  const sent = await commandsOf(client, () => assets.updateMany({}, [{ $set: { title: { $toUpper: "$name" } } }]));
  assert.deepEqual([sent.map(({ name }) => name), await asset()], [["update"], { ...STORED, title: "LOGO" }]);
});

test("a date beyond JavaScript's range is kept exactly, or the write is refused", async () => {
  const assets = await guarded(uploader, z.looseObject({}));
  const bare = db.collection("assets");
  await bare.updateOne({ _id: 1 }, [{ $set: { plan: { until: { $toDate: Long.MAX_VALUE }, seats: 1 } } }]);
  await assets.updateOne({}, { $inc: { "plan.seats": 1 } });
  await assets.updateOne({}, [{ $set: { "plan.seats": { $add: ["$plan.seats", 1] }, far: { $toDate: -9e15 } } }]);
  const projection = { _id: 0, seats: "$plan.seats", until: { $toLong: "$plan.until" }, far: { $toLong: "$far" } };
  assert.deepEqual(await asset({ projection }), { seats: 3, until: Long.MAX_VALUE, far: -9e15 });
  const inexact = { $toDate: Long.MAX_VALUE.subtract(1) };
  await assert.rejects(assets.updateOne({}, [{ $set: { far: inexact } }]), { code: "UNSAFE_QUERY", message: /range/ });
  assert.equal((await asset({ projection })).far, -9e15);
});
