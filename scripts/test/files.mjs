// Which test files run, and in what order.
import { readdirSync, statSync } from "node:fs";
import { basename, join, resolve } from "node:path";
import { root } from "../commands.mjs";

const TESTS = join(root, "__test__");

/** The folders that `npm test` leaves to `npm run test:all`. `.ci/run` adds `model`. */
const ONLY_IN_ALL = ["matrix", "model", "package", "scale"];

/** These start first, so that the run does not end with one long file and idle cores. The summary names the longest. */
const LONGEST = [
  "set-ups",
  "scale",
  "differential",
  "cluster",
  "ask-model",
  "transactions",
  "twin-writes",
  "non-interference",
  "search",
  "write-non-interference",
  "write-model",
  "guide-tenants",
  "lost-replies",
  "large-writes",
  "safe-errors",
  "limits",
  "races",
  "hooks",
  "watch-model",
  "report-model",
  "wrapped-schemas",
  "types",
].map((name) => `${name}.test.mjs`);

function testsIn(path) {
  if (!statSync(path).isDirectory()) return [path];
  const names = readdirSync(path, { recursive: true }).filter((name) => name.endsWith(".test.mjs"));
  return names.sort().map((name) => join(path, name));
}

function rank(file) {
  const index = LONGEST.indexOf(basename(file));
  return index < 0 ? LONGEST.length : index;
}

/** The tests in the given files and folders. With none given, those of `npm test`, or with `all` every one. */
export function chooseFiles(paths, all) {
  const leftOut = new Set(paths.length > 0 || all ? [] : ONLY_IN_ALL.flatMap((name) => testsIn(join(TESTS, name))));
  const found = new Set((paths.length > 0 ? paths : [TESTS]).flatMap((path) => testsIn(resolve(root, path))));
  const files = [...found].filter((file) => !leftOut.has(file));
  if (files.length === 0) throw new Error(`there is no test in ${paths.join(", ")}.`);
  return files.sort((a, b) => rank(a) - rank(b));
}
