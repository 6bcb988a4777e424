import { cached } from "../cached";
import { Kind, MOST_LEVELS, MOST_VALUES, Tag, TOO_DEEP, TOO_MANY } from "./format";
import {
  classify,
  entriesOf,
  isPlain,
  isPlainObject,
  keyFault,
  NO_BYTES,
  primitiveFault,
  Scalar,
  serialize,
  Unusable,
  unwrapped,
} from "./values";
import { types } from "node:util";
import type { BSONRegExp } from "mongodb";

/** Which strings, numbers and booleans the core is shown. The others become slots. */
export const enum Mode {
  /** All of them: they may be syntax. */
  Syntax,
  /** The same, for a sort, a count or a projection. Outside its expressions, BSON's kinds of number are plain ones. */
  Shape,
  /** Those of a filter or an update that are not plain values for a field. */
  Filter,
  /** None. */
  Data,
}

/** In a filter or an update, these operators hold further filters or plain values. Any other may hold syntax. */
// prettier-ignore
const PLAIN_OPERATORS = new Set([
  "$and", "$or", "$nor", "$not", "$elemMatch", "$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$nin", "$all",
  "$set", "$setOnInsert", "$unset", "$inc", "$mul", "$min", "$max", "$push", "$each", "$addToSet", "$pull", "$pullAll",
]);
export const NO_TEXT = `[${Tag.Undefined}]`;
const SLOT_START = `[${Tag.RequestSlot},`;
const RUN_KINDS = new Set([Kind.Other, Kind.Count, Kind.Bool, Kind.Text]);
/** Above every length at which the planner counts a list's values. */
const LONGEST_SPELLED_LIST = 32;
const USUAL_RUN_POWER = 8;
const NOTHING_SERIALIZED: { count: number; bytes: Uint8Array } = { count: 0, bytes: NO_BYTES };
const NUMBER_TYPES = new Set<unknown>(["Int32", "Long", "Double", "Decimal128"]);
/** Text, anchors and escaped punctuation. */
const PLAIN_PATTERN = /^(?:[^\\()[{*+?\0]|\\[^\w\0]){0,200}$/;
const SIMPLE_KEY = /^[\w$.]*$/;

/**
 * Writes values as wire text. It never throws for a bad value: it marks it, and the core reports it
 * with its path if it is used.
 */
export class Encoder {
  /** The values behind the text's slots. */
  slots: unknown[] = [];
  /** Whether the text holds something that may be a user's data. Such text is never kept. */
  showsData = false;
  #budget = MOST_VALUES;
  #lastKind = Kind.Other;
  #serialized = NOTHING_SERIALIZED;

  copy(): Encoder {
    return Object.assign(new Encoder(), { slots: [...this.slots], showsData: this.showsData });
  }

  encode(value: unknown, mode: Mode): string {
    const slotCount = this.slots.length;
    this.#budget = MOST_VALUES;
    try {
      return this.#value(value, mode, 0);
    } catch (error) {
      if (!(error instanceof Unusable)) throw error;
      return this.#discard(slotCount, error.reason);
    }
  }

  /** For a value that the core accepts only as one of a few known words, so it cannot be a user's data. */
  encodeSetting(value: unknown): string {
    const { showsData } = this;
    const text = this.encode(value, Mode.Syntax);
    this.showsData = showsData;
    return text;
  }

  slotBytes(): Uint8Array {
    if (this.#serialized.count !== this.slots.length) {
      this.#serialized = { count: this.slots.length, bytes: serialize({ values: this.slots }) };
    }
    return this.#serialized.bytes;
  }

  /** Drops the slots of a value that turned out to be unusable. */
  #discard(slotCount: number, reason: string): string {
    this.slots.length = slotCount;
    return unusable(reason);
  }

  #slot(value: unknown, kind: Kind): string {
    this.#lastKind = kind;
    return `[${Tag.RequestSlot},${this.slots.push(value) - 1},${kind}]`;
  }

  /** The core is shown a pattern that could be malformed. A plain one stays a slot, so that its plan can be cached. */
  #regex(regex: RegExp | BSONRegExp): string {
    // The driver sends the flag g as s.
    const [source, flags] = types.isRegExp(regex)
      ? [regex.source, regex.flags.replace(/[^gim]/g, "").replace("g", "s")]
      : [regex.pattern, regex.options];
    if (types.isRegExp(regex) && PLAIN_PATTERN.test(source)) return this.#slot(regex, Kind.Regex);
    this.showsData = true;
    this.#budget -= source.length >> 3;
    return JSON.stringify([Tag.Regex, this.slots.push(regex) - 1, source.toWellFormed(), flags]);
  }

  #value(given: unknown, mode: Mode, level: number): string {
    if (--this.#budget < 0) throw new Unusable(TOO_MANY);
    const value = typeof given === "object" ? unwrapped(given) : given;
    if (mode === Mode.Shape && isWrappedNumber(value)) return this.#primitive(Number(String(value)), mode);
    if (typeof value !== "object") return this.#primitive(value, mode);
    if (value === null) return "null";
    const leaf = Array.isArray(value) ? undefined : classify(value);
    if (leaf instanceof Scalar && leaf.kind === Kind.Regex) return this.#regex(leaf.value as RegExp | BSONRegExp);
    if (leaf) return leaf instanceof Scalar ? this.#slot(leaf.value, leaf.kind) : unusable(leaf.reason);
    if (level === MOST_LEVELS) throw new Unusable(TOO_DEEP);
    if (!Array.isArray(value)) return this.#document(value, mode, level + 1);
    const { length } = value;
    if (length > this.#budget) throw new Unusable(TOO_MANY);
    if (mode >= Mode.Filter && length > LONGEST_SPELLED_LIST) return this.#longList(value, length, mode, level + 1);
    let text = `[${Tag.Array}`;
    for (let index = 0; index < length; index++) text += `,${this.#value(value[index], mode, level + 1)}`;
    return `${text}]`;
  }

  /** A list of plain values becomes one slot, so that a plan's cost and its key do not depend on the length. */
  #longList(list: unknown[], length: number, mode: Mode, level: number): string {
    const start = this.slots.length;
    const texts: string[] = [];
    let [isRun, hasText] = [true, false];
    for (let index = 0; index < length; index++) {
      const text = this.#value(list[index], mode, level);
      texts.push(text);
      isRun &&= text.startsWith(SLOT_START) && RUN_KINDS.has(this.#lastKind);
      hasText ||= this.#lastKind === Kind.Text;
    }
    if (!isRun) return `[${Tag.Array},${texts.join()}]`;
    this.slots.push(this.slots.splice(start));
    return `[${Tag.Run},${start},${Math.ceil(Math.log2(length))},${hasText}]`;
  }

  /**
   * For lists that pass `isKeyList`. Each becomes one slot, whose text tells only that it is not empty, and whether it has
   * a string. Keys of several fields have a slot for each distinct part.
   */
  encodeLists(lists: (unknown[] | false | undefined)[]): string {
    const slots = new Map<string, string>();
    const part = (value: unknown): string => {
      if (value === null || typeof value === "boolean") return String(value);
      const bytes = typeof value === "string" ? `"${value}` : Buffer.from(serialize({ value })).toString("hex");
      return cached(slots, bytes, () => this.#slot(value, typeof value === "string" ? Kind.Text : Kind.Other));
    };
    const spelledOut = (key: unknown): string =>
      `,${docText(Object.entries(key as object).map(([name, value]) => [name, part(value)]))}`;
    const text = (list: unknown[] | false | undefined): string => {
      if (!list) return `,${list ?? null}`;
      return list.every(isCombinedKey)
        ? `,[${Tag.Array}${list.map(spelledOut).join("")}]`
        : `,[${Tag.Run},${this.slots.push(list) - 1},${USUAL_RUN_POWER},${list.some((key) => typeof key === "string")}]`;
    };
    return `[${Tag.Array}${Array.from(lists, text).join("")}]`;
  }

  /** For a snapshot that the core needs only as data: each of its fields is one slot. */
  encodeFields(document: object): string {
    return docText(
      entriesOf(document).map(([key, value]) => [key, value === null ? "null" : this.#slot(value, Kind.Other)]),
    );
  }

  #primitive(value: unknown, mode: Mode): string {
    if (value === undefined) return NO_TEXT;
    if (typeof value === "function") return `[${Tag.Function}]`;
    const fault = primitiveFault(value);
    if (fault) return unusable(fault);
    const isExactInJson =
      typeof value === "number" ? Number.isFinite(value) && !Object.is(value, -0) : typeof value !== "bigint";
    if (mode >= Mode.Filter || !isExactInJson) {
      if (typeof value === "string") return this.#slot(value, Kind.Text);
      return this.#slot(value, isCount(value) ? Kind.Count : typeof value === "boolean" ? Kind.Bool : Kind.Other);
    }
    if (typeof value === "string") {
      this.showsData = true;
      this.#budget -= value.length >> 3;
    }
    return JSON.stringify(value);
  }

  #document(document: object, mode: Mode, level: number): string {
    const map = isPlain(document) || !types.isMap(document) ? undefined : (document as Map<string, unknown>);
    if (!map && hidesFields(document))
      return unusable("is a class instance whose fields are not its own; pass a plain object");
    const keys = map ? [...map.keys()] : Object.keys(document);
    const slotCount = this.slots.length;
    let text = `[${Tag.Doc}`;
    for (const key of keys) {
      const isSimple = typeof key === "string" && SIMPLE_KEY.test(key);
      const fault = isSimple ? undefined : keyFault(key);
      if (fault) return this.#discard(slotCount, fault);
      const isSyntax = mode === Mode.Filter && key.startsWith("$") && !PLAIN_OPERATORS.has(key);
      this.showsData ||= mode === Mode.Data || (isSyntax && key !== "$exists" && key !== "$size");
      this.#budget -= key.length >> 3;
      const value = map ? map.get(key) : (document as Record<string, unknown>)[key];
      const isExpression = mode === Mode.Shape && key !== "$slice" && (key.startsWith("$") || Array.isArray(value));
      const own = key === "$skip" ? modeOfSkip(value, mode) : isSyntax || isExpression ? Mode.Syntax : mode;
      text += `,${isSimple ? `"${key}"` : JSON.stringify(key)},${this.#value(value, own, level)}`;
    }
    return `${text}]`;
  }
}

/** For what an operator of a filter or an update holds. */
export function modeUnder(operator: string): Mode {
  return PLAIN_OPERATORS.has(operator) ? Mode.Filter : Mode.Syntax;
}

/** Whether it is a list of stored values that go back to the server as they came. */
export function isKeyList(list: unknown): list is unknown[] {
  return Array.isArray(list) && (list.every(isPlainValue) || list.every(isCombinedKey));
}

/** Text that was not valid UTF-8 has been read with U+FFFD in it. */
function isPlainValue(value: unknown): boolean {
  if (typeof value !== "object")
    return typeof value === "boolean" || (typeof value === "string" && !value.includes("\ufffd"));
  const leaf = value === null || Array.isArray(value) ? undefined : classify(value);
  return leaf instanceof Scalar && leaf.kind === Kind.Other;
}

/** The parts that a correlation adds can be null or missing. */
function isCombinedKey(value: unknown): boolean {
  if (!isPlainObject(value)) return false;
  return Object.entries(value).every(([name, part]) => /^k\d+$/.test(name) && (part === null || isPlainValue(part)));
}

function isWrappedNumber(value: unknown): boolean {
  if (typeof value !== "object" || value === null) return typeof value === "bigint";
  return !isPlain(value) && NUMBER_TYPES.has((value as { _bsontype?: unknown })._bsontype);
}

function isCount(value: unknown): boolean {
  return typeof value === "number" && Object.is(value, value & 0x7fff_ffff);
}

/** A number of documents to skip becomes a slot, so that one plan serves every later page. */
export function modeOfSkip(skip: unknown, otherwise: Mode): Mode {
  return skip !== 0 && isCount(skip) ? Mode.Data : otherwise;
}

/** The driver sends own fields only. Dropping a getter or an inherited field could drop a condition. */
export function hidesFields(document: object): boolean {
  if (Object.getPrototypeOf(document) === Object.prototype) return false;
  for (let type: unknown = Object.getPrototypeOf(document); type; type = Object.getPrototypeOf(type)) {
    const properties = Object.entries(Object.getOwnPropertyDescriptors(type));
    if (properties.some(([name, { get, enumerable }]) => enumerable || (get && name !== "__proto__"))) return true;
  }
  return !isPlain(document) && Object.keys(document).length === 0;
}

function unusable(reason: string): string {
  return `[${Tag.Unusable},${JSON.stringify(reason)}]`;
}

/** A document whose values are wire text already. */
export function docText(fields: Iterable<readonly [string, string]>): string {
  let text = `[${Tag.Doc}`;
  for (const [key, value] of fields) text += `,${JSON.stringify(key)},${value}`;
  return `${text}]`;
}
