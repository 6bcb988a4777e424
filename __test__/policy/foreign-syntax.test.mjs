// Other systems' spellings, and ordinary names and values, in every place of a config.
import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { compile, ConfigError } from "rolepipe";
import { z } from "zod";
import { ids, load, readAll, testDatabase } from "../support/database.mjs";
import { None } from "../support/policies.mjs";
import { seeded, seeds } from "../support/random.mjs";

const { db } = await testDatabase();
// warnings.test.mjs tests that they are emitted. Here they would be thousands.
process.emitWarning = () => {};

const ROLE = "assets.access[0]";
const RELATION = { target: "links", targetFilter: { by: "%%me" }, targetField: "key", localField: "key" };
const inRole = (at, role) => [`${ROLE}.${at}`, { assets: { access: [{ role: "r", ...role }] } }];
const inRelation = (at, more) => inRole(`collection.${at}`, { collection: { ...RELATION, ...more } });
const inCollection = (at, more) => [`assets.${at}`, { assets: { access: [], ...more } }];

/** Each function below gives `[path of the warning, config]` for every place that takes such a thing. */
function filterPlaces(random, filter) {
  const buried = random
    .many(0, 2, () => random.pick(["$and", "$or", "$nor"]))
    .reduce((inner, operator) => ({ [operator]: [{ n: 1 }, inner] }), filter);
  return [
    inRole("filter", { filter: buried }),
    inRole("after", { after: buried }),
    inRelation("targetFilter", { targetFilter: buried }),
    inRole("collection[1].targetFilter", { collection: [RELATION, { ...RELATION, targetFilter: buried }] }),
  ];
}

function valuePlaces(random, value) {
  const filters = [
    { a: value },
    { a: { [random.pick(["$eq", "$ne", "$gt", "$lte"])]: value } },
    { a: { [random.pick(["$in", "$nin", "$all"])]: ["x", value] } },
    { a: { $not: { $eq: value } } },
    { a: { b: [{ c: value }], d: 1 } },
    { a: { $elemMatch: { $eq: value } } },
    { a: { $all: [{ $elemMatch: { b: value } }] } },
    { $or: [{}, { a: value }], b: 1 },
  ];
  // In these, text that starts with $ is a field.
  const comparisons = [
    { [random.pick(["$$eq", "$$ne"])]: [random.pick(["$a", "%%me"]), value] },
    { [random.pick(["$$in", "$$nin"])]: [value, "%%mine"] },
    { $expr: { $eq: ["$a", value] } },
    { $expr: { $or: [{ $not: { $in: ["$a", value] } }] }, b: 1 },
    { $expr: { $and: [{ $in: ["$a", [value]] }] } },
  ].filter(() => !String(value).startsWith("$"));
  const action = random.pick(["create", "update"]);
  return [
    ...[...filters, ...comparisons].map((filter) => random.pick(filterPlaces(random, filter))),
    inCollection(`stamps.${action}.a`, { stamps: { [action]: { a: random.pick([value, { b: [value] }]) } } }),
  ];
}

function namePlaces(random, path) {
  const filters = [
    { [path]: 1 },
    { $or: [{ [path]: { $in: [] } }, { b: 1 }] },
    { a: { $elemMatch: { [path]: { $gt: 1 }, b: 1 } } },
    { a: { $in: [{ [path]: 1, b: 1 }] } },
    { $$eq: [`$${path}`, "%%me"] },
    { $expr: { $lt: ["$$NOW", `$${path}`] } },
  ];
  const isPattern = path.split(".").includes("*");
  const update = { validatorFields: ["a", path], validator() {} };
  const stamp = inCollection(`stamps.create.${path}`, { stamps: { create: { [path]: 1 } } });
  return [
    ...filters.map((filter) => random.pick(filterPlaces(random, filter))),
    ...(isPattern ? [] : [inRole(`fields.${path}`, { fields: { [path]: None } })]),
    inRole("validators.update.validatorFields[1]", { validators: { update } }),
    ...["localField", "targetField", "targetFieldArrayPath", "parentField"].map((key) =>
      inRelation(key, { [key]: path }),
    ),
    inRelation("localField[1]", { localField: ["a", path], targetField: ["a", "b"] }),
    inRelation("targetField[0]", { localField: ["a", "b"], targetField: [path, "b"] }),
    ...(isPattern ? [] : [inCollection("arrays[0]", { arrays: [path] })]),
    ...(path.includes(".") ? [] : [stamp]),
  ];
}

const collectionPlaces = (name) => [inRelation("target", { target: name }), [name, { [name]: { access: [] } }]];
const shown = (config) => inspect(config, { depth: null, breakLength: Infinity });

/** The parser has always refused some spellings in some places. Gives how many of the places it let through. */
function assertWarned(places) {
  return places.filter(([at, config]) => {
    let warnings;
    try {
      warnings = compile(config).lint();
    } catch (error) {
      assert.ok(error instanceof ConfigError, error);
      return false;
    }
    const own = warnings.filter(({ code }) => code === "FOREIGN_SYNTAX" || code === "LITERAL_TEXT");
    assert.deepEqual([...new Set(own.map(({ path }) => path))], [at], shown(config));
    for (const { message } of own)
      assert.match(message, /\b(write|name each|keep the|keep that|put it|test the|its after)\b/i);
    assert.throws(() => compile(config, { strict: true }), ConfigError);
    return true;
  }).length;
}

function assertOrdinary(places) {
  for (const [, config] of places) assert.deepEqual(compile(config).lint(), [], shown(config));
}

/** Runs `check` on each thing that `make` gives, for each seed. */
function forAll(make, check) {
  for (const random of seeds(2).map(seeded)) for (const thing of make(random)) check(random, thing);
}

// prettier-ignore
const WORDS = [
  "owner", "teamID", "created_at", "_tenant", "__v", "x-request-id", "first name", "line2", "2fa", "größe", "cafe\u0301", "имя",
  "名前", "氏\u3000名", "ชื่อผู้ใช้", "उपयोगकर्ता", "نام\u200cخانوادگی", "שֵׁם", "이름", "🔒", "_type", "checked_in", "notes", "order",
];
// prettier-ignore
const PUNCTUATED = [
  "@type", "#text", "dc:title", "price (EUR)", "weight(kg)", "speed (km/h)", "growth %", "R&D", "c++", "owner's", "in", "like", "or",
];
// prettier-ignore
const TEXTS = [
  "", " ", "ann@example.com", "o'neil+tag@mail.example.co.uk", "user.id@example.com", "a%b@example.com", "Ann Lee <ann@example.com>",
  "@example.com", "@ann", "https://example.com:8443/a%20b/caf%c3%a9?q=1&tags[]=x&next=%2Fhome#top", "http://[::1]:3000/",
  "https://en.wikipedia.org/wiki/Mercury_(planet)", "https://api.example.com/v1/items?$top=5&fields=*", "mailto:ann@example.com",
  "mongodb+srv://ann:p%40ss@cluster.example.net/app?w=majority", "/search?q=&page=2", "/var/www/my_file(1).txt", "../a/b.tar.gz",
  "~/notes", "C:\\Program Files (x86)\\app", "%E5%90%8D%E5%89%8D", "2026-01-31", "2026-01-31T12:00:00.000+01:00", "P1DT2H", "12:30",
  "$5", "$1,000.50", "$.99", "US$ 5", "$$$", "€5", "100%", "100%%", "50% off", "50%off", "5 %", "%", "-1.5e+10", "+1 (555) 010-0100",
  "Hello, world! It's \"fine\" (really); isn't it?", "Note: see p. 4\nThanks", "Tom & Jerry", "Home > Garden", "friend(s)", "5*", "C#",
  "posts:read", "posts:*", "*:read", "read:user", "user.created", "user.read", "session.expired", "auth.example.com", "App::User",
  "arn:aws:iam::123456789012:role/Admin", "urn:uuid:6e8bc430-9c3a-11d9-9669-0800200c9a66", "{6E8BC430-9C3A-11D9-9669-0800200C9A66}",
  "auth0|5f7c8ec7", "CN=Admins,OU=Groups,DC=example", "aGVsbG8+/w==", "$2b$10$N9qo8uLOickgx2ZMRZoMye", "#ff0000", "rgba(0, 0, 0, 0.5)",
  "[deleted]", ":smile:", "^1.2.0", "10.0.0.0/8", "image/svg+xml", "en-US", "__default__", "userId", "in", "こんにちは、世界（テスト）！",
];
const OBJECTS = [
  {},
  { type: "user", id: "%%user.id" },
  { in: "09:00", out: "17:00" },
  { min: 1, max: 2 },
  { _id: 1 },
  { mode: "dark" },
];

test("ordinary names get no warning in any place", () => {
  const paths = (random) => [...WORDS, ...PUNCTUATED].flatMap((word) => [word, `${random.pick(WORDS)}.${word}`]);
  forAll(
    (random) => [...paths(random), "paid?"],
    (random, path) =>
      assertOrdinary([
        ...namePlaces(random, path),
        ...collectionPlaces(path),
        random.pick(valuePlaces(random, `%%user.${path}`)),
      ]),
  );
});

test("ordinary values get no warning in any place", () => {
  const sentence = (random) =>
    random.many(2, 5, () => random.pick(WORDS)).join(random.pick([" ", ", ", "/", "-", ":"]));
  const placeholders = ["%%user", "%%user.teams.0", "%%request.auth.uid", "%%claims.x-hasura-user-id", "%%user.$id"];
  forAll(
    (random) => [...TEXTS, ...OBJECTS, ...placeholders, ...random.many(20, 20, () => sentence(random))],
    (random, value) => assertOrdinary(valuePlaces(random, value)),
  );
});

test("ordinary patterns, a stored * and text under $literal get none", () => {
  const patterns = [
    /^a.*(b|c)$/i,
    /^\p{Lu}\d{2,3}$/u,
    /^\$\{name\}$/,
    /\{\{name\}\}/,
    /[{}%*]/,
    "^[^@]+@example\\.com$",
  ];
  const filters = [
    ...patterns.map(($regex) => ({ a: { $regex } })),
    { readers: { $in: ["*", "%%user.id"] } },
    { $$in: ["*", "%%user.scopes"] },
    { $expr: { $eq: ["$a", { $literal: ["$5", "$b", "{{x}}", { in: 1 }] }] } },
    { $expr: { $and: ["$active", "%%user.active", true] }, "owner.$id": 1, "tags.0": 1 },
  ];
  for (const filter of filters) assertOrdinary(filterPlaces(seeded(1), filter));
});

/** The ways in which template languages mark a variable. */
// prettier-ignore
const TEMPLATES = [
  "{{_}}", "{{ _ }}", "${_}", "#{_}", "%{_}", "{_}", "{%%_}", "<%= _ %>", "<_>", "[[_]]", "$(_)", "%(_)s", "%_%", "%_", ":_", "$_", "$$_",
  "{% _ %}", " %%_", "_()",
];
const variables = (random) =>
  TEMPLATES.map((form) => form.replace("_", random.pick(["user.id", "userId", "department", "tenant_id"])));

test("a name with a wildcard, brackets, a template or an operator is warned of in every place", () => {
  const parts = [
    "*",
    "**",
    "%",
    "#",
    "@",
    "%%user.id",
    "%nin",
    "%or",
    "%function",
    "_eq",
    "_and",
    "_is_null",
    "-a",
    "+a",
    "!a",
    " a",
  ];
  const endings = [
    "*",
    "[]",
    "[*]",
    "[0]",
    "['b']",
    "[?(@.b)]",
    "?.b",
    "->>b",
    "/b",
    ",b",
    " ",
    "\u200b",
    "\n",
    " >=",
    "__gte",
    "::text",
    "|b",
  ];
  forAll(
    (random) => [
      ...[...parts, ...variables(random).filter((text) => !/^\{%%.*\}$/.test(text))].flatMap((part) => [
        part,
        `${random.pick(WORDS)}.${part}${random.pick(["", ".b"])}`,
      ]),
      ...endings.map((ending) => random.pick(WORDS) + ending),
      "request.auth.uid",
      "resource.data.owner",
      "X-Hasura-Role",
      "/profile/ssn",
    ],
    (random, path) => assert.ok(assertWarned(namePlaces(random, path)) > 0 || /(^|\.)\$/.test(path), path),
  );
});

test("a value that is a template, a variable, a call, a pattern or an operator is warned of in every place", () => {
  // prettier-ignore
  const texts = [
    "request.auth.uid", "request.auth.token.admin", "@request.auth.id", "resource.data.owner", "X-Hasura-User-Id", "x-hasura-org-id",
    "auth.uid()", "(select auth.uid())", "auth.jwt() ->> 'org'", "current_setting('app.tenant')", "current_user", "now()", "user.id",
    "req.user.tenantId", "ctx.session.user.email", "user?.id", "user['id']", "@userId", "$.a[*].b", "$.a", "*@example.com", "/admin/*",
    "admin%", "%admin%", "^admin", "/^admin/i", ">= 18", "<18", "!admin", "!= null", "a == b", "a && b", "in.(1,2)", '{"$ne":null}',
    "%%root.owner", "%%prevRoot.owner", "%%true", "%%%user.id", "%%user.id%%", "%%user.teams[0]", "%%user.teams.*", "%%{user.id}",
    "%%user.org/%%user.id", "%%user.id || 0", "%%user.getId()", "%%user?.id",
  ];
  const words = [
    "in",
    "notIn",
    "not",
    "equals",
    "gt",
    "lte",
    "some",
    "every",
    "none",
    "is",
    "has",
    "hasSome",
    "startsWith",
  ];
  const marked = ["%exists", "%nin", "%function", "%stringToOid", "_eq", "_in", "_neq", "_ilike", "==", "!="];
  forAll(
    (random) => [
      ...texts,
      ...variables(random).flatMap((text) => [text, random.pick(["users/", "tenant-"]) + text]),
      ...[...words, ...marked].map((key) => ({ [key]: random.pick(["%%user.id", ["a"], { b: 1 }, true]) })),
      { contains: "a", mode: "insensitive" },
      { gte: 1, lt: 5 },
      { path: ["a"], equals: 1 },
      ...["{id}", ":id", "${id}", "%user", "*"].map((end) => `https://example.com/${end}`),
    ],
    (random, value) => assert.ok(assertWarned(valuePlaces(random, value)) > 0, shown(value)),
  );
});

test("so are other systems' clauses, and what only looks like a condition", () => {
  const filters = [
    ...["AND", "OR", "or", "_or", "%or"].map((key) => ({ [key]: [{ a: 1 }, { b: 1 }] })),
    { NOT: { a: 1 } },
    { a: { $elemMatch: { gt: 1 } } },
    { a: "*" },
    { a: { $regex: "^{{user.tenant}}/" } },
    { a: { $not: { $regex: /^${tenant}/ } } },
    { a: { $regex: "/^dra/i" } },
    { a: "res.locals.user.id" },
    { $expr: "isPublic" },
    { $expr: { $or: [{ same: ["$a", "$b"] }] } },
    { $$eq: ["$a", "${user.id}"] },
    { $$eq: ["%%user.tier", "$5"] },
    { a: "%%account.number", b: "account.number" },
  ];
  forAll(
    () => filters,
    (random, filter) => assert.equal(assertWarned(filterPlaces(random, filter)), 4, shown(filter)),
  );
  for (const name of [
    "*",
    "logs_*",
    "users/{userId}/posts",
    "{{tenant}}_docs",
    ":tenant",
    "%%user.tenant",
    "users ",
    "a,b",
  ])
    assert.equal(assertWarned(collectionPlaces(name)), 2, name);
});

test("so is a symbol as a key, at any depth", () => {
  const or = Symbol.for("or");
  const collection = { target: "t", targetFilter: { $and: [{ a: 1, [or]: [] }] }, targetField: "a", localField: "a" };
  const withRole = (role) => ({ assets: { access: [{ role: "r", ...role }] } });
  const places = [
    ["assets.access[0].filter", withRole({ filter: { [or]: [{ a: 1 }] } })],
    ["assets.access[0].after.a", withRole({ after: { a: { [Symbol("ne")]: 1 } } })],
    ["assets.access[0].fields", withRole({ fields: { [or]: 0 } })],
    ["assets.access[0].collection.targetFilter.$and[0]", withRole({ collection })],
    ["assets.stamps.create", { assets: { access: [], stamps: { create: { [or]: 1 } } } }],
  ];
  assert.equal(assertWarned(places), places.length);
});

test("what the warning says to write does what was meant", async () => {
  await load(db, {
    assets: [
      { _id: 1, crew: "a", by: "ann", cards: [{ pan: 1, kind: "visa" }] },
      { _id: 2, crew: "b", by: "bob", flag: 1 },
    ],
  });
  const user = { id: "ann", crews: ["a"] };
  const schema = z.looseObject({ cards: z.array(z.object({ pan: z.number(), kind: z.string() })) });
  const configOf = (role) => ({ assets: { schema, access: [{ role: "r", ...role }, { role: "others" }] } });
  const read = (role, options) => readAll(db, compile(configOf(role), options), "assets", { user });
  const ban = (filter) => ({ filter, document: None, onUnknown: "apply" });
  const cases = [
    [(key) => ({ fields: { [key]: None } }), "cards[].pan", /Write "(.*?)"/],
    [(key) => ({ fields: { [key]: None } }), "cards.*.pan", /Write "(.*?)"/],
    [(key) => ban({ crew: { [key]: "%%user.crews" } }), "%nin", /Write (\S+)/],
    [(key) => ban({ crew: { [key]: "%%user.crews" } }), "notIn", /Write (\S+)/],
    [(key) => ban({ flag: { [key]: true } }), "%exists", /Write (\S+)/],
    [(key) => ban({ [key]: [{ crew: "b" }] }), "OR", /Write (\S+)/],
    ...["{{ user.id }}", "${user.id}", "%user.id", "auth.uid()"].map((text) => [
      (by) => ban({ by }),
      text,
      /as in "(.*?)"/,
    ]),
  ];
  const everything = await read({});
  for (const [roleWith, spelling, advice] of cases) {
    assert.deepEqual(await read(roleWith(spelling)), everything);
    const [, advised] = advice.exec(compile(configOf(roleWith(spelling))).lint()[0].message);
    const seen = await read(roleWith(advised), { strict: true });
    if (spelling.startsWith("cards")) assert.deepEqual(seen[0].cards, [{ kind: "visa" }]);
    else assert.deepEqual(ids(seen), [advised === "%%user.id" ? 2 : 1], spelling);
  }
});

test("a target outside the policy is warned of only where it is all but the name of one inside", () => {
  const lint = (target, name) => compile({ ...inRelation("target", { target })[1], [name]: { access: [] } }).lint();
  const pairs = (text) => text.split(" ").map((pair) => pair.split("/"));
  const slips =
    "project/projects projects/project Projects/projects projcts/projects porjects/projects projekts/projects org/orgs " +
    "company/companies box/boxes status/statuses team_members/teamMembers team-member/teamMembers userss/users uesrs/users";
  for (const [target, name] of pairs(slips)) {
    const [{ code, path, message } = {}, ...others] = lint(target, name);
    assert.deepEqual([code, path, others], ["UNKNOWN_TARGET", `${ROLE}.collection.target`, []], target);
    assert.ok(message.includes(`Write "${name}"`), message);
  }
  const strangers =
    "products/projects roles/rules teams/terms posts/ports logs/blogs cars/cards stats/staff memberships/members " +
    "project_members/projects events2025/events2026 projects2/projects 用户/用品 a/b";
  for (const [target, name] of pairs(strangers)) assert.deepEqual(lint(target, name), [], target);
});
