// The pages of the manual, and their TypeScript examples as modules.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after } from "node:test";
import { pathToFileURL } from "node:url";
import { root } from "../../scripts/commands.mjs";
import { compileTypeScript } from "./processes.mjs";

const names = readdirSync(join(root, "docs")).filter((name) => name.endsWith(".md"));
export const PAGES = ["README.md", ...names.map((name) => `docs/${name}`)];

export const textOf = (page) => readFileSync(join(root, page), "utf8");

/** Each with the heading above it, and the output that a `text` block right after it shows. */
export function blocksOf(page) {
  const text = textOf(page);
  return [...text.matchAll(/^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?/gms)].map(
    ({ 1: language, 2: code, 3: shown, index }) => {
      const heading = [...text.slice(0, index).matchAll(/^#+ (.*)/gm)].at(-1)[1];
      return { page, heading, language, code, shown };
    },
  );
}

// Inside the package, so that "rolepipe" resolves.
export const folder = join(root, "target", `manual-${process.pid}`);
mkdirSync(folder, { recursive: true });
after(() => rmSync(folder, { recursive: true }));

/** Compiles them under strict. Each gets a function that runs it on a `db`, and gives its exports and its policy's `warnings`. */
export function compiled(blocks) {
  const files = blocks.map(({ code }, index) => {
    const lint = code.includes("const policy =") ? "policy.lint()" : "[]";
    const file = join(folder, `${index}.mts`);
    writeFileSync(file, `declare const db: import("mongodb").Db;\n${code}\nexport const warnings = ${lint};`);
    return file;
  });
  compileTypeScript(["--skipLibCheck", "--experimentalDecorators", ...files]);
  const run = (index) => (db) => ((globalThis.db = db), import(pathToFileURL(join(folder, `${index}.mjs`))));
  return blocks.map((block, index) => ({ ...block, run: run(index) }));
}
