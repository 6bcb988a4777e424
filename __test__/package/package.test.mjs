// The package as a user gets it.
import assert from "node:assert/strict";
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { root } from "../../scripts/commands.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { SAMPLE } from "../support/policies.mjs";
import { output } from "../support/processes.mjs";

const { db, uri } = await testDatabase();
const folder = mkdtempSync(join(tmpdir(), "rolepipe-package-"));
after(() => rmSync(folder, { recursive: true, force: true }));

// `npm pack` always runs `prepare`, which would rebuild under the other tests. A copy without it packs the same.
const copy = join(folder, "source");
for (const name of readdirSync(root).filter((one) => !["node_modules", "target", "fuzz", ".git"].includes(one))) {
  cpSync(join(root, name), join(copy, name), { recursive: true });
}
output("npm", ["pkg", "delete", "scripts"], { cwd: copy });
const tarball = join(copy, output("npm", ["pack", "--silent"], { cwd: copy }).trim());

/** A project outside the checkout, with the tarball and one major version of the driver. */
function project(name, driver) {
  const modules = join(folder, name, "node_modules");
  mkdirSync(join(modules, "rolepipe"), { recursive: true });
  output("tar", ["-xzf", tarball, "--strip-components=1", "-C", join(modules, "rolepipe")]);
  symlinkSync(join(root, "node_modules", driver), join(modules, "mongodb"));
  return { cwd: join(folder, name), env: { PATH: "" }, modules };
}

const USE = `(async () => {
  const client = await new MongoClient(${JSON.stringify(uri)}).connect();
  const collection = { target: "projects", targetFilter: { owner: "%%id" }, targetField: "_id", localField: "projectID" };
  const policy = compile({ assets: { access: [{ role: "owner", collection, document: AccessPermissions.ReadWrite, delete: true }] } });
  const assets = policy.guard(client.db(${JSON.stringify(db.databaseName)}), { id: "ann" }).collection("assets");
  const { insertedId } = await assets.insertOne({ projectID: 1, name: "new" });
  const { name } = await assets.findOneAndUpdate({ _id: new ObjectId(String(insertedId)) }, { $set: { name: "newer" } }, { returnDocument: "after" });
  const refusal = await assets.updateMany({}, { $set: { projectID: 2 } }).catch((error) => error instanceof AuthorizationError);
  const { deletedCount } = await assets.deleteMany({ name });
  console.log(JSON.stringify([name, refusal, deletedCount, await assets.distinct("name")]));
  await client.close();
})()`;
const NAMES = "{ compile, AccessPermissions, AuthorizationError }";
const PROGRAMS = {
  module: `import ${NAMES} from "rolepipe"; import { MongoClient, ObjectId } from "mongodb"; ${USE}`,
  commonjs: `const ${NAMES} = require("rolepipe"); const { MongoClient, ObjectId } = require("mongodb"); ${USE}`,
};
const run = (type, where) =>
  JSON.parse(output(process.execPath, [`--input-type=${type}`, "-e", PROGRAMS[type]], where));
const EXPECTED = ["newer", true, 1, ["banner", "logo"]];

for (const driver of ["mongodb", "mongodb6"]) {
  test(`the tarball works under import and require, with ${driver} and no Rust`, async () => {
    await load(db, SAMPLE);
    const where = project(driver, driver);
    for (const type of Object.keys(PROGRAMS)) assert.deepEqual(run(type, where), EXPECTED);
  });
}

test("the tarball has the command and rolepipe/audit", () => {
  const where = project("command", "mongodb6");
  const own = join(where.modules, "rolepipe");
  const { bin } = JSON.parse(readFileSync(join(own, "package.json"), "utf8"));
  const module = 'require("rolepipe/audit"); module.exports = require("rolepipe").compile({ assets: { access: [] } });';
  writeFileSync(join(where.cwd, "policy.cjs"), module);
  assert.match(output(process.execPath, [join(own, bin.rolepipe), "check", "policy.cjs"], where), /^No findings/);
  assert.ok(readdirSync(own).includes("audit.d.ts"));
});

test("the addon is also found in its platform package, and its absence is explained", async () => {
  await load(db, SAMPLE);
  const where = project("split", "mongodb");
  const addon = readdirSync(join(where.modules, "rolepipe")).find((name) => name.endsWith(".node"));
  const platform = addon.split(".")[1];
  const own = join(where.modules, `rolepipe-${platform}`);
  cpSync(join(root, "npm", platform), own, { recursive: true });
  renameSync(join(where.modules, "rolepipe", addon), join(own, addon));
  assert.deepEqual(run("commonjs", where), EXPECTED);
  rmSync(own, { recursive: true });
  assert.throws(() => run("commonjs", where), /no native addon for .* Install it from git/);
});

test("the check of glibc holds the newest version that a file asks for to 2.28", () => {
  const check = (...versions) => {
    const listing = versions.map((version) => `Name: GLIBC_${version}  Flags: none`).join("\n");
    writeFileSync(join(folder, "readelf"), `#!/bin/sh\necho "${listing}"`, { mode: 0o755 });
    return output(process.execPath, ["scripts/check-glibc.mjs", "any.node"], { env: { PATH: folder } });
  };
  assert.match(check("2.3.4", "2.28", "2.9"), /needs glibc 2\.28/);
  assert.throws(() => check("2.34", "2.9"), /needs glibc 2\.34/);
  assert.throws(() => check("2.17", "ABI_DT_RELR"), /needs glibc 2\.36/);
  assert.throws(() => check(), /not linked against glibc/);
});

test("every platform package has the main package's version", () => {
  const version = (path) => JSON.parse(readFileSync(join(root, path, "package.json"), "utf8")).version;
  assert.deepEqual(
    new Set(readdirSync(join(root, "npm")).map((platform) => version(join("npm", platform)))),
    new Set([version(".")]),
  );
});

const tour = (...args) => output(process.execPath, ["examples/tour/main.mjs", ...args]);

test("npm start shows the policy, the data, who sees what, a refusal, the plan and the four relations", () => {
  const text = tour().replaceAll(/ +/g, " ");
  let from = 0;
  for (const part of [
    'targetFilter: { owner: "%%user.id" }',
    "\n banner website bob 40\n",
    "\n alice banner (cost 40), logo (cost 100)\n bob banner (cost hidden), trailer (cost 900)\n carol sketch (cost hidden)\n",
    "AuthorizationError",
    "still in the project film",
    "\n probe #1 (projectID -> projects._id)\n filter owner = ?\n",
    "\n foreign key banner, logo trailer -\n",
    " array on target logo banner, trailer -\n",
    " nested in array sketch - -\n",
    " with source filter logo trailer -\n",
  ]) {
    from = text.indexOf(part, from);
    assert.notEqual(from, -1, `${part} is missing or out of order in:\n${text}`);
  }
  assert.doesNotMatch(text, /\$lookup/);
});

test("npm start prints the raw pipeline on request", () => {
  assert.match(tour("--pipeline"), /\$lookup/);
});
