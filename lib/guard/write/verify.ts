// A write to a collection that has `verify`: all of it in one transaction, in which that function has the last word.

import type { Document } from "mongodb";
import { DOCUMENT_FIELD } from "../../core/protocol";
import { AuthorizationError, QueryError } from "../../errors";
import type { Call, Changes } from "../call";
import { asRead } from "../guard";
import { issuesOfValidator } from "../hooks/validators";
import { isAboutTransaction, noteThrownByApp } from "../server/codes";
import { canTransact } from "../server/deployment";
import { HeldTransaction } from "../transaction/callers";
import { Transactions } from "../transaction/own";
import { isOversized, retry } from "../transaction/retry";
import { Ids, keyOfId } from "./ids";
import { Progress } from "./progress";

/** Of the documents that `verify` is given. */
const MOST_BYTES = 64 * 1024 * 1024;

export function tooLargeToVerify(cause?: unknown): QueryError {
  const message =
    "verify needs the whole write in one transaction, and it is too large for that; write fewer documents";
  return Object.assign(new QueryError("TOO_LARGE", message), cause === undefined ? {} : { cause });
}

export function cannotVerify(): QueryError {
  const message = "verify runs in a transaction, which needs a replica set and a collection that is not capped";
  return new QueryError("UNSAFE_QUERY", message);
}

/** What one attempt has checked. In a transaction, that is what it writes. */
class CheckedChanges implements Changes {
  readonly inserted = new Ids();
  /** Each document as it was first seen, by its key. */
  readonly updated = new Map<string, Uint8Array>();
  readonly deleted = new Map<string, Uint8Array>();
  #bytes = 0;

  get isEmpty(): boolean {
    return this.inserted.count + this.updated.size + this.deleted.size === 0;
  }

  addInserted(ids: unknown[]): void {
    this.inserted.add(ids);
  }

  addChanged(isDelete: boolean, id: unknown, row: Uint8Array): void {
    const [rows, key] = [isDelete ? this.deleted : this.updated, keyOfId(id)];
    if (rows.has(key)) return;
    rows.set(key, row);
    if ((this.#bytes += row.length) > MOST_BYTES) throw tooLargeToVerify();
  }
}

/** For a call that is in a transaction. `write` gives false if it has stopped, and the transaction will not be committed. */
export async function thenVerify<T>(call: Call, write: () => Promise<T>): Promise<T> {
  const { guard, state, payload, options } = call;
  const { verify, name: collection } = guard.rules;
  if (!verify) return write();
  const changes = (state.toVerify = new CheckedChanges());
  const result = await write();
  if (result === false || changes.isEmpty) return result;

  const { client, databaseName: database } = guard.db;
  const context = { database, collection, accessData: payload.accessData(), client, session: options.session! };
  const read = (rows: Map<string, Uint8Array>): Document[] =>
    Array.from(rows.values(), (row) => asRead(guard, row)[DOCUMENT_FIELD]);
  const inserted = changes.inserted.read(call);
  const ask = (): unknown =>
    verify(context, { inserted, updated: read(changes.updated), deleted: read(changes.deleted) } as never);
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
  return result;
}

/** The caller's transaction is aborted if anything has been written that `verify` has not accepted. */
export async function verifiedInCallers<T>(call: Call, progress: Progress, write: () => Promise<T>): Promise<T> {
  const action = async (hold: () => void): Promise<{ result: T } | { error: unknown }> => {
    hold();
    let hasEnded = false;
    try {
      return { result: await thenVerify(call, () => write().then((result) => ((hasEnded = true), result))) };
    } catch (error) {
      const mayHaveInserted = (call.state.toVerify as CheckedChanges).inserted.count > 0;
      if (hasEnded || mayHaveInserted || !progress.isEmpty) throw error;
      return { error };
    }
  };
  const ending = await HeldTransaction.watching(call.callerSession, () =>
    HeldTransaction.holding(call, progress, action),
  );
  return "result" in ending ? ending.result : Promise.reject(ending.error);
}

/** `write` is given the call to write with, and the progress to note. */
export async function verified<T>(
  call: Call,
  progress: Progress,
  write: (call: Call, progress: Progress) => Promise<T>,
): Promise<T> {
  if (!call.guard.rules.verify) return write(call, progress);
  if (call.inTransaction) return verifiedInCallers(call, progress, () => write(call, progress));
  const attempt = async (transactions: Transactions): Promise<T> => {
    const uncommitted = new Progress();
    const { result, commit } = await transactions.open((inner) => thenVerify(inner, () => write(inner, uncommitted)));
    await progress.committing(uncommitted.written.exact(call), commit);
    return result;
  };
  return retry(call, async () =>
    (await canTransact(call)) ? Transactions.during(call, attempt) : Promise.reject(cannotVerify()),
  ).catch((error: unknown) => Promise.reject(isOversized(error) ? tooLargeToVerify((error as Error).cause) : error));
}
