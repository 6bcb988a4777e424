import { BSON } from "mongodb";
import { QueryError } from "../errors";
import { classify, entriesOf } from "./values";

/** A reader of Extended JSON would turn an object with one of these keys into another value. */
// prettier-ignore
const TYPE_KEYS = new Set([
  "$oid", "$date", "$binary", "$uuid", "$symbol", "$code", "$timestamp", "$regularExpression", "$dbPointer",
  "$numberInt", "$numberLong", "$numberDouble", "$numberDecimal", "$minKey", "$maxKey", "$undefined",
]);

/** Plain numbers stay readable. Everything else is canonical, because the relaxed form rounds a Long. */
export function toExtendedJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(toExtendedJson).join(",")}]`;
  if (typeof value === "number" && !(Math.abs(value) <= Number.MAX_SAFE_INTEGER && !Object.is(value, -0))) {
    return BSON.EJSON.stringify(new BSON.Double(value), { relaxed: false });
  }
  if (value === null || (typeof value !== "object" && typeof value !== "bigint")) return JSON.stringify(value);
  if (value instanceof Uint8Array) return toExtendedJson(new BSON.Binary(value));
  if (typeof value === "bigint" || classify(value)) return BSON.EJSON.stringify(value, { relaxed: false });
  const fields = entriesOf(value).map(([key, field]) => {
    if (TYPE_KEYS.has(key)) {
      throw new QueryError("INVALID_QUERY", `Extended JSON cannot hold an object with the key ${key}; use pipeline()`);
    }
    return `${JSON.stringify(key)}:${toExtendedJson(field)}`;
  });
  return `{${fields.join(",")}}`;
}
