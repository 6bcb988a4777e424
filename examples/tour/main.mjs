// `npm start`: a small policy at work on a real MongoDB. `npm start -- --pipeline` prints the raw pipeline too.
import { readFileSync } from "node:fs";
import { inspect } from "node:util";
import { AuthorizationError } from "rolepipe";
import { scratchDatabase } from "../../scripts/mongod.mjs";
import { assets, projects, users } from "./data.mjs";
import { policy } from "./policy.mjs";
import { collectionTable, columns, section } from "./print.mjs";
import { relations } from "./relations.mjs";

const payloadOf = (id) => ({ user: { id } });
const assetsOf = (db, user) => policy.guard(db, payloadOf(user)).collection("assets");

function showPolicy() {
  const source = readFileSync(new URL("policy.mjs", import.meta.url), "utf8");
  section(
    "1. A policy. An asset gets the first role that fits the user.",
    source.slice(source.indexOf("const policy")),
  );
}

function showData() {
  section("2. Some documents.", collectionTable("projects", projects), collectionTable("assets", assets));
}

async function showReads(db) {
  const rows = [];
  for (const user of users) {
    const visible = await assetsOf(db, user).find().sort("_id").toArray();
    rows.push([user, visible.map(({ _id, cost }) => `${_id} (cost ${cost ?? "hidden"})`).join(", ")]);
  }
  section("3. Who sees what. Each user makes the same call, assets.find().", columns(rows));
}

async function showRefusal(db) {
  const bobs = assetsOf(db, "bob");
  const outcome = await bobs.updateOne({ _id: "trailer" }, { $set: { projectID: "website" } }).catch((error) => error);
  if (!(outcome instanceof AuthorizationError)) throw new Error("expected a refusal", { cause: outcome });
  const { projectID } = await db.collection("assets").findOne({ _id: "trailer" });
  section(
    "4. A refused write. Bob tries to move his trailer into Alice's project.",
    'assets.updateOne({ _id: "trailer" }, { $set: { projectID: "website" } })',
    `${outcome.name}: ${outcome.message}\nThe trailer is still in the project ${projectID}.`,
  );
}

function showPlan() {
  const read = ["assets", payloadOf("bob"), { filter: { _id: "banner" } }];
  section(
    '5. The plan for Bob\'s assets.find({ _id: "banner" }). MongoDB runs it as one aggregation pipeline.',
    policy.explainPlan(...read),
    "A probe looks for a related document. The mask removes the fields that the role may not read.\n" +
      "The barrier keeps the caller's own stages behind the mask, and the simple collation compares text exactly.",
    process.argv.includes("--pipeline")
      ? inspect(policy.pipeline(...read), { depth: null, compact: 12, breakLength: 115 })
      : "To see the pipeline itself, run: npm start -- --pipeline",
  );
}

async function showRelations(db) {
  const rows = [["", ...users]];
  for (const relation of relations) {
    const row = [relation.name];
    for (const user of users) {
      const pipeline = relation.policy.pipeline("assets", payloadOf(user), { sort: { _id: 1 } });
      const visible = await db.collection("assets").aggregate(pipeline).toArray();
      row.push(visible.map(({ _id }) => _id).join(", ") || "-");
    }
    rows.push(row);
  }
  section(
    "6. Four ways to tie an asset to a project that the user owns, and who sees what under each.",
    columns(relations.map(({ name, rule }) => [name, rule])),
    columns(rows),
  );
}

const { db, close } = await scratchDatabase();
try {
  await db.collection("projects").insertMany(projects);
  await db.collection("assets").insertMany(assets);
  showPolicy();
  showData();
  await showReads(db);
  await showRefusal(db);
  showPlan();
  await showRelations(db);
  console.log("\nThis tour is in examples/tour. To build a whole app, read docs/guide.md.");
} finally {
  await close();
}
