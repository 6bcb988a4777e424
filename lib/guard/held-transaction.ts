// The caller's transaction, while it holds a write that has yet to be judged. There are no savepoints, so a refusal
// must end it; and until the verdict, nothing else may.

import type { ClientSession } from "mongodb";
import { RolepipeError } from "../errors";
import type { Driver } from "./driver";
import type { Guard } from "./guard";

const ENDINGS = ["commitTransaction", "abortTransaction"] as const;

/** By session: its open transaction, while guarded writes are at work in it or one has aborted it. */
const watched = new WeakMap<ClientSession, HeldTransaction>();

export class HeldTransaction {
  readonly #session: ClientSession;
  /** The session's own properties of these names, which it seldom has. */
  readonly #replaced: (PropertyDescriptor | undefined)[];
  #watchers = 0;
  readonly #verdicts = new Set<Promise<void>>();
  #failure: { error: unknown; driver: Driver } | undefined;

  /**
   * Runs a write that may come to `hold` the transaction. A session does not show that its commit is under way, so that
   * must be watched for from the start.
   */
  static async watching<T>(session: ClientSession | undefined, write: () => Promise<T>): Promise<T> {
    if (!session?.inTransaction()) return write();
    const transaction = watched.get(session) ?? new HeldTransaction(session);
    transaction.#watchers++;
    try {
      return await write();
    } finally {
      if (--transaction.#watchers === 0 && !transaction.#failure) transaction.#stopWatching();
    }
  }

  /** Keeps it open until the function that this gives is called: with an error if it is to be aborted. */
  static hold(session: ClientSession, guard: Guard): (failure?: { error: unknown }) => Promise<void> {
    const transaction = watched.get(session);
    // The write would run outside any transaction, and stand unjudged.
    if (!transaction) throw new RolepipeError("WRITE_CONFLICT", "the transaction was ended before the write");
    let give!: () => void;
    const verdict = new Promise<void>((resolve) => (give = resolve));
    transaction.#verdicts.add(verdict);
    return async (failure) => {
      if (failure) await transaction.#abort(failure, guard);
      transaction.#verdicts.delete(verdict);
      give();
    };
  }

  private constructor(session: ClientSession) {
    this.#session = session;
    this.#replaced = ENDINGS.map((name) => Object.getOwnPropertyDescriptor(session, name));
    for (const name of ENDINGS) {
      const value = (...given: []): Promise<unknown> => this.#end(name, given);
      Object.defineProperty(session, name, { value, configurable: true, writable: true });
    }
    watched.set(session, this);
  }

  /**
   * On the server only. If the session knew, the caller's later writes would run outside any transaction, and be stored.
   * Until the caller ends the transaction, the session poses as ended, so that those writes fail at once. The server's own
   * error for them, or for a commit, would invite `withTransaction` to try again for two minutes.
   */
  async #abort(failure: { error: unknown }, { db, driver }: Guard): Promise<void> {
    const session = this.#session;
    if (this.#failure) return;
    this.#failure = { ...failure, driver };
    // If this fails, the caller's own ending aborts it.
    await db.client
      .db("admin")
      .command({ abortTransaction: 1 }, { session, readPreference: "primary" })
      .catch(() => {});
    session.hasEnded = true;
  }

  async #end(name: (typeof ENDINGS)[number], given: []): Promise<unknown> {
    const session = this.#session;
    while (this.#verdicts.size > 0) await Promise.all(this.#verdicts);
    this.#stopWatching();
    if (!this.#failure) return session[name](...given);
    session.hasEnded = false;
    if (session.inTransaction()) await session.abortTransaction();
    if (name === "abortTransaction") return undefined;
    const message = "a guarded write failed after it had been made, so its transaction was aborted";
    const { error: cause, driver } = this.#failure;
    throw Object.assign(new driver.classes.MongoTransactionError(message), { cause });
  }

  #stopWatching(): void {
    if (watched.get(this.#session) !== this) return;
    watched.delete(this.#session);
    ENDINGS.forEach((name, index) => {
      const replaced = this.#replaced[index];
      if (replaced) Object.defineProperty(this.#session, name, replaced);
      else Reflect.deleteProperty(this.#session, name);
    });
  }
}
