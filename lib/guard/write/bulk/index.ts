// `bulkWrite`: all of its operations in one transaction, unless they can all be checked before the first is sent.

import type { BulkWriteResult } from "mongodb";
import { sizeOf } from "../../../wire/values";
import type { Call } from "../../call";
import { isDriverError } from "../../server/codes";
import { givenCollation, hasCollation } from "../../server/collation";
import { execute } from "../../server/execute";
import { type Listing, listIndexes } from "../../server/indexes";
import { KnownKeys } from "../../server/preflight";
import { isOnCluster, learnSharding } from "../../server/sharding";
import { HeldTransaction } from "../../transaction/callers";
import { Progress } from "../progress";
import { planned, withListing, withRequest } from "../request";
import { inCallersTransaction } from "../transact";
import { writeInTransactions } from "./attempts";
import { batchAt } from "./independence";
import { inOperation, type Operation, readOperations, type Task } from "./operations";
import { runTasks } from "./run";
import { unlessStopped } from "./steps";
import { Tally } from "./tally";

/** Each statement that needs no check repeats the roles' condition, with the user's keys. Past this in all, a check costs less. */
const MOST_REPEATED_BYTES = 8 * 1024 * 1024;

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
    const [tally, progress] = [new Tally(call, tasks), new Progress()];
    const bulk = { call, tally, progress };
    const { verify } = call.guard.rules;
    const whileHeld = (hold: () => void): Promise<void> =>
      runTasks({ ...bulk, hold }, tasks).catch((error: unknown) => {
        unlessStopped(error);
        // Throws the failure, since what was written before it must not stand unverified.
        if (verify) tally.finish();
      });
    try {
      if (!verify && batchAt(call, tasks, 0, false).length === tasks.length)
        await runTasks(bulk, tasks).catch(unlessStopped);
      else if (call.inTransaction) await inCallersTransaction(call, progress, whileHeld);
      else await writeInTransactions(bulk, tasks);
    } catch (error) {
      throw progress.explain(call, withResult(error, progress.isUndone ? tally.blank() : tally, progress));
    }
    return tally.finish();
  });
}

async function plannedTasks(call: Call, operations: Operation[]): Promise<Task[]> {
  const calls = operations.flatMap((one) => ("write" in one ? [one.write.call] : []));
  await learnSharding(call);
  const first = operations.find((one) => "write" in one);
  // Its plan says which shard to ask. An error of its own comes again below.
  if (first && isOnCluster(call))
    await planned(withRequest(first.write, { isolation: "callersTransaction" })).catch(() => {});
  // A guess will not do: by the time that it proved wrong, earlier operations would stand.
  const isCollated = calls.some(({ options }) => !options.collation) && (await hasCollation(call, "check"));
  const hasHint = calls.some(({ options }) => options.hint);
  let listing: Listing | undefined = hasHint && !call.inTransaction ? await listIndexes(call) : undefined;
  // Relations are numbered for one kind of collation.
  const keys = [false, true].map(() => new KnownKeys([], MOST_REPEATED_BYTES / calls.length));
  const tasks: Task[] = [];
  let directBytes = 0;
  for (const operation of operations) {
    if ("fresh" in operation) {
      tasks.push(operation);
      continue;
    }
    const { index, write: given } = operation;
    const isTooLong = directBytes * calls.length > MOST_REPEATED_BYTES && !call.inTransaction;
    // Such a plan is right outside a transaction too.
    const isolation = isTooLong ? "ownTransaction" : "callersTransaction";
    const changes = { isCollated: givenCollation(given.call) ?? isCollated, isolation } as const;
    const unplanned = withRequest(listing ? withListing(given, listing) : given, changes);
    const write = await planned(unplanned, keys[Number(changes.isCollated)]).catch((error: unknown) =>
      Promise.reject(inOperation(index, error)),
    );
    listing = write.listing;
    if ("direct" in write.plan.matching) directBytes ||= sizeOf(write.plan.matching.direct.filter);
    tasks.push({ index, write, directBytes });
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
