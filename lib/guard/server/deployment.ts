// Facts about the server and its collections.

import type { CollectionInfo, Db } from "mongodb";
import type { Call } from "../call";
import { execute } from "./execute";

const clientsWithTransactions = new WeakMap<Db["client"], boolean>();

/** False on a standalone server, and inside a transaction, since they do not nest. */
export async function canTransact(call: Call): Promise<boolean> {
  if (call.inTransaction || call.state.allowsNoTransaction) return false;
  const { client } = call.guard.db;
  if (!clientsWithTransactions.has(client)) {
    const hello = await execute(call, "control", ({ db }, options) =>
      db.command({ hello: 1 }, { ...options, raw: false }),
    );
    clientsWithTransactions.set(client, hello.setName !== undefined || hello.msg === "isdbgrid");
  }
  return clientsWithTransactions.get(client)!;
}

/** Its name and type take no privilege. Its options do. */
export async function describeCollection(call: Call, nameOnly: boolean): Promise<CollectionInfo | undefined> {
  const [filter, how] = [{ name: call.guard.rules.name }, { nameOnly, authorizedCollections: nameOnly, raw: false }];
  const [found] = await execute(call, "control", ({ db }, options) =>
    db.listCollections<CollectionInfo>(filter, { ...options, ...how }).toArray(),
  );
  return found;
}
