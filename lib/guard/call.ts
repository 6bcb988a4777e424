// One call of a guarded method, however many commands it takes.

import { setImmediate, setTimeout as sleep } from "node:timers/promises";
import type { ClientSession, Document } from "mongodb";
import type { AccessPayload } from "../../index";
import type { BoundUser } from "../core";
import type { Cluster } from "../core/protocol";
import { Encoder, Mode } from "../wire/encode";
import { isHeard, type Outcome, PendingDecision, refusal } from "./decisions";
import { errorClass } from "./driver";
import { type Guard, heedsTimeout } from "./guard";
import { checked, isWrite, type Method, type Options, optionsOf, pick, runsValidators, SEMANTIC } from "./options";
import { rememberPayload } from "./payload-copy";
import { readOnlyError } from "./terms";
import type { Transactions } from "./transaction/own";

const LONGEST_BUSY_MS = 50;
const POLL_MS = 20;

/** The payload as it was when a method was called. */
export interface CapturedPayload extends BoundUser {
  accessData: () => AccessPayload;
}

/** The payload is read now. A failure shows when the result is called, as all of a cursor's errors come when it is read. */
export function capturePayload({ core, rules, payload: given }: Guard, method: Method): () => CapturedPayload {
  try {
    const payload = core.parsed(given) as AccessPayload;
    const bound = core.boundUser(rules, payload, method === "aggregate");
    const hasValidator =
      runsValidators(method) &&
      (rules.verify || rules.validators.some((own) => own.create ?? own.update ?? own.delete));
    const captured = { ...bound, accessData: hasValidator ? rememberPayload(payload) : () => payload };
    return () => captured;
  } catch (error) {
    return () => {
      throw error;
    };
  }
}

/** Every public method passes here, and gives its decision before it ends. A cursor has its `payload` from when it was made. */
export function perform<T>(
  guard: Guard,
  method: Method,
  options: unknown,
  work: (call: Call) => T,
  payload = capturePayload(guard, method),
): T {
  const { core, rules, amend } = guard;
  if (!isHeard(core)) return work(begin(guard, method, options, payload));
  const decision = new PendingDecision(core, { collection: rules.name, operation: method }, guard);
  let call: Call | undefined;
  const end = (given: Outcome): void => {
    const outcome = Object.assign(given, { roles: call?.roles ?? [], mode: "enforce" } as const);
    const amended = amend ? amend(outcome) : outcome;
    if (amended) decision.publish(amended);
  };
  const succeed = <Result>(result: Result): Result => (end({ outcome: "allowed" }), result);
  const fail = (error: unknown): never => {
    const isAnothers =
      errorClass(error, "MongoError") || (error !== undefined && error === call?.options.signal?.reason);
    end(isAnothers ? { outcome: "allowed" } : refusal(error, rules));
    throw error;
  };
  try {
    const result = work((call = begin(guard, method, options, payload)));
    return result instanceof Promise ? (result.then(succeed, fail) as T) : succeed(result);
  } catch (error) {
    return fail(error);
  }
}

export function begin(guard: Guard, method: Method, givenOptions: unknown, captured: () => CapturedPayload): Call {
  if (guard.isReadOnly && isWrite(method)) throw readOnlyError();
  const options = checked(givenOptions, optionsOf(method), `a guarded ${method}`, "options");
  const payload = captured();
  if (guard.comment !== undefined) options.comment ??= guard.comment;
  // It is checked here, since it goes with several commands.
  if (options.let !== undefined) {
    const encoder = new Encoder();
    options.let = guard.core.call("variables", { variables: encoder.encode(options.let, Mode.Syntax) }, { encoder });
  }
  const call = new Call(guard, options, payload);
  call.state.callersTransaction = transactionOf(options);
  return call;
}

/** The driver makes one of these for each transaction of a session. */
export interface Transaction {
  state: string;
}

export function transactionOf(options: unknown): Transaction | undefined {
  const session = (options as Options | undefined)?.session as
    (ClientSession & { transaction?: Transaction }) | undefined;
  return session?.inTransaction?.() ? session.transaction : undefined;
}

/** Collects what a write changes, for `write/verify.ts`. */
export interface Changes {
  addInserted(ids: unknown[]): void;
  addChanged(isDelete: boolean, id: unknown, row: Uint8Array): void;
}

/** What all the commands and attempts of one call share. */
class State {
  readonly start = performance.now();
  busySince = this.start;
  /** The time spent in validators and schemas. */
  hookMs = 0;
  /** See `hooks/run.ts`. */
  readonly slowAnswers = new Map<string, { answer: unknown }>();
  /** The slow answers of hooks for which a transaction was aborted, and that no later attempt has used. */
  readonly unusedAnswers = new Set<object>();
  /** The server has refused a transaction, as it does for a capped collection. */
  allowsNoTransaction = false;
  droppedTransactions = 0;
  heedsTimeout: boolean | undefined;
  /** See `server/sharding.ts`. Null where the server is no router, and undefined until that is known. */
  documentKeys: Cluster["documentKeys"] | null | undefined;
  /** Set only behind a router. */
  wireVersion = 0;
  /** For the commands that any shard can answer: a filter that matches nothing, and leads to one that the call needs anyway. */
  routing: Document | undefined;
  /** The transaction that the call began in. */
  callersTransaction: Transaction | undefined;
  /** The roles that its checks have found. Undefined before the first check. */
  roles: Set<string> | undefined;
  /** What the current attempt writes, where the collection has `verify`. */
  toVerify: Changes | undefined;
  /** The time of its stamps. */
  now: Date | undefined;
}

export class Call {
  constructor(
    readonly guard: Guard,
    readonly options: Options,
    readonly payload: CapturedPayload,
    /** The caller's, even while `options` has one of ours. */
    readonly callerSession: ClientSession | null | undefined = options.session,
    readonly state = new State(),
    /** Present while the call runs transactions of its own. */
    readonly transactions?: Transactions,
  ) {}

  /** With a copy of the encoder, for one request to the core. */
  boundUser(): BoundUser {
    return { user: this.payload.user, encoder: this.payload.encoder.copy() };
  }

  noteRoles(verdicts: ({ role: string | null } | null)[]): void {
    const roles = (this.state.roles ??= new Set());
    for (const verdict of verdicts) if (verdict?.role) roles.add(verdict.role);
  }

  /** The roles that decided its documents. Where none was checked, those that the payload leaves possible. */
  get roles(): string[] {
    const { guard, state, payload } = this;
    try {
      if (state.roles) return [...state.roles];
      const live = guard.core.plan("liveRoles", payload.user, payload.encoder);
      return live.flatMap((index) => guard.rules.roleNames[index] ?? []);
    } catch {
      // The call has failed on the same payload.
      return [];
    }
  }

  get inTransaction(): boolean {
    return this.options.session?.inTransaction() ?? false;
  }

  /** The caller has given up its transaction during the check. A write would commit by itself, or join the next one. */
  get hasLostTransaction(): boolean {
    const first = this.state.callersTransaction;
    if (!first || !this.callerSession || this.options.session !== this.callerSession) return false;
    return first.state === "TRANSACTION_ABORTED" || (transactionOf(this.options) ?? first) !== first;
  }

  get inOwnTransaction(): boolean {
    return this.transactions !== undefined && this.inTransaction;
  }

  get ignoreUndefined(): boolean {
    return Boolean(this.options.ignoreUndefined ?? this.guard.collection.bsonOptions.ignoreUndefined);
  }

  /** For a command that has the caller's own filter, update or projection. */
  get semanticOptions(): Options {
    return pick(this.options, SEMANTIC);
  }

  /** The same call, with other options. */
  with(options: Options, transactions = this.transactions): Call {
    const all = { ...this.options, ...options };
    return new Call(this.guard, all, this.payload, this.callerSession ?? null, this.state, transactions);
  }

  /** The same call, outside the transaction that it is in. */
  outside(): Call {
    if (this.transactions) return this.transactions.outside();
    return new Call(this.guard, { ...this.options, session: undefined }, this.payload, null, this.state);
  }

  /** Lets other work run, if this call has kept the event loop for a while. It throws if the call is aborted or out of time. */
  async giveWay(): Promise<void> {
    this.options.signal?.throwIfAborted();
    const { MongoOperationTimeoutError } = this.guard.driver.classes;
    // Drivers before 6.11 lack this class.
    if (MongoOperationTimeoutError && (this.timeLeft() ?? 0) < 0)
      throw new MongoOperationTimeoutError("the guarded call has passed its timeoutMS");
    if (performance.now() - this.state.busySince < LONGEST_BUSY_MS) return;
    await setImmediate();
    this.state.busySince = performance.now();
  }

  /** Waits for something that is no command, but not past the end of the call. False if `longestMs` pass first. */
  async waitFor(event: Promise<unknown>, longestMs = Infinity): Promise<boolean> {
    const happened = event.then(() => true);
    if (!this.options.signal && this.timeLeft() === undefined && longestMs === Infinity) return happened;
    const end = performance.now() + longestMs;
    while (!(await Promise.race([happened, sleep(POLL_MS, false)]))) {
      await this.giveWay();
      if (performance.now() > end) return false;
    }
    return true;
  }

  /**
   * `timeoutMS` is for the whole call, and 0 is none. A session may have its own, which the driver applies. Where the driver
   * would wait for the server however long it took, so does the guard, and counts only the time in validators and schemas.
   */
  timeLeft(): number | undefined {
    const { guard, state } = this;
    const limit: number | undefined =
      this.options.timeoutMS ?? (this.callerSession ? undefined : guard.collection.timeoutMS);
    if (limit === undefined) return undefined;
    state.heedsTimeout ??= heedsTimeout(guard);
    return (limit || Infinity) - (state.heedsTimeout ? performance.now() - state.start : state.hookMs);
  }
}
