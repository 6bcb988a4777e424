// Every plan shape must give what the same query gives on the user's view. `CASES=20000` runs more.
import assert from "node:assert/strict";
import { afterEach, test } from "node:test";
import { inspect } from "node:util";
import { MongoServerError } from "mongodb";
import {
  branchOf,
  guardedBranchOf,
  hostileMemory,
  shrunk,
  someIndexes,
  watched,
  withMemory,
} from "../support/adaptive.mjs";
import { makeCollatable } from "../support/collatable.mjs";
import {
  canonical,
  EXACT,
  ids,
  inTransaction,
  keepUnsharded,
  load,
  setUp,
  SHAPES,
  stored,
  testDatabase,
} from "../support/database.mjs";
import { allows, heldIn, oracle } from "../support/oracle.mjs";
import { callerFilter, findQuery, pageWithTotal, pipeline } from "../support/queries.mjs";
import { compileWorld as compile } from "../support/extended-worlds.mjs";
import { seeded, worldSeeds } from "../support/random.mjs";
import { COLLECTIONS, FIELDS, world } from "../support/worlds.mjs";

const CASES_PER_WORLD = 8;
const [{ db: plain }, { db: indexed }, { db: views }] = [
  await testDatabase(),
  await testDatabase(),
  await testDatabase(),
];
keepUnsharded(views);
for (const name of COLLECTIONS) {
  await indexed.collection(name).createIndexes([{ key: { k: 1 } }]);
}

/** By chance alone, few worlds have a null at the far end of a chain whose first role has `onUnknown`. */
function makeChainsUnknown(config, payload) {
  payload.user.one = null;
  for (const role of Object.values(config).flatMap(({ access }) => access))
    if ([role.collection ?? []].flat().some(({ targetRoles }) => targetRoles)) role.onUnknown = "apply";
}

/** Calls `check` for each seed, with its world stored and the user's view of it in `views`. */
async function eachWorld(count, check, adapt) {
  for (const [seed, richness] of worldSeeds(count, CASES_PER_WORLD)) {
    const r = seeded(seed);
    const { config, payload, data } = world(r, richness);
    if (seed % 3 === 0) makeChainsUnknown(config, payload);
    adapt?.(config, seed);
    const db = seed % 2 ? plain : indexed;
    await load(db, data);
    const expected = oracle(db, config, payload);
    for (const name of COLLECTIONS) await load(views, { [name]: await expected.viewOf(name) });
    const describe = (details) =>
      inspect({ seed, richness, ...details, config, payload }, { depth: null, breakLength: 160, compact: 20 });
    await check({ seed, r, richness, db, config, payload, data, policy: compile(config), describe });
  }
}

const joins = { asked: 0, refused: 0 };
afterEach(() => {
  const { asked, refused } = joins;
  Object.assign(joins, { asked: 0, refused: 0 });
  assert.ok(refused <= asked * 0.02, `${refused} of ${asked} queries were refused`);
});

/** The one kind of random query that the manual refuses. */
function joinsByPartlyHidden(policy, name, payload, query) {
  joins.asked++;
  try {
    return !policy.pipeline(name, payload, query);
  } catch (error) {
    if (error.code !== "UNSAFE_QUERY" || !/hides a part of foreignField/.test(error.message)) throw error;
    joins.refused++;
    return true;
  }
}

/** `$elemMatch` moves its field to the end in `find`, so projected fields are compared by name. */
const byName = (document) => Object.fromEntries(Object.entries(document).sort(([a], [b]) => a.localeCompare(b)));

/** Compares every shape with `onView`, and requires that a fair share of the cases had documents. */
async function compareShapes(t, makeQuery, onView) {
  let [cases, nonEmpty] = [0, 0];
  await eachWorld(40, async ({ r, db, payload, policy, describe }) => {
    for (let index = 0; index < CASES_PER_WORLD; index++) {
      const [name, query] = [r.pick(["a", ...COLLECTIONS]), makeQuery(r)];
      if (joinsByPartlyHidden(policy, name, payload, query)) continue;
      const text = (documents) =>
        documents.map((document) => canonical(query.projection ? byName(document) : document));
      const wanted = text(await onView(views.collection(name), query).toArray());
      for (const shape of SHAPES.filter(
        ({ inTransaction }) => !inTransaction || !canonical(query).includes("$unionWith"),
      )) {
        const found = db
          .collection(name)
          .aggregate(policy.pipeline(name, payload, query, shape), EXACT)
          .toArray();
        const actual = await found.then(text, (error) => [error.message]);
        if (actual.join() !== wanted.join()) assert.fail(describe({ name, shape, query, actual, wanted }));
      }
      cases++;
      nonEmpty += Math.min(wanted.length, 1);
    }
  });
  t.diagnostic(`${cases} cases, ${nonEmpty} with documents`);
  assert.ok(nonEmpty > cases / 3);
}

test("find queries", (t) =>
  compareShapes(t, findQuery, (view, { filter, ...options }) => view.find(filter, { ...options, ...EXACT })));

test("pipelines over several collections", (t) =>
  compareShapes(
    t,
    (r) => pipeline(r, { canUnion: true }),
    (view, stages) => view.aggregate(stages, EXACT),
  ));

test("every branch of a plan that chooses at run time, through pipeline() and the guarded collection", async (t) => {
  const tally = {};
  await eachWorld(120, async ({ r, db, config, payload, describe }) => {
    const [options, indexes] = [shrunk(r), someIndexes(r)];
    const policy = compile(config, options);
    const page = () => ({ ...findQuery(r), limit: r.int(1, 3), ...(r.chance(0.5) && { filter: {} }) });
    for (let index = 0; index < CASES_PER_WORLD; index++) {
      const name = r.pick(["a", ...COLLECTIONS]);
      const query = r.one(
        page,
        page,
        () => findQuery(r),
        () => pipeline(r, { canUnion: true }, 1),
        () => pageWithTotal(r),
      );
      if (joinsByPartlyHidden(policy, name, payload, query)) continue;
      const { filter, ...window } = query;
      const read = (on) =>
        Array.isArray(query) ? on.aggregate(query, EXACT) : on.find(filter, { ...window, ...EXACT });
      const asText = (found) => canonical(query.projection ? found.map(byName) : found);
      const text = (cursor) => cursor.toArray().then(asText, (error) => error.message);
      const wanted = asText(await read(views.collection(name)).toArray());
      const [bare, { db: spied, sent }] = [db.collection(name), watched(db, indexes)];
      const stages = policy.pipeline(name, payload, query);
      const ways = {
        pipeline: [await text(bare.aggregate(stages, EXACT)), () => branchOf(bare, stages)],
        guarded: [await text(read(policy.guard(spied, payload).collection(name))), () => guardedBranchOf(bare, sent)],
      };
      for (const [way, [actual, branch]] of Object.entries(ways)) {
        if (actual !== wanted) assert.fail(describe({ name, way, query, options, indexes, actual, wanted }));
        const taken = await branch();
        if (taken && (wanted !== "[]" || taken === "nothing to send")) tally[taken] = (tally[taken] ?? 0) + 1;
      }
    }
  });
  t.diagnostic(inspect(tally));
  const inPipeline = ["few keys", "a batch", "all keys"];
  const guarded = [
    ...(setUp.layout ? [] : ["preflight and read"]),
    "nothing to send",
    "preflight of keys",
    "preflight of a batch",
    ...inPipeline.map((one) => `after preflights, ${one}`),
  ];
  // A cluster runs a share of the cases, and on 6.0 those of a hashed key do not reach the rarest branch.
  const isRequired = (branch) => !setUp.layout || branch !== "after preflights, few keys";
  assert.deepEqual(Object.keys(tally).filter(isRequired).sort(), [...inPipeline, ...guarded].filter(isRequired).sort());
});

test("guarded reads and joins, whether what is remembered of earlier calls is right, stale or hostile", async (t) => {
  const tally = { cases: 0, nonEmpty: 0, withListedKeys: 0, gathered: 0, gaveUp: 0 };
  const KEEPING_EMPTY = { path: "$joined", preserveNullAndEmptyArrays: true };
  // It gives each request what was true of the one before.
  const stale = Object.assign(new Map([[0, 0]]), {
    last: 0,
    get: () => stale.last,
    set: (_, entry) => (stale.last = entry % 2 ** 24),
  });
  await eachWorld(30, async ({ r, db, config, payload, policy, describe }) => {
    const isShrunk = r.chance(0.5);
    const options = isShrunk ? shrunk(r) : {};
    const [right, ...wrong] = [new Map(), stale, hostileMemory(r)].map((memory) =>
      compile(config, { ...options, ...withMemory(memory) }),
    );
    const join = () => ({
      from: r.pick(COLLECTIONS),
      localField: r.pick(["k", "_id", "d.p", ...FIELDS]),
      foreignField: r.pick(["k", "_id"]),
      pipeline: r.pick([
        [{ $sort: { _id: 1 } }],
        [{ $count: "n" }],
        [{ $match: callerFilter(r) }, { $sort: { _id: 1 } }],
      ]),
      as: "joined",
    });
    for (let index = 0; index < CASES_PER_WORLD / 2; index++) {
      const name = r.pick(COLLECTIONS);
      const page = [{ $match: callerFilter(r) }, { $sort: { _id: 1 } }, { $limit: r.int(2, 6) }];
      const unwinding = r.pick([[], [], [{ $unwind: "$joined" }], [{ $unwind: KEEPING_EMPTY }]]);
      const stages = index % 2 ? page : [...page.slice(1), { $lookup: join() }, ...unwinding];
      if (joinsByPartlyHidden(policy, name, payload, stages)) continue;
      const wanted = canonical(await views.collection(name).aggregate(stages, EXACT).toArray());
      for (const [way, one] of [right, right, ...wrong].entries()) {
        const { db: spied, sent } = watched(db, []);
        const actual = canonical(await one.guard(spied, payload).collection(name).aggregate(stages, EXACT).toArray());
        if (actual !== wanted) assert.fail(describe({ name, way, stages, options, actual, wanted }));
        if (index % 2 === 0 && way === 0 && sent.length > 1) tally.withListedKeys++;
        const gathering = sent.findIndex((pipeline) => JSON.stringify(pipeline).includes("rolepipeKeySets"));
        if (gathering >= 0) tally[gathering === sent.length - 1 ? "gathered" : "gaveUp"]++;
        // Any error of such a pipeline is put down to the number of its rows.
        if (gathering >= 0 && !isShrunk) assert.equal(gathering, sent.length - 1, describe({ name, stages }));
      }
      tally.cases++;
      if (wanted !== "[]") tally.nonEmpty++;
    }
  });
  t.diagnostic(inspect(tally));
  assert.ok(tally.nonEmpty > tally.cases / 3 && tally.withListedKeys > tally.cases / 10, inspect(tally));
  assert.ok(setUp.layout || (tally.gathered > 0 && tally.gaveUp > 0), inspect(tally));
});

test("guarded reads in a transaction", async (t) => {
  const tally = { cases: 0, nonEmpty: 0 };
  // Before 8.0, the server refuses a caller's own join to a sharded collection there.
  const { msg, maxWireVersion } = await plain.command({ hello: 1 });
  const depth = msg === "isdbgrid" && maxWireVersion < 25 ? 0 : 1;
  await eachWorld(40, async ({ r, db, config, payload, describe }) => {
    const options = shrunk(r);
    const guard = compile(config, options).guard(db, payload);
    for (let index = 0; index < CASES_PER_WORLD; index++) {
      const [name, query] = [r.pick(COLLECTIONS), r.chance(0.7) ? findQuery(r) : pipeline(r, {}, depth)];
      if (joinsByPartlyHidden(compile(config), name, payload, query)) continue;
      const { filter, ...window } = query;
      const read = async (on, more) => {
        const cursor = Array.isArray(query)
          ? on.aggregate(query, { ...EXACT, ...more })
          : on.find(filter, { ...window, ...EXACT, ...more });
        const found = await cursor.toArray();
        return canonical(query.projection ? found.map(byName) : found);
      };
      const wanted = await read(views.collection(name));
      const actual = await inTransaction(db.client, (more) => read(guard.collection(name), more)).catch(
        (error) => error,
      );
      if (actual !== wanted) assert.fail(describe({ name, query, options, actual, wanted }));
      tally.cases++;
      if (wanted !== "[]") tally.nonEmpty++;
    }
  });
  t.diagnostic(inspect(tally));
  assert.ok(tally.nonEmpty > tally.cases / 3);
});

const NOT_EXACT =
  /^the role compares (strings by|strings inside|by their order) .*cannot be kept exact under a collation/;
const NEEDS_OPTION = /rolepipe: a collation is in force/;

test("find queries and pipelines under a collation", async (t) => {
  const options = { ...EXACT, collation: { locale: "en", strength: 1 } };
  const tally = { cases: 0, nonEmpty: 0, notExact: 0, needsOption: 0 };
  // Most random configs have some role that cannot be kept exact, so only a few are left as they come.
  const isRaw = (seed) => seed % 10 === 0;
  const adapt = (config, seed) => isRaw(seed) || makeCollatable(config);
  const check = async ({ seed, r, db, payload, policy, describe }) => {
    for (let index = 0; index < CASES_PER_WORLD; index++) {
      const name = r.pick(COLLECTIONS);
      const query = index % 2 ? pipeline(r, { canUnion: true }) : [{ $match: callerFilter(r) }, { $sort: { _id: 1 } }];
      if (joinsByPartlyHidden(policy, name, payload, query)) continue;
      const wanted = canonical(await views.collection(name).aggregate(query, options).toArray());
      const run = async (collated) =>
        canonical(
          await db
            .collection(name)
            .aggregate(policy.pipeline(name, payload, query, { collated }), options)
            .toArray(),
        );
      const [told, untold] = [await run(true).catch((error) => error), await run(false).catch((error) => error)];
      const report = () => describe({ name, query, told, untold, wanted });
      tally.cases++;
      if (told instanceof Error) {
        const mayBeRefused = isRaw(seed) || /at once/.test(told.message);
        if (!mayBeRefused || told.code !== "UNSAFE_QUERY" || !NOT_EXACT.test(told.message)) assert.fail(report());
        tally.notExact++;
      } else if (told !== wanted) assert.fail(report());
      else if (wanted !== "[]") tally.nonEmpty++;
      // Without the option, to fail is the promise. It must not be kept by failing always.
      if (untold instanceof MongoServerError && NEEDS_OPTION.test(untold.message)) tally.needsOption++;
      else if (untold !== wanted) assert.fail(report());
    }
  };
  await eachWorld(60, check, adapt);
  t.diagnostic(inspect(tally));
  const { cases, nonEmpty, notExact, needsOption } = tally;
  assert.ok(notExact < cases * 0.06 && needsOption < cases * 0.87 && nonEmpty > cases * 0.4, inspect(tally));
});

test("key sets that need several slices", () =>
  eachWorld(8, async ({ r, db, config, payload, policy, describe }) => {
    // One key this long leaves room for two keys in a slice.
    const long = "x".repeat(3_000_000);
    // The oracle would repeat it in a command.
    if (JSON.stringify(config).includes("$$DOC.k")) return;
    for (const name of COLLECTIONS) {
      for (const { _id, k } of r.some(await stored(db, name), 0.15))
        await db.collection(name).updateOne({ _id }, { $set: { k: [k, long].flat() } });
    }
    const view = (await oracle(db, config, payload).viewOf("a")).sort((a, b) => a._id - b._id);
    for (const limit of [0, 3]) {
      const query = { sort: { _id: 1 }, limit, projection: { k: 0 } };
      const wanted = canonical(view.slice(0, limit || undefined).map(({ k: _, ...rest }) => rest));
      for (const shape of SHAPES) {
        const found = await db
          .collection("a")
          .aggregate(policy.pipeline("a", payload, query, shape), EXACT)
          .toArray();
        assert.equal(canonical(found), wanted, describe({ shape, query }));
      }
    }
  }));

test("the server can explain every plan", () =>
  eachWorld(15, async ({ r, richness, db, payload, policy }) => {
    // After a filter on a partly hidden field, the next stage is the caller's own, and can crash 6.0.5 as the manual says.
    const $match = { [richness ? "_id" : "p"]: { $ne: 0 } };
    const union = [
      {
        $unionWith: {
          coll: "b",
          pipeline: [{ $match }, r.pick([{ $count: "n" }, { $limit: 2 }, { $skip: 1 }])],
        },
      },
      { $match: callerFilter(r) },
    ];
    for (const query of [{}, [{ $count: "n" }], findQuery(r), union, pipeline(r, {})]) {
      for (const shape of joinsByPartlyHidden(policy, "a", payload, query) ? [] : SHAPES.slice(0, 3)) {
        const plan = await db
          .collection("a")
          .aggregate(policy.pipeline("a", payload, query, shape))
          .explain("executionStats");
        assert.equal(plan.ok, 1);
      }
    }
  }));

test("countDocuments, distinct, accessFilter and permissions", () =>
  eachWorld(30, async ({ r, db, config, payload, describe }) => {
    for (const name of COLLECTIONS) {
      const policy = compile(config, r.chance(0.7) ? shrunk(r) : {});
      const [guarded, view] = [policy.guard(db, payload).collection(name), views.collection(name)];
      const [filter, key] = [callerFilter(r), r.pick([...FIELDS, "d.p", "p.0", "d.p.q"])];
      const message = describe({ name, filter, key });
      assert.equal(await guarded.countDocuments(filter), await view.countDocuments(filter), message);
      // 1 and Decimal128("1.0") are one value, and either may stand for it.
      const loosely = (values) =>
        values.map((one) => canonical([one]).replace(/\$number\w+":"(-?\d+(\.[1-9])?)(\.0)?/g, "$1")).sort();
      assert.deepEqual(
        loosely(await guarded.distinct(key, filter)),
        loosely(await view.distinct(key, filter)),
        message,
      );
      const rows = await db
        .collection(name)
        .find(await guarded.accessFilter("read"), { sort: { _id: 1 } })
        .toArray();
      assert.deepEqual(ids(rows), ids(await stored(views, name)), message);
      const asked = r.many(20, 20, (id) => id);
      const permitted = await guarded.permissions(asked);
      assert.deepEqual(
        asked.filter((id) => permitted[id]),
        ids(rows),
        message,
      );
    }
  }));

test("a write check and explainAccess give each document the role that a read gives it", () =>
  eachWorld(60, async ({ r, db, config, payload, data, describe }) => {
    // Every role may create, and its validator says which role it is by refusing.
    const roleOf = new Map();
    const telling = ({ role, filter, collection, onUnknown }) => {
      const create = (_, { _id }) => !roleOf.set(_id, [...(roleOf.get(_id) ?? []), role]);
      return { role, filter, collection, onUnknown, document: 7, allowTransfer: true, validators: { create } };
    };
    const told = Object.fromEntries(
      COLLECTIONS.map((name) => [name, { combine: config[name].combine, access: config[name].access.map(telling) }]),
    );
    const [policy, expected] = [compile(told), oracle(db, told, payload)];
    for (const name of COLLECTIONS.filter((one) => config[one].access.length > 0)) {
      const [guarded, roles] = [policy.guard(db, payload).collection(name), await expected.rolesOf(name)];
      roleOf.clear();
      for (const document of data[name]) {
        await assert.rejects(guarded.insertOne(document), { name: "AuthorizationError" });
        const held = heldIn(roles.get(String(document._id)));
        const wanted = held.filter((role) => allows(role, 2)).map(({ role }) => role);
        if ((roleOf.get(document._id) ?? []).join() !== wanted.join())
          assert.fail(describe({ name, document, wanted, actual: roleOf.get(document._id) }));
        if (r.chance(0.15))
          assert.equal(
            (await guarded.explainAccess(document._id)).role,
            held[0]?.role ?? null,
            describe({ name, document }),
          );
      }
    }
  }));
