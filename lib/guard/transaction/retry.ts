// Why an attempt at a write came to nothing, and trying it again.

import { setTimeout as sleep } from "node:timers/promises";
import { RolepipeError } from "../../errors";
import type { Call } from "../call";

/** Every miss means that another write landed, so this many writers to one document all get through. */
const MOST_ATTEMPTS = 200;
/** An attempt at many documents can be long. After a few, time counts too. */
const FEW_ATTEMPTS = 5;
const LONGEST_MS = 30_000;
/** A plain write waits for another's transaction. By default, the server ends an abandoned one within 90 seconds. */
const LONGEST_BLOCKED_MS = 120_000;
const LONGEST_PAUSE_MS = 50;

type Failure = "changed" | "lost" | "oversized";

const failures = new WeakMap<object, Failure>();

function failed(failure: Failure, message: string, cause?: unknown): RolepipeError {
  const error = new RolepipeError("WRITE_CONFLICT", message);
  failures.set(error, failure);
  return cause === undefined ? error : Object.assign(error, { cause });
}

/** A document is no longer as it was checked. */
export function changedSinceCheck(): RolepipeError {
  return failed("changed", "a document kept changing between the check and the write");
}

export function lostTransaction(cause?: unknown): RolepipeError {
  const message =
    "the write's transaction was aborted each time, as it is while another one holds a document; see cause";
  return failed("lost", message, cause);
}

export function oversizedTransaction(cause: unknown): RolepipeError {
  return failed("oversized", "the write needs a transaction, and is too large or too slow for one; see cause", cause);
}

/** Nothing has been written since the check, and another attempt could succeed. */
export function isMiss(error: unknown): boolean {
  return failures.has(error as object) && !isOversized(error);
}

/** Nothing has been written, and only a smaller transaction could succeed. */
export function isOversized(error: unknown): boolean {
  return failures.get(error as object) === "oversized";
}

/** Runs `attempt` again for as long as it misses. It is told its number, from 1. */
export async function untilUnchanged<T>(
  call: Call,
  attempt: (count: number) => Promise<T>,
  most = Infinity,
): Promise<T> {
  const start = performance.now();
  for (let count = 1; ; count++) {
    try {
      return await attempt(count);
    } catch (error) {
      const spent = performance.now() - start;
      const isOver =
        failures.get(error as object) === "lost"
          ? spent > Math.min(LONGEST_BLOCKED_MS, call.options.maxTimeMS || Infinity)
          : spent > LONGEST_MS || count >= MOST_ATTEMPTS;
      if (!isMiss(error) || count === most || (count >= FEW_ATTEMPTS && isOver)) throw error;
      // The longer it has lasted, the less it helps to hurry.
      const longest = Math.min(2 ** count, Math.max(LONGEST_PAUSE_MS, spent / 50));
      if (count > 1) await call.waitFor(sleep(Math.random() * longest));
    }
  }
}
