// What the build prints.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { test } from "node:test";
import { root } from "../../scripts/commands.mjs";

function step(command, args, options = {}) {
  const program = `import { quietStep } from "./scripts/quiet-step.mjs";
    process.stdout.write(await quietStep(...${JSON.stringify(["working", command, args, options])}));`;
  const flags = ["--input-type=module", "-e", program];
  const { status, stdout, stderr } = spawnSync(process.execPath, flags, { cwd: root, encoding: "utf8" });
  return { status, stdout, stderr };
}
const script = (code, options) => step(process.execPath, ["-e", code], options);
const NOISE = 'console.log("out"); console.error("err");';

test("a step that succeeds does not show what it said", () => {
  for (const capture of [false, true]) {
    const { status, stdout, stderr } = script(NOISE, { capture });
    assert.deepEqual([status, stdout], [0, capture ? "out\n" : ""]);
    // On a busy machine, even this step can be slow.
    assert.match(stderr, /^(rolepipe: working\.+\n)?$/);
  }
});

test("a slow step says in one line that it is working", () => {
  assert.match(script(`${NOISE} setTimeout(() => {}, 3000)`).stderr, /^rolepipe: working\.{3,}\n$/);
});

test("a step that fails shows all that it said", () => {
  const { status, stderr } = script(`${NOISE} console.error("x".repeat(500_000)); process.exitCode = 3`);
  assert.equal(status, 1);
  for (const part of ["out\n", "err\n", "x".repeat(500_000), '" failed.']) assert.ok(stderr.includes(part));
});

test("a command that does not exist is named", () => {
  const { status, stderr } = step("rolepipe-no-such-command", []);
  assert.equal(status, 1);
  assert.match(stderr, /rolepipe-no-such-command ENOENT/);
});
