// What the driver's errors mean, by their class, code and labels. `src/protocol/server_errors.rs` names the codes.

import type { MongoBulkWriteError, MongoError, MongoServerError } from "mongodb";
import { OUTAGE_CODES, ServerCode } from "../../core/protocol";
import { RolepipeError } from "../../errors";
import { errorClass } from "../driver";

const thrownByApp = new WeakSet<object>();

/** A validator's own query can fail too. That says nothing of the guard's commands, so it is then none of the errors below. */
export function noteThrownByApp(error: unknown): void {
  if (errorClass(error, "MongoError")) thrownByApp.add(error as object);
}

function isOwn(error: unknown, name: string): boolean {
  return errorClass(error, name) !== undefined && !thrownByApp.has(error as object);
}

export const isDriverError = (error: unknown): error is MongoError => isOwn(error, "MongoError");
export const isServerError = (error: unknown): error is MongoServerError => isOwn(error, "MongoServerError");
export const isBulkError = (error: unknown): error is MongoBulkWriteError => isOwn(error, "MongoBulkWriteError");

/** Whether the server has failed a command or a statement with one of these codes. */
export function hasCode(error: unknown, ...names: (keyof typeof ServerCode)[]): boolean {
  return isServerError(error) && names.some((name) => ServerCode[name] === error.code);
}

/** Whether the same read may succeed in a moment. */
export function isOutage(error: unknown): boolean {
  if (!isServerError(error)) return isDriverError(error) && /^Mongo(Network|PoolCleared)/.test(error.name);
  const isCursorLost = hasCode(error, "CursorNotFound", "QueryPlanKilled", "ReadConcernMajorityNotAvailableYet");
  return isCursorLost || OUTAGE_CODES.includes(error.code as number);
}

/** Whether a statement that failed so may have been carried out all the same, in this attempt or an earlier one. */
export function mayHaveWritten(error: unknown): boolean {
  if (!isServerError(error)) return !(error instanceof RolepipeError);
  const isRetryable = error.name === "MongoWriteConcernError" || error.hasErrorLabel("RetryableWriteError");
  const isInterrupted = hasCode(error, "MaxTimeMSExpired", "WriteConcernFailed", "Interrupted");
  return isRetryable || isInterrupted || OUTAGE_CODES.includes(error.code as number);
}

/** Whether the transaction is more than the server can hold. */
export function exceedsTransactionLimit(error: unknown): boolean {
  return hasCode(
    error,
    "TransactionTooLarge",
    "TransactionTooLargeForCache",
    "TransactionExceededLifetimeLimitSeconds",
  );
}

/** Whether the server has dropped the transaction: for its size or its age, or for a cause that passes. */
export function isTransactionDropped(error: unknown): boolean {
  return hasCode(error, "NoSuchTransaction", "TemporarilyUnavailable");
}

/** Whether the server has aborted a transaction for a reason that may pass, such as another client's write. */
export function isTransient(error: unknown): boolean {
  return isDriverError(error) && error.hasErrorLabel("TransientTransactionError");
}

/** Whether it is the transaction that has failed, and not one of its statements. */
export function isAboutTransaction(error: unknown): boolean {
  const isRefused = hasCode(error, "OperationNotSupportedInTransaction", "WriteConflict");
  return isRefused || isTransient(error) || exceedsTransactionLimit(error) || isTransactionDropped(error);
}
