// Has one call judged by each policy that has a say: the one that is reported, and its candidate.

import type { Db, Document } from "mongodb";
import type * as Api from "../../index";
import type { Core } from "../core";
import { isHeard, refusal } from "../guard/decisions";
import { type Asked, type Change, type Guard, guardOf } from "../guard/guard";
import { pick } from "../guard/options";
import { type Terms, termsOf } from "../guard/terms";
import type { Reader } from "./comparing";
import { type Finding, judge } from "./judging";

/** A user's payload, or the error for each call that is made without one. */
export type Caller = { payload: unknown } | { refusal: (call: string) => unknown };

export interface Context {
  db: Db;
  terms: Terms;
  caller: Caller;
  /** Turns a library's arguments for the driver into those for a guard. */
  translate?: (method: string, given: unknown[]) => unknown[];
  /** The update or the replacement that the library would have made, had this guard been enforced. */
  asUnder?: (guard: Guard, change: Change) => Document;
}

export function userOf({ caller }: Context): { payload: unknown } | undefined {
  return "payload" in caller ? caller : undefined;
}

export function guardFor({ db, terms, caller }: Context, name: string, options: unknown, core = terms.core): Guard {
  if ("refusal" in caller) throw caller.refusal(name);
  return guardOf({ ...terms, core }, db, name, caller.payload as Api.AccessPayload, options);
}

export const isSampled = (core: Core): boolean => isHeard(core) && Math.random() < core.reporting.sample;

/** The policy, where those of `names` that it lets through are read as they are. */
export function opening(core: Core, names: string[]): Core {
  const open = [...new Set(names)].filter((name) => core.letsThrough(name) && !name.includes("$")).sort();
  return open.length > 0 ? core.variant("open", open) : core;
}

interface Circumstances {
  context: Context;
  name: string;
  /** The collection's. */
  options: unknown;
  reached: string[];
  baseline: Reader;
  current?: Guard | undefined;
  /** Whether the policy itself judges, beside its candidate. */
  isReported: boolean;
}

/** By this policy, and by its candidate. Each enforces all the collections that it names. */
export function findings(circumstances: Circumstances, asked: Asked): Promise<(Finding | undefined)[]> {
  const { context, name, options, reached, baseline, current, isReported } = circumstances;
  const { core, trusting } = context.terms;
  const by = async (policy: () => Core): Promise<Finding> => {
    try {
      const own = policy();
      if (!own.has(name) && own.letsThrough(name)) return () => ({ outcome: "unguarded" });
      const unlisted = reached.filter((other) => !own.has(other));
      const guard = guardFor(context, name, options, opening(own, unlisted));
      const { change } = asked;
      const update = change?.update && context.asUnder?.(guard, change);
      return await judge(guard, update ? { ...asked, change: { ...change, update } } : asked, baseline, current);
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

export function ofCandidate(finding: Finding | undefined, count: number): Pick<Api.Decision, "candidate"> {
  return finding
    ? { candidate: pick(finding(count), ["outcome", "code", "reason", "hidden"]) as Api.Decision["candidate"] }
    : {};
}
