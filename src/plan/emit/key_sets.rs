//! Key sets: all the keys that a user holds under a relation, as an array in one row.
//!
//! That row lives only in the server's memory, where it may pass 16 MB. It is never given to a
//! sub-pipeline as a variable, because the server serializes those. Documents are fetched by partitions of
//! it, and tested against it by a key lookup.

use super::Emitter;
use super::key_array::partitions;
use super::rows::matching;
use super::stage::{each_of, first, join, join_with, keep_if, replace_with, seed, unwind};
use crate::error::{Error, Result};
use crate::expression::keys::{is_key, keys_among, keys_at};
use crate::expression::{any, if_else, is_array, negation, or_empty, size, united};
use crate::filter::{Filter, RelationId, Test};
use crate::path;
use crate::plan::node::{Fetch, FetchBy, KeyLookup, KeySet, Plan};
use crate::plan::row::{self, ASKED, DOCUMENT, FOUND, JOINED, JOINED_VARIABLE, KEY, KEY_LIST, KEY_SETS};
use crate::value::{Value, doc, list};

/// The expression for a relation's key set.
pub fn key_set(id: RelationId) -> String {
    format!("${KEY_SETS}.{}", row::keys(id))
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
        let joined = match &fetch.by {
            FetchBy::Join(local, foreign) => Some((joined_path(local), foreign)),
            FetchBy::GatheredRows(foreign) => Some((JOINED.to_owned(), foreign)),
            _ => None,
        };
        let on = joined.as_ref().map(|(local, foreign)| (local.as_str(), foreign.as_str()));
        let (mut stages, mut prepared) = (Vec::new(), Vec::new());
        for set @ KeySet { relation: id, targets, of_documents, .. } in &fetch.sets {
            let (relation, into) = (self.relation(*id), row::keys(*id));
            if let Some(filter) = of_documents {
                let finding = matching(filter, "").into_iter().chain(self.held_keys(set)?).collect();
                stages.push(join(&fetch.collection, on, finding, &into));
            } else {
                let start = targets.scanned().unwrap_or(&relation.target);
                stages.push(join(start, None, self.stages(targets)?, &into));
            }
            let is_one_list = targets.lists_keys() == of_documents.is_none();
            let all = |field| if is_one_list { or_empty(first(&into, field)) } else { merged(&into, field) };
            let field = relation.target_path().filter(|_| of_documents.is_none() || targets.lists_keys());
            let keys = field.map_or_else(|| all(KEY_LIST), |field| keys_among(all(KEY_LIST), field));
            if set.is_rechecked {
                prepared.push((row::asked(*id), fetch.key_lookup.prepare(all(ASKED))));
            }
            prepared.push((into, fetch.lookup_of(*id).prepare(keys)));
        }
        stages.push(replace_with(doc! { KEY_SETS => Value::Doc(prepared), other.0 => other.1 }));
        Ok(stages)
    }

    /// Stages that gather the keys of the incoming documents, and those of them for which the set's `targets` finds a target.
    fn held_keys(&self, KeySet { relation: id, targets, is_rechecked, .. }: &KeySet) -> Result<Vec<Value>> {
        let relation = self.relation(*id);
        let mut stages = distinct_keys(self.local_path(*id)?);
        let with_asked = |held: Value, asked: Value| {
            [(KEY_LIST, held)].into_iter().chain(is_rechecked.then_some((ASKED, asked)))
        };
        if let Some(field) = relation.target_path().filter(|_| targets.lists_keys()) {
            let (target, asked, finding) = (&relation.target, &row::read(KEY_LIST), self.stages(targets)?);
            stages.push(collect("$addToSet", KEY));
            stages.extend(partitions(asked.into(), KeyLookup::Linear, false));
            stages.push(match targets.makes_join() {
                true => join_with(target, None, (JOINED_VARIABLE, asked.into()), finding, FOUND),
                false => join(target, Some((KEY_LIST, field)), finding, FOUND),
            });
            let lists = with_asked(or_empty(first(FOUND, KEY_LIST)), asked.into());
            stages.push(replace_with(Value::object(lists)));
        } else {
            stages.push(group_by(KEY));
            stages.extend(self.find_target(*id, targets, ("_id", list!["$_id"]), FOUND)?);
            let lists = with_asked(if_else(size(row::read(FOUND)), "$_id", "$$REMOVE"), "$_id".into());
            let lists = lists.map(|(name, each)| (name, doc! { "$push" => each }));
            stages.push(doc! { "$group" => Value::object([("_id", Value::Null)].into_iter().chain(lists)) });
        }
        Ok(stages)
    }

    pub(super) fn targets_of(&self, id: RelationId, targets: &Plan) -> Result<Vec<Value>> {
        let relation = self.relation(id);
        let first = relation.pairs.first().ok_or_else(|| Error::internal("a relation has no field"))?;
        let finding =
            join(&relation.target, Some((KEY_LIST, &first.target)), self.stages(targets)?, DOCUMENT);
        Ok([distinct_keys(&first.local), vec![collect("$addToSet", KEY)], each_of(finding)].concat())
    }

    /// Whether the row's document has only keys that its set was gathered for. A row from a fast path has no such set.
    pub(super) fn was_asked(&self, id: RelationId, prefix: &str, key_lookup: KeyLookup) -> Value {
        let asked = format!("${KEY_SETS}.{}", row::asked(id));
        let has_other =
            any(self.own_keys(id, prefix), negation(key_lookup.finds(list!["$$this"], &asked, None)));
        if_else(is_array(&asked), negation(has_other), true)
    }

    /// From targets to their keys. A list can also hold values that are no keys.
    pub(super) fn keys(&self, id: RelationId, tests: &[Test], one_per_row: bool) -> Result<Vec<Value>> {
        let (field, is_tree) = (self.relation(id).target_path(), self.relation(id).tree().is_some());
        let mut stages = match field {
            Some(field) => each_value(field, tests),
            None => [self.target_keys(id), vec![unwind(row::read(KEY))]].concat(),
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

/// From documents to a row for each [`KEY`] that they have at `local`. A few may repeat.
fn distinct_keys(local: &str) -> Vec<Value> {
    let root = path::root(local);
    vec![
        // In this form, the server reads one index key for each distinct value.
        group_by(root),
        replace_with(doc! { row::ROOT_VALUE => "$_id" }),
        replace_with(doc! { KEY => keys_at("", &local.replacen(root, row::ROOT_VALUE, 1)) }),
        unwind(row::read(KEY)),
    ]
}

/// The values of the lists at `field` of all the rows in `found`, each once. Nearly always there is only one.
fn merged(found: &str, field: &str) -> Value {
    let all = united(list![], format!("${found}.{field}"));
    if_else(doc! { "$gt" => list![size(row::read(found)), 1] }, all, or_empty(first(found, field)))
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
