// `permissions`, `canInsert`, `explainInsert` and delete validators.
import assert from "node:assert/strict";
import { test } from "node:test";
import { ObjectId } from "mongodb";
import { AccessValidatorError, compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, ids, inTransaction, load, refusedIn, stored, testDatabase } from "../support/database.mjs";
import { ann, as, None, owner, Read, ReadUpdate, ReadWrite, SAMPLE, Update, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });

const owning = { ...owner, document: ReadWrite, delete: true };
const uploading = { ...uploader, fields: { name: ReadUpdate, cost: None } };

async function guarded(access, { data = SAMPLE, payload = ann, ...rules } = {}) {
  await load(db, data);
  return compile({ assets: { access, ...rules } })
    .guard(db, payload)
    .collection("assets");
}

test("permissions lists the fields that an after filter needs changed together", async () => {
  const after = { status: "approved", approvedBy: "%%user.id" };
  const approver = (fields) =>
    guarded([{ role: "approver", fields, after }], { data: { assets: [{ _id: 1, status: "pending" }] } });
  const approve = (assets) => assets.updateOne({ _id: 1 }, { $set: { status: "approved", approvedBy: "ann" } });

  const able = await approver({ status: ReadUpdate, approvedBy: ReadUpdate });
  assert.deepEqual((await able.permissions([1]))[0].update, ["status", "approvedBy"]);
  assert.equal((await approve(able)).modifiedCount, 1);

  const unable = await approver({ status: ReadUpdate });
  assert.deepEqual((await unable.permissions([1]))[0].update, []);
  await refusedIn(db, "assets", () => approve(unable));
});

test("permissions answers in order, and alike for a hidden document and a missing one", async () => {
  const assets = await guarded([owning, uploading]);
  const [owned, uploaded] = [
    { role: "owner", update: ["projectID", "uploaderID", "name", "cost"], delete: true },
    { role: "uploader", update: ["name"], delete: false },
  ];
  assert.deepEqual(await assets.permissions([3, 4, 99, 1, 3]), [uploaded, null, null, owned, uploaded]);
  assert.deepEqual(await assets.permissions([]), []);
  assert.deepEqual(await assets.permissions([{ $gt: 0 }, /./, [1], null]), [null, null, null, null]);
  await assert.rejects(assets.permissions(1), { code: "INVALID_QUERY", path: "ids" });
});

test("permissions does not tell which hidden fields a document has", async () => {
  const role = { role: "one", document: Update, fields: { name: Read, "a.shown": Read } };
  const assets = await guarded([role], {
    data: {
      assets: [
        { _id: 1, a: {} },
        { _id: 2, secret: 1, a: { secret: 1 } },
      ],
    },
  });
  const [bare, full] = await assets.permissions([1, 2]);
  assert.deepEqual(bare, full);
});

test("permissions lists the schema's fields and the parts of a nested one, and no stamp", async () => {
  const schema = z.object({ note: z.string(), by: z.string(), at: z.date(), profile: z.looseObject({}) }).partial();
  const assets = await guarded([{ role: "one", document: ReadWrite, fields: { "profile.verified": Read } }], {
    schema,
    stamps: { create: { by: "%%user.id" }, update: { at: "$$NOW" } },
    data: { assets: [{ _id: 1, profile: { bio: "", verified: true } }] },
  });
  assert.deepEqual((await assets.permissions([1]))[0].update, ["profile.bio", "note"]);
});

test("a page of 100 takes as many commands as one document", async () => {
  const page = Array.from({ length: 2100 }, (_, _id) => ({ _id, projectID: _id % 3, uploaderID: "ben" }));
  const assets = await guarded([owning, uploading], { data: { ...SAMPLE, assets: page } });
  const cost = async (count) => (await commandsOf(client, () => assets.permissions(ids(page.slice(0, count))))).length;
  await cost(1);
  assert.deepEqual([await cost(2), await cost(100)], [1, 1]);
  assert.deepEqual(
    (await assets.permissions(ids(page))).map(Boolean),
    page.map(({ projectID }) => projectID === 1),
  );
});

test("canInsert asks the roles, the schema and the validator, and writes nothing", async () => {
  const validators = { create: (_, { name }) => name !== "taken" };
  const assets = await guarded([{ ...owning, fields: { cost: Read }, validators }], {
    schema: z.looseObject({ name: z.string() }),
  });
  const good = { projectID: 1, name: "new" };
  for (const [change, issue] of [
    [{ projectID: 2 }, { type: "document", field: undefined }],
    [{ cost: 1 }, { type: "field", field: "cost" }],
    [{ name: 1 }, { type: "field", field: "name" }],
    [{ name: "taken" }, { type: "document", field: undefined }],
  ]) {
    assert.equal(await assets.canInsert({ ...good, ...change }), false);
    const { create, issues } = await assets.explainInsert({ ...good, ...change });
    assert.deepEqual([create, issues.map(({ type, field }) => ({ type, field }))], [false, [issue]]);
  }
  assert.equal(await assets.canInsert(good), true);
  assert.deepEqual([good, await stored(db, "assets")], [{ projectID: 1, name: "new" }, SAMPLE.assets]);
});

test("the questions see the caller's transaction", async () => {
  const assets = await guarded([owning]);
  await inTransaction(client, async (options) => {
    await db.collection("projects").updateOne({ _id: 2 }, { $set: { owner: "ann" } }, options);
    assert.equal(await assets.canInsert({ projectID: 2 }, options), true);
    assert.equal((await assets.explainInsert({ projectID: 2 }, options)).role, "owner");
    assert.equal((await assets.permissions([4], options))[0].role, "owner");
  });
});

test("explainInsert names the condition that failed", async () => {
  const assets = await guarded([owning, { ...uploading, filter: { ...uploader.filter, cost: { $lt: 5 } } }]);
  const { role, roles } = await assets.explainInsert({ projectID: 2, uploaderID: "ann", cost: 9 });
  assert.equal(role, null);
  assert.match(roles[0].reason, /projects.*owner/);
  assert.match(roles[1].reason, /cost/);
  assert.doesNotMatch(roles[1].reason, /uploaderID/);
});

test("both explanations say when values differ only in type", async () => {
  const [userID, projectID] = [new ObjectId(), new ObjectId()];
  const asset = { projectID: String(projectID), uploaderID: userID };
  const data = { projects: [{ _id: projectID, owner: String(userID) }], assets: [{ _id: projectID, ...asset }] };
  const assets = await guarded([owning, uploading], { data, payload: as(String(userID)) });
  const reasons = ({ roles }) => roles.map(({ reason }) => reason);
  for (const explanation of [
    await assets.explainAccess(projectID),
    await assets.explainAccess(String(projectID)),
    await assets.explainInsert(asset),
  ])
    for (const reason of reasons(explanation))
      assert.match(reason, /differ only in type: (?=.*a string)(?=.*an ObjectId)/);
  const unlike = await assets.explainInsert({ projectID: String(new ObjectId()), uploaderID: new ObjectId() });
  for (const reason of reasons(unlike)) assert.doesNotMatch(reason, /type/);
});

const WAYS_TO_DELETE = {
  deleteOne: (assets, filter) => assets.deleteOne(filter),
  deleteMany: (assets, filter) => assets.deleteMany(filter),
  findOneAndDelete: (assets, filter) => assets.findOneAndDelete(filter),
  bulkWrite: (assets, filter) => assets.bulkWrite([{ deleteOne: { filter } }]),
};

for (const [way, remove] of Object.entries(WAYS_TO_DELETE)) {
  test(`a delete validator judges ${way} by the stored document`, async () => {
    const seen = [];
    function validator({ action, role, accessData }, doc) {
      seen.push([action, role, accessData, doc]);
      if (doc.cost > 5) throw new AccessValidatorError("it is too dear");
    }
    const assets = await guarded([{ ...uploading, delete: true, validators: { delete: validator } }]);
    const error = await refusedIn(db, "assets", () => remove(assets, { _id: 3 }));
    assert.match(error.unauthorizedDocuments[0].issues[0].issue, /too dear/);
    await remove(assets, { name: "logo" });
    assert.deepEqual(ids(await stored(db, "assets")), [2, 3, 4]);
    assert.deepEqual(
      seen,
      [2, 0].map((index) => ["delete", "uploader", ann, SAMPLE.assets[index]]),
    );
  });
}

test("one refusal stops a whole deleteMany, and permissions foretells it", async () => {
  const assets = await guarded([{ ...owning, validators: { delete: (_, { cost }) => cost < 6 } }]);
  await refusedIn(db, "assets", () => assets.deleteMany({}));
  assert.deepEqual(
    (await assets.permissions([1, 2])).map((one) => one.delete),
    [true, false],
  );
});

test("a document that changes after its validator agreed is judged again", async () => {
  async function validator(_, { _id, locked }) {
    await db.collection("assets").updateOne({ _id }, { $set: { locked: true } });
    return !locked;
  }
  for (const remove of [WAYS_TO_DELETE.deleteOne, WAYS_TO_DELETE.findOneAndDelete, WAYS_TO_DELETE.deleteMany]) {
    const assets = await guarded([{ ...owning, validators: { delete: validator } }]);
    await assert.rejects(remove(assets, { _id: 1 }), ({ code }) => ["UNAUTHORIZED", "WRITE_CONFLICT"].includes(code));
    assert.deepEqual(ids(await stored(db, "assets")), [1, 2, 3, 4]);
  }
});
