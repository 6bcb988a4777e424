import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import type { AggregateOptions, ClientSession } from "mongodb";
import type { AccessPayload } from "../../index";
import type { Asker } from "../core";
import type { Occasion } from "../protocol";
import { rememberPayload } from "./access-data";
import { Encoder, Mode } from "../wire/encode";
import { MEANING, type Options, pick } from "./options";
import type { Guard } from "./guard";

const LONGEST_BUSY_MS = 50;

/** The payload as it was when a method was called. */
export interface CapturedPayload extends Asker {
  accessData: () => AccessPayload;
  /** Filled in when they are first needed. */
  stamps: { now?: Date } & { [O in Occasion]?: [string, unknown][] };
}

/** For a read, which runs no validator. With `reachesAll`, it may reach every collection of the policy. */
export function captureForRead({ core, rules, payload }: Guard, reachesAll = false): CapturedPayload {
  return { ...core.asker(rules, payload, reachesAll), accessData: () => payload, stamps: {} };
}

export function captureForWrite(guard: Guard): CapturedPayload {
  const captured = captureForRead(guard);
  const hasValidator = guard.rules.validators.some((own) => own.create ?? own.update ?? own.delete);
  return hasValidator ? { ...captured, accessData: rememberPayload(guard.payload) } : captured;
}

/** One call of a guarded method, and the options of the commands that it sends. */
export class Call {
  /** The server has said so, as it does of a capped collection. */
  allowsNoTransaction = false;

  private constructor(
    readonly guard: Guard,
    readonly options: Options,
    readonly payload: CapturedPayload,
    /** The caller's, even while `options` has one of ours. */
    readonly callerSession: ClientSession | undefined,
    private readonly clock: { start: number; busySince: number },
  ) {}

  /** The first of a method's. Its `let` is checked here, since it goes with several commands. */
  static of(guard: Guard, options: Options, payload: CapturedPayload): Call {
    if (options.let !== undefined) {
      const encoder = new Encoder();
      options.let = guard.core.call("variables", { variables: encoder.encode(options.let, Mode.Syntax) }, { encoder });
    }
    const start = performance.now();
    return new Call(guard, options, payload, options.session, { start, busySince: start });
  }

  /** For a request of its own. */
  asker(): Asker {
    return { user: this.payload.user, encoder: this.payload.encoder.copy() };
  }

  get inTransaction(): boolean {
    return this.options.session?.inTransaction() ?? false;
  }

  get inOwnTransaction(): boolean {
    return this.options.session !== this.callerSession;
  }

  /** The same call, inside a transaction of ours. That has the write concern. */
  within(session: ClientSession): Call {
    return this.with({ session, writeConcern: undefined });
  }

  /** The same call, outside the transaction that it is in. */
  outside(): Call {
    return new Call(this.guard, { ...this.options, session: undefined }, this.payload, undefined, this.clock);
  }

  with(options: Options): Call {
    return new Call(this.guard, { ...this.options, ...options }, this.payload, this.callerSession, this.clock);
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
    // The drivers that ignore `timeoutMS` lack this class.
    if (MongoOperationTimeoutError && (this.#timeLeft() ?? 0) < 0)
      throw new MongoOperationTimeoutError("the guarded call has passed its timeoutMS");
    if (performance.now() - this.clock.busySince < LONGEST_BUSY_MS) return;
    await setImmediate();
    this.clock.busySince = performance.now();
  }

  /** Waits for something that is no command, but not past the end of the call. */
  async waitFor(event: Promise<void>): Promise<void> {
    if (!this.options.signal && this.#timeLeft() === undefined) return event;
    const happened = event.then(() => true);
    while (!(await Promise.race([happened, sleep(LONGEST_BUSY_MS, false)]))) await this.giveWay();
  }

  #commandOptions(): Options {
    // The driver's writes take no signal, nor do the reads of its early releases.
    this.options.signal?.throwIfAborted();
    const options = pick(this.options, ["session", "maxTimeMS", "comment"]);
    const left = this.#timeLeft();
    if (left !== undefined) options.timeoutMS = left === Infinity ? 0 : Math.max(1, Math.ceil(left));
    return options;
  }

  /** `timeoutMS` is for the whole call, and 0 is none. A session may have its own, which the driver applies. */
  #timeLeft(): number | undefined {
    const inherited = this.callerSession ? undefined : this.guard.collection.timeoutMS;
    const limit: number | undefined = this.options.timeoutMS ?? inherited;
    return limit === undefined ? undefined : this.clock.start + (limit || Infinity) - performance.now();
  }
}
