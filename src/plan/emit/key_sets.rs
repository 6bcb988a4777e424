//! Key sets: all the keys that a user holds under a relation, as an array in one row.
//!
//! That row lives only in the server's memory, where it may pass 16 MB. It is never given to a
//! sub-pipeline as a variable, because the server serializes those. Documents are fetched by partitions of
//! it, and tested against it by a key lookup.

use super::Emitter;
use super::rows::matching;
use super::stage::{first, join, keep_if, match_if, or_empty, replace_with, seed, unwind};
use crate::error::Result;
use crate::expression::keys::{is_key, keys_among, keys_at};
use crate::expression::{if_else, size, united};
use crate::filter::{Filter, RelationId, Test};
use crate::path;
use crate::plan::node::{Fetch, FetchBy, KeySet, Plan};
use crate::plan::row::{self, FOUND, JOINED, JOINED_VARIABLE, KEY, KEY_LIST, KEY_SETS};
use crate::value::{Value, doc, list};

/// The expression for a relation's key set.
pub fn key_set(id: RelationId) -> String {
    row::read(&format!("{KEY_SETS}.{}", row::keys(id)))
}

/// Stages that give the one row from which a caller's join is made.
pub fn joining_row(routing: &Filter) -> Vec<Value> {
    [seed(routing), vec![replace_with(doc! { JOINED => format!("$${JOINED_VARIABLE}") })]].concat()
}

/// The caller's `localField`, as a path in that row.
pub fn joined_path(local: &str) -> String {
    local.replacen(path::root(local), JOINED, 1)
}

impl Emitter<'_> {
    /// Stages that turn one row into the key sets, and one `other` field.
    pub(super) fn key_sets(&self, fetch: &Fetch, other: (&str, Value)) -> Result<Vec<Value>> {
        let joined = if let FetchBy::Join(local, _) = &fetch.by { Some(joined_path(local)) } else { None };
        let (mut stages, mut prepared) = (Vec::new(), Vec::new());
        for KeySet { relation: id, targets, of_documents, .. } in &fetch.sets {
            let (relation, into) = (self.relation(*id), row::keys(*id));
            let mut keys = or_empty(first(&into, KEY_LIST));
            if let Some(filter) = of_documents {
                let finding = matching(filter, "").into_iter().chain(self.held_keys(*id, targets)?).collect();
                stages.push(join(
                    &fetch.collection,
                    joined.as_deref().zip(relation.local_path()),
                    finding,
                    &into,
                ));
            } else {
                stages.push(join(&relation.target, None, self.stages(targets)?, &into));
                if !targets.lists_keys() {
                    keys = merged(&into, keys);
                }
                if let Some(field) = relation.target_path() {
                    keys = keys_among(keys, field);
                }
            }
            prepared.push((into, fetch.lookup_of(*id).prepare(keys)));
        }
        stages.push(replace_with(doc! { KEY_SETS => Value::Doc(prepared), other.0 => other.1 }));
        Ok(stages)
    }

    /// Stages that gather those keys of the incoming documents for which `targets` finds a target.
    fn held_keys(&self, id: RelationId, targets: &Plan) -> Result<Vec<Value>> {
        let local = self.local_path(id)?;
        let root = path::root(local);
        let distinct = vec![
            // In this form, the server reads one index key for each distinct value.
            group_by(root),
            replace_with(doc! { row::ROOT_VALUE => "$_id" }),
            replace_with(doc! { KEY => keys_at("", &local.replacen(root, row::ROOT_VALUE, 1)) }),
            unwind(row::read(KEY)),
            group_by(KEY),
        ];
        let held =
            vec![match_if(doc! { "$gt" => list![size(row::read(FOUND)), 0] }), collect("$push", "_id")];
        Ok([distinct, self.find_target(id, targets, ("_id", list!["$_id"]), FOUND)?, held].concat())
    }

    /// From targets to their keys. A list can also hold values that are no keys.
    pub(super) fn keys(&self, id: RelationId, tests: &[Test], one_per_row: bool) -> Result<Vec<Value>> {
        let (field, is_tree) = (self.relation(id).target_path(), self.relation(id).tree().is_some());
        let mut stages = match field {
            Some(field) => each_value(field, tests),
            None => vec![replace_with(doc! { KEY => self.target_values(id) }), unwind(row::read(KEY))],
        };
        if is_tree || !one_per_row {
            stages.push(collect(if field == Some("_id") { "$push" } else { "$addToSet" }, KEY));
        }
        if is_tree {
            stages.extend(self.descendants(id)?);
        }
        if one_per_row {
            stages.extend(if is_tree { each_value(KEY_LIST, &[]) } else { Vec::new() });
            stages.extend([group_by(KEY), keep_if(is_key("$_id"))]);
        }
        Ok(stages)
    }
}

/// The values of all the lists in `found`, each once. Nearly always `first_list` is the only one.
fn merged(found: &str, first_list: Value) -> Value {
    let all = united(list![], row::read(&format!("{found}.{KEY_LIST}")));
    if_else(doc! { "$gt" => list![size(row::read(found)), 1] }, all, first_list)
}

pub fn collect(accumulator: &str, field: &str) -> Value {
    doc! { "$group" => doc! { "_id" => Value::Null, KEY_LIST => doc! { accumulator => row::read(field) } } }
}

fn group_by(field: &str) -> Value {
    doc! { "$group" => doc! { "_id" => row::read(field) } }
}

/// A row for each value at `field` that passes `tests`.
fn each_value(field: &str, tests: &[Test]) -> Vec<Value> {
    let root = path::root(field);
    let mut stages = vec![doc! { "$project" => doc! { "_id" => 0, KEY => row::read(root) } }];
    if field == "_id" {
        return stages;
    }
    // `$unwind` opens one array and follows no path through another, just as a query does.
    let mut path = row::read(KEY);
    stages.push(unwind(&path));
    for part in field.split('.').skip(1) {
        path = format!("{path}.{part}");
        stages.push(unwind(&path));
    }
    stages.extend((root != field).then(|| replace_with(doc! { KEY => path })));
    stages.extend(matching(&Filter::all_on(KEY, tests), ""));
    stages
}
