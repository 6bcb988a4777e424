// Facts about the server and its collections.

import type { CollectionInfo, Db } from "mongodb";
import type { Call } from "../call";
import { pick } from "../options";
import { execute } from "./execute";

interface Hello {
  setName?: string;
  msg?: string;
  maxWireVersion?: number;
}

interface Client {
  topology?: { description?: { servers?: Map<string, { type: string }> } };
}

const greetings = new WeakMap<Db["client"], Hello>();
const routers = new WeakMap<Db["client"], boolean>();
/** A load balancer has only routers behind it. */
const ROUTERS = ["Mongos", "LoadBalancer"];
const OTHER_SERVERS = ["Standalone", "RSPrimary", "RSSecondary"];

export async function hello(call: Call): Promise<Hello> {
  const { client } = call.guard.db;
  if (!greetings.has(client)) {
    const reply = await execute(call, "control", ({ db }, options) =>
      db.command({ hello: 1 }, { ...options, raw: false }),
    );
    greetings.set(client, reply);
  }
  return greetings.get(client)!;
}

/** Whether the client talks to a sharded cluster, if the driver has found that out. */
export function isKnownRouter({ guard }: Call): boolean | undefined {
  const { client } = guard.db;
  if (routers.has(client)) return routers.get(client);
  for (const { type } of (client as Client).topology?.description?.servers?.values() ?? [])
    if (ROUTERS.includes(type) || OTHER_SERVERS.includes(type)) routers.set(client, ROUTERS.includes(type));
  return routers.get(client);
}

/** False on a standalone server, and inside a transaction, since they do not nest. */
export async function canTransact(call: Call): Promise<boolean> {
  if (call.inTransaction || call.state.allowsNoTransaction) return false;
  const { setName, msg } = await hello(call);
  return setName !== undefined || msg === "isdbgrid";
}

/** Its name and type take no privilege. Its options do. */
export async function describeCollection(call: Call, nameOnly: boolean): Promise<CollectionInfo | undefined> {
  const [filter, how] = [{ name: call.guard.rules.name }, { nameOnly, authorizedCollections: nameOnly, raw: false }];
  const [found] = await execute(call, "control", ({ db }, options) =>
    db.listCollections<CollectionInfo>(filter, { ...options, ...how, ...pick(call.options, ["comment"]) }).toArray(),
  );
  return found;
}
