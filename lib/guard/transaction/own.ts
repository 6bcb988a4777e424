// Transactions that the guard opens itself, where a write must be all or nothing, or must be tried out.

import type { ClientSession, ClusterTime, Db } from "mongodb";
import type { Call } from "../call";
import { Code, DROPPED, hasCode, isAboutTransaction, isTransient, OVERSIZED } from "../server/codes";
import { execute } from "../server/execute";
import { isServerError } from "../driver";
import type { Guard } from "../guard";
import { ReservedConnection } from "./connection";
import { lostTransaction, oversizedTransaction } from "./retry";

/** The server drops a transaction after an election too. If it does so again, the cause is the transaction's size or age. */
const MOST_DROPPED = 2;

const clientsWithTransactions = new WeakMap<Db["client"], boolean>();

/** False on a standalone server, and inside a transaction, since they do not nest. */
export async function canTransact(call: Call): Promise<boolean> {
  if (call.inTransaction || call.state.allowsNoTransaction) return false;
  const { client } = call.guard.db;
  if (!clientsWithTransactions.has(client)) {
    const options = { ...call.timeLimit(), raw: false };
    const { setName, msg } = await execute(call.guard, ({ db }) => db.command({ hello: 1 }, options));
    clientsWithTransactions.set(client, setName !== undefined || msg === "isdbgrid");
  }
  return clientsWithTransactions.get(client)!;
}

/** The owner of one attempt's transactions, of their sessions, and of the connection that they share. */
export class Transactions {
  readonly #call: Call;
  readonly connection: ReservedConnection | undefined;
  readonly #sessions = new Set<ClientSession>();
  /** Their commit has failed. The driver then aborts nothing, though the server may still hold their locks. */
  readonly #unanswered = new Set<ClientSession>();
  readonly #knownAnswers: number;
  #outside: ClientSession | undefined;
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
      throw isCutShort ? lostTransaction() : error;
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
    return this.#call.within(this, (this.#outside ??= this.#startSession()));
  }

  /** The call, in a new transaction. */
  begin(): Call {
    const { options, guard } = this.#call;
    const writeConcern = options.writeConcern ?? guard.collection.writeConcern;
    const session = this.#startSession();
    session.startTransaction({
      readPreference: "primary",
      readConcern: "local",
      ...(writeConcern && { writeConcern }),
      ...(options.maxTimeMS && { maxCommitTimeMS: options.maxTimeMS }),
    });
    return this.#call.within(this, session);
  }

  /** For work inside one. Where the transaction is at fault, the error says whether another could succeed. */
  async run<T>(action: () => Promise<T>): Promise<T> {
    try {
      return await action();
    } catch (error) {
      throw this.#explained(error);
    }
  }

  async commit(inner: Call): Promise<void> {
    if (this.#ending) throw lostTransaction();
    const session = inner.options.session!;
    try {
      await execute(inner.guard, () => session.commitTransaction(inner.timeLimit()));
    } catch (error) {
      this.#unanswered.add(session);
      // By now no other writer can be in its way. This is how 6.0 says that its change images do not fit in the cache.
      if (hasCode(error, Code.WriteConflict)) throw oversizedTransaction(error);
      // After any other error, it may have been committed.
      throw isServerError(error) && isAboutTransaction(error) ? this.#explained(error) : error;
    }
  }

  /** Aborts one, unless it has been committed. An ended session sends nothing more, in a transaction or outside one. */
  async abort({ options: { session } }: Call): Promise<void> {
    await this.#endSession(session!);
  }

  end(): Promise<void> {
    const end = async (): Promise<void> => {
      // One at a time, as they share a connection.
      for (const session of this.#sessions) await this.#endSession(session);
      this.connection?.release();
    };
    return (this.#ending ??= end());
  }

  #explained(error: unknown): unknown {
    const { state } = this.#call;
    if (hasCode(error, OVERSIZED)) return oversizedTransaction(error);
    if (hasCode(error, DROPPED)) {
      // The next attempt need not wait for the answers that this one has got.
      const hasGotFurther = state.slowAnswers.size > this.#knownAnswers;
      if (hasGotFurther || ++state.droppedTransactions < MOST_DROPPED) return lostTransaction(error);
      state.droppedTransactions = 0;
      return oversizedTransaction(error);
    }
    const isRefused = hasCode(error, Code.OperationNotSupportedInTransaction);
    state.allowsNoTransaction ||= isRefused;
    return isRefused || isTransient(error) ? lostTransaction(error) : error;
  }

  /** Not the caller's: a validator, or other work of theirs, may be using that. */
  #startSession(): ClientSession {
    if (this.#ending) throw lostTransaction();
    const session = this.#call.guard.db.client.startSession();
    this.#sessions.add(session);
    this.connection?.pin(session);
    follow(this.#call, session, this.#call.callerSession);
    return session;
  }

  async #endSession(session: ClientSession): Promise<void> {
    if (!this.#sessions.delete(session)) return;
    if (this.#unanswered.has(session)) await abortOnServer(this.#call.guard, session);
    // If the abort fails, the server lets the transaction expire.
    await execute(this.#call.guard, () => session.endSession()).catch(() => {});
    follow(this.#call, this.#call.callerSession, session);
  }
}

/** Runs `action` in a transaction, which is aborted unless `finish` commits it. */
export function inOwnTransaction<T>(
  call: Call,
  action: (inner: Call) => Promise<T>,
  finish?: (commit: () => Promise<void>) => Promise<void>,
): Promise<T> {
  return Transactions.during(call, async (transactions) => {
    const inner = transactions.begin();
    const result = await transactions.run(() => action(inner));
    await finish?.(() => transactions.commit(inner));
    return result;
  });
}

/** Without telling the session. It fails in silence, as it does where the transaction has ended. */
export async function abortOnServer(guard: Guard, session: ClientSession): Promise<void> {
  const options = { session, readPreference: "primary" } as const;
  await execute(guard, ({ db }) => db.client.db("admin").command({ abortTransaction: 1 }, options)).catch(() => {});
}

/** Keeps causal consistency from one session to the other. */
function follow({ guard }: Call, session: ClientSession | undefined, earlier: ClientSession | undefined): void {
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
