// Many requests that meet: writers of one document, streams of one collection, and bulk operations that fail.
import { MongoClient } from "mongodb";
import { AccessPermissions, compile } from "rolepipe";
import { numbered } from "./data.mjs";
import { owner, uploader } from "./roles.mjs";

const [WRITERS, WRITES_EACH] = [64, 5];
const [STREAMS, EVENTS] = [200, 1000];
const [OPERATIONS, FAILING_EVERY] = [3000, 20];
const projectId = numbered("c1");
const times = (length, make) => Array.from({ length }, (_, index) => make(index));
const writing = (role) => ({ ...role, document: AccessPermissions.ReadWrite });
const guarded = (policy, db, name, id = "user 0") => policy.guard(db, { user: { id } }).collection(name);
const FEW_ROUNDS = { mostRounds: 5 };

async function loadProjects(db) {
  const projects = db.collection("projects");
  await projects.deleteMany({});
  await projects.insertMany(times(STREAMS, (index) => ({ _id: projectId(index), owner: `user ${index}` })));
  await projects.createIndex({ owner: 1, _id: 1 });
}

const assetOf = (user) => ({ projectID: projectId(user), uploaderID: `user ${user}` });

export async function* writerCases(db) {
  await loadProjects(db);
  const bare = db.collection("counters");
  await bare.replaceOne({ _id: 1 }, { ...assetOf(0), n: 0 }, { upsert: true });
  const writer = async (to) => {
    for (let write = 0; write < WRITES_EACH; write++) await to.updateOne({ _id: 1 }, { $inc: { n: 1 } });
  };
  const all = async (to) => (await Promise.all(times(WRITERS, () => writer(to)))).length;
  const ROLES = {
    "foreign key": owner,
    "a validator": { ...uploader, validators: { update: { validator: () => true } } },
    "`after` on the counter": { ...uploader, after: { ...uploader.filter, n: { $lt: 1e9 } } },
  };
  for (const [roles, role] of Object.entries(ROLES)) {
    const counters = guarded(compile({ counters: { access: [writing(role)] } }), db, "counters");
    const rivals = { "no check": () => all(bare) };
    yield { roles, query: "64 writers on one document", ours: { guarded: () => all(counters) }, rivals, warmUps: 2 };
  }
}

export async function* streamCases(uri, { databaseName }) {
  const client = new MongoClient(uri, { maxPoolSize: 2 * STREAMS, w: 1 });
  const db = client.db(databaseName);
  await loadProjects(db);
  const bare = await db.createCollection("live", { changeStreamPreAndPostImages: { enabled: true } });
  /** Opens the streams, and gives what is timed. Each user has every 200th document. */
  async function opened(watch) {
    const streams = times(STREAMS, watch);
    await Promise.all(streams.map((stream) => stream.tryNext()));
    const drain = async (stream) => {
      for (let event = 0; event < EVENTS / STREAMS; event++) await stream.next();
    };
    async function run() {
      const drained = Promise.all(streams.map(drain));
      await bare.insertMany(times(EVENTS, (index) => ({ ...assetOf(index % STREAMS), notes: "n".repeat(160) })));
      return (await drained).length;
    }
    return { run, close: () => Promise.all(streams.map((stream) => stream.close())) };
  }
  const options = { maxAwaitTimeMS: 200 };
  try {
    for (const [roles, role, field] of [
      ["local role", uploader, "uploaderID"],
      ["foreign key", owner, "projectID"],
    ]) {
      const policy = compile({ live: { access: [role] } });
      const byHand = (user) => bare.watch([{ $match: { [`fullDocument.${field}`]: assetOf(user)[field] } }], options);
      yield {
        roles,
        query: "200 streams, 1,000 inserts",
        ours: { guarded: () => opened((user) => guarded(policy, db, "live", `user ${user}`).watch([], options)) },
        rivals: { "the filter written in": () => opened(byHand) },
        hasSetUp: true,
        ...FEW_ROUNDS,
      };
    }
  } finally {
    await bare.drop();
    await client.close();
  }
}

/** Documents with a unique `code`, and updates of which each twentieth takes the code of the first. */
export function failingBulk(count, by) {
  const update = (index) => (index % FAILING_EVERY === 1 ? { $set: { code: 0 } } : { $inc: { n: 1 } });
  return {
    documents: times(count, (_id) => ({ _id, slug: _id, code: _id, n: 0, ...assetOf(0) })),
    indexes: [{ slug: 1 }, { code: 1 }].map((key) => ({ key, unique: true })),
    write: (to) =>
      to
        .bulkWrite(
          times(count, (index) => ({ updateOne: { filter: { [by]: index }, update: update(index) } })),
          { ordered: false },
        )
        .catch(({ result, writeErrors }) => [result.modifiedCount, writeErrors.length]),
  };
}

export async function* bulkCases(db) {
  await loadProjects(db);
  const bare = db.collection("imported");
  const imported = guarded(compile({ imported: { access: [writing(owner)] } }), db, "imported");
  for (const [by, label] of Object.entries({ _id: "`_id`", slug: "a unique field" })) {
    const { documents, indexes, write } = failingBulk(OPERATIONS, by);
    await bare.deleteMany({});
    await bare.insertMany(documents);
    await bare.createIndexes(indexes);
    const [ours, rivals] = [{ guarded: () => write(imported) }, { "no check": () => write(bare) }];
    yield { roles: "foreign key", query: `3,000 updates by ${label}, one in 20 failing`, ours, rivals, ...FEW_ROUNDS };
  }
}
