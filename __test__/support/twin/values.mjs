// Values and documents on which a copy of the server's update code is likely to go wrong.
import { Decimal128, Double, Int32, Long } from "mongodb";

export const FIELDS = ["a", "b", "n", "tags", "items", "meta", "z", "2", "10"];

/** What the relation joins on. Every document has it, and no write changes it. */
export const KEY = { key: 1 };

export const decimal = (text) => Decimal128.fromString(text);

// prettier-ignore
const NUMBERS = [
  0, 1, 5, -3, 2 ** 31 - 1, -(2 ** 31), new Int32(2),
  Long.fromInt(0), Long.fromInt(5), Long.fromString("9007199254740993"), Long.MAX_VALUE, Long.MIN_VALUE,
  new Double(1), new Double(5), new Double(-0), 0.1, 2.5, 2 ** 53, 1e308, Infinity, NaN,
  decimal("5"), decimal("5.00"), decimal("0.1"), decimal("-0"), decimal("9E+6144"), decimal("NaN"),
];

/** Equal to the server, and different as bytes. */
export const FIVES = [5, Long.fromInt(5), new Double(5), decimal("5"), decimal("5.00")];

export const number = (r) => r.pick(r.chance(0.3) ? FIVES : NUMBERS);
export const scalar = (r) =>
  r.chance(0.55) ? number(r) : r.pick(["x", "x", "y", "X", "", "$a", null, true, new Date(5)]);

export function shuffled(r, items) {
  const rest = [...items];
  return items.map(() => rest.splice(r.int(0, rest.length - 1), 1)[0]);
}

export function value(r, depth = 2) {
  if (depth === 0 || r.chance(0.6)) return scalar(r);
  if (r.chance(0.5)) return r.many(0, 3, () => value(r, depth - 1));
  const entries = shuffled(r, r.some(["p", "q", "2", "10"])).map((name) => [name, value(r, depth - 1)]);
  // Only a Map can put an integer-like key after another.
  return r.chance(0.2) ? new Map(entries) : Object.fromEntries(entries);
}

export const item = (r) => ({ k: r.int(1, 3), v: number(r) });

/** A document without `_id`. Now and then a field has a type that its usual operators fail on. */
export function body(r) {
  const usual = {
    a: value(r),
    b: scalar(r),
    n: number(r),
    tags: r.many(0, 4, () => scalar(r)),
    items: r.many(0, 3, () => item(r)),
    meta: { q: number(r), p: value(r, 1) },
  };
  const entries = r.some(Object.entries(usual), 0.9).map(([name, one]) => [name, r.chance(0.06) ? value(r) : one]);
  return Object.fromEntries(shuffled(r, [...entries, ...Object.entries(KEY)]));
}

/** In an order that is not always that of `_id`. */
export const documents = (r) => shuffled(r, [1, 2, 3]).map((_id) => ({ _id, ...body(r) }));
