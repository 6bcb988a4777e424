// Builds the error that a caller gets for one of the driver's. Those hold the server's whole reply and the statements that
// were sent, so nothing of them is passed on but the properties that are named here.

import type { BulkWriteResult, Document, MongoBulkWriteError, MongoError, MongoServerError } from "mongodb";
import { type RedactedError, type Redaction, ServerCode } from "../../core/protocol";
import { QueryError } from "../../errors";
import { serialize } from "../../wire/values";
import { errorClass } from "../driver";
import { asRead, type Guard } from "../guard";
import { pick } from "../options";

export interface SentStatement {
  redaction: Redaction;
  /** As the caller gave it, for the error to quote. */
  given?: Document;
}

const OF_REPLY = ["ok", "index", "codeName", "operationTime", "$clusterTime", "topologyVersion"];
const OF_FAILED_CONNECTION = ["code", "errno", "syscall", "address", "port", "beforeHandshake"];
const OF_WRITE_CONCERN = ["wtimeout", "writeConcern"];
const COUNTS = ["ok", "nInserted", "nUpserted", "nMatched", "nModified", "nRemoved", "insertedIds"];

/** An error that is not the driver's, such as the reason of the caller's signal, stays as it is. */
export function safeError(guard: Guard, error: unknown, statements: SentStatement[]): unknown {
  if (!errorClass(error, "MongoError")) return error;
  const safe = new Rebuilder(guard, statements).error(error as MongoError);
  const { code, message } = error as MongoError;
  // A search that `prefilter` has made too large has no code of its own, and no client can read the limit.
  const clauses = Number(code) === ServerCode.UnknownError && /maxClauseCount is set to (\d+)/.exec(message)?.[1];
  if (!clauses) return safe;
  const reason = `the search has more clauses than the ${clauses} that the server allows. With prefilter, each ObjectId among the user's keys is one`;
  return Object.assign(new QueryError("TOO_LARGE", reason), { cause: safe });
}

class Rebuilder {
  constructor(
    private readonly guard: Guard,
    private readonly statements: SentStatement[],
  ) {}

  /** A new one, since the old one has its message in its stack too. */
  error(error: Error): Error {
    const made = errorClass(error, "MongoServerError")
      ? this.#serverError(error as MongoServerError)
      : this.#clientError(error);
    made.stack = `${made.name}: ${made.message}${framesOf(error)}`;
    if (errorClass(error, "MongoError"))
      for (const label of (error as MongoError).errorLabels) (made as MongoError).addErrorLabel(label);
    if (error.cause instanceof Error)
      Object.defineProperty(made, "cause", { value: this.error(error.cause), writable: true, configurable: true });
    return made;
  }

  /** Its message is the driver's or the system's own. */
  #clientError(error: Error): Error {
    const made: Error = Reflect.construct(errorClass(error, "MongoError") ?? Error, [error.message], error.constructor);
    const { reason } = error as { reason?: Document };
    return Object.assign(
      made,
      pick(error, OF_FAILED_CONNECTION),
      reason?.servers && { reason: this.#topology(reason) },
    );
  }

  /** The driver keeps the last error of each server, which can be another user's. */
  #topology(description: Document): Document {
    const copy = (object: Document, changes: Document): Document =>
      Object.assign(Object.create(Object.getPrototypeOf(object)), object, changes);
    const others = new Rebuilder(this.guard, [{ redaction: { of: "unknown" } }]);
    const servers = Array.from(description.servers as Map<string, Document>, ([address, server]) => {
      return [address, copy(server, { error: server.error && others.error(server.error) })] as const;
    });
    return copy(description, { servers: new Map(servers) });
  }

  #serverError(error: MongoServerError): MongoServerError {
    const isOfWriteConcern = error.name === "MongoWriteConcernError";
    const bulk = errorClass(error, "MongoBulkWriteError") ? this.#bulkParts(error as MongoBulkWriteError) : undefined;
    const [first] = bulk?.writeErrors ?? [];
    const reply = {
      ...pick(error, OF_REPLY),
      ...(isOfWriteConcern ? this.#writeConcernError(error) : this.#failure(error, first?.index ?? error.index)),
      ...this.#laterFailures(error.result && isOfWriteConcern ? error.result : bulk ? {} : error),
      ...(error.errorLabels.length > 0 && { errorLabels: error.errorLabels }),
    };
    // Its own constructor wants other arguments in each release of the driver.
    const made: MongoServerError = Reflect.construct(
      errorClass(error, "MongoServerError")!,
      [reply],
      error.constructor,
    );
    if (isOfWriteConcern)
      made.result = { ...pick(error.result ?? {}, ["ok", "n"]), ...this.#laterFailures(error.result ?? {}) };
    return Object.assign(made, bulk);
  }

  /** A reply can report a failed write concern beside failed statements. */
  #laterFailures({ writeConcernError, writeErrors }: Document): Document {
    const statement = (one: Document): Document => ({ index: Number(one.index), ...this.#failure(one, one.index) });
    return {
      ...(writeConcernError && { writeConcernError: this.#writeConcernError(writeConcernError) }),
      ...(Array.isArray(writeErrors) && { writeErrors: writeErrors.map(statement) }),
    };
  }

  #bulkParts({ result, writeErrors, err }: MongoBulkWriteError): Pick<MongoBulkWriteError, "result"> & Document {
    const like = (object: object, ...parts: unknown[]): any => Reflect.construct(object.constructor, parts);
    const raw = result.getRawResponse() as { writeErrors: Document[]; writeConcernErrors: Document[] };
    const rebuilt = new Map(
      raw.writeErrors.map((one) => {
        const failure = this.#failure(one, one.index);
        return [
          one,
          like(one, { index: one.index, ...failure, errInfo: failure.errInfo, op: this.statements[one.index]?.given }),
        ];
      }),
    );
    const parts = {
      ...pick(raw, COUNTS),
      writeErrors: [...rebuilt.values()],
      writeConcernErrors: raw.writeConcernErrors.map((one) => like(one, this.#writeConcernError(one))),
      upserted: [],
    };
    const copy: BulkWriteResult = Object.assign(like(result, parts, false), { insertedIds: result.insertedIds });
    return {
      writeErrors: [writeErrors].flat().flatMap((one) => rebuilt.get(one) ?? []),
      result: copy,
      ...(err && { err: like(err, this.#writeConcernError(err)) }),
    };
  }

  #writeConcernError(failure: Document): Document {
    const { code, errmsg, errInfo } = this.#fieldsOf(failure);
    return {
      code,
      ...pick(failure, ["codeName"]),
      errmsg: this.#redacted([], code, errmsg).message,
      ...(errInfo && { errInfo: pick(errInfo, OF_WRITE_CONCERN) }),
    };
  }

  /** Of a command, or of its statement at `index`. */
  #failure(failure: Document, index: unknown): Document {
    const { code, errmsg, errInfo, keyPattern, keyValue = {} } = this.#fieldsOf(failure);
    // A bulk error also stands for a lost connection, which has no code.
    if (code === undefined) return { errmsg };
    const named = this.statements[Number(index)];
    // An error that names no statement could be about any.
    const statements = named ? [named] : this.statements;
    const isDuplicate = code === ServerCode.DuplicateKey && keyPattern;
    const { message, keyPaths, showsDetails } = this.#redacted(statements, code, errmsg, isDuplicate && keyPattern);
    const shownValues = Object.fromEntries(Object.entries(keyValue).filter(([path]) => keyPaths.includes(path)));
    return {
      code,
      errmsg: message,
      ...(showsDetails && errInfo && { errInfo }),
      ...(isDuplicate && { keyPattern, keyValue: shownValues }),
    };
  }

  #redacted(statements: SentStatement[], code: unknown, message: unknown, keyPattern?: Document): RedactedError {
    return this.guard.core.call("redactError", {
      statements: statements.map(({ redaction }) => redaction),
      code: Number(code),
      message: String(message).toWellFormed(),
      keyPaths: keyPattern ? Object.keys(keyPattern) : null,
    });
  }

  /** A command that keeps the types of its result's numbers also keeps those of its error, whose code is then an object. */
  #fieldsOf(failure: Document): Document {
    const fields = pick(failure, ["code", "errmsg", "errInfo", "keyPattern", "keyValue"]);
    return typeof fields.code === "object"
      ? { ...asRead(this.guard, serialize(fields)), code: Number(fields.code) }
      : fields;
  }
}

/** The original frames lead to the caller's line, which a new error's may not reach. */
function framesOf({ stack = "", message }: Error): string {
  const start = stack.indexOf(`: ${message}\n    at `);
  return start < 0 ? "" : stack.slice(start + message.length + 2);
}
