// Runs the JavaScript tests. docs/testing.md has the options.
import { availableParallelism } from "node:os";
import { parseArgs } from "node:util";
import { fail } from "./commands.mjs";
import { fromCondaForge } from "./conda-forge.mjs";
import { findServer } from "./mongod.mjs";
import { chooseFiles } from "./test/files.mjs";
import { cleanUp, cleanUpOnSignals, runFile, track } from "./test/processes.mjs";
import { printFile, printSummary } from "./test/report.mjs";

const LATER_NODES = ["22", "24", "26"];

function findNode(release) {
  const binary = release ? fromCondaForge("nodejs", release, "node") : process.execPath;
  if (!binary) throw new Error(`Node ${release} comes from conda-forge, which needs micromamba, mamba or conda.`);
  return binary;
}

function readArguments() {
  const options = {
    all: { type: "boolean" },
    series: { type: "string" },
    node: { type: "string" },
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
  const files = chooseFiles(positionals, values.all);
  const series = values.series?.split(",") ?? [process.env.MONGODB_VERSION];
  // The slow folders ask more of the server than of Node.
  const everyday = () => LATER_NODES.map((node) => ({ node, version: series.at(-1), files: chooseFiles([], false) }));
  const asked = series.flatMap((version) =>
    (values.node?.split(",") ?? [undefined]).map((node) => ({ node, version, files })),
  );
  return {
    wanted: [...asked, ...(values.all && !values.node && positionals.length === 0 ? everyday() : [])],
    flags: values.name ? [`--test-name-pattern=${values.name}`] : [],
    jobs,
  };
}

/** Each job keeps one server for all its files, so that no change stream has to read through another file's writes. */
async function runFiles({ files, flags, jobs }, node) {
  const [waiting, results] = [[...files], []];
  async function job() {
    const { uri, stop } = await track(findServer({ quick: true }));
    while (waiting.length > 0) {
      const result = await runFile(node, waiting.shift(), flags, uri);
      printFile(result);
      results.push(result);
    }
    await stop();
  }
  await Promise.all(Array.from({ length: Math.min(jobs, files.length) }, job));
  return results;
}

try {
  const { wanted, ...run } = readArguments();
  cleanUpOnSignals();
  const runs = [];
  for (const { version, node, files } of wanted) {
    if (version) process.env.MONGODB_VERSION = version;
    const start = performance.now();
    runs.push({
      version,
      node,
      results: await runFiles({ ...run, files }, findNode(node)),
      ms: performance.now() - start,
    });
  }
  runs.forEach(printSummary);
  process.exitCode = runs.every(({ results }) => results.every(({ passed }) => passed)) ? 0 : 1;
  await cleanUp();
} catch (error) {
  await cleanUp();
  fail(error.message);
}
