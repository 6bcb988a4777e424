// What a test run prints: each file's report as it ends, and then the totals.
import { stripVTControlCharacters } from "node:util";

/** A line of the totals with which node:test ends a file's report. */
const TOTAL = /^ℹ (tests|suites|pass|fail|cancelled|skipped|todo|duration_ms) ([\d.]+)\n/gm;
const SHOWN = ["tests", "pass", "fail", "cancelled", "skipped", "todo"];
const FAILURES = "✖ failing tests:";

const seconds = (ms) => `${(ms / 1000).toFixed(1)} s`;
const textOf = ({ output }) => stripVTControlCharacters(output);
const heading = ({ name, passed, ended, ms }) =>
  passed ? `✔ ${name} (${seconds(ms)})` : `✖ ${name} (${seconds(ms)}, ${ended})`;

export function printFile(result) {
  console.log(
    `${heading(result)}\n${textOf(result)
      .replaceAll(TOTAL, "")
      .trimEnd()
      .replaceAll(/^(?=.)/gm, "  ")}`,
  );
}

export function printSummary({ version, node, results, ms }) {
  // A file that crashed has no list of failures, so all that it said is shown.
  for (const result of results.filter(({ passed }) => !passed))
    printFile({ ...result, output: textOf(result).split(FAILURES).at(-1) });

  const totals = results.flatMap((result) => [...textOf(result).matchAll(TOTAL)]);
  const sum = (kind) => totals.reduce((total, [, name, count]) => total + (name === kind ? Number(count) : 0), 0);
  const longest = results.toSorted((a, b) => b.ms - a.ms).slice(0, 5);
  const failed = results.filter(({ passed }) => !passed).length;
  console.log(
    `\nℹ ${results.length} files${version ? ` on MongoDB ${version}` : ""}${node ? ` on Node ${node}` : ""} in ${seconds(ms)}, ${failed} failed`,
  );
  console.log(`ℹ longest: ${longest.map((one) => `${one.name} ${seconds(one.ms)}`).join(", ")}`);
  for (const kind of SHOWN) console.log(`ℹ ${kind} ${sum(kind)}`);
}
