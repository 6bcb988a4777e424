// An app is bundled with esbuild, and the bundle is run in a folder of its own.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import {
  cpSync,
  mkdirSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { build } from "esbuild";
import { BUILD_ID } from "../../dist/build-id.js";
import { platformName } from "../../dist/platform.js";
import { root } from "../../scripts/commands.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { SAMPLE } from "../support/policies.mjs";

const { db, uri } = await testDatabase();
await load(db, SAMPLE);
const folder = realpathSync(mkdtempSync(join(tmpdir(), "rolepipe-bundlers-")));
after(() => rmSync(folder, { recursive: true, force: true }));

const PLATFORM = platformName();
const ADDON = `rolepipe.${PLATFORM}.node`;
const manual = readFileSync(join(root, "docs/deployment.md"), "utf8");
const ESM = { format: "esm", banner: { js: /--banner:js='(.*)'/.exec(manual)[1] } };

const copy = (names, to) => names.forEach((name) => cpSync(join(root, name), join(to, name), { recursive: true }));

function install(place) {
  copy(["package.json", "dist", ADDON], join(place, "node_modules/rolepipe"));
  for (const name of ["mongodb", "mongoose"])
    symlinkSync(join(root, "node_modules", name), join(place, "node_modules", name), "junction");
}

const project = join(folder, "project");
install(project);
cpSync(join(root, "__test__/support/bundled-app.mjs"), join(project, "app.mjs"));
writeFileSync(
  join(project, "main.mjs"),
  'import { run } from "./app.mjs"; run(...process.argv.slice(2)).then(JSON.stringify).then(console.log);',
);

/** Bundles into `out` under a new folder, which has no node_modules in or above it. */
async function bundled(options) {
  const place = mkdtempSync(join(folder, "deployed-"));
  const file = join(place, "out", options.format === "esm" ? "app.mjs" : "app.cjs");
  const entryPoints = [join(project, "main.mjs")];
  const { warnings } = await build({ entryPoints, outfile: file, bundle: true, platform: "node", ...options });
  assert.deepEqual(warnings, []);
  return { place, file };
}

// The working directory has an addon, which a bundle elsewhere must not take.
const start = (file, flags = []) =>
  spawnSync(process.execPath, [...flags, file, uri, db.databaseName], { cwd: project, env: {}, encoding: "utf8" });

function assertWorks(file) {
  const { status, stdout, stderr } = start(file);
  assert.equal(status, 0, stderr.slice(-2000));
  assert.deepEqual(JSON.parse(stdout), {
    duplicate: 11000,
    modifiedCount: 1,
    refusal: ["AuthorizationError", true],
    piped: ["x"],
    first: { _id: 1, projectID: 1, uploaderID: "ann", name: "logo" },
    names: ["banner", "logo"],
    modelRefusal: "AuthorizationError",
    misnamed: [],
  });
}

/** The message alone: Node also prints the line that threw, which has the same words. */
function failureOf(file) {
  const report = "process.on('uncaughtException', (e) => console.log(JSON.stringify([e.code, e.message])))";
  const [code, message] = JSON.parse(start(file, [`--import=data:text/javascript,${report}`]).stdout);
  assert.equal(code, "ADDON_NOT_FOUND");
  return message;
}

for (const [name, options] of Object.entries({
  "nothing configured": {},
  "minified ESM": { ...ESM, minify: true },
  "a loader for .node": { loader: { ".node": "copy" } },
  "--external:rolepipe, with the driver bundled and minified": { external: ["rolepipe"], minify: true },
  "--packages=external, as ESM": { packages: "external", format: "esm" },
})) {
  test(`a bundle works beside node_modules: ${name}`, async () => {
    const { place, file } = await bundled(options);
    install(place);
    assertWorks(file);
  });
}

for (const [name, options] of Object.entries({ CommonJS: { minify: true }, ESM })) {
  test(`a lone ${name} bundle says what to do, and works once the addon is beside it`, async () => {
    const { place, file } = await bundled(options);
    const message = failureOf(file);
    assert.ok(message.startsWith(`rolepipe was bundled into ${file}`), message);
    assert.ok(start(file).stderr.startsWith(message));
    const lines = [...message.matchAll(/^ {2}\S+: +(.*)/gm)].map(([, line]) => line);
    assert.equal(lines.length, 3);
    for (const line of lines) assert.ok(manual.includes(line), `the manual lacks ${line}`);
    copy([ADDON], join(place, "out"));
    assertWorks(file);
  });
}

test("a bundle finds the platform package in pnpm's layout", async () => {
  const { place, file } = await bundled({});
  const store = join(place, "node_modules/.pnpm/rolepipe/node_modules");
  mkdirSync(join(store, "rolepipe"), { recursive: true });
  symlinkSync(join(store, "rolepipe"), join(place, "node_modules/rolepipe"), "junction");
  copy([ADDON], join(store, `rolepipe-${PLATFORM}`));
  assertWorks(file);
});

test("a bundle refuses an addon of another build, and names one that does not load", async () => {
  const { place, file } = await bundled({});
  install(place);
  writeFileSync(file, readFileSync(file, "utf8").replace(BUILD_ID, "0.0.1+older"));
  writeFileSync(join(place, "out", ADDON), "not a library");
  const [broken, other] = failureOf(file).split("\n").slice(-2);
  assert.ok(broken.startsWith(`${join(place, "out", ADDON)} does not load here: `), broken);
  assert.ok(other.endsWith(`is of another version: ${BUILD_ID}, where 0.0.1+older is needed.`), other);
});
