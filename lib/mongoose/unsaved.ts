// Mongoose saves the defaults of a loaded document with its next change. Some must wait until the user changes them.
// They stay defaults to Mongoose, which then writes all of one. A write to "tags.0" alone would make an object.

import { inspect } from "node:util";
import { isPlainObject } from "../wire/values";
import { attach, type HydratedDocument, type Mongoose, pathsIn, type Unsaved, wrap } from "./internals";

export function holdBack(document: HydratedDocument, defaults: Omit<Unsaved, "text">[]): void {
  const unsaved = defaults.map((one) => ({ ...one, text: textOf(document.$__getValue(one.path)) }));
  attach(document, "rolepipeUnsaved", unsaved);
  for (const { path } of unsaved) markUnsaved(document, path);
}

function markUnsaved(document: HydratedDocument, path: string): void {
  document.$__.activePaths.default(path);
  const value = document.$__getValue(path);
  // A push or a pull would take its elements for stored ones.
  if (value?.$atomics && value.length > 0) value.$atomics().$set = value;
}

export function isWithin(path: string, holder: string): boolean {
  return path === holder || path.startsWith(`${holder}.`);
}

/** For comparing: Mongoose tracks no change inside a default's subdocument or a mixed value. */
function textOf(value: any): string {
  if (value?.$__) {
    if (!value.$isSubdocument) return textOf(value._doc._id);
    // Every save sets these.
    const { createdAt = "", updatedAt = "" } = (value as HydratedDocument).$__schema.$timestamps ?? {};
    const { [createdAt]: _, [updatedAt]: __, ...fields } = value._doc;
    return textOf(fields);
  }
  if (Array.isArray(value) || value instanceof Map) return `[${Array.from(value, textOf).join()}]`;
  if (isPlainObject(value)) return `{${textOf(Object.entries(value))}}`;
  return inspect(value, { maxStringLength: null });
}

/**
 * After a whole array is written, Mongoose 8 would send a push to an inner one again. And `bulkSave` leaves its
 * subdocuments new, so that later changes to them would be lost.
 */
function markStored(value: unknown): void {
  if (!Array.isArray(value) && !(value instanceof Map)) return;
  for (const inner of value.values()) {
    if (inner?.$isSubdocument) inner.$isNew = false;
    inner?.clearAtomics?.();
    markStored(inner);
  }
}

function stillUnsaved(document: HydratedDocument): string[] {
  const { activePaths, rolepipeUnsaved } = document.$__;
  if (!rolepipeUnsaved) return [];
  const waiting = rolepipeUnsaved.filter(({ path }) => Object.hasOwn(activePaths.getStatePaths("default"), path));
  // Inside a default the value decides, unless `populate` has changed that.
  const compared = waiting.filter(({ path }) => !document.$populated(path));
  const changed = [
    ...pathsIn(document, "modify").filter((one) => !compared.some(({ path }) => isWithin(one, path))),
    ...compared.filter(({ path, text }) => textOf(document.$__getValue(path)) !== text).map(({ path }) => path),
  ];
  const isChanged = (holder: string): boolean =>
    changed.some((path) => isWithin(path, holder) || isWithin(holder, path));
  return waiting.filter(({ savedWith }) => !isChanged(savedWith)).map(({ path }) => path);
}

export function holdBackDefaults({ Model }: Mongoose): void {
  wrap(Model.prototype, "$__dirty", (document: HydratedDocument, dirty) => {
    const [all, unsaved]: [{ path: string }[], string[]] = [dirty(), stillUnsaved(document)];
    return unsaved.length > 0 ? all.filter(({ path }) => !unsaved.includes(path)) : all;
  });
  wrap(Model.prototype, "$__reset", (document: HydratedDocument, reset) => {
    const [unsaved, result] = [stillUnsaved(document), reset()];
    for (const { path } of document.$__.rolepipeUnsaved ?? []) {
      if (unsaved.includes(path)) markUnsaved(document, path);
      else markStored(document.$__getValue(path));
    }
    return result;
  });
}
