import type { Document } from "mongodb";
import type { Paths } from "./protocol";
import { isPlain } from "./wire/values";

/** By name: what lies below it, or null where a path ends. */
type Tree = Map<string, Tree | null>;

export function showsEverything({ keeps, paths }: Paths): boolean {
  return !keeps && paths.length === 0;
}

/** For a mask, which names only root fields. */
export function shows({ keeps, paths }: Paths, root: string): boolean {
  return paths.includes(root) === keeps;
}

/** What `find` would give of the document under this projection. */
export function applyPaths(document: Document, projection: Paths): Document {
  if (showsEverything(projection)) return document;
  const tree: Tree = new Map();
  for (const path of projection.paths) {
    const parts = path.split(".");
    const last = parts.pop()!;
    const child = (holder: Tree, part: string): Tree => holder.get(part) ?? holder.set(part, new Map()).get(part)!;
    parts.reduce(child, tree).set(last, null);
  }
  return projected(document, tree, projection.keeps)[0] as Document;
}

/** The projected value, or none. */
function projected(value: unknown, tree: Tree, keeps: boolean): unknown[] {
  if (Array.isArray(value)) return [value.flatMap((item) => projected(item, tree, keeps))];
  const fields = fieldsOf(value);
  if (!fields) return keeps ? [] : [value];
  const kept = Object.entries(fields).flatMap(([name, field]) => {
    const below = tree.get(name);
    if (below) return projected(field, below, keeps).map((part) => [name, part]);
    return (below === null) === keeps ? [[name, field]] : [];
  });
  return [Object.fromEntries(kept)];
}

function fieldsOf(value: unknown): object | undefined {
  if (typeof value !== "object" || value === null) return undefined;
  if (isPlain(value)) return value;
  const reference = value as { _bsontype?: string; toJSON(): object };
  return reference._bsontype === "DBRef" ? reference.toJSON() : undefined;
}
