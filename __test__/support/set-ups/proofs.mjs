// For each set-up, evidence that it is in force. Without it, a broken set-up would pass as the default one.
import assert from "node:assert/strict";
import { createRequire } from "node:module";
import { MongoClient } from "mongodb";
import { compile } from "rolepipe";
import { commandsOf, spread } from "../database.mjs";
import { ann, uploader } from "../policies.mjs";

const require = createRequire(import.meta.url);
const policy = compile({ assets: { access: [uploader] } });

async function guardedCommand({ db, client }) {
  const sent = await commandsOf(client, () => policy.guard(db, ann).collection("assets").findOne({}));
  return sent.at(-1).command;
}

/** A few loads are of documents that all have one tenant, or none. */
function documentsWereSpread() {
  assert.ok(spread.loads > 100 && spread.onBoth > 0.6 * spread.loads, JSON.stringify(spread));
}

/** Each takes a test database that holds the sample. */
export const PROOFS = {
  "oldest-driver"({ client }) {
    const [, oldest] = /^\^(\S+)/.exec(require("rolepipe/package.json").peerDependencies.mongodb);
    assert.equal(client.options.metadata.driver.version, oldest);
    assert.equal(createRequire(require.resolve("rolepipe"))("mongodb").MongoClient, MongoClient);
  },
  "second-driver"({ client }) {
    assert.match(client.options.metadata.driver.version, /^6\./);
    assert.match(createRequire(require.resolve("rolepipe"))("mongodb/package.json").version, /^7\./);
  },
  async "strict-api"(scratch) {
    await assert.rejects(scratch.db.command({ dbStats: 1 }), { codeName: "APIStrictError" });
    assert.equal((await guardedCommand(scratch)).apiStrict, true);
  },
  async "secondary-preferred"(scratch) {
    assert.equal((await guardedCommand(scratch)).$readPreference.mode, "secondaryPreferred");
  },
  async "restricted-user"({ db }) {
    const refused = { codeName: "Unauthorized" };
    await assert.rejects(db.command({ listCollections: 1 }), refused);
    await assert.rejects(db.collection("unnamed").findOne(), refused);
  },
  async collated({ db }) {
    assert.equal(await db.collection("assets").countDocuments({ uploaderID: "ANN" }), 2);
    assert.equal(await db.collection("projects").countDocuments({ owner: "ANN" }), 1);
  },
  "sharded-hashed": documentsWereSpread,
  "sharded-ranged": documentsWereSpread,
  "sharded-hidden": documentsWereSpread,
  async "slot-based-engine"({ db }) {
    const plan = await db.collection("assets").aggregate(policy.pipeline("assets", ann)).explain();
    assert.match(JSON.stringify(plan), /"slotBasedPlan"/);
  },
  async standalone({ db }) {
    const { setName, msg } = await db.command({ hello: 1 });
    assert.deepEqual([setName, msg], [undefined, undefined]);
  },
};
