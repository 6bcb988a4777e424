// The caller's transaction, while it holds a write that has yet to be judged. There are no savepoints, so a refusal
// must end it; and until the verdict, nothing else may.

import { type ClientSession, type Db, MongoServerError } from "mongodb";
import { RolepipeError } from "../errors";

const ENDINGS = ["commitTransaction", "abortTransaction"] as const;

const NO_SUCH_TRANSACTION = 251;

const held = new WeakMap<ClientSession, HeldTransaction>();

export class HeldTransaction {
  readonly #session: ClientSession;
  /** The session's own properties of these names, which it seldom has. */
  readonly #replaced: (PropertyDescriptor | undefined)[];
  #holders = 0;
  #verdict!: Promise<void>;
  #giveVerdict!: () => void;
  #refusal: { error: unknown } | undefined;

  /** Each hold must be followed by one `release` or `abort`. */
  static hold(session: ClientSession): HeldTransaction {
    // Outside a transaction, the write would stand unjudged.
    if (!session.inTransaction()) throw new RolepipeError("WRITE_CONFLICT", "the transaction ended before the write");
    const transaction = held.get(session) ?? new HeldTransaction(session);
    if (transaction.#holders++ === 0)
      transaction.#verdict = new Promise((resolve) => (transaction.#giveVerdict = resolve));
    return transaction;
  }

  private constructor(session: ClientSession) {
    this.#session = session;
    this.#replaced = ENDINGS.map((name) => Object.getOwnPropertyDescriptor(session, name));
    for (const name of ENDINGS) {
      const value = (...given: []): Promise<unknown> => this.#end(name, given);
      Object.defineProperty(session, name, { value, configurable: true, writable: true });
    }
    held.set(session, this);
  }

  release(): void {
    if (--this.#holders > 0) return;
    if (!this.#refusal) this.#restore();
    this.#giveVerdict();
  }

  /**
   * Aborts it on the server only. If the session knew, the caller's later writes would run outside any transaction,
   * and be stored.
   */
  async abort(error: unknown, db: Db): Promise<void> {
    const session = this.#session;
    this.#refusal ??= { error };
    try {
      await db.client.db("admin").command({ abortTransaction: 1 }, { session, readPreference: "primary" });
    } catch (failure) {
      // It may still be open, and later reads would see the write.
      const isGone = failure instanceof MongoServerError && Number(failure.code) === NO_SUCH_TRANSACTION;
      if (!isGone) {
        this.#restore();
        await session.abortTransaction().catch(() => {});
      }
    } finally {
      this.release();
    }
  }

  /** The server's error for a commit would invite `withTransaction` to try again for two minutes. The refusal does not. */
  async #end(name: (typeof ENDINGS)[number], given: []): Promise<unknown> {
    const session = this.#session;
    while (this.#holders > 0) await this.#verdict;
    this.#restore();
    if (!this.#refusal) return session[name](...given);
    if (session.inTransaction()) await session.abortTransaction();
    if (name === "commitTransaction") throw this.#refusal.error;
    return undefined;
  }

  #restore(): void {
    if (held.get(this.#session) !== this) return;
    held.delete(this.#session);
    ENDINGS.forEach((name, index) => {
      const replaced = this.#replaced[index];
      if (replaced) Object.defineProperty(this.#session, name, replaced);
      else Reflect.deleteProperty(this.#session, name);
    });
  }
}
