// The guard stamps a copy of what Mongoose saves. The document would go on showing what its user gave.

import type { Document } from "mongodb";
import { isSame } from "./defaults";
import { Closure, type HydratedDocument } from "./internals";

/** As if it had been loaded with this value. `undefined` is for a stamp that its user may not read. */
export function putStamp(target: HydratedDocument | Document, name: string, value: unknown): void {
  const document = target.$__ ? (target as HydratedDocument) : undefined;
  const fields: Document = document?._doc ?? target;
  if (document?.$populated(name)) {
    if (value !== undefined && isSame(document.$populated(name), value)) return;
    document.depopulate(name);
  }
  if (value === undefined) {
    delete fields[name];
    if (document) conceal(document, name);
  } else if (!document) fields[name] = value;
  else if (fields[name] !== undefined || document.$__schema.path(name)?.selected !== false)
    fields[name] = cast(document, name, value);
}

function conceal({ $__ }: HydratedDocument, name: string): void {
  const others = $__.rolepipeMayHide;
  if (!others?.call(name)) $__.rolepipeMayHide = new Closure((path) => path === name || (others?.call(path) ?? false));
}

function cast(document: HydratedDocument, name: string, value: unknown): unknown {
  try {
    return value === null ? null : (document.$__schema.path(name)?.cast(value, document, true) ?? value);
  } catch {
    // It is stored, whatever the schema makes of it.
    return value;
  }
}
