// The rule and write tests again, under each ordinary set-up. The runner's `--name=collated` runs one.
import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { describe, test } from "node:test";
import { fileURLToPath } from "node:url";
import { findServer } from "../../scripts/mongod.mjs";
import { SET_UPS } from "../support/set-ups/definitions.mjs";

const beside = (name) => new URL(`../support/set-ups/${name}`, import.meta.url);

/** Few random writes, from a seed at which enough are written and enough refused for write-model.test.mjs. */
const FEW_WRITES = { SEED: "2", CASES: "90" };

function runSuite(name, uri, { preload, env: cases = FEW_WRITES }) {
  // With NODE_TEST_CONTEXT, the child would report in the test runner's private format.
  const { NODE_TEST_CONTEXT: _, ...inherited } = process.env;
  const env = { ...inherited, ROLEPIPE_SET_UP: name, MONGODB_URI: uri, ...cases };
  const args = [
    "--disable-warning=RolepipeWarning",
    `--test-reporter=${beside("reporter.mjs")}`,
    ...(preload ? [`--import=${preload}`] : []),
    fileURLToPath(beside("suite.mjs")),
  ];
  return new Promise((resolve) => {
    execFile(process.execPath, args, { env, maxBuffer: 1 << 26 }, (crash, stdout) => {
      const lines = stdout.split("\n").filter((line) => line.startsWith('{"name":'));
      resolve({ crash, results: lines.map((line) => JSON.parse(line)) });
    });
  });
}

describe("ordinary set-ups", { concurrency: 2 }, () => {
  for (const [name, setUp] of Object.entries(SET_UPS)) {
    const { startServer = findServer, leftOut = {} } = setUp;
    test(name, async (t) => {
      const server = await startServer();
      t.after(() => server.stop());
      const { crash, results } = await runSuite(name, server.uri, setUp);
      for (const [reason, names] of Object.entries(leftOut))
        t.diagnostic(`left out, since ${reason}: ${names.join("; ")}`);
      const failures = results.filter(({ failure }) => failure).map((one) => `✖ ${one.name}\n${one.failure}`);
      if (failures.length > 0) assert.fail([`${failures.length} failed under ${name}`, ...failures].join("\n\n"));
      assert.ifError(crash);
      assert.ok(results.some((one) => one.name === "is in force"));
    });
  }
});
