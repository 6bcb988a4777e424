// `bulkWrite`: all of its operations in one transaction, unless they can all be checked before the first is sent.

import type { BulkWriteResult } from "mongodb";
import type { Call } from "../../call";
import { givenCollation, hasCollation } from "../../server/collation";
import { HeldTransaction } from "../../transaction/callers";
import { type Listing, listIndexes } from "../../server/indexes";
import { Progress } from "../progress";
import { execute } from "../../server/execute";
import { holding } from "../trial";
import { changed, withListing, Write } from "../write";
import { Attempts } from "./attempts";
import { isOrdered, located, type Operation, readOperations } from "./operations";
import { Run } from "./run";
import { stretchAt, type Task } from "./stretches";
import { Tally } from "./tally";
import { isDriverError } from "../../driver";

export async function bulkWrite(call: Call, given: unknown): Promise<BulkWriteResult> {
  const operations = readOperations(call, given);
  // For the driver's own error.
  if (operations.length === 0)
    return execute(call.guard, ({ collection }) => collection.bulkWrite([], call.statementOptions()));
  return HeldTransaction.watching(call.callerSession, () => carryOut(call, operations));
}

async function carryOut(call: Call, operations: Operation[]): Promise<BulkWriteResult> {
  const progress = new Progress();
  const tasks = await planned(call, operations, progress);
  const tally = new Tally(call.guard, tasks, isOrdered(call));
  const attempts = new Attempts(call, tally, progress);
  try {
    const isCheckedAtOnce = stretchAt(call, tasks, 0, false).length === tasks.length;
    if (isCheckedAtOnce) await new Run(call, tally, progress).all(tasks);
    else if (call.inTransaction)
      await holding(call, progress, (hold) => new Run(call, tally, progress, hold).all(tasks));
    else await attempts.write(tasks);
  } catch (error) {
    const standing = progress.isUndone ? new Tally(call.guard, tasks, isOrdered(call), tally.failures) : attempts.tally;
    throw progress.explain(call, withResult(error, standing, progress));
  }
  return attempts.tally.finish();
}

async function planned(call: Call, operations: Operation[], progress: Progress): Promise<Task[]> {
  const modifications = operations.filter((one) => "read" in one);
  // A guess will not do: by the time that it proved wrong, earlier operations would stand.
  const isCollated =
    modifications.some((one) => !one.call.options.collation) && (await hasCollation(call, call.checkOptions()));
  const hasHint = modifications.some((one) => one.call.options.hint);
  let listing: Listing | undefined = hasHint && !call.inTransaction ? await listIndexes(call) : undefined;
  const tasks: Task[] = [];
  for (const operation of operations) {
    if ("fresh" in operation) {
      tasks.push(operation);
      continue;
    }
    // Such a plan is right outside a transaction too.
    const read = changed(operation.read, {
      isCollated: givenCollation(operation.call) ?? isCollated,
      inTransaction: true,
    });
    const plan = (): Write =>
      located(operation.index, () => new Write(operation.call, listing ? withListing(read, listing) : read, progress));
    let write = plan();
    if (write.plan.wantsIndexes) {
      listing = await listIndexes(call);
      write = plan();
    }
    tasks.push({ ...operation, write });
    await call.giveWay();
  }
  return tasks;
}

/** A refusal that comes after a write has the result so far, as the driver's errors do. */
function withResult(error: unknown, tally: Tally, { written, isUndone }: Progress): unknown {
  if (isDriverError(error)) return tally.failedBy(error);
  const hasWritten = !isUndone && written.count + tally.matched + tally.deleted + tally.upserted.size > 0;
  return hasWritten && error instanceof Error && Object.isExtensible(error)
    ? Object.assign(error, { result: tally.result() })
    : error;
}
