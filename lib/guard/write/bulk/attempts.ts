// Runs the operations of a `bulkWrite` in a transaction of ours, or in several if the server cannot hold them in one.

import type { Call } from "../../call";
import { dryRun } from "../../transaction/own";
import { bisect } from "../../transaction/retry";
import { Progress } from "../progress";
import { commitOne, retryTransaction } from "../transact";
import { areIndependent } from "./independence";
import { isOrdered, type Task } from "./operations";
import { runTasks } from "./run";
import { type Bulk, insertStep, sendSteps, unlessStopped } from "./steps";

const INSERTS_PER_DRY_RUN = 32;
/** Each failure costs another attempt at all of its transaction. After this many, a long write goes on in short parts. */
const MOST_FAILED_ATTEMPTS = 4;
const [SHORT_PART, LONG_WRITE] = [32, 200];

/** With `isDry`, each transaction is rolled back. */
type Attempts = Bulk & { isDry?: boolean };
type Ending = "done" | "stopped" | "oversized";

export async function writeInTransactions(bulk: Bulk, tasks: Task[]): Promise<void> {
  const { call, tally } = bulk;
  const mayBeSplit = !call.guard.rules.verify && tasks.length >= LONG_WRITE && areIndependent(call, tasks);
  const ending = await writePart(bulk, tasks, mayBeSplit ? MOST_FAILED_ATTEMPTS : Infinity);
  if (ending === "done") return;
  // First a dry run finds parts that fit, so that a refusal still comes before any write.
  const dry = { ...bulk, tally: tally.blank(new Map()), isDry: true };
  const [parts, count] = [[] as Task[][], ending === "stopped" ? Math.ceil(tasks.length / SHORT_PART) : 2];
  await bisect(tasks, async (part) => (await writePart(dry, part)) === "done" && parts.push(part) > 0, count);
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
