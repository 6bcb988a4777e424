// Runs the JavaScript tests. docs/testing.md has the options.
import { availableParallelism } from "node:os";
import { parseArgs } from "node:util";
import { fail } from "./commands.mjs";
import { findServer } from "./mongod.mjs";
import { chooseFiles } from "./test/files.mjs";
import { cleanUp, cleanUpOnSignals, runFile, track } from "./test/processes.mjs";
import { printFile, printSummary } from "./test/report.mjs";

function readArguments() {
  const options = {
    all: { type: "boolean" },
    series: { type: "string" },
    jobs: { type: "string" },
    name: { type: "string" },
  };
  const { values, positionals } = parseArgs({ options, allowPositionals: true });
  // A file and its server take turns on one core. The one job more fills the time in which they both wait.
  const jobs = Number(values.jobs ?? Math.min(availableParallelism() + 1, 8));
  if (!Number.isInteger(jobs) || jobs < 1) throw new Error("--jobs must be a whole number, 1 or more.");
  if (values.series !== undefined && !/^\d+\.[\d.]+(,\d+\.[\d.]+)*$/.test(values.series))
    throw new Error("--series must be a list such as 7.0,8.0.");
  if (values.series && process.env.MONGODB_URI) throw new Error("--series starts its own servers: unset MONGODB_URI.");
  return {
    files: chooseFiles(positionals, values.all),
    series: values.series?.split(",") ?? [process.env.MONGODB_VERSION],
    flags: values.name ? [`--test-name-pattern=${values.name}`] : [],
    jobs,
  };
}

/** Each job keeps one server for all its files, so that no change stream has to read through another file's writes. */
async function runFiles({ files, flags, jobs }) {
  const [waiting, results] = [[...files], []];
  async function job() {
    const { uri, stop } = await track(findServer({ quick: true }));
    while (waiting.length > 0) {
      const result = await runFile(waiting.shift(), flags, uri);
      printFile(result);
      results.push(result);
    }
    await stop();
  }
  await Promise.all(Array.from({ length: Math.min(jobs, files.length) }, job));
  return results;
}

try {
  const { series, ...run } = readArguments();
  cleanUpOnSignals();
  const runs = [];
  for (const version of series) {
    if (version) process.env.MONGODB_VERSION = version;
    const start = performance.now();
    runs.push({ version, results: await runFiles(run), ms: performance.now() - start });
  }
  runs.forEach(printSummary);
  process.exitCode = runs.every(({ results }) => results.every(({ passed }) => passed)) ? 0 : 1;
  await cleanUp();
} catch (error) {
  await cleanUp();
  fail(error.message);
}
