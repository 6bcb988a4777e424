// How the collections behind a router are sharded. What is remembered leads commands to their shards: a stale key can cost
// time or fail a write, and never gives access.

import type { Db, Document } from "mongodb";
import type { Cluster } from "../../core/protocol";
import type { Call } from "../call";
import { pick } from "../options";
import { hasCode, isOutage, isServerError } from "./codes";
import { hello, isKnownRouter } from "./deployment";
import { execute } from "./execute";

const KEPT_MS = 60_000;
/** An app can have a database for each tenant. */
const MOST_KEYS = 10_000;

/** `_id` and the shard key, none for a collection that is not sharded, and nothing where the server does not tell. */
type Paths = string[] | undefined;

const known = new WeakMap<Db["client"], Map<string, { paths: Paths; until: number }>>();

/** It must come before a call's first request to the core. The call keeps what it has learned, to name its documents alike. */
export function learnSharding(call: Call): Promise<void> | undefined {
  if (call.state.documentKeys === undefined && isKnownRouter(call) === false) call.state.documentKeys = null;
  return call.state.documentKeys === undefined ? learn(call) : undefined;
}

async function learn(call: Call): Promise<void> {
  const { guard, state } = call;
  const { msg, maxWireVersion } = await hello(call);
  if (msg !== "isdbgrid") return void (state.documentKeys = null);
  state.wireVersion = Number(maxWireVersion);
  const keys: [string, string[]][] = [];
  for (const name of new Set([guard.rules.name, ...guard.rules.targets])) {
    const last = known.get(guard.db.client)?.get(`${guard.db.databaseName}.${name}`);
    const isDue = !last || last.until < performance.now();
    // One call asks again, while the others go on with the old answer.
    if (last && isDue) last.until = performance.now() + KEPT_MS;
    const paths = (isDue ? await askDocumentKey(call, name) : undefined) ?? last?.paths;
    if (paths) keys.push([name, paths]);
  }
  state.documentKeys ??= Object.fromEntries(keys);
}

export function isOnCluster({ state }: Call): boolean {
  return Boolean(state.documentKeys);
}

/** What the core is told beside a request. */
export function clusterText(
  call: Call,
  inTransaction = call.inTransaction,
  documentKeys = call.state.documentKeys,
): string | undefined {
  const { wireVersion } = call.state;
  return documentKeys ? JSON.stringify({ documentKeys, inTransaction, wireVersion } satisfies Cluster) : undefined;
}

/** Whether the core must fetch the user's keys by commands of their own. */
export function forbidsJoins(call: Call): boolean {
  return isOnCluster(call) && call.inTransaction;
}

/** The paths of the guarded collection's shard key, as the core takes them. */
export function shardKeyOf(call: Call): string[] {
  return call.guard.core.plan("shardKey", { collection: call.guard.rules.name }, undefined, clusterText(call, false));
}

/**
 * `$merge` matches documents by `_id` and the shard key unless it is told otherwise, and its explanation names those. That
 * writes nothing, and takes only the privilege to insert, where the router's own catalog takes an administrator's.
 */
export async function askDocumentKey(call: Call, name: string): Promise<Paths> {
  const { db } = call.guard;
  const routing = name === call.guard.rules.name ? call.state.routing : undefined;
  const pipeline = [{ $match: routing ?? {} }, { $merge: { into: name, whenMatched: "fail" } }];
  const command = {
    explain: { aggregate: name, pipeline, cursor: {} },
    verbosity: "queryPlanner",
    ...pick(call.options, ["comment"]),
  };
  const how = {
    readPreference: "primary",
    raw: false,
    ...(call.transactions && { session: call.outside().options.session }),
  } as const;
  let paths: Paths;
  try {
    const reply = await execute(call, "control", (server, options) =>
      server.db.command(command, { ...options, ...how }),
    );
    const { shardsPart = [], mergerPart = [] } = reply.splitPipeline ?? {};
    const onShards = Object.values<Document>(reply.shards ?? {}).flatMap(({ stages = [] }) => stages);
    const stages: Document[] = [...shardsPart, ...mergerPart, ...onShards];
    const merge: Document | undefined = stages.find((stage) => stage.$merge)?.$merge;
    // The database does not exist yet.
    if (!merge) return undefined;
    paths = merge.targetCollectionVersion ? [merge.on].flat() : [];
  } catch (error) {
    // Such a fault is this call's own, and its next command reports it if it lasts.
    if (routing || !isServerError(error) || isOutage(error) || hasCode(error, "MaxTimeMSExpired")) return undefined;
  }
  const all = known.get(db.client) ?? new Map();
  if (all.size >= MOST_KEYS) all.clear();
  known.set(db.client, all.set(`${db.databaseName}.${name}`, { paths, until: performance.now() + KEPT_MS }));
  return paths;
}

/** Whether the router has refused a statement for want of a shard key, and the collection has another one by now. */
export async function hasNewShardKey(call: Call, error: unknown): Promise<boolean> {
  const { state, guard } = call;
  if (!state.documentKeys || !hasCode(error, "ShardKeyNotFound", "InvalidOptions", "Location31025")) return false;
  const [before, paths] = [state.documentKeys[guard.rules.name], await askDocumentKey(call, guard.rules.name)];
  if (!paths || JSON.stringify(paths) === JSON.stringify(before)) return false;
  state.documentKeys = { ...state.documentKeys, [guard.rules.name]: paths };
  return true;
}

/**
 * For stages that read no document. Left to itself, a router would send them to every shard. The `$limit` keeps it
 * from merging the routing filter into their first `$match`.
 */
export function routed({ state: { routing } }: Call, stages: Document[]): Document[] {
  return routing ? [{ $match: routing }, { $limit: 1 }, ...stages] : stages;
}
