// Transactions that the guard opens itself: for a write that must be all or nothing, or for a trial.

import type { ClientSession, ClusterTime } from "mongodb";
import type { Call } from "../call";
import {
  exceedsTransactionLimit,
  hasCode,
  isAboutTransaction,
  isServerError,
  isTransactionDropped,
  isTransient,
} from "../server/codes";
import { isKnownRouter } from "../server/deployment";
import { execute } from "../server/execute";
import { ReservedConnection } from "./connection";
import { failedAttempt, isConflict } from "./retry";

/** The server drops a transaction after an election too. If it does so again, the cause is the transaction's size or age. */
const MOST_DROPPED = 2;

/** A transaction whose work is done. It is aborted unless it is committed. */
export interface Uncommitted<T> {
  result: T;
  commit(): Promise<void>;
}

/** The owner of one attempt's transactions, of their sessions, and of the connection that they share. */
export class Transactions {
  readonly #call: Call;
  readonly connection: ReservedConnection | undefined;
  readonly #sessions = new Set<ClientSession>();
  /** Their commit has failed. The driver then aborts nothing, though the server may still hold their locks. */
  readonly #unanswered = new Set<ClientSession>();
  readonly #knownAnswers: number;
  #outside: Call | undefined;
  #ending: Promise<void> | undefined;

  private constructor(call: Call, connection: ReservedConnection | undefined) {
    this.#call = call;
    this.connection = connection;
    this.#knownAnswers = call.state.slowAnswers.size;
  }

  /** Whatever `work` has not committed is aborted. */
  static async during<T>(call: Call, work: (transactions: Transactions) => Promise<T>): Promise<T> {
    const transactions = new Transactions(call, await ReservedConnection.take(call));
    try {
      return await work(transactions);
    } catch (error) {
      // Its sessions were ended under it.
      const isCutShort = transactions.#ending && (error as Error | undefined)?.name === "MongoExpiredSessionError";
      throw isCutShort ? failedAttempt("aborted") : error;
    } finally {
      // The abort goes on past the end of the call.
      await call.waitFor(transactions.end()).catch(() => {});
    }
  }

  /** Whether another transaction can begin. */
  get canGoOn(): boolean {
    return !this.#ending && !this.#call.state.allowsNoTransaction;
  }

  /** The call, in none of the transactions. It too must not wait for the pool. */
  outside(): Call {
    return (this.#outside ??= this.#inNewSession());
  }

  /** Runs `action` in a new transaction. Where that is at fault, the error says whether another could succeed. */
  async open<T>(action: (inner: Call) => Promise<T>): Promise<Uncommitted<T>> {
    const { options, guard } = this.#call;
    const writeConcern = options.writeConcern ?? guard.collection.writeConcern;
    const inner = this.#inNewSession();
    inner.options.session!.startTransaction({
      readPreference: "primary",
      // Under "local" each shard has a snapshot of its own, so `verify` could see one half of another transaction.
      readConcern: guard.rules.verify && isKnownRouter(this.#call) ? "snapshot" : "local",
      ...(writeConcern && { writeConcern }),
      ...(options.maxTimeMS && { maxCommitTimeMS: options.maxTimeMS }),
    });
    try {
      return { result: await action(inner), commit: () => this.#commit(inner) };
    } catch (error) {
      const explained = this.#explained(error);
      // Its locks must be gone before another transaction tries the same documents.
      if (isConflict(explained)) await this.#endSession(inner.options.session!);
      throw explained;
    }
  }

  end(): Promise<void> {
    const end = async (): Promise<void> => {
      // One at a time, as they share a connection.
      for (const session of this.#sessions) await this.#endSession(session);
      this.connection?.release();
    };
    return (this.#ending ??= end());
  }

  async #commit(inner: Call): Promise<void> {
    if (this.#ending) throw failedAttempt("aborted");
    const session = inner.options.session!;
    try {
      await execute(inner, "control", (_, options) => session.commitTransaction(options as { timeoutMS?: number }));
    } catch (error) {
      this.#unanswered.add(session);
      // By now no other writer can be in its way. This is how 6.0 says that its change images do not fit in the cache.
      if (hasCode(error, "WriteConflict")) throw failedAttempt("oversized", error);
      // After any other error, it may have been committed.
      throw isServerError(error) && isAboutTransaction(error) ? this.#explained(error) : error;
    }
  }

  #explained(error: unknown): unknown {
    const { state } = this.#call;
    if (exceedsTransactionLimit(error)) return failedAttempt("oversized", error);
    if (isTransactionDropped(error)) {
      // The next attempt need not wait for the answers that this one has got.
      const hasGotFurther = state.slowAnswers.size > this.#knownAnswers;
      if (hasGotFurther || ++state.droppedTransactions < MOST_DROPPED) return failedAttempt("aborted", error);
      state.droppedTransactions = 0;
      return failedAttempt("oversized", error);
    }
    const isRefused = hasCode(error, "OperationNotSupportedInTransaction");
    state.allowsNoTransaction ||= isRefused;
    return isRefused || isTransient(error) ? failedAttempt("aborted", error) : error;
  }

  /** Not the caller's session: a validator, or other work of theirs, may be using that. The write concern is for the commit. */
  #inNewSession(): Call {
    if (this.#ending) throw failedAttempt("aborted");
    const session = this.#call.guard.db.client.startSession();
    this.#sessions.add(session);
    this.connection?.pin(session);
    follow(this.#call, session, this.#call.callerSession);
    return this.#call.with({ session, writeConcern: undefined }, this);
  }

  /** Aborts its transaction, unless that has been committed. An ended session sends nothing more. */
  async #endSession(session: ClientSession): Promise<void> {
    if (!this.#sessions.delete(session)) return;
    if (this.#unanswered.has(session)) await abortOnServer(this.#call, session);
    // If the abort fails, the server lets the transaction expire.
    await execute(this.#call, "continue", () => session.endSession()).catch(() => {});
    follow(this.#call, this.#call.callerSession, session);
  }
}

/** Runs `action` in a transaction, and rolls that back. */
export function dryRun<T>(call: Call, action: (inner: Call) => Promise<T>): Promise<T> {
  return Transactions.during(call, async (transactions) => (await transactions.open(action)).result);
}

/** Leaves the session's own state unchanged. It ignores errors, such as that the transaction has already ended. */
export async function abortOnServer(call: Call, session: ClientSession): Promise<void> {
  const options = { session, readPreference: "primary" } as const;
  await execute(call, "continue", ({ db }) => db.client.db("admin").command({ abortTransaction: 1 }, options)).catch(
    () => {},
  );
}

/** Keeps causal consistency from one session to the other. */
function follow({ guard }: Call, session?: ClientSession | null, earlier?: ClientSession | null): void {
  if (!session || !earlier) return;
  const { clusterTime, operationTime } = earlier;
  if (operationTime) session.advanceOperationTime(operationTime);
  if (!clusterTime?.signature) return;
  // Early releases of driver 6 read it as the client reads documents, and then do not take it back.
  const { hash, keyId } = clusterTime.signature;
  const binary = hash instanceof Uint8Array ? new guard.driver.classes.Binary(hash) : hash;
  const signature = { hash: binary, keyId: typeof keyId === "object" ? keyId : BigInt(keyId) };
  session.advanceClusterTime({ ...clusterTime, signature } as ClusterTime);
}
