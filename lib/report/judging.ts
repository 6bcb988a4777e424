// Finds what a policy would do with a call, before the call is made. It never writes, never throws, and stays out of the
// caller's session, where a failed command would abort the transaction.

import { PayloadError, QueryError, RolepipeError } from "../errors";
import { accounted } from "../guard/accounted";
import { begin, type Call, capturePayload, transactionOf } from "../guard/call";
import { type Outcome, refusal } from "../guard/decisions";
import type { Asked, Guard } from "../guard/guard";
import { isWrite, type Options } from "../guard/options";
import { planWatch } from "../guard/watch/judging";
import { requireImages } from "../guard/watch/source";
import { Comparison, type Reader, undetermined } from "./comparing";
import { judgeWrite } from "./dry-writes";

const LONGEST_MS = 2000;

/** It is given how many documents the caller has taken. */
export type Finding = (count: number) => Outcome;

/** By transaction: the collections that it has written through a guard. */
const written = new WeakMap<object, Set<string>>();

/**
 * Only a write has to wait for its judging, which must see the documents as they were. In a transaction it need not, since
 * nobody else sees it yet. Nor may it: the transaction could end meanwhile, and the write would then commit by itself.
 */
export function waitsForJudging(method: string, options: unknown): boolean {
  return isWrite(method) && !transactionOf(options);
}

export function noteWrite(collection: string, options: unknown): void {
  const transaction = transactionOf(options);
  if (transaction) written.set(transaction, (written.get(transaction) ?? new Set<string>()).add(collection));
}

export function dry(guard: Guard): Guard {
  return { ...guard, isDry: true, isRaw: false, stamps: {}, amend: () => undefined, around: undefined };
}

/**
 * `guard` has the policy to judge by. `baseline` gives what the call really gets, and `current` is the guard that it really
 * goes through, if there is one.
 */
export async function judge(guard: Guard, asked: Asked, baseline: Reader, current?: Guard): Promise<Finding> {
  const stop = new AbortController();
  const callOf = (own: Guard): Call => {
    const call = begin(dry(own), asked.method, asked.options, capturePayload(own, asked.method));
    // It writes nothing, and runs outside the caller's session and time limits.
    const unset = { session: undefined, timeoutMS: undefined, maxTimeMS: LONGEST_MS, signal: stop.signal };
    return call.with(unset).outside();
  };
  const isBlind = missesOwnWrites(guard, asked);
  let [call, timer]: [Call?, NodeJS.Timeout?] = [];
  const late = new Promise<Outcome>((resolve) => {
    timer = setTimeout(() => {
      resolve(undetermined(`judging took over ${LONGEST_MS} ms`));
      stop.abort();
    }, LONGEST_MS);
  });
  let found: Finding | Outcome;
  try {
    call = callOf(guard);
    const finding = find(call, asked, accountedFor(guard, baseline), current && (() => callOf(current)));
    found = await Promise.race([finding, late]);
  } catch (error) {
    const outcome = outcomeOfError(guard, error);
    // These do not depend on any document.
    if (error instanceof QueryError || error instanceof PayloadError)
      return () => ({ ...outcome, roles: call?.roles ?? [] });
    found = outcome;
  } finally {
    clearTimeout(timer);
  }
  const roles = call?.roles ?? [];
  if (isBlind) found = undetermined("it depends on what its transaction has written");
  return (count) => ({ ...(typeof found === "function" ? found(count) : found), roles });
}

export function outcomeOfError({ rules }: Pick<Guard, "rules">, error: unknown): Outcome {
  const isRefusal = error instanceof RolepipeError && error.code !== "INTERNAL";
  return isRefusal ? refusal(error, rules) : undetermined("the server, a schema or a validator has failed");
}

async function find(call: Call, asked: Asked, baseline: Reader, current?: () => Call): Promise<Finding | Outcome> {
  const { method, filter, change, options } = asked;
  if (isWrite(method)) {
    const returns = method.startsWith("findOneAnd") ? ((options as Options)?.returnDocument ?? "before") : undefined;
    const own = change && returns ? { ...asked, change: { ...change, returns } } : asked;
    return judgeWrite(call, own, baseline, current);
  }
  const comparison = new Comparison(call, baseline);
  switch (method) {
    case "find":
    case "findOne":
      return comparison.find(filter);
    case "distinct":
      return comparison.distinct(asked.key, filter);
    case "aggregate":
      return comparison.aggregate(asked.stages);
    case "watch":
      planWatch(call, asked.stages);
      await requireImages(call);
      return undetermined("the events of a stream are not judged");
    default:
      return comparison.outcomeOf([await comparison.count(filter)]);
  }
}

function missesOwnWrites({ rules }: Guard, { method, options }: Asked): boolean {
  const names = written.get(transactionOf(options)!);
  if (!names || method === "aggregate") return names !== undefined;
  return [...rules.targets, ...(method.startsWith("insert") ? [] : [rules.name])].some((name) => names.has(name));
}

/** A monitor must not take the baseline's reads for the application's. */
function accountedFor({ core }: Guard, reader: Reader): Reader {
  return {
    find: (...given) => ({ toArray: () => accounted(core, () => reader.find(...given).toArray()) }),
    countDocuments: (...given) => accounted(core, () => reader.countDocuments(...given)),
    distinct: (...given) => accounted(core, () => reader.distinct(...given)),
    aggregate: (...given) => ({
      [Symbol.asyncIterator]() {
        const rows = reader.aggregate(...given)[Symbol.asyncIterator]();
        return { next: () => accounted(core, () => rows.next()), return: () => rows.return!() };
      },
    }),
  };
}
