import { setTimeout as sleep } from "node:timers/promises";
import { RolepipeError } from "../errors";

/** Every miss means that another write landed, so this many writers to one document all get through. */
const MOST_ATTEMPTS = 200;
/** An attempt at many documents can be long. After a few, time counts too. */
const FEW_ATTEMPTS = 5;
const LONGEST_MS = 30_000;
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

/** Runs `attempt` again for as long as it misses. It is told its number, from 1. */
export async function untilUnchanged<T>(attempt: (count: number) => Promise<T>, most = MOST_ATTEMPTS): Promise<T> {
  const end = performance.now() + LONGEST_MS;
  for (let count = 1; ; count++) {
    try {
      return await attempt(count);
    } catch (error) {
      if (!isMiss(error) || count === most || (count >= FEW_ATTEMPTS && performance.now() > end)) throw error;
    }
    if (count > 1) await sleep(Math.random() * Math.min(2 ** count, LONGEST_PAUSE_MS));
  }
}
