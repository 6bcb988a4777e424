// npm run bench -- [--sizes 100000,1000000] [--only <regex>] [--against <folder>] [--keep] [--write]
//   --against  also times the reads of another build of rolepipe
//   --keep     leaves the data on the server of MONGODB_URI, and uses it again next time
//   --write    rewrites docs/benchmark.md and its chart
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { cpus } from "node:os";
import { resolve } from "node:path";
import { parseArgs } from "node:util";
import { compile } from "rolepipe";
import { scratchDatabase } from "../scripts/mongod.mjs";
import { assetWorkload } from "./assets.mjs";
import { changeCases } from "./changes.mjs";
import { chart } from "./chart.mjs";
import { fileCases, fileWorkload } from "./files.mjs";
import { mongooseCases } from "./mongoose.mjs";
import { assetCases, tenantCases } from "./reads.mjs";
import { Report, whole } from "./report.mjs";
import { Sections } from "./sections.mjs";
import { shardingCases } from "./sharding.mjs";
import { tenantWorkload } from "./tenants.mjs";
import { writeCases } from "./writes.mjs";

const flag = { type: "boolean" };
const { values: options } = parseArgs({
  options: {
    sizes: { type: "string", default: "100000,1000000" },
    only: { type: "string", default: "" },
    against: { type: "string" },
    keep: flag,
    write: flag,
  },
});
const other = options.against && createRequire(import.meta.url)(resolve(options.against)).compile;
const builds = { current: compile, other };
const report = new Report();
const sections = new Sections(report, new RegExp(options.only));

const { uri, client, db: scratch, close } = await scratchDatabase({}, { args: ["--wiredTigerCacheSizeGB", "4"] });
const databases = [];
async function loaded(name, size, { load }) {
  const db = client.db(`${options.keep ? "rolepipe_bench" : scratch.databaseName}_${name}_${size}`);
  databases.push(db);
  await load(db);
  return db;
}

try {
  const { version } = await scratch.admin().serverInfo();
  report.print(
    "# Benchmark results\n\n`npm run bench -- --write` makes this page. [Performance](performance.md) gives the method. A figure in bold misses its target.\n",
  );
  report.print(
    `MongoDB ${version} and Node ${process.versions.node}, sharing ${cpus().length} cores (${cpus()[0].model}), ${process.platform} ${process.arch}.`,
  );
  sections.planning();
  const assetsBySize = [];
  let charted;
  for (const size of options.sizes.split(",").filter(Boolean).map(Number)) {
    const [assets, tenants] = [assetWorkload(size), tenantWorkload(size)];
    const [assetDb, tenantDb] = [await loaded("assets", size, assets), await loaded("tenants", size, tenants)];
    const tasks = `${whole(size)} tasks`;
    const results = await sections.reads(tasks, tenantDb, tenantCases(builds, tenantDb, tenants.queriesOf));
    await sections.growthWithKeys(tasks, results);
    await sections.throughput(tasks, results);
    charted = { title: `Time against the best rival at ${tasks}. Each dot is one user.`, results };

    assetsBySize.push(assetCases(builds, assetDb, assets.ownedBy));
    await sections.reads(`${whole(size)} assets`, assetDb, assetsBySize.at(-1));
    // "majority" is the server's default. `w: 1` keeps the disk out of both sides, so the check shows in full.
    for (const w of assetsBySize.length === 1 ? ["majority", 1] : [])
      await sections.writes(w, () => writeCases(client, assetDb.databaseName, assets.ownedBy, w));
  }
  if (assetsBySize.length > 1) await sections.growthWithSize(assetsBySize[0], assetsBySize.at(-1));
  await sections.files(async () => fileCases(compile, await loaded("files", "tree", fileWorkload)));
  await sections.mongoose(() => mongooseCases(uri, scratch));
  await sections.changes(() => changeCases(scratch));
  await sections.sharding(shardingCases);
  await sections.worstRequests(uri, scratch);
  sections.summary();
  if (options.write) {
    writeFileSync(new URL("../docs/benchmark.md", import.meta.url), `${report.lines.join("\n")}\n`);
    writeFileSync(new URL("../docs/benchmark.svg", import.meta.url), chart(charted));
  }
} finally {
  if (!options.keep) for (const db of databases) await db.dropDatabase();
  await close();
}
