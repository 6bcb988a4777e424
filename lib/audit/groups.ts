// Counts a collection's documents by the roles that hold for them, for one user under one policy or two.

import type { Document } from "mongodb";
import type { AuditOptions } from "../../audit";
import type { AccessPayload } from "../../index";
import { askingCall } from "../ask/call";
import type { Core } from "../core";
import { ANY, isListed } from "../core/masks";
import { PayloadError, QueryError, reworded } from "../errors";
import type { Call } from "../guard/call";
import { checked, LOOKUP, type Options } from "../guard/options";
import { aggregate } from "../guard/server/execute";
import { consult, lookupRunner, NO_DOCUMENT } from "../guard/server/lookups";
import { coreOf } from "../policy";
import { isPlainObject } from "../wire/values";

export const MOST_EXAMPLES = 3;
const OPTIONS = [...LOOKUP, "collections", "onProgress"];

/** Some documents for which the same roles hold. */
export interface Group {
  /** For each policy, the indexes of those roles. */
  matched: number[][];
  documents: number;
  /** The root fields that any of them has. */
  names: string[];
  /** The same, for the paths inside those root fields in which a role names a part. */
  nested: string[];
  /** Their lowest `_id`s, each after its place among those of all the groups. */
  examples: [number, unknown][];
}

export interface Counted {
  user: string;
  collection: string;
  groups: Group[];
  /** For each policy, the keys that its paths take from the payload. */
  keys: (string | null)[][];
}

export function requireCore(policy: unknown, at: string): Core {
  const core = coreOf(policy as object);
  if (!core) throw new QueryError("INVALID_QUERY", "expected a policy from this copy of rolepipe's compile()", at);
  return core;
}

/** Of one user's payload. */
export function about(user: string): string {
  return `the user ${JSON.stringify(user)}`;
}

/** Each user's collections, in order. */
export async function countAll(
  cores: Core[],
  db: unknown,
  users: unknown,
  given: unknown,
): Promise<{ collections: string[]; counted: Counted[] }> {
  const { collections: chosen, onProgress, ...options } = checked(given, OPTIONS, "an audit", "options");
  if (!isPlainObject(users)) throw new QueryError("INVALID_QUERY", "expected an object of payloads by name", "users");
  if (onProgress !== undefined && typeof onProgress !== "function")
    throw new QueryError("INVALID_QUERY", "expected a function", "options.onProgress");
  const collections = collectionsOf(cores, chosen);
  const pairs = Object.keys(users)
    .sort()
    .flatMap((user) => collections.map((collection) => ({ user, collection })));
  const counted: Counted[] = [];
  for (const { user, collection } of pairs) {
    (onProgress as AuditOptions["onProgress"])?.(counted.length, pairs.length);
    try {
      // Null is refused, where undefined would be nobody in particular.
      const payload = (users[user] ?? null) as AccessPayload;
      counted.push({ user, collection, ...(await groupsOf(cores, db, collection, payload, options)) });
    } catch (error) {
      throw error instanceof PayloadError ? reworded(error, about(user)) : error;
    }
  }
  return { collections, counted };
}

/** Those that are chosen, or else all, in order. */
export function collectionsOf(cores: Core[], chosen: unknown): string[] {
  const all = cores.flatMap((core) => core.collections);
  if (chosen !== undefined && !Array.isArray(chosen))
    throw new QueryError("INVALID_QUERY", "expected an array of names", "options.collections");
  // The core words the error for any other.
  const known = (name: string): string => (all.includes(name) ? name : cores.at(-1)!.rules(name).name);
  return [...new Set<string>(chosen?.map(known) ?? all)].sort();
}

/** The root fields that the policies spell, and the paths in those of which a role names a part. */
export function namedPaths(cores: Core[], collection: string): string[] {
  const rules = cores.filter((core) => core.has(collection)).map((core) => core.rules(collection));
  const nested = rules.flatMap(({ nestedRoots }) => nestedRoots);
  const isMeant = (path: string): boolean => !path.includes(".") || isListed(nested, path.split(".")[0]!);
  return [...new Set(rules.flatMap(({ spelledPaths }) => spelledPaths).filter(isMeant))];
}

async function groupsOf(
  cores: Core[],
  db: unknown,
  collection: string,
  payload: AccessPayload,
  options: Options,
): Promise<Pick<Counted, "groups" | "keys">> {
  const listing = cores.filter((core) => core.has(collection));
  // An `_id` can repeat on two shards or in a server-side view. Documents that also agree in these have the same roles.
  const roots = new Set(["_id", ...listing.flatMap((core) => core.rules(collection).roots)]);
  const key = isListed([...roots], ANY) ? "$$ROOT" : Object.fromEntries([...roots].map((root) => [root, `$${root}`]));
  const names = {
    roots: { $map: { input: { $objectToArray: "$$ROOT" }, in: "$$this.k" } },
    nested: listing[0]!.call("nestedPaths", { paths: cores.length > 1 ? namedPaths(cores, collection) : [] }),
  };
  const [branches, keys]: [Document[], Counted["keys"]] = [[], []];
  let call: Call | undefined;
  for (const [policy, core] of cores.entries()) {
    if (!core.has(collection)) continue;
    call = askingCall(core, db, collection, options, payload);
    if (call.inTransaction)
      throw new QueryError("INVALID_QUERY", "an audit cannot run in a transaction", "options.session");
    const { user, encoder } = call.payload;
    keys[policy] = user.keys;
    const { reply } = await consult(call, "rolePipelines", user, lookupRunner(call, "read"), { encoder });
    for (const [role, stages] of reply.entries()) {
      const row = { $replaceWith: { key, names, role: { $literal: [policy, role] } } };
      if (stages) branches.push({ $unionWith: { coll: collection, pipeline: [...stages, row] } });
    }
  }
  if (branches.length === 0) return { groups: [], keys };
  const how = { collation: { locale: "simple" }, allowDiskUse: true, raw: false };
  const rows = await aggregate(call!, "read", [{ $match: NO_DOCUMENT }, ...branches, ...GROUPING], how).toArray();
  return { groups: asGroups(rows, cores.length), keys };
}

const united = (lists: string): Document => ({
  $reduce: { input: lists, initialValue: [], in: { $setUnion: ["$$value", "$$this"] } },
});

const GROUPING = [
  { $group: { _id: "$key", roles: { $push: "$role" }, names: { $addToSet: "$names" } } },
  {
    $group: {
      _id: { roles: { $sortArray: { input: { $setUnion: ["$roles"] }, sortBy: 1 } } },
      documents: { $sum: { $ceil: { $divide: [{ $size: "$roles" }, { $size: { $setUnion: ["$roles"] } }] } } },
      names: { $addToSet: "$names" },
      examples: { $minN: { input: { id: "$_id._id" }, n: MOST_EXAMPLES } },
    },
  },
  { $set: { names: united("$names") } },
  { $set: { names: united("$names.roots"), nested: united("$names.nested") } },
  // The server puts the examples in order, since it knows how values of any types compare.
  { $unwind: "$examples" },
  { $sort: { examples: 1, _id: 1 } },
];

/** There is a row for each example. */
function asGroups(rows: Document[], policies: number): Group[] {
  const groups = new Map<string, Group>();
  for (const [place, { _id, documents, names, nested, examples }] of rows.entries()) {
    const roles = (_id.roles as unknown[][]).map((pair) => pair.map(Number));
    const of = (policy: number): number[] => roles.flatMap(([own, role]) => (own === policy ? [role!] : []));
    const matched = Array.from({ length: policies }, (_, policy) => of(policy));
    const text = JSON.stringify(matched);
    if (!groups.has(text)) groups.set(text, { matched, documents: Number(documents), names, nested, examples: [] });
    if (examples.id !== undefined) groups.get(text)!.examples.push([place, examples.id]);
  }
  return [...groups.values()];
}
