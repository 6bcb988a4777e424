import { RolepipeError } from "./errors";
import { platformName } from "./platform";
import type { Operations } from "./protocol";

export interface NativeAnswer {
  /** `{ reply }` or `{ wanted }`, as JSON. */
  text: string;
  /** The BSON of the stored values that it refers to. */
  stored?: Uint8Array;
}

/** What `src/node/mod.rs` exports. `request` is JSON. */
export type NativePolicy = Record<
  keyof Operations,
  (request: string, slots: Uint8Array, rows: Uint8Array, answers: Uint8Array[]) => NativeAnswer
>;

interface Addon {
  NativePolicy: new (text: string, slots: Uint8Array) => NativePolicy;
}

function load(): Addon {
  const platform = platformName();
  const failures: string[] = [];
  for (const name of [`../rolepipe.${platform}.node`, `rolepipe-${platform}`]) {
    try {
      return require(name) as Addon;
    } catch (error) {
      failures.push(
        String((error as Error).message)
          .split("\n", 1)
          .join(),
      );
    }
  }
  throw new RolepipeError(
    "ADDON_NOT_FOUND",
    `rolepipe has no native addon for ${platform}. Install it from git on this machine, which builds one with Rust, ` +
      `or from a tarball that was packed on this platform. (${failures.join("; ")})`,
  );
}

export const addon = load();
