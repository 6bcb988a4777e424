// The check of the documents that a write has chosen: by the core, and then by the schema and the validator.

import type { Document } from "mongodb";
import type { RunWanted } from "../core";
import type { CheckedWrite, Failure, Trial, Verdict } from "../protocol";
import { EXACT, serialize } from "../wire/values";
import type { Call } from "./call";
import { asRead } from "./guard";
import { lookupRunner, ownRows } from "./lookups";
import type { Statement } from "./statements";
import { type Candidate, idIn, isRefusedBySchema, isRefusedByValidator } from "./update-hooks";
import { Refusals } from "./validators";
import type { Write } from "./write";

/** The core takes the results of a pipeline up to a limit of its own, and asks again for the rest. */
const ENOUGH_RESULT_BYTES = 8 * 1024 * 1024;

/** The outcome of the check, for the first of the rows that it was given. */
export interface Checked {
  verdicts: (Verdict | null)[];
  statements: Statement[];
  refusedIds: unknown[];
  /** About the bytes that it takes to keep. */
  size: number;
  /** The statements may only be sent in a transaction, and stand only if this accepts what they did. */
  trial?: {
    doubt: Failure;
    /** Throws the refusal, or gives the final verdicts. With a `clash`, it only tells whether that may be reported. */
    judge(call: Call, clash?: Uint8Array): Promise<(Verdict | null)[]>;
  };
}

/** Answers what the core can want before a write is made. */
export function checkRunner(call: Call): RunWanted {
  const lookUp = lookupRunner(call.guard, () => call.checkOptions());
  return (wanted) =>
    "evaluate" in wanted
      ? ownRows(call.guard, wanted.evaluate, { ...call.checkOptions(), ...call.meaning() }, ENOUGH_RESULT_BYTES)
      : lookUp(wanted);
}

/** Judges at least the first of the rows. Those that fail go to `refusals`, numbered from `firstIndex`. */
export async function check(
  write: Write,
  given: Uint8Array[],
  refusals: Refusals,
  firstIndex = 0,
  run = checkRunner(write.call),
): Promise<Checked> {
  const { call, change, request, encoder } = write;
  const isPipeline = Array.isArray(change.update);
  const options = {
    encoder,
    rows: given.length === 1 ? given[0]! : Buffer.concat(given),
    answers: [] as Uint8Array[],
    // Its results go back to the server.
    ...(isPipeline && { storedAs: EXACT }),
  };
  const { reply, size } = await call.guard.core.callWithDatabase("checkWrite", request, run, options);
  await call.giveWay();
  const differences = new Map(reply.statements.map(({ rows: [row], replacement }) => [row, replacement?.difference]));
  const shown = (difference: Document): Document =>
    isPipeline ? asRead(call.guard, serialize(difference)) : difference;

  /** Gives the rows that are refused. */
  async function judge(
    { verdicts }: CheckedWrite,
    into: Refusals,
    isOpen: (row: number) => boolean,
    hooks: Hook[],
  ): Promise<Set<number>> {
    const refused = new Set<number>();
    for (const [number, verdict] of verdicts.entries()) {
      if (!verdict || !isOpen(number)) continue;
      const [index, row, difference] = [firstIndex + number, given[number]!, differences.get(number)];
      if (verdict.issues.length > 0) {
        into.addUnauthorized({ index, id: idIn(call, row), issues: verdict.issues });
        refused.add(number);
      } else if (change.update && call.guard.rules.judgesUpdates) {
        const update = difference ? shown(difference) : change.update;
        const candidate = { index, row, verdict, update, isReplacement: difference !== undefined };
        for (const isRefused of hooks)
          if (!refused.has(number) && (await isRefused(call, candidate, into))) refused.add(number);
      }
    }
    return refused;
  }

  const refused = await judge(reply, refusals, () => true, [isRefusedBySchema, isRefusedByValidator]);
  await call.giveWay();
  const { verdicts, doubt } = reply;
  const idOf = (row: number): unknown => verdicts[row]!.id;
  const statements = reply.statements.flatMap(({ rows, ...statement }) => {
    const ids = rows.filter((row) => !refused.has(row)).map(idOf);
    return ids.length > 0 ? [{ ...statement, ids }] : [];
  });
  const checked = { verdicts, statements, refusedIds: [...refused].map(idOf), size };
  if (!doubt || statements.length === 0) return checked;

  async function judgeTrial(inner: Call, clash?: Uint8Array): Promise<(Verdict | null)[]> {
    const trial: Trial = clash ? "clashed" : "made";
    const answer = checkRunner(inner);
    const { reply: final } = await call.guard.core.callWithDatabase(
      "checkWrite",
      { ...request, trial },
      // Without the caller's collation, an `_id` finds its own document alone.
      async (wanted) =>
        "results" in wanted ? (clash ?? ownRows(call.guard, wanted.results, inner.checkOptions())) : answer(wanted),
      { ...options, rows: Buffer.concat(given.slice(0, verdicts.length)), answers: [...options.answers] },
    );
    const late = new Refusals();
    await judge(final, late, (row) => verdicts[row]!.awaitsTrial && !refused.has(row), [isRefusedBySchema]);
    late.throwAny();
    return final.verdicts;
  }
  return { ...checked, size: size + options.rows.length, trial: { doubt, judge: judgeTrial } };
}

type Hook = (call: Call, candidate: Candidate, refusals: Refusals) => Promise<boolean>;
