// npm run bench -- [--sizes 100000,1000000] [--only <regex>] [--no-lookup] [--keep] [--write]
//   --keep   leaves the data on the server of MONGODB_URI, and uses it again next time
//   --write  rewrites docs/benchmark.md and its chart
import { writeFileSync } from "node:fs";
import { cpus } from "node:os";
import { parseArgs } from "node:util";
import { scratchDatabase } from "../scripts/mongod.mjs";
import { chart } from "./chart.mjs";
import { againstCasl, memory, scaling } from "./planning.mjs";
import { race } from "./race.mjs";
import { growthCases, LOOKUP_LIMIT_MS, readCases } from "./reads.mjs";
import { workload } from "./workload.mjs";
import { measure } from "./worst/measure.mjs";
import { WORST_REQUESTS } from "./worst/requests.mjs";
import { writeCases } from "./writes.mjs";

const flag = { type: "boolean" };
const { values: options } = parseArgs({
  options: {
    sizes: { type: "string", default: "100000,1000000" },
    only: { type: "string", default: "" },
    "no-lookup": flag,
    keep: flag,
    write: flag,
  },
});
const only = new RegExp(options.only);
const whole = (number) => number.toLocaleString("en");
const figure = (number) => (number < 100 ? number.toFixed(number < 10 ? 2 : 1) : whole(Math.round(number)));

const report = [];
const print = (line) => (console.log(line), report.push(line));
const row = (...cells) => print(`| ${cells.join(" | ")} |`);
function table(title, ...heads) {
  print(`\n## ${title}\n`);
  row(...heads);
  row(...heads.map(() => "---"));
}

const misses = [];
function verdict(what, ratio, target) {
  if (ratio > target) misses.push([what, figure(ratio), target]);
  return ratio > target ? `**${figure(ratio)}**` : figure(ratio);
}

/** `sides` names the two main contenders. Reads also show the `$lookup` rival and what was examined. */
async function section(title, db, cases, sides) {
  const chosen = cases.filter(({ roles, user, query }) => only.test(`${title}: ${roles}, ${user}, ${query}`));
  const details = sides ? [] : ["`$lookup` ms", "results", "keys / documents examined", "the same, by hand"];
  if (chosen.length > 0)
    table(title, "roles", "user", "query", ...(sides ?? ["rolepipe ms", "by hand ms"]), "ratio", ...details);
  const results = [];
  for (const { contenders, ...one } of chosen) {
    if (options["no-lookup"]) delete contenders.lookup;
    const { rolepipe, byHand, lookup, ratio } = await race(db, contenders, one);
    const lookupMs = lookup ? figure(lookup.ms) : contenders.lookup ? `> ${whole(LOOKUP_LIMIT_MS)}` : "";
    const examined = [rolepipe, byHand].map(({ keys, documents }) => `${whole(keys)} / ${whole(documents)}`);
    const shown = verdict(`${title}: ${one.roles}, ${one.user}, ${one.query}`, ratio, one.target);
    row(
      one.roles,
      one.user,
      one.query,
      figure(rolepipe.ms),
      figure(byHand.ms),
      shown,
      ...(sides ? [] : [lookupMs, whole(rolepipe.count ?? 1), ...examined]),
    );
    if (contenders.lookup) results.push({ ...one, ratio, byHand, lookup });
  }
  return results;
}

function planning() {
  const { ours, theirs } = againstCasl();
  table("Planning", "`pipeline()` by `_id`, µs", "CASL, three rules and `accessibleBy`, µs", "ratio");
  row(figure(ours), figure(theirs), verdict("`pipeline()` against CASL", ours / theirs, 10));
  table("Memory while planning", "calls", "heap MB", "resident MB");
  for (const { calls, heap, resident } of memory()) row(whole(calls), figure(heap), figure(resident));
  table("Large inputs", "input", "`compile()` ms", "`pipeline()` ms", "pipeline in memory, kB");
  for (const { input, compiling, planning: ms, kilobytes } of scaling())
    row(input, figure(compiling), figure(ms), figure(kilobytes));
}

async function worstRequests(uri, db) {
  table("Worst requests", "request", "kB", "outcome", "longest hold on the event loop, ms", "MB");
  for (const name of Object.keys(WORST_REQUESTS)) {
    const { bytes, outcome, longestTurnMs, megabytes } = await measure(uri, db, name);
    const cost = [verdict(`${name}: ms`, longestTurnMs, 1000), verdict(`${name}: MB`, megabytes, 500)];
    row(name.replace(/\$\w+/g, "`$&`"), figure(bytes / 1000), outcome.split(" ").at(-1), ...cost);
  }
}

const { uri, client, db: scratch, close } = await scratchDatabase({}, { args: ["--wiredTigerCacheSizeGB", "4"] });
const databases = [];
try {
  const { version } = await scratch.admin().serverInfo();
  print(
    "# Benchmark results\n\n`npm run bench -- --write` makes this page. [Performance](performance.md) gives the method. A ratio in bold misses its target.\n",
  );
  print(
    `MongoDB ${version} and Node ${process.versions.node}, sharing ${cpus().length} cores (${cpus()[0].model}), ${process.platform} ${process.arch}.`,
  );
  if (only.test("Planning")) planning();
  if (only.test("Worst requests")) await worstRequests(uri, scratch);
  for (const size of options.sizes.split(",").map(Number)) {
    const db = client.db(`${options.keep ? "rolepipe_bench" : scratch.databaseName}_${size}`);
    const { load, ownedBy } = workload(size);
    databases.push(db);
    await load(db);
    const results = await section(`Reads at ${whole(size)} assets`, db, readCases(db, ownedBy));
    const title = `Time against hand-written code at ${whole(size)} assets. Each dot is one set of roles.`;
    if (options.write) writeFileSync(new URL("../docs/benchmark.svg", import.meta.url), chart(title, results));
    // "majority" is the server's default. `w: 1` keeps the disk out of both sides, so the check shows in full.
    for (const w of databases.length === 1 ? ["majority", 1] : []) {
      await section(`Writes with w: ${w}`, db, await writeCases(client, db.databaseName, ownedBy, w), [
        "guarded ms",
        "bare driver ms",
      ]);
    }
  }
  if (databases.length > 1)
    await section("Growth", databases.at(-1), growthCases(databases[0], databases.at(-1)), [
      "larger size ms",
      "smaller size ms",
    ]);
  if (misses.length > 0) table("Cases that miss their target", "case", "ratio", "target");
  else print("\nNo case misses its target.");
  for (const miss of misses) row(...miss);
  if (options.write) writeFileSync(new URL("../docs/benchmark.md", import.meta.url), `${report.join("\n")}\n`);
} finally {
  if (!options.keep) for (const db of databases) await db.dropDatabase();
  await close();
}
