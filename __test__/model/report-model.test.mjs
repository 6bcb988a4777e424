// In report mode a call does what it does on the bare driver, and its decision says what enforcing does. `CASES=5000` runs more.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { RolepipeError } from "rolepipe";
import { canonical, load, stored, testDatabase } from "../support/database.mjs";
import { findQuery, pipeline } from "../support/queries.mjs";
import { payloadOf, policyConfig, randomData, randomWrite, send } from "../support/random-writes.mjs";
import { compileWorld as compile } from "../support/extended-worlds.mjs";
import { seeded, worldSeeds } from "../support/random.mjs";
import { COLLECTIONS, world } from "../support/worlds.mjs";

const STEPS = 20;
const dbs = await Promise.all([0, 1, 2].map(async () => (await testDatabase({ w: 1 })).db));
const [bareDb, reportedDb, enforcedDb] = dbs;
const show = (details) => inspect(details, { depth: null, breakLength: 160, compact: 20 });
const settled = (promise) =>
  promise.then(
    (result) => ({ result }),
    (error) => ({ error }),
  );
const answerOf = ({ result, error }) => (error ? `${error.name} ${error.code}` : canonical(result));

/** Gives the one decision of `call`, and how the call went. */
function reporting(config) {
  const decisions = [];
  const policy = compile(config, { mode: "report", onDecision: (decision) => decisions.push(decision) });
  return async (db, payload, name, call) => {
    const outcome = await settled(call(policy.guard(db, payload).collection(name)));
    assert.equal(decisions.length, 1);
    return [decisions.pop(), outcome];
  };
}

function requireSameRefusal(decision, { error }, details) {
  const code = error instanceof RolepipeError ? error.code : undefined;
  if (decision.outcome !== "undetermined" && decision.code !== code) assert.fail(show({ ...details, decision, error }));
}

function requireVariety(t, tally, outcomes) {
  t.diagnostic(inspect(tally));
  const all = Object.values(tally).reduce((sum, count) => sum + count);
  assert.ok(outcomes.every((outcome) => tally[outcome] > all / 20) && tally.undetermined < all / 8, inspect(tally));
}

test("random writes", async (t) => {
  const tally = { allowed: 0, narrowed: 0, refused: 0, undetermined: 0 };
  const unstamped = (documents) =>
    canonical(documents.map(({ maker: _m, editor: _e, ...rest }) => Object.entries(rest).sort()));
  for (const [seed, richness] of worldSeeds(8, STEPS)) {
    const r = seeded(seed);
    const [config, { related, assets }] = [policyConfig(r, richness), randomData(r)];
    const [report, policy] = [reporting(config), compile(config)];
    await Promise.all(dbs.map((db) => load(db, related)));
    for (let step = 0; step < STEPS; step++) {
      const [write, payload, isInBulk] = [randomWrite(r, richness), payloadOf(r), r.chance(0.25)];
      const call = async (collection) => ({ ...(await send(collection, write, isInBulk)) });
      await Promise.all(dbs.map((db) => load(db, { assets })));
      const [bare, [decision, reported], enforced] = await Promise.all([
        settled(call(bareDb.collection("assets"))),
        report(reportedDb, payload, "assets", call),
        settled(call(policy.guard(enforcedDb, payload).collection("assets"))),
      ]);
      const [wanted, actual, guarded] = await Promise.all(dbs.map((db) => stored(db, "assets")));
      const details = { seed, richness, step, write, payload, decision, bare, enforced, roles: config.assets.access };
      assert.deepEqual([answerOf(reported), actual], [answerOf(bare), wanted]);
      tally[decision.outcome]++;
      // Before 8.0, only the guard's updateOne takes a sort.
      if (write.options?.sort || bare.error) continue;
      requireSameRefusal(decision, enforced, details);
      const touched = ({ result }) => (result.matchedCount ?? 0) + (result.deletedCount ?? 0);
      if (decision.outcome === "allowed" && (enforced.error || unstamped(guarded) !== unstamped(wanted)))
        assert.fail(show(details));
      if (
        decision.hidden?.fields.length === 0 &&
        !enforced.error &&
        decision.hidden.documents !== touched(bare) - touched(enforced)
      )
        assert.fail(show(details));
    }
  }
  requireVariety(t, tally, ["allowed", "narrowed", "refused"]);
});

test("random reads", async (t) => {
  const tally = { allowed: 0, narrowed: 0, refused: 0, undetermined: 0 };
  const asSet = (rows) =>
    [rows]
      .flat()
      .map((row) => canonical(row?.constructor === Object ? Object.entries(row).sort() : row))
      .sort()
      .join();
  for (const [seed, richness] of worldSeeds(10, STEPS)) {
    const r = seeded(seed);
    const { config, payload, data } = world(r, richness);
    const [report, policy] = [reporting(config), compile(config)];
    await load(bareDb, data);
    for (let step = 0; step < STEPS; step++) {
      const [name, { filter, ...options }, stages] = [r.pick(COLLECTIONS), findQuery(r), pipeline(r, {})];
      const calls = {
        find: (collection) => collection.find(filter, options).toArray(),
        count: (collection) => collection.countDocuments(filter),
        distinct: (collection) => collection.distinct("k", filter ?? {}),
        aggregate: (collection) => collection.aggregate(stages).toArray(),
        unsafe: (collection) => collection.find(filter, { showRecordId: true }).toArray(),
      };
      const kind = r.pick(["find", "find", "find", "count", "count", "distinct", "aggregate", "aggregate", "unsafe"]);
      const bare = await settled(calls[kind](bareDb.collection(name)));
      const [decision, reported] = await report(bareDb, payload, name, calls[kind]);
      const enforced = await settled(calls[kind](policy.guard(bareDb, payload).collection(name)));
      const details = {
        seed,
        richness,
        name,
        kind,
        filter,
        options,
        stages,
        decision,
        bare,
        enforced,
        roles: config[name],
      };
      assert.equal(answerOf(reported), answerOf(bare));
      tally[decision.outcome]++;
      if (bare.error) continue;
      requireSameRefusal(decision, enforced, details);
      const isSame = !enforced.error && asSet(enforced.result) === asSet(bare.result);
      if (decision.outcome === (isSame ? "narrowed" : "allowed") && !(isSame && options.projection))
        assert.fail(show(details));
      if (kind === "count" && decision.hidden)
        assert.equal(decision.hidden.documents, Math.max(0, bare.result - enforced.result));
    }
  }
  requireVariety(t, tally, ["allowed", "narrowed", "refused"]);
});
