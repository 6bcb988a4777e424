// Finds the mongod program that the tests, the examples and the benchmark start.
import { execFileSync } from "node:child_process";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { fromCondaForge } from "./conda-forge.mjs";

/** The latest release of each series that the tests have run on. The first is the oldest that rolepipe supports. */
const RELEASES = ["6.0.16", "7.0.34", "8.0.23", "8.3.7"];

function onPath() {
  const name = process.platform === "win32" ? "mongod.exe" : "mongod";
  const folders = (process.env.PATH ?? "").split(delimiter);
  return folders.map((folder) => join(folder, name)).find(existsSync);
}

/** mongodb-memory-server's `binary` options. Without `systemBinary`, it downloads that version from MongoDB. */
export function findBinary() {
  const wanted = process.env.MONGODB_VERSION;
  const release = wanted ? (RELEASES.find((known) => known.startsWith(`${wanted}.`)) ?? wanted) : RELEASES[0];
  const installed = wanted ? undefined : process.env.MONGOMS_SYSTEM_BINARY || onPath();
  const systemBinary = installed ?? fromCondaForge("mongodb", release, "mongod");
  if (!systemBinary) return { version: release };
  const [, version] = /db version v(\S+)/.exec(
    execFileSync(systemBinary, ["--version"], { encoding: "utf8", stdio: "pipe" }),
  );
  return { systemBinary, version };
}
