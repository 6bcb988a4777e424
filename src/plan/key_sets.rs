//! Key sets: all the keys that a user holds under a relation, as an array in one row.
//!
//! That row lives only in the server's memory, where it may pass 16 MB. It is never given to a
//! sub-pipeline as a variable, because the server serializes those. Documents are fetched by slices of
//! it, and tested against it by binary search.

use super::keys::{keys_at, only_keys};
use super::per_document::is_not_empty;
use super::rows::{lookup, replace_with};
use super::{FEW, Output, Planner, Selection};
use crate::filter::expression::{any, values_at};
use crate::filter::{Filter, RelationId, Test, path};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// The size of the `$in` that one slice becomes: half of what a query may be.
const SLICE_BYTES: i32 = 8_000_000;
/// A binary search ends in a scan of this many keys, which is faster than its last steps.
const SCANNED_KEYS: i32 = 64;

/// Which of the user's keys a plan needs.
pub enum Scope<'a> {
    All,
    /// Those that pass these tests.
    Passing(Vec<Test>),
    /// Those held by the documents that pass this filter. A filter that names one key still matches a
    /// document that holds others too, and it may be visible through any of them.
    HeldBy(Filter),
    /// Those held by the documents that join to this field of the row.
    JoinedTo(&'a str),
}

pub fn key_set(id: RelationId) -> String {
    format!("$s.k{}", id.0)
}

impl Selection<'_> {
    /// Whether overlooking that a relation holds can only show less. Keys taken from the documents are
    /// read before the documents themselves, so a concurrent write can make a plan overlook one.
    pub(super) fn can_overlook(&self, id: RelationId) -> bool {
        let shows_most = |index: usize| {
            let case = &self.cases[index];
            case.then == Filter::TRUE
                && self.cases[index..].iter().all(|c| !c.admits() || case.mask.covers(&c.mask))
        };
        !matches!(self.output, Output::Facts { .. })
            && (0..self.cases.len()).filter(|index| self.cases[*index].relation == Some(id)).all(shows_most)
    }
}

impl Planner<'_> {
    /// How far the caller's filter narrows a relation. `is_certain` says that every row is fetched by it.
    pub(super) fn scope(&self, selection: &Selection, id: RelationId, is_certain: bool) -> Scope<'static> {
        let local = &self.access.relation(id).config.local_path;
        let tests = selection.common.conjuncts().iter().filter_map(|part| match part {
            Filter::Field(field, test @ (Test::Compare(..) | Test::In(_))) if field == local => {
                Some(test.clone())
            }
            _ => None,
        });
        if local == "_id" {
            return Scope::Passing(tests.collect());
        }
        let is_pinned = selection.common.pinned_values(local).is_some_and(|values| values.len() <= FEW);
        if is_pinned && (is_certain || selection.can_overlook(id)) {
            return Scope::HeldBy(Filter::and(tests.map(|test| Filter::field(local, test))));
        }
        Scope::All
    }

    /// Stages that turn one row into `{ s: { k0: keys, ... } }`, keeping its field `j`. The sets in
    /// `searched` are ordered for [`holds_key`].
    pub(super) fn gather(
        &self,
        collection: &str,
        scopes: Vec<(RelationId, Scope)>,
        searched: &BTreeSet<RelationId>,
    ) -> Vec<Value> {
        let mut stages = Vec::new();
        let mut sets = Vec::new();
        for (id, scope) in scopes {
            let name = format!("k{}", id.0);
            stages.push(self.gather_one(collection, id, scope, &name));
            let keys =
                only_keys(doc! { "$ifNull" => list![doc! { "$first" => format!("${name}.keys") }, list![]] });
            sets.push((name, if searched.contains(&id) { descending(keys) } else { keys }));
        }
        stages.push(replace_with(doc! { "s" => Value::Doc(sets), "j" => "$j" }));
        stages
    }

    fn gather_one(&self, collection: &str, id: RelationId, scope: Scope, into: &str) -> Value {
        let relation = self.access.relation(id).config;
        let collect = |accumulator: &str, key: &str| {
            doc! { "$group" => doc! { "_id" => Value::Null, "keys" => doc! { accumulator => key } } }
        };
        let from_targets = |narrowing: &[Test]| {
            let mut stages = self.key_rows(id, narrowing);
            stages.push(collect(if relation.target_path == "_id" { "$push" } else { "$addToSet" }, "$k"));
            lookup(&relation.target, None, stages, into)
        };
        let from_documents = |filter: Option<Filter>, on| {
            let root = path::root(&relation.local_path);
            let keys = keys_at("", &relation.local_path.replacen(root, "value", 1));
            let stages = [
                // In this form, the server reads one index key for each distinct value.
                doc! { "$group" => doc! { "_id" => format!("${root}") } },
                replace_with(doc! { "value" => "$_id" }),
                replace_with(doc! { "k" => keys }),
                doc! { "$unwind" => "$k" },
                doc! { "$group" => doc! { "_id" => "$k" } },
                self.first_target(id, "_id", "found"),
                doc! { "$match" => is_not_empty("found") },
                collect("$push", "$_id"),
            ];
            let filter = filter.map(|filter| doc! { "$match" => filter.to_query() });
            lookup(collection, on, filter.into_iter().chain(stages).collect(), into)
        };
        match scope {
            Scope::All => from_targets(&[]),
            Scope::Passing(tests) => from_targets(&tests),
            Scope::HeldBy(filter) => from_documents(Some(filter), None),
            Scope::JoinedTo(field) => from_documents(None, Some((field, &relation.local_path))),
        }
    }
}

fn descending(keys: impl Into<Value>) -> Value {
    doc! { "$sortArray" => doc! { "input" => keys.into(), "sortBy" => -1 } }
}

fn bind(name: &str, value: Value, body: Value) -> Value {
    doc! { "$let" => doc! { "vars" => doc! { name => value }, "in" => body } }
}

/// Stages that turn one row into one for each slice of `keys`, with the slice in `keys`. With no keys
/// there is no row, unless `keeps_row`; then there is one whose `c.all` is empty.
pub fn slices(keys: Value, keeps_row: bool) -> Vec<Value> {
    let count = || doc! { "$size" => "$$all" };
    let widest = doc! { "$max" => doc! { "$map" => doc! { "input" => "$$all", "in" => doc! { "$bsonSize" => doc! { "0000000" => "$$this" } } } } };
    let fitting = doc! { "$divide" => list![SLICE_BYTES, doc! { "$ifNull" => list![widest, 1] }] };
    let end = if keeps_row {
        doc! { "$max" => list![count(), 1] }
    } else {
        count()
    };
    let plan = doc! {
        "all" => doc! { "$cond" => list![doc! { "$gt" => list![count(), "$$length"] }, descending("$$all"), "$$all"] },
        "length" => "$$length",
        "at" => doc! { "$range" => list![0, end, "$$length"] },
    };
    let slice = doc! { "$slice" => list!["$c.all", "$c.at", "$c.length"] };
    // An empty list would join to every document that lacks the field; any one value is cheaper.
    let slice = if keeps_row {
        doc! { "$cond" => list![doc! { "$size" => "$c.all" }, slice, false] }
    } else {
        slice
    };
    vec![
        doc! { "$set" => doc! { "c" => bind("all", keys, bind("length", doc! { "$ceil" => fitting }, plan)) } },
        doc! { "$unwind" => "$c.at" },
        doc! { "$set" => doc! { "keys" => slice } },
    ]
}

/// Drops a document that an earlier slice has fetched too, by another of its keys.
pub fn drop_repeats(prefix: &str, field: &str) -> Value {
    let is_earlier = doc! { "$and" => list![doc! { "$gte" => list!["$$at", 0] }, doc! { "$lt" => list!["$$at", "$c.at"] }] };
    let has_earlier_key = any(values_at(prefix, field), bind("at", position("$c.all"), is_earlier));
    let is_repeat = doc! { "$and" => list!["$c.at", has_earlier_key] };
    doc! { "$redact" => doc! { "$cond" => list![is_repeat, "$$PRUNE", "$$KEEP"] } }
}

/// Whether the document under `prefix` has, at `field`, a key of the relation's ordered set.
pub fn holds_key(prefix: &str, field: &str, id: RelationId) -> Value {
    any(values_at(prefix, field), doc! { "$gte" => list![position(&key_set(id)), 0] })
}

/// The index of `$$this` in a descending array, or -1. Past the end, `$arrayElemAt` gives a missing
/// value, which is less than any key; so a step never leaves the array.
fn position(keys: &str) -> Value {
    const STEPS: i32 = 18;
    let steps: Value = (0..STEPS).rev().map(|power| SCANNED_KEYS << power).collect();
    let fitting = |steps: Value, power: i32| {
        let fits = doc! { "$lte" => list![doc! { "$size" => keys }, SCANNED_KEYS << power] };
        let fewer: Value = (0..power).rev().map(|power| SCANNED_KEYS << power).collect();
        doc! { "$cond" => list![fits, doc! { "$literal" => fewer }, steps] }
    };
    let steps = [6, 0].into_iter().fold(doc! { "$literal" => steps }, fitting);
    let next = || doc! { "$add" => list!["$$value", "$$this"] };
    let is_at_or_after = doc! { "$gte" => list![doc! { "$arrayElemAt" => list![keys, next()] }, "$$key"] };
    let step = doc! { "$cond" => list![is_at_or_after, next(), "$$value"] };
    let start = doc! { "$reduce" => doc! { "input" => steps, "initialValue" => 0, "in" => step } };
    let scan = doc! { "$indexOfArray" => list![keys, "$$key", "$$from", doc! { "$add" => list!["$$from", SCANNED_KEYS] }] };
    bind("key", "$$this".into(), bind("from", start, scan))
}
