// Every code block of the manual is run, its policies lint clean, and it prints what the page shows.
import assert from "node:assert/strict";
import { existsSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { format } from "node:util";
import { root } from "../../scripts/commands.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { blocksOf, compiled, folder, PAGES, textOf } from "../support/manual.mjs";
import { SAMPLE } from "../support/policies.mjs";
import { output } from "../support/processes.mjs";

const { db, uri } = await testDatabase();

// These pages have tests of their own, in this folder.
const RUN_ELSEWHERE = ["docs/guide.md", "docs/app-recipes.md", "docs/deployment.md"];
const blocks = PAGES.filter((page) => !RUN_ELSEWHERE.includes(page)).flatMap(blocksOf);
const inLanguage = (wanted) => blocks.filter(({ language }) => language === wanted);

test("no block is in a language that nothing runs", () => {
  assert.deepEqual(new Set(blocks.map(({ language }) => language)), new Set(["ts", "sh"]));
  assert.equal(blocksOf("docs/deployment.md").length, 1);
});

for (const { page, heading, shown, run } of compiled(inLanguage("ts"))) {
  test(`${page}, "${heading}" runs, and lints clean`, async (t) => {
    await load(db, SAMPLE);
    let printed;
    t.mock.method(console, "log", (...values) => (printed = `${printed ?? ""}${format(...values)}\n`));
    assert.deepEqual((await run(db)).warnings, []);
    assert.equal(printed, shown);
  });
}

test("each command line succeeds", async () => {
  await db.dropDatabase();
  await load(db, { assets: SAMPLE.assets, users: [{ _id: "ann" }] });
  const config = {
    assets: { access: [{ role: "uploader", filter: { uploaderID: "%%user.id" } }] },
    users: { access: [] },
  };
  const module = `exports.policy = require("rolepipe").compile(${JSON.stringify(config)});`;
  const files = { "policy.js": module, "old.js": module, "users.json": '{ "ann": { "user": { "id": "ann" } } }' };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);
  const command = join(root, JSON.parse(textOf("package.json")).bin.rolepipe);
  const address = Object.assign(new URL(uri), { pathname: db.databaseName }).href;
  for (const line of inLanguage("sh").flatMap(({ code }) => code.trim().split("\n"))) {
    const words = /^npx rolepipe (.*)/.exec(line)[1].split(" ");
    assert.notEqual(
      output(process.execPath, [command, ...words], { cwd: folder, env: { ...process.env, MONGODB_URI: address } }),
      "",
    );
  }
});

test("the manual has at most 24,000 words", () => {
  const count = PAGES.flatMap((page) => textOf(page).trim().split(/\s+/)).length;
  assert.ok(count <= 24_000, `it has ${count}`);
});

test("every link within the project leads to a file and a heading", () => {
  const anchors = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  for (const page of PAGES) {
    for (const [, path, anchor] of textOf(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const target = path ? join(dirname(page), path) : page;
      assert.ok(existsSync(join(root, target)), `${page} links to ${path}`);
      assert.ok(!anchor || anchors(target).includes(anchor), `${page} links to ${path}#${anchor}`);
    }
  }
});
