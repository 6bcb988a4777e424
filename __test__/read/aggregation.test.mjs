import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { compile } from "rolepipe";
import { ids, load, readAll, testDatabase } from "../support/database.mjs";
import { ann, None, owner, Read, SAMPLE, uploader } from "../support/policies.mjs";

const [{ db }, { db: view }] = [await testDatabase(), await testDatabase()];
const policy = compile({
  assets: { access: [owner, { ...uploader, fields: { cost: None } }] },
  projects: { access: [{ role: "owner", filter: { owner: "%%user.id" }, fields: { budget: None } }] },
  folders: { access: [uploader] },
});
const run = (name, stages) => readAll(db, policy, name, ann, stages);
const refuses = (name, stages, message, code = "UNSAFE_QUERY") =>
  assert.throws(() => policy.pipeline(name, ann, stages), { name: "QueryError", code, message });
const BY_ID = { $sort: { _id: 1 } };

test("the everyday stages give what they give on the view", async () => {
  await load(db, SAMPLE);
  const { cost: _, ...third } = SAMPLE.assets[2];
  await load(view, { assets: [...SAMPLE.assets.slice(0, 2), third] });
  const pipelines = [
    [{ $match: { cost: { $ne: 7 } } }, { $project: { cost: 1 } }],
    [{ $set: { a: "$cost" } }, { $addFields: { b: "$$ROOT" } }, { $unset: "name" }],
    [{ $sort: { cost: -1 } }, { $skip: 1 }, { $limit: 1 }],
    [{ $count: "total" }],
    [{ $group: { _id: "$uploaderID", cost: { $sum: "$cost" } } }],
    [{ $unwind: "$cost" }],
    [{ $bucket: { groupBy: "$cost", boundaries: [0, 6, 10], default: "none" } }],
    [{ $bucketAuto: { groupBy: "$cost", buckets: 2 } }],
    [{ $sortByCount: "$projectID" }],
    [{ $sample: { size: 10 } }],
    [{ $replaceRoot: { newRoot: { _id: "$cost" } } }, { $replaceWith: { _id: { $type: "$_id" } } }],
    [{ $redact: { $cond: [{ $gt: ["$cost", 5] }, "$$KEEP", "$$PRUNE"] } }],
    [{ $facet: { count: [{ $count: "n" }], top: [{ $sort: { cost: -1 } }, { $limit: 1 }] } }],
    [{ $setWindowFields: { sortBy: { _id: 1 }, output: { total: { $sum: "$cost" } } } }],
    [{ $densify: { field: "_id", range: { step: 0.5, bounds: "full" } } }],
    [{ $fill: { sortBy: { _id: 1 }, output: { cost: { method: "locf" } } } }],
  ];
  for (const stages of pipelines) {
    assert.deepEqual(
      await run("assets", [...stages, BY_ID]),
      await view
        .collection("assets")
        .aggregate([...stages, BY_ID])
        .toArray(),
    );
  }
});

test("what cannot be made safe is refused by name, at any depth", () => {
  const code = { $function: { body: "function () {}", args: [], lang: "js" } };
  const cases = [
    ...[
      "$out",
      "$merge",
      "$collStats",
      "$indexStats",
      "$planCacheStats",
      "$currentOp",
      "$searchMeta",
      "$documents",
      "$changeStream",
    ].map((name) => [{ [name]: {} }, name]),
    [{ $mtach: {} }, 'did you mean "$match"'],
    [{ $set: { a: code } }, "$function"],
    [{ $match: { $expr: code } }, "$function"],
    [{ $match: { $or: [{ $where: "1" }] } }, "$where"],
    [{ $group: { _id: 1, a: { $accumulator: {} } } }, "$accumulator"],
    [{ $set: { a: { $meta: "indexKey" } } }, "$meta"],
    [{ $set: { a: "$$USER_ROLES.role" } }, "$$USER_ROLES"],
    [{ $set: { a: { $_internalJsEmit: {} } } }, "$_internalJsEmit"],
    [{ $lookup: { from: "assets", let: { CURRENT: { uploaderID: "ann" } }, pipeline: [], as: "a" } }, "reserved"],
    [{ $lookup: { from: "assets", let: { a: code }, pipeline: [], as: "a" } }, "$function"],
  ];
  const places = [
    (stage) => stage,
    (stage) => ({
      $facet: {
        a: [
          { $lookup: { from: "assets", pipeline: [{ $unionWith: { coll: "assets", pipeline: [stage] } }], as: "a" } },
        ],
      },
    }),
  ];
  for (const [stage, text] of cases) {
    for (const place of places) refuses("assets", [place(stage)], new RegExp(text.replaceAll("$", "\\$")));
  }
  for (const stage of [
    { $lookup: { from: "secrets", pipeline: [], as: "a" } },
    { $unionWith: "secrets" },
    { $graphLookup: { from: "secrets" } },
  ]) {
    refuses("assets", [stage], /"secrets"/, "UNKNOWN_COLLECTION");
  }
  refuses(
    "assets",
    [{ $lookup: { from: { db: "other", coll: "assets" }, pipeline: [], as: "a" } }],
    /name of a collection/,
    "INVALID_QUERY",
  );
});

describe("joins", () => {
  const joined = async (name, lookup) =>
    (await run(name, [BY_ID, { $lookup: { ...lookup, as: "found" } }])).map(({ found }) => found);
  const { budget: _, ...project } = SAMPLE.projects[0];

  test("every form of $lookup sees the other collection through its view", async () => {
    await load(db, SAMPLE);
    const on = { from: "projects", localField: "projectID", foreignField: "_id" };
    const correlated = {
      from: "projects",
      let: { id: "$projectID" },
      pipeline: [{ $match: { $expr: { $eq: ["$_id", "$$id"] } } }],
    };
    for (const lookup of [on, { ...on, pipeline: [] }, correlated, { ...on, ...correlated }]) {
      assert.deepEqual(await joined("assets", lookup), [[project], [project], []]);
    }
    assert.deepEqual(await joined("assets", { from: "projects", pipeline: [] }), [[project], [project], [project]]);
    assert.deepEqual(
      (
        await joined("projects", { from: "assets", localField: "_id", foreignField: "projectID", pipeline: [BY_ID] })
      ).map(ids),
      [[1, 2]],
    );
  });

  test("joining on a hidden field finds nothing", async () => {
    await load(db, { ...SAMPLE, folders: [5, 9, 10].map((_id) => ({ _id, uploaderID: "ann" })) });
    assert.deepEqual(await joined("folders", { from: "projects", localField: "_id", foreignField: "budget" }), [
      [],
      [],
      [],
    ]);
    assert.deepEqual((await joined("folders", { from: "assets", localField: "_id", foreignField: "cost" })).map(ids), [
      [1],
      [],
      [],
    ]);
  });

  test("$graphLookup walks only visible documents, or is refused with the reason", async () => {
    await load(db, {
      folders: ["ann", "ann", "ben", "ann"].map((uploaderID, _id) => ({ _id, uploaderID, next: _id + 1 })),
    });
    const walk = (from, more) => [
      { $match: { _id: 0 } },
      {
        $graphLookup: {
          from,
          startWith: "$next",
          connectFromField: "next",
          connectToField: "_id",
          as: "path",
          ...more,
        },
      },
    ];
    assert.deepEqual(ids((await run("folders", walk("folders")))[0].path), [1]);
    assert.deepEqual(
      (await run("folders", walk("folders", { restrictSearchWithMatch: { uploaderID: "ben" } })))[0].path,
      [],
    );
    refuses("folders", walk("assets"), /depend on another collection/);
    refuses("folders", walk("projects"), /hides fields/);
    refuses(
      "folders",
      walk("folders", { restrictSearchWithMatch: { $expr: { $toInt: "$uploaderID" } } }),
      /could fail/,
    );
  });
});

describe("searches", async () => {
  const point = (x) => ({ type: "Point", coordinates: [x, 0] });
  const places = SAMPLE.assets.map((asset) => ({
    ...asset,
    at: point(5 - asset._id),
    flat: [asset._id, 0],
    text: "red ".repeat(asset._id) + "blue",
  }));
  const searching =
    (...access) =>
    (query, payload = ann) =>
      readAll(db, compile({ places: { access } }), "places", payload, query);
  const [open, hidingCost] = [searching(owner, uploader), searching(owner, { ...uploader, fields: { cost: None } })];
  async function loadPlaces() {
    await load(db, { projects: SAMPLE.projects, places });
    await db
      .collection("places")
      .createIndexes([{ key: { at: "2dsphere" } }, { key: { flat: "2d" } }, { key: { text: "text" } }]);
  }

  test("$text", async () => {
    await loadPlaces();
    const [filter, score] = [{ $text: { $search: "red" } }, { $meta: "textScore" }];
    const found = await open({ filter, sort: { score }, projection: { score } });
    assert.deepEqual(ids(found), [3, 2, 1]);
    assert.ok(found.every((place) => place.score > 0 && place.name));
    assert.deepEqual(ids(await open([{ $match: filter }, { $sort: { score } }, { $limit: 1 }])), [3]);
    assert.deepEqual(await open({ filter, sort: { score } }, { user: null }), []);
    await assert.rejects(hidingCost({ filter }), { code: "UNSAFE_QUERY", message: /text index may cover/ });
    await assert.rejects(open([{ $limit: 1 }, { $match: filter }]), { message: /first stage/ });
  });

  test("$near and $nearSphere", async () => {
    await loadPlaces();
    const near = (filter, search = open) => search({ filter, sort: undefined });
    assert.deepEqual(await near({ at: { $near: { $geometry: point(0) } } }), [places[2], places[1], places[0]]);
    assert.deepEqual(
      ids(await near({ at: { $nearSphere: { $geometry: point(0), $maxDistance: 350_000 } } }, hidingCost)),
      [3, 2],
    );
    assert.deepEqual(ids(await near({ flat: { $near: [9, 0], $maxDistance: 7.5 }, name: { $ne: "trailer" } })), [2]);
    await assert.rejects(near({ flat: { $near: [0, 0] } }, searching({ ...owner, fields: { flat: None } })), {
      code: "UNSAFE_QUERY",
      message: /hides "flat"/,
    });
  });

  test("$geoNear, whose outputs cannot stand in for a field that a role reads", async () => {
    await loadPlaces();
    const stage = {
      near: [0, 0],
      key: "flat",
      distanceField: "projectID",
      includeLocs: "where",
      query: { cost: { $ne: 7 } },
    };
    const narrow = searching({ ...owner, document: None, fields: { flat: Read } });
    assert.deepEqual(
      await narrow([{ $geoNear: { ...stage, distanceMultiplier: 10 } }]),
      [1, 2].map((_id) => ({ _id, flat: [_id, 0], projectID: _id * 10, where: [_id, 0] })),
    );
    assert.deepEqual(ids(await open([{ $geoNear: stage }])), [1, 3]);
    await assert.rejects(hidingCost([{ $geoNear: { near: point(0), distanceField: "far" } }]), {
      code: "UNSAFE_QUERY",
      message: /as key/,
    });
  });
});
