// What a `bulkWrite` has done, as the driver's own result and errors.

import type { BulkWriteResult, Document, MongoBulkWriteError, MongoError, MongoServerError, WriteError } from "mongodb";
import type { Call } from "../../call";
import { isBulkError } from "../../server/codes";
import { asShown } from "../../guard";
import type { NewDocument } from "../new-document";
import { asQuoted, isOrdered, type Operation } from "./operations";

interface DriverClasses {
  BulkWriteResult: new (raw: Document, isOrdered: boolean) => BulkWriteResult;
  WriteConcernError: new (raw: Document) => unknown;
  WriteError: new (raw: Document) => WriteError;
}

/** The driver exports only their types. */
const classes = (): DriverClasses => require("mongodb/lib/bulk/common") as DriverClasses;

export class Tally {
  inserted = 0;
  matched = 0;
  modified = 0;
  deleted = 0;
  readonly upserted = new Map<Operation, unknown>();
  /** As the driver gave them. */
  readonly writeConcernErrors: unknown[] = [];

  /** `failures` are the operations that the server has failed, each with an error that hides what it must. */
  constructor(
    private readonly call: Call,
    private readonly operations: Operation[],
    readonly failures = new Map<Operation, MongoServerError>(),
  ) {}

  /** One that has counted nothing, for an attempt that may be rolled back. */
  blank(failures = this.failures): Tally {
    return new Tally(this.call, this.operations, failures);
  }

  add(committed: Tally): void {
    for (const count of ["inserted", "matched", "modified", "deleted"] as const) this[count] += committed[count];
    for (const [operation, id] of committed.upserted) this.upserted.set(operation, id);
  }

  result(): BulkWriteResult {
    const { BulkWriteResult, WriteError } = classes();
    const writeErrors = this.operations.flatMap((operation) => {
      const failure = this.failures.get(operation);
      if (!failure) return [];
      const { code, message: errmsg, errInfo } = failure;
      return [new WriteError({ index: operation.index, code, errmsg, errInfo, op: asQuoted(operation) })];
    });
    const raw = {
      ok: 1,
      // A later operation's failure can come to light first.
      writeErrors: isOrdered(this.call) ? writeErrors.slice(0, 1) : writeErrors,
      writeConcernErrors: this.writeConcernErrors,
      insertedIds: this.operations.flatMap((one) =>
        "fresh" in one ? [{ index: one.index, _id: this.#idOf(one.fresh) }] : [],
      ),
      nInserted: this.inserted,
      nUpserted: this.upserted.size,
      nMatched: this.matched,
      nModified: this.modified,
      nRemoved: this.deleted,
      upserted: this.#upsertedIds(),
    };
    return new BulkWriteResult(raw, isOrdered(this.call));
  }

  /** Gives the result, or throws it as the driver would. */
  finish(): BulkWriteResult {
    const result = this.result();
    const [first] = result.getWriteErrors();
    if (!first) return result;
    const description = { message: first.errmsg!, code: first.code, writeErrors: result.getWriteErrors() };
    const error = new this.call.guard.driver.classes.MongoBulkWriteError(description, result);
    for (const { errorLabels } of this.failures.values()) errorLabels.forEach((label) => error.addErrorLabel(label));
    throw error;
  }

  /** The driver gives any error of its own with the result so far. */
  failedBy(error: MongoError): MongoBulkWriteError {
    const { code, errmsg, errInfo } = error as MongoServerError;
    const { WriteConcernError } = classes();
    if (error.name === "MongoWriteConcernError")
      this.writeConcernErrors.push(new WriteConcernError({ code, errmsg, errInfo }));
    const result = this.result();
    return Object.assign(
      isBulkError(error) ? error : new this.call.guard.driver.classes.MongoBulkWriteError(error, result),
      { result },
    );
  }

  /** A generated one is the very object that the caller's document gets. */
  #idOf({ id, isIdGenerated }: NewDocument): unknown {
    return isIdGenerated ? id : asShown(this.call.guard, id);
  }

  /** Unordered, the driver numbers the updates as if they stood together, from the first of them. */
  #upsertedIds(): Document[] {
    const updates = this.operations.filter((one) => "write" in one && one.write.change.kind !== "delete");
    return updates.flatMap((one, place) => {
      const index = isOrdered(this.call) ? one.index : updates[0]!.index + place;
      return this.upserted.has(one) ? [{ index, _id: this.upserted.get(one) }] : [];
    });
  }
}
