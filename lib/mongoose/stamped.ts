// The guard stamps a copy of what Mongoose saves. The document would go on showing what its user gave.

import type { Document } from "mongodb";
import { isSame } from "./defaults";
import { attach, type HydratedDocument, pathsIn } from "./internals";

/** As if it had been loaded with this value. `undefined` is for a stamp that its user may not read. */
export function putStamp(target: HydratedDocument | Document, name: string, value: unknown): void {
  if (target.$__) putInDocument(target as HydratedDocument, name, value);
  else if (value === undefined) delete (target as Document)[name];
  else (target as Document)[name] = value;
}

function putInDocument(document: HydratedDocument, name: string, value: unknown): void {
  if (document.$populated(name)) {
    if (value !== undefined && isSame(document.$populated(name), value)) return;
    document.depopulate(name);
  }
  if (value === undefined) {
    delete document._doc[name];
    return markHidden(document, name);
  }
  if (document._doc[name] === undefined && document.$__schema.path(name)?.selected === false) return;
  document._doc[name] = cast(document, name, value);
  // The next save would otherwise write what the cast has added, such as a subdocument's `_id`.
  for (const path of [...pathsIn(document, "default"), ...pathsIn(document, "modify")])
    if (path.startsWith(`${name}.`)) document.$__.activePaths.clearPath(path);
}

function markHidden(document: HydratedDocument, name: string): void {
  const others = document.$__.rolepipeMayHide;
  if (!others?.(name)) attach(document, "rolepipeMayHide", (path) => path === name || (others?.(path) ?? false));
}

function cast(document: HydratedDocument, name: string, value: unknown): unknown {
  try {
    return value === null ? null : (document.$__schema.path(name)?.cast(value, document, true, undefined, {}) ?? value);
  } catch {
    // It is stored, whatever the schema makes of it.
    return value;
  }
}
