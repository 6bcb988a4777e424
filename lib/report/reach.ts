// The collections that a read reaches besides its own: by its stages, or because one of them is a server-side view.

import type { Db, Document } from "mongodb";
import type { Core } from "../core";
import { QueryError } from "../errors";
import { serialize } from "../wire/values";

/** Only an administrator can put a view in a collection's place. */
const KEPT_MS = 10_000;
/** An app can have a database for each tenant. */
const MOST_NAMES = 10_000;

interface Known {
  /** What a view reads. A collection reads nothing else. */
  sources: string[] | Promise<string[]>;
  until: number;
}

const known = new WeakMap<Db["client"], Map<string, Known>>();

export function reachedBy(core: Core, pipeline: unknown): string[] {
  return core.call("reachedCollections", {}, { rows: serialize({ pipeline }) });
}

export function reachedOrNone(core: Core, pipeline: unknown): string[] {
  try {
    return reachedBy(core, pipeline);
  } catch {
    return [];
  }
}

/** Refuses if one of `names` is a view of what the guard does not let through. It gives a promise only if it must ask. */
export function refuseViews(core: Core, db: Db, names: string[]): Promise<void> | undefined {
  const isPlain = (name: string): boolean => {
    const sources = sourcesOf(core, db, name);
    return Array.isArray(sources) && sources.length === 0;
  };
  return core.reports === "all" || names.every(isPlain) ? undefined : followViews(core, db, names);
}

async function followViews(core: Core, db: Db, names: string[]): Promise<void> {
  const reached = new Set(names);
  // A Set's iterator also visits what is added on the way.
  for (const name of reached) {
    for (const source of await sourcesOf(core, db, name)) {
      if (!core.letsThrough(source))
        throw new QueryError(
          "UNSAFE_QUERY",
          `"${name}" is a view that reads "${source}", which is enforced`,
          "collection",
        );
      reached.add(source);
    }
  }
}

function sourcesOf(core: Core, db: Db, name: string): Known["sources"] {
  const key = `${db.databaseName}.${name}`;
  const all = known.get(db.client) ?? new Map<string, Known>();
  const last = all.get(key);
  if (last && last.until > performance.now()) return last.sources;
  const sources = askSources(core, db, name);
  const entry: Known = { sources, until: performance.now() + KEPT_MS };
  sources.then(
    (names) => (entry.sources = names),
    () => all.delete(key),
  );
  if (all.size >= MOST_NAMES) all.clear();
  known.set(db.client, all.set(key, entry));
  return sources;
}

async function askSources(core: Core, db: Db, name: string): Promise<string[]> {
  const describe = async (nameOnly: boolean): Promise<Document | undefined> =>
    (await db.listCollections({ name }, { nameOnly, authorizedCollections: nameOnly, raw: false }).toArray())[0];
  // Its type takes no privilege.
  if ((await describe(true))?.type !== "view") return [];
  const { viewOn, pipeline } = (await describe(false))?.options ?? {};
  return viewOn === undefined ? [] : [viewOn, ...reachedBy(core, pipeline)];
}
