// The owner of a write's transactions. Only this file commits one, and only after the collection's `verify`.

import { QueryError, RolepipeError } from "../../errors";
import type { Call } from "../call";
import { canTransact } from "../server/deployment";
import { HeldTransaction } from "../transaction/callers";
import { Transactions, type Uncommitted } from "../transaction/own";
import { isConflict, isOversized, retry } from "../transaction/retry";
import { Progress } from "./progress";
import { CheckedChanges, tooLargeToVerify } from "./verify";

/** It writes with this call, and notes what it has written in this progress. */
type Work<T> = (call: Call, progress: Progress) => Promise<T>;

/** An open transaction, and the ids that it has written. */
export type Part<T> = Uncommitted<T> & { ids: unknown[] };

/** Runs a whole write in one transaction if its collection has `verify`, and as it is otherwise. */
export function verified<T>(call: Call, progress: Progress, work: Work<T>): Promise<T> {
  if (!call.guard.rules.verify) return work(call, progress);
  if (call.inTransaction) return inCallersTransaction(call, progress, () => work(call, progress));
  return retryTransaction(call, () => commitOne(call, progress, work)) as Promise<T>;
}

/**
 * Once `work` has called `hold`, its failure aborts the caller's transaction. Under `verify` that is held from the
 * start, and is aborted if anything has been written that `verify` has not accepted.
 */
export function inCallersTransaction<T>(
  call: Call,
  progress: Progress,
  work: (hold: () => void) => Promise<T>,
): Promise<T> {
  if (!call.guard.rules.verify) return HeldTransaction.holding(call, progress, work);
  const changes = new CheckedChanges(call);
  let hasEnded = false;
  const action = async (hold: () => void): Promise<T> => {
    hold();
    const result = await work(hold);
    hasEnded = true;
    await changes.verify();
    return result;
  };
  const mayHaveWritten = (): boolean => hasEnded || changes.inserted.count > 0 || !progress.isEmpty;
  return HeldTransaction.watching(call.callerSession, () =>
    HeldTransaction.holding(call, progress, action, mayHaveWritten),
  );
}

/** Runs `attempt` again after each conflict, or says why no transaction will do. Under `verify`, that is an error. */
export async function retryTransaction<T>(
  call: Call,
  attempt: () => Promise<T>,
): Promise<T | "impossible" | "oversized"> {
  const { verify } = call.guard.rules;
  try {
    return await retry(call, async () => {
      if (await canTransact(call)) return attempt();
      if (!verify) return "impossible";
      const message = "verify runs in a transaction, which needs a replica set and a collection that is not capped";
      throw new QueryError("UNSAFE_QUERY", message);
    });
  } catch (error) {
    if (!isOversized(error)) throw error;
    if (verify) throw tooLargeToVerify((error as Error).cause);
    return "oversized";
  }
}

/** One attempt at `work`, in a transaction of ours. */
export async function commitOne<T>(call: Call, progress: Progress, work: Work<T>): Promise<T> {
  const open = async (transactions: Transactions): Promise<Part<T>[]> => [await openPart(call, transactions, work)];
  const [result] = await commitAll(call, progress, open);
  return result!;
}

/** Commits the transactions that `open` gives, once all of them have been written and judged. */
export function commitAll<T>(
  call: Call,
  progress: Progress,
  open: (transactions: Transactions) => Promise<Part<T>[]>,
): Promise<T[]> {
  return Transactions.during(call, async (transactions) => {
    const parts = await open(transactions);
    for (const [index, { ids, commit }] of parts.entries()) {
      await progress.sending(ids, commit).catch((error: unknown) => {
        if (index === 0 || !(isConflict(error) || isOversized(error))) throw error;
        const message = "the server gave up a transaction after another had been committed";
        throw Object.assign(new RolepipeError("WRITE_CONFLICT", message), { cause: (error as Error).cause });
      });
      progress.written.add(ids);
    }
    return parts.map(({ result }) => result);
  });
}

/** Nothing is written until the commit, so `work` has a progress of its own. */
export async function openPart<T>(call: Call, transactions: Transactions, work: Work<T>): Promise<Part<T>> {
  const progress = new Progress();
  const part = await transactions.open(async (inner) => {
    const changes = call.guard.rules.verify ? new CheckedChanges(inner) : undefined;
    const result = await work(inner, progress);
    await changes?.verify();
    return result;
  });
  return { ...part, ids: progress.written.exact(call).concat(progress.uncertain.exact(call)) };
}
