// The driver's methods that the guard lacks. Each is there to say why, so that nobody meets "is not a function".

import { QueryError } from "../../errors";
import { UNSAFE } from "../options";

const ADMINISTRATION = "it manages or describes the database, and no role applies to that. Use the driver's own";
const UNCHECKED = "it would reach the server unchecked";
const TAILING = "a guarded read is a pipeline, which cannot be tailed or given the flags of a find";
const PER_COLLECTION = "roles belong to collections, so call it on one";

/** By name. `true` is for a method that gives a promise, which is then rejected. */
type Reasons = Record<string, readonly [reason: string, isAsync?: boolean]>;

const each = (names: string, ...refusal: Reasons[string]): Reasons =>
  Object.fromEntries(names.split(" ").map((name) => [name, refusal]));

export const OF_DB: Reasons = {
  ...each(
    "createCollection renameCollection dropCollection dropDatabase collections createIndex",
    ADMINISTRATION,
    true,
  ),
  ...each("stats removeUser setProfilingLevel profilingLevel indexInformation", ADMINISTRATION, true),
  ...each("admin listCollections", ADMINISTRATION),
  command: [UNCHECKED, true],
  runCursorCommand: [UNCHECKED],
  ...each("aggregate watch", PER_COLLECTION),
};

export const OF_COLLECTION: Reasons = {
  ...each("rename drop options isCapped createIndex createIndexes dropIndex dropIndexes", ADMINISTRATION, true),
  ...each("indexes indexExists indexInformation", ADMINISTRATION, true),
  ...each("createSearchIndex createSearchIndexes dropSearchIndex updateSearchIndex", ADMINISTRATION, true),
  ...each("listIndexes listSearchIndexes", ADMINISTRATION),
  ...each("initializeOrderedBulkOp initializeUnorderedBulkOp", `${UNCHECKED}. Give the operations to bulkWrite`),
};

export const OF_CURSOR: Reasons = { explain: [UNSAFE.get("explain")!, true], addCursorFlag: [TAILING] };

export const OF_FIND_CURSOR: Reasons = {
  ...Object.fromEntries(["min", "max", "returnKey", "showRecordId"].map((name) => [name, [UNSAFE.get(name)!]])),
  addQueryModifier: [`${UNCHECKED}. Use the cursor's own methods`],
  maxAwaitTimeMS: [TAILING],
};

export const OF_AGGREGATION_CURSOR: Reasons = { out: [UNSAFE.get("out")!] };

export function refuseMethods<T>(
  { prototype }: { prototype: T },
  reasons: Reasons,
  onRefusal?: (self: T, method: string, error: QueryError) => void,
): void {
  for (const [name, [reason, isAsync]] of Object.entries(reasons)) {
    const value = function (this: T): Promise<never> {
      const error = new QueryError("UNSUPPORTED_METHOD", `${name} is not supported under the guard: ${reason}`);
      onRefusal?.(this, name, error);
      if (isAsync) return Promise.reject(error);
      throw error;
    };
    Object.defineProperty(prototype, name, { value, writable: true, configurable: true });
  }
}
