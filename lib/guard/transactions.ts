// Short transactions of our own, where a write must be all or nothing, or must be tried out.

import type { ClientSession, Db } from "mongodb";
import type { Call } from "./call";
import { changedSinceCheck } from "./retry";
import { isServerError } from "./driver";

export const NOT_IN_TRANSACTION = 263;

const clientsWithTransactions = new WeakMap<Db["client"], boolean>();

/** False on a standalone server, and inside a transaction, since they do not nest. */
export async function canTransact(call: Call): Promise<boolean> {
  if (call.inTransaction || call.allowsNoTransaction) return false;
  const { db } = call.guard;
  if (!clientsWithTransactions.has(db.client)) {
    const { setName, msg } = await db.command({ hello: 1 }, { raw: false });
    clientsWithTransactions.set(db.client, setName !== undefined || msg === "isdbgrid");
  }
  return clientsWithTransactions.get(db.client)!;
}

export class OwnTransaction {
  /** The call, inside it. */
  readonly call: Call;
  readonly #outer: Call;
  /** Not the caller's: a validator, or other work of theirs, may be using that. */
  readonly #session: ClientSession;

  constructor(outer: Call) {
    const { options, guard, callerSession } = outer;
    const writeConcern = options.writeConcern ?? guard.collection.writeConcern;
    this.#outer = outer;
    this.#session = guard.db.client.startSession();
    follow(this.#session, callerSession);
    this.#session.startTransaction({
      readPreference: "primary",
      readConcern: "local",
      ...(writeConcern && { writeConcern }),
    });
    this.call = outer.within(this.#session);
  }

  /** For work inside it. Where another attempt could succeed, the error is a miss. */
  async run<T>(action: () => Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      const isRefused = isServerError(error) && Number(error.code) === NOT_IN_TRANSACTION;
      this.#outer.allowsNoTransaction ||= isRefused;
      throw isRefused || isTransient(error) ? changedSinceCheck() : error;
    }
  }

  async commit(): Promise<void> {
    try {
      await this.#session.commitTransaction();
    } catch (error) {
      throw isServerError(error) && isTransient(error) ? changedSinceCheck() : error;
    }
  }

  /** Aborts it, unless it has been committed. */
  async end(): Promise<void> {
    await this.#session.endSession();
    follow(this.#outer.callerSession, this.#session);
  }
}

/** Runs `action` in a transaction, which is aborted unless `finish` commits it. */
export async function inOwnTransaction<T>(
  call: Call,
  action: (inner: Call) => Promise<T>,
  finish?: (commit: () => Promise<void>) => Promise<void>,
): Promise<T> {
  const transaction = new OwnTransaction(call);
  try {
    const result = await transaction.run(() => action(transaction.call));
    await finish?.(() => transaction.commit());
    return result;
  } finally {
    await transaction.end();
  }
}

/** Keeps causal consistency from one session to the other. */
function follow(session: ClientSession | undefined, earlier: ClientSession | undefined): void {
  if (earlier?.clusterTime) session?.advanceClusterTime(earlier.clusterTime);
  if (earlier?.operationTime) session?.advanceOperationTime(earlier.operationTime);
}

/** Whether the server has aborted a transaction for a reason that may pass, such as another client's write. */
export function isTransient(error: unknown): boolean {
  const { hasErrorLabel } = (error ?? {}) as { hasErrorLabel?: (label: string) => boolean };
  return hasErrorLabel?.call(error, "TransientTransactionError") ?? false;
}
