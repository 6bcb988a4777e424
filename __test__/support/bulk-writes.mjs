// The writes of scale.test.mjs, in a process of their own so that its heap can be capped.
import { BSON, MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { ann, owner, ReadWrite } from "./policies.mjs";

const [uri, name] = process.argv.slice(2);
const client = await new MongoClient(uri, { monitorCommands: true, w: 1 }).connect();
const db = client.db(name);
const report = { largestCommand: 0 };
client.on("commandStarted", ({ command }) => {
  report.largestCommand = Math.max(report.largestCommand, BSON.calculateObjectSize(command));
});

const writer = { ...owner, document: ReadWrite, delete: true };
const guarded = (...access) => compile({ assets: { access } }).guard(db, ann).collection("assets");

const lastIsLocked = guarded({ ...owner, role: "locked", filter: { _id: 199_999 } }, writer);
const { unauthorizedDocuments } = await lastIsLocked.updateMany({}, { $inc: { cost: 1 } }).catch((error) => error);
report.refused = unauthorizedDocuments.map(({ id }) => id);
report.writtenAfterRefusal = await db.collection("assets").countDocuments({ cost: 1 });
report.updated = (await guarded(writer).updateMany({}, { $inc: { cost: 1 } })).modifiedCount;
report.costs = await db.collection("assets").distinct("cost");
report.deleted = (await guarded(writer).deleteMany({})).deletedCount;

console.log(JSON.stringify(report));
await client.close();
