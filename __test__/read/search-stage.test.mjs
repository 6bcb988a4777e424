// What a search stage may hold. No server is needed: the stage is either refused or passed on as it is.
import assert from "node:assert/strict";
import { test } from "node:test";
import { Binary, DBRef, Long, ObjectId, UUID } from "mongodb";
import { compile } from "rolepipe";
import { ann, None, Read } from "../support/policies.mjs";
import { seeded } from "../support/random.mjs";

const mine = { role: "mine", filter: { owner: "%%user.id" } };
const hiding = { role: "other", fields: { secret: None, "profile.phone": None } };
const listing = { role: "listing", document: None, fields: { title: Read, "profile.bio": Read } };
const policy = compile({
  open: { access: [mine] },
  hiding: { access: [mine, hiding] },
  listing: { access: [mine, listing] },
  united: { combine: "union", access: [mine, { ...hiding, filter: { shared: true } }] },
  unitedWithAll: { combine: "union", access: [{ ...hiding, filter: { shared: true } }, { role: "all" }] },
  staff: { access: [{ ...hiding, filter: { $$eq: ["%%user.id", "guest"] } }, mine] },
});

const passes = (name, stage) => assert.deepEqual(policy.pipeline(name, ann, [stage])[0], stage);
const refuses = (name, stages, expected) =>
  assert.throws(
    () => policy.pipeline(name, ann, [stages].flat()),
    { name: "QueryError", code: "UNSAFE_QUERY", ...expected },
    JSON.stringify(stages),
  );

const point = { type: "Point", coordinates: [1.5, 2] };
const ring = [point.coordinates, [3, 2], [3, 4], point.coordinates];
const text = (path) => ({ text: { path, query: "$100 secret" } });
const term = (path) => ({ term: { path, query: "a" } });
const title = text("title");

/** Each takes a path, and puts it in one of the places that the manual has for one. */
const SCORES = [
  (path) => ({ boost: { path, undefined: 1 } }),
  (path) => ({ function: { path } }),
  (path) => ({ function: { path: { value: path, undefined: 2 } } }),
  (path) => ({ function: { add: [{ constant: 1 }, { log: { path } }] } }),
  (path) => ({ function: { multiply: [{ score: "relevance" }, { log1p: { path: { value: path } } }] } }),
  (path) => ({ function: { gauss: { path, origin: 1, scale: 2, offset: 0, decay: 0.5 } } }),
  (path) => ({ function: { gauss: { path: { value: path, undefined: 0 }, origin: 1, scale: 2 } } }),
  (path) => ({ embedded: { aggregate: "mean", outerScore: { boost: { path } } } }),
];
const SPANS = [
  term,
  (path) => ({ contains: { spanToReturn: "outer", little: term(path), big: term("title") } }),
  (path) => ({ contains: { spanToReturn: "inner", little: term("title"), big: term(path) } }),
  (path) => ({ first: { endPositionLte: 2, operator: term(path) } }),
  (path) => ({ near: { clauses: [term("title"), term(path)], slop: 1, inOrder: true } }),
  (path) => ({ or: { clauses: [term("title"), { first: { operator: term(path) } }] } }),
  (path) => ({ subtract: { include: term(path), exclude: term("title") } }),
  (path) => ({ subtract: { include: term("title"), exclude: term(path) } }),
];
const fuzzy = { maxEdits: 1, prefixLength: 1, maxExpansions: 10 };
const OPERATORS = [
  (path) => ({ autocomplete: { path, query: ["a", "b"], tokenOrder: "any", fuzzy } }),
  ...["must", "mustNot", "should", "filter"].flatMap((clause) => [
    (path) => ({ compound: { [clause]: [title, text(path)], minimumShouldMatch: 0 } }),
    (path) => ({ compound: { [clause]: text(path) } }),
  ]),
  (path) => ({ embeddedDocument: { path, operator: title } }),
  (path) => ({ embeddedDocument: { path: "title", operator: text(path) } }),
  (path) => ({ equals: { path, value: new ObjectId("0123456789abcdef01234567") } }),
  (path) => ({ equals: { path, value: null } }),
  (path) => ({ exists: { path } }),
  (path) => ({ geoShape: { path, relation: "within", geometry: { type: "Polygon", coordinates: [ring] } } }),
  (path) => ({ geoWithin: { path, box: { bottomLeft: point, topRight: point } } }),
  (path) => ({ geoWithin: { path, circle: { center: point, radius: 5 } } }),
  (path) => ({ geoWithin: { path, geometry: { type: "MultiPolygon", coordinates: [[ring]] } } }),
  (path) => ({ in: { path, value: [new Date(1), new Date(2)] } }),
  (path) => ({ knnBeta: { path, vector: [0.1, 2], k: 3 } }),
  (path) => ({ knnBeta: { path: "title", vector: [0.1, 2], k: 3, filter: text(path) } }),
  (path) => ({ moreLikeThis: { like: { _id: 1, [path]: "a" } } }),
  (path) => ({ moreLikeThis: { like: [{ title: "a" }, { [path]: ["a", "b"] }] } }),
  (path) => ({ near: { path, origin: point, pivot: 2 } }),
  (path) => ({ near: { path, origin: new Date(5), pivot: Long.fromNumber(7776000000) } }),
  (path) => ({ phrase: { path, query: "a b", slop: 2, synonyms: "words" } }),
  (path) => ({ range: { path, gt: 1, lte: 2.5 } }),
  (path) => ({ range: { path, gte: "a", lt: "b" } }),
  (path) => ({ regex: { path, query: "a.*", allowAnalyzedField: true } }),
  ...SPANS.map((span) => (path) => ({ span: span(path) })),
  (path) => ({ text: { path, query: "a", fuzzy, matchCriteria: "all", synonyms: "words" } }),
  (path) => text(["title", path]),
  (path) => text({ value: path, multi: "english" }),
  (path) => text(["title", { value: path, multi: "english" }]),
  (path) => ({ vectorSearch: { path, queryVector: [1, 2], limit: 2, numCandidates: 20, exact: false } }),
  (path) => ({ vectorSearch: { path: "title", queryVector: [1, 2], limit: 2, exact: true, filter: text(path) } }),
  (path) => ({ wildcard: { path, query: "a*", allowAnalyzedField: false } }),
];

/** The operator on shown paths, with this score. A span has its score one level down. */
function scored(operator, score) {
  const [[name, options]] = Object.entries(operator);
  return { [name]: name === "span" ? scored(options, score) : { ...options, score } };
}

const vector = (more) => ({ $vectorSearch: { index: "v", path: "title", queryVector: [1, 2], limit: 2, ...more } });
const STAGES = [
  ...[
    ...OPERATORS,
    ...OPERATORS.flatMap((operator) => SCORES.map((score) => (path) => scored(operator("title"), score(path)))),
    (path) => ({ ...title, highlight: { path, maxCharsToExamine: 9, maxNumPassages: 1 } }),
    (path) => ({ ...title, highlight: { path: ["title", { value: path, multi: "english" }] } }),
    (path) => ({ ...title, sort: { unused: { $meta: "searchScore", order: 1 }, [path]: -1 } }),
    (path) => ({ ...title, sort: { [path]: { order: 1, noData: "highest" } } }),
  ].map((search) => (path) => ({ $search: search(path) })),
  (path) => vector({ path, numCandidates: 20 }),
  ...["filter", "parentFilter"].flatMap((place) =>
    [
      (path) => ({ [path]: new UUID("0123456789abcdef0123456789abcdef") }),
      ...["$eq", "$ne", "$gt", "$gte", "$lt", "$lte"].map((operator) => (path) => ({ [path]: { [operator]: 1 } })),
      (path) => ({ [path]: { $not: { $exists: true } } }),
      (path) => ({ $and: [{ title: "a" }, { $nor: [{ [path]: { $in: [1] } }] }] }),
      // These two hold for every document, but the index would still be asked.
      (path) => ({ [path]: { $nin: [] } }),
      (path) => ({ $or: [{}, { [path]: 1 }] }),
    ].map((filter) => (path) => vector({ [place]: filter(path) })),
  ),
];

test("every place for a path takes one that all roles show, and no other", (t) => {
  for (const stage of STAGES) {
    for (const name of ["hiding", "listing", "united"]) {
      for (const path of ["title", "title.en", "profile.bio", "_id"]) passes(name, stage(path));
      for (const path of ["secret", "secret.a", "profile", "profile.phone", "profile.phone.a", "profile.0.phone"])
        refuses(name, stage(path), { message: /a role of this user hides/ });
      refuses(name, stage("sec*"), { message: /wildcard/ });
    }
    for (const name of ["open", "unitedWithAll", "staff"]) passes(name, stage("secret"));
  }
  t.diagnostic(`${STAGES.length} places`);
});

/** Copies of the value, each with one more property in one of its objects. */
function* withStranger(value) {
  if (!Array.isArray(value) && value?.constructor !== Object) return;
  if (!Array.isArray(value)) yield { ...value, stranger: { path: "secret" } };
  for (const [key, inner] of Object.entries(value))
    for (const changed of withStranger(inner))
      yield Object.assign(Array.isArray(value) ? [] : {}, value, { [key]: changed });
}

test("an unknown property is refused in every object of a stage", (t) => {
  let count = 0;
  for (const stage of STAGES) {
    const [[name, operand]] = Object.entries(stage("title"));
    for (const changed of withStranger(operand)) {
      refuses("listing", { [name]: changed }, { path: /stranger/ });
      count++;
    }
  }
  t.diagnostic(`${count} objects`);
  refuses("open", { $search: { txet: {} } }, { path: "pipeline[0].$search.txet", message: /did you mean "text"/ });
  for (const filter of [{ $expr: "$secret" }, { $where: "1" }, { title: { $elemMatch: {} } }, { title: { a: 1 } }])
    refuses("open", vector({ filter }), { message: /unknown property/ });
});

test("wildcards and query strings need a user from whom no field is hidden", () => {
  for (const $search of [
    text({ wildcard: "*" }),
    text(["title", { wildcard: "title.*" }]),
    { ...title, highlight: { path: { wildcard: "*" } } },
    { queryString: { defaultPath: "title", query: "secret:a", score: { constant: { value: 1 } } } },
    { compound: { mustNot: [{ queryString: { defaultPath: "title", query: "a" } }] } },
  ]) {
    passes("open", { $search });
    refuses("hiding", { $search }, { message: /hides fields/ });
  }
});

test("an example may hold the shown parts of a field", () => {
  const like = (profile) => ({ $search: { moreLikeThis: { like: { profile } } } });
  for (const name of ["hiding", "listing"]) {
    passes(name, like([{ bio: { en: "a" } }]));
    for (const profile of [{ bio: "a", phone: "1" }, [[{ phone: "1" }]], new DBRef("a", 1, "b", { phone: "1" })])
      refuses(name, like(profile), { path: /moreLikeThis\.like\.profile/ });
  }
});

test("stored source, counts and facets are refused for everyone", () => {
  const options = {
    returnStoredSource: true,
    returnScope: { path: "title" },
    count: { type: "total" },
    scoreDetails: true,
  };
  const operators = {
    facet: { operator: title, facets: {} },
    hasRoot: { operator: title },
    hasAncestor: { ancestorPath: "title", operator: title },
  };
  const at = (path) => ({ path: `pipeline[0].${path}`, message: /is refused/ });
  for (const [key, value] of Object.entries(options))
    refuses("open", { $search: { ...title, [key]: value } }, at(`$search.${key}`));
  for (const [key, value] of Object.entries(operators)) {
    refuses("open", { $search: { [key]: value } }, at(`$search.${key}`));
    refuses("open", { $search: { compound: { must: [{ [key]: value }] } } }, at(`$search.compound.must[0].${key}`));
  }
  for (const returnStoredSource of [true, 1, Long.ONE])
    refuses("open", vector({ returnStoredSource }), at("$vectorSearch.returnStoredSource"));
  refuses("open", vector({ explainOptions: { traceDocumentIds: [] } }), at("$vectorSearch.explainOptions"));
  refuses("open", { $searchMeta: title }, at("$searchMeta"));
  refuses("open", { $search: { ...title, sort: { a: { $meta: "searchScoreDetails" } } } }, at("$search.sort.a.$meta"));
  for (const later of [
    { $set: { a: "$$SEARCH_META.count" } },
    { $facet: { a: [{ $replaceWith: "$$SEARCH_META" }] } },
    { $match: { $expr: "$$SEARCH_META" } },
    { $project: { a: { $meta: "searchScoreDetails" } } },
  ])
    refuses("open", [{ $search: title }, later], { message: /SEARCH_META is refused|\$meta is refused/ });
});

test("the other options are passed on, and a vector keeps every bit", () => {
  const searchNodePreference = { key: "a" };
  const off = { scoreDetails: false, returnStoredSource: false };
  const more = { index: "a", concurrent: true, tracking: { searchTerms: "a" }, searchNodePreference, ...off };
  passes("listing", { $search: { ...title, ...more, searchAfter: "CMtJGgYQuq+ngwgaCSkAjBYH7AAAAA==" } });
  passes("listing", { $search: { ...scored(title, { boost: { value: 2 } }), searchBefore: "a" } });
  const r = seeded(1);
  passes("listing", vector({ queryVector: [-0, 1e-300, ...r.many(3072, 3072, () => r.int(-1e9, 1e9) / 3e9)] }));
  passes("listing", vector({ queryVector: new Binary(Buffer.from([3, 0, 1, 2]), 9), searchNodePreference }));
  passes("listing", { $vectorSearch: { index: "v", path: "title", query: { text: "a" }, model: "m", limit: 1 } });
});

test("a malformed or misplaced search is an invalid query", () => {
  const join = { from: "hiding", localField: "a", foreignField: "secret", pipeline: [{ $search: title }], as: "a" };
  let deep = title;
  for (let level = 0; level < 5000; level++) deep = { compound: { must: deep } };
  for (const [stages, path] of [
    [{ $search: "a" }, "[0].$search"],
    [{ $search: { index: "a" } }, "[0].$search"],
    [{ $search: { ...title, exists: { path: "title" } } }, "[0].$search"],
    [{ $search: { text: { query: "a" } } }, "[0].$search.text.path"],
    [{ $search: text("$type:string/secret") }, "[0].$search.text.path"],
    [{ $search: text(Long.ONE) }, "[0].$search.text.path"],
    [{ $search: text({ value: "title", wildcard: "*" }) }, "[0].$search.text.path"],
    [{ $search: { text: { path: "title", query: [{ path: "secret" }] } } }, "[0].$search.text.query"],
    [{ $search: { equals: { path: "title", value: new DBRef("a", 1) } } }, "[0].$search.equals.value"],
    [{ $search: deep }, "[0]"],
    [{ $vectorSearch: { limit: 1 } }, "[0].$vectorSearch.path"],
    [[{ $limit: 1 }, { $search: title }], "[1].$search"],
    [[{ $search: title }, vector()], "[1].$vectorSearch"],
    [[{ $search: title }, { $match: { $text: { $search: "a" } } }], "[0].$search"],
    [{ $facet: { a: [{ $search: title }] } }, "[0].$facet.a[0].$search"],
    [{ $lookup: join }, "[0].$lookup.pipeline[0].$search"],
  ])
    assert.throws(() => policy.pipeline("open", ann, [stages].flat()), {
      code: "INVALID_QUERY",
      path: `pipeline${path}`,
    });
});

test("a search in a sub-pipeline is judged by that collection's roles", () => {
  const pipeline = [{ $search: text("secret") }];
  for (const reach of [
    (coll) => ({ $unionWith: { coll, pipeline } }),
    (from) => ({ $lookup: { from, pipeline, as: "a" } }),
    (from) => ({ $lookup: { from, localField: "a", foreignField: "_id", pipeline, as: "a" } }),
  ]) {
    refuses("open", reach("hiding"), { path: /pipeline\[0\]\.\$search\.text\.path$/ });
    const [operand] = Object.values(
      policy.pipeline("hiding", ann, [reach("open")]).find((s) => s.$unionWith ?? s.$lookup),
    );
    assert.deepEqual(operand.pipeline[0], pipeline[0]);
  }
});

test("the plan names the search without its words, and adds no $limit that the index would be asked to fill", () => {
  assert.match(policy.explainPlan("hiding", ann, [{ $search: title }]), /^\$search hiding\nmask[^$]*barrier\n/);
  for (const name of ["open", "hiding"])
    assert.ok(!policy.pipeline(name, ann, [{ $search: title }, { $unset: "a" }]).some((stage) => stage.$limit));
});
