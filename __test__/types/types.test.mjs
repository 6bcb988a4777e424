// Each `@ts-expect-error` in types/ fails if the line below it compiles.
import assert from "node:assert/strict";
import { test } from "node:test";
import { output } from "../support/processes.mjs";

const compileProject = (name, ...args) =>
  output(process.execPath, ["node_modules/typescript/bin/tsc", "--project", `__test__/types/${name}`, ...args]);

test("the right configs and calls compile under strict, and the wrong ones do not", () => {
  assert.equal(compileProject("tsconfig.json"), "");
});

test("so they do with Mongoose 8, which brings its own copy of the driver", () => {
  const files = compileProject("tsconfig.mongoose8.json", "--listFiles");
  assert.match(files, /\/mongoose8\/node_modules\/mongodb\//);
  assert.doesNotMatch(files, /\/node_modules\/mongoose\//);
});
