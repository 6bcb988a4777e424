import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { closeSync, openSync } from "node:fs";
import { createRequire } from "node:module";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { Long, ObjectId } from "mongodb";
import { BIN, folder, policyFile, rolepipe, saved } from "../support/command-line.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { uploader } from "../support/policies.mjs";

const require = createRequire(import.meta.url);
const { db, uri } = await testDatabase();
const CONFIG = { assets: { access: [uploader] } };
const POLICY = policyFile("policy.mjs", CONFIG);

const ANN = JSON.stringify({ ann: { user: { id: 1 } } });

async function assertFails(args, cause, variables) {
  const { code, stdout, stderr } = await rolepipe(args, variables);
  assert.deepEqual([code, stdout], [2, ""], stderr);
  assert.match(stderr, /^rolepipe: [^\n]+\n$/);
  assert.match(stderr, cause);
  return stderr;
}

test("importing the library loads none of the command", () => {
  require("rolepipe");
  require("rolepipe/audit");
  assert.deepEqual(
    Object.keys(require.cache).filter((file) => /dist[\\/]cli/.test(file)),
    [],
  );
});

test("each command has its help", async () => {
  const names = ["check", "indexes", "explain", "who", "matrix", "diff"];
  const [all, ...each] = await Promise.all(
    [["--help"], ...names.map((name) => [name, "--help"])].map((args) => rolepipe(args)),
  );
  for (const [place, name] of names.entries()) {
    assert.ok(all.stdout.includes(`\n  ${name} `));
    assert.deepEqual([each[place].code, each[place].stderr], [0, ""]);
    assert.match(each[place].stdout, new RegExp(`^Usage: rolepipe ${name} .*--json`, "s"));
  }
});

test("bad usage is one line", async () => {
  const cases = [
    [[], /no command is given/],
    [["chek"], /"chek" is no command/],
    [["check"], /expected: rolepipe check/],
    [["check", POLICY, "--create"], /no option --create/],
    [["check", POLICY, "--uri"], /--uri takes a value/],
    [["check", POLICY, "--uri", ""], /needs a server/],
    [["indexes", POLICY, "--create=false"], /--create takes no value/],
    [["indexes", POLICY], /needs a server/],
    [["check", "none.mjs"], /there is no file none.mjs/],
    [["check", saved("throws.mjs", 'throw new Error("one\\ntwo")')], /cannot load throws.mjs: one two/],
    [["check", saved("empty.mjs", "export const a = 1")], /exports no policy/],
    [["check", saved("waits.mjs", "await new Promise(() => {})")], /never comes/],
    [["check", saved("exits.mjs", "process.exit(0)")], /has ended the process/],
    [["check", POLICY, "-psecret"], /starts with two dashes/],
    [["check", POLICY, "--db", "app"], /needs a server/],
    [["matrix", POLICY], /--as is missing/],
    [["matrix", POLICY, "--as", ANN, "--collections", ""], /--collections has an empty value/],
    [["diff", POLICY, POLICY, "--as", ANN, "--uri", uri, "--db", `${db.databaseName}x`], /has no collection assets/],
    [["explain", POLICY, "assets", "--as", ANN], /choose one with --user/],
    [["explain", POLICY, "asset", "--as", "{}"], /did you mean "assets"/],
    [["explain", POLICY, "assets", "--as", "{}"], /--as, line 1: the payload has no value for %%user.id/],
  ];
  for (const [args, cause] of cases) await assertFails(args, cause);
});

test("output that cannot be written is a failure", () => {
  const readOnly = openSync(join(folder, POLICY), "r");
  assert.equal(spawnSync(process.execPath, [BIN, "--help"], { stdio: ["ignore", readOnly, "ignore"] }).status, 2);
  closeSync(readOnly);
});

test("a policy is found in a module of either kind, which may log and stay alive", async () => {
  const [config, compiled] = [JSON.stringify(CONFIG), `require("rolepipe").compile(${JSON.stringify(CONFIG)})`];
  const files = [
    saved("whole.cjs", `module.exports = ${compiled}; console.log("hello"); setInterval(() => {}, 1000);`),
    saved("named.cjs", `module.exports = { policy: ${compiled}, other: ${compiled} };`),
    saved("compiled.cjs", `exports.__esModule = true; exports.default = ${compiled};`),
    `${saved("two.cjs", `exports.a = ${compiled}; exports.b = ${compiled};`)}#b`,
    saved("config.mjs", `export default ${config};`),
  ];
  for (const file of files)
    assert.deepEqual(JSON.parse((await rolepipe(["check", file, "--json"])).stdout).findings, [], file);
  await assertFails(["check", "two.cjs"], /several policies/);
});

test("no failure prints a password", async (t) => {
  const server = createServer((socket) => socket.destroy());
  await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
  t.after(() => server.close());
  const at = (password, scheme = "mongodb") =>
    `${scheme}://ann:${password}@127.0.0.1:${server.address().port}/app?serverSelectionTimeoutMS=200`;
  const cases = [
    [["indexes", POLICY, "--uri", at("hunter2")], /cannot connect/],
    [["indexes", POLICY], /cannot connect/, { MONGODB_URI: uri.replace("://", "://ann:hunter2@") }],
    [["indexes", POLICY, "--uri", at("hunter2", "mongo")], /not valid/],
    [["indexes", POLICY, "--uri", at("hunter2%")], /not valid/],
    [["indexes", POLICY, "--uri", at("x@127.0.0.1/hunter2")], /percent-encoded/],
    [[at("a hunter2")], /is no command/],
    [["check", at("hunter2")], /there is no file/],
    [["matrix", POLICY, "--as", at("hunter2")], /neither JSON nor a file/],
    [["check", saved("loud.mjs", `throw new Error("${at("hunter2")}&proxyPassword=hunter2")`)], /cannot load/],
  ];
  for (const [args, cause, variables] of cases)
    assert.doesNotMatch(await assertFails(args, cause, variables), /hunter2/);
});

test("a users file is read as people save it, with the types of Extended JSON", async () => {
  const hex = "0123456789abcdef01234567";
  const owners = [new ObjectId(hex), Long.fromString("9007199254740993"), new Date("2030-01-31"), "zoë"];
  await load(db, { assets: owners.map((uploaderID) => ({ uploaderID })) });
  const given = [`{ "$oid": "${hex}" }`, "9007199254740993", '{ "$date": "2030-01-31" }', '"zoë"'];
  const text = `{\n${given.map((id, n) => `  "u${n}": { "user": { "id": ${id} } }`).join(",\n")}\n}\n`;
  const windows = `\ufeff${text.replaceAll("\n", "\r\n")}`;
  for (const content of [text, windows, Buffer.from(windows, "utf16le")]) {
    const { stdout } = await rolepipe([
      "matrix",
      POLICY,
      "--as",
      saved("users.json", content),
      "--uri",
      uri,
      "--db",
      db.databaseName,
      "--json",
    ]);
    assert.deepEqual(
      JSON.parse(stdout).rows.map(({ user, documents }) => `${user} ${documents}`),
      ["u0 1", "u1 1", "u2 1", "u3 1"],
    );
  }
});

test("a mistake in it is reported with its line", async () => {
  const mistakes = [
    ['"user": { "id": 1, }', /no comma after the last/],
    [`"user": { "id": 'a' }`, /single quote/],
    ['"user": { id: 1 }', /a name in double quotes/],
    ['"user": { "id": "a }', /does not end/],
    ['"user": { "id": 1 "n": 2 }', /expected a comma/],
    ['"user": { "id": 1, "id": 2 }', /"id" is given twice/],
    ['"user": { "id": ObjectId("1") }', /Extended JSON spells/],
    ['"user": { "id": { "$oid": "123" } }', /24 hex digits/],
    ['"user": { "id": { "$date": "01/02/2030" } }', /takes a date/],
    ['"user": { "id": { "$date": "2030-02-30" } }', /takes a date/],
    ['"user": { "id": { "$numberLong": "1e3" } }', /64-bit integer/],
    ['"user": { "id": { "$uuid": "x" } }', /no valid \$uuid/],
    ['"user": { "id": { "$ne": 1 } }', /the user "ben": .* starts with \$/],
    ['"user": { "ID": 1 }', /the user "ben": the payload has no value for %%user.id/],
  ];
  const check = async ([line, cause], n) => {
    const file = saved(`${n}.json`, `\ufeff{\r\n"ann": { "user": { "id": 1 } },\r\n"ben": {\r\n${line}\r\n}\r\n}`);
    assert.match(
      await assertFails(["matrix", POLICY, "--as", file], cause),
      new RegExp(`^rolepipe: ${file}, line 4: `),
    );
  };
  await Promise.all(mistakes.map(check));
  await assertFails(
    ["matrix", POLICY, "--as", saved("latin.json", Buffer.from('{\n"zoë": {}}', "latin1"))],
    /line 2: this is not UTF-8/,
  );
  for (const content of ["", "[]", "{}"])
    await assertFails(["matrix", POLICY, "--as", saved("none.json", content)], /line 1: expected/);
});
