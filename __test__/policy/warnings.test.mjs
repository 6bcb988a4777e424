// Configs that are valid but can fail open: a lint entry, and a process warning.
import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { compile } from "rolepipe";
import { ids, load, readAll, stored, testDatabase } from "../support/database.mjs";
import { ann, None, owner, Read, ReadWrite, RELATION_ROLES, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();

async function emittedBy(action) {
  const emitted = [];
  const note = (warning) => warning.name === "RolepipeWarning" && emitted.push(warning);
  await setImmediate();
  process.on("warning", note);
  await action();
  await setImmediate();
  process.off("warning", note);
  return emitted;
}

/** The lint entries, once each has been seen as a process warning too. */
async function warningsOf(access, others) {
  let entries;
  const emitted = await emittedBy(() => (entries = compile({ assets: { access }, ...others }).lint()));
  assert.deepEqual(
    emitted.map(({ code, message }) => [code, message]),
    entries.map(({ code, path, message }) => [code, `${path}: ${message}`]),
  );
  return entries;
}

const codesOf = async (access, others) => (await warningsOf(access, others)).map(({ code }) => code);

test("text that looks like a field, a variable or a placeholder stays text, and the warning has the working form", async () => {
  const cases = [
    [{ author: { $ne: "$approver" } }, '{ $$ne: ["$author", "$approver"] }'],
    [{ author: { $in: ["$owner.id"] } }, '{ $$eq: ["$author", "$owner.id"] }'],
    [{ until: { $lt: "$$NOW" } }, '{ "until": { $lt: "%%now" } }'],
    [{ $$eq: ["$until", "$$NOW"] }, "%%now"],
    [{ "acl.%%user.id": { $exists: true } }, '"acl.{%%user.id}"'],
    [{ list: { $elemMatch: { to: "user:%%user.id" } } }, "the whole string"],
    [{ list: { $elemMatch: { $$eq: ["$a", 1] } } }, "out of the $elemMatch"],
  ];
  for (const [filter, form] of cases) {
    const roles = {
      filter: { filter },
      after: { after: filter },
      "collection.targetFilter": { collection: { ...owner.collection, targetFilter: filter } },
    };
    for (const [place, role] of Object.entries(roles)) {
      const [{ code, path, message }, ...others] = await warningsOf([{ role: "r", ...role }]);
      assert.deepEqual([code, path, others], ["LITERAL_TEXT", `assets.access[0].${place}`, []]);
      assert.ok(message.includes(form), message);
    }
  }
  await load(db, {
    assets: [
      { _id: 1, author: "$approver" },
      { _id: 2, author: "a", approver: "a" },
    ],
  });
  const policy = compile({ assets: { access: [{ role: "r", filter: cases[0][0] }] } });
  assert.deepEqual(ids(await readAll(db, policy, "assets", {})), [2]);
});

test("a negated placeholder in a role that restricts a later one, until onUnknown is given", async () => {
  const generous = { role: "all", document: ReadWrite };
  const filters = [
    { tenant: { $nin: "%%user.tenants" } },
    { tenant: { $not: { $eq: "%%user.tenant" } } },
    { $nor: [{ tenant: "%%user.tenant" }] },
    { tenant: { $gt: "%%user.clearance" } },
    { $$nin: ["staff", "%%user.roles"] },
    { $$ne: ["$tenant", "%%user.tenant"] },
  ];
  for (const filter of filters) {
    for (const condition of [{ filter }, { collection: { ...owner.collection, targetFilter: filter } }]) {
      for (const restriction of [
        { document: None },
        { document: ReadWrite, fields: { tenant: None, projectID: None } },
      ]) {
        const role = { role: "outsider", ...condition, ...restriction };
        const codes = async (more, later = generous) =>
          (await codesOf([{ ...role, ...more }, later])).filter((code) => code !== "ROLE_ESCALATION");
        assert.deepEqual(await codes({}), ["UNKNOWN_LIFTS_ROLE"]);
        assert.deepEqual([await codes({ onUnknown: "apply" }), await codes({ onUnknown: "skip" })], [[], []]);
        assert.deepEqual(await codes({}, { role: "all", document: None }), []);
      }
    }
  }
  const projects = { access: [{ role: "foreign", filter: filters[0] }] };
  const byChain = {
    role: "outsider",
    collection: { ...owner.collection, targetFilter: undefined, targetRoles: ["foreign"] },
    document: None,
  };
  assert.match(
    (await warningsOf([byChain, generous], { projects }))[0].message,
    /Give projects\.access\[0\] onUnknown/,
  );
});

test("a role that restricts a later one only by its validator or its after", async () => {
  const outsider = { role: "outsider", filter: { tenant: { $ne: "%%user.tenant" } }, document: ReadWrite };
  for (const limit of [{ validators: { update: { validator: () => false } } }, { after: { tenant: "none" } }])
    assert.deepEqual(
      await codesOf([
        { ...outsider, ...limit },
        { role: "all", document: ReadWrite },
      ]),
      ["UNKNOWN_LIFTS_ROLE"],
    );
});

test("an after that leaves the role's key free", async () => {
  const codes = (after, role = uploader) => codesOf([{ ...role, document: ReadWrite, after }]);
  assert.deepEqual([await codes({}), await codes({ cost: 1 })], [["TRANSFERABLE_KEY"], ["TRANSFERABLE_KEY"]]);
  assert.deepEqual([await codes(uploader.filter), await codes({}, owner)], [[], []]);
});

test("a member who may write the role in their own row", async () => {
  const own = { userID: "%%user.id" };
  const through = (targetFilter) => ({ target: "members", targetFilter, targetField: "orgID", localField: "orgID" });
  for (const row of [{ filter: own }, { collection: through(own) }]) {
    const self = { role: "self", ...row, document: 5, fields: { orgID: Read, userID: Read } };
    const codes = (more) =>
      codesOf([{ role: "admin", collection: through({ ...own, role: "admin" }) }], {
        members: { access: [{ ...self, ...more }] },
      });
    assert.deepEqual(await codes(), ["WRITABLE_TARGET_FIELD"]);
    assert.deepEqual(await codes({ fields: { ...self.fields, role: Read } }), []);
    assert.deepEqual(await codes({ after: { role: "member" } }), []);
  }
});

test("allowTransfer on a role that may update its own key", async () => {
  for (const [role, key] of [
    [owner, "projectID"],
    [uploader, "uploaderID"],
  ]) {
    const giver = { ...role, document: ReadWrite, allowTransfer: true };
    assert.deepEqual(await codesOf([giver]), ["TRANSFERABLE_KEY"]);
    assert.deepEqual(await codesOf([{ ...giver, fields: { [key]: Read } }]), []);
  }
});

test("memberships that only an organisation's admins may write get no warning", async () => {
  const through = (targetFilter, localField = "orgID") => ({
    target: "memberships",
    targetFilter: { userID: "%%user.id", ...targetFilter },
    targetField: "orgID",
    localField,
  });
  const roles = (localField, admin, member) => [
    { role: "admin", collection: through({ role: "admin" }, localField), document: ReadWrite, delete: true, ...admin },
    { role: "member", collection: through({}, localField), ...member },
  ];
  const codes = (...changes) =>
    codesOf(roles("orgID"), { orgs: { access: roles("_id") }, memberships: { access: roles("orgID", ...changes) } });
  assert.deepEqual([await codes(), await codes({ after: {} })], [[], []]);
  assert.ok((await codes({ allowTransfer: true })).includes("WRITABLE_TARGET_FIELD"));
  assert.ok((await codes({}, { document: 3 })).includes("WRITABLE_TARGET_FIELD"), "a member can make an admin's row");
});

test("ordinary configs get none, and a role that is merely never used is only linted", async () => {
  const ordinary = [
    ...Object.values(RELATION_ROLES),
    { role: "r", filter: { price: "$5", share: "100%%", $$ne: ["%%user.id", null], by: { $ne: "%%user.id" } } },
  ];
  for (const role of ordinary) assert.deepEqual(await codesOf([role, { role: "others" }]), []);
  assert.deepEqual(
    await codesOf([{ role: "ban", filter: { $$eq: ["%%user.id", null] }, document: None }, uploader]),
    [],
  );
  assert.deepEqual(await emittedBy(() => compile({ assets: { access: [{ role: "all" }, uploader] } })), []);
  assert.deepEqual(await codesOf([{ role: "all" }, { ...uploader, document: None }]), ["SHADOWED_ROLE"]);
});

test("a validator that sets a field causes one warning, and the field is not stored", async () => {
  await load(db, { assets: [] });
  const guarded = (create) =>
    compile({ assets: { access: [{ role: "r", document: ReadWrite, validators: { create } }] } })
      .guard(db, ann)
      .collection("assets");
  assert.deepEqual(await emittedBy(() => guarded(() => true).insertOne({ _id: 0, at: new Date(), n: NaN })), []);
  const stamping = guarded((context, document) => void (document.createdBy = context.accessData.user.id));
  const emitted = await emittedBy(() =>
    stamping.insertMany([{ _id: 1 }, { _id: 2 }]).then(() => stamping.insertOne({ _id: 3 })),
  );
  assert.deepEqual(
    emitted.map(({ code }) => code),
    ["VALIDATOR_CHANGED_ARGUMENT"],
  );
  assert.match(emitted[0].message, /stamps/);
  assert.deepEqual((await stored(db, "assets")).slice(1), [{ _id: 1 }, { _id: 2 }, { _id: 3 }]);
});
