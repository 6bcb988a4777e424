// Roles, filters, placeholders and fields, by the documents that a real server gives.
import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { Binary, BSON, Decimal128, Long, ObjectId, UUID } from "mongodb";
import { compile } from "rolepipe";
import { ids, load, readAll, SHAPES, testDatabase } from "../support/database.mjs";
import { ann, as, ben, None, owner, Read, SAMPLE, Update, uploader } from "../support/policies.mjs";

const { db } = await testDatabase();
const read = (access, payload, query, options) =>
  readAll(db, compile({ assets: { access } }, options), "assets", payload, query);
const passing = async (filter, payload) => ids(await read([{ role: "r", filter }], payload));

describe("roles", () => {
  test("a document gets the first role that holds, and none hides it", async () => {
    await load(db, SAMPLE);
    const access = [
      { ...uploader, fields: { cost: None } },
      { ...owner, fields: { name: None } },
    ];
    assert.deepEqual(await read(access, ann), [
      { _id: 1, projectID: 1, uploaderID: "ann", name: "logo" },
      { _id: 2, projectID: 1, uploaderID: "ben", cost: 7 },
      { _id: 3, projectID: 2, uploaderID: "ann", name: "trailer" },
    ]);
    assert.deepEqual(await read(access, as("stranger")), []);
  });

  test("an early role that reads nothing bans, with or without a relation", async () => {
    await load(db, SAMPLE);
    assert.deepEqual(ids(await read([{ ...owner, document: None }, { role: "all" }], ann)), [3, 4]);
    assert.deepEqual(ids(await read([{ ...uploader, document: Update }, owner], ann)), [2]);
    assert.deepEqual(ids(await read([{ ...owner, document: None }, uploader], ann, { limit: 1 })), [3]);
  });

  test("accessDefaults fill what a role leaves out, and apply to access: []", async () => {
    await load(db, SAMPLE);
    const closed = { accessDefaults: { document: None } };
    assert.deepEqual(await read([], {}), SAMPLE.assets);
    assert.deepEqual(await read([], {}, {}, closed), []);
    assert.deepEqual(await read([{ ...uploader, fields: { name: Read } }], ben, {}, closed), [
      { _id: 2, name: "banner" },
      { _id: 4, name: "poster" },
    ]);
  });

  test("a role that the payload settles leaves no trace in the pipeline", () => {
    const admin = { role: "admin", filter: { $$in: ["admin", "%%user.roles"] } };
    const [both, alone] = [[admin, owner], [owner]].map((access) => compile({ assets: { access } }));
    assert.deepEqual(both.pipeline("assets", as("ann", { roles: ["admin"] })), []);
    assert.deepEqual(both.pipeline("assets", as("ann", { roles: ["staff"] })), alone.pipeline("assets", ann));
  });
});

describe("placeholders", () => {
  const OWNED = {
    assets: [
      { _id: 1, by: "ann" },
      { _id: 2, by: null },
      { _id: 3 },
      { _id: 4, by: "$by" },
      { _id: 5, by: "%%x" },
      { _id: 6, by: [] },
    ],
  };

  test("yield values, never syntax", async () => {
    await load(db, OWNED);
    assert.deepEqual(await passing({ by: "%%user.id" }, as("$by")), [4]);
    assert.deepEqual(await passing({ by: "%%user.id" }, { ...as("%%x"), x: "ann" }), [5]);
    assert.deepEqual(ids(await read([], { x: "ann" }, { filter: { by: "%%x" } })), [5]);
    const masked = await read(
      [
        { role: "own", filter: { by: "%%user.id" } },
        { role: "other", fields: { by: None } },
      ],
      as("$by"),
    );
    assert.deepEqual(
      masked.filter((asset) => "by" in asset),
      [{ _id: 4, by: "$by" }],
    );
  });

  test("null is unknown, negated or not", async () => {
    await load(db, OWNED);
    const id = "%%user.id";
    const conditions = [
      id,
      { $ne: id },
      { $not: { $eq: id } },
      { $nin: [id, "x"] },
      { $in: id },
      { $nin: id },
      { $gte: id },
      { $all: [id] },
      { $not: { $elemMatch: { $eq: id } } },
      { $ne: { a: id } },
      { $exists: id },
    ];
    for (const payload of [as(null), { user: null }]) {
      for (const by of conditions) {
        assert.deepEqual(await passing({ by }, payload), [], JSON.stringify(by));
        assert.deepEqual(
          await passing({ $nor: [{ by }] }, payload),
          by.$nin?.[1] ? await passing({ by: "x" }, payload) : [],
          JSON.stringify(by),
        );
      }
      assert.deepEqual(await passing({ $or: [{ by: id }, { _id: 3 }] }, payload), [3]);
      assert.deepEqual(await passing({ by: { $in: [id, "ann"] } }, payload), [1]);
      assert.deepEqual(await passing({ $$ne: [id, "ann"] }, payload), []);
      assert.deepEqual(await passing({ $$eq: [id, id] }, payload), []);
      assert.deepEqual(await passing({ $$eq: [id, null], _id: 1 }, payload), [1]);
    }
    assert.deepEqual(await passing({ by: { $in: "%%list" } }, { list: [null, "ann"] }), [1]);
    assert.deepEqual(await passing({ by: { $nin: "%%list" } }, { list: [null, "ann"] }), []);
  });

  test('onUnknown: "apply" keeps a ban in force', async () => {
    await load(db, {
      projects: [{ _id: 1, tenant: "b" }],
      assets: [
        { _id: 1, tenant: "a" },
        { _id: 2, tenant: "b", projectID: 1 },
      ],
    });
    const filter = { tenant: { $nin: "%%tenants" } };
    for (const condition of [{ filter }, { collection: { ...owner.collection, targetFilter: filter } }]) {
      const seen = async (onUnknown, tenants) =>
        ids(await read([{ role: "outsider", ...condition, document: None, onUnknown }, { role: "all" }], { tenants }));
      assert.deepEqual(
        [await seen("apply", ["a"]), await seen("apply", ["a", null]), await seen("apply", ["a", "b"])],
        [[1], [1], [1, 2]],
      );
      assert.deepEqual(await seen("apply", null), condition.filter ? [] : [1]);
      assert.deepEqual(
        [await seen("skip", null), await seen(undefined, ["a", null])],
        [
          [1, 2],
          [1, 2],
        ],
      );
    }
  });

  test('"$name" in a $$ comparison is the document\'s field', async () => {
    await load(db, {
      assets: [
        { _id: 1, by: "ann", to: "ann", list: ["ann"] },
        { _id: 2, by: "ben", to: "ann", list: "ann" },
        { _id: 3, by: ["ann"] },
      ],
    });
    const cases = [
      [{ $$eq: ["$by", "%%user.id"] }, [1]],
      [{ $$ne: ["$by", "%%user.id"] }, [2, 3]],
      [{ $$ne: ["$by", "$to"] }, [2, 3]],
      [{ $$in: ["%%user.id", "$list"] }, [1]],
      [{ $$nin: ["%%user.id", ["$by", "$to"]] }, [3]],
      [{ $$in: ["$by", ["%%user.id"]] }, [1, 3]],
    ];
    for (const [filter, wanted] of cases) assert.deepEqual(await passing(filter, ann), wanted, JSON.stringify(filter));
    assert.deepEqual([await passing(cases[1][0], as(null)), await passing(cases[0][0], as("$by"))], [[], []]);
  });

  test("$$in matches by any element of an array on its left", async () => {
    await load(db, { assets: [{ _id: 1 }] });
    assert.deepEqual(await passing({ $$in: ["%%roles", ["admin", "staff"]] }, { roles: ["x", "staff"] }), [1]);
    assert.deepEqual(await passing({ $$nin: ["%%roles", ["admin", "staff"]] }, { roles: ["x", "staff"] }), []);
    assert.deepEqual(await passing({ $$eq: ["%%n", 1] }, { n: Long.fromInt(1) }), [1]);
  });

  test("BSON values keep type and value in configs, payloads, queries and pipelineJSON", async () => {
    const values = [
      new ObjectId(),
      new Date(5),
      new UUID(),
      new Binary(Buffer.from("ab"), 128),
      Long.fromString("9007199254740993"),
      9007199254740995n,
      Decimal128.fromString("0.1"),
      Buffer.from("cd"),
    ];
    const lookalikes = [values[0].toHexString(), 5, 9007199254740992, 0.1];
    await load(db, { assets: [...values, ...lookalikes].map((v, _id) => ({ _id, v })) });
    for (const [_id, v] of values.entries()) {
      assert.deepEqual(await passing({ v }, {}), [_id]);
      assert.deepEqual(await passing({ v: "%%v" }, { v }), [_id]);
      assert.deepEqual(ids(await read([], {}, { filter: { v } })), [_id]);
      const text = compile({ assets: { access: [{ role: "r", filter: { v: "%%v" } }] } }).pipelineJSON(
        "assets",
        { v },
        {},
        SHAPES[0],
      );
      assert.deepEqual(
        ids(
          await db
            .collection("assets")
            .aggregate(BSON.EJSON.parse(text, { relaxed: false }))
            .toArray(),
        ),
        [_id],
      );
    }
  });
});

describe("fields", () => {
  const access = [owner, { ...uploader, fields: { cost: None, _id: None } }];

  test("a filter or a sort sees a hidden field as missing", async () => {
    await load(db, SAMPLE);
    assert.deepEqual(ids(await read(access, ann, { filter: { cost: { $gt: 0 } } })), [1, 2]);
    assert.deepEqual(ids(await read(access, ann, { filter: { cost: null } })), [3]);
    assert.deepEqual(ids(await read(access, ann, { sort: { cost: -1 } })), [2, 1, 3]);
    assert.deepEqual(await read(access, ann, { filter: { _id: 3 }, projection: { copy: "$cost" } }), [{ _id: 3 }]);
    for (const filter of [
      { $expr: { $eq: [{ $getField: "cost" }, 9] } },
      { $expr: { $eq: ["$$ROOT.cost", 9] } },
      { _id: 3, $jsonSchema: { required: ["cost"] } },
    ]) {
      assert.deepEqual(await read(access, ann, { filter }), []);
    }
  });

  test("setting a hidden field does not show where it was", async () => {
    await load(db, SAMPLE);
    const [first] = await read([{ ...owner, fields: { name: None } }], ann, [
      { $sort: { _id: 1 } },
      { $set: { name: 1 } },
    ]);
    assert.deepEqual(Object.keys(first), ["_id", "projectID", "uploaderID", "cost", "name"]);
  });

  test("fields named like a plan's helpers come back whole", async () => {
    const helpers = Object.fromEntries(
      ["d", "s", "c", "j", "k", "k0", "f0", "r0", "n", "v", "tag", "keys", "ids", "found"].map((name) => [
        name,
        [name],
      ]),
    );
    const assets = SAMPLE.assets.map((asset) => ({ ...asset, ...helpers }));
    await load(db, { ...SAMPLE, assets });
    const { cost: _, ...third } = assets[2];
    const ranged = [{ role: "cheap", filter: { cost: { $lt: 0 } }, fields: { d: None } }, ...access];
    for (const roles of [access, ranged])
      assert.deepEqual(await read(roles, ann, { limit: 10 }), [assets[0], assets[1], third]);
  });

  test("a failing expression never meets a hidden document, even in a stage added afterwards", async () => {
    await load(db, { ...SAMPLE, assets: [...SAMPLE.assets, { _id: 5, projectID: 2, cost: "top secret" }] });
    const filter = { $expr: { $gt: [{ $toInt: "$cost" }, 5] } };
    assert.deepEqual(ids(await read([owner], ann, { filter })), [2]);
    const pipeline = compile({ assets: { access: [owner] } }).pipeline("assets", ann, {}, SHAPES[1]);
    assert.deepEqual(ids(await db.collection("assets").aggregate(pipeline).match(filter).toArray()), [2]);
  });
});
