// Options are allowed by list, and none is dropped in silence.

import type { ClientSession } from "mongodb";
import { QueryError } from "../errors";
import { snapshot } from "../wire/snapshot";
import { isPlain } from "../wire/values";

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
const LOOKUP = [...COMMAND, "readPreference", "readConcern"];
const READ = [...LOOKUP, ...DECODING, "batchSize", "allowDiskUse", "let", "strategy"];
const WRITE = [...COMMAND, "writeConcern"];
const STORE = [...WRITE, "bypassDocumentValidation"];
const RETURN = [...DECODING, "sort", "projection", "includeResultMetadata"];

const ALLOWED = {
  find: [...READ, "sort", "skip", "limit", "projection"],
  countDocuments: [...READ, "skip", "limit"],
  distinct: READ,
  aggregate: READ,
  accessFilter: LOOKUP,
  explainAccess: LOOKUP,
  insertOne: STORE,
  insertMany: [...STORE, "ordered"],
  updateOne: [...STORE, "upsert", "arrayFilters", "sort"],
  updateMany: [...STORE, "upsert", "arrayFilters"],
  replaceOne: [...STORE, "upsert", "sort"],
  findOneAndUpdate: [...STORE, ...RETURN, "upsert", "arrayFilters", "returnDocument"],
  findOneAndReplace: [...STORE, ...RETURN, "upsert", "returnDocument"],
  deleteOne: WRITE,
  deleteMany: WRITE,
  findOneAndDelete: [...WRITE, ...RETURN],
};

export type Method = keyof typeof ALLOWED;

const INDEX_LEAK = "an index's order and bounds can reveal hidden fields";
const UNSAFE = new Map([
  ["collation", "it would change which documents the roles match"],
  ["explain", "its statistics describe hidden documents"],
  ["showRecordId", "record ids reveal hidden documents"],
  ["out", "it writes without the write checks"],
  ...["hint", "min", "max", "returnKey"].map((name) => [name, INDEX_LEAK] as const),
]);

/** The options that are set, in an object of their own. */
export function allowed(method: Method, given: unknown): Options {
  if (given === undefined || given === null) return {};
  if (typeof given !== "object" || Array.isArray(given))
    throw new QueryError("INVALID_QUERY", "expected an object", "options");
  const options: Options = {};
  for (const [name, original] of Object.entries(given)) {
    if (original === undefined) continue;
    const value = privateCopy(name, original);
    const danger = UNSAFE.get(name);
    if (danger) throw new QueryError("UNSAFE_QUERY", `${name} is refused: ${danger}`, `options.${name}`);
    if (!ALLOWED[method].includes(name)) {
      const message = `a guarded ${method} does not take this option; it takes ${ALLOWED[method].join(", ")}`;
      throw new QueryError("UNSUPPORTED_OPTION", message, `options.${name}`);
    }
    if (name === "readConcern" && (value?.level ?? value) === "available") {
      const message = "available is refused: on a sharded cluster it reads stale copies, with their old owners";
      throw new QueryError("UNSAFE_QUERY", message, "options.readConcern");
    }
    if (name === "upsert" && typeof value !== "boolean") {
      throw new QueryError("INVALID_QUERY", "expected true or false", "options.upsert");
    }
    options[name] = value;
  }
  return options;
}

/** These are read more than once: here and by the driver, or for several commands. */
function privateCopy(name: string, value: any): any {
  if (typeof value !== "object" || value === null) return value;
  if (name === "comment") return snapshot(value, "options.comment");
  if (name === "arrayFilters") return snapshot(value, name, { onUndefined: "keep" });
  if (name === "readConcern") return { level: value.level };
  const isSettings = name === "writeConcern" || (name === "readPreference" && isPlain(value));
  return isSettings ? snapshot(value, `options.${name}`, { onUndefined: "drop" }) : value;
}

export function pick(options: Options, names: readonly string[]): Options {
  const picked: Options = {};
  for (const name of names) if (options[name] !== undefined) picked[name] = options[name];
  return picked;
}
