import { BSON, type Document } from "mongodb";
import { QueryError } from "../errors";
import { MOST_BSON_BYTES, MOST_VALUES } from "./format";
import { classify, copyScalar, entriesOf, tooLarge } from "./values";

/** A reader of Extended JSON would turn an object with one of these keys into another value. */
// prettier-ignore
const TYPE_KEYS = new Set([
  "$oid", "$date", "$binary", "$uuid", "$symbol", "$code", "$timestamp", "$regularExpression", "$dbPointer",
  "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal", "$minKey", "$maxKey", "$undefined", "_bsontype",
]);

/** What a value is to the server. Only among a filter's operators is `$regex` a pattern. */
const enum Context {
  Stages,
  Filter,
  Data,
}

const HOLDS_FILTER = new Set(["$match", "query", "restrictSearchWithMatch"]);
const HOLDS_STAGES = new Set(["$lookup", "$unionWith", "$graphLookup", "$geoNear", "pipeline"]);
const STAYS_FILTER = new Set(["$and", "$or", "$nor", "$not", "$elemMatch", "$all"]);

/** Text that `EJSON.parse` with `relaxed: false` turns into a pipeline of the same meaning, or an error. */
export function toExtendedJson(pipeline: Document[]): string {
  let [length, values] = [0, 0];
  const counted = (text: string): string => {
    if ((length += text.length) > 4 * MOST_BSON_BYTES || ++values > MOST_VALUES) throw tooLarge();
    return text;
  };

  function write(value: unknown, context: Context, parent = ""): string {
    if (Array.isArray(value)) return `[${value.map((item) => write(item, context)).join(",")}]`;
    if (typeof value !== "object" || value === null || classify(value)) return counted(scalarText(value));
    const entries = entriesOf(value);
    requireReadable(value, entries, context);
    const fields = entries.map(([key, field]) => {
      // As a string, it would make the reader take the whole object for one pattern, and drop the other operators.
      const isPattern = key === "$regex" && typeof field === "string";
      const text = isPattern ? counted(patternText(field)) : write(field, contextOf(key, field, context, parent), key);
      return `${counted(JSON.stringify(key))}:${text}`;
    });
    return `{${fields.join(",")}}`;
  }

  return write(pipeline, Context.Stages);
}

function contextOf(key: string, value: unknown, holder: Context, parent: string): Context {
  if (holder === Context.Stages) {
    if (key === "$facet" || parent === "$facet" || HOLDS_STAGES.has(key)) return Context.Stages;
    return HOLDS_FILTER.has(key) ? Context.Filter : Context.Data;
  }
  if (holder === Context.Data || key.startsWith("$")) return STAYS_FILTER.has(key) ? holder : Context.Data;
  const isObject = typeof value === "object" && value !== null && !Array.isArray(value);
  return isObject && entriesOf(value)[0]?.[0].startsWith("$") ? Context.Filter : Context.Data;
}

function requireReadable(document: object, entries: [string, unknown][], context: Context): void {
  const refuse = (what: string): never => {
    throw new QueryError("INVALID_QUERY", `Extended JSON cannot hold ${what}; use pipeline()`);
  };
  const keys = entries.map(([key]) => key);
  for (const [key, value] of entries) {
    const isText =
      key === "$regex" && typeof value === "string" && (context !== Context.Filter || value.includes("\0"));
    if (TYPE_KEYS.has(key) || isText) refuse(`an object with the key ${key}`);
  }
  if (document instanceof Map && Object.keys(Object.fromEntries(entries)).some((key, at) => key !== keys[at])) {
    refuse("the order of these fields, since JavaScript puts numeric names first");
  }
  // The reader makes a DBRef of it, which has an order of its own and splits a name at its dot.
  if (keys.includes("$ref") && keys.includes("$id")) {
    const isInOrder = keys[0] === "$ref" && keys[1] === "$id" && [-1, 2].includes(keys.indexOf("$db"));
    if (!isInOrder || String(entries[0]![1]).includes(".")) refuse("this object with the keys $ref and $id");
  }
}

function patternText(pattern: string): string {
  return JSON.stringify({ $regularExpression: { pattern, options: "" } });
}

/** 32-bit integers and fractions stay readable. The reader would give any other number another type or value. */
function scalarText(value: unknown): string {
  if (
    typeof value === "number" &&
    !Object.is(value, value | 0) &&
    (Number.isInteger(value) || !Number.isFinite(value))
  ) {
    return BSON.EJSON.stringify(new BSON.Double(value), { relaxed: false });
  }
  if (value === null || (typeof value !== "object" && typeof value !== "bigint")) return JSON.stringify(value);
  // The driver sends a RegExp with other flags than its own.
  const isSentOtherwise = value instanceof RegExp || value instanceof Uint8Array;
  return BSON.EJSON.stringify(isSentOtherwise ? copyScalar(value) : value, { relaxed: false });
}
