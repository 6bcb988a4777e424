// Writes of this process that keep missing one another take turns. Each then needs one more statement, where at random
// it would need one for every other writer. A turn is only a courtesy: the statements still carry their checks.

import { serialize } from "../../wire/values";
import type { Call } from "../call";

/** A validator may be slow, or may itself wait for a write that is in line behind it. */
const LONGEST_TURN_MS = 1000;

/** By document: the end of the last turn that has been asked for. */
const lines = new Map<string, Promise<void>>();

export function keyOfId(id: unknown): string {
  return Buffer.from(serialize({ id })).toString("latin1");
}

const lineOf = ({ guard }: Call, id: unknown): string => `${guard.collection.namespace}\0${keyOfId(id)}`;

export function isAwaited(call: Call, id: unknown): boolean {
  return lines.size > 0 && lines.has(lineOf(call, id));
}

/** Waits for the turn at one document, and gives the function that ends it. */
export async function takeTurn(call: Call, id: unknown): Promise<() => void> {
  const line = lineOf(call, id);
  const earlier = lines.get(line) ?? Promise.resolve();
  let end!: () => void;
  const own = new Promise<void>((resolve) => (end = resolve));
  const last: Promise<void> = earlier.then(() => own).then(() => void (lines.get(line) === last && lines.delete(line)));
  lines.set(line, last);
  await call.waitFor(earlier).catch((error: unknown) => (end(), Promise.reject(error)));
  const lapse = setTimeout(end, LONGEST_TURN_MS);
  return () => (clearTimeout(lapse), end());
}
