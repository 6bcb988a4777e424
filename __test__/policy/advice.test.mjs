import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { compile } from "rolepipe";
import { z } from "zod";
import { load, testDatabase } from "../support/database.mjs";
import {
  ann,
  as,
  FOREIGN_KEY,
  None,
  owner,
  Read,
  ReadUpdate,
  ReadWrite,
  RELATION_ROLES,
  SAMPLE,
  uploader,
} from "../support/policies.mjs";

const { db } = await testDatabase();

describe("explainAccess", () => {
  test("gives the role that won, each role's reason, and the rights", async () => {
    await load(db, SAMPLE);
    const access = [
      { role: "admin", filter: { $$in: ["admin", "%%user.roles"] } },
      owner,
      { ...uploader, fields: { cost: None, name: ReadUpdate }, delete: true },
      { role: "anyone" },
    ];
    const assets = compile({ assets: { access } })
      .guard(db, as("ann", { roles: [] }))
      .collection("assets");
    assert.deepEqual(await assets.explainAccess(3), {
      role: "uploader",
      roles: [
        {
          role: "admin",
          matched: false,
          reason: 'filter fails at { $$in: ["admin", "%%user.roles"] }, which no document can pass with this payload',
        },
        {
          role: "owner",
          matched: false,
          reason: 'projectID -> projects._id: targetFilter fails at { owner: "%%user.id" }',
        },
        { role: "uploader", matched: true, reason: "it is the first role that holds" },
        { role: "anyone", matched: true, reason: 'it holds, but "uploader" comes first' },
      ],
      read: ["_id", "projectID", "uploaderID", "name"],
      update: ["name"],
      delete: true,
    });
    const { roles, ...rights } = await assets.explainAccess({ absent: true });
    assert.deepEqual(rights, { role: null, read: [], update: [], delete: false });
    assert.match(roles[3].reason, /no document has this _id/);
  });

  test("names the hop that failed", async () => {
    await load(db, {
      assets: [{ _id: 0 }, ...[1, 2, 3].map((_id) => ({ _id, projectID: _id }))],
      projects: [
        { _id: 2, banned: "ann" },
        { _id: 3, org: 1 },
      ],
      orgs: [{ _id: 1, members: ["ben"] }],
    });
    const inOrg = {
      role: "member",
      collection: { target: "orgs", targetFilter: { members: "%%user.id" }, targetField: "_id", localField: "org" },
    };
    const policy = compile({
      assets: {
        access: [{ role: "member", collection: { ...FOREIGN_KEY, targetFilter: undefined, targetRoles: ["member"] } }],
      },
      projects: { access: [{ role: "banned", filter: { banned: "%%user.id" }, document: None }, inOrg] },
    });
    const reasons = await Promise.all(
      [0, 1, 2, 3].map(
        async (id) => (await policy.guard(db, ann).collection("assets").explainAccess(id)).roles[0].reason,
      ),
    );
    assert.deepEqual(
      reasons.map((reason) => reason.replace("projectID -> projects._id: ", "")),
      [
        "projectID is missing, null or empty",
        "no document of projects has that key",
        'its role there is "banned", which targetRoles does not name',
        'no role of targetRoles holds there: "member" (org -> orgs._id: targetFilter fails at { members: "%%user.id" })',
      ],
    );
  });
});

test("indexes() lists each index once, without redundant prefixes", () => {
  const access = [
    ...Object.values(RELATION_ROLES),
    { role: "r", filter: { archived: false, $or: [{ editors: "%%id" }, { shares: { $elemMatch: { to: "%%id" } } }] } },
  ];
  const advice = compile({
    assets: { access: access.map((role, index) => ({ ...role, role: `role${index}` })) },
  }).indexes();
  assert.deepEqual(
    advice.map(({ collection, key }) => [collection, key]),
    [
      ["projects", { owner: 1, _id: 1 }],
      ["assets", { projectID: 1 }],
      ["projects", { ownerAssets: 1 }],
      ["projects", { "pendingAssets.id": 1 }],
      ["assets", { editors: 1 }],
      ["assets", { "shares.to": 1 }],
    ],
  );
  assert.match(advice[1].reason, /assets\.access\[0\]/);
});

describe("lint", () => {
  const warnings = (access, others = {}, schema) =>
    compile({ assets: { schema, access }, ...others })
      .lint()
      .map(({ code, path }) => `${code} ${path}`);

  test("a role that an earlier one always shadows", () => {
    const creator = RELATION_ROLES["relation and source filter"];
    const kinds = (role, ...$in) => ({ role, filter: { kind: { $in } } });
    for (const pair of [
      [{ role: "all" }, owner],
      [owner, creator],
      [uploader, creator],
      [kinds("a", 1, 2), kinds("b", 2)],
    ]) {
      assert.deepEqual(warnings(pair), ["SHADOWED_ROLE assets.access[1]"]);
      assert.deepEqual(warnings(pair.toReversed()), []);
    }
  });

  test("a role that can update its way into a stronger one", () => {
    const strong = { ...owner, document: ReadWrite, delete: true };
    assert.deepEqual(warnings([strong, { ...uploader, document: ReadUpdate }]), [
      "ROLE_ESCALATION assets.access[1].fields.projectID",
    ]);
    assert.deepEqual(warnings([strong, { ...uploader, document: ReadUpdate, fields: { projectID: Read } }]), []);
    assert.deepEqual(
      warnings([
        { ...owner, document: ReadUpdate },
        { ...uploader, document: ReadWrite },
      ]),
      [],
    );
  });

  test("but not by a condition that it shares with the stronger one", () => {
    const tenant = { tenant: "%%user.tenant" };
    const isAdmin = { $$in: ["admin", "%%user.roles"] };
    const roles = (strong, weak) => [
      { role: "strong", ...strong, document: ReadWrite, delete: true },
      { role: "weak", ...weak, document: ReadWrite },
    ];
    const { collection } = owner;
    assert.deepEqual(warnings(roles({ filter: { ...tenant, ...isAdmin } }, { filter: tenant })), []);
    assert.deepEqual(warnings(roles({ filter: isAdmin, collection }, { collection })), []);
    assert.deepEqual(warnings(roles({ filter: { ...tenant, ...uploader.filter } }, { filter: tenant })), [
      "ROLE_ESCALATION assets.access[1].fields.uploaderID",
    ]);
  });

  test("and not of a null that onUnknown covers through targetRoles", () => {
    const projects = { access: [{ role: "foreign", filter: { tenant: { $ne: "%%user.tenant" } } }] };
    const collection = { target: "projects", targetRoles: ["foreign"], targetField: "_id", localField: "projectID" };
    const banning = (more) =>
      warnings([{ role: "ban", collection, document: 0, ...more }, { role: "all" }], { projects });
    assert.deepEqual([banning({}), banning({ onUnknown: "apply" })], [["UNKNOWN_LIFTS_ROLE assets.access[0]"], []]);
  });

  test("but not if all who could reach the stronger role already have an earlier one", () => {
    const active = { ...owner, role: "active", filter: { status: "open" }, document: ReadUpdate, delete: true };
    const closing = (fields) => ({ ...uploader, fields: { status: ReadUpdate, ...fields } });
    assert.deepEqual(warnings([active, owner, closing()]), []);
    assert.deepEqual(warnings([active, closing(), owner]), ["ROLE_ESCALATION assets.access[1].fields.status"]);
    assert.deepEqual(warnings([active, owner, closing({ projectID: ReadUpdate })]), [
      "ROLE_ESCALATION assets.access[2].fields.projectID",
      "ROLE_ESCALATION assets.access[2].fields.status",
    ]);
  });

  test("a target field that users can write", () => {
    const projects = (fields) => ({
      projects: { access: [{ role: "owner", filter: { owner: "%%user.id" }, document: ReadWrite, fields }] },
    });
    const listed = RELATION_ROLES["nested property in an array"];
    assert.deepEqual(warnings([listed], projects()), ["WRITABLE_TARGET_FIELD assets.access[0].collection.targetField"]);
    assert.deepEqual([warnings([listed], projects({ pendingAssets: Read })), warnings([owner], projects())], [[], []]);
  });

  test("a filter field that the schema lacks", () => {
    const projects = { schema: z.object({ ownerID: z.string() }), access: [] };
    assert.deepEqual(
      warnings([uploader, owner], { projects }, z.object({ uploaderId: z.string(), projectID: z.string() })),
      ["UNKNOWN_FIELD assets.access[0].filter", "UNKNOWN_FIELD assets.access[1].collection.targetFilter"],
    );
  });

  test("an empty targetFilter without targetRoles", () => {
    const open = (more) => [{ role: "r", collection: { ...FOREIGN_KEY, targetFilter: {}, ...more } }];
    assert.deepEqual(warnings(open()), ["EMPTY_TARGET_FILTER assets.access[0].collection.targetFilter"]);
    assert.deepEqual(warnings(open({ targetRoles: ["uploader"] }), { projects: { access: [uploader] } }), []);
  });
});
