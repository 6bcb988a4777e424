import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { bundleFile, placesAround, placesOfPackage } from "./addon-places";
import { BUILD_ID } from "./build-id";
import { RolepipeError } from "./errors";
import { platformName } from "./platform";
import type { Operations } from "./core/protocol";

export interface NativeAnswer {
  /** `{ reply }` or `{ wanted }`, as JSON. */
  text: string;
  /** The BSON of the stored values that it refers to. */
  stored?: Uint8Array;
}

/** What `src/node/mod.rs` exports. `request` and `cluster` are JSON. */
export type NativePolicy = Record<
  keyof Operations,
  (request: string, slots: Uint8Array, rows: Uint8Array, answers: Uint8Array[], cluster?: string) => NativeAnswer
>;

interface Addon {
  NativePolicy: new (text: string, slots: Uint8Array) => NativePolicy;
  buildId?: () => string;
}

function bundlingAdvice(bundle: string, platform: string): string {
  return `rolepipe was bundled into ${bundle}, and a bundle cannot hold its native addon. Leave rolepipe out of the bundle, and deploy node_modules with it:
  esbuild:  --external:rolepipe
  webpack:  externals: [{ rolepipe: "commonjs rolepipe", "rolepipe/mongoose": "commonjs rolepipe/mongoose" }]
  Next.js:  serverExternalPackages: ["rolepipe"]
Or copy rolepipe.${platform}.node from node_modules into the bundle's folder.`;
}

function installAdvice(platform: string): string {
  return (
    `rolepipe has no native addon for ${platform}. Install it from git on this machine, which builds one with Rust, ` +
    "or from a tarball that was packed on this platform."
  );
}

/** Node begins with the line that threw. Minified, that is megabytes long, and a pipe loses the message after it. */
function printFirstIfUncaught(error: Error): void {
  process.once("uncaughtExceptionMonitor", (uncaught) => {
    if (uncaught === error) console.error(error.message);
  });
}

function load(): Addon {
  const [platform, bundle] = [platformName(), bundleFile()];
  const places = bundle ? placesAround(bundle, platform) : placesOfPackage(platform);
  const failures: string[] = [];
  for (const file of new Set(places.filter((place) => existsSync(place)))) {
    try {
      // A bundler would follow a plain `require`, and most fail on a binary file.
      const found = createRequire(file)(file) as Addon;
      const id = found.buildId?.() ?? "unknown";
      if (id === BUILD_ID) return found;
      failures.push(`${file} is of another version: ${id}, where ${BUILD_ID} is needed.`);
    } catch (error) {
      failures.push(`${file} does not load here: ${(error as Error).message}`);
    }
  }
  const advice = bundle ? bundlingAdvice(bundle, platform) : installAdvice(platform);
  const error = new RolepipeError("ADDON_NOT_FOUND", [advice, ...failures].join("\n"));
  if (bundle) printFirstIfUncaught(error);
  throw error;
}

export const addon = load();
