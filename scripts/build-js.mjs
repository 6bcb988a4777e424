// Builds dist/, which is the same on every platform.
import { createHash } from "node:crypto";
import { chmodSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { root, run } from "./commands.mjs";

// Windows may check files out with other line ends, and must arrive at the same id.
const textOf = (file) => readFileSync(join(root, file), "utf8").replaceAll("\r\n", "\n");

const sources = readdirSync(join(root, "src"), { recursive: true })
  .filter((name) => name.endsWith(".rs"))
  .map((name) => `src/${name.replaceAll("\\", "/")}`)
  .sort();
const digest = createHash("sha256").update(sources.map(textOf).join("\0")).digest("hex");

/** The version alone would not do: installs from git share it across commits. */
export const buildId = `${JSON.parse(textOf("package.json")).version}+${digest.slice(0, 12)}`;

run(process.execPath, [join(root, "node_modules/typescript/bin/tsc")]);
// The output of a file that has moved would be found before the new one.
for (const name of readdirSync(join(root, "dist"), { recursive: true })) {
  const isStale = name.endsWith(".js") && !existsSync(join(root, "lib", name.replace(/js$/, "ts")));
  if (isStale && name !== "build-id.js") rmSync(join(root, "dist", name));
}
writeFileSync(join(root, "dist/build-id.js"), `exports.BUILD_ID = ${JSON.stringify(buildId)};\n`);
// npm does this for a package that it unpacks, but not again for a linked one that is built anew.
chmodSync(join(root, "dist/cli/main.js"), 0o755);
