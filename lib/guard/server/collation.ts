// A collection's default collation needs other plans. Asking for it would cost every call a command, so a
// plan that cannot stand one fails before it does anything, and is then made again.

import type { Db } from "mongodb";
import { COLLATION_REFUSAL } from "../../core/protocol";
import { QueryError } from "../../errors";
import type { Call } from "../call";
import { aggregate } from "./execute";
import { routed } from "./sharding";

/** What the server last said, by namespace. It is only a first guess: a wrong one never gives a wrong result. */
const lastAnswers = new WeakMap<Db["client"], Map<string, boolean>>();

export async function hasCollation(call: Call, purpose: "read" | "check"): Promise<boolean> {
  const { core, collection, db } = call.guard;
  const [row] = await aggregate(call, purpose, routed(call, core.plan("askCollation", {}))).toArray();
  // A router gives no row where the database does not exist.
  if (!row) return false;
  const answers = lastAnswers.get(db.client) ?? new Map<string, boolean>();
  lastAnswers.set(db.client, answers.set(collection.namespace, row.collated === true));
  return row.collated === true;
}

/** Whether the call's own `collation`, which replaces the collection's, is other than the simple one. */
export function givenCollation({ options: { collation } }: Call): boolean | undefined {
  return collation && (collation instanceof Map ? collation.get("locale") : collation.locale) !== "simple";
}

/** Fails as a plan would. */
export async function requireNoCollation(call: Call): Promise<void> {
  if (!call.options.collation && (await hasCollation(call, "check")))
    throw new QueryError("UNSAFE_QUERY", COLLATION_REFUSAL);
}

/** Runs `action`, which must do nothing before the first command whose plan depends on its argument. */
export async function underCollation<T>(
  call: Call,
  purpose: "read" | "check",
  action: (isCollated: boolean) => Promise<T>,
): Promise<T> {
  const given = givenCollation(call);
  if (given !== undefined) return action(given);
  const { db, collection } = call.guard;
  const answers = lastAnswers.get(db.client);
  // A failed command would abort the caller's transaction.
  const guess = answers?.get(collection.namespace) ?? (call.inTransaction && (await hasCollation(call, purpose)));
  try {
    return await action(guess);
  } catch (error) {
    const { message, writtenIds } = (error ?? {}) as { message?: unknown; writtenIds?: unknown };
    // A plan cannot give the server an error code of its own, so it gives these words.
    const mayBeWrong = guess ? error instanceof QueryError : message === COLLATION_REFUSAL;
    if (!mayBeWrong || writtenIds) throw error;
    if (call.inTransaction && !guess) answers?.delete(collection.namespace);
    else if ((await hasCollation(call, purpose).catch(() => guess)) !== guess) return action(!guess);
    throw error;
  }
}
