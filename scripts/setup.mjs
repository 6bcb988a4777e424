// Makes a fresh clone ready: installs the dependencies if they are missing or stale, then builds.
import { statSync } from "node:fs";
import { join } from "node:path";
import { root } from "./commands.mjs";
import { quietStep } from "./quiet-step.mjs";

const changedAt = (file) => statSync(join(root, file), { throwIfNoEntry: false })?.mtimeMs ?? 0;

if (changedAt("node_modules/.package-lock.json") < changedAt("package-lock.json")) {
  // Under `npm run --silent`, npm would inherit that level and keep its errors to itself.
  const flags = ["--ignore-scripts", "--include=dev", "--no-audit", "--no-fund", "--loglevel=warn"];
  await quietStep("installing the dependencies", "npm", ["ci", ...flags]);
}
await import("./build.mjs");
