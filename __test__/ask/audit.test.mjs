import assert from "node:assert/strict";
import { test } from "node:test";
import { compile } from "rolepipe";
import { accessDiff, accessMatrix } from "rolepipe/audit";
import { commandsOf, load, testDatabase } from "../support/database.mjs";
import { ann, as, ben, None, owner, Read, ReadUpdate, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
await load(db, { ...SAMPLE, bills: [{ _id: "b", billing: { rate: 1, city: "Oslo" } }] });
const under = (...access) => compile({ assets: { access } });
const change = (user, action, more) => ({
  user,
  collection: "assets",
  action,
  gained: 0,
  lost: 0,
  gainedFields: [],
  lostFields: [],
  ...more,
});

test("the matrix has a row for each role that a user has, bans too, and lists the roles that nobody has", async () => {
  const policy = compile({
    projects: { access: [] },
    assets: {
      access: [
        { role: "banned", filter: { name: "logo" }, document: None },
        { ...owner, fields: { name: ReadUpdate, cost: None }, delete: true },
        { role: "admin", filter: { $$eq: ["%%user.id", "root"] } },
      ],
    },
  });
  const progress = [];
  let matrix;
  const commands = await commandsOf(client, async () => {
    matrix = await accessMatrix(
      policy,
      db,
      { cat: as("cat"), ann },
      { onProgress: (...given) => progress.push(given.join("/")) },
    );
  });
  const banned = { collection: "assets", role: "banned", documents: 1, read: [], update: [], delete: false };
  const anybody = {
    collection: "projects",
    role: null,
    documents: 2,
    read: ["_id", "budget", "owner", "ownerAssets", "pendingAssets"],
    update: [],
    delete: false,
  };
  assert.deepEqual(matrix, {
    rows: [
      { user: "ann", ...banned },
      {
        user: "ann",
        collection: "assets",
        role: "owner",
        documents: 1,
        read: ["_id", "name", "projectID", "uploaderID"],
        update: ["name"],
        delete: true,
      },
      { user: "ann", ...anybody },
      { user: "cat", ...banned },
      { user: "cat", ...anybody },
    ],
    unreached: [{ collection: "assets", role: "admin" }],
  });
  assert.deepEqual(
    commands.map(({ name }) => name).filter((name) => name !== "hello"),
    Array(4).fill("aggregate"),
  );
  assert.deepEqual(progress, ["0/4", "1/4", "2/4", "3/4"]);
  assert.deepEqual(await accessMatrix(policy, db, { ann }, { collections: ["projects"] }), {
    rows: [{ user: "ann", ...anybody }],
    unreached: [],
  });
});

test("the diff counts documents that are swapped for as many others", async () => {
  assert.deepEqual(await accessDiff(under(owner), under(uploader), db, { ben, ann, cat: as("cat") }), [
    change("ann", "read", { gained: 1, lost: 1, examples: [2, 3] }),
    change("ben", "read", { gained: 1, lost: 1, examples: [2, 3] }),
  ]);
});

test("policies that are written differently and give the same access have no diff", async () => {
  const fields = { projectID: Read, uploaderID: Read, name: Read, cost: Read };
  const other = compile({
    assets: { combine: "union", access: [{ ...uploader, role: "maker", document: None, fields }, owner] },
  });
  assert.deepEqual(await accessDiff(under(owner, uploader), other, db, { ann, ben }), []);
});

test("it names fields, nested ones too, and a collection that only one policy has", async () => {
  const bills = (fields, more) => compile({ bills: { access: [{ role: "all", fields, ...more }] } });
  const diff = (before, after) => accessDiff(before, after, db, { ann });
  const ofBills = (action, more) => change("ann", action, { collection: "bills", examples: ["b"], ...more });
  assert.deepEqual(await diff(bills({ "billing.rate": None }), bills({})), [
    ofBills("read", { gainedFields: ["billing.rate"] }),
  ]);
  assert.deepEqual(await diff(bills({ "billing.rate": Read }), bills({ billing: None })), [
    ofBills("read", { lostFields: ["billing.city", "billing.rate"] }),
  ]);
  assert.deepEqual(await diff(bills({ billing: ReadWrite }), bills({}, { document: ReadWrite })), [
    ofBills("update", { gainedFields: ["*"] }),
  ]);
  assert.deepEqual(await diff(bills({}, { delete: true }), under(uploader)), [
    change("ann", "read", { gained: 2, examples: [1, 3] }),
    ofBills("read", { lost: 1 }),
    ofBills("delete", { lost: 1 }),
  ]);
});

test("a nested path counts for reading only where a document has it", async () => {
  const read = async (stored, before, after) => {
    await load(db, { cards: stored.map((p) => (p === undefined ? {} : { p })) });
    const policies = [before, after].map((fields) => compile({ cards: { access: [{ role: "all", fields }] } }));
    return (await accessDiff(...policies, db, { ann })).flatMap(({ gainedFields, lostFields }) => [
      gainedFields,
      lostFields,
    ]);
  };
  const onlyA = { p: None, "p.a": Read };
  assert.deepEqual(await read([{ a: 1 }, null], {}, { "p.phone": None }), []);
  assert.deepEqual(await read([{ a: 1, phone: 1 }, undefined], onlyA, { "p.phone": None }), []);
  assert.deepEqual(await read([[{ a: 1 }, { ssn: 1 }]], {}, onlyA), [[], ["p.ssn"]]);
  assert.deepEqual(await read(["text"], onlyA, {}), [["p"], []]);
  assert.deepEqual(await read([[[{ phone: 1 }]]], { "p.phone": None }, {}), [["p.phone"], []]);
  assert.deepEqual(await read([{ q: [{ r: 1, s: 1 }] }], { "p.q.r": None, "p.q.t": None }, {}), [["p.q.r"], []]);
});

test("rows of a server-side view count one by one, though their _id repeats", async () => {
  await load(db, { orders: [{ _id: 1, items: ["ann", "ben", "ben"] }] });
  await db.createCollection("lines", { viewOn: "orders", pipeline: [{ $unwind: "$items" }] });
  const [own, all] = [{ items: "%%user.id" }, {}].map((filter) =>
    compile({ lines: { access: [{ role: "seller", filter }] } }),
  );
  assert.equal((await accessMatrix(own, db, { ben })).rows[0].documents, 2);
  assert.deepEqual(await accessDiff(own, all, db, { ann }), [
    change("ann", "read", { collection: "lines", gained: 2, examples: [1] }),
  ]);
});

test("a wrong argument is named", async () => {
  const policy = under(owner);
  for (const bad of [{}, null, undefined, as(/x/)])
    await assert.rejects(accessMatrix(policy, db, { ann, bad }), {
      name: "PayloadError",
      path: "user.id",
      message: /^the user "bad": /,
    });
  await assert.rejects(accessMatrix(policy, db, [ann]), { code: "INVALID_QUERY", path: "users" });
  await assert.rejects(accessDiff(policy, { assets: { access: [] } }, db, { ann }), {
    code: "INVALID_QUERY",
    path: "after",
  });
  await assert.rejects(accessMatrix(policy, db, { ann }, { collections: ["asset"] }), { code: "UNKNOWN_COLLECTION" });
});
