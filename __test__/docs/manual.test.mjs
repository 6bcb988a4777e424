// Every TypeScript example of the manual is compiled under strict and run, and its policies must lint clean.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { after, test } from "node:test";
import { pathToFileURL } from "node:url";
import { root } from "../../scripts/commands.mjs";
import { load, testDatabase } from "../support/database.mjs";
import { SAMPLE } from "../support/policies.mjs";
import { compileTypeScript } from "../support/processes.mjs";

const { db } = await testDatabase();
const pages = [
  "README.md",
  ...readdirSync(join(root, "docs"))
    .filter((name) => name.endsWith(".md"))
    .map((name) => `docs/${name}`),
];
const textOf = (page) => readFileSync(join(root, page), "utf8");

// Inside the package, so that "rolepipe" resolves.
const folder = join(root, "target", `manual-${process.pid}`);
mkdirSync(folder, { recursive: true });
after(() => rmSync(folder, { recursive: true }));

// The blocks of the guide are parts of one program, which guide.test.mjs compiles and runs.
const reference = pages.filter((page) => page !== "docs/guide.md");
const examples = reference.flatMap((page) =>
  [...textOf(page).matchAll(/^```ts\n(.*?)^```/gms)].map(([, code], index) => ({
    name: `${page}, example ${index + 1}`,
    code,
  })),
);
const files = examples.map(({ code }, index) => {
  const file = join(folder, `${index}.mts`);
  const lint = code.includes("const policy =") ? "policy.lint()" : "[]";
  writeFileSync(file, `declare const db: import("mongodb").Db;\n${code}\nexport const warnings = ${lint};`);
  return file;
});

test("the examples compile under strict", () => {
  assert.ok(files.length >= 9);
  assert.equal(compileTypeScript(["--skipLibCheck", ...files]), "");
});

for (const [index, { name }] of examples.entries()) {
  test(`${name} runs, and lints clean`, async (t) => {
    await load(db, SAMPLE);
    globalThis.db = db;
    t.mock.method(console, "log", () => {});
    assert.deepEqual((await import(pathToFileURL(join(folder, `${index}.mjs`)))).warnings, []);
  });
}

test("every link within the project leads to a file and a heading", () => {
  const anchors = (page) =>
    [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, "")
        .replaceAll(" ", "-"),
    );
  for (const page of pages) {
    for (const [, path, anchor] of textOf(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)) {
      const target = path ? join(dirname(page), path) : page;
      assert.ok(existsSync(join(root, target)), `${page} links to ${path}`);
      assert.ok(!anchor || anchors(target).includes(anchor), `${page} links to ${path}#${anchor}`);
    }
  }
});
