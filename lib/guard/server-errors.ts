// The server quotes stored values in some errors, and the driver adds the statement, which has them too.

import type { Document, MongoBulkWriteError, MongoServerError } from "mongodb";
import { maskAt, showsEverything } from "../paths";
import type { Secrecy, Shown } from "../protocol";
import { serialize } from "../wire/values";
import { COLLATION_REFUSAL } from "./collation";
import { asRead, type Guard } from "./guard";
import { pick } from "./options";
import { isBulkError, isDriverError, isServerError, serverErrorLike } from "./driver";

export const DUPLICATE_KEY = 11000;
const OBJECT_TOO_LARGE = 10334;

/** The update cannot be applied. These quote only `_id` and the field that it touches. */
const ABOUT_TOUCHED_FIELDS = new Set([2, 9, 14, 28, 40, 52, 54, 55, 56, 57, 66]);
/** These are about the command, the session or the server, and quote no document. */
// prettier-ignore
const ABOUT_NO_DOCUMENT = new Set([
  6, 7, 13, 18, 20, 24, 26, 43, 50, 61, 64, 72, 79, 89, 91, 100, 112, 166, 189, 224, 225, 244, 246, 251, 262, 263, 323,
  9001, 10107, 11600, 11601, 11602, 13435, 13436,
]);

/** The server is going down, or is not the primary any more. */
const ABOUT_ELECTIONS = new Set([6, 7, 43, 89, 91, 134, 175, 189, 262, 9001, 10107, 11600, 11602, 13435, 13436]);

/** Whether the same read may succeed in a moment. */
export function isOutage(error: unknown): boolean {
  if (isServerError(error)) return ABOUT_ELECTIONS.has(Number(error.code));
  return isDriverError(error) && /^Mongo(Network|PoolCleared)/.test(error.name);
}

/** A change stream's error can tell of a hidden document: its size, or a resume token, which spells out its `_id`. */
export function withoutEventDetails(error: unknown): unknown {
  if (!isServerError(error)) return error;
  const errmsg =
    error.code === OBJECT_TOO_LARGE
      ? "the two images of a change do not fit in 16 MB together"
      : error.message.replace(/[\dA-F]{32,}/g, "(left out)");
  return errmsg === error.message ? error : rebuilt(error, { errmsg });
}

/** A statement's error as the driver's own single write would throw it, without what the user may not read. */
export function withoutHidden(error: unknown, secrecy: Secrecy | null): unknown {
  if (!isServerError(error) || error.name === "MongoWriteConcernError") return error;
  const single = isBulkError(error) ? asSingle(error) : error;
  const code = Number(single.code);
  if (!secrecy || ABOUT_NO_DOCUMENT.has(code)) return single;
  if (code === 241 && single.message.includes(COLLATION_REFUSAL)) return rebuilt(single, { errmsg: COLLATION_REFUSAL });
  if (ABOUT_TOUCHED_FIELDS.has(code) && !secrecy.touchesHidden) return single;
  if (code === DUPLICATE_KEY) return duplicateKey(single, secrecy.shown);
  const errmsg =
    code === 121
      ? "Document failed validation"
      : `the server refused the write with code ${code}. Its message is left out, as it can quote a hidden field`;
  return rebuilt(single, { errmsg });
}

/** A command that keeps the types of its result's numbers also keeps those of its error, whose code is then an object. */
export function withUsualNumbers(guard: Guard, error: unknown): unknown {
  if (!isServerError(error) || typeof error.code !== "object") return error;
  return Object.assign(
    error,
    asRead(guard, serialize(pick(error, ["code", "ok", "keyPattern", "keyValue", "errInfo"]))),
  );
}

function asSingle(error: MongoBulkWriteError): MongoServerError {
  const [first] = [error.writeErrors].flat();
  return rebuilt(error, { errmsg: error.message, ...(first?.errInfo && { errInfo: first.errInfo }) });
}

function duplicateKey(error: MongoServerError, shown: Shown): MongoServerError {
  const { keyPattern, keyValue = {} } = error as { keyPattern?: Document; keyValue?: Document };
  // A text index's key is made of words from the fields that it covers.
  const isShown = (path: string): boolean => !path.startsWith("_fts") && showsPath(shown, path.split("."));
  if (keyPattern && Object.keys(keyPattern).every(isShown)) return error;
  const errmsg = error.message.split(/ (?:collation|dup key): /, 1)[0];
  const values = Object.fromEntries(Object.entries(keyValue).filter(([path]) => isShown(path)));
  return rebuilt(error, keyPattern ? { errmsg, keyPattern, keyValue: values } : { errmsg });
}

/** A numeric part may be a position, so all around it must be shown. */
function showsPath(shown: Shown, parts: string[]): boolean {
  const end = parts.findIndex((part, index) => index > 0 && /^\d+$/.test(part));
  return showsEverything(maskAt(shown, end < 0 ? parts : parts.slice(0, end)));
}

/** A new error, since the old one has its message in its stack too. */
function rebuilt(error: MongoServerError, fields: Document): MongoServerError {
  const { code, codeName, errorLabels } = error;
  return serverErrorLike(error, { code, ...(codeName && { codeName }), errorLabels, ...fields });
}
