// The owner of a write's transactions. Only this file commits one, and only after the collection's `verify`.

import type { Document } from "mongodb";
import { DOCUMENT_FIELD } from "../../core/protocol";
import { AuthorizationError, QueryError, RolepipeError } from "../../errors";
import type { Call, Changes } from "../call";
import { asRead } from "../guard";
import { issuesOfValidator } from "../hooks/validators";
import { isAboutTransaction, noteThrownByApp } from "../server/codes";
import { canTransact } from "../server/deployment";
import { HeldTransaction } from "../transaction/callers";
import { Transactions, type Uncommitted } from "../transaction/own";
import { isConflict, isOversized, retry } from "../transaction/retry";
import { Ids, keyOfId } from "./ids";
import { Progress } from "./progress";

/** Of the documents that `verify` is given. */
const MOST_BYTES = 64 * 1024 * 1024;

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

function tooLargeToVerify(cause?: unknown): QueryError {
  const message =
    "verify needs the whole write in one transaction, and it is too large for that; write fewer documents";
  return Object.assign(new QueryError("TOO_LARGE", message), cause === undefined ? {} : { cause });
}

/** What one attempt has checked. In a transaction, that is what it writes. */
class CheckedChanges implements Changes {
  readonly inserted = new Ids();
  /** Each document as it was first seen, by its key. */
  readonly #updated = new Map<string, Uint8Array>();
  readonly #deleted = new Map<string, Uint8Array>();
  #bytes = 0;

  /** From now on, the checks of `call` note their documents here. */
  constructor(private readonly call: Call) {
    call.state.toVerify = this;
  }

  addInserted(ids: unknown[]): void {
    this.inserted.add(ids);
  }

  addChanged(isDelete: boolean, id: unknown, row: Uint8Array): void {
    const rows = isDelete ? this.#deleted : this.#updated;
    const key = keyOfId(id);
    if (rows.has(key)) return;
    rows.set(key, row);
    this.#bytes += row.length;
    if (this.#bytes > MOST_BYTES) throw tooLargeToVerify();
  }

  /** Throws its refusal. It is not asked about a write that has changed nothing. */
  async verify(): Promise<void> {
    if (this.inserted.count + this.#updated.size + this.#deleted.size === 0) return;
    const { call } = this;
    const { guard, state, payload, options } = call;
    const { verify, name: collection } = guard.rules;
    const { client, databaseName: database } = guard.db;
    const context = { database, collection, accessData: payload.accessData(), client, session: options.session! };
    const read = (rows: Map<string, Uint8Array>): Document[] =>
      Array.from(rows.values(), (row) => asRead(guard, row)[DOCUMENT_FIELD]);
    const inserted = this.inserted.read(call);
    const ask = (): unknown =>
      verify!(context, { inserted, updated: read(this.#updated), deleted: read(this.#deleted) } as never);
    const start = performance.now();
    const giveBack = call.transactions?.connection?.lend();
    try {
      const issues = await issuesOfValidator(ask, "the collection's verify refused the write");
      if (issues.length > 0) throw new AuthorizationError([{ index: 0, issues }]);
    } catch (error) {
      // A conflict on a document that it wrote is a cause for another attempt.
      if (!isAboutTransaction(error)) noteThrownByApp(error);
      throw error;
    } finally {
      giveBack?.();
      state.hookMs += performance.now() - start;
    }
    await call.giveWay();
  }
}
