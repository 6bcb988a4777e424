// Makes a fresh clone ready: installs the dependencies if they are missing or stale, then builds.
import { statSync } from "node:fs";
import { join } from "node:path";
import { root, run } from "./commands.mjs";

const changedAt = (file) => statSync(join(root, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (changedAt("node_modules/.package-lock.json") < changedAt("package-lock.json")) {
  run("npm", ["ci", "--ignore-scripts", "--include=dev", "--no-audit", "--no-fund"]);
}
await import("./build.mjs");
