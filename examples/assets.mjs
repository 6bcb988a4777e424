// `npm start`: four ways to say "the owner of the project that this asset belongs to".
import { inspect } from "node:util";
import { ObjectId } from "mongodb";
import { AccessPermissions, compile } from "rolepipe";
import { z } from "zod";
import { scratchDatabase } from "../scripts/mongod.mjs";

const id = z.instanceof(ObjectId);
const assetSchema = z.object({ _id: id, name: z.string(), projectID: id.nullable(), uploaderID: id, cost: z.number() });
const projectSchema = z.object({
  _id: id,
  owner: id,
  ownerAssets: z.array(id),
  pendingAssets: z.array(z.object({ id })),
});

const ownedProject = { target: "projects", targetFilter: { owner: { $eq: "%%user.id" } } };
const byForeignKey = { ...ownedProject, targetField: "_id", localField: "projectID" };
const roles = {
  "foreign key": { role: "owner", filter: {}, collection: byForeignKey },
  "array on target": {
    role: "owner",
    filter: {},
    collection: { ...ownedProject, targetField: "ownerAssets", localField: "_id" },
  },
  "nested in array": {
    role: "owner",
    filter: {},
    collection: { ...ownedProject, targetField: "id", targetFieldArrayPath: "pendingAssets", localField: "_id" },
  },
  "with source filter": { role: "creator", filter: { uploaderID: "%%user.id" }, collection: byForeignKey },
};

const policyOf = (...access) =>
  compile({
    assets: { schema: assetSchema, access },
    projects: { schema: projectSchema, access: [{ role: "owner", filter: { owner: "%%user.id" } }] },
  });

const users = { alice: new ObjectId(), bob: new ObjectId(), carol: new ObjectId() };
const payloadOf = (name) => ({ user: { id: users[name] } });
const [website, film] = [new ObjectId(), new ObjectId()];
const asset = (name, projectID, uploader) => ({
  _id: new ObjectId(),
  name,
  projectID,
  uploaderID: users[uploader],
  cost: 100,
});
const logo = asset("logo", website, "alice");
const banner = asset("banner", website, "bob");
const trailer = asset("trailer", film, "bob");
const sketch = asset("sketch", null, "carol");

const { db, close } = await scratchDatabase();
try {
  await db.collection("assets").insertMany([logo, banner, trailer, sketch]);
  await db.collection("projects").insertMany([
    { _id: website, owner: users.alice, ownerAssets: [logo._id], pendingAssets: [{ id: sketch._id }] },
    { _id: film, owner: users.bob, ownerAssets: [trailer._id, banner._id], pendingAssets: [] },
  ]);
  const show = (title, value) =>
    console.log(`\n${title}\n${inspect(value, { depth: null, compact: 12, breakLength: 118 })}`);

  const byId = { filter: { _id: logo._id } };
  show(
    "The pipeline for alice's read of one asset:",
    policyOf(roles["foreign key"]).pipeline("assets", payloadOf("alice"), byId),
  );

  const table = {};
  for (const [shape, role] of Object.entries(roles)) {
    const policy = policyOf(role);
    table[shape] = {};
    for (const name of Object.keys(users)) {
      const pipeline = policy.pipeline("assets", payloadOf(name), { sort: { name: 1 } });
      const visible = await db.collection("assets").aggregate(pipeline).toArray();
      table[shape][name] = visible.map((found) => found.name).join(", ") || "-";
    }
  }
  console.log("\nWho sees which asset:");
  console.table(table);

  // Roles are tried in order. An uploader who does not own the project sees the asset, but not its cost.
  const uploader = { role: "uploader", filter: { uploaderID: "%%user.id" }, fields: { cost: AccessPermissions.None } };
  const policy = policyOf({ ...roles["foreign key"], document: AccessPermissions.ReadWrite }, uploader);
  const bobsAssets = policy.guard(db, payloadOf("bob")).collection("assets");
  show(
    "With an uploader role too, bob sees:",
    await bobsAssets.find().project({ _id: 0, name: 1, cost: 1 }).sort("name").toArray(),
  );
  show("Why he has that access to the banner:", await bobsAssets.explainAccess(banner._id));
  const move = bobsAssets.updateOne({ _id: trailer._id }, { $set: { projectID: website } });
  show("When he moves his trailer into alice's project:", await move.catch((error) => `${error.name} (${error.code})`));
  show(
    "The indexes that this policy wants:",
    policy.indexes().map(({ collection, key }) => ({ collection, key })),
  );
} finally {
  await close();
}
