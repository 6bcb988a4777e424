// From the server's events to the user's: the core judges and masks them, and only then the caller's stages run.

import { BSON, type Document } from "mongodb";
import type { RunWanted } from "../../core";
import { QueryError } from "../../errors";
import type { WatchPlan } from "../../core/protocol";
import { Mode } from "../../wire/encode";
import { withoutUndefined } from "../../wire/undefined";
import { EXACT } from "../../wire/values";
import { Call } from "../call";
import { consult, lookupRunner } from "../server/lookups";
import { DECODING, pick } from "../options";
import { aggregate, retryingOutages } from "../server/execute";

/** The driver resumes a change stream after an election, whatever `retryReads` says. These reads must last as long. */
const MOST_ATTEMPTS = 5;

export interface Watch {
  call: Call;
  plan: WatchPlan;
}

export function planWatch(call: Call, stages: unknown): Watch {
  const { user, encoder } = call.boundUser();
  const use = { action: "find", ignoreUndefined: call.ignoreUndefined } as const;
  const text = withoutUndefined(encoder.encode(stages ?? [], Mode.Syntax), "pipeline", use);
  return { call, plan: call.guard.core.call("planWatch", { user, stages: text }, { encoder }) };
}

export interface Judgement {
  /** For each of the rows that were judged, from the first: the user's event, if there is one. */
  events: (Document | undefined)[];
  /** It rests on a relation or on the time, so it holds only for now. */
  isPerishable: boolean;
}

export async function judge(watch: Watch, rows: Uint8Array[]): Promise<Judgement> {
  const { call, plan } = watch;
  const { guard, payload, options } = call;
  const request = {
    user: payload.user,
    wantsAfter: (options.fullDocument ?? "default") !== "default",
    wantsBefore: (options.fullDocumentBeforeChange ?? "off") !== "off",
  };
  // Of the primary's newest data, so that a revocation holds at once.
  const run: RunWanted = (wanted) =>
    retryingOutages(() => lookupRunner(besideStream(call), "check")(wanted), MOST_ATTEMPTS);
  const answers: Uint8Array[] = [];
  const given = { encoder: payload.encoder, rows: Buffer.concat(rows), answers };
  const { reply } = await consult(call, "judgeChanges", request, run, given);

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
export async function throughStages({ call, plan }: Watch, events: Document[]): Promise<Judgement["events"]> {
  const { options } = call;
  const rows = [{ $replaceWith: { all: { $literal: events } } }, { $unwind: "$all" }, { $replaceWith: "$all" }];
  const command = {
    ...pick(options, DECODING),
    batchSize: events.length + 1,
    // As in a change stream, the collection's own does not apply.
    collation: options.collation ?? { locale: "simple" },
  };
  const pipeline = [...plan.start, ...rows, ...plan.onEvents];
  const read = (): Promise<Document[]> => aggregate(besideStream(call), "check", pipeline, command).toArray();
  const results = await retryingOutages(read, MOST_ATTEMPTS);
  // The stages keep the order. Two events can share a token that has only their time.
  let taken = 0;
  const kept = events.map((event) => (results[taken]?._id?._data === event._id._data ? results[taken++] : undefined));
  if (taken === results.length) return kept;
  throw new QueryError(
    "INVALID_QUERY",
    "the stages must leave an event's _id as it is: it is the resume token",
    "pipeline",
  );
}

/** For a command other than the stream's own. It is outside the stream's session, and has the whole time limit. */
export function besideStream({ guard, options, payload }: Call): Call {
  return new Call(guard, pick(options, ["comment", "maxTimeMS", "timeoutMS"]), payload);
}
