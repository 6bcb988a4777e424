// The checked statements of a `bulkWrite` that wait to be sent together, by the driver's own `bulkWrite`.

import type { AnyBulkWriteOperation, BulkWriteResult, MongoBulkWriteError } from "mongodb";
import type { Redaction } from "../../../core/protocol";
import type { Call } from "../../call";
import { duplicateIdError, duplicatesAmong, looksForDuplicates } from "../duplicates";
import { type NewDocument, redactionOf } from "../new-document";
import type { Progress } from "../progress";
import { isAboutTransaction, isBulkError } from "../../server/codes";
import { execute } from "../../server/execute";
import { type Insert, isOrdered, type Operation } from "./operations";
import type { Tally } from "./tally";

/** The driver serializes all that it is given before it lets other work run. */
const MOST_ADDED_BYTES = 1024 * 1024;

export interface Step {
  operation: Operation;
  statement: AnyBulkWriteOperation;
  redaction: Redaction;
  /** The one document that it can write, where that is known, and whether it is sure to. */
  named?: { id: unknown; isSure: boolean };
  /** The document that it inserts. */
  fresh?: NewDocument;
  /** It inserts for an upsert, whose `_id` this is. */
  upserted?: { id: unknown };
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

export class Queue {
  readonly #steps: Step[] = [];

  /** `beforeWriting` is called before each command. */
  constructor(
    private readonly call: Call,
    private readonly tally: Tally,
    private readonly progress: Progress,
    private readonly beforeWriting: () => void = () => {},
  ) {}

  add(step: Step): void {
    this.#steps.push(step);
  }

  addInsert(operation: Insert): void {
    const { document, id } = operation.fresh;
    this.add({
      operation,
      statement: { insertOne: { document } },
      redaction: redactionOf(this.call, operation.fresh),
      named: { id, isSure: true },
      fresh: operation.fresh,
    });
  }

  async send(): Promise<void> {
    const [steps, looks] = [this.#steps.splice(0), looksForDuplicates(this.call)];
    for (let [start, end] = [0, 0]; start < steps.length; start = end) {
      // An earlier statement can free an `_id`. The driver would send another command there anyway.
      const isAlike = (step: Step): boolean => !looks || !step.fresh === !steps[start]!.fresh;
      for (let bytes = 0; end < steps.length && bytes < MOST_ADDED_BYTES && isAlike(steps[end]!); end++)
        bytes += steps[end]!.bytes ?? 0;
      const some = steps.slice(start, end);
      await (looks ? this.#sendWithoutDuplicates(some) : this.#sendTogether(some));
    }
  }

  get #isOrdered(): boolean {
    return isOrdered(this.call) || this.call.inTransaction;
  }

  async #sendWithoutDuplicates(steps: Step[]): Promise<void> {
    const { call, tally } = this;
    const places = await duplicatesAmong(
      call,
      steps.flatMap(({ fresh }) => fresh ?? []),
    );
    const duplicates = new Set(places.map((place) => steps[place]!));
    await this.#sendTogether(
      this.#isOrdered ? steps.slice(0, places[0]) : steps.filter((step) => !duplicates.has(step)),
    );
    for (const { operation, fresh } of duplicates) tally.failures.set(operation, duplicateIdError(call, fresh!.id));
    if (duplicates.size > 0 && this.#isOrdered) throw new Stopped();
  }

  async #sendTogether(steps: Step[]): Promise<void> {
    const { call, progress } = this;
    if (steps.length === 0) return;
    const ordered = this.#isOrdered;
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
    this.beforeWriting();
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
    const done = this.#count(steps, result, ordered);
    if (failure && [failure.writeErrors].flat().length === 0) {
      // The command failed as a whole, or its write concern did.
      progress.uncertain.add(idsOf(steps));
      throw failure;
    }
    progress.written.add(idsOf(done.filter(({ named }) => named?.isSure)));
    progress.uncertain.add(idsOf(done.filter(({ named }) => !named?.isSure)));
    if (failure && ordered) throw new Stopped();
  }

  /** Gives the steps that were carried out. */
  #count(steps: Step[], result: BulkWriteResult, ordered: boolean): Step[] {
    const { tally } = this;
    const failed = new Set<Step>();
    for (const { index, code, errmsg, errInfo } of result.getWriteErrors()) {
      const step = steps[index]!;
      const error = new this.call.guard.driver.classes.MongoServerError({ code, errmsg, ...(errInfo && { errInfo }) });
      tally.failures.set(step.operation, error);
      failed.add(step);
    }
    const end = ordered ? result.getWriteErrorAt(0)?.index : undefined;
    const done = steps.slice(0, end).filter((step) => !failed.has(step));
    const upserts = done.filter(({ upserted }) => upserted);
    for (const { operation, upserted } of upserts) tally.upserted.set(operation, upserted!.id);
    tally.inserted += Math.max(0, result.insertedCount - upserts.length);
    tally.matched += result.matchedCount;
    tally.modified += steps.some(({ countsMatchedAsModified }) => countsMatchedAsModified)
      ? result.matchedCount
      : result.modifiedCount + done.filter(({ countsAsModified }) => countsAsModified).length;
    tally.deleted += result.deletedCount;
    tally.writeConcernErrors.push(...result.getRawResponse().writeConcernErrors);
    return done;
  }
}
