// Mongoose saves some changes by writing back a whole array or object, which here lacks its hidden fields.

import { ANY } from "../core/masks";
import { QueryError } from "../errors";
import { erasedDefault, hasOverwritable } from "./hidden-defaults";
import { type HydratedDocument, type Mongoose, wrap } from "./internals";

export function refuseErasing({ Model }: Mongoose): void {
  wrap(Model.prototype, "$__delta", (document: HydratedDocument, delta) => {
    const made = delta();
    if (!isAtRisk(document) || !Array.isArray(made)) return made;
    for (const [path, value] of Object.entries(made[1].$set ?? {})) {
      const isKept = Array.isArray(value) ? value.length > 0 : value !== null;
      const lost = isKept && (document.$__.rolepipeWouldErase?.(path) ?? erasedDefault(document, made[1], path));
      if (lost) throw new QueryError("UNSAFE_QUERY", erasing(path, lost.replaceAll(ANY, "*")), path);
    }
    return made;
  });
  // Mongoose 8 calls this from a callback, where a throw would end the process.
  wrap(Model.prototype, "$__handleSave", (document: HydratedDocument, save, [, callback]) => {
    try {
      if (!document.$isNew && isAtRisk(document)) document.$__delta();
    } catch (error) {
      return callback(error);
    }
    return save();
  });
}

function isAtRisk(document: HydratedDocument): boolean {
  return document.$__.rolepipeWouldErase !== undefined || hasOverwritable(document);
}

function erasing(path: string, lost: string): string {
  return (
    `saving would write back all of "${path}" as it was loaded, and so erase the hidden "${lost}". ` +
    "Save each push, pull or edit by itself, or use updateOne"
  );
}
