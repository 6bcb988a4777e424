import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { commandsOf, ids, inTransaction, load, testDatabase } from "../support/database.mjs";
import {
  ann,
  as,
  ben,
  FOREIGN_KEY,
  None,
  owner,
  Read,
  ReadWrite,
  SAMPLE,
  Update,
  uploader,
} from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const USERS = ["ann", "ben", "cat"].map((_id) => ({ _id }));
beforeEach(() => load(db, { ...SAMPLE, users: USERS }));

const BY_ID = { "user.id": "_id" };
const ASSETS = {
  access: [
    { ...owner, document: ReadWrite, delete: true },
    { ...uploader, fields: { cost: None } },
  ],
};
const policy = compile({ assets: ASSETS });
const under = (...access) => compile({ assets: { access } });
const found = async (filter, name = "users") => ids(await db.collection(name).find(filter).sort({ _id: 1 }).toArray());
const who = async (asked, id, payload = BY_ID, more) =>
  found(await asked.whoCan(db, "assets", id, { payload, ...more }));

test("whoCan gives a filter for each action, and one for nobody where there is no document", async () => {
  assert.deepEqual(await who(policy, 2), ["ann", "ben"]);
  assert.deepEqual(await who(policy, 2, BY_ID, { action: "update" }), ["ann"]);
  assert.deepEqual(await who(policy, 3, BY_ID, { action: "delete" }), ["ben"]);
  for (const id of [9, "2", null, { $gt: 0 }, /./]) assert.deepEqual(await who(policy, id), []);
  assert.deepEqual(await compile({ assets: { access: [] } }).whoCan(db, "assets", 1, { payload: {} }), {});
  assert.deepEqual(
    await found({ ...(await policy.whoCan(db, "assets", 2, { payload: BY_ID })), _id: { $ne: "ann" } }),
    ["ben"],
  );
});

test("an update needs no reading, and counts only for a field that a caller can change", async () => {
  assert.deepEqual(await who(under({ ...uploader, document: Update }), 1, BY_ID, { action: "update" }), ["ann"]);
  const access = [{ ...uploader, fields: { seen: ReadWrite } }];
  const stamped = compile({ assets: { stamps: { update: { seen: "%%user.name" } }, access } });
  assert.deepEqual(await who(stamped, 1, BY_ID, { action: "update" }), []);
});

test("a user's value compares whole and exactly, and a missing one is null", async () => {
  const users = [
    { _id: 1, login: "ann" },
    { _id: 2, login: ["ann"] },
    { _id: 3, login: "ANN" },
    { _id: 4 },
    { _id: 5, login: "ann\0" },
  ];
  await db.createCollection("collated", { collation: { locale: "en", strength: 1 } });
  await load(db, { users, collated: users });
  const payload = { "user.id": "login" };
  const ban = { role: "stranger", filter: { uploaderID: { $ne: "%%user.id" } }, document: None };
  const policies = [
    [under(uploader), [1]],
    [under(ban, { role: "rest" }), [1, 4]],
    [under({ ...ban, onUnknown: "apply" }, { role: "rest" }), [1]],
  ];
  for (const [asked, expected] of policies) {
    const filter = await asked.whoCan(db, "assets", 1, { payload });
    assert.deepEqual([await found(filter), await found(filter, "collated")], [expected, expected]);
    assert.equal(
      (await db.collection("collated").updateMany(filter, { $set: { told: true } })).matchedCount,
      expected.length,
    );
  }
  const ordered = await under({ role: "later", filter: { name: { $lt: "%%user.id" } } }).whoCan(db, "assets", 2, {
    payload,
  });
  await assert.rejects(found(ordered, "collated"), /compares strings by their order/);
});

test("a user whose payload a guard would refuse can do nothing", async () => {
  await load(db, {
    users: [
      { _id: "ann", roles: "admin" },
      { _id: "ben", roles: ["admin"] },
      { _id: "cat", roles: [] },
    ],
  });
  const asked = under(uploader, { role: "admin", filter: { $$in: ["admin", "%%user.roles"] } });
  await assert.rejects(
    asked
      .guard(db, as("ann", { roles: "admin" }))
      .collection("assets")
      .findOne(),
    { name: "PayloadError" },
  );
  assert.deepEqual(await who(asked, 1, { ...BY_ID, "user.roles": "roles" }), ["ben"]);
});

test("what has expired is judged at the server's time", async () => {
  const [past, future] = [new Date(0), new Date(Date.now() + 3_600_000)];
  await load(db, {
    shares: [
      { assetID: 1, to: "ben", until: past },
      { assetID: 1, to: "cat", until: future },
    ],
  });
  const targetFilter = { to: "%%user.id", $expr: { $lt: ["$$NOW", "$until"] } };
  assert.deepEqual(
    await who(
      under({
        role: "guest",
        collection: { target: "shares", targetFilter, targetField: "assetID", localField: "_id" },
      }),
      1,
    ),
    ["cat"],
  );
});

test("an index that has every field of a target does not turn a missing one into null", async () => {
  await load(db, { teams: [{ code: 1, lead: "cat" }] });
  await db.collection("teams").createIndex({ code: 1, lead: 1, approved: 1 });
  const asked = compile({
    teams: { access: [{ role: "lead", filter: { lead: "%%user.id", approved: { $exists: true } } }] },
    assets: {
      access: [
        {
          role: "lead",
          collection: { target: "teams", targetRoles: ["lead"], targetField: "code", localField: "projectID" },
        },
      ],
    },
  });
  assert.deepEqual(await who(asked, 1), []);
});

test("a target's filter may compare a constant with a field", async () => {
  const targetFilter = { owner: "%%user.id", $$in: [3, "$ownerAssets"] };
  assert.deepEqual(await who(under({ ...owner, collection: { ...FOREIGN_KEY, targetFilter } }), 1), ["ann"]);
});

test("wrong arguments are refused before anything is sent, whatever the data", async () => {
  const whoCan = (options, name = "assets", id = 9) => policy.whoCan(db, name, id, options);
  const commands = await commandsOf(client, async () => {
    for (const options of [undefined, { payload: {} }, { payload: { user: "_id" } }])
      await assert.rejects(whoCan(options), { name: "PayloadError", code: "MISSING_PAYLOAD_VALUE", path: "user.id" });
    for (const field of [1, "", "$_id", "emails.0", "a..b", "a\0"])
      await assert.rejects(whoCan({ payload: { "user.id": field } }), {
        code: "INVALID_QUERY",
        path: "options.payload.user.id",
      });
    await assert.rejects(whoCan({ payload: BY_ID, action: "updat" }), /did you mean "update"/);
    await assert.rejects(whoCan({ payload: BY_ID, limit: 1 }), { code: "UNSUPPORTED_OPTION" });
    await assert.rejects(whoCan({ payload: BY_ID }, "asset"), { code: "UNKNOWN_COLLECTION" });
    await assert.rejects(policy.whoCan(db, "assets", undefined, { payload: BY_ID }), { code: "INVALID_QUERY" });
    await assert.rejects(policy.whoCan(policy.guard(db, ann).asDb(), "assets", 1, { payload: BY_ID }), { path: "db" });
    await assert.rejects(policy.audience(db, "assets", 9, ann), { code: "INVALID_QUERY", path: "payloads" });
    await assert.rejects(policy.audience(db, "assets", 9, [ann, {}]), {
      name: "PayloadError",
      message: /^payloads\[1\]: /,
    });
  });
  assert.deepEqual(commands, []);
});

test("both see the caller's transaction, and neither is a decision or goes round the guard", async () => {
  const decisions = [];
  const heard = compile({ assets: ASSETS }, { onDecision: (decision) => decisions.push(decision) });
  await inTransaction(client, async ({ session }) => {
    await db.collection("projects").updateOne({ _id: 1 }, { $set: { owner: "cat" } }, { session });
    const stop = heard.monitor(client);
    assert.deepEqual(await who(heard, 1, BY_ID, { session }), ["ann", "cat"]);
    assert.equal((await heard.audience(db, "assets", 1, [as("cat")], { session }))[0].role, "owner");
    stop();
  });
  assert.deepEqual(decisions, []);
});

test("audience answers each payload in its place, after the payload schema", async () => {
  const all = ["_id", "projectID", "uploaderID", "name", "cost"];
  const asOwner = { role: "owner", read: all, update: all.slice(1), delete: true };
  const answers = await policy.audience(db, "assets", 2, [ann, as("cat"), ben, as(null), ann]);
  assert.deepEqual(answers, [
    asOwner,
    null,
    { role: "uploader", read: all.slice(0, -1), update: [], delete: false },
    null,
    asOwner,
  ]);
  assert.notEqual(answers[0].read, answers[4].read);
  assert.deepEqual(
    [await policy.audience(db, "assets", 9, [ann]), await policy.audience(db, "assets", 1, [])],
    [[null], []],
  );
  const parsing = compile(
    { assets: ASSETS },
    { payload: z.object({ user: z.object({ id: z.string().toLowerCase() }) }) },
  );
  assert.deepEqual(await parsing.audience(db, "assets", 2, [as("ANN")]), [asOwner]);
  await assert.rejects(parsing.audience(db, "assets", 2, [ann, as(1)]), {
    name: "PayloadError",
    message: /^payloads\[1\]: /,
  });
});

test("payloads that fill more than a command keep their order", async () => {
  const filler = Array.from({ length: 40 }, (_, n) => `${n}`.padEnd(1000, "x"));
  const payloads = Array.from({ length: 500 }, (_, n) => ({ names: [...filler, n % 7 === 0 ? "logo" : "other"] }));
  const answers = await under({ role: "named", filter: { name: { $in: "%%names" } } }).audience(
    db,
    "assets",
    1,
    payloads,
  );
  assert.deepEqual(
    answers.map(Boolean),
    payloads.map((_, n) => n % 7 === 0),
  );
});

for (const [kind, idOf] of Object.entries({
  ObjectIds: (n) => new ObjectId(`${n}`.padStart(24, "0")),
  strings: (n) => `u${n}`,
})) {
  test(`with ${kind}, many members cost no more commands, and the filter reads only those who match`, async () => {
    const many = (length, make) => Array.from({ length }, (_, n) => make(n));
    await load(db, {
      users: many(3000, (n) => ({ _id: idOf(n), tenant: n % 2, roles: n === 2999 ? ["admin"] : [] })),
      members: many(1000, (n) => ({ projectID: 1, userID: idOf(n), tenant: 0 })),
      projects: [{ _id: 1, editors: many(100, (n) => idOf(1000 + n)) }],
    });
    await db.collection("users").createIndex({ roles: 1 });
    const targetFilter = { userID: "%%user.id", tenant: "%%user.tenant" };
    const asked = compile({
      projects: {
        access: [
          { role: "editor", filter: { editors: "%%user.id" } },
          {
            role: "member",
            collection: { target: "members", targetFilter, targetField: "projectID", localField: "_id" },
          },
        ],
      },
      assets: {
        access: [
          { role: "admin", filter: { $$in: ["admin", "%%user.roles"] } },
          {
            role: "reader",
            collection: { ...FOREIGN_KEY, targetFilter: {}, targetRoles: ["editor", "member"] },
            document: Read,
          },
        ],
      },
    });
    const filter = await asked.whoCan(db, "assets", 1, {
      payload: { ...BY_ID, "user.tenant": "tenant", "user.roles": "roles" },
    });
    const { executionStats } = await db.collection("users").find(filter).explain("executionStats");
    assert.equal(executionStats.nReturned, 601);
    assert.ok(executionStats.totalDocsExamined <= 2 * 1101, `${executionStats.totalDocsExamined} were examined`);
    for (const length of [1, 2000]) {
      const payloads = many(length, (n) => as(idOf(n), { tenant: n % 2, roles: [] }));
      let answers;
      const commands = await commandsOf(
        client,
        async () => (answers = await asked.audience(db, "assets", 1, payloads)),
      );
      assert.deepEqual([commands.length, answers.filter(Boolean).length], [4, length === 1 ? 1 : 600]);
    }
  });
}

test("thousands of rows that depend on one long list do not each repeat it", async () => {
  const many = (make) => Array.from({ length: 2000 }, (_, n) => make(n));
  await load(db, {
    users: [{ _id: 1 }, { _id: 2 }, { _id: 3001 }],
    members: many((n) => ({ projectID: 1, userID: 2 * n + 1, orgID: 1 })),
    orgs: [{ _id: 1, staff: many((n) => n) }],
  });
  const inOrg = { target: "orgs", targetFilter: { staff: "%%user.id" }, targetField: "_id", localField: "orgID" };
  const asked = compile({
    members: { access: [{ role: "active", filter: { userID: "%%user.id" }, collection: inOrg }] },
    assets: {
      access: [
        {
          role: "member",
          collection: { target: "members", targetRoles: ["active"], targetField: "projectID", localField: "projectID" },
        },
      ],
    },
  });
  const filter = await asked.whoCan(db, "assets", 1, { payload: BY_ID });
  assert.deepEqual(await found(filter), [1]);
  assert.ok(JSON.stringify(filter).length < 30_000);
});

test("targets that do not fit in a command are refused", async () => {
  const members = Array.from({ length: 20 }, (_, n) => ({ projectID: 1, owner: `${n}`.padEnd(1_000_000) }));
  await load(db, { members });
  await assert.rejects(
    who(under({ ...owner, collection: { ...FOREIGN_KEY, target: "members", targetField: "projectID" } }), 1),
    { code: "TOO_LARGE" },
  );
});

test("a stored value of the deprecated type undefined is not taken for a null or a missing one", async () => {
  // The driver cannot send that type.
  const made = { $function: { body: "function () { return { old: undefined }; }", args: [], lang: "js" } };
  await db.collection("users").updateOne({ _id: "cat" }, { $set: { pair: [null] } });
  const update = [{ $replaceWith: { $mergeObjects: ["$$ROOT", made] } }];
  for (const name of ["assets", "projects"]) await db.collection(name).updateMany({}, update);
  const filter = { $$eq: [["$old"], "%%user.pair"] };
  const onSource = under({ role: "r", filter });
  const onTarget = under({ role: "r", collection: { ...FOREIGN_KEY, targetFilter: filter } });
  const cat = { user: { pair: [null] } };
  for (const asked of [onSource, onTarget]) {
    assert.equal(await asked.guard(db, cat).collection("assets").findOne({ _id: 1 }), null);
    const refusal = { code: "UNSAFE_QUERY", message: /"old", which holds the deprecated BSON type undefined/ };
    await assert.rejects(who(asked, 1, { "user.pair": "pair" }), refusal);
    await assert.rejects(asked.audience(db, "assets", 1, [cat]), refusal);
  }
  assert.deepEqual(await who(policy, 2), ["ann", "ben"]);
});
