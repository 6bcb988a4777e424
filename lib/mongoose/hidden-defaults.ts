// The defaults of a saved document that its user may not read. They stay in it, since a transaction that is tried again
// saves it again, and are left out of what it is serialized to.
//
// Each is noted twice: on the document by its path, since a copy can take its subdocument's place, and on that
// subdocument, which can move.

import type { Document } from "mongodb";
import { isDocument } from "../core/query";
import { pathsAbove, without } from "../guard/write/defaults";
import { isPlainObject } from "../wire/values";
import { isSame, keyOfValue, savedDefaults, valueAt } from "./defaults";
import type { FieldRules } from "./field-rules";
import { type HydratedDocument, type Mongoose, shared, wrap } from "./internals";
import { allSubdocuments, withParts } from "./subdocuments";

/** A dotted path from the root document, and the same from a document or subdocument that holds it. */
export interface HeldPath {
  path: string;
  holder: HydratedDocument;
  ownPath: string;
}

const wrapped = shared("wrappedObjects", () => new WeakSet<object>());
/** The documents that have been serialized without hidden defaults, in whole or in part. The application could assign that back. */
const serialized = shared("serialized", () => new WeakSet<object>());
const convertedFrom = shared("convertedFrom", () => new WeakMap<object, HydratedDocument>());
/** By document: the hidden defaults of its last save that its user may overwrite, each with the key of its value. */
const overwritable = shared("overwritable", () => new WeakMap<object, Map<string, unknown>>());

/** Each path for the document itself, and for each subdocument on the way. */
export function heldPaths(document: HydratedDocument, paths: string[]): HeldPath[] {
  const parts = new Map(paths.some((path) => path.includes(".")) ? allSubdocuments(document) : []);
  return paths.flatMap((path) => {
    const above = pathsAbove(path).filter((at) => parts.has(at));
    const inParts = above.map((at) => ({ path, holder: parts.get(at)!, ownPath: path.slice(at.length + 1) }));
    return [{ path, holder: document, ownPath: path }, ...inParts];
  });
}

/** For each save of a document, with the defaults that this one adds. */
export function hide(document: HydratedDocument, added: HeldPath[], rules: () => FieldRules): void {
  // An empty set tells that its subdocuments may have some.
  if (added.length > 0) document.$__.rolepipeHiddenDefaults ??= new Set();
  if (!document.$__.rolepipeHiddenDefaults) return;
  for (const { holder, ownPath } of added) note(holder, ownPath);
  const atRisk = hiddenIn(document).filter(({ path }) => rules().at(path).mayOverwriteHidden);
  overwritable.set(document, new Map(atRisk.map((one) => [one.path, valueKey(one)])));
}

export function reveal({ holder, ownPath }: HeldPath): void {
  holder.$__.rolepipeHiddenDefaults!.delete(ownPath);
}

export function hasOverwritable(document: HydratedDocument): boolean {
  return Boolean(overwritable.get(document)?.size);
}

/** A hidden default that the update's `$set` of all of `parent` would replace. Removing its element is no such loss. */
export function erasedDefault(document: HydratedDocument, update: Document, parent: string): string | undefined {
  if (!serialized.has(document)) return undefined;
  const isInside = (path: string): boolean => path.startsWith(`${parent}.`);
  const saved = [...(overwritable.get(document) ?? [])].filter(([path, key]) => key !== undefined && isInside(path));
  if (saved.length === 0) return undefined;
  const hidden = hiddenIn(document);
  const kept = new Set(hidden.map(valueKey));
  const hasNewDefaults = savedDefaults.get(update)?.added.some(isInside);
  // A nested object gets no new default, since its holder stays.
  const isInNestedObject = ({ path, holder, ownPath }: HeldPath): boolean =>
    ownPath in holder.$__schema.paths && path.length - ownPath.length <= parent.length;
  const inObjects = new Set(hidden.filter(isInNestedObject).map(({ path }) => path));
  return saved.find(([path, key]) => !kept.has(key) && (hasNewDefaults || inObjects.has(path)))?.[0];
}

/** `insertMany` converts a document that it has inserted before, as in a retried transaction, like a stored one. */
export function withHiddenDefaults(plain: Document): Document {
  const document = convertedFrom.get(plain);
  if (!document) return plain;
  document.$isNew = true;
  try {
    return document.toBSON();
  } finally {
    document.$isNew = false;
  }
}

export function leaveOutHiddenDefaults({ Document, Model, Types }: Mongoose): void {
  let isShowing = false;
  function shown(self: HydratedDocument, convert: () => Document): Document {
    const before = isShowing;
    isShowing = true;
    try {
      return self.$__?.rolepipeHiddenDefaults ? withoutHidden(self, convert) : convert();
    } finally {
      isShowing = before;
    }
  }
  for (const { prototype } of [Model, Types.Subdocument, Types.Map]) wrap(prototype, "toJSON", shown);
  // Mongoose saves a new document by this method, with that option.
  wrap(Model.prototype, "toObject", (document: HydratedDocument, convert, [options]) => {
    const mayBeSaved = options?.transform === false;
    if (mayBeSaved && document.$isNew) return convert();
    const plain = shown(document, convert);
    if (mayBeSaved && document.$__.rolepipeHiddenDefaults && isDocument(plain)) convertedFrom.set(plain, document);
    return plain;
  });
  // It also compares, copies and saves a subdocument by this method, with any options.
  wrap(Types.Subdocument.prototype, "toObject", (part, convert) => (isShowing ? shown(part, convert) : convert()));
  // It builds a copy of a subdocument that is assigned to another parent.
  wrap(Document.prototype, "$__buildDoc", (copy: HydratedDocument, build, [source]) => {
    build();
    if (!source?.$__isNested) inherit(copy, source);
  });
  wrap(Document.prototype, "$clone", (source: HydratedDocument, clone) => {
    const copy: HydratedDocument = clone();
    // The clone has plain objects in place of the nested objects that `note` has made.
    if (source.$__.rolepipeHiddenDefaults) copy.$__.getters = undefined;
    inherit(copy, source);
    return copy;
  });
}

function inherit(copy: HydratedDocument, source: Partial<HydratedDocument> | null | undefined): void {
  const hidden = source?.$__?.rolepipeHiddenDefaults;
  if (!hidden) return;
  copy.$__.rolepipeHiddenDefaults = new Set();
  for (const path of hidden) note(copy, path);
  if (overwritable.has(source!)) overwritable.set(copy, overwritable.get(source!)!);
  if (serialized.has(source!)) serialized.add(copy);
}

function note(holder: HydratedDocument, path: string): void {
  (holder.$__.rolepipeHiddenDefaults ??= new Set()).add(path);
  // A nested object is no subdocument, and has a `toJSON` of its own.
  for (const at of pathsAbove(path).filter((above) => holder.$__schema.nested[above])) {
    const nested = valueAt(holder, at) as object;
    if (wrapped.has(nested)) continue;
    wrapped.add(nested);
    wrap(nested, "toJSON", (_, convert) => withoutHidden(holder, convert, `${at}.`));
  }
}

/** Converts the document, or its nested object whose paths start with `prefix`. */
function withoutHidden(document: HydratedDocument, convert: () => Document, prefix = ""): Document {
  const hidden = hiddenIn(document).filter(({ path }) => path.startsWith(prefix));
  if (hidden.length === 0) return convert();
  serialized.add(document.ownerDocument());
  // A transform, a getter or a virtual could put them anywhere, so they are unset meanwhile.
  const restorers = hidden.map(unset);
  try {
    const plain = convert();
    const { _id } = document._doc;
    // A document that another refers to is converted to its `_id`.
    if (!isDocument(plain) || (isDocument(_id) && isSame(plain, _id))) return plain;
    return without(
      plain,
      hidden.map(({ path }) => path.slice(prefix.length)),
    );
  } finally {
    for (const restore of restorers.reverse()) restore?.();
  }
}

/** Behind Mongoose's back, so that it notes no change. It gives the function that undoes this. */
function unset({ holder, ownPath }: HeldPath): (() => void) | undefined {
  const names = ownPath.split(".");
  const last = names.pop()!;
  const dataOf = (value: any): any => value?._doc ?? value;
  const step = (data: any, name: string): unknown => dataOf(data instanceof Map ? data.get(name) : data?.[name]);
  const object: unknown = names.reduce(step, holder._doc);
  if (!isPlainObject(object) || object[last] === undefined) return undefined;
  const value: unknown = object[last];
  object[last] = undefined;
  return () => (object[last] = value);
}

function hiddenIn(document: HydratedDocument): HeldPath[] {
  return withParts(document).flatMap(([prefix, holder]) =>
    Array.from(holder.$__.rolepipeHiddenDefaults ?? [], (ownPath) => ({ path: prefix + ownPath, holder, ownPath })),
  );
}

function valueKey({ holder, ownPath }: HeldPath): unknown {
  return keyOfValue(holder.$__getValue(ownPath));
}
