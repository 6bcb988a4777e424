// Builds the error that a caller gets for one of the driver's. Those hold the server's whole reply and the statements that
// were sent, so nothing of them is passed on but the properties that are named here.

import type { BulkWriteResult, Document, MongoBulkWriteError, MongoError, MongoServerError } from "mongodb";
import { maskAt, showsEverything } from "../../core/masks";
import type { Secrecy, Mask } from "../../core/protocol";
import { serialize } from "../../wire/values";
import { errorClass } from "../driver";
import { asRead, type Guard } from "../guard";
import { pick } from "../options";
import { Code } from "./codes";
import { duplicateKeyMessage, tooManyClauses, safeMessage } from "./messages";

/** What an error may say of one write statement. */
export interface Disclosure {
  /** Null where no field is hidden from the user. */
  secrecy: Secrecy | null;
  /** The statement as the caller gave it. */
  given?: Document;
}

// By class alone: the driver can give one error to several calls, the app's own among them.
const isDriverError = (error: unknown): error is MongoError => errorClass(error, "MongoError") !== undefined;
const isServerError = (error: unknown): error is MongoServerError =>
  errorClass(error, "MongoServerError") !== undefined;
const isBulkError = (error: unknown): error is MongoBulkWriteError =>
  errorClass(error, "MongoBulkWriteError") !== undefined;

const OF_REPLY = ["ok", "index", "codeName", "operationTime", "$clusterTime", "topologyVersion"];
const OF_FAILED_CONNECTION = ["code", "errno", "syscall", "address", "port", "beforeHandshake"];
const OF_WRITE_CONCERN = ["wtimeout", "writeConcern"];
const COUNTS = ["ok", "nInserted", "nUpserted", "nMatched", "nModified", "nRemoved", "insertedIds"];

/**
 * `statements` are those of a write command: one for each, or one for all. An error that is not the driver's, such as the
 * reason of the caller's signal, stays as it is.
 */
export function safeError(guard: Guard, error: unknown, statements?: Disclosure[]): unknown {
  if (!isDriverError(error)) return error;
  const safe = new Rebuilder(guard, statements).error(error);
  const own = tooManyClauses(Number(error.code), error.message);
  return own ? Object.assign(own, { cause: safe }) : safe;
}

class Rebuilder {
  constructor(
    private readonly guard: Guard,
    private readonly statements: Disclosure[] | undefined,
  ) {}

  /** A new one, since the old one has its message in its stack too. */
  error(error: Error): Error {
    const made = isServerError(error) ? this.#serverError(error) : this.#clientError(error);
    made.stack = `${made.name}: ${made.message}${framesOf(error)}`;
    if (isDriverError(error)) for (const label of error.errorLabels) (made as MongoError).addErrorLabel(label);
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
    const others = new Rebuilder(this.guard, [{ secrecy: HIDES_ALL }]);
    const servers = Array.from(description.servers as Map<string, Document>, ([address, server]) => {
      return [address, copy(server, { error: server.error && others.error(server.error) })] as const;
    });
    return copy(description, { servers: new Map(servers) });
  }

  #serverError(error: MongoServerError): MongoServerError {
    const isOfWriteConcern = error.name === "MongoWriteConcernError";
    const bulk = isBulkError(error) ? this.#bulkParts(error) : undefined;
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
          like(one, { index: one.index, ...failure, errInfo: failure.errInfo, op: this.#at(one.index)?.given }),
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
      errmsg: safeMessage(code, errmsg),
      ...(errInfo && { errInfo: pick(errInfo, OF_WRITE_CONCERN) }),
    };
  }

  /** Of a command, or of its statement at `index`. */
  #failure(failure: Document, index: unknown): Document {
    const { code, errmsg, errInfo, keyPattern, keyValue = {} } = this.#fieldsOf(failure);
    // A bulk error also stands for a lost connection, which has no code.
    if (code === undefined) return { errmsg };
    const secrecy = this.#at(index)?.secrecy;
    if (code !== Code.DuplicateKey) {
      const isExplained = code === Code.DocumentValidationFailure && secrecy === null && errInfo;
      return { code, errmsg: safeMessage(code, errmsg, secrecy), ...(isExplained && { errInfo }) };
    }
    const isShown = (path: string): boolean => secrecy === null || (!!secrecy && showsKey(secrecy.shown, path));
    const showsAll = keyPattern ? Object.keys(keyPattern).every(isShown) : secrecy === null;
    const values = Object.fromEntries(Object.entries(keyValue).filter(([path]) => isShown(path)));
    return { code, errmsg: duplicateKeyMessage(errmsg, showsAll), ...(keyPattern && { keyPattern, keyValue: values }) };
  }

  /** A command that keeps the types of its result's numbers also keeps those of its error, whose code is then an object. */
  #fieldsOf(failure: Document): Document {
    const fields = pick(failure, ["code", "errmsg", "errInfo", "keyPattern", "keyValue"]);
    return typeof fields.code === "object"
      ? { ...asRead(this.guard, serialize(fields)), code: Number(fields.code) }
      : fields;
  }

  /** An error that names no statement could be about any. */
  #at(index: unknown): Disclosure | undefined {
    const { statements } = this;
    if (!statements || statements.length === 1) return statements?.[0];
    return statements[Number(index)] ?? { secrecy: statements.some(({ secrecy }) => secrecy) ? HIDES_ALL : null };
  }
}

const HIDES_ALL: Secrecy = { shown: { rest: false, exceptions: [] }, touchesHidden: true, hidesStamp: false };

/** They lead to the caller's own line, which those of a new error may no longer reach. */
function framesOf({ stack = "", message }: Error): string {
  const start = stack.indexOf(`: ${message}\n    at `);
  return start < 0 ? "" : stack.slice(start + message.length + 2);
}

/** A numeric part may be a position, so all around it must be shown. */
function showsKey(shown: Mask, path: string): boolean {
  // A text index's key is made of words from the fields that it covers.
  if (path.startsWith("_fts")) return false;
  const parts = path.split(".");
  const end = parts.findIndex((part, index) => index > 0 && /^\d+$/.test(part));
  return showsEverything(maskAt(shown, end < 0 ? parts : parts.slice(0, end)));
}
