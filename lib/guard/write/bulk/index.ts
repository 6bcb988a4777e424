// `bulkWrite`: all of its operations in one transaction, unless they can all be checked before the first is sent.

import type { BulkWriteResult } from "mongodb";
import type { Call } from "../../call";
import { isDriverError } from "../../server/codes";
import { execute } from "../../server/execute";
import { HeldTransaction } from "../../transaction/callers";
import { dryRun } from "../../transaction/own";
import { bisect } from "../../transaction/retry";
import { Progress } from "../progress";
import { commitOne, inCallersTransaction, retryTransaction } from "../transact";
import { areIndependent, batchAt } from "./independence";
import { isOrdered, type Operation, plannedTasks, readOperations, type Task } from "./operations";
import { runTasks } from "./run";
import { type Bulk, insertStep, sendSteps, unlessStopped } from "./steps";
import { Tally } from "./tally";

const INSERTS_PER_DRY_RUN = 32;
/** Each failure costs another attempt at all of its transaction. After this many, a long write goes on in short parts. */
const MOST_FAILED_ATTEMPTS = 4;
const SHORT_PART = 32;
const LONG_WRITE = 200;

/** With `isDry`, each transaction is rolled back. */
type Attempts = Bulk & { isDry?: boolean };
type Ending = "done" | "stopped" | "oversized";

export async function bulkWrite(call: Call, given: unknown): Promise<BulkWriteResult> {
  const operations = readOperations(call, given);
  // For the driver's own error.
  if (operations.length === 0)
    return execute(call, "write", ({ collection }, options) => collection.bulkWrite([], options));
  return writeOperations(call, operations);
}

export function writeOperations(call: Call, operations: Operation[]): Promise<BulkWriteResult> {
  return HeldTransaction.watching(call.callerSession, async () => {
    const tasks = await plannedTasks(call, operations);
    const tally = new Tally(call, tasks);
    const progress = new Progress();
    const bulk = { call, tally, progress };
    const { verify } = call.guard.rules;
    const whileHeld = (hold: () => void): Promise<void> =>
      runTasks({ ...bulk, hold }, tasks).catch((error: unknown) => {
        unlessStopped(error);
        // Throws the failure, since what was written before it must not stand unverified.
        if (verify) tally.finish();
      });
    try {
      const isOneBatch = !verify && batchAt(call, tasks, 0, false).length === tasks.length;
      if (isOneBatch) await runTasks(bulk, tasks).catch(unlessStopped);
      else if (call.inTransaction) await inCallersTransaction(call, progress, whileHeld);
      else await writeInTransactions(bulk, tasks);
    } catch (error) {
      throw progress.explain(call, withResult(error, progress.isUndone ? tally.blank() : tally, progress));
    }
    return tally.finish();
  });
}

/** In one transaction of ours, or in several if the server cannot hold the operations in one. */
async function writeInTransactions(bulk: Bulk, tasks: Task[]): Promise<void> {
  const { call, tally } = bulk;
  const mayBeSplit = !call.guard.rules.verify && tasks.length >= LONG_WRITE && areIndependent(call, tasks);
  const ending = await writePart(bulk, tasks, mayBeSplit ? MOST_FAILED_ATTEMPTS : Infinity);
  if (ending === "done") return;

  // First a dry run finds parts that fit, so that a refusal still comes before any write.
  const dry = { ...bulk, tally: tally.blank(new Map()), isDry: true };
  const parts: Task[][] = [];
  const fits = async (part: Task[]): Promise<boolean> => {
    const isDone = (await writePart(dry, part)) === "done";
    if (isDone) parts.push(part);
    return isDone;
  };
  await bisect(tasks, fits, ending === "stopped" ? Math.ceil(tasks.length / SHORT_PART) : 2);

  const write = async (part: Task[]): Promise<boolean> => (await writePart(bulk, part)) === "done";
  for (const part of parts) if (!(await write(part))) await bisect(part, write);
}

/**
 * An operation that the server fails takes the transaction with it, so the next one is made without that operation: and if
 * the write is ordered, without the later ones too. What fits no transaction and cannot be split is written without one.
 */
async function writePart(bulk: Attempts, all: Task[], attempts = Infinity): Promise<Ending> {
  const { failures } = bulk.tally;
  const end = isOrdered(bulk.call) ? Math.min(...Array.from(failures.keys(), ({ index }) => index)) : Infinity;
  const tasks = all.filter((task) => task.index < end && !failures.has(task));
  const ending = await retryTransaction(bulk.call, () => attempt(bulk, tasks));
  if (ending === "impossible" || (ending === "oversized" && all.length === 1)) {
    if (!bulk.isDry) await runTasks(bulk, tasks).catch(unlessStopped);
    return "done";
  }
  return ending === "stopped" && attempts > 1 ? writePart(bulk, all, attempts - 1) : ending;
}

async function attempt(bulk: Attempts, tasks: Task[]): Promise<Ending> {
  const { call, tally, progress } = bulk;
  const uncommitted = tally.blank();
  const work = (inner: Call, own = new Progress()): Promise<void> =>
    runTasks({ call: inner, tally: uncommitted, progress: own }, tasks);
  const { count } = progress.uncertain;
  try {
    await (bulk.isDry ? dryRun(call, work) : commitOne(call, progress, work));
    tally.add(uncommitted);
    return "done";
  } catch (error) {
    // The reply to the commit was lost, so its writes may stand.
    if (progress.uncertain.count > count) tally.add(uncommitted);
    unlessStopped(error);
  }
  if (!isOrdered(call) && !call.guard.rules.readsItself) await findFailingInserts(bulk, tasks);
  return "stopped";
}

/**
 * Without this, each duplicate among the inserts would cost another attempt at the whole write. Unordered, they come first
 * and have all been checked, and one that fails without those before it fails with them too.
 */
async function findFailingInserts({ call, tally }: Bulk, tasks: Task[]): Promise<void> {
  const inserts = tasks.filter((task) => "fresh" in task);
  let start = inserts.findIndex((task) => tally.failures.has(task)) + 1;
  while (start > 0 && start < inserts.length) {
    const steps = inserts.slice(start, start + INSERTS_PER_DRY_RUN).map((task) => insertStep(call, task, task.fresh));
    await dryRun(call, (inner) =>
      sendSteps({ call: inner, tally: tally.blank(), progress: new Progress() }, steps).catch(unlessStopped),
    );
    start += steps.findIndex(({ task }) => tally.failures.has(task)) + 1 || steps.length;
  }
}

/** A refusal that comes after a write has the result so far, as the driver's errors do. */
function withResult(error: unknown, tally: Tally, { written, isUndone }: Progress): unknown {
  if (isDriverError(error)) return tally.failedBy(error);
  const hasWritten = !isUndone && written.count + tally.matched + tally.deleted + tally.upserted.size > 0;
  return hasWritten && error instanceof Error && Object.isExtensible(error)
    ? Object.assign(error, { result: tally.result() })
    : error;
}
