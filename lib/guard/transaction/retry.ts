// The two ways to go on after an attempt that came to nothing: try it again, or try its parts.

import { setTimeout as sleep } from "node:timers/promises";
import { RolepipeError } from "../../errors";
import type { Call } from "../call";

/** Every conflict means that another write landed, so this many writers to one document all get through. */
const MOST_ATTEMPTS = 200;
/** An attempt at many documents can be long. After a few, time counts too. */
const FEW_ATTEMPTS = 5;
const LONGEST_MS = 30_000;
/** A plain write waits for another's transaction. By default, the server ends an abandoned one within 90 seconds. */
const LONGEST_BLOCKED_MS = 120_000;
const LONGEST_PAUSE_MS = 50;

const MESSAGES = {
  /** A precondition has failed. */
  changed: "a document kept changing between the check and the write",
  aborted: "the write's transaction was aborted each time, as it is while another one holds a document; see cause",
  oversized: "the write needs a transaction, and is too large or too slow for one; see cause",
};

const reasons = new WeakMap<object, keyof typeof MESSAGES>();

/** The error of an attempt that has written nothing. */
export function failedAttempt(reason: keyof typeof MESSAGES, cause?: unknown): RolepipeError {
  const error = new RolepipeError("WRITE_CONFLICT", MESSAGES[reason]);
  reasons.set(error, reason);
  return cause === undefined ? error : Object.assign(error, { cause });
}

/** Whether another attempt could succeed. */
export function isConflict(error: unknown): boolean {
  return reasons.has(error as object) && !isOversized(error);
}

/** Whether only a smaller transaction could succeed. */
export function isOversized(error: unknown): boolean {
  return reasons.get(error as object) === "oversized";
}

/** Runs `attempt` again after each conflict, and tells it its number, from 1. A transaction of ours is retried as a whole. */
export async function retry<T>(call: Call, attempt: (count: number) => Promise<T>, most = Infinity): Promise<T> {
  if (call.inOwnTransaction) return attempt(1);
  const start = performance.now();
  for (let count = 1; ; count++) {
    try {
      return await attempt(count);
    } catch (error) {
      const spent = performance.now() - start;
      const isOver =
        reasons.get(error as object) === "aborted"
          ? spent > Math.min(LONGEST_BLOCKED_MS, call.options.maxTimeMS || Infinity)
          : spent > LONGEST_MS || count >= MOST_ATTEMPTS;
      if (!isConflict(error) || count === most || (count >= FEW_ATTEMPTS && isOver)) throw error;
      // The longer it has lasted, the less it helps to hurry.
      const longest = Math.min(2 ** count, Math.max(LONGEST_PAUSE_MS, spent / 50));
      if (count > 1) await call.waitFor(sleep(Math.random() * longest));
    }
  }
}

/** Tries each part of `items` in turn, and splits it again if `attempt` gives false, which it must never do for one item. */
export async function bisect<T>(items: T[], attempt: (part: T[]) => Promise<boolean>, parts = 2): Promise<void> {
  const size = Math.ceil(items.length / parts);
  for (let start = 0; start < items.length; start += size) {
    const part = items.slice(start, start + size);
    if (!(await attempt(part))) await bisect(part, attempt, parts);
  }
}
