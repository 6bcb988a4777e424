// Fails if an addon needs a newer glibc than a release may. It checks the files given, or else those in the root.
import { readdirSync } from "node:fs";
import { resolve } from "node:path";
import { fail, root } from "./commands.mjs";
import { compareVersions, neededGlibc, OLDEST_GLIBC } from "./glibc.mjs";

const given = process.argv.slice(2).map((file) => resolve(file));
const files = given.length > 0 ? given : readdirSync(root).filter((name) => name.endsWith("-gnu.node"));
if (files.length === 0) fail("there is no glibc addon to check. Build one first.");

for (const file of files) {
  const needed = neededGlibc(file) ?? fail(`${file} is not linked against glibc.`);
  if (compareVersions(needed, OLDEST_GLIBC) > 0)
    fail(`${file} needs glibc ${needed}, and a release may need ${OLDEST_GLIBC}. Build with ROLEPIPE_PORTABLE=1.`);
  console.log(`${file} needs glibc ${needed}`);
}
