// The rule and write tests under the set-up of ROLEPIPE_SET_UP. They share one process, which saves six starts.
import assert from "node:assert/strict";
import { register } from "node:module";
import { describe, test } from "node:test";
import { load, SET_UP, setUp, testDatabase } from "../database.mjs";
import { SAMPLE } from "../policies.mjs";
import { LEFT_OUT, met } from "./chosen-tests.mjs";
import { FILES } from "./definitions.mjs";
import { PROOFS } from "./proofs.mjs";

register("./chosen-tests-hooks.mjs", import.meta.url);
for (const file of setUp.files ?? FILES) describe(file, () => import(`../../${file}.test.mjs`));

describe("the set-up", async () => {
  const scratch = await testDatabase({ monitorCommands: true });

  test("is in force", async () => {
    await load(scratch.db, SAMPLE);
    await PROOFS[SET_UP](scratch);
  });

  test("leaves out only tests that exist", () => assert.deepEqual(met.toSorted(), LEFT_OUT.toSorted()));
});
