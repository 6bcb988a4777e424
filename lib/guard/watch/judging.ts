// From the server's events to the user's: the core judges and masks them, and only then the caller's stages run.

import { setTimeout as sleep } from "node:timers/promises";
import { type AggregateOptions, BSON, type Document } from "mongodb";
import type { BoundUser, RunWanted } from "../../core";
import { QueryError } from "../../errors";
import type { WatchPlan } from "../../core/protocol";
import { EXACT } from "../../wire/values";
import type { Guard } from "../guard";
import { lookupRunner } from "../server/lookups";
import { DECODING, type Options, pick } from "../options";
import { isOutage } from "../server/codes";
import { aggregate } from "../server/execute";

const MOST_ATTEMPTS = 5;
const PAUSE_MS = 100;

export interface Watch {
  guard: Guard;
  bound: BoundUser;
  plan: WatchPlan;
  options: Options;
}

export interface Judgement {
  /** For each of the rows that were judged, from the first: the user's event, if there is one. */
  events: (Document | undefined)[];
  /** It rests on a relation or on the time, so it holds only for now. */
  isPerishable: boolean;
}

export async function judge(watch: Watch, rows: Uint8Array[]): Promise<Judgement> {
  const { guard, bound, plan, options } = watch;
  const request = {
    user: bound.user,
    wantsAfter: (options.fullDocument ?? "default") !== "default",
    wantsBefore: (options.fullDocumentBeforeChange ?? "off") !== "off",
  };
  const lookUp = lookupRunner(guard, () => commandOptions(options));
  const run: RunWanted = (wanted) => persistently(() => lookUp(wanted));
  const answers: Uint8Array[] = [];
  const given = { encoder: bound.encoder, rows: Buffer.concat(rows), answers };
  const { reply } = await guard.core.callWithDatabase("judgeChanges", request, run, given);

  const read = (readAs: BSON.DeserializeOptions): Document[] =>
    Object.values(BSON.deserialize(reply.events.buffer, readAs));
  const storedAs = pick({ ...guard.collection.bsonOptions, ...options }, DECODING) as BSON.DeserializeOptions;
  const seen =
    plan.onEvents.length > 0 && reply.sources.length > 0
      ? await throughStages(watch, read({ ...EXACT, promoteBuffers: false }))
      : guard.driver.own(read(storedAs));
  const events: Judgement["events"] = Array.from({ length: reply.judged });
  for (const [index, row] of reply.sources.entries()) events[row] = seen[index];
  return { events, isPerishable: answers.length > 0 };
}

/** What the caller's stages make of each event, if they let it through. */
export async function throughStages(watch: Watch, events: Document[]): Promise<Judgement["events"]> {
  const { guard, plan, options } = watch;
  const rows = [{ $replaceWith: { all: { $literal: events } } }, { $unwind: "$all" }, { $replaceWith: "$all" }];
  const command = {
    ...commandOptions(options),
    ...pick(options, DECODING),
    batchSize: events.length + 1,
    // As in a change stream, the collection's own does not apply.
    collation: options.collation ?? { locale: "simple" },
  };
  const pipeline = [...plan.start, ...rows, ...plan.onEvents];
  const results = await persistently(() => aggregate(guard, pipeline, command).toArray());
  const byToken = new Map(results.map((result) => [result._id?._data, result]));
  const kept = events.map((event) => byToken.get(event._id._data));
  if (kept.filter(Boolean).length === results.length) return kept;
  throw new QueryError(
    "INVALID_QUERY",
    "the stages must leave an event's _id as it is: it is the resume token",
    "pipeline",
  );
}

/** Of the primary's newest data, so that a revocation holds at once. */
function commandOptions(options: Options): AggregateOptions {
  return { ...pick(options, ["comment", "maxTimeMS", "timeoutMS"]), readPreference: "primary", readConcern: "local" };
}

/** The driver resumes a change stream after an election, whatever `retryReads` says. These reads must last as long. */
async function persistently<T>(read: () => Promise<T>): Promise<T> {
  for (let attempt = 1; ; attempt++) {
    try {
      return await read();
    } catch (error) {
      if (attempt === MOST_ATTEMPTS || !isOutage(error)) throw error;
    }
    await sleep(attempt * PAUSE_MS);
  }
}
