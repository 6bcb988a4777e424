// Mongoose takes a hidden field for a missing one: it fills in the default, and writes that back on the next save.

import type { Document } from "mongodb";
import type { Rules } from "../core";
import { maskAt, showsEverything, showsNothing } from "../paths";
import { isDocument } from "../query";
import type { RoleFields, Shown } from "../protocol";
import type { HydratedDocument, Schema } from "./internals";

/** A map's keys and a caller's own paths could otherwise grow the memory without end. */
const MOST_REMEMBERED = 1000;

interface Restriction {
  /** The roles that hide all of the path. */
  hiders: RoleFields[];
  /** Whichever role saves the document, it has seen the path and may set it. */
  isFree: boolean;
}

const known = new WeakMap<Rules, Map<string, Concealment>>();

/** What the roles that a user can have in one collection may keep from them. */
export class Concealment {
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
    this.#roles = roleFields.filter(
      (role, index): role is RoleFields => role !== null && (live?.includes(index) ?? true),
    );
    this.#dividesFields = dividedRoots.length > 0;
    this.#isIdle = this.#at("").isFree && this.#roles.every(({ read }) => showsEverything(read));
  }

  mayHide(path: string): boolean {
    return this.#at(path).hiders.length > 0;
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
      document.$__.rolepipeWouldErase = (path) => this.#erased(path, stored, hidden(), isSameUser());
    for (const part of [document, ...(this.#dividesFields ? document.$getAllSubdocs() : [])]) {
      const prefix = part === document ? "" : `${part.$__fullPath()}.`;
      const { activePaths } = part.$__;
      part.$__.rolepipeMayHide = (path) => isHidden(prefix + path);
      for (const path of Object.keys(activePaths.getStatePaths("default"))) {
        // Mongoose notes a default in a Map's subdocument on the parent too, under a path that holds nothing.
        if (path.includes("$*")) {
          activePaths.clearPath(path);
          continue;
        }
        const mayBeWrong = readsDocument(part.$__schema.paths[path]?.defaultValue) && hidden().length > 0;
        if (this.#at(prefix + path).isFree && !mayBeWrong) continue;
        if (!isHidden(prefix + path)) activePaths.init(path);
        else {
          activePaths.clearPath(path);
          if (Object.hasOwn(part.$__schema.paths, path)) remove(part._doc, path.split("."));
        }
      }
    }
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
      restriction = { hiders, isFree: hiders.length === 0 && this.#roles.every(isOpen) };
      if (this.#restrictions.size < MOST_REMEMBERED) this.#restrictions.set(path, restriction);
    }
    return restriction;
  }
}

/** Without the positions in arrays. */
function namesOf(path: string): string[] {
  return path.split(".").filter((name) => !/^(\d*|\$)$/.test(name));
}

const readers = new WeakMap<object, boolean>();

/** A default that is worked out from the document would take a hidden field for a missing one. */
function readsDocument(given: unknown): boolean {
  if (typeof given !== "function") return false;
  if (!readers.has(given)) readers.set(given, given.length > 0 || /\bthis\b/.test(String(given)));
  return readers.get(given)!;
}

function holdsObject(value: any, [name, ...rest]: string[]): boolean {
  if (Array.isArray(value)) return value.some((item) => holdsObject(item, name === undefined ? [] : [name, ...rest]));
  return isDocument(value) && (name === undefined || holdsObject((value as Document)[name], rest));
}

function namedIn({ exceptions }: Shown): string[] {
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
