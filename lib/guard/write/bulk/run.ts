// One attempt at the operations of a `bulkWrite`, in their order.

import type { MongoServerError } from "mongodb";
import { cached } from "../../../cached";
import type { RunWanted } from "../../../core";
import { AuthorizationError } from "../../../errors";
import { isRefusal } from "../../hooks/validators";
import { hasCode, isAboutTransaction, isServerError, mayHaveWritten } from "../../server/codes";
import { NO_DOCUMENT } from "../../server/lookups";
import { checkRunner } from "../check";
import { keyOfId } from "../ids";
import { checkNew, shareId } from "../new-document";
import { movedTo, type Write } from "../request";
import { runWrite } from "../run";
import { batchAt, directOf } from "./independence";
import { readNamed, stepsById } from "./by-id";
import { inOperation, type Modification, type Task } from "./operations";
import { type Bulk, changeStep, directStep, insertStep, sendSteps, type Step, Stopped, stopsAtFailure } from "./steps";

/** Throws `Stopped` at an operation that the server fails, unless later ones can still run. */
export async function runTasks(bulk: Bulk, tasks: Task[]): Promise<void> {
  for (let start = 0; start < tasks.length;) {
    // Outside a transaction a precondition can fail, and the counts of many would not say which.
    const batch = batchAt(bulk.call, tasks, start, bulk.call.inTransaction);
    await (batch.length > 0 ? runBatch(bulk, batch) : runAlone(bulk, tasks[start] as Modification));
    start += batch.length || 1;
  }
}

async function runBatch(bulk: Bulk, tasks: Task[]): Promise<void> {
  const { call } = bulk;
  const toRead = tasks.filter((task): task is Modification => "write" in task && !directOf(task));
  const named = await readNamed(call, toRead, (task) => writeOf(bulk, task));
  const lookUp = rememberingLookups(checkRunner(call));
  const waiting: Step[] = [];
  for (const task of tasks) {
    if ("fresh" in task) {
      waiting.push(insertStep(call, task, task.fresh));
    } else if (directOf(task)) {
      waiting.push(directStep(task));
    } else {
      // A pipeline that fails in its check ends the caller's transaction, and the earlier operations come first.
      if (Array.isArray(task.write.change.update) && !call.inOwnTransaction)
        await checkAndSend(bulk, waiting.splice(0));
      const steps = named && (await asOperation(bulk, task, () => stepsById(task, named.get(task)!, lookUp)));
      if (steps) {
        waiting.push(...steps);
      } else {
        await checkAndSend(bulk, waiting.splice(0));
        await runAlone(bulk, task);
      }
    }
  }
  await checkAndSend(bulk, waiting);
}

/** New documents are checked together just before they are sent: first those of inserts, and then those of upserts. */
async function checkAndSend(bulk: Bulk, steps: Step[]): Promise<void> {
  const inserts = steps.filter(({ task }) => "fresh" in task);
  const upserts = steps.filter(({ task, fresh }) => fresh && "write" in task);
  for (const some of [inserts, upserts]) {
    if (some.length === 0) continue;
    const documents = some.map(({ fresh }) => fresh!);
    await checkNew(bulk.call, documents).catch((error: unknown) =>
      Promise.reject(renumbered(error, (position) => some[position]!.task.index)),
    );
  }
  for (const { fresh } of inserts) shareId(fresh!);
  await sendSteps(bulk, steps);
}

/** As the method of that name would run it. */
async function runAlone(bulk: Bulk, task: Modification): Promise<void> {
  const { tally, progress, hold } = bulk;
  const write = writeOf(bulk, task);
  const { sort } = write.call.options;
  if (sort !== undefined) {
    // Only a server that has it takes a sort in a bulk write.
    await sendSteps(bulk, [changeStep(task, NO_DOCUMENT, [{ $unset: "_" }], { sort, arrayFilters: undefined })]);
    if (tally.failures.has(task)) return;
  }
  const { count } = progress.written;
  const result = await asOperation(bulk, task, () => runWrite(write)).finally(() => {
    if (progress.written.count > count) hold?.();
  });
  if (!result) return;
  if (result.upserted) tally.upserted.set(task, result.upserted.id);
  tally[write.change.kind === "delete" ? "deleted" : "matched"] += result.matched;
  tally.modified += result.modified;
  if (result.upserted || result.matched > 0) hold?.();
}

/** Gives nothing if the server fails the operation and later ones can still run. A refusal names the operation. */
async function asOperation<T>(bulk: Bulk, task: Modification, action: () => Promise<T>): Promise<T | undefined> {
  try {
    return await action();
  } catch (error) {
    if (isRefusal(error)) throw renumbered(error, () => task.index);
    if (!isWriteError(error)) throw inOperation(task.index, error);
    bulk.tally.failures.set(task, error);
    if (stopsAtFailure(bulk.call)) throw new Stopped();
    return undefined;
  }
}

/** The operation, in this attempt's session. */
function writeOf({ call, progress }: Bulk, { write }: Modification): Write {
  const { session, writeConcern } = call.options;
  return movedTo(write, write.call.with({ session, writeConcern }, call.transactions), progress);
}

/** Whether the server has failed one statement, as it would in the driver's own bulk write. */
function isWriteError(error: unknown): error is MongoServerError {
  return (
    isServerError(error) && !mayHaveWritten(error) && !isAboutTransaction(error) && !hasCode(error, "Unauthorized")
  );
}

/** Within a batch, no write changes a target. */
function rememberingLookups(run: RunWanted): RunWanted {
  const answers = new Map<string, Promise<Uint8Array>>();
  return (wanted) => cached(answers, keyOfId(wanted), () => run(wanted));
}

function renumbered(error: unknown, indexOf: (position: number) => number): unknown {
  if (!isRefusal(error)) return error;
  for (const entry of error instanceof AuthorizationError ? error.unauthorizedDocuments : error.issues)
    entry.index = indexOf(entry.index);
  return error;
}
