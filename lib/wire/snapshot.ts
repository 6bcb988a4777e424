import { QueryError } from "../errors";
import { MOST_LEVELS, MOST_VALUES, TOO_DEEP, TOO_MANY } from "./format";
import {
  classify,
  documentOf,
  entriesOf,
  isSpecialKey,
  keyFault,
  primitiveFault,
  Scalar,
  Unusable,
  unwrapped,
} from "./values";

/** The driver sends `undefined` as null, or drops the field. In a filter it is kept, for the core to refuse. */
type OnUndefined = "null" | "drop" | "keep";

interface SnapshotOptions {
  onUndefined?: OnUndefined;
  isForSchema?: boolean;
}

/** A schema library can take a second to reject this many. `src/judge/stored.rs` has the same limit. */
const MOST_FOR_SCHEMA = 250_000;

/**
 * A private copy of what the driver would send for `value`. A write checks the copy and sends the copy,
 * so no getter and no later change can come between the two.
 */
export function snapshot<T>(
  value: T,
  path: string,
  { onUndefined = "null", isForSchema = false }: SnapshotOptions = {},
): T {
  const trail: (string | number)[] = [];
  let budget = MOST_VALUES;

  function refuse(reason: string, below = trail): never {
    const place = below.map((key) => (typeof key === "number" ? `[${key}]` : `.${key}`)).join("");
    throw new QueryError("INVALID_QUERY", `the value ${reason}`, path + place);
  }

  function part(key: string | number, item: unknown): unknown {
    if (trail.push(key) > MOST_LEVELS) refuse(TOO_DEEP, []);
    const result = copy(item);
    trail.pop();
    return result;
  }

  function copy(given: unknown): unknown {
    if (--budget < 0) refuse(TOO_MANY, []);
    if (given === undefined && onUndefined === "keep") return given;
    const item = (typeof given === "object" ? unwrapped(given) : given) ?? null;
    if (item === null) return null;
    if (typeof item !== "object") {
      const fault = primitiveFault(item);
      return fault ? refuse(fault) : item;
    }
    if (Array.isArray(item)) return Array.from(item, (element, index) => part(index, element));
    const leaf = classify(item);
    if (leaf instanceof Scalar) return leaf.value;
    if (leaf instanceof Unusable) refuse(leaf.reason);
    const entries = entriesOf(item).filter(([, field]) => field !== undefined || onUndefined !== "drop");
    for (const entry of entries) {
      const fault = keyFault(entry[0]);
      entry[1] = fault ? refuse(fault) : part(entry[0], entry[1]);
    }
    return entries.some(([key]) => isSpecialKey(key)) ? documentOf(entries) : Object.fromEntries(entries);
  }

  const result = copy(value) as T;
  if (!isForSchema || MOST_VALUES - budget <= MOST_FOR_SCHEMA) return result;
  throw new QueryError("TOO_LARGE", "a schema can be shown at most 250,000 values of one document", path);
}

/**
 * A copy of a snapshot, or of what the core gave, for a schema or a validator. They know only objects, so
 * the Maps that stand for some documents become objects here.
 */
export function asObjects<T>(value: T): T {
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map(asObjects) as T;
  const leaf = classify(value);
  if (leaf) return leaf instanceof Scalar ? (leaf.value as T) : value;
  return Object.fromEntries(entriesOf(value).map(([key, field]) => [key, asObjects(field)])) as T;
}
