// Patches Mongoose's base classes, for what a guarded collection never sees: hydration, defaults and cursors.

import { scopedCursor } from "./cursors";
import { forgetComputed, noteComputed, noteDefaults, noteSave } from "./defaults";
import { refuseErasing } from "./erasing";
import { leaveOutHiddenDefaults } from "./hidden-defaults";
import { attach, type HydratedDocument, type Model, type Mongoose, type SchemaType, shared, wrap } from "./internals";
import { connectionGroups, scopeListeners, scopeOf } from "./scope";
import { holdBackDefaults } from "./unsaved";
import { noteGenerated } from "./update-defaults";

const prepared = shared("prepared", () => new WeakSet<object>());

const isGuarded = (model: Model | undefined): boolean => connectionGroups.has(model?.collection?.conn as never);

/** Changes the base classes, so that no model is missed. Those of other connections behave as before. */
export function guardModels(mongoose: Mongoose): void {
  const { Document, Model, Query, Aggregate } = mongoose;
  if (prepared.has(Model)) return;
  prepared.add(Model);
  scopeListeners(Model);
  wrap(Model.prototype, "init", (document: HydratedDocument, init, [stored]) => {
    const result = init();
    scopeOf(document.constructor.collection?.conn).loaded?.(document, stored);
    return result;
  });
  // To Mongoose, a field that is not selected is not required, and a version key that is not selected is not counted.
  wrap(Document.prototype, ["isSelected", "$__isSelected"], (document: HydratedDocument, isSelected, [path]) => {
    const mayHide = typeof path === "string" && document.$__.rolepipeMayHide?.(path);
    return !(mayHide && document.$__getValue(path) === undefined) && isSelected();
  });
  wrap(Model.prototype, ["toObject", "$__toObjectShallow"], (document: HydratedDocument, toObject) => {
    const plain = toObject();
    if (document.$isNew && isGuarded(document.constructor)) noteDefaults(plain, document);
    return plain;
  });
  leaveOutHiddenDefaults(mongoose);
  wrap(mongoose.SchemaType.prototype, "getDefault", (type: SchemaType, getDefault, [document]) => {
    const value: unknown = getDefault();
    noteGenerated(type, value);
    noteComputed(type, document, value);
    return value;
  });
  wrap(Document.prototype, "$__reset", (document: HydratedDocument, reset) => {
    forgetComputed(document);
    return reset();
  });
  wrap(Model.prototype, "$__delta", (document: HydratedDocument, delta) => {
    const made = delta();
    if (made?.[1] && isGuarded(document.constructor)) noteSave(made[1], document);
    return made;
  });
  // Mongoose copies the attached values as enumerable properties.
  wrap(Document.prototype, "$clone", (_, clone) => {
    const made: HydratedDocument = clone();
    for (const name of ["rolepipeMayHide", "rolepipeWouldErase", "rolepipeUnsaved"] as const)
      if (made.$__[name]) attach(made, name, made.$__[name]);
    return made;
  });
  holdBackDefaults(mongoose);
  refuseErasing(mongoose);
  wrap(Model, "watch", (model: Model, watch) => (isGuarded(model) ? scopedCursor(watch) : watch()));
  for (const { prototype } of [Query, Aggregate])
    wrap(prototype, "cursor", ({ _model, model }, make) => (isGuarded(_model ?? model) ? scopedCursor(make) : make()));
}
