// npm run bench -- [--quick] [--sizes 100000,1000000] [--round-trips 0,2] [--only <regex>] [--against <folder>] [--keep] [--write]
//   --quick    for tuning: the everyday requests at the smaller size on loopback, in fewer rounds
//   --against  also times the reads of another build of rolepipe
//   --keep     leaves the data on the server of MONGODB_URI, and uses it again next time
//   --write    rewrites docs/benchmark.json and its chart
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { cpus } from "node:os";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { compile } from "rolepipe";
import { commandsDuring } from "../scripts/examined.mjs";
import { scratchDatabase } from "../scripts/mongod.mjs";
import { askingCases } from "./asking.mjs";
import { assetWorkload } from "./assets.mjs";
import { changeCases } from "./changes.mjs";
import { chart } from "./chart.mjs";
import { reportCliffs } from "./cliffs/report.mjs";
import { fileCases, fileWorkload } from "./files.mjs";
import { chainCases } from "./joins.mjs";
import { bulkCases, streamCases, writerCases } from "./loads.mjs";
import { localCases, uncheckedCases } from "./local.mjs";
import { mongooseCases } from "./mongoose.mjs";
import { distantServer } from "./network.mjs";
import { assetCases, tenantCases } from "./reads.mjs";
import { Report, whole } from "./report.mjs";
import { reportingCases } from "./reporting.mjs";
import { ruleCases, ruleWorkload } from "./rules.mjs";
import { Sections } from "./sections.mjs";
import { shardingCases } from "./sharding.mjs";
import { TARGETS } from "./targets.mjs";
import { tenantWorkload } from "./tenants.mjs";
import { writeCases } from "./writes.mjs";

const [flag, text] = [{ type: "boolean" }, { type: "string" }];
const { values: options } = parseArgs({
  options: { quick: flag, sizes: text, "round-trips": text, only: text, against: text, keep: flag, write: flag },
});
const numbers = (list) => list.split(",").filter(Boolean).map(Number);
const sizes = numbers(options.sizes ?? (options.quick ? "100000" : "100000,1000000"));
const roundTrips = numbers(options["round-trips"] ?? (options.quick ? "0" : "0,2"));
const QUICK = "^(Local|Against no check|Reads(?!.*(far keys|everything|deep page|nobody|source filter)))";
const only = new RegExp(options.only ?? (options.quick ? QUICK : ""));
const other = options.against && createRequire(import.meta.url)(resolve(options.against)).compile;
const builds = { current: compile, other };
const report = new Report();

const { uri, db: scratch, close } = await scratchDatabase({}, { args: ["--wiredTigerCacheSizeGB", "4"] });
const racing = { seconds: options.quick ? 0.25 : 1, commandsOf: (action) => commandsDuring(scratch, action) };
const databases = new Set();
let charted;

/** All that depends on how far away the server is. */
async function measureAt({ uri: distantUri, client }, sections) {
  const { targets } = sections;
  async function database(name, workload) {
    const db = client.db(`${options.keep ? "rolepipe_bench" : scratch.databaseName}_${name}`, {
      writeConcern: { w: 1 },
    });
    databases.add(db.databaseName);
    await workload?.load(db);
    return db;
  }
  const small = await database("small");
  await sections.ratios(
    "Local roles",
    () => localCases(small),
    () => targets.local,
  );
  await sections.ratios("Decisions and report mode", () => reportingCases(small, Boolean(sections.place)));
  const assetsBySize = [];
  for (const size of sizes) {
    const [assets, tenants] = [assetWorkload(size), tenantWorkload(size)];
    const [assetDb, tenantDb] = [await database(`assets_${size}`, assets), await database(`tenants_${size}`, tenants)];
    const tasks = `${whole(size)} tasks`;
    const results = await sections.reads(tasks, tenantDb, tenantCases(builds, tenantDb, tenants.queriesOf));
    await sections.growthWithKeys(tasks, results);
    await sections.throughput(tasks, results);
    charted ??= { title: `Time against the best rival at ${tasks}. Each dot is one user.`, results };

    assetsBySize.push([
      ...assetCases(builds, assetDb, assets.ownedBy),
      ...chainCases(compile, assetDb, assets.ownedBy),
    ]);
    await sections.reads(`${whole(size)} assets`, assetDb, assetsBySize.at(-1));
    if (assetsBySize.length > 1) continue;
    const unchecked = () => uncheckedCases(tenantDb, tenants.queriesOf);
    await sections.ratios("Against no check", unchecked, ({ query }) => targets.unchecked[query]);
    // "majority" is the server's default. `w: 1` keeps the disk out of both sides, so the check shows in full.
    for (const w of ["majority", 1]) {
      const cases = () => writeCases(client, assetDb.databaseName, assets.ownedBy, w);
      await sections.ratios(`Writes with w: ${w}`, cases, () => targets.write);
    }
  }
  if (assetsBySize.length > 1) await sections.growthWithSize(assetsBySize[0], assetsBySize.at(-1));
  const files = async () => fileCases(compile, await database("files", fileWorkload));
  await sections.ratios("First pages of 200,000 files", files, () => targets.guarded.worst, "`pipeline()` ÷ best");
  const rules = async () => ruleCases(await database("rules", ruleWorkload));
  await sections.ratios("First pages of the recipes", rules, () => 1.5, "`pipeline()` ÷ best");
  await sections.ratios(
    "Writers of one document",
    () => writerCases(small),
    () => targets.writers,
  );
  await sections.ratios(
    "Many streams",
    () => streamCases(distantUri, small),
    () => targets.streams,
  );
  await sections.ratios(
    "Bulk writes that fail in part",
    () => bulkCases(small),
    () => targets.failingBulk,
  );
  await sections.ratios("Who can", async () => askingCases(await database("users"), Boolean(sections.place)));
  await sections.mongoose(() => mongooseCases(distantUri, small));
  await sections.changes(() => changeCases(small));
  await sections.growing(distantUri, scratch);
  sections.summary();
}

try {
  const { version } = await scratch.admin().serverInfo();
  const machine = `MongoDB ${version} and Node ${process.versions.node}, sharing ${cpus().length} cores (${cpus()[0].model}), ${process.platform} ${process.arch}`;
  console.log(`${machine}. A figure in bold misses its target.`);
  const anywhere = new Sections(report, { only });
  anywhere.planning();
  for (const roundTrip of roundTrips) {
    const server = await distantServer(uri, roundTrip);
    const [place, targets] = [roundTrip ? `, ${roundTrip} ms away` : "", TARGETS[roundTrip ? 2 : 0]];
    await measureAt(server, new Sections(report, { only, place, targets, racing })).finally(server.close);
  }
  await anywhere.sharding(shardingCases);
  await anywhere.worstRequests(uri, scratch);
  await reportCliffs(report, only, scratch);
  if (options.write) {
    writeFileSync(new URL("../docs/benchmark.json", import.meta.url), report.json(machine));
    writeFileSync(new URL("../docs/benchmark.svg", import.meta.url), chart(charted));
  }
} finally {
  for (const name of options.keep ? [] : databases) await scratch.client.db(name).dropDatabase();
  await close();
}
