// Gives a user each collection as its mode says: guarded, or the driver's own with a report of what the guard would do.

import type { Collection, CollectionOptions, Db, Document } from "mongodb";
import type * as Api from "../../index";
import type { Core } from "../core";
import { named, QueryError } from "../errors";
import { GuardedCollection } from "../guard/api/collection";
import { GuardedDb } from "../guard/api/db";
import { isHeard, noteRefusal, type Outcome, PendingDecision, refusal } from "../guard/decisions";
import { driverOf } from "../guard/driver";
import { type Asked, type Guard, guardOf } from "../guard/guard";
import { isWrite, type Options, pick } from "../guard/options";
import { readOnlyError, type Terms, termsOf } from "../guard/terms";
import { isPlainObject } from "../wire/values";
import { withCollections } from "./bypass";
import { type Reader, undetermined } from "./comparing";
import { type Forwarded, forwarding, type Prepared } from "./forwarding";
import { dry, type Finding, judge, noteWrite, outcomeOfError } from "./judging";
import { reachedBy, refuseViews } from "./reach";

/** A user's payload, or the error for each call that is made without one. */
export type Caller = { payload: unknown } | { refusal: (call: string) => unknown };

export interface Context {
  db: Db;
  terms: Terms;
  caller: Caller;
  /** Turns a library's arguments for the driver into those for a guard. */
  translate?: (method: string, given: unknown[]) => unknown[];
}

const QUESTIONS = [
  "accessFilter",
  "explainAccess",
  "explainInsert",
  "explainQuery",
  "permissions",
  "canInsert",
] as const;
const READS = new Set([
  "find",
  "findOne",
  "count",
  "countDocuments",
  "estimatedDocumentCount",
  "distinct",
  "aggregate",
]);
/** Besides the reads, these change nothing. */
const HARMLESS = /^(watch|list(Search)?Indexes|indexes|indexExists|indexInformation|options|isCapped)$/;
/** The place of the options among a method's arguments, where that is not the second. */
const PLACE_OF_OPTIONS = /^(distinct|update(One|Many)|replaceOne|findOneAnd(Update|Replace))$/;
const NOT_SAMPLED = undetermined("it was not sampled");
const JUDGED = Symbol("the call has been judged, and is not to be made");

export function guardedDb(context: Context): Api.GuardedDb {
  const { db, terms } = context;
  const collection = (name: string, options?: unknown): unknown => {
    if (terms.core.letsThrough(name))
      return new Reported(context, db.collection(name, options as never), options, guarded).proxy;
    try {
      return new GuardedCollection(enforcing(context, name, options));
    } catch (error) {
      throw noteRefusal(terms.core, name, "collection", error, userOf(context));
    }
  };
  // With nothing to protect, the rest of the driver's `Db` is there too.
  const guarded: Db =
    terms.core.reports === "all" && !terms.isReadOnly
      ? withCollections(db, (bare) => collection(bare.collectionName), { collection, asDb: () => guarded })
      : new GuardedDb(db, collection).asDb();
  return guarded as unknown as Api.GuardedDb;
}

export function userOf({ caller }: Context): { payload: unknown } | undefined {
  return "payload" in caller ? caller : undefined;
}

function guardFor({ db, terms, caller }: Context, name: string, options: unknown, core = terms.core): Guard {
  if ("refusal" in caller) throw caller.refusal(name);
  return guardOf({ ...terms, core }, db, name, caller.payload as Api.AccessPayload, options);
}

const isSampled = (core: Core): boolean => isHeard(core) && Math.random() < core.reporting.sample;

/** The policy, where those of `names` that pass are read as they are. */
function opening(core: Core, names: string[], isOpen: (name: string) => boolean): Core {
  const open = [...new Set(names)].filter((name) => core.letsThrough(name) && isOpen(name)).sort();
  return open.length > 0 ? core.variant({ open }) : core;
}

/** The guard of a collection that is enforced, or of an aggregation that reaches one. */
export function enforcing(context: Context, name: string, options: unknown): Guard {
  const { core } = context.terms;
  const guard = guardFor(context, name, options, core.reports === "none" ? core : opening(core, [name], () => true));
  if (core.reports === "none" && !core.reporting.candidate) return guard;
  guard.around = async (asked, proceed) => {
    if (QUESTIONS.includes(asked.method as never)) return proceed(guard);
    const reached = asked.method === "aggregate" ? [name, ...reachedOrNone(core, asked.stages)] : [];
    const open = reached.filter((other) => core.letsThrough(other));
    const asking = refuseViews(core, context.db, open);
    if (asking)
      await asking.catch((error: unknown) => Promise.reject(noteRefusal(core, name, asked.method, error, guard)));
    const actual = open.length > 0 ? { ...guard, core: opening(core, open, () => true) } : guard;
    const isReported = open.some((other) => core.has(other));
    if ((isReported || core.reporting.candidate) && isSampled(core)) {
      const sides = { baseline: new GuardedCollection(dry(actual)), current: actual };
      const [own, candidate] = await findings({ context, name, options, reached, ...sides }, asked, isReported);
      const amend: Guard["amend"] = (outcome) => ({
        ...(own && outcome.outcome === "allowed" ? { ...own(Infinity), mode: "report" } : outcome),
        ...ofCandidate(candidate, Infinity),
      });
      return noting(asked, () => proceed({ ...actual, amend }));
    }
    return noting(asked, () => proceed(actual));
  };
  function noting<T>(asked: Asked, send: () => T): T {
    if (isWrite(asked.method)) noteWrite(name, asked.options);
    return send();
  }
  return guard;
}

/** The guard refuses stages that are malformed, and opens nothing for them. */
function reachedOrNone(core: Core, stages: unknown): string[] {
  try {
    return reachedBy(core, stages);
  } catch {
    return [];
  }
}

interface Trial {
  context: Context;
  name: string;
  /** The collection's. */
  options: unknown;
  reached: string[];
  baseline: Reader;
  current?: Guard | undefined;
}

/** By this policy if it `isReported`, and by its candidate. Each enforces all the collections that it names. */
function findings(trial: Trial, asked: Asked, isReported: boolean): Promise<(Finding | undefined)[]> {
  const { context, name, options, reached, baseline, current } = trial;
  const { core, trusting } = context.terms;
  const by = async (policy: () => Core): Promise<Finding> => {
    try {
      const own = policy();
      if (!own.has(name) && own.letsThrough(name)) return () => ({ outcome: "unguarded" });
      const opened = opening(own, reached, (other) => !own.has(other));
      return await judge({ guard: guardFor(context, name, options, opened), baseline, current }, asked);
    } catch (error) {
      return () => refusal(error);
    }
  };
  const { candidate } = core.reporting;
  return Promise.all([
    isReported ? by(() => core) : undefined,
    candidate && by(() => termsOf(candidate, { trusting }).core),
  ]);
}

function ofCandidate(finding: Finding | undefined, count: number): Pick<Api.Decision, "candidate"> {
  return finding
    ? { candidate: pick(finding(count), ["outcome", "code", "reason", "hidden"]) as Api.Decision["candidate"] }
    : {};
}

/** A collection that is reported or unlisted. */
export class Reported {
  readonly proxy: Collection;
  readonly #name: string;
  readonly #core: Core;

  /** `guarded` stands in for the collection's own `db`. */
  constructor(
    private readonly context: Context,
    bare: Collection,
    private readonly options: unknown,
    guarded?: Db,
  ) {
    [this.#name, this.#core] = [bare.collectionName, context.terms.core];
    const own: Record<string, unknown> = guarded && this.#core.reports !== "all" ? { db: guarded } : {};
    for (const method of QUESTIONS)
      own[method] = async (...given: [never, never]) =>
        new GuardedCollection(guardFor(context, this.#name, options))[method](...given);
    this.proxy = forwarding(
      this.#core,
      bare,
      (call) => this.#prepare(call),
      own,
      (method, given) => this.#tagged(method, given),
    );
  }

  /** The arguments, with the guard's comment. */
  #tagged(method: string, given: unknown[]): unknown[] {
    const { comment } = this.context.terms;
    if (comment === undefined || !(READS.has(method) || isWrite(method) || method === "watch")) return given;
    const place = placeOfOptions(method);
    const own = (given[place] ?? {}) as Options;
    const before = Array.from({ length: place }, (_, index) =>
      given[index] === undefined && index === place - 1 && method === "distinct" ? {} : given[index],
    );
    return isPlainObject(own) && own.comment === undefined ? [...before, { ...own, comment }] : given;
  }

  #prepare(call: Forwarded): Prepared | Promise<Prepared> {
    const { context } = this;
    const [core, name, { method }] = [this.#core, this.#name, call];
    const operation = call.steps.at(-1)?.[0] === "count" ? "count" : method;
    const decision = isHeard(core)
      ? new PendingDecision(core, { collection: name, operation }, userOf(context))
      : undefined;
    const refuse = (error: unknown): never => {
      decision?.publish({ ...refusal(error), mode: "enforce" });
      throw named(error, name, operation);
    };
    let reached: string[];
    try {
      reached = this.#reachedBy(call);
    } catch (error) {
      return refuse(error);
    }
    const open = READS.has(method) ? [name, ...reached.filter((other) => core.letsThrough(other))] : [];
    const asking = refuseViews(core, context.db, open);
    const next = (): Prepared | Promise<Prepared> => {
      if (reached.every((other) => core.letsThrough(other))) return this.#letThrough(call, reached, decision);
      try {
        return { instead: this.#enforced(call), end() {} };
      } catch (error) {
        return refuse(error);
      }
    };
    return asking ? asking.then(next, refuse) : next();
  }

  /** The other collections that the call reads or writes. It throws for what the guard's terms, or another's mode, forbid. */
  #reachedBy({ method, given }: Forwarded): string[] {
    const { isReadOnly } = this.context.terms;
    if (isReadOnly && !READS.has(method) && !HARMLESS.test(method)) throw readOnlyError();
    if (method === "rename" && !this.#core.letsThrough(given[0]) && this.#core.reports !== "all")
      throw new QueryError("UNSAFE_QUERY", "rename is refused: it would replace a collection that is enforced");
    if (method !== "aggregate" || (this.#core.reports === "all" && !isReadOnly && !isHeard(this.#core))) return [];
    const { out } = (given[1] ?? {}) as Options;
    const stages = [...(given[0] as Document[]), ...(out ? [{ $out: out }] : [])];
    const last = stages.at(-1);
    // The server takes these two only at the end.
    if (isReadOnly && last && (!isPlainObject(last) || "toBSON" in last || "$out" in last || "$merge" in last))
      throw readOnlyError();
    return this.#core.reports === "all"
      ? reachedOrNone(this.#core, stages).filter((other) => this.#core.letsThrough(other))
      : reachedBy(this.#core, stages);
  }

  /** An aggregation that reaches an enforced collection goes through the guard, which sees this one as it is. */
  #enforced({ given, steps }: Forwarded): object {
    const [stages, options] = this.context.translate?.("aggregate", given) ?? given;
    const collection = new GuardedCollection(enforcing(this.context, this.#name, this.options));
    return replayed(collection.aggregate(stages, options), steps);
  }

  #letThrough(call: Forwarded, reached: string[], decision: PendingDecision | undefined): Prepared | Promise<Prepared> {
    const core = this.#core;
    const ending = (own: Finding | undefined, candidate?: Finding): Prepared => {
      if (isWrite(call.method)) noteWrite(this.#name, call.given[placeOfOptions(call.method)]);
      const outcome = (count: number): Outcome =>
        core.has(this.#name) ? (own?.(count) ?? NOT_SAMPLED) : { outcome: "unguarded" };
      return {
        end: (count) => decision?.publish({ ...outcome(count), ...ofCandidate(candidate, count) }),
        endsEarly: !own && !candidate,
      };
    };
    const isOfInterest = core.has(this.#name) || core.reporting.candidate?.has(this.#name);
    if (!isOfInterest || !isSampled(core)) return ending(undefined);
    const judging = this.#judge(call, reached);
    giveIds(this.context.db, call);
    return judging.then(([own, candidate]) => ending(own, candidate));
  }

  async #judge(call: Forwarded, reached: string[]): Promise<(Finding | undefined)[]> {
    const { context } = this;
    const [name, options] = [this.#name, { ...(this.options as CollectionOptions), raw: false }];
    const isReported = this.#core.has(name);
    const trial = { context, name, options, reached, baseline: context.db.collection(name, options) };
    let found: Promise<(Finding | undefined)[]> | undefined;
    let guard: Guard | undefined;
    try {
      // The guard's own methods read the arguments, and refuse what they lack.
      guard = dry(guardFor(context, name, options, isReported ? this.#core : this.#core.reporting.candidate));
      guard.around = (asked) => ((found = findings(trial, asked, isReported)), Promise.reject(JUDGED));
      const given = context.translate?.(call.method, call.given) ?? call.given;
      if (call.method === "watch")
        return await findings(trial, { method: "watch", stages: given[0], options: given[1] }, isReported);
      const collection = new GuardedCollection(guard);
      const result = replayed(
        Reflect.get(collection, call.method).apply(collection, given),
        call.steps.filter(([step]) => step !== "map"),
      );
      await (result.hasNext?.() ?? result);
    } catch (error) {
      const outcome = guard ? outcomeOfError(guard, error) : refusal(error);
      if (error !== JUDGED) return [() => outcome, this.#core.reporting.candidate && (() => outcome)];
    }
    return found ?? [];
  }
}

function placeOfOptions(method: string): number {
  return method === "estimatedDocumentCount" ? 0 : PLACE_OF_OPTIONS.test(method) ? 2 : 1;
}

function replayed(cursor: any, steps: Forwarded["steps"]): any {
  return steps.reduce((own, [name, given]) => own[name](...given), cursor);
}

/** The driver gives new documents their `_id`s before it returns its promise, and judging must not put that off. */
function giveIds(db: Db, { method, given: [first, options] }: Forwarded): void {
  const isServers = (options as Options)?.forceServerObjectId ?? db.options?.forceServerObjectId;
  for (const document of method.startsWith("insert") && !isServers ? [first].flat() : [])
    if (isPlainObject(document) && Object.isExtensible(document))
      document._id ??= db.options?.pkFactory?.createPk() ?? new (driverOf(db).classes.ObjectId)();
}
