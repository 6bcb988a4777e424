// Guarded writes, beside a read of the user's keys and then the write. Bulk writes are beside the bare driver's.
import { ObjectId } from "mongodb";
import { compile } from "rolepipe";
import { z } from "zod";
import { heldKeys } from "./rivals.mjs";
import { owner, TWO_HOPS, uploader } from "./roles.mjs";
import { USERS } from "./assets.mjs";

/** More than the turns that a race takes. */
const SPARE_DOCUMENTS = 5000;
/** Loading the data has warmed up the driver's code, and not yet rolepipe's. */
const WARM_UPS = 300;

const schema = z.looseObject({ name: z.string(), cost: z.number() });

export async function writeCases(client, name, ownedBy, w) {
  const db = client.db(name, { writeConcern: { w } });
  const bare = db.collection("written");
  await bare.drop().catch(() => {});
  await bare.createIndexes([
    { key: { projectID: 1, createdAt: -1 } },
    { key: { createdAt: -1 } },
    { key: { uploaderID: 1 } },
  ]);
  const asset = () => ({
    _id: new ObjectId(),
    projectID: ownedBy("light").project,
    uploaderID: USERS.light,
    createdAt: new Date(),
    name: "asset",
    cost: 1,
    notes: "n".repeat(160),
  });
  const batch = (length) => Array.from({ length }, asset);

  const cases = [];
  const configs = { "foreign key": { assets: { access: [owner] } }, "two hops": TWO_HOPS };
  for (const [roles, { assets, ...targets }] of Object.entries(configs)) {
    const [{ collection: relation, ...role }] = assets.access;
    const config = { ...targets, written: { access: [{ ...role, collection: relation, document: 7, delete: true }] } };
    const [policy, read] = [compile(config), { db, config, user: USERS.light }];
    const [projectID] = await heldKeys(read, relation);
    const spare = batch(SPARE_DOCUMENTS).map((one) => ({ ...one, projectID }));
    await bare.insertMany(spare);
    const { _id } = spare.pop();
    const inProject = () => ({ ...asset(), projectID });
    /** `own` is what the hand-written way adds to its filter. */
    const writes = {
      insertOne: (to) => to.insertOne(inProject()),
      updateOne: (to, own) => to.updateOne({ _id, ...own }, { $inc: { cost: 1 } }),
      deleteOne: (to, own) => to.deleteOne({ _id: spare.shift()._id, ...own }),
      "insertMany of 1,000": (to) => to.insertMany(Array.from({ length: 1000 }, inProject)),
    };
    for (const [query, write] of Object.entries(writes)) {
      const effect = async (to, own) =>
        write(to, own).then((result) => result.modifiedCount ?? result.deletedCount ?? result.insertedCount ?? 1);
      const guarded = () => policy.guard(db, { user: { id: USERS.light } }).collection("written");
      const isSingle = query.endsWith("One");
      cases.push({
        roles,
        query,
        ...(!isSingle && { target: 2 }),
        warmUps: isSingle ? WARM_UPS : 10,
        ours: { guarded: () => effect(guarded()) },
        rivals: { "keys first": async () => effect(bare, { projectID: { $in: await heldKeys(read, relation) } }) },
      });
    }
  }
  return [...cases, ...(await bulkCases(db, bare, batch))];
}

/** 1,000 operations by `_id`: 300 inserts, 300 updates, 100 replacements and 300 deletes of what the last turn inserted. */
async function bulkCases(db, bare, batch) {
  const cases = [];
  const RULES = { "local role": [uploader], "foreign key": [owner], "foreign key and schema": [owner, schema] };
  for (const [roles, [role, ownSchema]] of Object.entries(RULES)) {
    const policy = compile({ written: { schema: ownSchema, access: [{ ...role, document: 7, delete: true }] } });
    for (const [arrangement, ordered] of [
      ["ordered, kinds in turn", true],
      ["unordered", false],
    ]) {
      const kept = batch(400);
      let doomed = batch(300);
      await bare.insertMany([...kept, ...doomed]);
      const write = async (to) => {
        const fresh = batch(300);
        const operations = fresh.flatMap((document, index) => [
          { insertOne: { document } },
          { updateOne: { filter: { _id: kept[index]._id }, update: { $inc: { cost: 1 } } } },
          { deleteOne: { filter: { _id: doomed[index]._id } } },
          ...(index < 100 ? [replacing(kept[300 + index], String(document._id))] : []),
        ]);
        doomed = fresh;
        const { insertedCount, modifiedCount, deletedCount } = await to.bulkWrite(operations, { ordered });
        return insertedCount + modifiedCount + deletedCount;
      };
      cases.push({
        roles,
        query: `bulkWrite of 1,000, ${arrangement}`,
        target: 3,
        warmUps: ordered ? 1 : 10,
        ours: { guarded: () => write(policy.guard(db, { user: { id: USERS.light } }).collection("written")) },
        rivals: { "no check": () => write(bare) },
      });
    }
  }
  return cases;
}

const replacing = (document, name) => ({
  replaceOne: { filter: { _id: document._id }, replacement: { ...document, name } },
});
