// Installs a program from conda-forge into the user's cache, once.
import { execFileSync } from "node:child_process";
import { existsSync, rmSync, writeFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { works } from "./commands.mjs";

/** The program's path. Nothing on a machine without an installer. */
export function fromCondaForge(name, version, program) {
  const prefix = join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "rolepipe", `${name}-${version}`);
  const [binary, finished] = [join(prefix, "bin", program), join(prefix, "finished")];
  if (existsSync(finished)) return binary;
  if (process.platform === "win32") return undefined;
  const installer = ["micromamba", "mamba", "conda"].find((command) => works(command, "--version"));
  if (!installer) return undefined;
  console.error(`rolepipe: installing ${name} ${version} from conda-forge, once`);
  rmSync(prefix, { recursive: true, force: true });
  const source = ["--override-channels", "--channel", "conda-forge", `${name}=${version}`];
  execFileSync(installer, ["create", "--quiet", "--yes", "--prefix", prefix, ...source], { stdio: "pipe" });
  writeFileSync(finished, "");
  return binary;
}
