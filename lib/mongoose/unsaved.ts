// Mongoose saves the defaults of a loaded document with its next change. Some must wait until the user changes them.
// They stay defaults to Mongoose, which then writes all of one. A write to "tags.0" alone would make an object.

import { type HydratedDocument, type Mongoose, wrap } from "./internals";

export function markUnsaved(document: HydratedDocument, path: string): void {
  document.$__.activePaths.default(path);
  const value = document.$__getValue(path);
  // A push or a pull would take its elements for stored ones.
  if (Array.isArray(value) && value.length > 0 && "$atomics" in value) (value.$atomics as () => any)().$set = value;
}

export function isWithin(path: string, holder: string): boolean {
  return path === holder || path.startsWith(`${holder}.`);
}

function stillUnsaved(document: HydratedDocument): string[] {
  const { activePaths, rolepipeUnsaved } = document.$__;
  if (!rolepipeUnsaved) return [];
  const changed = Object.keys(activePaths.getStatePaths("modify"));
  const isChanged = (holder: string): boolean =>
    changed.some((path) => isWithin(path, holder) || isWithin(holder, path));
  const defaults = activePaths.getStatePaths("default");
  return rolepipeUnsaved.flatMap(([path, savedWith]) =>
    Object.hasOwn(defaults, path) && !isChanged(savedWith) ? [path] : [],
  );
}

export function holdBackDefaults({ Model }: Mongoose): void {
  wrap(Model.prototype, "$__dirty", (dirty) => {
    return function (this: HydratedDocument, ...given) {
      const [all, unsaved]: [{ path: string }[], string[]] = [dirty.apply(this, given), stillUnsaved(this)];
      return unsaved.length > 0 ? all.filter(({ path }) => !unsaved.includes(path)) : all;
    };
  });
  wrap(Model.prototype, "$__reset", (reset) => {
    return function (this: HydratedDocument, ...given) {
      const [unsaved, result] = [stillUnsaved(this), reset.apply(this, given)];
      for (const path of unsaved) markUnsaved(this, path);
      return result;
    };
  });
}
