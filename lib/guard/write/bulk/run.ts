// One attempt at the operations of a `bulkWrite`, in their order.

import type { AnyBulkWriteOperation, Document, MongoServerError } from "mongodb";
import type { RunWanted } from "../../../core";
import { AuthorizationError } from "../../../errors";
import { serialize } from "../../../wire/values";
import type { Call } from "../../call";
import { isRefusal, Refusals } from "../../hooks/validators";
import { pick } from "../../options";
import { hasCode, isAboutTransaction, isServerError, mayHaveWritten } from "../../server/codes";
import { NO_DOCUMENT } from "../../server/lookups";
import { isConflict } from "../../transaction/retry";
import { check, checkRunner } from "../check";
import { checkNew, type NewDocument, redactionOf, shareId } from "../new-document";
import type { Progress } from "../progress";
import { movedTo, type Write } from "../request";
import { runWrite } from "../run";
import { filterOf, matchingNothing } from "../statements";
import { predictUpsert, upsertedId } from "../upsert";
import { batchAt, isDirect } from "./batches";
import { type Named, readNamed } from "./by-id";
import { inOperation, type Insert, isOrdered, type Modification, type Task } from "./operations";
import { Queue, type Step, Stopped } from "./queue";
import type { Tally } from "./tally";

export class Run {
  readonly #queue: Queue;
  /** In the queue, and yet to be checked. */
  #inserts: Insert[] = [];
  #upserts: { index: number; fresh: NewDocument }[] = [];

  /** `beforeWriting` is called before anything is written. */
  constructor(
    private readonly call: Call,
    private readonly tally: Tally,
    private readonly progress: Progress,
    private readonly beforeWriting: () => void = () => {},
  ) {
    this.#queue = new Queue(call, tally, progress, beforeWriting);
  }

  /** False if it stopped at an operation that the server failed. */
  async all(tasks: Task[]): Promise<boolean> {
    try {
      for (let start = 0; start < tasks.length;) {
        // Outside a transaction a precondition can fail, and the counts of many would not say which.
        const batch = batchAt(this.call, tasks, start, this.call.inTransaction);
        await (batch.length > 0 ? this.#batch(batch) : this.#alone(tasks[start] as Modification));
        start += batch.length || 1;
      }
      return true;
    } catch (error) {
      if (error instanceof Stopped) return false;
      throw error;
    }
  }

  async #batch(tasks: Task[]): Promise<void> {
    const toRead = tasks.filter((task): task is Modification => "write" in task && !isDirect(task));
    const named = await readNamed(this.call, toRead, (task) => this.#writeOf(task));
    const run = rememberingLookups(checkRunner(this.call));
    for (const task of tasks) {
      if ("fresh" in task) {
        this.#inserts.push(task);
        this.#queue.addInsert(task);
      } else if (isDirect(task) && "direct" in task.write.plan.matching) {
        const [{ filter, hint }, { byId }] = [task.write.plan.matching.direct, task.write.plan];
        const step = {
          ...stepOf(task, filter, task.write.change.update, hint ? { hint } : {}),
          bytes: task.directBytes,
        };
        this.#queue.add(byId ? { ...step, named: { id: byId.id, isSure: false } } : step);
      } else {
        // A pipeline that fails in its check ends the caller's transaction, and the earlier operations come first.
        if (Array.isArray(task.write.change.update) && !this.call.inOwnTransaction) await this.#send();
        if (named && (await this.#attempt(task, () => this.#queueById(task, named.get(task)!, run)))) continue;
        await this.#send();
        await this.#alone(task);
      }
    }
    await this.#send();
  }

  /** False if it has to be run alone after all. */
  async #queueById(task: Modification, { write, row, reply }: Named, lookUp: RunWanted): Promise<boolean> {
    const { plan, toInsert, change } = write;
    const { isWholeFilter } = plan.byId!;
    if (task.write.call.options.sort !== undefined) return false;
    // A pipeline's evaluation has the operation's own collation.
    const run = Array.isArray(change.update) ? checkRunner(write.call) : lookUp;
    if (row) {
      if (reply?.withoutTrial || (toInsert && !isWholeFilter)) return false;
      const refusals = new Refusals();
      const checking = check(write, [row], refusals, 0, { run, reply }).then(
        (checked) => (refusals.throwAny(), checked),
      );
      // A document that fails the rest of the filter is no cause for an error.
      const checked = await (isWholeFilter ? checking : checking.catch(unlessFromServer));
      if (!checked || checked.trial) return false;
      const [statement] = checked.statements;
      if (statement) {
        const countsAsModified = statement.replacement?.countsAsModified;
        if ((countsAsModified && !isWholeFilter) || statement.isForMany) return false;
        const step = stepOf(task, filterOf(statement), statement.replacement?.update ?? change.update);
        this.#queue.add({ ...step, named: { id: statement.ids[0], isSure: isWholeFilter }, countsAsModified });
        return true;
      }
    }
    if (toInsert && plan.mayBeMalformed) return false;
    if (plan.mayBeMalformed) {
      const { filter, many } = matchingNothing(write);
      this.#queue.add(stepOf(task, filter, change.update, {}, many));
    }
    return !toInsert || this.#queueUpsert(task, write, run);
  }

  async #queueUpsert(task: Modification, write: Write, run: RunWanted): Promise<boolean> {
    const fresh = await predictUpsert(write, run);
    if (!fresh) return false;
    this.#upserts.push({ index: task.index, fresh });
    const statement = { insertOne: { document: fresh.document } };
    this.#queue.add({
      operation: task,
      statement,
      redaction: redactionOf(this.call, fresh),
      named: { id: fresh.id, isSure: true },
      fresh,
      upserted: { id: upsertedId(write, fresh) },
    });
    return true;
  }

  async #send(): Promise<void> {
    const [inserts, upserts] = [this.#inserts.splice(0), this.#upserts.splice(0)];
    for (const all of [inserts, upserts]) {
      if (all.length === 0) continue;
      await checkNew(
        this.call,
        all.map(({ fresh }) => fresh),
      ).catch((error: unknown) => Promise.reject(renumbered(error, (position) => all[position]!.index)));
    }
    for (const { fresh } of inserts) shareId(fresh);
    await this.#queue.send();
  }

  async #alone(task: Modification): Promise<void> {
    const { tally } = this;
    const write = this.#writeOf(task);
    const { sort } = task.write.call.options;
    if (sort !== undefined) {
      // Only a server that has it takes a sort in a bulk write.
      this.#queue.add(stepOf(task, NO_DOCUMENT, [{ $unset: "_" }], { sort, arrayFilters: undefined }));
      await this.#queue.send();
      if (tally.failures.has(task)) return;
    }
    const { count } = this.progress.written;
    const result = await this.#attempt(task, () => runWrite(write)).finally(() => {
      if (this.progress.written.count > count) this.beforeWriting();
    });
    if (!result) return;
    if (result.upserted) tally.upserted.set(task, result.upserted.id);
    tally[write.change.kind === "delete" ? "deleted" : "matched"] += result.matched;
    tally.modified += result.modified;
    if (result.upserted || result.matched > 0) this.beforeWriting();
  }

  /** Gives nothing if the server fails the operation and later ones can still run. A refusal names the operation. */
  async #attempt<T>(task: Modification, action: () => Promise<T>): Promise<T | undefined> {
    try {
      return await action();
    } catch (error) {
      if (!isWriteError(error))
        throw inOperation(
          task.index,
          renumbered(error, () => task.index),
        );
      this.tally.failures.set(task, error);
      if (isOrdered(this.call) || this.call.inTransaction) throw new Stopped();
      return undefined;
    }
  }

  /** The operation, in this attempt's session. */
  #writeOf({ write }: Modification): Write {
    const { session, writeConcern } = this.call.options;
    const call = write.call.with({ session, writeConcern }, this.call.transactions);
    return movedTo(write, call, this.progress);
  }
}

function stepOf(
  task: Modification,
  filter: Document,
  update: Document | undefined,
  more?: Document,
  many = task.write.change.many,
): Step {
  const { plan } = task.write;
  const body = {
    filter,
    ...(update && { update }),
    ...pick(task.write.call.options, ["collation", "arrayFilters"]),
    ...more,
  };
  const name = `${update ? "update" : "delete"}${many ? "Many" : "One"}`;
  return {
    operation: task,
    statement: { [name]: body } as unknown as AnyBulkWriteOperation,
    ...pick(plan, ["countsMatchedAsModified"]),
    redaction: plan.redaction,
  };
}

/** Whether the server has failed one statement, as it would in the driver's own bulk write. */
function isWriteError(error: unknown): error is MongoServerError {
  return (
    isServerError(error) && !mayHaveWritten(error) && !isAboutTransaction(error) && !hasCode(error, "Unauthorized")
  );
}

function unlessFromServer(error: unknown): undefined {
  if (isServerError(error) || isConflict(error)) throw error;
  return undefined;
}

/** Within a batch, no write changes a target. */
function rememberingLookups(run: RunWanted): RunWanted {
  const answers = new Map<string, Promise<Uint8Array>>();
  return (wanted) => {
    const key = Buffer.from(serialize(wanted)).toString("latin1");
    return answers.get(key) ?? answers.set(key, run(wanted)).get(key)!;
  };
}

function renumbered(error: unknown, indexOf: (position: number) => number): unknown {
  if (!isRefusal(error)) return error;
  for (const entry of error instanceof AuthorizationError ? error.unauthorizedDocuments : error.issues)
    entry.index = indexOf(entry.index);
  return error;
}
