// For the model of writes: the elements that a write changes, and the references that it adds.
import { isDeepStrictEqual } from "node:util";
import { allows, heldIn } from "./oracle.mjs";
import { ELEMENTS } from "./random-writes.mjs";

const listOf = (value) => (value === undefined ? [] : Array.isArray(value) ? value : [value]);

function changedElements(before, after) {
  if (before === null) return after === null ? [] : listOf(after);
  const added = [...listOf(after)];
  const isKept = (element) => {
    const place = added.findIndex((other) => isDeepStrictEqual(other, element));
    return place >= 0 && added.splice(place, 1);
  };
  return [...listOf(before).filter((element) => !isKept(element)), ...added, ...(after === null ? [null] : [])];
}

/** For each element that the write changes: its path, and the test of the roles that accept it. */
export function acceptsOf(role, paths, [before, after], payload) {
  const judged = paths.filter((path) => heldIn(role).some(({ elements }) => elements?.[path]));
  return judged.flatMap((path) => {
    if (before && !allows(role, 1, path)) return [[path, ({ elements }) => !elements?.[path]]];
    const accepting = (element) => (one) => !one.elements?.[path] || ELEMENTS[path][1](element, payload);
    return changedElements(before?.[path], after[path]).map((element) => [path, accepting(element)]);
  });
}

export function valuesAt(value, path) {
  const below = (values, name) => values.flatMap((one) => listOf(one?.[name]));
  return path
    .split(".")
    .reduce(below, [value])
    .filter((one) => one !== null);
}

/** The values that the caller gave for the path. One that an operator computes stands as NaN, which names nothing. */
export function referredBy({ update }, paths, after, path) {
  const [root] = path.split(".");
  if (!update || Array.isArray(update)) return paths.includes(root) ? valuesAt(after, path) : [];
  return Object.entries(update).flatMap(([operator, fields]) => {
    const given = fields[root] ?? fields[`${root}.$`];
    if (given === undefined || /unset|pull|pop|Insert/.test(operator)) return [];
    return /inc|mul|bit/.test(operator) ? [NaN] : valuesAt({ [root]: given.$each ?? given }, path);
  });
}
