import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { join } from "node:path";
import { root } from "../../scripts/commands.mjs";

/** The output of a command that must succeed. */
export function output(command, args, options = {}) {
  const { status, stdout, stderr } = spawnSync(command, args, { cwd: root, encoding: "utf8", ...options });
  assert.equal(status, 0, `${command} ${args.join(" ")}\n${stdout}\n${stderr}`);
  return stdout;
}

/** Compiles TypeScript files as a strict user's project would. */
export function compileTypeScript(args, options) {
  const settings = ["--ignoreConfig", "--strict", "--module", "nodenext", "--target", "esnext", "--types", "node"];
  return output(process.execPath, [join(root, "node_modules/typescript/bin/tsc"), ...settings, ...args], options);
}
