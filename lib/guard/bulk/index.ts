// `bulkWrite`: all of its operations in one transaction, unless they can all be checked before the first is sent.

import type { BulkWriteResult, MongoServerError } from "mongodb";
import type { Call } from "../call";
import { givenCollation, hasCollation } from "../collation";
import { HeldTransaction } from "../held-transaction";
import { type Listing, listIndexes } from "../indexes";
import { Progress } from "../progress";
import { untilUnchanged } from "../retry";
import { canTransact, inOwnTransaction } from "../transactions";
import { holding } from "../trial";
import { changed, withListing, Write } from "../write";
import { isOrdered, located, type Operation, readOperations } from "./operations";
import { Queue, Stopped } from "./queue";
import { Run } from "./run";
import { stretchAt, type Task } from "./stretches";
import { Tally } from "./tally";
import { isBulkError, isDriverError } from "../driver";

const INSERTS_PER_PROBE = 32;

export async function bulkWrite(call: Call, given: unknown): Promise<BulkWriteResult> {
  const operations = readOperations(call, given);
  // For the driver's own error.
  if (operations.length === 0) return call.guard.collection.bulkWrite([], call.statementOptions());
  return HeldTransaction.watching(call.callerSession, () => carryOut(call, operations));
}

async function carryOut(call: Call, operations: Operation[]): Promise<BulkWriteResult> {
  const progress = new Progress();
  const tasks = await planned(call, operations, progress);
  const failures = new Map<Operation, MongoServerError>();
  let tally = new Tally(call.guard, tasks, isOrdered(call), failures);
  const newTally = (): Tally => (tally = new Tally(call.guard, tasks, isOrdered(call), failures));
  try {
    const isCheckedAtOnce = stretchAt(call, tasks, 0, false).length === tasks.length;
    if (call.inTransaction && !isCheckedAtOnce) {
      await holding(call, progress, (hold) => new Run(call, tally, progress, hold).all(tasks));
    } else {
      const isDone = !isCheckedAtOnce && (await inTransactions(call, tasks, newTally, progress));
      if (!isDone) await new Run(call, newTally(), progress).all(tasks);
    }
  } catch (error) {
    throw progress.explain(call, asBulkError(call, error, progress.isUndone ? newTally() : tally, progress));
  }
  return tally.finish();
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

/**
 * False if there can be no transaction. An operation that the server fails takes the transaction with it, so the
 * next one is made without that operation: and if the write is ordered, without the later ones too.
 */
async function inTransactions(call: Call, all: Task[], newTally: () => Tally, progress: Progress): Promise<boolean> {
  for (;;) {
    const outcome = await untilUnchanged(async () => {
      if (!(await canTransact(call))) return "impossible";
      const [tally, uncommitted] = [newTally(), new Progress()];
      const end = isOrdered(call) ? all.findIndex((task) => tally.failures.has(task)) : -1;
      const tasks = end < 0 ? all.filter((task) => !tally.failures.has(task)) : all.slice(0, end);
      let isWhole = false;
      try {
        await inOwnTransaction(
          call,
          async (inner) => (isWhole = await new Run(inner, tally, uncommitted).all(tasks)),
          async (commit) =>
            isWhole
              ? progress.committing([...uncommitted.written.read(call), ...uncommitted.uncertain.read(call)], commit)
              : undefined,
        );
      } catch (error) {
        if (progress.uncertain.count === 0) newTally();
        throw error;
      }
      if (isWhole) return "committed";
      if (!isOrdered(call) && !call.guard.rules.readsItself) await findFailingInserts(call, tasks, tally.failures);
      return "stopped";
    });
    if (outcome !== "stopped") return outcome === "committed";
  }
}

/**
 * Without this, each duplicate among the inserts would cost another attempt at the whole write. Unordered, they come first
 * and have all been checked, and one that fails without those before it fails with them too.
 */
async function findFailingInserts(call: Call, tasks: Task[], failures: Tally["failures"]): Promise<void> {
  const inserts = tasks.filter((task) => "fresh" in task);
  let start = inserts.findIndex((task) => failures.has(task)) + 1;
  while (start > 0 && start < inserts.length) {
    const some = inserts.slice(start, start + INSERTS_PER_PROBE);
    await inOwnTransaction(call, async (inner) => {
      const queue = new Queue(inner, new Tally(call.guard, some, false, failures), new Progress());
      for (const insert of some) queue.addInsert(insert);
      await queue.send().catch((error: unknown) => (error instanceof Stopped ? undefined : Promise.reject(error)));
    });
    start += some.findIndex((task) => failures.has(task)) + 1 || some.length;
  }
}

/** The driver gives any error of its own with the result so far. So does a refusal that comes after a write. */
function asBulkError({ guard }: Call, error: unknown, tally: Tally, { written, isUndone }: Progress): unknown {
  if (isBulkError(error)) return Object.assign(error, { result: tally.result() });
  if (isDriverError(error)) return new guard.driver.classes.MongoBulkWriteError(error, tally.result());
  const hasWritten = !isUndone && written.count + tally.matched + tally.deleted + tally.upserted.size > 0;
  return hasWritten && error instanceof Error && Object.isExtensible(error)
    ? Object.assign(error, { result: tally.result() })
    : error;
}
