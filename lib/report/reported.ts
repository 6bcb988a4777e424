// A collection that is reported or unlisted: the driver's own, unless a call would reach an enforced one.

import type { Collection, CollectionOptions, Db, Document } from "mongodb";
import type { Core } from "../core";
import { isDocument } from "../core/query";
import { named, QueryError } from "../errors";
import { GuardedCollection } from "../guard/api/collection";
import { isHeard, type Outcome, PendingDecision, refusal } from "../guard/decisions";
import { driverOf } from "../guard/driver";
import type { Guard } from "../guard/guard";
import { isQuestion, isRead, isWrite, type Options } from "../guard/options";
import { readOnlyError } from "../guard/terms";
import { entriesOf, isPlainObject, unwrapped } from "../wire/values";
import { undetermined } from "./comparing";
import { enforcing } from "./enforcing";
import { type Context, findings, guardFor, isSampled, ofCandidate, userOf } from "./findings";
import { type Forwarded, forwarding, type Prepared } from "./forwarding";
import { dry, type Finding, noteWrite, outcomeOfError, waitsForJudging } from "./judging";
import { reachedBy, reachedOrNone, refuseViews } from "./reach";

/** Besides the reads, these change nothing. */
const HARMLESS = /^(watch|list(Search)?Indexes|indexes|indexExists|indexInformation|options|isCapped)$/;
const OPTIONS_COME_THIRD = /^(distinct|update(One|Many)|replaceOne|findOneAnd(Update|Replace))$/;
const NOT_SAMPLED = undetermined("it was not sampled");
const JUDGED = Symbol("the call has been judged, and is not to be made");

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
    const own = (name: string | symbol): unknown => {
      if (name === "db") return this.#core.reports !== "all" && guarded;
      return isQuestion(name) && (async (...given: [never, never]) => this.#forQuestions()[name](...given));
    };
    this.proxy = forwarding(this.#core, bare, this.#prepare.bind(this), own, this.#tagged.bind(this));
  }

  /** The guard answers a question as if the collection were enforced. */
  #forQuestions(): GuardedCollection {
    const guard = guardFor(this.context, this.#name, this.options);
    return new GuardedCollection({ ...guard, amend: (outcome) => ({ ...outcome, mode: "report" }) });
  }

  /** The arguments, with the guard's comment. */
  #tagged(method: string, given: unknown[]): unknown[] {
    const { comment } = this.context.terms;
    if (comment === undefined || !(isRead(method) || isWrite(method) || method === "watch")) return given;
    const place = placeOfOptions(method);
    const own = (given[place] ?? {}) as Options;
    const before = Array.from({ length: place }, (_, index) => given[index]);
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
    const open = isRead(method) ? [name, ...reached.filter((other) => core.letsThrough(other))] : [];
    const asking = refuseViews(core, context.db, open);
    const next = (): Prepared | Promise<Prepared> => {
      if (reached.every((other) => core.letsThrough(other))) return this.#letThrough(call, reached, decision);
      return { instead: this.#enforced(call, refuse), end() {} };
    };
    return asking ? asking.then(next, refuse) : next();
  }

  /** The other collections that the call reads or writes. It throws for what the guard's terms, or another's mode, forbid. */
  #reachedBy({ method, given }: Forwarded): string[] {
    const { isReadOnly } = this.context.terms;
    if (isReadOnly && !isRead(method) && !HARMLESS.test(method)) throw readOnlyError();
    if (method === "rename" && !this.#core.letsThrough(given[0]))
      throw new QueryError("UNSAFE_QUERY", "rename is refused: it would replace a collection that is enforced");
    if (method !== "aggregate" || (this.#core.reports === "all" && !isReadOnly && !isHeard(this.#core))) return [];
    const { out } = (given[1] ?? {}) as Options;
    const stages = [...(given[0] as Document[]), ...(out ? [{ $out: out }] : [])];
    if (isReadOnly && stages.some(writes)) throw readOnlyError();
    return (this.#core.reports === "all" ? reachedOrNone : reachedBy)(this.#core, stages);
  }

  /** An aggregation that reaches an enforced collection goes through the guard, which sees this one as it is. */
  #enforced({ given, steps }: Forwarded, refuse: (error: unknown) => never): object {
    const [stages, options] = this.context.translate?.("aggregate", given) ?? given;
    let guard: Guard;
    try {
      guard = enforcing(this.context, this.#name, this.options);
    } catch (error) {
      return refuse(error);
    }
    return replayed(new GuardedCollection(guard).aggregate(stages, options), steps);
  }

  #letThrough(call: Forwarded, reached: string[], decision: PendingDecision | undefined): Prepared | Promise<Prepared> {
    const [core, name, options] = [this.#core, this.#name, call.given[placeOfOptions(call.method)]];
    const publish = (count: number, [own, candidate]: (Finding | undefined)[] = []): void => {
      const outcome: Outcome = core.has(name) ? (own?.(count) ?? NOT_SAMPLED) : { outcome: "unguarded" };
      decision?.publish(candidate ? { ...outcome, ...ofCandidate(candidate, count) } : outcome);
    };
    const isJudged = (core.has(name) || core.reporting.candidate?.has(name)) && isSampled(core);
    const judging = isJudged ? this.#judge(call, reached) : undefined;
    if (isWrite(call.method)) noteWrite(name, options);
    if (!judging) return { end: publish, endsEarly: true };
    const prepared = { end: async (count: number) => publish(count, await judging) };
    if (!waitsForJudging(call.method, options)) return prepared;
    giveIds(this.context.db, call);
    call.given = asCalled(call);
    return judging.then(() => prepared);
  }

  async #judge(call: Forwarded, reached: string[]): Promise<(Finding | undefined)[]> {
    const { context } = this;
    const [name, options] = [this.#name, { ...(this.options as CollectionOptions), raw: false }];
    const isReported = this.#core.has(name);
    const circumstances = {
      context,
      name,
      options,
      reached,
      isReported,
      baseline: context.db.collection(name, options),
    };
    let found: Promise<(Finding | undefined)[]> | undefined;
    let guard: Guard | undefined;
    try {
      // The guard's own methods read the arguments, and refuse what they lack.
      guard = dry(guardFor(context, name, options, isReported ? this.#core : this.#core.reporting.candidate));
      guard.around = (asked) => ((found = findings(circumstances, asked)), Promise.reject(JUDGED));
      const given = context.translate?.(call.method, call.given) ?? call.given;
      if (call.method === "watch")
        return await findings(circumstances, { method: "watch", stages: given[0], options: given[1] });
      const collection = new GuardedCollection(guard);
      const steps = call.steps.filter(([step]) => step !== "map");
      const result = replayed(Reflect.get(collection, call.method).apply(collection, given), steps);
      await (result.hasNext?.() ?? result);
    } catch (error) {
      const outcome = guard ? outcomeOfError(guard, error) : refusal(error);
      if (error !== JUDGED) return [() => outcome, this.#core.reporting.candidate && (() => outcome)];
    }
    return found ?? [];
  }
}

function writes(given: unknown): boolean {
  const stage = unwrapped(given);
  return isDocument(stage) && entriesOf(stage).some(([name]) => name === "$out" || name === "$merge");
}

function placeOfOptions(method: string): number {
  return method === "estimatedDocumentCount" ? 0 : OPTIONS_COME_THIRD.test(method) ? 2 : 1;
}

function replayed(cursor: any, steps: Forwarded["steps"]): any {
  return steps.reduce((own, [name, given]) => own[name](...given), cursor);
}

/** The driver reads its options and its list of documents or operations at once, so the caller may then change those. */
function asCalled({ method, given }: Forwarded): unknown[] {
  const copy = (value: unknown, depth: number): unknown => {
    if (depth > 0 && Array.isArray(value)) return value.map((item) => copy(item, depth - 1));
    if (depth === 0 || !isPlainObject(value)) return value;
    return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, copy(field, depth - 1)]));
  };
  // The driver also takes an `insertOne` without its wrapper, and gives that very object an `_id`.
  const operation = (one: Document): unknown => copy(one, one?.insertOne && !one.insertOne.document ? 1 : 2);
  return given.map((value, place) => {
    if (place === placeOfOptions(method)) return copy(value, 1);
    if (place > 0 || !Array.isArray(value)) return value;
    return method === "bulkWrite" ? value.map(operation) : [...value];
  });
}

/** The driver gives new documents their `_id`s before it returns its promise, and judging must not put that off. */
function giveIds(db: Db, { method, given: [first, options] }: Forwarded): void {
  const isServers = (options as Options)?.forceServerObjectId ?? db.options?.forceServerObjectId;
  for (const document of method.startsWith("insert") && !isServers ? [first].flat() : [])
    if (isPlainObject(document) && Object.isExtensible(document))
      document._id ??= db.options?.pkFactory?.createPk() ?? new (driverOf(db).classes.ObjectId)();
}
