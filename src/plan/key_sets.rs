//! Key sets: all the keys that a user holds under a relation, as an array in one row.
//!
//! That row lives only in the server's memory, where it may pass 16 MB. It is never given to a
//! sub-pipeline as a variable, because the server serializes those. Documents are fetched by slices of
//! it, and tested against it by a search.

use super::per_document::is_not_empty;
use super::rows::{lookup, replace_with};
use super::search::Search;
use super::{FEW, Output, Planner, Selection};
use crate::expression::keys::{keys_among, keys_at};
use crate::filter::{Filter, RelationId, Test};
use crate::path;
use crate::value::{Value, doc, is_short, list};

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
        let is_named = selection.common.required_values(local).is_some_and(|values| is_short(values, FEW));
        if is_named && (is_certain || selection.can_overlook(id)) {
            return Scope::HeldBy(Filter::and(tests.map(|test| Filter::field(local, test))));
        }
        Scope::All
    }

    /// Stages that turn one row into `{ s: { k0: keys, ... } }`, keeping its field `j`. Each set is prepared
    /// for its search.
    pub(super) fn gather(&self, collection: &str, sets: Vec<(RelationId, Scope, Search)>) -> Vec<Value> {
        let mut stages = Vec::new();
        let mut fields = Vec::new();
        for (id, scope, search) in sets {
            let name = format!("k{}", id.0);
            let found = doc! { "$ifNull" => list![doc! { "$first" => format!("${name}.keys") }, list![]] };
            let keys = match scope {
                Scope::All | Scope::Passing(_) => {
                    keys_among(found, &self.access.relation(id).config.target_path)
                }
                Scope::HeldBy(_) | Scope::JoinedTo(_) => found,
            };
            stages.push(self.gather_one(collection, id, scope, &name));
            fields.push((name, search.prepare(keys)));
        }
        stages.push(replace_with(doc! { "s" => Value::Doc(fields), "j" => "$j" }));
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
