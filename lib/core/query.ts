// Converts each form of a query or an update that the driver accepts to the one that the core reads.

import { types } from "node:util";
import { docText, type Encoder, hidesFields, Mode, modeOfSkip, modeUnder, NO_TEXT } from "../wire/encode";
import { MOST_VALUES, Tag } from "../wire/format";
import { type QueryUse, withoutUndefined } from "../wire/undefined";
import { classify, entriesOf, isPlain, keyFault } from "../wire/values";

const DIRECTIONS = new Map<unknown, number>([
  ...["1", "asc", "ascending"].map((name) => [name, 1] as const),
  ...["-1", "desc", "descending"].map((name) => [name, -1] as const),
]);

const FIND_STAGES = new Set(["$match", "$sort", "$skip", "$limit", "$project", "$count"]);
/** Each stage is held to the limit on values by itself, so they must be few. */
const MOST_STAGES = 8;

/** A find query or an array of stages, as wire text. */
export function queryText(
  query: unknown,
  encoder: Encoder,
  { action = "find", ignoreUndefined = false }: Partial<QueryUse> = {},
): string {
  if (Array.isArray(query))
    return withoutUndefined(stagesText(query, encoder), "pipeline", { action, ignoreUndefined });
  const isFind = typeof query === "object" && query !== null && !types.isMap(query);
  if (!isFind || hidesFields(query) || Object.keys(query).some(keyFault)) {
    encoder.showsData ||= query !== undefined;
    return encoder.encode(query, Mode.Syntax);
  }
  let [text, filter] = [`[${Tag.Doc}`, NO_TEXT];
  for (const key of Object.keys(query)) {
    const value = (query as Record<string, unknown>)[key];
    const mode = key === "skip" ? modeOfSkip(value, Mode.Shape) : Mode.Shape;
    if (key === "filter") filter = encoder.encode(value, Mode.Filter);
    else text += `,${JSON.stringify(key)},${encoder.encode(normalized(key, value), mode)}`;
    if (key === "limit" && value === 1 && action === "find") action = "findOne";
  }
  return `${text},"filter",${withoutUndefined(filter, "filter", { action, ignoreUndefined })}]`;
}

/** Stages that a find query could express keep their data in slots, so that their plan can be cached. */
function stagesText(stages: unknown[], encoder: Encoder): string {
  const asShown = (value: unknown): string => ((encoder.showsData = true), encoder.encode(value, Mode.Syntax));
  if (stages.length > MOST_STAGES || "toBSON" in stages) return asShown(stages);
  const text = (stage: unknown): string => {
    const names = isDocument(stage) && isPlain(stage) ? Object.keys(stage) : [];
    const [name = ""] = names;
    if (names.length !== 1 || !FIND_STAGES.has(name)) return asShown(stage);
    const operand = (stage as Record<string, unknown>)[name];
    if (name === "$count") return docText([[name, encoder.encodeSetting(operand)]]);
    const mode = name === "$match" ? Mode.Filter : name === "$skip" ? modeOfSkip(operand, Mode.Shape) : Mode.Shape;
    return docText([[name, encoder.encode(operand, mode)]]);
  };
  return `[${Tag.Array}${Array.from(stages, (stage) => `,${text(stage)}`).join("")}]`;
}

function normalized(key: string, value: unknown): unknown {
  if (value === null || value === undefined) return undefined;
  if (key === "sort") return sortKeys(value);
  if (key === "projection" && Array.isArray(value)) {
    return new Map((value.length === 0 ? ["_id"] : value).map((field: unknown) => [field, 1]));
  }
  return value;
}

function sortKeys(sort: unknown): unknown {
  if (typeof sort === "string") return new Map([[sort, 1]]);
  if (typeof sort !== "object" || sort === null) return sort;
  if (!Array.isArray(sort) && isPlain(sort)) {
    // The usual sort needs no translation, and a copy of it costs less than a Map.
    const copy = { ...sort };
    if (Object.values(copy).every((given) => given === 1 || given === -1)) return copy;
    return directed(Object.entries(copy));
  }
  return directed(Array.isArray(sort) ? pairsOf(sort.slice(0, MOST_VALUES)) : entriesOf(sort));
}

function directed(pairs: unknown[][]): Map<unknown, unknown> {
  return new Map(pairs.map(([field, given]) => [field, direction(given) ?? given]));
}

/** `[["a", 1], ...]`, `["a", -1]` or `["a", "b"]`. */
function pairsOf(sort: unknown[]): unknown[][] {
  const isOnePair =
    sort.length === 2 && !Array.isArray(sort[0]) && (direction(sort[1]) !== undefined || typeof sort[1] !== "string");
  return isOnePair ? [sort] : sort.map((item) => (Array.isArray(item) ? item : [item, 1]));
}

function direction(given: unknown): number | undefined {
  return typeof given === "string" ? DIRECTIONS.get(given.toLowerCase()) : undefined;
}

/** The snapshot of an update or a replacement, as wire text. The values that it sets are not spelled out. */
export function changeText(change: unknown, isReplacement: boolean, encoder: Encoder): string {
  if (!isDocument(change)) return encoder.encode(change, Array.isArray(change) ? Mode.Syntax : Mode.Filter);
  if (isReplacement) return encoder.encodeFields(change);
  const text = ([operator, fields]: [string, unknown]): [string, string] => {
    if ((operator === "$set" || operator === "$setOnInsert") && isDocument(fields))
      return [operator, encoder.encodeFields(fields)];
    return [operator, encoder.encode(fields, modeUnder(operator))];
  };
  return docText(entriesOf(change).map(text));
}

export function isDocument(value: unknown): value is object {
  return typeof value === "object" && value !== null && !Array.isArray(value) && !classify(value);
}
