// Everything after a search stage, on the real server. support/search.mjs stands in for the stage itself.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { inspect } from "node:util";
import { Decimal128, ObjectId, UUID } from "mongodb";
import { compile } from "rolepipe";
import { canonical, EXACT, ids, load, testDatabase } from "../support/database.mjs";
import { allows, masked, oracle } from "../support/oracle.mjs";
import { ann, None } from "../support/policies.mjs";
import { callerFilter, failing, pipeline } from "../support/queries.mjs";
import { compileWorld } from "../support/extended-worlds.mjs";
import { seeded, worldSeeds } from "../support/random.mjs";
import { searchable, vectorSearch, withStandIn } from "../support/search.mjs";
import { COLLECTIONS, FREE_FIELDS, world } from "../support/worlds.mjs";

const CASES_PER_WORLD = 6;
const [{ db }, { db: views }] = [await testDatabase(), await testDatabase()];

async function eachWorld(count, check) {
  for (const [seed, richness] of worldSeeds(count, CASES_PER_WORLD)) {
    const r = seeded(seed);
    const { config, payload, data } = world(r, richness);
    await load(db, data);
    const report = (details) => inspect({ seed, richness, ...details, config, payload }, { depth: null });
    await check({
      r,
      config,
      payload,
      data,
      policy: compileWorld(config),
      expected: oracle(db, config, payload),
      report,
    });
  }
}

/** Runs stages by `pipeline()`, or by the guarded collection with these options. */
function run(policy, name, payload, stages, guarded) {
  if (guarded)
    return policy
      .guard(searchable(db).db, payload)
      .collection(name)
      .aggregate(stages, { ...EXACT, ...guarded })
      .toArray();
  return db
    .collection(name)
    .aggregate(withStandIn(policy.pipeline(name, payload, stages)), EXACT)
    .toArray();
}

const WAYS = [undefined, {}, { prefilter: true }];
const anySearch = (r) =>
  r.chance(0.5)
    ? { $search: { range: { path: "_id", gte: r.int(0, 3) } } }
    : vectorSearch({ filter: { _id: { $ne: r.int(0, 5) } } });

function searching(r) {
  const page = () => [
    anySearch(r),
    ...(r.chance(0.5) ? [{ $match: callerFilter(r) }] : []),
    ...(r.chance(0.5) ? [{ $skip: r.int(0, 2) }, { $limit: r.int(1, 5) }] : []),
  ];
  const from = r.pick(COLLECTIONS);
  const byId = { $sort: { _id: 1 } };
  return r.one(
    page,
    page,
    () => [...page(), { $count: "n" }],
    () => [anySearch(r), ...pipeline(r, { canUnion: true }, 1)],
    () => [...page(), { $unionWith: { coll: from, pipeline: page() } }, { $match: callerFilter(r) }],
    () => [byId, { $lookup: { from, pipeline: page(), as: "j" } }],
    () => [byId, { $lookup: { from, localField: "k", foreignField: "_id", pipeline: page(), as: "j" } }],
  );
}

test("a search gives what it gives on the view, in its order", async (t) => {
  let [cases, nonEmpty] = [0, 0];
  await eachWorld(40, async ({ r, payload, policy, expected, report }) => {
    for (const name of COLLECTIONS) await load(views, { [name]: await expected.viewOf(name) });
    for (let index = 0; index < CASES_PER_WORLD; index++) {
      const [name, stages] = [r.pick(COLLECTIONS), searching(r)];
      const wanted = await views.collection(name).aggregate(withStandIn(stages), EXACT).toArray();
      const found = [];
      for (const way of WAYS)
        found.push(
          await (async () => run(policy, name, payload, stages, way))().then(canonical, (error) => error.message),
        );
      if (/hides a part of foreignField/.test(found[0])) continue;
      if (found.some((one) => one !== canonical(wanted))) assert.fail(report({ name, stages, found, wanted }));
      cases++;
      nonEmpty += Math.min(wanted.length, 1);
    }
  });
  t.diagnostic(`${cases} cases in ${WAYS.length} ways, ${nonEmpty} with documents`);
  assert.ok(nonEmpty > cases / 3);
});

test("hidden documents and fields change no result and no error of the stages after a search", async (t) => {
  let compared = 0;
  await eachWorld(30, async ({ r, payload, data, policy, expected, report }) => {
    const reads = r.many(CASES_PER_WORLD, CASES_PER_WORLD, () => {
      const [name, field] = [r.pick(COLLECTIONS), r.pick(FREE_FIELDS)];
      const probe = {
        $match: r.pick([{ $expr: failing(`$${field}`) }, { [field]: 1 }, { [field]: { $regex: "^secret" } }]),
      };
      const stages = r.pick([
        [anySearch(r), probe],
        [anySearch(r), { $set: { z: 1 } }, probe],
        [anySearch(r), { $sort: { x: 1, y: 1, _id: 1 } }, { $limit: 3 }],
        [anySearch(r), { $unionWith: { coll: r.pick(COLLECTIONS), pipeline: [anySearch(r)] } }, probe],
      ]);
      return { name, stages, way: r.pick(WAYS) };
    });
    const roles = {};
    for (const name of COLLECTIONS) roles[name] = await expected.rolesOf(name);
    const outcomesWith = async (hidden) => {
      const filled = (name) => (document) => {
        const role = roles[name].get(String(document._id));
        const isShown = (field) => masked(document, role) && allows(role, 1, field);
        const isPartlyShown = (field) => masked({ _id: 0, [field]: [] }, role)?.[field];
        const own = (field) => [field, isShown(field) || isPartlyShown(field) ? document._id % 3 : hidden];
        return { ...document, ...Object.fromEntries(FREE_FIELDS.map(own)) };
      };
      await load(db, Object.fromEntries(COLLECTIONS.map((name) => [name, data[name].map(filled(name))])));
      return Promise.all(
        reads.map(({ name, stages, way }) =>
          run(policy, name, payload, stages, way).then(canonical, (error) => error.message),
        ),
      );
    };
    assert.deepEqual(await outcomesWith(["secret", 2]), await outcomesWith(1), report({ reads }));
    compared += reads.length;
  });
  t.diagnostic(`${compared} outcomes compared`);
});

/** Requires only what a vector index takes, and gives the paths. */
function pathsOfVectorFilter(filter) {
  const typeOf = (value) => {
    const type = value?._bsontype ?? (value instanceof Date ? "date" : typeof value);
    assert.ok(
      ["ObjectId", "Binary", "date", "string", "number", "boolean"].includes(type) && !Number.isNaN(value),
      type,
    );
    return type;
  };
  return Object.entries(filter).flatMap(([key, operand]) => {
    if (["$and", "$or", "$nor"].includes(key)) return operand.flatMap(pathsOfVectorFilter);
    assert.doesNotMatch(key, /^\$|\.\d/);
    for (const [operator, value] of Object.entries(operand?.constructor === Object ? operand : { $eq: operand })) {
      assert.match(operator, /^\$(eq|in|gte?|lte?)$/);
      assert.equal(new Set((operator === "$in" ? value : [value]).map(typeOf)).size, 1);
    }
    return [key];
  });
}

/** The filter that the guarded collection sends. */
async function prefilterOf(policy, name, payload, options) {
  const { db: wrapped, sent } = searchable(db);
  await policy
    .guard(wrapped, payload)
    .collection(name)
    .aggregate([vectorSearch()], { prefilter: true, ...options })
    .toArray();
  return sent.at(-1).pipeline[0].$vectorSearch.filter;
}

test("a prefilter keeps every visible document, with only the index's operators and the listed fields", async (t) => {
  let [all, narrowing, exact] = [0, 0, 0];
  await eachWorld(50, async ({ payload, data, policy, expected, report }) => {
    for (const name of COLLECTIONS) {
      const filter = (await prefilterOf(policy, name, payload)) ?? {};
      const kept = ids(await db.collection(name).find(filter).toArray());
      const visible = ids(await expected.viewOf(name)).map(Number);
      const lost = visible.filter((id) => !kept.includes(id));
      const unlisted = pathsOfVectorFilter(filter).filter((path) => !policy.prefilterFields(name).includes(path));
      if (lost.length + unlisted.length > 0) assert.fail(report({ name, filter, lost, unlisted }));
      all++;
      narrowing += Number(kept.length < data[name].length);
      exact += Number(kept.length < data[name].length && kept.length === visible.length);
    }
  });
  t.diagnostic(`${all} prefilters, ${narrowing} that left documents out, ${exact} of those exact`);
  assert.ok(narrowing > all / 10);
});

describe("notes", () => {
  const inProject = {
    target: "projects",
    targetFilter: { owner: "%%user.id" },
    targetField: "_id",
    localField: "project",
  };
  const roles = [
    { role: "banned", filter: { status: "locked" }, document: None },
    { role: "member", collection: inProject, fields: { "meta.cost": None } },
    // No expression tests this as a query does, so each row is copied for each mask.
    {
      role: "reader",
      filter: { readers: { $elemMatch: { id: "%%user.id", until: { $mod: [2, 0] } } } },
      fields: { meta: None },
    },
  ];
  const policy = compile({ notes: { access: roles } });
  const note = (_id, more) => ({
    _id,
    body: `${"cat ".repeat(1 + (_id % 7))}and dog`,
    meta: { cost: 1, tag: "a" },
    ...more,
  });
  const readers = [{ id: "ann", until: 2 }];
  const NOTES = {
    projects: [
      { _id: 1, owner: "ann" },
      { _id: 2, owner: "ben" },
    ],
    notes: [
      note(1, { project: 1 }),
      note(2, { project: 2, readers }),
      note(3, { project: 1, readers }),
      note(4, { project: 1, status: "locked" }),
      note(5, { project: 2 }),
      note(6, {}),
    ],
  };
  const cats = { $search: { text: { path: "body", query: "cat" } } };

  test("a search's metadata outlives the roles and masks", async () => {
    await load(db, NOTES);
    await db.collection("notes").createIndex({ body: "text" });
    const score = ($meta) => ({ $project: { score: { $meta } } });
    const wanted = await db
      .collection("notes")
      .aggregate(withStandIn([cats, { $match: { _id: { $lte: 3 } } }, score("searchScore")]))
      .toArray();
    assert.deepEqual(ids(wanted), [3, 2, 1]);
    const plain = (found) => found.map((one) => ({ _id: Number(one._id), score: Number(one.score) }));
    for (const own of [policy, compile({ notes: { combine: "union", access: roles } })]) {
      for (const way of WAYS) {
        const found = async (stages) => plain(await run(own, "notes", ann, stages, way));
        for (const name of ["searchScore", "searchHighlights", "searchSequenceToken"])
          assert.deepEqual(await found([cats, score(name)]), wanted);
        assert.deepEqual(await found([vectorSearch({ query: { text: "cat" } }), score("vectorSearchScore")]), wanted);
        const sorted = [cats, { $sort: { a: { $meta: "searchScore" } } }, { $limit: 2 }, score("searchScore")];
        assert.deepEqual(await found(sorted), wanted.slice(0, 2));
        const united = { $unionWith: { coll: "notes", pipeline: [cats, score("searchScore")] } };
        assert.deepEqual(await found([{ $match: { _id: 0 } }, united]), wanted);
      }
    }
  });

  test("so does metadata that the search makes only on request", async () => {
    await load(db, NOTES);
    await db.collection("notes").createIndex({ body: "text" });
    const unsorted = { $match: { $text: { $search: "cat" } } };
    const later = [{ $project: { score: { $meta: "searchScore" } } }, { $sort: { _id: 1 } }];
    const found = (stages) =>
      db
        .collection("notes")
        .aggregate([unsorted, ...withStandIn(stages)])
        .toArray();
    const wanted = await found([{ $match: { _id: { $lte: 3 } } }, ...later]);
    assert.ok(wanted.length === 3 && wanted.every(({ score }) => score > 0));
    assert.deepEqual(await found(policy.pipeline("notes", ann, [cats, ...later]).slice(1)), wanted);
  });

  test("a later $limit stops the search early", async () => {
    await load(db, {
      ...NOTES,
      notes: Array.from({ length: 2000 }, (_, _id) => note(_id, { project: 1 + (_id % 2) })),
    });
    for (const between of [[], [{ $match: { "meta.cost": null } }], [{ $set: { a: 1 } }]]) {
      const stages = policy.pipeline("notes", ann, [
        { $search: { exists: { path: "body" } } },
        ...between,
        { $limit: 5 },
      ]);
      const { stages: ran } = await db.collection("notes").aggregate(withStandIn(stages)).explain("executionStats");
      assert.equal(ran.at(-1).nReturned, 5);
      assert.ok(ran.find((stage) => stage.$lookup).nReturned <= 11);
    }
  });

  test("the server cannot merge a caller's expression with the roles", async () => {
    await load(db, NOTES);
    const own = compile({ notes: { access: [{ role: "reader", filter: { "readers.id": "%%user.id" } }] } });
    const stages = own.pipeline("notes", ann, [
      { $search: { exists: { path: "body" } } },
      { $match: { $expr: failing("$project") } },
    ]);
    const { stages: ran } = await db.collection("notes").aggregate(withStandIn(stages)).explain();
    const placeOf = (text) => ran.findIndex((stage) => JSON.stringify(stage).includes(text));
    assert.ok(placeOf("readers.id") >= 0 && placeOf("readers.id") < placeOf("$convert"), inspect(ran, { depth: null }));
  });

  test("a user with no role gets nothing", async () => {
    await load(db, NOTES);
    for (const way of WAYS)
      for (const stage of [{ $search: { exists: { path: "meta" } } }, vectorSearch()])
        assert.deepEqual(await run(policy, "notes", { user: null }, [stage], way), []);
  });

  test("with prefilter, hidden documents do not use up the limit", async () => {
    await load(db, NOTES);
    const { db: wrapped, sent } = searchable(db);
    const notes = policy.guard(wrapped, ann).collection("notes");
    const found = async (stages, options) => ids(await notes.aggregate(stages, options).toArray());
    const nearest = vectorSearch({ limit: 2, filter: { _id: { $ne: 2 } } });
    for (const options of [undefined, { prefilter: false }]) {
      assert.deepEqual(await found([nearest], options), []);
      assert.deepEqual(sent.at(-1).pipeline[0], nearest);
    }
    const prefilter = true;
    assert.deepEqual(await found([nearest], { prefilter }), [3, 1]);
    assert.ok(!("prefilter" in sent.at(-1).options));
    assert.deepEqual(
      await found([{ $match: { _id: 2 } }, { $unionWith: { coll: "notes", pipeline: [nearest] } }], { prefilter }),
      [2, 3, 1],
    );
    assert.deepEqual(await found([{ $match: { _id: 2 } }], { prefilter }), [2]);

    await found([vectorSearch({ filter: { "parts.a": 1 }, parentFilter: {} })], { prefilter });
    const { filter, parentFilter } = sent.at(-1).pipeline[0].$vectorSearch;
    assert.deepEqual([filter, parentFilter], [{ "parts.a": 1 }, await prefilterOf(policy, "notes", ann)]);

    await db.collection("projects").updateOne({ _id: 1 }, { $set: { owner: "ben" } });
    assert.deepEqual(await found([nearest], { prefilter }), [3]);
  });

  test("a prefilter holds 20,000 keys", async () => {
    const projects = Array.from({ length: 20_000 }, () => ({ _id: new ObjectId(), owner: "ann" }));
    await load(db, {
      projects,
      notes: [note(1, { project: projects.at(-1)._id }), note(2, { project: new ObjectId() })],
    });
    const found = await run(policy, "notes", ann, [vectorSearch({ limit: 1 })], { prefilter: true });
    assert.deepEqual(ids(found).map(Number), [1]);
  });

  test("a refused search with prefilter sends nothing", async () => {
    const { db: wrapped, sent } = searchable(db);
    const notes = policy.guard(wrapped, ann).collection("notes");
    const operator = { $search: { vectorSearch: { path: "body", queryVector: [1], limit: 1, exact: true } } };
    for (const [stage, prefilter, code, path] of [
      [vectorSearch({ path: "meta.cost" }), true, "UNSAFE_QUERY", "pipeline[0].$vectorSearch.path"],
      [operator, true, "INVALID_QUERY", "pipeline[0].$search.vectorSearch"],
      [vectorSearch(), { owner: "ben" }, "INVALID_QUERY", "options.prefilter"],
    ])
      await assert.rejects(notes.aggregate([stage], { prefilter }).toArray(), { code, path });
    assert.deepEqual(sent, []);
  });

  test("prefilterFields lists the paths, without a target's", () => {
    assert.deepEqual(policy.prefilterFields("notes"), ["project", "readers.id", "status"]);
    assert.throws(() => policy.prefilterFields("nothing"), { code: "UNKNOWN_COLLECTION" });
  });
});

test("a prefilter says what the index can, and leaves out the rest", async () => {
  const [id, uuid, date] = [new ObjectId(), new UUID(), new Date(5)];
  const many = Array.from({ length: 100 }, (_, index) => `key${index}`);
  const payload = { user: { id: "ann", mixed: [1, "a", id, uuid, 2], many } };
  const own = { owner: "ann" };
  for (const [filter, wanted, options] of [
    [{ owner: "%%user.id", deletedAt: null, tags: { $size: 1 } }, own],
    [{ owner: "%%user.id" }, own, { collation: { locale: "en", strength: 2 } }],
    [{ $$eq: ["$owner", "%%user.id"] }, { owner: { $in: ["ann"] } }],
    [{ a: { $in: "%%user.many" } }, { a: { $in: many } }],
    [{ a: { $in: "%%user.mixed" } }, { $or: [[1, 2], [id], ["a"], [uuid]].map(($in) => ({ a: { $in } })) }],
    [
      { a: { $nin: ["x", null] }, b: { $lt: date } },
      { $nor: [{ a: { $in: ["x"] } }], b: { $lt: date } },
    ],
    [{ $or: [own, { a: Decimal128.fromString("1") }] }, undefined],
    [{ $or: [own, { "a.0": 1 }] }, undefined],
    [{ a: { $elemMatch: { b: 1, c: { $ne: 1 } } } }, { "a.b": 1 }],
  ])
    assert.deepEqual(
      await prefilterOf(compile({ a: { access: [{ role: "a", filter }] } }), "a", payload, options),
      wanted,
    );
});
