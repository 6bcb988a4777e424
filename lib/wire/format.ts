// The numbers of the wire text. `src/value/wire.rs` is the other half, and describes it.

export const enum Tag {
  Doc,
  Array,
  RequestSlot,
  Undefined,
  Function,
  Unusable,
  ConfigSlot,
  Stored,
  Pattern,
  Sum,
  Run,
  FarDate,
  Regex,
}

export const enum Kind {
  Other,
  Count,
  Bool,
  Regex,
  MinKey,
  MaxKey,
  Syntax,
  Text,
}

/** MongoDB's own limit for a document. It also bounds every recursion in the addon. */
export const MOST_LEVELS = 100;
/** About what a 16 MB command can hold. It stops a small object that repeats itself from growing without end. */
export const MOST_VALUES = 1_500_000;
export const MOST_BSON_BYTES = 16 * 1024 * 1024;

export const TOO_DEEP = `is nested more than ${MOST_LEVELS} levels deep, or contains itself`;
export const TOO_MANY = "has more than 1,500,000 values, or too much text for a MongoDB command";
