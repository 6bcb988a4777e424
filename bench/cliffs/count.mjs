// Finds cliffs by counting: the index keys and documents that the server examines for one read, in each way that it can be made.
import assert from "node:assert/strict";
import { compile } from "rolepipe";
import { examined } from "../../scripts/examined.mjs";
import { seeded } from "../../scripts/seeded.mjs";
import { data, policy as randomPolicy, query, QUERY_INDEXES, USERS } from "./world.mjs";

const QUERIES_PER_POLICY = 6;
const FORCED = ["perDocument", "fromTarget"];
/** So that a few keys more, on a read of next to nothing, make no cliff. */
export const ALLOWANCE = 1000;

export async function load(db) {
  for (const [name, documents] of Object.entries(data())) await db.collection(name).insertMany(documents);
  for (const { collection, key } of QUERY_INDEXES) await db.collection(collection).createIndex(key);
}

/** The same stages for one who is given the `_id`s that the user can see. */
function givenIds(name, stages, visible) {
  const joining = ({ from, pipeline, ...rest }) => ({ from, ...rest, pipeline: givenIds(from, pipeline, visible) });
  const own = stages.map((stage) => (stage.$lookup ? { $lookup: joining(stage.$lookup) } : stage));
  return [{ $match: { _id: { $in: visible[name] } } }, ...own];
}

/**
 * For each random read of a seed: what was examined by `auto` the first time and `again`, by each forced strategy, by `pipeline()`, and by
 * the `bare` query. A way that passes `maxTimeMS` counts as infinite. All must give the same documents.
 */
export async function* countedReads(db, seed, { maxTimeMS = 0, ways = [...FORCED, "pipeline", "bare"] } = {}) {
  const r = seeded(seed);
  const [config, user] = [randomPolicy(r), r.pick(USERS)];
  const [policy, payload] = [compile(config), { user: { id: user } }];
  for (const { collection, key } of policy.indexes()) await db.collection(collection).createIndex(key);
  const [guard, visible] = [policy.guard(db, payload), {}];
  for (const name of Object.keys(config))
    visible[name] = await guard.collection(name).distinct("_id", {}, { strategy: "fromTarget" });
  for (let round = 0; round < QUERIES_PER_POLICY; round++) {
    const { kind, name, stages } = query(r, visible);
    const guarded = (options) => () => guard.collection(name).aggregate(stages, options);
    const bare = (pipeline) => () => db.collection(name).aggregate(pipeline, { maxTimeMS });
    const all = {
      auto: guarded(),
      again: guarded(),
      ...Object.fromEntries(FORCED.map((strategy) => [strategy, guarded({ strategy, maxTimeMS })])),
      pipeline: bare(policy.pipeline(name, payload, stages)),
      bare: bare(givenIds(name, stages, visible)),
    };
    const [counts, results] = [{}, new Set()];
    const comparable = (key, value) =>
      key === "cost" ? undefined : key === "joined" ? value.toSorted((a, b) => a._id - b._id) : value;
    for (const way of ["auto", "again", ...ways]) {
      const read = async () => results.add(JSON.stringify(await all[way]().toArray(), comparable));
      counts[way] = await examined(db, read).then(
        ({ keys, documents }) => keys + documents,
        (error) => (error.codeName === "MaxTimeMSExpired" ? Infinity : Promise.reject(error)),
      );
    }
    assert.equal(results.size, 1, `the results differ for ${kind} of ${name}, under seed ${seed}`);
    const best = Math.min(...FORCED.map((strategy) => counts[strategy]));
    yield { seed, user, kind, name, config, stages, counts, best };
  }
}
