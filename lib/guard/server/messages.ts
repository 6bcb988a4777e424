// What may be passed on of the text of a server's error. It can quote a stored document, and also the command, which has
// the roles' conditions, the user's keys and the values that a check relied on. Only text that is known to do neither is kept.

import { QueryError } from "../../errors";
import type { Secrecy } from "../../core/protocol";
import { Code, codes, OUTAGES } from "./codes";

/** The error of `src/plan/emit/collation.rs`. */
export const COLLATION_REFUSAL = "rolepipe: a collation is in force";

/** These are about the server, the session or the cursor. */
// prettier-ignore
const ABOUT_SERVER = codes(
  "AuthenticationFailed", "LockTimeout", "NamespaceNotFound", "CursorNotFound", "CursorKilled", "MaxTimeMSExpired",
  "WriteConcernFailed", "UnknownReplWriteConcern", "UnsatisfiableWriteConcern", "WriteConflict", "TransactionTooOld",
  "TransactionAborted", "SnapshotUnavailable", "NoSuchTransaction", "TransactionExceededLifetimeLimitSeconds",
  "TemporarilyUnavailable", "TransactionTooLargeForCache", "Interrupted", "ReadConcernMajorityNotAvailableYet",
  "OutOfDiskSpace",
);
/** These say what is wrong with the command, and can go on to quote it. */
// prettier-ignore
const ABOUT_COMMAND = codes(
  "Unauthorized", "IllegalOperation", "IndexNotFound", "ShardKeyNotFound", "InvalidOptions", "CommandNotSupported",
  "CommandNotSupportedOnView", "OptionNotSupportedOnView", "QueryFeatureNotAllowed", "OperationNotSupportedInTransaction",
  "APIStrictError", "SearchNotEnabled", "MaxSubPipelineDepthExceeded", "QueryExceededMemoryLimitNoDiskUseAllowed",
  "NoQueryExecutionPlans", "QueryPlanKilled", "InvalidResumeToken", "ChangeStreamFatalError", "ChangeStreamHistoryLost",
  "AtlasError",
);
/** The caller's input is malformed, or cannot be applied. For an update, these quote only `_id` and a field that it touches. */
// prettier-ignore
const ABOUT_INPUT = codes(
  "BadValue", "FailedToParse", "TypeMismatch", "PathNotViable", "ConflictingUpdateOperators", "DollarPrefixedFieldName",
  "InvalidIdField", "NotSingleValueField", "InvalidDBRef", "EmptyFieldName", "DottedFieldName", "ImmutableField",
);
/** One of the caller's expressions has failed. Those run only on what the user may read. */
const ABOUT_EXPRESSION = codes("Overflow", "InvalidPipelineOperator", "ConversionFailure", "ExceededMemoryLimit");
/** From here on, codes have no names. The server has one for each check of an operator's or a stage's arguments. */
const FIRST_UNNAMED = 15_000;

const OWN_WORDS = new Map<number, string>([
  [Code.DocumentValidationFailure, "Document failed validation"],
  [Code.BSONObjectTooLarge, "a document, or the two images of a change together, would be larger than 16 MB"],
]);

const CAUSED_BY = " :: caused by :: ";
/** Such as "Plan executor error during update". */
const PLAIN_WORDS = /^[A-Za-z$ ]+$/;
/** Where a document or a resume token begins. */
const QUOTATION = /\s*(\{|[\dA-F]{32}).*/;

/** `secrecy` is that of a write statement, or null if it hides nothing. A read has none. */
export function safeMessage(code: number, message: string, secrecy?: Secrecy | null): string {
  if (code === Code.ConversionFailure && message.includes(COLLATION_REFUSAL)) return COLLATION_REFUSAL;
  const contexts = message.split(CAUSED_BY);
  const cause = contexts.pop()!;
  // The planner prints the whole filter, over several lines.
  const kept = cause.includes("\n") ? undefined : safeCause(code, cause, secrecy);
  if (kept !== undefined) return [...contexts.filter((context) => PLAIN_WORDS.test(context)), kept].join(CAUSED_BY);
  return (
    OWN_WORDS.get(code) ??
    `the server refused the ${secrecy === undefined ? "command" : "write"} with code ${code}. Its message is left out, as it can quote a hidden field`
  );
}

function safeCause(code: number, cause: string, secrecy: Secrecy | null | undefined): string | undefined {
  const unquoted = cause.replace(QUOTATION, " (left out)");
  if (ABOUT_SERVER.has(code) || OUTAGES.has(code)) return cause;
  if (ABOUT_COMMAND.has(code)) return unquoted;
  if (ABOUT_INPUT.has(code)) return secrecy === undefined ? unquoted : secrecy?.touchesHidden ? undefined : cause;
  return !secrecy && (ABOUT_EXPRESSION.has(code) || code >= FIRST_UNNAMED) ? unquoted : undefined;
}

/** With `showsKey`, the user may read all of the key. Otherwise the message ends after the name of the index. */
export function duplicateKeyMessage(message: string, showsKey: boolean): string {
  const start = message.indexOf("E11000");
  if (start < 0) return "E11000 duplicate key error";
  const contexts = message
    .slice(0, start)
    .split(CAUSED_BY)
    .filter((context) => PLAIN_WORDS.test(context));
  const cause = message.slice(start);
  return [...contexts, showsKey ? cause : cause.split(/ (?:collation|dup key): /, 1)[0]].join(CAUSED_BY);
}

/** A search that `prefilter` has made too large. The server's own words do not say so. */
export function tooManyClauses(code: number, message: string): QueryError | undefined {
  // The limit is a setting of the search process, which no client can read, and its error has no code of its own.
  const clauses = code === Code.UnknownError && /maxClauseCount is set to (\d+)/.exec(message)?.[1];
  if (!clauses) return undefined;
  const advice = "With prefilter, each ObjectId among the user's keys is one";
  return new QueryError(
    "TOO_LARGE",
    `the search has more clauses than the ${clauses} that the server allows. ${advice}`,
  );
}
