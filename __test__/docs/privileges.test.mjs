// The database role of docs/deployment.md is enough, and has nothing to spare.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { runInThisContext } from "node:vm";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { root } from "../../scripts/commands.mjs";
import { startReplicaSet } from "../../scripts/mongod.mjs";
import { keepImages } from "../support/changes.mjs";
import { inTransaction, load } from "../support/database.mjs";
import { ann, owner, ReadWrite, SAMPLE } from "../support/policies.mjs";

const manual = readFileSync(join(root, "docs/deployment.md"), "utf8");
const ROLE = runInThisContext(/^db\.createRole(\(.*?^\}\));/ms.exec(manual)[1]);

const ROOT = { username: "root", password: "root" };
const server = await startReplicaSet({ root: ROOT });
const admin = await new MongoClient(server.uri, { auth: ROOT, authSource: "admin" }).connect();
after(() => admin.close().finally(() => server.stop()));
const db = admin.db("app");
await db.command({ createRole: ROLE.role, privileges: ROLE.privileges, roles: ROLE.roles });
await db.command({ createUser: "app", pwd: "app", roles: [ROLE.role] });

const policy = compile({ assets: { access: [{ ...owner, document: ReadWrite, delete: true }] } });
const UPSERT = [{ $set: { projectID: 1 } }, { upsert: true }];
const USES = {
  async read(assets) {
    const cursor = assets.find({}, { batchSize: 1 });
    assert.ok((await cursor.next()) && (await cursor.next()));
    await cursor.close();
    assert.equal(await assets.countDocuments(), 2);
    assert.equal((await assets.distinct("name")).length, 2);
  },
  insert: (assets) => assets.insertOne({ projectID: 1 }),
  update: (assets) => assets.updateMany({}, { $inc: { cost: 1 } }),
  replace: (assets) => assets.findOneAndReplace({ _id: 1 }, { projectID: 1 }),
  upsert: (assets) => assets.updateOne({ name: "new" }, ...UPSERT),
  "tried upsert": (assets, client) =>
    inTransaction(client, ({ session }) =>
      assets.updateOne({ tags: { $all: [] } }, UPSERT[0], { ...UPSERT[1], session }),
    ),
  delete: (assets) => assets.deleteMany({}),
};

/** The uses that the server refuses under these privileges, and whether a hint is heeded. */
async function outcome(privileges) {
  await db.command({ updateRole: ROLE.role, privileges });
  const auth = { username: "app", password: "app" };
  const client = await new MongoClient(server.uri, { auth, authSource: "app" }).connect();
  const assets = policy.guard(client.db("app"), ann).collection("assets");
  const refused = [];
  try {
    for (const [name, use] of Object.entries(USES)) {
      await load(db, SAMPLE);
      await use(assets, client).catch((error) => (assert.equal(error.code, 13, error), refused.push(name)));
    }
    // A hint that names no index fails, unless it is dropped.
    const hinted = await assets.findOne({}, { hint: "none" }).catch((error) => error);
    return { refused, hinted: hinted instanceof Error };
  } finally {
    await client.close();
  }
}

test("the role of the manual is enough", async () => {
  assert.deepEqual(await outcome(ROLE.privileges), { refused: [], hinted: true });
});

const NEEDED_BY = {
  "find on assets": ["read", "update", "replace", "upsert", "tried upsert", "delete"],
  "insert on assets": ["insert", "upsert", "tried upsert"],
  "update on assets": ["update", "replace", "tried upsert"],
  "remove on assets": ["tried upsert", "delete"],
  "listIndexes on assets": [],
  "find on projects": Object.keys(USES),
};

for (const privilege of ROLE.privileges) {
  for (const action of privilege.actions) {
    const name = `${action} on ${privilege.resource.collection}`;
    test(`without ${name}`, async () => {
      const fewer = ROLE.privileges
        .map((one) => (one === privilege ? { ...one, actions: one.actions.filter((kept) => kept !== action) } : one))
        .filter(({ actions }) => actions.length > 0);
      const { refused, hinted } = await outcome(fewer);
      assert.deepEqual(refused, NEEDED_BY[name]);
      if (action === "listIndexes") assert.equal(hinted, false);
    });
  }
}

test("watch needs changeStream on its collection, and listCollections on the database", async (t) => {
  await keepImages(db, "assets");
  const more = [
    { resource: { db: "app", collection: "assets" }, actions: ["changeStream"] },
    { resource: { db: "app", collection: "" }, actions: ["listCollections"] },
  ];
  const client = await new MongoClient(server.uri, {
    auth: { username: "app", password: "app" },
    authSource: "app",
  }).connect();
  t.after(() => client.close());
  const watching = async (privileges) => {
    await db.command({ updateRole: ROLE.role, privileges: [...ROLE.privileges, ...privileges] });
    const stream = policy
      .guard(client.db("app"), ann)
      .collection("assets")
      .watch([{ $project: { operationType: 1 } }]);
    await stream.opened();
    await db.collection("assets").insertOne({ projectID: 1 });
    return stream.next().finally(() => stream.close());
  };
  await load(db, SAMPLE);
  assert.equal((await watching(more)).operationType, "insert");
  for (const one of more) await assert.rejects(watching([one]), { code: 13 });
});
