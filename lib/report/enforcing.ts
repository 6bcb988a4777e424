// The guard of an enforced collection, in a policy that also reports: it joins the others as they are, and has its candidate judged.

import { GuardedCollection } from "../guard/api/collection";
import { noteRefusal, type Outcome, PendingDecision } from "../guard/decisions";
import type { Guard } from "../guard/guard";
import { isQuestion, isWrite } from "../guard/options";
import { type Context, findings, guardFor, isSampled, ofCandidate, opening } from "./findings";
import { dry, noteWrite, waitsForJudging } from "./judging";
import { reachedOrNone, refuseViews } from "./reach";

/** It also serves a reported or unlisted collection, for an aggregation that reaches an enforced one. */
export function enforcing(context: Context, name: string, options: unknown): Guard {
  const { core } = context.terms;
  if (core.reports === "none" && !core.reporting.candidate) return guardFor(context, name, options);
  const guard = guardFor(context, name, options, opening(core, [name]));
  guard.around = async (asked, proceed) => {
    if (isQuestion(asked.method)) return proceed(guard);
    // The guard refuses stages that are malformed, and opens nothing for them.
    const reached = asked.method === "aggregate" ? [name, ...reachedOrNone(core, asked.stages)] : [];
    const open = reached.filter((other) => core.letsThrough(other));
    const asking = refuseViews(core, context.db, open);
    if (asking)
      await asking.catch((error: unknown) => Promise.reject(noteRefusal(core, name, asked.method, error, guard)));
    const actual = { ...guard, core: opening(core, open) };
    const isReported = open.some((other) => core.has(other));
    const send = (own: Guard): ReturnType<typeof proceed> => {
      if (isWrite(asked.method)) noteWrite(name, asked.options);
      return proceed(own);
    };
    if (!(isReported || core.reporting.candidate) || !isSampled(core)) return send(actual);
    const decision = new PendingDecision(core, { collection: name, operation: asked.method }, guard);
    const baseline = new GuardedCollection(dry(actual));
    const judging = findings({ context, name, options, reached, baseline, current: actual, isReported }, asked);
    // The call starts at once, so that it reads its arguments as ever.
    const beforeWriting = waitsForJudging(asked.method, asked.options) ? judging : undefined;
    let enforced!: Outcome;
    try {
      return await send({ ...actual, beforeWriting, amend: (outcome) => void (enforced = outcome) });
    } finally {
      const [own, candidate] = await judging;
      const reported = own && enforced.outcome === "allowed" && ({ ...own(Infinity), mode: "report" } as const);
      decision.publish({ ...(reported || enforced), ...ofCandidate(candidate, Infinity) });
    }
  };
  return guard;
}
