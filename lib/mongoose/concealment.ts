// Mongoose takes a hidden field for a missing one: it fills in the default, and writes that back on the next save.

import type { Document } from "mongodb";
import type { Rules } from "../core";
import { maskAt, showsEverything, showsNothing } from "../core/masks";
import { isDocument } from "../core/query";
import type { RoleFields, Mask } from "../core/protocol";
import { attach, type HydratedDocument, type Schema, type SchemaType } from "./internals";
import { holdBack, isWithin } from "./unsaved";

/** A map's keys and a caller's own paths could otherwise grow the memory without end. */
const MOST_REMEMBERED = 1000;

interface Restriction {
  /** The roles that hide all of the path. */
  hiders: RoleFields[];
  /** Whichever role saves the document, it has seen the path and may set it. */
  isFree: boolean;
  /** Some role tells the paths below it apart. */
  isDivided: boolean;
}

const known = new WeakMap<Rules, Map<string, Concealment>>();

/** What the roles that a user can have in one collection may keep from them. */
export class Concealment {
  /** Some role can read nothing. No document is loaded through it, but one may be written. */
  readonly mayHideAll: boolean;
  readonly #roles: RoleFields[];
  readonly #dividesFields: boolean;
  readonly #isIdle: boolean;
  readonly #restrictions = new Map<string, Restriction>();
  readonly #hideable = new WeakMap<Schema, string[]>();

  /** `live` are indexes of roles. Without them, it is for all. */
  static of(rules: Rules, live: number[] | undefined): Concealment {
    const [all, key] = [known.get(rules) ?? new Map<string, Concealment>(), String(live)];
    if (all.size >= MOST_REMEMBERED) all.clear();
    if (!all.has(key)) known.set(rules, all.set(key, new Concealment(rules, live)));
    return all.get(key)!;
  }

  private constructor({ roleFields, dividedRoots }: Rules, live: number[] | undefined) {
    const roles = roleFields.filter((_, index) => live?.includes(index) ?? true);
    this.mayHideAll = roles.includes(null);
    this.#roles = roles.filter((role) => role !== null);
    this.#dividesFields = dividedRoots.length > 0;
    this.#isIdle = this.#at("").isFree && this.#roles.every(({ read }) => showsEverything(read));
  }

  mayHide(path: string): boolean {
    return this.#at(path).hiders.length > 0;
  }

  mayHidePartOf(path: string): boolean {
    return this.mayHideAll || this.#roles.some(({ read }) => !showsEverything(maskAt(read, namesOf(path))));
  }

  mustHide(path: string): boolean {
    return this.#at(path).hiders.length === this.#roles.length;
  }

  /** Takes back the defaults of hidden fields, and keeps those that a role could not write from being saved. */
  apply(document: HydratedDocument, stored: Document, isSameUser: () => boolean): void {
    if (this.#isIdle) return;
    const isHidden = this.#judge(document, stored);
    const hidden = (): string[] => this.#hideableIn(document.$__schema).filter(isHidden);
    if (this.#dividesFields)
      attach(document, "rolepipeWouldErase", (path) => this.#erased(path, stored, hidden(), isSameUser()));
    for (const part of [document, ...(this.#dividesFields ? document.$getAllSubdocs() : [])]) {
      const prefix = part === document ? "" : `${part.$__fullPath()}.`;
      attach(part, "rolepipeMayHide", (path) => isHidden(prefix + path));
      // Mongoose notes a default in a Map's subdocument on the parent too, under a path that holds nothing.
      for (const path of defaultsOf(part).filter((one) => one.includes("$*") || isHidden(prefix + one))) {
        part.$__.activePaths.clearPath(path);
        if (!path.includes("$*") && Object.hasOwn(part.$__schema.paths, path)) remove(part._doc, path.split("."));
      }
    }
    forgetChanges(document, (path) => isHidden(path) && document.$__getValue(path) === undefined);
    this.#holdBack(document, hidden);
  }

  /** The defaults that a role could not write, or that may be wrong, are saved only once the user changes them. */
  #holdBack(document: HydratedDocument, hidden: () => string[]): void {
    const defaults = defaultsOf(document);
    const workedOut = defaults.filter((path) => readsDocument(document.$__schema.path(path)) && hidden().length > 0);
    const maySave = (path: string): boolean => this.#at(path).isFree && !workedOut.some((one) => isWithin(one, path));
    const wholes = defaults.filter(
      (path) => !maySave(path) && !defaults.some((other) => other !== path && isWithin(path, other)),
    );
    if (wholes.length === 0) return;
    forgetChanges(document, (path) => wholes.some((whole) => isWithin(path, whole)));
    const partsOf = (whole: string): { path: string; savedWith: string }[] =>
      this.#partsOf(document, whole).map((path) => ({ path, savedWith: maySave(path) ? whole : path }));
    holdBack(document, wholes.flatMap(partsOf));
  }

  /** A role may be able to write only a part of an object, so each part of such a default is saved by itself. */
  #partsOf(document: HydratedDocument, path: string): string[] {
    const value = document.$__getValue(path);
    const fields = value instanceof Map ? Object.fromEntries(value) : (value?._doc ?? value);
    if (!this.#at(path).isDivided || !isDocument(fields)) return [path];
    document.$__.activePaths.init(path);
    return Object.keys(fields).flatMap((name) => this.#partsOf(document, `${path}.${name}`));
  }

  /** One of the `hidden` paths that a new value at `path` would remove without a refusal. */
  #erased(path: string, stored: Document, hidden: string[], isSameUser: boolean): string | undefined {
    const names = namesOf(path);
    // The guard itself refuses the same user where their role may not write the hidden path.
    const isAtRisk = (below: string): boolean =>
      !isSameUser || this.#at(below).hiders.some(({ update }) => !showsNothing(maskAt(update, namesOf(below))));
    const inside = hidden.filter((below) => below.startsWith(`${names.join(".")}.`));
    return holdsObject(stored, names) ? inside.find(isAtRisk) : undefined;
  }

  /** A document does not say which role it came through. But a field that it has rules out the roles that hide it. */
  #judge(document: HydratedDocument, stored: Document): (path: string) => boolean {
    const isShown = (path: string): boolean => has(stored, path.split(".")) && !document.$populated(path);
    const ruledOut = this.#hideableIn(document.$__schema)
      .filter(isShown)
      .map((path) => this.#at(path).hiders);
    return (path) => {
      const { hiders } = this.#at(path);
      return hiders.length > 0 && !ruledOut.some((others) => hiders.every((role) => others.includes(role)));
    };
  }

  #hideableIn(schema: Schema): string[] {
    if (!this.#hideable.has(schema)) {
      const paths = [...Object.keys(schema.paths), ...this.#roles.flatMap(({ read }) => namedIn(read))];
      this.#hideable.set(
        schema,
        [...new Set(paths)].filter((path) => this.mayHide(path)),
      );
    }
    return this.#hideable.get(schema)!;
  }

  #at(path: string): Restriction {
    let restriction = this.#restrictions.get(path);
    if (!restriction) {
      const names = namesOf(path);
      const isOpen = ({ read, update }: RoleFields): boolean =>
        showsNothing(update) || (showsEverything(maskAt(read, names)) && showsEverything(maskAt(update, names)));
      const hiders = this.#roles.filter(({ read }) => showsNothing(maskAt(read, names)));
      const isDivided = this.#roles.some(({ read, update }) =>
        [read, update].some((mask) => maskAt(mask, names).exceptions.length > 0),
      );
      restriction = { hiders, isDivided, isFree: hiders.length === 0 && this.#roles.every(isOpen) };
      if (this.#restrictions.size < MOST_REMEMBERED) this.#restrictions.set(path, restriction);
    }
    return restriction;
  }
}

/** Without the positions in arrays. */
function namesOf(path: string): string[] {
  return path.split(".").filter((name) => !/^(\d*|\$)$/.test(name));
}

function defaultsOf(document: HydratedDocument): string[] {
  return Object.keys(document.$__.activePaths.getStatePaths("default"));
}

/** Mongoose notes the elements of a default Map or array of subdocuments as changes. */
function forgetChanges({ $__: { activePaths } }: HydratedDocument, isOfDefault: (path: string) => boolean): void {
  for (const path of Object.keys(activePaths.getStatePaths("modify")).filter(isOfDefault)) activePaths.clearPath(path);
}

const readers = new WeakMap<object, boolean>();

/** Mongoose puts such a function of its own around the default of every array. */
const AROUND_ARRAY = /\b(defaultArr|fn)\.call\(this\)/;

/** A default that is worked out from the document would take a hidden field for a missing one. */
function readsDocument(type: SchemaType | undefined): boolean {
  const made = type?.defaultValue;
  if (typeof made !== "function") return false;
  if (!readers.has(made)) {
    const given = AROUND_ARRAY.test(String(made)) && type!.instance === "Array" ? type!.options?.default : made;
    readers.set(made, typeof given === "function" && (given.length > 0 || /\bthis\b/.test(String(given))));
  }
  return readers.get(made)!;
}

function holdsObject(value: any, [name, ...rest]: string[]): boolean {
  if (Array.isArray(value)) return value.some((item) => holdsObject(item, name === undefined ? [] : [name, ...rest]));
  return isDocument(value) && (name === undefined || holdsObject((value as Document)[name], rest));
}

function namedIn({ exceptions }: Mask): string[] {
  return exceptions.flatMap(([name, below]) => [name, ...namedIn(below).map((path) => `${name}.${path}`)]);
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
