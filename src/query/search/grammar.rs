//! What `$search` and `$vectorSearch` may hold, after MongoDB's manual. Whatever is not here is refused.

pub enum Shape {
    /// A value, or lists of them. It holds no object, and so names no field.
    Data,
    /// The name of a field that the search reads.
    Path,
    /// A pattern or a query, which can name any field.
    AnyField(&'static str),
    /// An object that has each of the named properties, and perhaps the others.
    Object(&'static [&'static str], Properties),
    /// An operator: an object with a `path`, and perhaps these properties and a `score`.
    OnPaths(Properties),
    /// An object with exactly one of the first properties, and any of the second.
    Choice(Properties, Properties),
    OneOrMany(&'static Shape),
    /// The first for an object, and the second for anything else.
    ObjectOr(&'static Shape, &'static Shape),
    /// A document whose own fields are the ones to search.
    Example,
    /// An object from paths to directions.
    Sort,
    /// A query in the few operators that a vector index knows.
    Query,
    /// Refused for this reason, unless it is `false`.
    Off(&'static str),
    Refused(&'static str),
}

pub type Property = (&'static str, &'static Shape);
pub type Properties = &'static [Property];

use Shape::*;

const COUNTS_HIDDEN: &str = "it counts hidden documents too";
const STORED_SOURCE: &str = "roles cannot be judged on the partial, older copy that the index stores";
const NEEDS_STORED_SOURCE: Shape = Refused("it needs returnScope and returnStoredSource, which are refused");
const NODE_PREFERENCE: Shape = Object(&[], &[("key", &Data)]);

/// The operators of `$search` that keep only the nearest documents.
pub const NEAREST_OPERATORS: [&str; 2] = ["knnBeta", "vectorSearch"];

#[rustfmt::skip]
pub static SEARCH: Shape = Choice(&OPERATORS, &[
    ("index", &Data),
    ("concurrent", &Data),
    ("highlight", &Object(&["path"], &[("path", &PATHS), ("maxCharsToExamine", &Data), ("maxNumPassages", &Data)])),
    ("sort", &Sort),
    ("searchAfter", &Data),
    ("searchBefore", &Data),
    ("searchNodePreference", &NODE_PREFERENCE),
    ("tracking", &Object(&[], &[("searchTerms", &Data)])),
    ("count", &Refused(COUNTS_HIDDEN)),
    ("scoreDetails", &Off(COUNTS_HIDDEN)),
    ("returnStoredSource", &Off(STORED_SOURCE)),
    ("returnScope", &Refused(STORED_SOURCE)),
]);

#[rustfmt::skip]
pub static VECTOR_SEARCH: Shape = Object(&["path"], &[
    ("index", &Data),
    ("path", &Path),
    ("queryVector", &Data),
    ("query", &ObjectOr(&Object(&[], &[("text", &Data)]), &Data)),
    ("model", &Data),
    ("exact", &Data),
    ("limit", &Data),
    ("numCandidates", &Data),
    ("filter", &Query),
    ("parentFilter", &Query),
    ("searchNodePreference", &NODE_PREFERENCE),
    ("returnStoredSource", &Off(STORED_SOURCE)),
    ("explainOptions", &Refused("it traces hidden documents too")),
]);

static OPERATOR: Shape = Choice(&OPERATORS, &[]);
static CLAUSES: Shape = OneOrMany(&OPERATOR);

#[rustfmt::skip]
static OPERATORS: [Property; 22] = [
    ("autocomplete", &OnPaths(&[("query", &Data), ("fuzzy", &FUZZY), ("tokenOrder", &Data)])),
    ("compound", &Object(&[], &[
        ("must", &CLAUSES), ("mustNot", &CLAUSES), ("should", &CLAUSES), ("filter", &CLAUSES),
        ("minimumShouldMatch", &Data), ("score", &SCORE),
    ])),
    ("embeddedDocument", &Object(&["path", "operator"], &[("path", &Path), ("operator", &OPERATOR), ("score", &SCORE)])),
    ("equals", &EQUALITY),
    ("exists", &OnPaths(&[])),
    ("facet", &Refused(COUNTS_HIDDEN)),
    ("geoShape", &OnPaths(&[("geometry", &GEOMETRY), ("relation", &Data)])),
    ("geoWithin", &OnPaths(&[
        ("box", &Object(&[], &[("bottomLeft", &GEOMETRY), ("topRight", &GEOMETRY)])),
        ("circle", &Object(&[], &[("center", &GEOMETRY), ("radius", &Data)])),
        ("geometry", &GEOMETRY),
    ])),
    ("hasAncestor", &NEEDS_STORED_SOURCE),
    ("hasRoot", &NEEDS_STORED_SOURCE),
    ("in", &EQUALITY),
    ("knnBeta", &OnPaths(&[("vector", &Data), ("k", &Data), ("filter", &OPERATOR)])),
    ("moreLikeThis", &Object(&["like"], &[("like", &OneOrMany(&Example)), ("score", &SCORE)])),
    ("near", &OnPaths(&[("origin", &ObjectOr(&GEOMETRY, &Data)), ("pivot", &Data)])),
    ("phrase", &OnPaths(&[("query", &Data), ("slop", &Data), ("synonyms", &Data)])),
    ("queryString", &Object(&["defaultPath", "query"], &[
        ("defaultPath", &Path), ("query", &AnyField("a query string")), ("score", &SCORE),
    ])),
    ("range", &OnPaths(&[("gt", &Data), ("gte", &Data), ("lt", &Data), ("lte", &Data)])),
    ("regex", &PATTERN),
    ("span", &SPAN),
    ("text", &OnPaths(&[("query", &Data), ("fuzzy", &FUZZY), ("matchCriteria", &Data), ("synonyms", &Data)])),
    ("vectorSearch", &Object(&["path"], &[
        ("path", &Path), ("queryVector", &Data), ("exact", &Data), ("limit", &Data), ("numCandidates", &Data),
        ("filter", &OPERATOR), ("score", &SCORE),
    ])),
    ("wildcard", &PATTERN),
];

pub const WILDCARD: &str = "a wildcard path";

#[rustfmt::skip]
pub static PATHS: Shape = OneOrMany(&ObjectOr(
    &Choice(&[("value", &Path), ("wildcard", &AnyField(WILDCARD))], &[("multi", &Data)]),
    &Path,
));
static EQUALITY: Shape = OnPaths(&[("value", &Data)]);
static PATTERN: Shape = OnPaths(&[("query", &Data), ("allowAnalyzedField", &Data)]);
static FUZZY: Shape = Object(&[], &[("maxEdits", &Data), ("prefixLength", &Data), ("maxExpansions", &Data)]);
static GEOMETRY: Shape = Object(&[], &[("type", &Data), ("coordinates", &Data)]);

#[rustfmt::skip]
static SPAN: Shape = Choice(&[
    ("term", &OnPaths(&[("query", &Data)])),
    ("contains", &Object(&[], &[("big", &SPAN), ("little", &SPAN), ("spanToReturn", &Data), ("score", &SCORE)])),
    ("first", &Object(&[], &[("operator", &SPAN), ("endPositionLte", &Data), ("score", &SCORE)])),
    ("near", &Object(&[], &[("clauses", &OneOrMany(&SPAN)), ("slop", &Data), ("inOrder", &Data), ("score", &SCORE)])),
    ("or", &Object(&[], &[("clauses", &OneOrMany(&SPAN)), ("score", &SCORE)])),
    ("subtract", &Object(&[], &[("include", &SPAN), ("exclude", &SPAN), ("score", &SCORE)])),
], &[]);

#[rustfmt::skip]
pub static SCORE: Shape = Object(&[], &[
    ("boost", &Object(&[], &[("value", &Data), ("path", &Path), ("undefined", &Data)])),
    ("constant", &Object(&[], &[("value", &Data)])),
    ("embedded", &Object(&[], &[("aggregate", &Data), ("outerScore", &SCORE)])),
    ("function", &FUNCTION),
]);

#[rustfmt::skip]
static FUNCTION: Shape = Choice(&[
    ("add", &OneOrMany(&FUNCTION)),
    ("multiply", &OneOrMany(&FUNCTION)),
    ("log", &FUNCTION),
    ("log1p", &FUNCTION),
    ("constant", &Data),
    ("score", &Data),
    ("path", &NUMBER_PATH),
    ("gauss", &Object(&["path"], &[
        ("path", &NUMBER_PATH), ("origin", &Data), ("scale", &Data), ("offset", &Data), ("decay", &Data),
    ])),
], &[]);
static NUMBER_PATH: Shape = ObjectOr(&Object(&["value"], &[("value", &Path), ("undefined", &Data)]), &Path);

pub static SORT_BY_FIELD: Shape = ObjectOr(&Object(&[], &[("order", &Data), ("noData", &Data)]), &Data);
pub static SORT_BY_SCORE: Shape = Object(&[], &[("$meta", &Data), ("order", &Data)]);

pub static QUERY_LOGIC: Properties =
    &[("$and", &OneOrMany(&Query)), ("$or", &OneOrMany(&Query)), ("$nor", &OneOrMany(&Query))];

/// What a [`Query`] asks of one field.
#[rustfmt::skip]
pub static CONDITION: Shape = ObjectOr(&Object(&[], &[
    ("$eq", &Data), ("$ne", &Data), ("$gt", &Data), ("$gte", &Data), ("$lt", &Data), ("$lte", &Data),
    ("$in", &Data), ("$nin", &Data), ("$exists", &Data), ("$not", &CONDITION),
]), &Data);
