// Finds the mongod program that the tests, the examples and the benchmark start.
import { execFileSync } from "node:child_process";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { delimiter, join } from "node:path";
import { works } from "./commands.mjs";

/** The latest release of each series that the tests have run on. The first is the oldest that rolepipe supports. */
const RELEASES = ["6.0.16", "7.0.34", "8.0.23", "8.3.7"];

function onPath() {
  const name = process.platform === "win32" ? "mongod.exe" : "mongod";
  const folders = (process.env.PATH ?? "").split(delimiter);
  return folders.map((folder) => join(folder, name)).find(existsSync);
}

function fromCondaForge(version) {
  const prefix = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "rolepipe", `mongodb-${version}`);
  const [binary, finished] = [join(prefix, "bin", "mongod"), join(prefix, "finished")];
  if (existsSync(finished)) return binary;
  if (process.platform === "win32") return undefined;
  const installer = ["micromamba", "mamba", "conda"].find((command) => works(command, "--version"));
  if (!installer) return undefined;
  console.error(`rolepipe: installing MongoDB ${version} from conda-forge, once`);
  rmSync(prefix, { recursive: true, force: true });
  const source = ["--override-channels", "--channel", "conda-forge", `mongodb=${version}`];
  execFileSync(installer, ["create", "--quiet", "--yes", "--prefix", prefix, ...source], { stdio: "pipe" });
  writeFileSync(finished, "");
  return binary;
}

/** mongodb-memory-server's `binary` options. Without `systemBinary`, it downloads that version from MongoDB. */
export function findBinary() {
  const wanted = process.env.MONGODB_VERSION;
  const release = wanted ? (RELEASES.find((known) => known.startsWith(`${wanted}.`)) ?? wanted) : RELEASES[0];
  const installed = wanted ? undefined : process.env.MONGOMS_SYSTEM_BINARY || onPath();
  const systemBinary = installed ?? fromCondaForge(release);
  if (!systemBinary) return { version: release };
  const [, version] = /db version v(\S+)/.exec(
    execFileSync(systemBinary, ["--version"], { encoding: "utf8", stdio: "pipe" }),
  );
  return { systemBinary, version };
}
