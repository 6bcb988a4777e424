// `undefined` in a caller's filter or stages. The driver sends it as null, or under `ignoreUndefined` drops its key. It is
// often a value that went missing, so it gets that meaning only where that is known to do no harm.

import { QueryError } from "../errors";
import { NO_TEXT } from "./encode";
import { Tag } from "./format";

export interface QueryUse {
  /** `findOne` is any read with a limit of 1. */
  action: "find" | "findOne" | "write" | "upsert";
  ignoreUndefined: boolean;
}

/** Where a value stands in a filter. */
interface Position {
  path: string;
  /** Empty above the first field. */
  field: string;
  /** Nothing inside an expression or the like, where no more is known. */
  operator: string | undefined;
  isNegated: boolean;
}

const LISTS = new Set(["$and", "$or", "$nor", "$in", "$nin", "$all"]);
const OPERATORS = new Set([...LISTS, "$not", "$elemMatch", "$eq", "$ne", "$gt", "$gte", "$lt", "$lte"]);
const NEGATIONS = new Set(["$nor", "$not", "$ne", "$nin"]);

/** The wire text of the filter or the stages at `path`, as the driver would send them. */
export function withoutUndefined(text: string, path: string, use: QueryUse): string {
  if (text === NO_TEXT || !text.includes(NO_TEXT)) return text;

  function requireHarmless(position: Position, isDropped: boolean): void {
    if (isDropped ? mayDrop(position, use) : mayBeNull(position, use)) return;
    const reason = `the filter could match more than was meant, at ${position.path}: the value is undefined`;
    throw new QueryError("INVALID_QUERY", `${reason}; leave the property out, or use null`, position.path);
  }

  function sent(wire: unknown, position: Position): unknown {
    if (isUndefined(wire)) return (requireHarmless(position, false), null);
    if (!Array.isArray(wire)) return wire;
    const [tag, ...parts] = wire as unknown[];
    if (tag === Tag.Array) return [tag, ...parts.map((item, index) => sent(item, elementOf(position, index)))];
    if (tag !== Tag.Doc) return wire;
    const document: unknown[] = [tag];
    for (let index = 0; index < parts.length; index += 2) {
      const [key, value] = [parts[index] as string, parts[index + 1]];
      if (use.ignoreUndefined && isUndefined(value)) requireHarmless(propertyOf(position, key), true);
      else document.push(key, sent(value, propertyOf(position, key)));
    }
    return document;
  }

  return JSON.stringify(sent(JSON.parse(text), { path, field: "", operator: "$and", isNegated: false }));
}

function isUndefined(wire: unknown): boolean {
  return Array.isArray(wire) && wire[0] === Tag.Undefined;
}

function elementOf(position: Position, index: number): Position {
  const operator = LISTS.has(position.operator ?? "") ? "$eq" : undefined;
  return { ...position, path: `${position.path}[${index}]`, operator };
}

function propertyOf({ path: above, field, operator, isNegated }: Position, key: string): Position {
  const path = `${above}.${key}`;
  if (key === "$match" && !operator) return { path, field: "", operator, isNegated };
  if (!key.startsWith("$"))
    return { path, field: field ? `${field}.${key}` : key, operator: operator && "$eq", isNegated };
  const known = operator && OPERATORS.has(key) ? key : undefined;
  return { path, field, operator: known, isNegated: isNegated !== NEGATIONS.has(key) };
}

function mayBeNull({ field, operator, isNegated }: Position, { action }: QueryUse): boolean {
  if (action === "find") return true;
  if (action === "upsert" || !operator) return false;
  // It excludes less than was meant. That picks out no document, but would let a write reach one more.
  if (isNegated) return action === "findOne";
  // These match nothing. Any other test would match the documents that lack the field.
  return field === "_id" || operator === "$gt" || operator === "$lt";
}

function mayDrop({ field, operator, isNegated, path }: Position, { action }: QueryUse): boolean {
  // Without its `_id`, a filter for one document is one for all.
  if (action === "find") return field !== "_id" || !path.endsWith("._id");
  return action === "findOne" && isNegated && (operator === "$ne" || operator === "$nin");
}
