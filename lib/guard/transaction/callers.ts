// The caller's transaction, while it holds a write that has yet to be judged. There are no savepoints, so a refusal
// must end it; and until the verdict, nothing else may.

import type { ClientSession } from "mongodb";
import { RolepipeError } from "../../errors";
import type { Call } from "../call";
import type { Driver } from "../driver";
import { abortOnServer } from "./own";

const ENDINGS = ["commitTransaction", "abortTransaction"] as const;
const ABORTED = "a guarded write failed after it had been made, so its transaction was aborted";

/** By session: its open transaction, while guarded writes are at work in it or one has aborted it. */
const watched = new WeakMap<ClientSession, HeldTransaction>();

export class HeldTransaction {
  readonly #session: ClientSession;
  /** The session's own properties, as they were before this replaced them. */
  readonly #replaced = new Map<string, PropertyDescriptor | undefined>();
  #watchers = 0;
  readonly #holds = new Set<Promise<void>>();
  #failure: { error: unknown; driver: Driver } | undefined;

  /**
   * Runs a write that may come to hold the transaction. A session does not show that its commit is under way, so that
   * must be watched for from the start.
   */
  static async watching<T>(session: ClientSession | null | undefined, write: () => Promise<T>): Promise<T> {
    if (!session?.inTransaction()) return write();
    const transaction = watched.get(session) ?? new HeldTransaction(session);
    transaction.#watchers++;
    try {
      return await write();
    } finally {
      if (--transaction.#watchers === 0 && !transaction.#failure) transaction.#stopWatching();
    }
  }

  /**
   * Once `action` has called `hold`, the transaction stays open until `action` ends. It is aborted if `action` then
   * fails and may have written.
   */
  static async holding<T>(
    call: Call,
    progress: { isUndone: boolean },
    action: (hold: () => void) => Promise<T>,
    mayHaveWritten = (): boolean => true,
  ): Promise<T> {
    let held: HeldTransaction | undefined;
    let release!: () => void;
    const released = new Promise<void>((resolve) => (release = resolve));
    const hold = (): void => {
      held ??= watched.get(call.callerSession!);
      // The write would run outside any transaction, and stand unjudged.
      if (!held) throw new RolepipeError("WRITE_CONFLICT", "the transaction was ended before the write");
      held.#holds.add(released);
    };
    try {
      return await action(hold);
    } catch (error) {
      if (!held || !mayHaveWritten()) throw error;
      progress.isUndone = true;
      await held.#abort(call, error);
      throw error;
    } finally {
      if (held) held.#holds.delete(released);
      release();
    }
  }

  private constructor(session: ClientSession) {
    this.#session = session;
    for (const name of ENDINGS)
      this.#replace(name, { value: (...given: []) => this.#end(name, given), writable: true });
    watched.set(session, this);
  }

  #replace(name: string, property: PropertyDescriptor): void {
    this.#replaced.set(name, Object.getOwnPropertyDescriptor(this.#session, name));
    Object.defineProperty(this.#session, name, { ...property, configurable: true });
  }

  /**
   * On the server only, which then refuses all that follows in it. The session must go on looking as it did: if it seemed to
   * have no transaction, or to have ended, the driver or Mongoose would send the caller's later writes outside any.
   */
  async #abort(call: Call, error: unknown): Promise<void> {
    const { driver } = call.guard;
    if (this.#failure) return;
    this.#failure = { error, driver };
    // If this fails, the caller's own ending aborts it.
    await abortOnServer(call, this.#session);
    // The server's refusal would invite `withTransaction` to try again for two minutes. The driver reads this before each
    // operation, so those fail at once instead. Safety does not rest on it.
    this.#replace("snapshotEnabled", {
      get() {
        throw Object.assign(new driver.classes.MongoExpiredSessionError(ABORTED), { cause: error });
      },
    });
  }

  async #end(name: (typeof ENDINGS)[number], given: []): Promise<unknown> {
    const session = this.#session;
    while (this.#holds.size > 0) await Promise.all(this.#holds);
    this.#stopWatching();
    if (!this.#failure) return session[name](...given);
    if (session.inTransaction()) await session.abortTransaction();
    if (name === "abortTransaction") return undefined;
    const { error: cause, driver } = this.#failure;
    throw Object.assign(new driver.classes.MongoTransactionError(ABORTED), { cause });
  }

  #stopWatching(): void {
    if (watched.get(this.#session) !== this) return;
    watched.delete(this.#session);
    for (const [name, replaced] of this.#replaced) {
      if (replaced) Object.defineProperty(this.#session, name, replaced);
      else Reflect.deleteProperty(this.#session, name);
    }
  }
}
