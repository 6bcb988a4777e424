// The checked statements of a `bulkWrite`, which are sent together by the driver's own `bulkWrite`.

import type { AnyBulkWriteOperation, BulkWriteResult, Document, MongoBulkWriteError } from "mongodb";
import type { Redaction } from "../../../core/protocol";
import type { Call } from "../../call";
import { pick } from "../../options";
import { isAboutTransaction, isBulkError } from "../../server/codes";
import { execute } from "../../server/execute";
import { duplicateIdError, duplicatesAmong, looksForDuplicates } from "../duplicates";
import { type NewDocument, redactionOf } from "../new-document";
import type { Progress } from "../progress";
import { upsertedId } from "../upsert";
import { directOf } from "./independence";
import { isOrdered, type Modification, type Task } from "./operations";
import type { Tally } from "./tally";

/** The driver serializes all that it is given before it lets other work run. */
const MOST_ADDED_BYTES = 1024 * 1024;

/** One attempt at a bulk write: the call that it writes with, and where it notes what it has done. */
export interface Bulk {
  call: Call;
  tally: Tally;
  progress: Progress;
  /** Holds the caller's transaction, so that a later refusal undoes what has been written. */
  hold?: () => void;
}

export interface Step {
  task: Task;
  statement: AnyBulkWriteOperation;
  redaction: Redaction;
  /** The one document that it can write, where that is known, and whether it is sure to. */
  named?: { id: unknown; isSure: boolean };
  /** The document that it inserts, for an insert or an upsert. */
  fresh?: NewDocument;
  /** The driver would count it as a change, and the server will not. */
  countsAsModified?: boolean;
  /** About what the roles add to its size. */
  bytes?: number;
  /** As in its plan. */
  countsMatchedAsModified?: boolean;
}

/** The server has failed an operation, and no later one can run: the write is ordered, or its transaction is gone. */
export class Stopped extends Error {}

export function unlessStopped(error: unknown): void {
  if (!(error instanceof Stopped)) throw error;
}

export function insertStep(call: Call, task: Task, fresh: NewDocument): Step {
  return {
    task,
    statement: { insertOne: { document: fresh.document } },
    redaction: redactionOf(call, fresh),
    named: { id: fresh.id, isSure: true },
    fresh,
  };
}

export function changeStep(
  task: Modification,
  filter: Document,
  update = task.write.change.update,
  more?: Document,
  many = task.write.change.many,
): Step {
  const { redaction, countsMatchedAsModified } = task.write.plan;
  const options = pick(task.write.call.options, ["collation", "arrayFilters"]);
  const name = `${update ? "update" : "delete"}${many ? "Many" : "One"}`;
  const body = { filter, ...(update && { update }), ...options, ...more };
  return {
    task,
    statement: { [name]: body } as unknown as AnyBulkWriteOperation,
    redaction,
    countsMatchedAsModified,
  };
}

export function directStep(task: Modification): Step {
  const { filter, hint } = directOf(task)!;
  const { change, plan } = task.write;
  const step = changeStep(task, filter, change.update, hint ? { hint } : {});
  step.bytes = task.directBytes;
  if (plan.byId) step.named = { id: plan.byId.id, isSure: false };
  return step;
}

export async function sendSteps(bulk: Bulk, steps: Step[]): Promise<void> {
  const looks = looksForDuplicates(bulk.call);
  for (let start = 0; start < steps.length;) {
    // An earlier statement can free an `_id`. The driver would send another command there anyway.
    const isAlike = (step: Step): boolean => !looks || !step.fresh === !steps[start]!.fresh;
    let end = start;
    for (let bytes = 0; end < steps.length && bytes < MOST_ADDED_BYTES && isAlike(steps[end]!); end++)
      bytes += steps[end]!.bytes ?? 0;
    await (looks ? sendWithoutDuplicates : sendTogether)(bulk, steps.slice(start, end));
    start = end;
  }
}

/** Whether no operation runs after one that the server has failed. */
export function stopsAtFailure(call: Call): boolean {
  return isOrdered(call) || call.inTransaction;
}

async function sendWithoutDuplicates(bulk: Bulk, steps: Step[]): Promise<void> {
  const { call, tally } = bulk;
  const documents = steps.flatMap(({ fresh }) => fresh ?? []);
  const places = await duplicatesAmong(call, documents);
  const duplicates = new Set(places.map((place) => steps[place]!));
  const others = stopsAtFailure(call) ? steps.slice(0, places[0]) : steps.filter((step) => !duplicates.has(step));
  if (others.length > 0) await sendTogether(bulk, others);
  for (const { task, fresh } of duplicates) tally.failures.set(task, duplicateIdError(call, fresh!.id));
  if (duplicates.size > 0 && stopsAtFailure(call)) throw new Stopped();
}

async function sendTogether(bulk: Bulk, steps: Step[]): Promise<void> {
  const { call, progress } = bulk;
  const ordered = stopsAtFailure(call);
  const own = {
    ...call.semanticOptions,
    ordered,
    // The driver does not add up counts that it has read as Int32 objects.
    promoteValues: true,
    // Otherwise it would replace an upsert's `_id` of null.
    forceServerObjectId: true,
  };
  const idsOf = (some: Step[]): unknown[] => some.flatMap(({ named }) => (named ? [named.id] : []));
  call.options.signal?.throwIfAborted();
  bulk.hold?.();
  let failure: MongoBulkWriteError | undefined;
  const statements = steps.map(({ statement }) => statement);
  const sent = execute(
    call,
    "write",
    ({ collection }, options) => collection.bulkWrite(statements, { ...options, ...own }),
    steps,
  );
  const result = await sent.catch((error: unknown) => {
    if (!isBulkError(error) || (call.inOwnTransaction && isAboutTransaction(error))) throw error;
    return (failure = error).result;
  });

  const done = count(bulk, steps, result, ordered);
  if (failure && [failure.writeErrors].flat().length === 0) {
    // The command failed as a whole, or its write concern did.
    progress.uncertain.add(idsOf(steps));
    throw failure;
  }
  progress.written.add(idsOf(done.filter(({ named }) => named?.isSure)));
  progress.uncertain.add(idsOf(done.filter(({ named }) => !named?.isSure)));
  if (failure && ordered) throw new Stopped();
}

/** Adds the result to the tally, and gives the steps that were carried out. */
function count({ call, tally }: Bulk, steps: Step[], result: BulkWriteResult, ordered: boolean): Step[] {
  const failed = new Set<Step>();
  for (const { index, code, errmsg, errInfo } of result.getWriteErrors()) {
    const error = new call.guard.driver.classes.MongoServerError({ code, errmsg, ...(errInfo && { errInfo }) });
    tally.failures.set(steps[index]!.task, error);
    failed.add(steps[index]!);
  }
  const end = ordered ? result.getWriteErrorAt(0)?.index : undefined;
  const done = steps.slice(0, end).filter((step) => !failed.has(step));

  const upserts = done.filter(({ task, fresh }) => fresh && "write" in task);
  for (const { task, fresh } of upserts) tally.upserted.set(task, upsertedId(call, fresh!));
  tally.inserted += Math.max(0, result.insertedCount - upserts.length);
  tally.matched += result.matchedCount;
  tally.modified += steps.some(({ countsMatchedAsModified }) => countsMatchedAsModified)
    ? result.matchedCount
    : result.modifiedCount + done.filter(({ countsAsModified }) => countsAsModified).length;
  tally.deleted += result.deletedCount;
  tally.writeConcernErrors.push(...result.getRawResponse().writeConcernErrors);
  return done;
}
