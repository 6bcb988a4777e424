// A sharded cluster for one test file, with an app of projects and assets in two tenants.
import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { after } from "node:test";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { startCluster } from "../../scripts/cluster.mjs";
import { shard, shardsReached, spreadOf } from "../../scripts/shards.mjs";
import { Read, ReadWrite } from "./policies.mjs";
import { LAYOUTS } from "./layouts.mjs";

export async function testCluster(options) {
  const server = await startCluster({ quick: true, ...options });
  const clients = [];
  async function connect(more, uri = server.uri) {
    clients.push(await new MongoClient(uri, { w: 1, auth: options?.root, ...more }).connect());
    return clients.at(-1);
  }
  const client = await connect({ monitorCommands: true });
  // A shard has no users of its own.
  const shards = options?.root ? [] : await Promise.all(server.shardUris.map((uri) => connect({}, uri)));
  after(async () => {
    await Promise.all(clients.map((one) => one.close()));
    await server.stop();
  });

  return {
    uri: server.uri,
    client,
    connect,
    /** Clients that go round the router. */
    shards,
    /** A new database, with these collections sharded. */
    async database(layouts = {}) {
      const db = client.db(`rolepipe_${randomUUID().slice(0, 13)}`);
      for (const [name, layout] of Object.entries(layouts)) if (layout) await shard(db, name, layout);
      return db;
    },
    reached: (db, name, action) => shardsReached(shards, db, name, action),
  };
}

/** Under `LAYOUTS.ranged`, Ann's tenant is on the second shard and Zed's on the first. */
export const [ann, amy, zed] = [
  { id: "ann", tenant: "a" },
  { id: "amy", tenant: "a" },
  { id: "zed", tenant: "z" },
];

const all = { document: ReadWrite, delete: true };
export const OWNED = {
  target: "projects",
  targetFilter: { owner: "%%id" },
  targetField: "_id",
  localField: "projectID",
};

/** The plain config, which knows nothing of tenants. */
export const CONFIG = {
  projects: { access: [{ role: "owner", filter: { owner: "%%id" }, ...all }] },
  assets: {
    access: [
      { role: "owner", collection: OWNED, ...all },
      { role: "uploader", filter: { by: "%%id" }, document: Read, fields: { cost: 0 } },
    ],
  },
};
export const policy = compile(CONFIG);

/** Project 1 is Ann's, 2 Amy's and 3 Zed's. Each has three assets, and the first of those was uploaded by Ann. */
export const DATA = {
  projects: [ann, amy, zed].map(({ id, tenant }, index) => ({ _id: index + 1, tenant, owner: id })),
  assets: [ann, amy, zed].flatMap(({ id, tenant }, index) =>
    [1, 2, 3].map((n) => ({
      _id: 10 * (index + 1) + n,
      tenant,
      projectID: index + 1,
      by: n === 1 ? "ann" : id,
      n,
      cost: 5,
      tags: [{ k: 1 }, { k: 2 }],
    })),
  ),
};

export const BOTH_RANGED = { projects: LAYOUTS.ranged, assets: LAYOUTS.ranged };

export async function assertSpread(db, ...names) {
  for (const name of names) assert.ok(!(await spreadOf(db, name)).includes(0), `${name} is on one shard only`);
}
