// The server's error codes, by its own names, and what the guard knows of each.

import { isDriverError, isServerError } from "../driver";

export const Code = {
  BadValue: 2,
  HostUnreachable: 6,
  HostNotFound: 7,
  UnknownError: 8,
  FailedToParse: 9,
  Unauthorized: 13,
  TypeMismatch: 14,
  Overflow: 15,
  AuthenticationFailed: 18,
  IllegalOperation: 20,
  LockTimeout: 24,
  NamespaceNotFound: 26,
  IndexNotFound: 27,
  PathNotViable: 28,
  ConflictingUpdateOperators: 40,
  CursorNotFound: 43,
  MaxTimeMSExpired: 50,
  DollarPrefixedFieldName: 52,
  InvalidIdField: 53,
  NotSingleValueField: 54,
  InvalidDBRef: 55,
  EmptyFieldName: 56,
  DottedFieldName: 57,
  ShardKeyNotFound: 61,
  WriteConcernFailed: 64,
  ImmutableField: 66,
  InvalidOptions: 72,
  UnknownReplWriteConcern: 79,
  NetworkTimeout: 89,
  ShutdownInProgress: 91,
  UnsatisfiableWriteConcern: 100,
  WriteConflict: 112,
  CommandNotSupported: 115,
  DocumentValidationFailure: 121,
  ReadConcernMajorityNotAvailableYet: 134,
  ExceededMemoryLimit: 146,
  CommandNotSupportedOnView: 166,
  OptionNotSupportedOnView: 167,
  InvalidPipelineOperator: 168,
  QueryPlanKilled: 175,
  PrimarySteppedDown: 189,
  QueryFeatureNotAllowed: 224,
  TransactionTooOld: 225,
  MaxSubPipelineDepthExceeded: 232,
  CursorKilled: 237,
  ConversionFailure: 241,
  TransactionAborted: 244,
  SnapshotUnavailable: 246,
  NoSuchTransaction: 251,
  TransactionTooLarge: 257,
  InvalidResumeToken: 260,
  ExceededTimeLimit: 262,
  OperationNotSupportedInTransaction: 263,
  ChangeStreamFatalError: 280,
  ChangeStreamHistoryLost: 286,
  TransactionExceededLifetimeLimitSeconds: 290,
  NoQueryExecutionPlans: 291,
  QueryExceededMemoryLimitNoDiskUseAllowed: 292,
  APIStrictError: 323,
  TemporarilyUnavailable: 365,
  TransactionTooLargeForCache: 388,
  AtlasError: 8000,
  SocketException: 9001,
  NotWritablePrimary: 10107,
  BSONObjectTooLarge: 10334,
  DuplicateKey: 11000,
  InterruptedAtShutdown: 11600,
  Interrupted: 11601,
  InterruptedDueToReplStateChange: 11602,
  NotPrimaryNoSecondaryOk: 13435,
  NotPrimaryOrSecondary: 13436,
  OutOfDiskSpace: 14031,
  SearchNotEnabled: 31082,
} as const;

export type CodeName = keyof typeof Code;

export function codes(...names: CodeName[]): ReadonlySet<number> {
  return new Set(names.map((name) => Code[name]));
}

/** Whether the server has failed a command or a statement with this code, or one of these. */
export function hasCode(error: unknown, wanted: number | ReadonlySet<number>): boolean {
  if (!isServerError(error)) return false;
  return typeof wanted === "number" ? error.code === wanted : wanted.has(error.code as number);
}

/** The server is going down, cannot be reached, or is not the primary any more. */
// prettier-ignore
export const OUTAGES = codes(
  "HostUnreachable", "HostNotFound", "NetworkTimeout", "ShutdownInProgress", "PrimarySteppedDown", "ExceededTimeLimit",
  "SocketException", "NotWritablePrimary", "InterruptedAtShutdown", "InterruptedDueToReplStateChange",
  "NotPrimaryNoSecondaryOk", "NotPrimaryOrSecondary",
);

const LOST_CURSORS = codes("CursorNotFound", "QueryPlanKilled", "ReadConcernMajorityNotAvailableYet");
const INTERRUPTIONS = codes("MaxTimeMSExpired", "WriteConcernFailed", "Interrupted");

/** The transaction is more than the server can hold. */
export const OVERSIZED = codes(
  "TransactionTooLarge",
  "TransactionTooLargeForCache",
  "TransactionExceededLifetimeLimitSeconds",
);
/** The server has dropped the transaction: for its size or its age, or for a cause that passes. */
export const DROPPED = codes("NoSuchTransaction", "TemporarilyUnavailable");

/** Whether the same read may succeed in a moment. */
export function isOutage(error: unknown): boolean {
  if (isServerError(error)) return hasCode(error, OUTAGES) || hasCode(error, LOST_CURSORS);
  return isDriverError(error) && /^Mongo(Network|PoolCleared)/.test(error.name);
}

/** Whether the server's error says nothing of what became of the statement, in this attempt or an earlier one. */
export function isInterruption(error: unknown): boolean {
  if (!isServerError(error)) return false;
  const isRetryable = error.name === "MongoWriteConcernError" || error.hasErrorLabel("RetryableWriteError");
  return isRetryable || hasCode(error, OUTAGES) || hasCode(error, INTERRUPTIONS);
}

/** Whether the server has aborted a transaction for a reason that may pass, such as another client's write. */
export function isTransient(error: unknown): boolean {
  return isDriverError(error) && error.hasErrorLabel("TransientTransactionError");
}

/** Whether it is the transaction that has failed, and not one of its statements. */
export function isAboutTransaction(error: unknown): boolean {
  const isRefused = hasCode(error, Code.OperationNotSupportedInTransaction) || hasCode(error, Code.WriteConflict);
  return isRefused || isTransient(error) || hasCode(error, OVERSIZED) || hasCode(error, DROPPED);
}
