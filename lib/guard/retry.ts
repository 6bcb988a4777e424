import { setTimeout as sleep } from "node:timers/promises";
import { RolepipeError } from "../errors";

/** Every miss means that another write landed, so this many writers to one document all get through. */
const MOST_ATTEMPTS = 200;
const LONGEST_PAUSE_MS = 50;

/** Thrown when a document is no longer as it was checked. Nothing has been written since that check. */
export function changedSinceCheck(): RolepipeError {
  const error = new RolepipeError("WRITE_CONFLICT", "a document kept changing between the check and the write");
  misses.add(error);
  return error;
}

const misses = new WeakSet<object>();

export function isMiss(error: unknown): boolean {
  return misses.has(error as object);
}

/** Runs `attempt` again for as long as it misses. */
export async function untilUnchanged<T>(attempt: () => Promise<T>): Promise<T> {
  for (let count = 1; ; count++) {
    try {
      return await attempt();
    } catch (error) {
      if (!isMiss(error) || count === MOST_ATTEMPTS) throw error;
    }
    if (count > 1) await sleep(Math.random() * Math.min(2 ** count, LONGEST_PAUSE_MS));
  }
}
