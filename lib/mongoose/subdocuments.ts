// Finds a document's subdocuments. Mongoose's own `$getAllSubdocs` misses those in a Map of arrays or of Maps.

import type { HydratedDocument, SchemaType } from "./internals";

/** With its dotted path, positions included. */
type Placed = [path: string, subdocument: HydratedDocument];

export function isSubdocument(value: unknown): value is HydratedDocument {
  return (value as HydratedDocument | null | undefined)?.$isSubdocument === true;
}

export function holdsSubdocuments({ schema, instance }: SchemaType): boolean {
  return schema !== undefined || instance === "Map" || instance === "Array";
}

/** The outermost ones. */
export function subdocumentsIn(value: unknown, path: string): Placed[] {
  if (isSubdocument(value)) return [[path, value]];
  const entries = value instanceof Map || Array.isArray(value) ? Array.from<[unknown, unknown]>(value.entries()) : [];
  return entries.flatMap(([key, item]) => (typeof item === "object" ? subdocumentsIn(item, `${path}.${key}`) : []));
}

/** At any depth. */
export function allSubdocuments(document: HydratedDocument, prefix = ""): Placed[] {
  return Object.entries(document.$__schema.paths)
    .flatMap(([path, type]) =>
      holdsSubdocuments(type) ? subdocumentsIn(document.$__getValue(path), prefix + path) : [],
    )
    .flatMap(([path, part]): Placed[] => [[path, part], ...allSubdocuments(part, `${path}.`)]);
}

/** The document and all its subdocuments, each with the prefix of its paths. */
export function withParts(document: HydratedDocument): Placed[] {
  return [["", document], ...allSubdocuments(document).map(([at, part]): Placed => [`${at}.`, part])];
}
