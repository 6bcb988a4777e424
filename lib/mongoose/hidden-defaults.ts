// The defaults of a saved document that its user may not read. They stay in it, since a transaction that is tried again
// saves it again, and are left out of what it is serialized to.
//
// Each is noted twice: on the document by its path, since a copy can take its subdocument's place, and on that
// subdocument, which can move.

import type { Document } from "mongodb";
import { isDocument } from "../core/query";
import { pathsAbove, without } from "../guard/write/defaults";
import { isSame, keyOf, valueAt } from "./defaults";
import type { FieldRules } from "./field-rules";
import { type HydratedDocument, type Mongoose, shared, wrap } from "./internals";
import { allSubdocuments } from "./subdocuments";

/** A dotted path from the root document, and the same from a document or subdocument that holds it. */
export interface HeldPath {
  path: string;
  holder: HydratedDocument;
  ownPath: string;
}

const wrapped = shared("wrappedObjects", () => new WeakSet<object>());
/** The holders that have given out a copy without their hidden defaults, which the application could assign back. */
const copied = shared("copiedHolders", () => new WeakSet<object>());
/** By document: the hidden defaults of its last save that its user may overwrite, each with the key of its value. */
const overwritable = shared("overwritable", () => new WeakMap<object, [HeldPath, unknown][]>());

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
  overwritable.set(
    document,
    atRisk.map((one) => [one, valueKey(one)]),
  );
}

export function reveal({ holder, ownPath }: HeldPath): void {
  holder.$__.rolepipeHiddenDefaults!.delete(ownPath);
}

export function hasOverwritable(document: HydratedDocument): boolean {
  return Boolean(overwritable.get(document)?.length);
}

/** A hidden default that a write of all of `parent` would lose, because the new value may come from a copy without it. */
export function erasedDefault(document: HydratedDocument, parent: string): string | undefined {
  const isInside = ([{ path, holder }]: [HeldPath, unknown]): boolean =>
    copied.has(holder) && path.startsWith(`${parent}.`);
  const inside = overwritable.get(document)?.filter(isInside);
  if (!inside?.length) return undefined;
  const kept = new Set(hiddenIn(document).map(valueKey));
  return inside.find(([, key]) => key !== undefined && !kept.has(key))?.[0].path;
}

export function leaveOutHiddenDefaults({ Document, Model, Types }: Mongoose): void {
  let isShowing = false;
  const shown = (document: HydratedDocument, convert: () => Document): Document => {
    const before = isShowing;
    isShowing = true;
    try {
      return withoutHidden(convert(), document);
    } finally {
      isShowing = before;
    }
  };
  for (const { prototype } of [Model, Types.Subdocument]) wrap(prototype, "toJSON", shown);
  // Mongoose saves a new document by this method, with that option.
  wrap(Model.prototype, "toObject", (document: HydratedDocument, convert, [options]) =>
    document.$isNew && options?.transform === false ? convert() : shown(document, convert),
  );
  // It also compares, copies and saves a subdocument by this method, with any options.
  wrap(Types.Subdocument.prototype, "toObject", (part, convert) => (isShowing ? shown(part, convert) : convert()));
  // It builds a copy of a subdocument that is assigned to another parent.
  wrap(Document.prototype, "$__buildDoc", (copy: HydratedDocument, build, [source]) => {
    build();
    if (source?.$__isNested) return;
    for (const path of source?.$__?.rolepipeHiddenDefaults ?? []) note(copy, path);
  });
}

function note(holder: HydratedDocument, path: string): void {
  (holder.$__.rolepipeHiddenDefaults ??= new Set()).add(path);
  // A nested object is no subdocument, and has a `toJSON` of its own.
  for (const at of pathsAbove(path).filter((above) => holder.$__schema.nested[above])) {
    const nested = valueAt(holder, at) as object;
    if (wrapped.has(nested)) continue;
    wrapped.add(nested);
    wrap(nested, "toJSON", (_, convert) => withoutHidden(convert(), holder, `${at}.`));
  }
}

/** `plain` is what the document was converted to, or its nested object whose paths start with `prefix`. */
function withoutHidden(plain: Document, document: HydratedDocument, prefix = ""): Document {
  if (!document.$__?.rolepipeHiddenDefaults) return plain;
  // A document that another refers to is converted to its `_id`.
  const { _id } = document._doc;
  if (!isDocument(plain) || (isDocument(_id) && isSame(plain, _id))) return plain;
  const hidden = hiddenIn(document).filter(({ path }) => path.startsWith(prefix));
  for (const { holder } of hidden) copied.add(holder);
  return without(
    plain,
    hidden.map(({ path }) => path.slice(prefix.length)),
  );
}

function hiddenIn(document: HydratedDocument): HeldPath[] {
  return [["", document] as const, ...allSubdocuments(document)].flatMap(([at, holder]) =>
    Array.from(holder.$__.rolepipeHiddenDefaults ?? [], (ownPath) => ({
      path: at ? `${at}.${ownPath}` : ownPath,
      holder,
      ownPath,
    })),
  );
}

function valueKey({ holder, ownPath }: HeldPath): unknown {
  return keyOf(holder.$__getValue(ownPath));
}
