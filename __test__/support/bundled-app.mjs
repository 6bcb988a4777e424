// An app for bundlers. It reads, writes and is refused, through both entry points.
import { MongoClient, ObjectId } from "mongodb";
import mongoose from "mongoose";
import * as rolepipe from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";

const { None, ReadWrite } = rolepipe.AccessPermissions;
const collection = { target: "projects", targetFilter: { owner: "%%id" }, targetField: "_id", localField: "projectID" };
const policy = rolepipe.compile({
  assets: { access: [{ role: "owner", collection, document: ReadWrite, fields: { cost: None }, delete: true }] },
});
const ann = { id: "ann" };

async function withDriver(db) {
  const assets = policy.guard(db, ann).collection("assets");
  const _id = new ObjectId();
  await assets.insertOne({ _id, projectID: 1, name: "new" });
  const duplicate = await assets.insertOne({ _id, projectID: 1 }).catch((error) => error.code);
  const { modifiedCount } = await assets.bulkWrite([
    { updateOne: { filter: { _id }, update: { $set: { name: "x" } } } },
  ]);
  const refusal = await assets.updateMany({}, { $set: { projectID: 2 } }).catch((error) => error);
  const piped = await db
    .collection("assets")
    .aggregate(policy.pipeline("assets", ann, { filter: { _id } }))
    .toArray();
  await assets.deleteOne({ _id });
  return {
    duplicate,
    modifiedCount,
    refusal: [refusal.name, refusal instanceof rolepipe.AuthorizationError],
    piped: piped.map(({ name }) => name),
    first: await assets.findOne({}, { sort: { _id: 1 } }),
  };
}

async function withMongoose(connection) {
  const Asset = connection.model("Asset", new mongoose.Schema({ _id: Number, projectID: Number, name: String }));
  return guardMongoose(policy, connection).runAs(ann, async () => ({
    names: (await Asset.find().sort("name")).map(({ name }) => name),
    modelRefusal: await Asset.create({ _id: 9, projectID: 2 }).catch((error) => error.name),
  }));
}

export async function run(uri, dbName) {
  const client = await new MongoClient(uri).connect();
  const connection = await mongoose.createConnection(uri, { dbName }).asPromise();
  try {
    const misnamed = Object.keys(rolepipe).filter((name) => name.endsWith("Error") && rolepipe[name].name !== name);
    return { ...(await withDriver(client.db(dbName))), ...(await withMongoose(connection)), misnamed };
  } finally {
    await Promise.all([client.close(), connection.close()]);
  }
}
