// Options are allowed by list, and none is dropped in silence.

import type { ClientSession } from "mongodb";
import { QueryError } from "../errors";
import { snapshot } from "../wire/snapshot";
import { entriesOf, isPlain } from "../wire/values";

export type Options = { session?: ClientSession; signal?: AbortSignal } & Record<string, any>;

const COMMAND = ["session", "maxTimeMS", "timeoutMS", "comment", "signal", "ignoreUndefined"];
export const DECODING = [
  "promoteLongs",
  "promoteValues",
  "promoteBuffers",
  "useBigInt64",
  "bsonRegExp",
  "enableUtf8Validation",
];
export const LOOKUP = [...COMMAND, "readPreference", "readConcern"];
/** These say what the caller's own filter, sort and update mean. */
export const SEMANTIC = ["collation", "let"];
const QUERY = [...SEMANTIC, "hint"];
const READ = [...LOOKUP, ...DECODING, ...QUERY, "batchSize", "allowDiskUse", "strategy", "permitted"];
const FIND = [...READ, "sort", "skip", "limit", "projection"];
/** As on the driver, a write goes to the primary whatever its `readPreference`. */
const WRITE = [...COMMAND, "writeConcern", "readPreference"];
const STORE = [...WRITE, "bypassDocumentValidation"];
const CHANGE = [...STORE, ...QUERY, "upsert"];
const RETURN = [...DECODING, "sort", "projection", "includeResultMetadata"];
/** Those of a `watch` that go to the driver's own change stream. */
// prettier-ignore
export const STREAMING = [
  "resumeAfter", "startAfter", "startAtOperationTime", "batchSize", "maxAwaitTimeMS", "session", "maxTimeMS", "timeoutMS",
  "comment", "readPreference", "readConcern",
];
const IMAGES: Record<string, string[]> = {
  fullDocument: ["default", "updateLookup", "whenAvailable", "required"],
  fullDocumentBeforeChange: ["off", "whenAvailable", "required"],
};

const OF_READS = {
  find: FIND,
  findOne: FIND,
  countDocuments: [...READ, "skip", "limit"],
  count: [...READ, "skip", "limit"],
  estimatedDocumentCount: LOOKUP,
  distinct: READ,
  aggregate: [...READ, "prefilter", "cursor"],
};
/** They ask what the policy says, whatever the mode. */
const OF_QUESTIONS = {
  accessFilter: LOOKUP,
  explainAccess: LOOKUP,
  explainQuery: LOOKUP,
  permissions: LOOKUP,
  canInsert: COMMAND,
  explainInsert: COMMAND,
};
const OF_WRITES = {
  insertOne: STORE,
  insertMany: [...STORE, "ordered"],
  bulkWrite: [...STORE, "ordered", "let"],
  updateOne: [...CHANGE, "arrayFilters", "sort"],
  updateMany: [...CHANGE, "arrayFilters"],
  replaceOne: [...CHANGE, "sort"],
  findOneAndUpdate: [...CHANGE, ...RETURN, "arrayFilters", "returnDocument"],
  findOneAndReplace: [...CHANGE, ...RETURN, "returnDocument"],
  deleteOne: [...WRITE, ...QUERY],
  deleteMany: [...WRITE, ...QUERY],
  findOneAndDelete: [...WRITE, ...QUERY, ...RETURN],
};
const OF_WATCH = [...STREAMING, ...DECODING, ...Object.keys(IMAGES), "collation"];
const ALLOWED = { ...OF_READS, ...OF_QUESTIONS, ...OF_WRITES, watch: OF_WATCH };

export type Method = keyof typeof ALLOWED;

export const isRead = (method: string): boolean => Object.hasOwn(OF_READS, method);
export const isWrite = (method: string): boolean => Object.hasOwn(OF_WRITES, method);
export const isQuestion = (name: PropertyKey): name is keyof typeof OF_QUESTIONS => Object.hasOwn(OF_QUESTIONS, name);

export function runsValidators(method: Method): boolean {
  return isWrite(method) || ["permissions", "canInsert", "explainInsert"].includes(method);
}

const INDEX_LEAK = "an index's keys and bounds can reveal hidden fields";
export const UNSAFE = new Map([
  ["explain", "its statistics describe hidden documents"],
  ["showRecordId", "record ids reveal hidden documents"],
  ["showExpandedEvents", "its events describe indexes and validators, which can quote hidden fields"],
  ["out", "it writes without the write checks"],
  ...["min", "max", "returnKey"].map((name) => [name, INDEX_LEAK] as const),
]);

/** Switches that are not taken. Libraries pass them as false, which asks for nothing. */
// prettier-ignore
const OFF_BY_DEFAULT = new Set([
  "showRecordId", "returnKey", "tailable", "awaitData", "noCursorTimeout", "allowPartialResults", "singleBatch",
  "checkKeys", "forceServerObjectId", "showExpandedEvents", "rawData", "upsert",
]);

export function optionsOf(method: string): readonly string[] {
  return Object.hasOwn(ALLOWED, method) ? ALLOWED[method as Method] : READ;
}

/** Whether the option is one of `names`, or one of the driver's that must be refused. */
export function isHeeded(name: string, names: readonly string[]): boolean {
  return names.includes(name) || UNSAFE.has(name) || (OFF_BY_DEFAULT.has(name) && name !== "upsert");
}

/** The options that are set, in an object of their own. `taker` is for the error about one that is not among `names`. */
export function checked(given: unknown, names: readonly string[], taker: string, at: string): Options {
  if (given === undefined || given === null) return {};
  if (typeof given !== "object" || Array.isArray(given))
    throw new QueryError("INVALID_QUERY", "expected an object", at);
  const options: Options = {};
  for (const [name, original] of Object.entries(given)) {
    if (original === undefined) continue;
    const path = `${at}.${name}`;
    if (!names.includes(name)) {
      if (original === false && OFF_BY_DEFAULT.has(name)) continue;
      const danger = UNSAFE.get(name);
      if (danger) throw new QueryError("UNSAFE_QUERY", `${name} is refused: ${danger}`, path);
      throw new QueryError(
        "UNSUPPORTED_OPTION",
        `${taker} does not take this option; it takes ${names.join(", ")}`,
        path,
      );
    }
    const value = privateCopy(name, original, path);
    if (isUsed(name, value, path)) options[name] = value;
  }
  return options;
}

/** Throws for a value that the option cannot have. False for one that the server takes as none. */
function isUsed(name: string, value: any, path: string): boolean {
  const expected = (what: string): QueryError => new QueryError("INVALID_QUERY", `expected ${what}`, path);
  const isObject = typeof value === "object" && !Array.isArray(value);
  switch (name) {
    case "readConcern":
      if ((value?.level ?? value) !== "available") return true;
      throw new QueryError(
        "UNSAFE_QUERY",
        "available is refused: on a sharded cluster it reads stale copies, with their old owners",
        path,
      );
    case "prefilter":
    case "upsert":
      if (typeof value === "boolean") return true;
      throw expected("true or false");
    case "collation":
      if (isObject) return value !== null && entriesOf(value).length > 0;
      throw expected('an object, as in { locale: "en", strength: 2 }');
    case "hint":
      if (isObject || typeof value === "string") return Boolean(value);
      throw expected("an index's name or key");
    case "fullDocument":
    case "fullDocumentBeforeChange":
      if (IMAGES[name]!.includes(value)) return true;
      throw expected(`one of ${IMAGES[name]!.join(", ")}`);
    default:
      return true;
  }
}

/** These are read more than once: here and by the driver, or for several commands. */
function privateCopy(name: string, value: any, path: string): any {
  if (typeof value !== "object" || value === null) return value;
  if (name === "comment" || name === "hint") return snapshot(value, path);
  if (name === "arrayFilters") return snapshot(value, name, { onUndefined: "keep" });
  if (name === "readConcern") return { level: value.level };
  const isSettings = name === "writeConcern" || name === "collation" || (name === "readPreference" && isPlain(value));
  return isSettings ? snapshot(value, path, { onUndefined: "drop" }) : value;
}

export function pick(options: Options, names: readonly string[]): Options {
  const picked: Options = {};
  for (const name of names) if (options[name] !== undefined) picked[name] = options[name];
  return picked;
}
