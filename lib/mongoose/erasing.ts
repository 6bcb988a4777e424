// Mongoose saves some changes by writing back a whole array or object, which here lacks its hidden fields.

import { QueryError } from "../errors";
import { type HydratedDocument, type Mongoose, wrap } from "./internals";

export function refuseErasing({ Model }: Mongoose): void {
  wrap(Model.prototype, "$__delta", (delta) => {
    return function (this: HydratedDocument, ...given) {
      const made = delta.apply(this, given);
      const wouldErase = this.$__.rolepipeWouldErase;
      for (const [path, value] of wouldErase && Array.isArray(made) ? Object.entries(made[1].$set ?? {}) : []) {
        const isKept = Array.isArray(value) ? value.length > 0 : value !== null;
        const lost = isKept ? wouldErase!(path) : undefined;
        if (lost) throw new QueryError("UNSAFE_QUERY", erasing(path, lost), path);
      }
      return made;
    };
  });
  // Mongoose 8 calls this from a callback, where a throw would end the process.
  wrap(Model.prototype, "$__handleSave", (save) => {
    return function (this: HydratedDocument, options, callback) {
      try {
        if (!this.$isNew && this.$__.rolepipeWouldErase) Reflect.get(this, "$__delta").call(this);
      } catch (error) {
        return callback(error);
      }
      return save.call(this, options, callback);
    };
  });
}

function erasing(path: string, lost: string): string {
  return (
    `saving would write back all of "${path}" as it was loaded, and so erase the hidden "${lost}". ` +
    "Save each push, pull or edit by itself, or use updateOne"
  );
}
