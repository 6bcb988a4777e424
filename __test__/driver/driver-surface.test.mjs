// Each method of the driver's database, collection and cursors works on the guarded one, or says why not.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { test } from "node:test";
import { AbstractCursor, AggregationCursor, Collection, Db, Double, FindCursor, Int32, Long } from "mongodb";
import { compile } from "rolepipe";
import { commandsOf, ids, load, testDatabase } from "../support/database.mjs";
import { outcomeOf } from "../support/exposure.mjs";
import { ann, None, owner, SAMPLE, uploader } from "../support/policies.mjs";

const { db, client } = await testDatabase({ monitorCommands: true });
const policy = compile({ assets: { access: [{ ...owner, fields: { cost: None } }] }, projects: { access: [] } });
const guard = policy.guard(db, ann);
const assets = guard.collection("assets");
const MANY = Array.from({ length: 12 }, (_, _id) => ({ _id, projectID: _id < 10 ? 1 : 2, name: `n${_id}`, cost: 1 }));
const VIEW = MANY.slice(0, 10).map(({ cost: _, ...shown }) => shown);
await load(db, { ...SAMPLE, assets: MANY, view: VIEW });

/** The driver marks these as internal. */
const INTERNAL =
  /^(constructor|_initialize|getMore|cursorInit|fetchBatch|cleanup|emitClose|transformDocument|throwIf|trackCursor)/;

test("no method is missing, and the manual lists those that are refused", async () => {
  const manual = readFileSync(new URL("../../docs/unsupported.md", import.meta.url), "utf8");
  let refusals = 0;
  for (const [make, ...classes] of [
    [() => guard, Db],
    [() => assets, Collection],
    [() => assets.find(), AbstractCursor, FindCursor],
    [() => assets.aggregate(), AbstractCursor, AggregationCursor],
  ]) {
    const members = classes.flatMap(({ prototype }) => Object.entries(Object.getOwnPropertyDescriptors(prototype)));
    for (const [name] of members.filter(([key, { value }]) => value && !INTERNAL.test(key))) {
      const guarded = make();
      assert.equal(typeof guarded[name], "function", name);
      const { error } = await outcomeOf(() => guarded[name]());
      if (error?.code !== "UNSUPPORTED_METHOD") continue;
      assert.equal(error.name, "QueryError");
      assert.match(manual, new RegExp(`\\b${name}\\b`));
      refusals++;
    }
  }
  assert.ok(refusals > 30);
});

const read = async (stream) => (await stream.toArray()).map(({ _id }) => _id);

const USES = {
  forEach: async (cursor) => {
    const seen = [];
    await cursor.forEach(({ _id }) => seen.push(_id) < 3);
    return [seen, cursor.closed];
  },
  tryNext: async (cursor) => [await cursor.limit(1).tryNext(), await cursor.tryNext(), cursor.closed],
  stream: (cursor) =>
    read(
      cursor
        .batchSize(3)
        .map(({ name }) => ({ _id: name }))
        .stream(),
    ),
  rewind: async (cursor) => [
    await cursor.batchSize(2).next(),
    cursor.rewind(),
    await cursor.toArray(),
    cursor.rewind(),
    await cursor.next(),
  ],
  clone: async (cursor) => [
    await cursor
      .skip(8)
      .map(({ _id }) => _id)
      .next(),
    await cursor.clone().toArray(),
    await cursor.next(),
  ],
  buffers: async (cursor) => [
    cursor.bufferedCount(),
    await cursor.batchSize(4).hasNext(),
    cursor.bufferedCount(),
    cursor.readBufferedDocuments(2),
    await cursor.next(),
  ],
  "map to nothing": async (cursor) => [await cursor.map(() => 0).next(), await read(cursor.stream())],
};

for (const [name, use] of Object.entries(USES)) {
  test(`${name} does on a guarded cursor what it does on the view`, async () => {
    for (const open of [(from) => from.find().sort({ _id: 1 }), (from) => from.aggregate().sort({ _id: 1 })])
      assert.deepEqual(await use(open(assets)), await use(open(db.collection("view"))));
  });
}

test("a cursor's settings reach the server, and its stages are checked", async () => {
  const collation = { locale: "en", numericOrdering: true };
  const cursor = assets
    .find()
    .batchSize(3)
    .maxTimeMS(900)
    .comment("why")
    .allowDiskUse()
    .collation(collation)
    .hint("_id_");
  const { command } = (await commandsOf(client, () => cursor.withReadConcern("majority").next())).at(-1);
  assert.deepEqual(
    [
      command.cursor.batchSize,
      command.maxTimeMS,
      command.comment,
      command.allowDiskUse,
      command.collation,
      command.hint,
      command.readConcern.level,
    ],
    [3, 900, "why", true, collation, "_id_", "majority"],
  );
  assert.throws(() => cursor.batchSize(1), { name: "QueryError" });
  await cursor.close();
  assert.equal(
    await assets
      .find({ _id: { $gt: 2 } })
      .skip(1)
      .count(),
    6,
  );
  const totals = assets
    .aggregate()
    .match({})
    .group({ _id: null, cost: { $sum: "$cost" } });
  assert.deepEqual(await totals.toArray(), [{ _id: null, cost: 0 }]);
  await assert.rejects(assets.aggregate().addStage({ $out: "copy" }).toArray(), { code: "UNSAFE_QUERY" });
  await assert.rejects(assets.aggregate().lookup({ from: "view", pipeline: [], as: "all" }).next(), {
    code: "UNKNOWN_COLLECTION",
  });
});

test("disposal and a destroyed stream free the server's cursor, and a stream reports errors", async () => {
  for (const finish of [
    (cursor) => cursor[Symbol.asyncDispose](),
    (cursor) => once(cursor.stream().destroy(), "close"),
  ]) {
    const cursor = assets.find().batchSize(2);
    await cursor.next();
    const closed = once(cursor, "close");
    assert.deepEqual(
      (await commandsOf(client, () => finish(cursor))).map(({ name }) => name),
      ["killCursors"],
    );
    await closed;
  }
  await assert.rejects(read(assets.find({ $where: "1" }).stream()), { code: "UNSAFE_QUERY" });
});

test("estimatedDocumentCount is that of the view, and the server's own where that is everything", async () => {
  assert.equal(await assets.estimatedDocumentCount(), 10);
  const hiding = compile({ assets: { access: [{ role: "all", fields: { cost: None } }] } })
    .guard(db, ann)
    .collection("assets");
  const sent = await commandsOf(client, async () =>
    assert.equal(await hiding.estimatedDocumentCount({ maxTimeMS: 900 }), 12),
  );
  assert.deepEqual(
    sent.map(({ name }) => name),
    ["count"],
  );
  assert.equal(
    await compile({ assets: { access: [uploader] } })
      .guard(db, ann)
      .collection("assets")
      .estimatedDocumentCount(),
    0,
  );
});

test("any kind of number serves in a sort, a count or a projection", async () => {
  for (const number of [(n) => new Int32(n), (n) => new Double(n), Long.fromInt, BigInt]) {
    const [sort, skip, limit, projection] = [
      { _id: number(-1) },
      number(1),
      number(2),
      { name: number(0), projectID: number(0) },
    ];
    const stages = [{ $sort: sort }, { $skip: skip }, { $limit: limit }, { $project: projection }];
    assert.deepEqual(await assets.find({}, { sort, skip, limit, projection }).toArray(), [{ _id: 8 }, { _id: 7 }]);
    assert.deepEqual(await assets.aggregate(stages).toArray(), [{ _id: 8 }, { _id: 7 }]);
    assert.deepEqual(ids(await assets.aggregate([...stages, ...Array(9).fill({ $match: {} })]).toArray()), [8, 7]);
  }
});

test("the positional projection sees only the view, and says what it needs", async () => {
  await load(db, { lists: [{ _id: 1, members: ["ben", "ann"], tags: ["a", "b"], secret: [1, null], kind: "a" }] });
  const access = [{ role: "member", filter: { members: "%%user.id" }, fields: { secret: None } }];
  const lists = compile({ lists: { access } }).guard(db, ann).collection("lists");
  const pick = (filter, field) => lists.findOne(filter, { projection: { [`${field}.$`]: 1 } });
  assert.deepEqual(await pick({ tags: "a" }, "tags"), { _id: 1, tags: ["a"] });
  assert.equal(await pick({ secret: 1 }, "secret"), null);
  // Where the path meets no array, the server gives what is there.
  const bare = (filter, field) => db.collection("lists").findOne(filter, { projection: { [`${field}.$`]: 1 } });
  assert.deepEqual(await pick({ secret: null }, "secret"), await bare({ absent: null }, "absent"));
  assert.deepEqual(await pick({ kind: "a" }, "kind"), await bare({ kind: "a" }, "kind"));
  for (const filter of [{}, { $or: [{ members: "ben" }, { tags: "a" }] }])
    await assert.rejects(pick(filter, "members"), { code: "INVALID_QUERY" });
});

test("the options that shared helpers pass along are taken", async () => {
  const cursor = assets.aggregate([], { cursor: { batchSize: 3 } });
  await cursor.next();
  assert.equal(cursor.bufferedCount(), 2);
  await cursor.close();
  const projects = compile({ projects: { access: [{ role: "all", document: 7 }] } })
    .guard(db, ann)
    .collection("projects");
  const changed = await projects.findOneAndUpdate({ _id: 1 }, { $set: { n: 1 } }, { readPreference: "secondary" });
  assert.equal(changed._id, 1);
});
