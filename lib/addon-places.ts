// Where the addon can be, when rolepipe runs from its package and when it runs from a bundle.

import { existsSync, realpathSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, isAbsolute, join } from "node:path";
import { fileURLToPath } from "node:url";

const OWN_FILE = /[\\/]addon-places\.js$/;

/** Bundlers drop or rewrite `__filename`. The stack has the file that really runs. */
function runningFile(): string | undefined {
  const { prepareStackTrace, stackTraceLimit } = Error;
  // These fail quietly where the intrinsics are frozen.
  Reflect.set(Error, "prepareStackTrace", (_: Error, sites: NodeJS.CallSite[]) => sites);
  Reflect.set(Error, "stackTraceLimit", 10);
  const sites: unknown = new Error().stack;
  Reflect.set(Error, "prepareStackTrace", prepareStackTrace);
  Reflect.set(Error, "stackTraceLimit", stackTraceLimit);
  if (!Array.isArray(sites)) return undefined;
  // A development build wraps each module in `eval`, whose frames have no file.
  return (sites as NodeJS.CallSite[])
    .map((site) => site.getFileName() ?? "")
    .map((name) => (name.startsWith("file:") ? fileURLToPath(name) : name))
    .find((name) => isAbsolute(name));
}

/** The file that rolepipe was bundled into, if it was. */
export function bundleFile(): string | undefined {
  const named = typeof __filename === "string" ? __filename : undefined;
  if (named && OWN_FILE.test(named) && existsSync(named)) return undefined;
  return runningFile() ?? named ?? process.argv[1] ?? process.execPath;
}

/** File tracers read these two expressions, and copy the files that fit them. */
export function placesOfPackage(platform: string): string[] {
  return [
    join(__dirname, `../rolepipe.${platform}.node`),
    join(__dirname, `../../rolepipe-${platform}/rolepipe.${platform}.node`),
    ...installedPlaces(__filename, `rolepipe-${platform}`, platform),
  ];
}

export function placesAround(bundle: string, platform: string): string[] {
  const own = installedPlaces(bundle, "rolepipe", platform);
  // pnpm links a package's dependencies only beside its real folder.
  const packages = own.map(dirname).filter((folder) => existsSync(folder));
  const dependents = [bundle, ...packages.map((folder) => realpathSync(folder))];
  return [
    addonIn(dirname(bundle), platform),
    ...own,
    ...dependents.flatMap((file) => installedPlaces(file, `rolepipe-${platform}`, platform)),
  ];
}

/** Not by `resolve`, which needs a package.json that a tracer may have left behind. */
function installedPlaces(from: string, name: string, platform: string): string[] {
  return (createRequire(from).resolve.paths(name) ?? []).map((modules) => addonIn(join(modules, name), platform));
}

function addonIn(folder: string, platform: string): string {
  return join(folder, `rolepipe.${platform}.node`);
}
