// Stands in for a search index, which no plain mongod has. Only the search stage is replaced: the rest runs as it is.
import assert from "node:assert/strict";

/** The server moves no stage across a search, and none across this. */
const END_OF_SEARCH = { $limit: 1e9 };
const BY_SCORE = { $sort: { score: { $meta: "textScore" }, _id: 1 } };
const SEARCH_METADATA = ["searchScore", "vectorSearchScore", "searchHighlights", "searchSequenceToken"];

/** `text` and a vector search's `query` need a text index. Otherwise the highest `_id` is the best match. */
function finding(words, filter) {
  return words === undefined
    ? [{ $match: filter }, { $sort: { _id: -1 } }]
    : [{ $match: { $text: { $search: words } } }, BY_SCORE, END_OF_SEARCH, { $match: filter }];
}

function standIn(stage) {
  if (stage.$vectorSearch) {
    const { query, filter = {}, limit } = stage.$vectorSearch;
    return [...finding(query?.text, filter), { $limit: limit }];
  }
  const { text, range } = stage.$search;
  return [...finding(text?.query, range ? { [range.path]: { $gte: range.gte } } : {}), END_OF_SEARCH];
}

const isSearch = (stage) => stage?.$search !== undefined || stage?.$vectorSearch !== undefined;

/** The pipeline with plain stages for each search, at any depth. The text score stands for all of a search's metadata. */
export function withStandIn(value) {
  if (Array.isArray(value)) {
    assert.ok(!value.slice(1).some(isSearch), "a search must be the first stage");
    return value.flatMap((item) => (isSearch(item) ? standIn(item) : [withStandIn(item)]));
  }
  if (value?.constructor !== Object) return value;
  if (SEARCH_METADATA.includes(value.$meta)) return { $meta: "textScore" };
  return Object.fromEntries(Object.entries(value).map(([key, inner]) => [key, withStandIn(inner)]));
}

/** The real database, with the stand-in. `sent` gets each pipeline and its options as they were before. */
export function searchable(db) {
  const sent = [];
  const collection = (name, options) => {
    const real = db.collection(name, options);
    const aggregate = real.aggregate.bind(real);
    real.aggregate = (pipeline, given) => {
      sent.push({ pipeline, options: given });
      return aggregate(withStandIn(pipeline), given);
    };
    return real;
  };
  return { db: Object.assign(Object.create(db), { collection }), sent };
}

export const vectorSearch = (more) => ({
  $vectorSearch: { index: "vectors", path: "_id", queryVector: [0.5, 1], exact: true, limit: 100, ...more },
});
