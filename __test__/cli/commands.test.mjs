import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";
import { Long, ObjectId } from "mongodb";
import { policyFile, rolepipe, saved } from "../support/command-line.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { ann, ben, FOREIGN_KEY, None, owner, ReadWrite, SAMPLE, uploader } from "../support/policies.mjs";

const { db, uri } = await testDatabase();
const run = (...args) => rolepipe([...args, "--db", db.databaseName], { MONGODB_URI: uri });
const data = async (...args) => JSON.parse((await run(...args, "--json")).stdout);
const lines = (...all) => `${all.join("\n")}\n`;

const ACCESS = [
  { ...owner, document: ReadWrite, delete: true },
  { ...uploader, fields: { cost: None } },
];
const POLICY = policyFile("policy.mjs", { assets: { access: ACCESS } });
const USERS = saved("users.json", JSON.stringify({ ben, ann, 李明: { user: { id: "li" } } }));
beforeEach(async () => {
  await db.dropDatabase();
  await load(db, SAMPLE);
});

test("check lints without a server, and takes a config that does not compile for a finding", async () => {
  assert.deepEqual(await rolepipe(["check", POLICY]), {
    code: 0,
    stdout: "No findings in the policy. With --uri, the database is checked too.\n",
    stderr: "",
  });
  const ban = { role: "ban", filter: { by: { $ne: "%%user.id" } }, document: None };
  const linted = await rolepipe([
    "check",
    policyFile("ban.mjs", { assets: { access: [ban, { role: "rest" }] } }),
    "--json",
  ]);
  assert.deepEqual([linted.code, JSON.parse(linted.stdout).findings.length, linted.stderr], [1, 1, ""]);
  const broken = await rolepipe(["check", policyFile("typo.mjs", { assets: { acess: [] } })]);
  assert.equal(broken.code, 1);
  assert.match(broken.stdout, /INVALID_CONFIG +assets.acess .*did you mean "access"/);
});

test("check compares the policy with the database, until nothing is left", async () => {
  await db.collection("assets").insertOne({ projectID: ["1", 2.5] });
  await db.createCollection("notes", { collation: { locale: "en" } });
  await db.createCollection("logs");
  const lost = { role: "lost", collection: { ...FOREIGN_KEY, target: "project" } };
  const file = policyFile("wide.mjs", { assets: { access: ACCESS }, notes: { access: [lost] }, later: { access: [] } });
  const { findings, notes } = await data("check", file);
  const places = (all) => all.map(({ code, path }) => `${code} ${path}`);
  assert.deepEqual(places(findings), [
    "UNLISTED_COLLECTION logs",
    "COLLATION notes",
    "MISSING_TARGET project",
    "MISSING_INDEX projects",
    "MISSING_INDEX assets",
    "MISSING_INDEX assets",
    "MISSING_INDEX notes",
    "KEY_TYPES_DIFFER assets.access[0].collection",
  ]);
  assert.match(
    findings.at(-1).message,
    /assets.projectID has number in 5 documents and string in 1 document, but projects._id has number in 2/,
  );
  assert.deepEqual(places(notes), [
    "NO_CHANGE_IMAGES assets",
    "MISSING_COLLECTION later",
    "NO_CHANGE_IMAGES notes",
    "UNLISTED_TARGET projects",
  ]);

  await run("indexes", POLICY, "--create");
  await db.collection("assets").deleteOne({ projectID: "1" });
  const ignoring = ["check", POLICY, "--ignore", "logs,notes"];
  assert.deepEqual([(await run(...ignoring)).code, (await run(...ignoring, "--watch")).code], [0, 1]);
  await db.command({ collMod: "assets", changeStreamPreAndPostImages: { enabled: true } });
  assert.equal((await run(...ignoring, "--watch")).code, 0);
});

test("indexes lists what no index serves, and only --create builds that", async () => {
  await db.collection("assets").createIndex({ projectID: -1, name: 1 });
  await db.collection("assets").createIndex({ uploaderID: 1 }, { partialFilterExpression: { cost: 1 } });
  const keys = (all) => all.map(({ collection, key }) => `${collection} ${Object.keys(key)}`);
  for (let again = 0; again < 2; again++)
    assert.deepEqual(keys((await data("indexes", POLICY)).missing), ["projects owner,_id", "assets uploaderID"]);
  assert.equal((await run("indexes", POLICY)).code, 1);
  const { missing, created } = await data("indexes", POLICY, "--create");
  assert.deepEqual([missing, keys(created)], [[], ["projects owner,_id", "assets uploaderID"]]);
  assert.deepEqual(await run("indexes", POLICY), {
    code: 0,
    stdout: `${db.databaseName} has every index that the roles need.\n`,
    stderr: "",
  });
});

test("a hidden index is to be unhidden, and a collection that --create would make is named", async () => {
  await db.collection("projects").drop();
  await db.collection("assets").createIndex({ uploaderID: 1 }, { hidden: true });
  assert.match((await run("indexes", POLICY)).stdout, /--create would make them: projects/);
  const { code, stdout } = await run("indexes", POLICY, "--create");
  assert.equal(code, 1);
  assert.match(stdout, /hidden +assets +{ uploaderID: 1 }.*have been made: projects.*Unhide/s);
  await db.dropDatabase();
  assert.equal((await data("check", POLICY)).findings[0].code, "EMPTY_DATABASE");
});

test("explain says why, for a document or a filter", async () => {
  const { code, stdout } = await run("explain", POLICY, "assets", "--as", JSON.stringify(ann), "--id", "3");
  assert.equal(code, 0);
  assert.match(
    stdout,
    /^The user sees this document, as "uploader".\n\nrole +holds +reason\nowner +no +projectID -> projects._id/,
  );
  assert.match(stdout, /\nread {4}_id, projectID, uploaderID, name\nupdate {2}nothing\ndelete {2}no\n$/);
  const asked = await data(
    "explain",
    POLICY,
    "assets",
    "--as",
    USERS,
    "--user",
    "ann",
    "--filter",
    '{"cost":{"$gt":{"$numberLong":"6"}}}',
  );
  assert.deepEqual([asked.matching, asked.visible, asked.hiddenPaths], [2, 1, ["cost"]]);
  assert.equal((await run("explain", POLICY, "assets", "--as", JSON.stringify(ann), "--id", "9")).code, 1);
});

test("an _id is read as the stored one, and both readings are not guessed between", async () => {
  const [hex, other] = ["0123456789abcdef01234567", "f".repeat(24)];
  const stored = [new ObjectId(hex), other, Long.fromString("9007199254740993"), "7", "1"];
  await db.collection("assets").insertMany(stored.map((_id) => ({ _id, uploaderID: "ann" })));
  const explain = (id) => run("explain", POLICY, "assets", "--as", JSON.stringify(ann), "--id", id);
  for (const { stdout } of await Promise.all(
    [hex, `{"$oid":"${hex}"}`, other, "9007199254740993", "7", '"1"'].map(explain),
  ))
    assert.match(stdout, /as "uploader"/);
  assert.match((await explain("1")).stderr, /fits two documents/);
});

test("who lists users by the mapped fields alone", async () => {
  const big = Long.fromString("9007199254740993");
  await load(db, {
    users: [1, big, 3].map((_id, n) => ({ _id, login: ["ann", "ben", "cat"][n], name: "x\u001b[2J", hash: "s3cret" })),
  });
  const who = ["who", POLICY, "assets", "--id", "2", "--users", "users", "--map", "user.id=login"];
  assert.equal(
    (await run(...who)).stdout,
    lines(
      "_id                                 login",
      "1                                   ann",
      '{"$numberLong":"9007199254740993"}  ben',
      "",
      "2 users can read this document.",
    ),
  );
  assert.deepEqual(await data(...who, "--limit", "1"), {
    action: "read",
    total: 2,
    users: [{ _id: 1, login: "ann" }],
    notes: [],
  });
  assert.ok(!(await run(...who, "--fields", "name", "--action", "delete")).stdout.includes("\u001b"));
  assert.match((await run(...who.slice(0, -1), "user.id=logn")).stdout, /No document of users has the field logn/);
  assert.match((await run(...who.slice(0, -2))).stderr, /add --map user.id=<field>/);
  assert.deepEqual([(await run(...who.with(6, "user"))).code, (await run(...who, "--fields", "name.0")).code], [2, 2]);
});

test("matrix is a table of users by collections, and fails on a role that nobody has", async () => {
  const projects = {
    access: [
      { role: "owner", filter: { owner: "%%user.id" } },
      { role: "admin", filter: { $$eq: ["%%user.id", "root"] } },
    ],
  };
  assert.deepEqual(
    await run("matrix", policyFile("both.mjs", { projects, assets: { access: ACCESS } }), "--as", USERS),
    {
      code: 1,
      stdout: lines(
        "user  assets             projects",
        "ann   rud 2 as owner     r-- 1 as owner",
        "      r-- 1 as uploader",
        "ben   rud 2 as owner     r-- 1 as owner",
        "      r-- 1 as uploader",
        "李明  none               none",
        "",
        "r, u, d: the role may read, update or delete that many documents.",
        "",
        'None of these users has the role "admin" in projects.',
      ),
      stderr: "",
    },
  );
  const detailed = await run("matrix", POLICY, "--as", USERS, "--fields");
  assert.equal(detailed.code, 0);
  assert.match(detailed.stdout, /\nann +assets +uploader +1 +no +_id, name, projectID, uploaderID +nothing\n/);
});

test("diff fails on a difference", async () => {
  assert.equal((await run("diff", POLICY, POLICY, "--as", USERS)).code, 0);
  assert.deepEqual(
    await run("diff", POLICY, policyFile("next.mjs", { assets: { access: [ACCESS[0], uploader] } }), "--as", USERS),
    {
      code: 1,
      stdout: lines(
        "user  collection  action  gained  lost  gained fields  lost fields  examples",
        "ann   assets      read         0     0  cost                        3",
        "ben   assets      read         0     0  cost                        2",
        "",
        `In ${db.databaseName}, access changes for 2 of 3 users.`,
      ),
      stderr: "",
    },
  );
});

test("on a terminal there is colour, and long work shows its progress", async () => {
  const terminal = saved(
    "terminal.cjs",
    `
    for (const stream of [process.stdout, process.stderr]) Object.assign(stream, { isTTY: true, hasColors: () => true, getColorDepth: () => 8 });
    const { AggregationCursor: { prototype } } = require("mongodb");
    const { toArray } = prototype;
    prototype.toArray = async function () { await new Promise((done) => setTimeout(done, 300)); return toArray.call(this); };`,
  );
  const { stdout, stderr } = await rolepipe(
    ["matrix", POLICY, "--as", USERS, "--uri", uri, "--db", db.databaseName],
    {},
    ["-r", `./${terminal}`],
  );
  assert.ok(stdout.startsWith("\u001b[1muser"), stdout);
  assert.match(stderr, /\[2\/3\] counting/);
});

test("no command but indexes --create writes", async () => {
  await db.command({ profile: 2 });
  const as = ["--as", USERS];
  await run("check", POLICY);
  await run("indexes", POLICY);
  await run("explain", POLICY, "assets", ...as, "--user", "ann");
  await run("who", POLICY, "assets", "--id", "1", "--users", "projects", "--map", "user.id=owner");
  await run("diff", POLICY, POLICY, ...as);
  await db.command({ profile: 0 });
  const sent = await db.collection("system.profile").find().toArray();
  const names = new Set(sent.map(({ command }) => Object.keys(command)[0]));
  names.delete("profile");
  assert.deepEqual([...names].sort(), ["aggregate", "find", "listIndexes"]);
});
