// The course of an update, a replacement or a delete, upserts included.

import { QueryError } from "../../errors";
import type { Call } from "../call";
import { requireNoCollation, underCollation } from "../server/collation";
import { HeldTransaction } from "../transaction/callers";
import { listIndexes } from "../server/indexes";
import { lookupRunner } from "../server/lookups";
import { Progress } from "./progress";
import { requireParsable } from "./returned";
import { NO_DOCUMENT } from "./statements";
import { clashOf } from "./trial";
import { insertInstead } from "./upsert";
import { type Arguments, type Change, changed, readArguments, withListing, Write } from "./write";
import { writeMany } from "./write-many";
import { type Outcome, writeOne } from "./write-one";
import { Code, hasCode } from "../server/codes";

/** With more keys than this, an `updateMany` is checked after all. */
const MOST_KEY_BYTES = 2 * 1024 * 1024;

export function modify(call: Call, given: Change): Promise<Outcome> {
  const read = readArguments(call, given);
  const mayNeedTrial = call.inTransaction && given.kind !== "delete";
  return mayNeedTrial ? HeldTransaction.watching(call.callerSession, () => carryOut(call, read)) : carryOut(call, read);
}

function carryOut(call: Call, read: Arguments): Promise<Outcome> {
  return underCollation(
    call,
    () => call.checkOptions(),
    async (isCollated) => {
      const progress = new Progress();
      try {
        const exact = async (): Promise<Outcome> =>
          writeOrInsert(await planned(call, changed(read, { isCollated: true }), progress));
        if (isCollated) return await exact();
        const write = await planned(call, read, progress);
        // A time series refuses the `$expr` that tests for a collation. The plan for one has no need of it.
        return await writeOrInsert(write).catch((error: unknown) =>
          write.plan.select || !isExprOnTimeSeries(error) ? Promise.reject(error) : exact(),
        );
      } catch (error) {
        throw progress.explain(call, error);
      }
    },
  );
}

async function planned(call: Call, read: Arguments, progress: Progress): Promise<Write> {
  const first = new Write(call, read, progress);
  const write = first.plan.wantsIndexes ? new Write(call, withListing(read, await listIndexes(call)), progress) : first;
  if (!write.plan.wantsKeys) return write;
  const lookups = lookupRunner(call.guard, () => call.checkOptions(), MOST_KEY_BYTES);
  return call.guard.core.callWithDatabase("planWithKeys", write.request, lookups, { encoder: write.encoder }).then(
    ({ reply }) => new Write(call, write, progress, reply),
    (error: unknown) => (error instanceof QueryError && error.code === "TOO_LARGE" ? write : Promise.reject(error)),
  );
}

function isExprOnTimeSeries(error: unknown): boolean {
  return hasCode(error, Code.InvalidOptions) && /\$expr.*time-series/.test((error as Error).message);
}

export async function writeOrInsert(write: Write): Promise<Outcome> {
  const outcome = await writeExisting(write);
  if (outcome.matched > 0) return outcome;
  await requireParsable(write.call, write.plan.projection);
  // The driver fails on a malformed update, also where nothing matches.
  if (write.plan.mayBeMalformed && !write.plan.direct) await write.sender.send(NO_DOCUMENT, false);
  if (write.call.options.upsert !== true) return outcome;
  try {
    return await insertInstead(write);
  } catch (error) {
    if (!clashOf(error) || write.request.inTransaction) throw error;
    // A concurrent upsert may have just made the document. An invisible one still matches nothing.
    const second = await writeExisting(write);
    if (second.matched === 0) throw error;
    return second;
  }
}

async function writeExisting(write: Write): Promise<Outcome> {
  const outcome = await writeMatched(write);
  return write.plan.secrecy?.hidesStamp ? { ...outcome, modified: outcome.matched } : outcome;
}

async function writeMatched(write: Write): Promise<Outcome> {
  const { direct, directMayMiss, directHint: hint, select } = write.plan;
  if (direct) {
    const counts = await write.sender.send(direct, write.change.many ?? false, undefined, hint ? { hint } : undefined);
    if (counts.matched === 0 && directMayMiss) await requireNoCollation(write.call);
    if (counts.matched > 0 || !select) return counts;
  }
  return write.change.many ? writeMany(write) : writeOne(write);
}
