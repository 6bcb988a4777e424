// What a user cannot see must make no difference to what they get, error messages included.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { shrunk, someIndexes, watched } from "../support/adaptive.mjs";
import { canonical, load, setUp, SHAPES, testDatabase } from "../support/database.mjs";
import { caughtUp, keepImages, QUICKLY, WITH_IMAGES, withoutTimes } from "../support/changes.mjs";
import { allows, keysBelow, masked, oracle } from "../support/oracle.mjs";
import { failing, findQuery, pipeline } from "../support/queries.mjs";
import { compileWorld as compile } from "../support/extended-worlds.mjs";
import { seeded, worldSeeds } from "../support/random.mjs";
import { COLLECTIONS, FIELDS, FREE_FIELDS, world } from "../support/worlds.mjs";

const QUERIES_PER_WORLD = 8;
const { db } = await testDatabase();

/** `x` and `y` hold only numbers, so that few queries fail unless they meet what `scrambled` puts there. */
function tame(documents, richness) {
  const nested = (n) => [n, { p: n, q: 1 }, [{ p: n }, { q: n }], [[{ p: n, q: 0 }]]];
  return documents.map(({ _id, ...rest }) => ({ _id, ...rest, x: nested(_id % 3)[richness ? _id % 4 : 0], y: 1 }));
}

function scrambled(r, documents, roles, isTarget) {
  const poison = () => r.pick([`secret${r.int(0, 999)}`, [`secret${r.int(0, 999)}`, 2], { p: [1, 2] }]);
  /** Changes, drops and adds what the role does not show of a value. */
  function inside(value, role, path) {
    const isShown = allows(role, 1, path);
    if (!isShown && !keysBelow(role, path).some((key) => allows(role, 1, key))) return poison();
    if (Array.isArray(value)) return [...(isShown ? [] : ["secret"]), ...value.map((item) => inside(item, role, path))];
    if (typeof value !== "object") return isShown ? value : "secret";
    const hidden = ["p", "q"].filter((name) => !allows(role, 1, `${path}.${name}`));
    const others = Object.entries(value).filter(([name]) => !hidden.includes(name));
    return Object.fromEntries([...r.some(hidden, 0.7).map((name) => [name, poison()]), ...others]);
  }
  return documents.flatMap((document) => {
    const role = roles.get(String(document._id));
    const isHidden = !masked(document, role);
    if (isHidden && !isTarget && r.chance(0.3)) return [];
    const changed = FREE_FIELDS.map((field) => [field, isHidden ? poison() : inside(document[field], role, field)]);
    return [{ ...document, ...Object.fromEntries(changed) }];
  });
}

/** Shards race, so any of the visible documents that a query fails on can be the first. Every hidden value says "secret". */
const errorText = ({ message }) => `error ${setUp.layout ? message.includes("secret") : message}`;

const ON_PARTS = [
  {},
  { x: { q: 1 } },
  { x: { $gt: { p: 0 } } },
  { x: { $size: 2 } },
  { x: { $exists: true } },
  { "x.p": null },
  { "x.q": { $exists: true } },
  { "x.0.p": { $ne: 1 } },
  { "x.0": { $type: "object" } },
  { x: { $elemMatch: { p: { $exists: true } } } },
  { x: { $elemMatch: { "0.q": 0 } } },
  { $expr: { $eq: ["$x.p", 1] } },
];

function query(r) {
  const onFreeField = { $expr: failing(`$${r.pick(FREE_FIELDS)}`) };
  const join = {
    from: r.pick(COLLECTIONS),
    localField: r.pick(FIELDS),
    foreignField: r.pick(["_id", "k", "x", "x.p"]),
    as: "j",
  };
  return r.one(
    () => findQuery(r, true),
    () => ({ filter: { $expr: failing(`$${r.pick(FIELDS)}`) }, sort: { _id: 1 } }),
    () => pipeline(r, { canFail: true }),
    () => ({ filter: r.pick(ON_PARTS), sort: { [r.pick(["x", "x.p", "x.q", "x.0", "y"])]: r.pick([1, -1]), _id: 1 } }),
    () => [{ $sort: { _id: 1 } }, { $set: { "x.p": 1, "x.q": 2 } }],
    () => ({ filter: onFreeField, sort: { x: 1, y: 1, _id: 1 }, limit: r.int(0, 3) }),
    () => ({ sort: { x: 1, y: 1, _id: 1 }, limit: r.int(0, 3) }),
    () => [{ $unionWith: r.pick(COLLECTIONS) }, { $match: onFreeField }, { $count: "n" }],
    () => [{ $lookup: { ...join, pipeline: [{ $match: onFreeField }] } }, { $unwind: "$j" }, { $count: "n" }],
  );
}

test("changing hidden documents and hidden fields changes no result and no error, on any branch", async (t) => {
  let [errors, results] = [0, 0];
  for (const [seed, richness] of worldSeeds(60, QUERIES_PER_WORLD)) {
    const r = seeded(seed);
    const { config, payload, data } = world(r, richness);
    const policy = compile(config, seed % 2 ? shrunk(r) : {});
    const guard = policy.guard(watched(db, someIndexes(r)).db, payload);
    const reads = r.many(QUERIES_PER_WORLD, QUERIES_PER_WORLD, () => ({
      name: r.pick(COLLECTIONS),
      query: query(r),
      shape: r.pick(["guarded", "guarded", SHAPES[0], ...SHAPES.slice(0, 3)]),
    }));
    const cursorOf = ({ name, query: asked, shape }) => {
      if (shape !== "guarded") return db.collection(name).aggregate(policy.pipeline(name, payload, asked, shape));
      const { filter, ...options } = asked;
      return Array.isArray(asked)
        ? guard.collection(name).aggregate(asked)
        : guard.collection(name).find(filter, options);
    };
    const outcome = (read) =>
      Promise.resolve()
        .then(() => cursorOf(read).toArray())
        .then(canonical, errorText);

    await load(db, Object.fromEntries(COLLECTIONS.map((name) => [name, tame(data[name], richness)])));
    const before = await Promise.all(reads.map(outcome));
    const { rolesOf } = oracle(db, config, payload);
    const targets = COLLECTIONS.flatMap((name) => config[name].access.flatMap((role) => role.collection ?? [])).map(
      ({ target }) => target,
    );
    const changed = {};
    for (const name of COLLECTIONS)
      changed[name] = scrambled(r, tame(data[name], richness), await rolesOf(name), targets.includes(name));
    await load(db, changed);

    for (const [index, read] of reads.entries()) {
      const after = await outcome(read);
      if (after !== before[index])
        assert.fail(inspect({ seed, richness, read, before: before[index], after, config, payload }, { depth: null }));
      if (before[index].startsWith("error")) errors++;
      else results++;
    }
  }
  t.diagnostic(`${results} results and ${errors} errors compared`);
  assert.ok(errors > 0 && results > errors);
});

test("a change to hidden data gives no event, and changes no other event and no error", async (t) => {
  let [errors, events] = [0, 0];
  await keepImages(db, ...COLLECTIONS);
  for (const [seed, richness] of worldSeeds(12, 1)) {
    const r = seeded(seed);
    const { config, payload, data } = world(r, richness);
    const guard = compile(config).guard(db, payload);
    const name = r.pick(COLLECTIONS);
    const documents = tame(data[name], richness);
    await load(db, { ...data, [name]: documents });
    const changed = scrambled(r, documents, await oracle(db, config, payload).rolesOf(name), true);
    const field = `$${r.pick(["fullDocument", "fullDocumentBeforeChange"])}.${r.pick(FREE_FIELDS)}`;
    const pipelines = [[], [{ $match: { $expr: failing(field) } }], [{ $set: { probe: field } }]];

    const outcomes = async (operations) => {
      const streams = pipelines.map((stages) => guard.collection(name).watch(stages, { ...QUICKLY, ...WITH_IMAGES }));
      await Promise.all(streams.map((stream) => stream.opened()));
      if (operations.length > 0) await db.collection(name).bulkWrite(operations, { writeConcern: { w: "majority" } });
      const outcome = (stream) => caughtUp(stream).then(withoutTimes, errorText);
      return Promise.all(streams.map((stream) => outcome(stream).finally(() => stream.close())));
    };
    // One by one, since two shards would write theirs in either order.
    const touching = (update) => outcomes(documents.map(({ _id }) => ({ updateOne: { filter: { _id }, update } })));
    const about = inspect({ seed, richness, name, config, payload }, { depth: null });

    const before = await touching({ $set: { touched: 1 } });
    await touching({ $unset: { touched: 1 } });
    const scrambling = changed.map(({ _id, x, y }) => ({ updateOne: { filter: { _id }, update: { $set: { x, y } } } }));
    assert.deepEqual(await outcomes(scrambling), [[], [], []], about);
    assert.deepEqual(await touching({ $set: { touched: 1 } }), before, about);
    events += before[0].length;
    errors += before.filter((outcome) => typeof outcome === "string").length;
  }
  t.diagnostic(`${events} events and ${errors} errors compared`);
  assert.ok(events > 0);
});
