// One tenant's requests through a router, beside the same checks by hand. Both collections are sharded by tenant.
import { MinKey, MongoClient, ObjectId } from "mongodb";
import { AccessPermissions, compile } from "rolepipe";
import { startCluster } from "../scripts/cluster.mjs";
import { shard, shardsReached } from "../scripts/shards.mjs";
import { fill, numbered } from "./data.mjs";

const [ASSETS, PROJECTS, TENANTS, USERS, PAGE] = [100_000, 5000, 50, 500, 20];
const [assetId, projectId] = [numbered("a0"), numbered("b0")];
const tenantOf = (project) => `tenant ${String(project % TENANTS).padStart(2, "0")}`;
const LAYOUT = { key: { tenant: 1, _id: 1 }, begin: [{ tenant: tenantOf(TENANTS / 2), _id: new MinKey() }] };

/** This user's ten projects are on the second shard, which is not the database's primary. */
const OWN = TENANTS - 1;
const [tenant, owner, _id] = [tenantOf(OWN), `user ${OWN}`, assetId(OWN)];
const inTenant = { tenant: "%%tenant" };
const owned = {
  target: "projects",
  targetFilter: { ...inTenant, owner: "%%id" },
  targetField: "_id",
  localField: "projectID",
};

const page = { sort: { rank: 1 }, limit: PAGE };
const change = { $inc: { views: 1 } };
const modified = ({ modifiedCount }) => modifiedCount;
const newAsset = () => ({ _id: new ObjectId(), tenant, projectID: projectId(OWN), rank: ASSETS, views: 0 });

function byHand(db) {
  const [assets, projects] = [db.collection("assets"), db.collection("projects")];
  const keys = async () => ({ tenant, projectID: { $in: await projects.distinct("_id", { tenant, owner }) } });
  const owns = (asset) => projects.findOne({ tenant, _id: asset.projectID, owner }, { projection: { _id: 1 } });
  const ifOwned = async (asset, then) => ((await owns(asset)) ? then(asset) : null);
  const update = (filter) => assets.updateOne(filter, change).then(modified);
  const stored = () => assets.findOne({ tenant, _id });
  return {
    "local role": {
      page: { "one query": () => assets.find({ tenant }, page).toArray() },
      lookup: { "one query": stored },
      insert: { "one statement": () => assets.insertOne(newAsset()) },
      update: { "one statement": () => update({ tenant, _id }) },
    },
    "foreign key": {
      page: { "keys first": async () => assets.find(await keys(), page).toArray() },
      lookup: {
        "keys first": async () => assets.findOne({ _id, ...(await keys()) }),
        "document first": async () => ifOwned(await stored(), (asset) => asset),
      },
      insert: { "document first": () => ifOwned(newAsset(), (asset) => assets.insertOne(asset)) },
      update: {
        "keys first": async () => update({ _id, ...(await keys()) }),
        "document first": async () => ifOwned(await stored(), () => update({ tenant, _id })),
      },
    },
  };
}

const ROLES = { "local role": {}, "foreign key": { collection: owned } };
const GUARDED = {
  page: (assets) => assets.find({}, page).toArray(),
  lookup: (assets) => assets.findOne({ _id }),
  insert: (assets) => assets.insertOne(newAsset()),
  update: (assets) => assets.updateOne({ _id }, change).then(modified),
};

async function load(db) {
  const project = (index) => ({ _id: projectId(index), tenant: tenantOf(index), owner: `user ${index % USERS}` });
  const asset = (index) => ({
    _id: assetId(index),
    tenant: tenantOf(index % PROJECTS),
    projectID: projectId(index % PROJECTS),
    rank: index,
    views: 0,
    notes: "n".repeat(160),
  });
  await fill(db.collection("projects"), PROJECTS, project, [{ tenant: 1, owner: 1, _id: 1 }]);
  await fill(db.collection("assets"), ASSETS, asset, [
    { tenant: 1, rank: 1 },
    { tenant: 1, projectID: 1, rank: 1 },
  ]);
  for (const name of ["projects", "assets"]) await shard(db, name, LAYOUT);
}

export async function* shardingCases() {
  const cluster = await startCluster();
  const [client, ...shards] = [cluster.uri, ...cluster.shardUris].map((uri) => new MongoClient(uri, { w: 1 }));
  try {
    const db = client.db("bench");
    await load(db);
    for (const [roles, role] of Object.entries(ROLES)) {
      const access = [{ role: "member", filter: inTenant, document: AccessPermissions.ReadWrite, ...role }];
      const policy = compile({ assets: { access } });
      for (const [query, call] of Object.entries(GUARDED)) {
        const guarded = () => call(policy.guard(db, { tenant, id: owner }).collection("assets"));
        const reached = () => shardsReached(shards, db, "assets", guarded);
        const rivals = byHand(db)[roles][query];
        yield {
          roles,
          query,
          ours: { guarded },
          rivals,
          reached,
          compares: query !== "insert",
          warmUps: 200,
          mostRounds: 501,
        };
      }
    }
  } finally {
    await Promise.all([client, ...shards].map((one) => one.close()));
    await cluster.stop();
  }
}
