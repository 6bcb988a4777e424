// A page through guarded Mongoose, beside the guarded collection and beside Mongoose alone.
import nine from "mongoose";
import eight from "mongoose8";
import { compile } from "rolepipe";
import { guardMongoose } from "rolepipe/mongoose";
import { fill, numbered } from "./data.mjs";

const [TASKS, PROJECTS, PAGE] = [20_000, 200, 20];
const projectId = numbered("b0");
const payload = { user: { id: "user 7" } };
const owned = { target: "boards", targetFilter: { owner: "%%user.id" }, targetField: "_id", localField: "boardID" };
const ROLES = { "local role": { filter: { owner: "%%user.id" } }, "foreign key": { collection: owned } };

export async function* mongooseCases(uri, db) {
  const ownerOf = (index) => `user ${index % PROJECTS}`;
  const card = (index) => ({
    boardID: projectId(index % PROJECTS),
    owner: ownerOf(index),
    title: `card ${index}`,
    rank: index,
    cost: 1,
    tags: ["a", "b"],
    notes: "n".repeat(160),
  });
  await fill(db.collection("boards"), PROJECTS, (index) => ({ _id: projectId(index), owner: ownerOf(index) }), [
    { owner: 1 },
  ]);
  await fill(db.collection("cards"), TASKS, card, [
    { owner: 1, rank: 1 },
    { boardID: 1, rank: 1 },
  ]);

  for (const mongoose of [eight, nine]) {
    const schema = () =>
      new mongoose.Schema({
        boardID: mongoose.Schema.Types.ObjectId,
        owner: String,
        title: String,
        rank: Number,
        cost: { type: Number, default: 0 },
        tags: [String],
        notes: String,
      });
    const connections = [0, 1].map(() => mongoose.createConnection(uri, { dbName: db.databaseName }));
    await Promise.all(connections.map((connection) => connection.asPromise()));
    const [Plain, Guarded] = connections.map((connection) => connection.model("Card", schema()));
    const ownDb = connections[0].db;
    for (const [roles, role] of Object.entries(ROLES)) {
      const policy = compile({ cards: { access: [{ role: "owner", ...role, fields: { cost: 0 } }] } });
      const { runAs } = guardMongoose(policy, connections[1]);
      const [filter, options] = [{ owner: payload.user.id }, { sort: { rank: 1 }, limit: PAGE }];
      for (const lean of [false, true]) {
        const ranks = async (page) => (await page).map(({ rank }) => rank);
        yield {
          version: mongoose.version,
          roles,
          query: lean ? "20, lean" : "20 documents",
          warmUps: 1000,
          mostRounds: 1001,
          rivals: { bare: () => ranks(ownDb.collection("cards").find(filter, options).toArray()) },
          ours: {
            mongoose: () => ranks(Plain.find(filter, null, { ...options, lean })),
            guarded: () => ranks(policy.guard(ownDb, payload).collection("cards").find({}, options).toArray()),
            both: () => ranks(runAs(payload, () => Guarded.find({}, null, { ...options, lean }))),
          },
        };
      }
    }
    await Promise.all(connections.map((connection) => connection.destroy()));
  }
}
