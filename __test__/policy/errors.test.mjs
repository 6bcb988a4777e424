// Bad input gets the right class, code and path, and a suggestion.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Code, DBRef } from "mongodb";
import { compile, ConfigError, PayloadError, QueryError, RolepipeError } from "rolepipe";
import * as v from "valibot";
import { z } from "zod";
import { ann, as, FOREIGN_KEY, owner, uploader } from "../support/policies.mjs";

function refuses(action, type, code, path, message) {
  assert.throws(action, (error) => {
    assert.ok(error instanceof type && error instanceof RolepipeError, error.stack);
    assert.deepEqual({ name: error.name, code: error.code, path: error.path }, { name: type.name, code, path });
    assert.match(error.message, message);
    return true;
  });
}

const related = (fields) => ({ collection: { ...FOREIGN_KEY, ...fields } });

test("a bad role", () => {
  const cases = [
    [{ filtre: {} }, "filtre", /did you mean "filter"/],
    [{ role: "" }, "role", /non-empty string/],
    [{ role: "uploader" }, "role", /used twice/],
    [{ filter: null }, "filter", /filter object/],
    [{ filter: { a: undefined } }, "filter.a", /undefined/],
    [{ filter: { a: { $in: [1, undefined] } } }, "filter.a.$in[1]", /undefined/],
    [{ filter: { a: { $eqq: 1 } } }, "filter.a.$eqq", /did you mean "\$eq"/],
    [{ filter: { a: { $eq: 1, b: 2 } } }, "filter.a.b", /unknown operator/],
    [{ filter: { a: { b: { $ne: 1 } } } }, "filter.a", /dotted path/],
    [{ filter: { $expr: { $divide: [1, 2] } } }, "filter.$expr.$divide", /unknown operator/],
    [{ filter: { $or: [] } }, "filter.$or", /non-empty array/],
    [{ filter: { $in: [1, [1]] } }, "filter.$in", /under a field/],
    [{ filter: { $$inn: [1, [1]] } }, "filter.$$inn", /did you mean "\$\$in"/],
    [{ filter: { $$eq: [1] } }, "filter.$$eq", /\[left, right\]/],
    [{ filter: { a: /x/ } }, "filter.a", /RegExp/],
    [{ filter: { a: "%%user..id" } }, "filter.a", /dotted path into the payload/],
    [{ filter: { "%%user.admin": true } }, "filter.%%user.admin", /\$\$eq/],
    [{ filter: Object.create({ a: 1 }) }, "filter", /plain object/],
    [{ onUnknown: "aply" }, "onUnknown", /did you mean "apply"/],
    [{ after: { a: { $gtt: 1 } } }, "after.a.$gtt", /did you mean "\$gt"/],
    [{ document: 8 }, "document", /0 to 7/],
    [{ delete: "no" }, "delete", /true or false/],
    [{ fields: { "a.0": 0 } }, "fields.a.0", /numeric/],
    [{ fields: { cost: undefined } }, "fields.cost", /0 to 7/],
    [{ validators: { craete() {} } }, "validators.craete", /did you mean "create"/],
    [{ validators: { update() {} } }, "validators.update", /an object/],
    [related({ localFeild: "a" }), "collection.localFeild", /did you mean "localField"/],
    [related({ localField: undefined }), "collection.localField", /required/],
    [related({ localField: "refs.0" }), "collection.localField", /numeric part/],
    [related({ targetFilter: undefined }), "collection.targetFilter", /required, unless targetRoles/],
    [related({ targetRoles: ["owner"] }), "collection.target", /needs the target in the policy/],
    [
      related({ target: "assets", targetRoles: ["uplaoder"] }),
      "collection.targetRoles[0]",
      /assets\.r -> assets\.uplaoder.*did you mean "uploader"/,
    ],
  ];
  for (const [role, path, message] of cases) {
    refuses(
      () => compile({ assets: { access: [uploader, { role: "r", ...role }] } }),
      ConfigError,
      "INVALID_CONFIG",
      `assets.access[1].${path}`,
      message,
    );
  }
});

test("a bad collection or option", () => {
  const cases = [
    [null, undefined, undefined, /object of collections/],
    [{ assets: {} }, undefined, "assets.access", /required/],
    [{ assets: { acess: [] } }, undefined, "assets.acess", /did you mean "access"/],
    [{ assets: { access: [], schema: {} } }, undefined, "assets.schema", /Standard Schema/],
    [{}, { accessDefault: {} }, "accessDefault", /did you mean "accessDefaults"/],
    [{}, { accessDefaults: { document: "read" } }, "accessDefaults.document", /0 to 7/],
  ];
  for (const [config, options, path, message] of cases)
    refuses(() => compile(config, options), ConfigError, "INVALID_CONFIG", path, message);
});

test("a field that the schema lacks", () => {
  for (const schema of [z.object({ projectID: z.string() }), v.object({ projectID: v.string() })]) {
    const compiling = (role) => () => compile({ assets: { schema, access: [{ role: "r", ...role }] } });
    refuses(
      compiling(related({ localField: "projectId" })),
      ConfigError,
      "INVALID_CONFIG",
      "assets.access[0].collection.localField",
      /did you mean "projectID"/,
    );
    refuses(
      compiling({ fields: { secret: 0 } }),
      ConfigError,
      "INVALID_CONFIG",
      "assets.access[0].fields.secret",
      /schema lacks/,
    );
    assert.doesNotThrow(compiling(related({ localField: "_id" })));
  }
});

test("a cycle prints its chain", () => {
  const to = (target) => ({ access: [{ role: "member", ...related({ target, targetRoles: ["member"] }) }] });
  refuses(
    () => compile({ a: to("b"), b: to("a") }),
    ConfigError,
    "RELATION_CYCLE",
    "a.access[0].collection.targetRoles",
    /a\.member -> b\.member -> a\.member/,
  );
});

test("a missing or unusable payload value, which the message never quotes", () => {
  const policy = compile({
    assets: { access: [{ role: "all" }, uploader, { role: "team", filter: { team: { $in: "%%user.teams" } } }] },
  });
  for (const payload of [{}, { user: {} }, { user: "ann" }, undefined, null]) {
    refuses(() => policy.pipeline("assets", payload), PayloadError, "MISSING_PAYLOAD_VALUE", "user.id", /%%user\.id/);
  }
  for (const id of [
    /hush/,
    () => "hush",
    { $ne: "hush" },
    { hush: [{ $gt: 1 }] },
    [/hush/],
    new DBRef("hush", 1),
    new Code("hush"),
    new Set(["hush"]),
    Symbol("hush"),
  ]) {
    refuses(
      () => policy.pipeline("assets", as(id, { teams: [] })),
      PayloadError,
      "INVALID_PAYLOAD_VALUE",
      "user.id",
      /^(?!.*hush)/,
    );
  }
  refuses(
    () => policy.pipeline("assets", as("ann", { teams: "hush" })),
    PayloadError,
    "INVALID_PAYLOAD_VALUE",
    "user.teams",
    /must be an array$/,
  );
});

test("a bad query", () => {
  const policy = compile({ assets: { access: [owner] } });
  refuses(() => policy.pipeline("asets", ann), QueryError, "UNKNOWN_COLLECTION", "collection", /did you mean "assets"/);
  refuses(() => policy.pipeline("constructor", ann), QueryError, "UNKNOWN_COLLECTION", "collection", /does not cover/);
  refuses(
    () => policy.pipeline("assets", ann, {}, { strategy: "perDoc" }),
    QueryError,
    "INVALID_QUERY",
    "options.strategy",
    /perDocument/,
  );
  refuses(
    () => policy.pipeline("assets", ann, { filter: { $where: "1" } }),
    QueryError,
    "UNSAFE_QUERY",
    "filter.$where",
    /JavaScript/,
  );
  const cases = [
    [{ limt: 1 }, "limt", /did you mean "limit"/],
    [{ name: "logo" }, "name", /unknown property/],
    [{ collation: { locale: "en" } }, "collation", /unknown property/],
    [{ filter: "logo" }, "filter", /filter object/],
    [{ filter: { name: { $regx: "a" } } }, "filter.name.$regx", /did you mean "\$regex"/],
    [{ limit: -1 }, "limit", /0 or more/],
    [{ skip: 1.5 }, "skip", /whole number/],
    [{ sort: { name: 2 } }, "sort.name", /1 or -1/],
    [{ sort: { $natural: 1 } }, "sort.$natural", /start with \$/],
    [{ projection: { a: 1, b: 0 } }, "projection", /both include and exclude/],
    [{ projection: { "a.$": 1 } }, "projection.a.$", /\$elemMatch/],
    [[{ $match: {}, $limit: 1 }], "pipeline[0]", /exactly one/],
  ];
  for (const [query, path, message] of cases)
    refuses(() => policy.pipeline("assets", ann, query), QueryError, "INVALID_QUERY", path, message);
});
