// Mongoose takes a hidden field for a missing one: it fills in the default, and writes that back on the next save.

import type { Document } from "mongodb";
import { ANY } from "../core/masks";
import { isDocument } from "../core/query";
import { cached } from "../cached";
import { type FieldRules, namesOf } from "./field-rules";
import { attach, type HydratedDocument, pathsIn, type SchemaType } from "./internals";
import { withParts } from "./subdocuments";
import { holdBack, isWithin } from "./unsaved";

/** Removes the defaults of hidden fields, and keeps those that the user may not write from being saved. */
export function protectLoaded(
  document: HydratedDocument,
  stored: Document,
  rules: FieldRules,
  isSameUser: () => boolean,
): void {
  const { isUnrestricted, hasNestedRules, paths, groups } = rules.hideableIn(document.$__schema);
  if (isUnrestricted) return;
  const isPresent = (path: string): boolean => has(stored, path.split(".")) && !document.$populated(path);
  const ownRules = rules.given(groups.filter((group) => group.some(isPresent)).map((group) => group[0]!));
  const isHidden = (path: string): boolean => ownRules.at(path).mayHide;
  if (hasNestedRules) {
    // For the user who loaded it, the guard itself refuses to overwrite a hidden path that they may not update.
    const isAtRisk = (path: string): boolean => isHidden(path) && (rules.at(path).mayOverwriteHidden || !isSameUser());
    attach(document, "rolepipeWouldErase", (path) => pathsInside(path, stored, paths).find(isAtRisk));
  }
  for (const [prefix, part] of hasNestedRules ? withParts(document) : [["", document] as const]) {
    attach(part, "rolepipeMayHide", (path) => isHidden(prefix + path));
    // Mongoose notes a default in a Map's subdocument on the parent too, under a path that holds nothing.
    for (const path of pathsIn(part, "default").filter((one) => one.includes("$*") || isHidden(prefix + one))) {
      part.$__.activePaths.clearPath(path);
      if (!path.includes("$*") && Object.hasOwn(part.$__schema.paths, path)) remove(part._doc, path.split("."));
    }
  }
  forgetChanges(document, (path) => isHidden(path) && document.$__getValue(path) === undefined);
  holdBackUnsafe(document, rules, () => paths.some(isHidden));
}

/** A default that the user may not write, or that was computed without a hidden field, is saved only once they change it. */
function holdBackUnsafe(document: HydratedDocument, rules: FieldRules, hasHiddenPath: () => boolean): void {
  const defaults = pathsIn(document, "default");
  const computed = defaults.filter((path) => readsDocument(document.$__schema.path(path)) && hasHiddenPath());
  const maySave = (path: string): boolean =>
    rules.at(path).maySaveDefault && !computed.some((one) => isWithin(one, path));
  const outermost = defaults.filter(
    (path) => !maySave(path) && !defaults.some((other) => other !== path && isWithin(path, other)),
  );
  if (outermost.length === 0) return;
  forgetChanges(document, (path) => outermost.some((whole) => isWithin(path, whole)));
  const parts = outermost.flatMap((whole) =>
    partsOf(document, rules, whole).map((path) => ({ path, savedWith: maySave(path) ? whole : path })),
  );
  holdBack(document, parts);
}

/** A role may be able to write only a part of an object, so each part of such a default is saved by itself. */
function partsOf(document: HydratedDocument, rules: FieldRules, path: string): string[] {
  const value = document.$__getValue(path);
  const fields = value instanceof Map ? Object.fromEntries(value) : (value?._doc ?? value);
  if (!rules.at(path).hasNestedRules || !isDocument(fields)) return [path];
  document.$__.activePaths.init(path);
  return Object.keys(fields).flatMap((name) => partsOf(document, rules, `${path}.${name}`));
}

/** Those of `paths` that a new value at `path` would replace. */
function pathsInside(path: string, stored: Document, paths: string[]): string[] {
  // A number is a position, or the key of a map.
  return [namesOf(path), path.split(".")].flatMap((names) => {
    const isInside = (parts: string[]): boolean =>
      parts.length > names.length && names.every((name, index) => parts[index] === name || parts[index] === ANY);
    const inside = holdsObject(stored, names) ? paths.map((below) => below.split(".")).filter(isInside) : [];
    return inside.map((parts) => [...names, ...parts.slice(names.length)].join("."));
  });
}

/** Mongoose notes the elements of a default Map or array of subdocuments as changes. */
function forgetChanges(document: HydratedDocument, isOfDefault: (path: string) => boolean): void {
  for (const path of pathsIn(document, "modify").filter(isOfDefault)) document.$__.activePaths.clearPath(path);
}

const readers = new WeakMap<object, boolean>();

/** Mongoose puts such a function of its own around the default of every array. */
const AROUND_ARRAY = /\b(defaultArr|fn)\.call\(this\)/;

/** A default that is computed from the document would take a hidden field for a missing one. */
function readsDocument(type: SchemaType | undefined): boolean {
  const made = type?.defaultValue;
  if (typeof made !== "function") return false;
  return cached(readers, made, () => {
    const given = AROUND_ARRAY.test(String(made)) && type!.instance === "Array" ? type!.options?.default : made;
    return typeof given === "function" && (given.length > 0 || /\bthis\b/.test(String(given)));
  });
}

function holdsObject(value: any, [name, ...rest]: string[]): boolean {
  if (Array.isArray(value)) return value.some((item) => holdsObject(item, name === undefined ? [] : [name, ...rest]));
  return isDocument(value) && (name === undefined || holdsObject((value as Document)[name], rest));
}

function has(value: any, [name, ...rest]: string[]): boolean {
  if (name === undefined) return value !== undefined;
  if (Array.isArray(value)) return value.some((item) => has(item, [name, ...rest]));
  return typeof value === "object" && value !== null && Object.hasOwn(value, name) && has(value[name], rest);
}

function remove(holder: Document | undefined, [name, ...rest]: string[]): void {
  if (rest.length > 0) remove(holder?.[name!], rest);
  else if (holder) delete holder[name!];
}
