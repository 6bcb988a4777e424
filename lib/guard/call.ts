import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import type { AggregateOptions, ClientSession } from "mongodb";
import type { AccessPayload } from "../../index";
import type { BoundUser } from "../core";
import type { Occasion } from "../core/protocol";
import { rememberPayload } from "./access-data";
import { Encoder, Mode } from "../wire/encode";
import { MEANING, type Options, pick } from "./options";
import { type Guard, heedsTimeout } from "./guard";
import type { Transactions } from "./transaction/own";

const LONGEST_BUSY_MS = 50;
const POLL_MS = 20;

/** The payload as it was when a method was called. */
export interface CapturedPayload extends BoundUser {
  accessData: () => AccessPayload;
  /** Filled in when they are first needed. */
  stamps: { now?: Date } & { [O in Occasion]?: [string, unknown][] };
}

/** For a read, which runs no validator. With `reachesAll`, it may reach every collection of the policy. */
export function captureForRead({ core, rules, payload, stamps = {} }: Guard, reachesAll = false): CapturedPayload {
  return { ...core.boundUser(rules, payload, reachesAll), accessData: () => payload, stamps };
}

export function captureForWrite(guard: Guard): CapturedPayload {
  const captured = captureForRead(guard);
  const hasValidator = guard.rules.validators.some((own) => own.create ?? own.update ?? own.delete);
  return hasValidator ? { ...captured, accessData: rememberPayload(guard.payload) } : captured;
}

/** What all the commands and attempts of one call share. */
class State {
  readonly start = performance.now();
  busySince = this.start;
  /** The time spent in validators and schemas. */
  consultedMs = 0;
  /** See `consult.ts`. */
  readonly slowAnswers = new Map<string, { answer: unknown }>();
  /** Those that cost a transaction, and that no later attempt has asked for. */
  readonly unusedAnswers = new Set<object>();
  /** The server has said so, as it does of a capped collection. */
  allowsNoTransaction = false;
  droppedTransactions = 0;
  heedsTimeout: boolean | undefined;
}

/** One call of a guarded method, and the options of the commands that it sends. */
export class Call {
  private constructor(
    readonly guard: Guard,
    readonly options: Options,
    readonly payload: CapturedPayload,
    /** The caller's, even while `options` has one of ours. */
    readonly callerSession: ClientSession | undefined,
    readonly state: State,
    /** Their owner, while the call has transactions of its own. */
    readonly transactions?: Transactions,
  ) {}

  /** The first of a method's. Its `let` is checked here, since it goes with several commands. */
  static of(guard: Guard, options: Options, payload: CapturedPayload): Call {
    if (options.let !== undefined) {
      const encoder = new Encoder();
      options.let = guard.core.call("variables", { variables: encoder.encode(options.let, Mode.Syntax) }, { encoder });
    }
    return new Call(guard, options, payload, options.session, new State());
  }

  /** For a request of its own. */
  boundUser(): BoundUser {
    return { user: this.payload.user, encoder: this.payload.encoder.copy() };
  }

  get inTransaction(): boolean {
    return this.options.session?.inTransaction() ?? false;
  }

  get ignoreUndefined(): boolean {
    return Boolean(this.options.ignoreUndefined ?? this.guard.collection.bsonOptions.ignoreUndefined);
  }

  get inOwnTransaction(): boolean {
    return this.transactions !== undefined && this.inTransaction;
  }

  /** The same call, in a session of ours. The write concern is for the commit. */
  within(transactions: Transactions, session: ClientSession): Call {
    const options = { ...this.options, session, writeConcern: undefined };
    return new Call(this.guard, options, this.payload, this.callerSession, this.state, transactions);
  }

  /** The same call, outside the transaction that it is in. */
  outside(): Call {
    if (this.transactions) return this.transactions.outside();
    return new Call(this.guard, { ...this.options, session: undefined }, this.payload, undefined, this.state);
  }

  with(options: Options, transactions = this.transactions): Call {
    const all = { ...this.options, ...options };
    return new Call(this.guard, all, this.payload, this.callerSession, this.state, transactions);
  }

  /** For a command that has the caller's own filter, update or projection. */
  meaning(): Options {
    return pick(this.options, MEANING);
  }

  /** For a command that reads on the caller's behalf. */
  readOptions(): AggregateOptions {
    return { ...this.#commandOptions(), ...pick(this.options, ["signal", "readPreference", "readConcern"]) };
  }

  /** For the reads of a write's check: in its session, and of the primary's newest data. */
  checkOptions(): AggregateOptions {
    const options = { ...this.readOptions(), readPreference: "primary" } as const;
    return this.inTransaction ? options : { ...options, readConcern: "local" };
  }

  statementOptions(): Options {
    return { ...this.#commandOptions(), ...pick(this.options, ["writeConcern", "bypassDocumentValidation"]) };
  }

  /** Lets other work run, if this call has kept the event loop for a while. It ends a call that is over. */
  async giveWay(): Promise<void> {
    this.options.signal?.throwIfAborted();
    const { MongoOperationTimeoutError } = this.guard.driver.classes;
    // Drivers before 6.11 lack this class.
    if (MongoOperationTimeoutError && (this.#timeLeft() ?? 0) < 0)
      throw new MongoOperationTimeoutError("the guarded call has passed its timeoutMS");
    if (performance.now() - this.state.busySince < LONGEST_BUSY_MS) return;
    await setImmediate();
    this.state.busySince = performance.now();
  }

  /** Waits for something that is no command, but not past the end of the call. False if `longestMs` pass first. */
  async waitFor(event: Promise<unknown>, longestMs = Infinity): Promise<boolean> {
    const happened = event.then(() => true);
    if (!this.options.signal && this.#timeLeft() === undefined && longestMs === Infinity) return happened;
    const end = performance.now() + longestMs;
    while (!(await Promise.race([happened, sleep(POLL_MS, false)]))) {
      await this.giveWay();
      if (performance.now() > end) return false;
    }
    return true;
  }

  /** What is left of `timeoutMS`, for the next command. */
  timeLimit(): { timeoutMS?: number } {
    const left = this.#timeLeft();
    return left === undefined ? {} : { timeoutMS: left === Infinity ? 0 : Math.max(1, Math.ceil(left)) };
  }

  #commandOptions(): Options {
    // The driver's writes take no signal, nor do the reads of its early releases.
    this.options.signal?.throwIfAborted();
    return Object.assign(pick(this.options, ["session", "maxTimeMS", "comment"]), this.timeLimit());
  }

  /**
   * `timeoutMS` is for the whole call, and 0 is none. A session may have its own, which the driver applies. Where the driver
   * would wait for the server however long it took, so does the guard, and counts only what it adds.
   */
  #timeLeft(): number | undefined {
    const { guard, state } = this;
    const limit: number | undefined =
      this.options.timeoutMS ?? (this.callerSession ? undefined : guard.collection.timeoutMS);
    if (limit === undefined) return undefined;
    state.heedsTimeout ??= heedsTimeout(guard);
    return (limit || Infinity) - (state.heedsTimeout ? performance.now() - state.start : state.consultedMs);
  }
}
