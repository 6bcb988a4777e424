// Reads Extended JSON as people save it, and names the line of a mistake. `JSON.parse` names none for most of them.

import { readFileSync } from "node:fs";
import { BSON } from "mongodb";
import { UsageError } from "./command";

/** A string, a word or number, or any other mark. */
const TOKEN = /"(?:[^"\\\r\n]|\\.)*"|[\w.+-]+|\S/gu;
const MOST_LEVELS = 100;
const ISO_DATE = /^\d{4}-\d\d-\d\d(T\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d:?\d\d))?$/;
const isInteger = (bits: number) => (text: unknown) =>
  typeof text === "string" && /^-?\d+$/.test(text) && BigInt.asIntN(bits, BigInt(text)) === BigInt(text);
const isDay = (text: string): boolean => new Date(text.slice(0, 10)).toJSON()?.slice(0, 10) === text.slice(0, 10);

/** The types of Extended JSON in which the driver would take a mistake for another value, and say nothing. */
const WRAPPERS: Record<string, [expected: string, isValid: (given: any) => boolean]> = {
  $oid: ["24 hex digits, in quotes", (text) => typeof text === "string" && /^[\da-f]{24}$/i.test(text)],
  $date: [
    'a date such as "2030-01-31" or "2030-01-31T12:00:00Z"',
    (given) =>
      typeof given === "string"
        ? ISO_DATE.test(given) && isDay(given) && !Number.isNaN(Date.parse(given))
        : Number.isSafeInteger(given instanceof BSON.Long ? given.toNumber() : given),
  ],
  $numberInt: ["a 32-bit integer, in quotes", isInteger(32)],
  $numberLong: ["a 64-bit integer, in quotes", isInteger(64)],
  $numberDouble: ["a number, in quotes", (text) => text === "NaN" || (/\S/.test(text) && !Number.isNaN(Number(text)))],
};
const OTHER_WRAPPERS = "$numberDecimal $uuid $binary $timestamp $regularExpression $symbol $minKey $maxKey".split(" ");

/** What to call a token that is out of place. The first that fits counts. */
const FOUND: [token: RegExp, description: string][] = [
  [/^"$/, "a string that does not end"],
  [/^'$/, "a single quote, where JSON has double ones"],
  [/^\/$/, "a comment, which JSON does not allow"],
  [/^ObjectId$/, 'ObjectId(), which Extended JSON spells { "$oid": "…" }'],
  [/^ISODate$/, 'ISODate(), which Extended JSON spells { "$date": "…" }'],
  [/^"./, "a string"],
  [/^[\w.+-]/, "text without quotes"],
];

export class JsonText {
  readonly value: unknown;
  readonly #tokens: RegExpExecArray[];
  /** Where each property of each object starts. */
  readonly #places = new WeakMap<object, Map<string, number>>();
  #next = 0;

  /** `given` is the text itself if it starts with a brace, and otherwise the name of a file. */
  static of(flag: string, given: string): JsonText {
    if (/^\s*[{[]/.test(given)) return new JsonText(`--${flag}`, given);
    let bytes: Buffer;
    try {
      bytes = readFileSync(given);
    } catch (error) {
      throw new UsageError(`--${flag} is neither JSON nor a file that can be read: ${(error as Error).message}`);
    }
    // Windows PowerShell writes UTF-16.
    const text = new TextDecoder(bytes[0] === 0xff ? "utf-16le" : "utf-8").decode(bytes);
    const read = new JsonText(given, text);
    if (text.includes("\ufffd"))
      throw read.#mistakeAt(text.indexOf("\ufffd"), "this is not UTF-8; save the file as that");
    return read;
  }

  constructor(
    private readonly source: string,
    private readonly text: string,
  ) {
    this.#tokens = [...text.matchAll(TOKEN)];
    this.value = this.#value(0);
    if (this.#tokens[this.#next]) throw this.#unexpected("the end");
  }

  /** On the line of the deepest property along `path` that there is. */
  mistake(path: string[], problem: string): UsageError {
    let [holder, place] = [this.value, this.#tokens[0]!.index];
    for (const key of path) {
      place = this.#places.get(Object(holder))?.get(key) ?? place;
      holder = Object(holder)[key];
    }
    return this.#mistakeAt(place, problem);
  }

  #mistakeAt(place: number, problem: string): UsageError {
    return new UsageError(`${this.source}, line ${this.text.slice(0, place).split(/\r\n?|\n/).length}: ${problem}`);
  }

  /** It quotes no value, since one can be a secret. */
  #unexpected(expected: string): UsageError {
    const [token, last] = [this.#tokens[this.#next], this.#tokens[this.#next - 1]];
    if (!token) return this.#mistakeAt(last?.index ?? 0, `expected ${expected}, but the text ends`);
    if (last?.[0] === "," && /^[\]}]$/.test(token[0]))
      return this.#mistakeAt(last.index, "JSON allows no comma after the last item");
    const found = FOUND.find(([pattern]) => pattern.test(token[0]))?.[1] ?? `"${token[0]}"`;
    return this.#mistakeAt(token.index, `expected ${expected}, but found ${found}`);
  }

  #takes(mark: string): boolean {
    return this.#tokens[this.#next]?.[0] === mark && ++this.#next > 0;
  }

  #value(level: number): unknown {
    const start = this.#tokens[this.#next]?.index ?? 0;
    if (level > MOST_LEVELS) throw this.#mistakeAt(start, "this is nested too deeply");
    if (this.#takes("[")) return this.#items("]", () => this.#value(level + 1));
    if (!this.#takes("{")) return this.#scalar("a value");
    const places = new Map<string, number>();
    const entries = this.#items("}", (): [string, unknown] => {
      const token = this.#tokens[this.#next];
      if (!token?.[0].startsWith('"')) throw this.#unexpected("a name in double quotes");
      const key = this.#scalar("a name") as string;
      if (places.has(key)) throw this.#mistakeAt(token.index, `${JSON.stringify(key)} is given twice`);
      places.set(key, token.index);
      if (!this.#takes(":")) throw this.#unexpected("a colon");
      return [key, this.#value(level + 1)];
    });
    const object = Object.fromEntries(entries);
    this.#places.set(object, places);
    const type = [...places.keys()].find((key) => Object.hasOwn(WRAPPERS, key) || OTHER_WRAPPERS.includes(key));
    return type ? this.#typed(type, object, start, places.get(type)!) : object;
  }

  #items<T>(end: string, item: () => T): T[] {
    const items: T[] = [];
    while (!this.#takes(end)) {
      if (items.length > 0 && !this.#takes(",")) throw this.#unexpected(`a comma or "${end}"`);
      items.push(item());
    }
    return items;
  }

  #scalar(expected: string): unknown {
    const token = this.#tokens[this.#next];
    let value: unknown;
    try {
      value = JSON.parse(token![0]);
    } catch {
      if (token && /^"./.test(token[0])) throw this.#mistakeAt(token.index, "a string holds a tab or a wrong escape");
      throw this.#unexpected(expected);
    }
    this.#next++;
    return isInteger(64)(token![0]) && !Number.isSafeInteger(value) ? BSON.Long.fromString(token![0]) : value;
  }

  #typed(type: string, object: Record<string, unknown>, start: number, place: number): unknown {
    const [expected, isValid] = WRAPPERS[type] ?? [];
    if (Object.keys(object).length > 1) throw this.#mistakeAt(place, `${type} must stand alone in its object`);
    if (isValid?.(object[type]) === false) throw this.#mistakeAt(place, `${type} takes ${expected}`);
    if (type === "$numberInt" || type === "$numberDouble") return Number(object[type]);
    if (type === "$date")
      return new Date(typeof object[type] === "string" ? object[type] : Number(String(object[type])));
    try {
      return BSON.EJSON.parse(this.text.slice(start, this.#tokens[this.#next - 1]!.index + 1), { relaxed: false });
    } catch {
      throw this.#mistakeAt(place, `this is no valid ${type}`);
    }
  }
}
