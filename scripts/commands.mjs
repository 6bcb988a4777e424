import { spawnSync } from "node:child_process";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));

export function fail(message) {
  console.error(`\nrolepipe: ${message}\n`);
  process.exit(1);
}

/** Runs a command in the project's root, and exits if it fails. Its output goes to stderr unless captured. */
export function run(command, args, { capture = false, env = process.env } = {}) {
  const stdio = ["ignore", capture ? "pipe" : 2, "inherit"];
  const result = spawnSync(command, args, { cwd: root, stdio, env, encoding: "utf8", maxBuffer: 1 << 28 });
  if (result.status !== 0) fail(`"${[command, ...args].join(" ")}" failed. ${result.error?.message ?? ""}`);
  return result.stdout;
}

export function works(command, ...args) {
  return spawnSync(command, args, { stdio: "ignore" }).status === 0;
}
