// One attempt at the operations of a `bulkWrite`, in their order.

import type { AnyBulkWriteOperation, Document, MongoServerError } from "mongodb";
import type { RunWanted } from "../../../core";
import { AuthorizationError } from "../../../errors";
import { serialize } from "../../../wire/values";
import type { Call } from "../../call";
import { check, type Checked, checkRunner, finishCheck } from "../check";
import { checkNew, type NewDocument, secrecyOf, shareId } from "../new-document";
import { writeOrInsert } from "../modify";
import { pick } from "../../options";
import { leavesDoubt, type Progress } from "../progress";
import { filterOf, isCountedThoughIdle, NO_DOCUMENT } from "../statements";
import { Code, hasCode, isAboutTransaction } from "../../server/codes";
import { asUpserted, upserted, upsertedId } from "../upsert";
import { isRefusal, Refusals } from "../../hooks/validators";
import { changed, Write } from "../write";
import { type Named, readNamed } from "./by-id";
import { inOperation, type Insert, isOrdered } from "./operations";
import { Queue, type Step, Stopped } from "./queue";
import { isDirect, type Planned, stretchAt, type Task } from "./stretches";
import type { Tally } from "./tally";
import { isServerError } from "../../driver";
import { isMiss } from "../../transaction/retry";

const NEEDS_SERVER = Symbol("only the server can tell what this upsert inserts");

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
        // Outside a transaction a statement can miss, and the counts of many would not say which.
        const stretch = stretchAt(this.call, tasks, start, this.call.inTransaction);
        await (stretch.length > 0 ? this.#stretch(stretch) : this.#alone(tasks[start] as Planned));
        start += stretch.length || 1;
      }
      return true;
    } catch (error) {
      if (error instanceof Stopped) return false;
      throw error;
    }
  }

  async #stretch(tasks: Task[]): Promise<void> {
    const toRead = tasks.filter((task): task is Planned => "write" in task && !isDirect(task));
    const named = await readNamed(this.call, toRead, (task) => this.#writeOf(task, true), this.progress);
    const run = rememberingLookups(checkRunner(this.call));
    for (const task of tasks) {
      if ("fresh" in task) {
        this.#inserts.push(task);
        this.#queue.addInsert(task);
      } else if (isDirect(task)) {
        const { direct, directHint: hint, byId } = task.write.plan;
        const step = stepOf(task, direct!, task.write.change.update, hint ? { hint } : {});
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
  async #queueById(task: Planned, { write, row, reply }: Named, lookUp: RunWanted): Promise<boolean> {
    const { plan, request, change } = write;
    const { isWholeFilter } = plan.byId!;
    if (task.call.options.sort !== undefined) return false;
    // A pipeline's evaluation has the operation's own collation.
    const run = Array.isArray(change.update) ? checkRunner(write.call) : lookUp;
    if (row) {
      if (reply?.doubt || (request.isUpsert && !isWholeFilter)) return false;
      const refusals = new Refusals();
      const judging: Promise<Pick<Checked, "statements" | "trial">> = reply
        ? finishCheck({ write, rows: [row], firstIndex: 0, opinions: [] }, reply, refusals)
        : check(write, [row], refusals, 0, run);
      const checking = judging.then((checked) => (refusals.throwAny(), checked));
      // A document that fails the rest of the filter is no cause for an error.
      const checked = await (isWholeFilter ? checking : checking.catch(unlessFromServer));
      if (!checked || checked.trial) return false;
      const [statement] = checked.statements;
      if (statement) {
        const countsAsModified = isCountedThoughIdle(statement);
        if (countsAsModified && !isWholeFilter) return false;
        const step = stepOf(task, filterOf(statement), statement.replacement?.update ?? change.update);
        this.#queue.add({ ...step, named: { id: statement.ids[0], isSure: isWholeFilter }, countsAsModified });
        return true;
      }
    }
    if (request.isUpsert && plan.mayBeMalformed) return false;
    if (plan.mayBeMalformed) this.#queue.add(stepOf(task, NO_DOCUMENT, change.update));
    return !request.isUpsert || this.#queueUpsert(task, write, run);
  }

  async #queueUpsert(task: Planned, write: Write, run: RunWanted): Promise<boolean> {
    const fresh = await upserted(write, (wanted) =>
      "upsert" in wanted ? Promise.reject(NEEDS_SERVER) : run(wanted),
    ).catch((error: unknown) => (error === NEEDS_SERVER ? undefined : Promise.reject(error)));
    if (!fresh) return false;
    this.#upserts.push({ index: task.index, fresh });
    const statement = { insertOne: { document: fresh.document } };
    this.#queue.add({
      operation: task,
      statement,
      secrecy: secrecyOf(this.call, fresh),
      named: { id: fresh.id, isSure: true },
      upserted: { id: upsertedId(write, fresh) },
    });
    return true;
  }

  async #send(): Promise<void> {
    const [inserts, upserts] = [this.#inserts.splice(0), this.#upserts.splice(0)];
    for (const [all, shown] of [[inserts], [upserts, asUpserted(this.call)]] as const) {
      if (all.length === 0) continue;
      await checkNew(
        this.call,
        all.map(({ fresh }) => fresh),
        shown,
      ).catch((error: unknown) => Promise.reject(renumbered(error, (place) => all[place]!.index)));
    }
    for (const { given, fresh } of inserts) shareId(given, fresh);
    await this.#queue.send();
  }

  async #alone(task: Planned): Promise<void> {
    const { tally } = this;
    const write = this.#writeOf(task, false);
    const { sort } = task.call.options;
    if (sort !== undefined) {
      // Only a server that has it takes a sort in a bulk write.
      this.#queue.add(stepOf(task, NO_DOCUMENT, [{ $unset: "_" }], { sort, arrayFilters: undefined }));
      await this.#queue.send();
      if (tally.failures.has(task)) return;
    }
    const { count } = this.progress.written;
    const outcome = await this.#attempt(task, () => writeOrInsert(write)).finally(() => {
      if (this.progress.written.count > count) this.beforeWriting();
    });
    if (!outcome) return;
    if (outcome.upserted) tally.upserted.set(task, outcome.upserted.id);
    tally[write.change.kind === "delete" ? "deleted" : "matched"] += outcome.matched;
    tally.modified += outcome.modified;
    if (outcome.upserted || outcome.matched > 0) this.beforeWriting();
  }

  /** Gives nothing if the server fails the operation and later ones can still run. A refusal names the operation. */
  async #attempt<T>(task: Planned, action: () => Promise<T>): Promise<T | undefined> {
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

  #writeOf({ call, write }: Planned, isReadById: boolean): Write {
    const { session, writeConcern } = this.call.options;
    const [inTransaction, isIsolated] = [this.call.inTransaction, this.call.inOwnTransaction];
    const read = changed(write, { inTransaction, isIsolated, isReadById });
    return new Write(call.with({ session, writeConcern }, this.call.transactions), read, this.progress, write.plan);
  }
}

function stepOf(task: Planned, filter: Document, update: Document | undefined, more?: Document): Step {
  const { change, plan } = task.write;
  const body = {
    filter,
    ...(update && { update }),
    ...pick(task.call.options, ["collation", "arrayFilters"]),
    ...more,
  };
  const name = `${update ? "update" : "delete"}${change.many ? "Many" : "One"}`;
  return { operation: task, statement: { [name]: body } as unknown as AnyBulkWriteOperation, secrecy: plan.secrecy };
}

/** Whether the server has failed one statement, as it would in the driver's own bulk write. */
function isWriteError(error: unknown): error is MongoServerError {
  return (
    isServerError(error) && !leavesDoubt(error) && !isAboutTransaction(error) && !hasCode(error, Code.Unauthorized)
  );
}

function unlessFromServer(error: unknown): undefined {
  if (isServerError(error) || isMiss(error)) throw error;
  return undefined;
}

/** Within a stretch, no write changes a target. */
function rememberingLookups(run: RunWanted): RunWanted {
  const answers = new Map<string, Promise<Uint8Array>>();
  return (wanted) => {
    const key = Buffer.from(serialize(wanted)).toString("latin1");
    return answers.get(key) ?? answers.set(key, run(wanted)).get(key)!;
  };
}

function renumbered(error: unknown, indexOf: (place: number) => number): unknown {
  if (!isRefusal(error)) return error;
  for (const entry of error instanceof AuthorizationError ? error.unauthorizedDocuments : error.issues)
    entry.index = indexOf(entry.index);
  return error;
}
