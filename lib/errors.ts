import type { ErrorCode, SchemaIssue, UnauthorizedDocument } from "../index";
import type { Failure } from "./core/protocol";

const LONGEST_QUOTE = 120;
const LONGEST_REASON = 1000;
/** These quote nothing of a request, and are needed whole: the app's own words, the places of files, and a command. */
const NEVER_SHORTENED = new Set<ErrorCode>(["VALIDATOR_REFUSED", "ADDON_NOT_FOUND", "NO_CHANGE_IMAGES"]);

/** Any other is the application's fault or rolepipe's, and has 500. */
const STATUS: Partial<Record<ErrorCode, number>> = {
  INVALID_QUERY: 400,
  UNKNOWN_COLLECTION: 400,
  UNSAFE_QUERY: 400,
  UNSUPPORTED_OPTION: 400,
  UNKNOWN_OUTCOME: 400,
  TOO_LARGE: 400,
  UNAUTHORIZED: 403,
  VALIDATOR_REFUSED: 403,
  WRITE_CONFLICT: 409,
  CHANGE_IMAGE_LOST: 410,
  SCHEMA_REJECTED: 422,
};

const reasons = new WeakMap<RolepipeError, string>();

/** The message is the reason and then the place, and stays short whatever the input. `path` is not shortened. */
export class RolepipeError extends Error {
  readonly code: ErrorCode;
  readonly status: number;
  declare readonly path?: string;

  constructor(code: ErrorCode, message: string, path?: string) {
    const reason = NEVER_SHORTENED.has(code) ? message : shortened(message);
    const namesPlace = !path || message.includes(`at ${path}`) || message.includes(`%%${path}`);
    super(namesPlace ? reason : `${reason} (at ${cut(path, LONGEST_QUOTE)})`);
    this.name = new.target.name;
    this.code = code;
    this.status = STATUS[code] ?? 500;
    if (path) this.path = path;
    reasons.set(this, message);
  }
}

/** The same error, at another place. */
export function relocated(error: QueryError, path: string): QueryError {
  return new QueryError(error.code, reasons.get(error)!, path);
}

/** The same error, about one of several payloads. */
export function reworded(error: PayloadError, subject: string): PayloadError {
  return new PayloadError(error.code, `${subject}: ${reasons.get(error)}`, error.path);
}

export class ConfigError extends RolepipeError {}

export class PayloadError extends RolepipeError {}

export class QueryError extends RolepipeError {}

// The two messages below name fields only: an `_id` or a schema's text can be a payload value.

export class AuthorizationError extends RolepipeError {
  declare collection?: string;
  declare operation?: string;
  declare readonly role?: string | null;

  constructor(readonly unauthorizedDocuments: UnauthorizedDocument[]) {
    const all = unauthorizedDocuments.flatMap(({ issues }) =>
      issues.map(({ field, issue }) => (field === undefined ? issue : `${issue} (${cut(field, LONGEST_QUOTE)})`)),
    );
    super("UNAUTHORIZED", `the write is refused for ${unauthorizedDocuments.length} document(s): ${summary(all)}`);
  }
}

/** Gives an `AuthorizationError` its call. One that a validator has passed on keeps its own. */
export function named<T>(error: T, collection: string, operation: string): T {
  const isUnnamed = error instanceof AuthorizationError && error.collection === undefined && Object.isExtensible(error);
  return isUnnamed ? Object.assign(error, { collection, operation }) : error;
}

export class SchemaError extends RolepipeError {
  constructor(readonly issues: SchemaIssue[]) {
    const places = issues.map(({ path }) => cut(String(path[0] ?? "the document"), LONGEST_QUOTE));
    super("SCHEMA_REJECTED", `the schema rejects ${summary(places)}; see the error's issues`);
  }
}

export class AccessValidatorError extends RolepipeError {
  constructor(message = "the role's validator refused it") {
    super("VALIDATOR_REFUSED", message);
  }
}

// A minifier renames classes, and an error takes its `name` from its class.
for (const [value, type] of Object.entries({
  RolepipeError,
  ConfigError,
  PayloadError,
  QueryError,
  AuthorizationError,
  SchemaError,
  AccessValidatorError,
}))
  Object.defineProperty(type, "name", { value });

/** A name from the input stands in quotes, or as one word. */
function shortened(message: string): string {
  return cut(
    message.replace(/"[^"]*"|[^\s"]+/g, (quote) => cut(quote, LONGEST_QUOTE)),
    LONGEST_REASON,
  );
}

/** Leaves out the middle. */
function cut(text: string, most: number): string {
  return text.length <= most ? text : `${text.slice(0, most / 2)}…${text.slice(1 - most / 2)}`.toWellFormed();
}

function summary(items: string[]): string {
  const distinct = [...new Set(items)];
  return distinct.slice(0, 5).join("; ") + (distinct.length > 5 ? "; and more" : "");
}

const CLASS_OF_CODE: Partial<Record<ErrorCode, typeof RolepipeError>> = {
  INVALID_CONFIG: ConfigError,
  RELATION_CYCLE: ConfigError,
  MISSING_PAYLOAD_VALUE: PayloadError,
  INVALID_PAYLOAD_VALUE: PayloadError,
  CHANGE_IMAGE_LOST: RolepipeError,
  INTERNAL: RolepipeError,
};

/** The addon throws `[code, path, message]` as JSON. Anything else from it is a bug. */
export function fromAddon(thrown: unknown): RolepipeError {
  const text = String((thrown as Error).message);
  if (!text.startsWith('["')) return new RolepipeError("INTERNAL", `internal error: ${text}`);
  return fromCore(JSON.parse(text) as Failure);
}

export function fromCore([name, path, message]: Failure): RolepipeError {
  const code = name as ErrorCode;
  return new (CLASS_OF_CODE[code] ?? QueryError)(code, message, path);
}

export function warn(code: string, message: string): void {
  process.emitWarning(message, { type: "RolepipeWarning", code });
}
