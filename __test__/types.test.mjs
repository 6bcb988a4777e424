import assert from "node:assert/strict";
import { test } from "node:test";
import { compileTypeScript } from "./support/processes.mjs";

test("the right configs and calls compile under strict, and the wrong ones do not", () => {
  assert.equal(compileTypeScript(["--noEmit", "__test__/types/api.ts"]), "");
});
