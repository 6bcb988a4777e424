// What the collection alone cannot see to: documents as they are loaded and made, and work that outlives its caller.

import type { EventEmitter } from "node:events";
import type { Document } from "mongodb";
import { scopedCursor } from "./cursors";
import { noteDefaults, noteSource } from "./defaults";
import { refuseErasing } from "./erasing";
import { noteGenerated } from "./generated";
import { attach, type HydratedDocument, type Model, type Mongoose, type SchemaType, shared, wrap } from "./internals";
import { families, scopeListeners, scopeOf, UNGUARDED } from "./scope";
import { holdBackDefaults } from "./unsaved";
import { withoutHiddenDefaults } from "./written";

const prepared = shared("prepared", () => new WeakSet<object>());

const isGuarded = (model: Model | undefined): boolean => families.has(model?.collection?.conn as never);

/** Changes the base classes, so that no model is missed. Those of other connections behave as before. */
export function guardModels(mongoose: Mongoose): void {
  const { Document, Model, Query, Aggregate } = mongoose;
  if (prepared.has(Model)) return;
  prepared.add(Model);
  scopeListeners(Model);
  wrap(Model.prototype, "init", (init) => {
    return function (this: HydratedDocument, stored: Document, ...more) {
      const [result, scope] = [init.call(this, stored, ...more), scopeOf(this.constructor.collection?.conn)];
      if (scope !== UNGUARDED) scope.loaded(this, stored);
      return result;
    };
  });
  // To Mongoose, a field that is not selected is not required, and a version key that is not selected is not counted.
  for (const name of ["isSelected", "$__isSelected"]) {
    wrap(Document.prototype, name, (isSelected) => {
      return function (this: HydratedDocument, path: unknown) {
        const isHidden =
          typeof path === "string" && this.$__.rolepipeMayHide?.(path) && this.$__getValue(path) === undefined;
        return !isHidden && isSelected.call(this, path);
      };
    });
  }
  for (const name of ["toObject", "$__toObjectShallow"]) {
    wrap(Model.prototype, name, (toObject) => {
      return function (this: HydratedDocument, ...given) {
        const plain: Document = toObject.apply(this, given);
        if (this.$isNew && isGuarded(this.constructor)) noteDefaults(plain, this);
        return plain;
      };
    });
  }
  for (const name of ["toObject", "toJSON"]) {
    wrap(Model.prototype, name, (convert) => {
      return function (this: HydratedDocument, ...given) {
        return withoutHiddenDefaults(convert.apply(this, given), this);
      };
    });
  }
  wrap(mongoose.SchemaType.prototype, "getDefault", (getDefault) => {
    return function (this: SchemaType, ...given) {
      const value: unknown = getDefault.apply(this, given);
      noteGenerated(this, value);
      return value;
    };
  });
  wrap(Model.prototype, "$__delta", (delta) => {
    return function (this: HydratedDocument, ...given) {
      const made = delta.apply(this, given);
      if (made?.[1] && isGuarded(this.constructor)) noteSource(made[1], this);
      return made;
    };
  });
  // It copies what is attached, as plain properties.
  wrap(Document.prototype, "$clone", (clone) => {
    return function (this: HydratedDocument) {
      const made: HydratedDocument = clone.call(this);
      for (const name of ["rolepipeMayHide", "rolepipeWouldErase", "rolepipeUnsaved"] as const)
        if (made.$__[name]) attach(made, name, made.$__[name]);
      return made;
    };
  });
  holdBackDefaults(mongoose);
  refuseErasing(mongoose);
  wrap(Model, "watch", (watch) => {
    return function (this: Model, ...given) {
      const make = (): EventEmitter => watch.apply(this, given);
      return isGuarded(this) ? scopedCursor(make) : make();
    };
  });
  for (const { prototype } of [Query, Aggregate]) {
    wrap(prototype, "cursor", (cursor) => {
      return function (this: { model?: Model; _model?: Model }, ...given) {
        const make = (): EventEmitter => cursor.apply(this, given);
        return isGuarded(this._model ?? this.model) ? scopedCursor(make) : make();
      };
    });
  }
}
