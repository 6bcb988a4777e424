// The course of an update, a replacement or a delete, upserts included.

import { MongoServerError } from "mongodb";
import type { WriteRequest } from "../protocol";
import type { Call } from "./call";
import { requireNoCollation, underCollation } from "./collation";
import { listIndexes } from "./indexes";
import { Progress } from "./progress";
import { requireParsable } from "./returned";
import { DUPLICATE_KEY } from "./server-errors";
import { insertInstead } from "./upsert";
import { type Change, readArguments, Write } from "./write";
import { writeMany } from "./write-many";
import { type Outcome, writeOne } from "./write-one";

const INVALID_OPTIONS = 72;

export function modify(call: Call, given: Change): Promise<Outcome> {
  const read = readArguments(call, given);
  return underCollation(
    call,
    () => call.checkOptions(),
    async (isCollated) => {
      const progress = new Progress();
      try {
        const planned = (changes: Partial<WriteRequest>): Write =>
          new Write(call, { ...read, request: { ...read.request, ...changes } }, progress);
        const exact = (): Write => planned({ isCollated: true });
        if (isCollated) return await writeOrInsert(exact());
        const first = new Write(call, read, progress);
        const write = first.plan.wantsIndexes ? planned({ indexes: await listIndexes(call) }) : first;
        // A time series refuses the `$expr` that tests for a collation. The plan for one has no need of it.
        return await writeOrInsert(write).catch((error: unknown) =>
          write.plan.select || !isExprOnTimeSeries(error) ? Promise.reject(error) : writeOrInsert(exact()),
        );
      } catch (error) {
        throw progress.explain(call, error);
      }
    },
  );
}

function isExprOnTimeSeries(error: unknown): boolean {
  return (
    error instanceof MongoServerError && error.code === INVALID_OPTIONS && /\$expr.*time-series/.test(error.message)
  );
}

async function writeOrInsert(write: Write): Promise<Outcome> {
  const outcome = await writeExisting(write);
  if (outcome.matched > 0) return outcome;
  await requireParsable(write.call, write.plan.projection);
  if (write.call.options.upsert !== true) return outcome;
  try {
    return await insertInstead(write);
  } catch (error) {
    if ((error as { code?: unknown } | undefined)?.code !== DUPLICATE_KEY || write.call.inTransaction) throw error;
    // A concurrent upsert may have just made the document. An invisible one still matches nothing.
    const second = await writeExisting(write);
    if (second.matched === 0) throw error;
    return second;
  }
}

async function writeExisting(write: Write): Promise<Outcome> {
  const { direct, directMayMiss, select } = write.plan;
  if (direct) {
    const counts = await write.sender.send(direct, write.change.many ?? false);
    if (counts.matched === 0 && directMayMiss) await requireNoCollation(write.call);
    if (counts.matched > 0 || !select) return counts;
  }
  return write.change.many ? writeMany(write) : writeOne(write);
}
