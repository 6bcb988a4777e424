import { setImmediate } from "node:timers/promises";
import { type AggregateOptions, type ClientSession, MongoOperationTimeoutError } from "mongodb";
import type { AccessPayload } from "../../index";
import type { Asker } from "../core";
import { rememberPayload } from "./access-data";
import { type Options, pick } from "./options";
import type { Guard } from "./guard";

const LONGEST_TURN_MS = 50;

/** The payload as it was when a method was called. */
export interface CapturedPayload extends Asker {
  accessData: () => AccessPayload;
}

/** For a read, which runs no validator. With `reachesAll`, it may reach every collection of the policy. */
export function captureForRead({ core, rules, payload }: Guard, reachesAll = false): CapturedPayload {
  return { ...core.asker(rules, payload, reachesAll), accessData: () => payload };
}

export function captureForWrite(guard: Guard): CapturedPayload {
  const captured = captureForRead(guard);
  const hasValidator = guard.rules.validators.some(({ create, update }) => create ?? update);
  return hasValidator ? { ...captured, accessData: rememberPayload(guard.payload) } : captured;
}

/** One call of a guarded method, and the options of the commands that it sends. */
export class Call {
  #turnStart: number;

  constructor(
    readonly guard: Guard,
    readonly options: Options,
    readonly payload: CapturedPayload,
    /** The caller's, even while `options` has one of ours. */
    readonly callerSession = options.session,
    private readonly start = performance.now(),
  ) {
    this.#turnStart = start;
  }

  /** For a request of its own. */
  asker(): Asker {
    return { user: this.payload.user, encoder: this.payload.encoder.copy() };
  }

  get inTransaction(): boolean {
    return this.options.session?.inTransaction() ?? false;
  }

  /** The same call, inside a transaction of ours. That has the write concern. */
  within(session: ClientSession): Call {
    const { writeConcern: _, ...options } = this.options;
    return new Call(this.guard, { ...options, session }, this.payload, this.callerSession, this.start);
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
    // The drivers that ignore `timeoutMS` lack this class.
    if (MongoOperationTimeoutError && (this.#timeLeft() ?? 0) < 0)
      throw new MongoOperationTimeoutError("the guarded call has passed its timeoutMS");
    if (performance.now() - this.#turnStart < LONGEST_TURN_MS) return;
    await setImmediate();
    this.#turnStart = performance.now();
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
    return limit === undefined ? undefined : this.start + (limit || Infinity) - performance.now();
  }
}
