//! The conditions that a write statement carries, so that it acts only on what was checked.

use super::check::Effect;
use super::judge::{Subject, has_role};
use super::{Change, Write};
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId, path};
use crate::query::restrict::reads_alike;
use crate::value::{Value, doc, list};
use bson::Document;
use std::collections::{BTreeMap, BTreeSet};

/// Documents whose checks saw the same share one statement.
type Seen = (usize, BTreeMap<RelationId, bool>, BTreeSet<String>, Vec<u8>);

struct Statement {
    rows: Vec<usize>,
    conditions: Vec<Value>,
    update: Option<Value>,
    /// It can miss through a concurrent change that leaves the user's rights as they were.
    is_fragile: bool,
}

pub(super) struct Statements<'w, 'a> {
    write: &'w Write<'a>,
    by_seen: BTreeMap<Seen, Statement>,
}

impl<'w, 'a> Statements<'w, 'a> {
    pub fn new(write: &'w Write<'a>) -> Self {
        Statements { write, by_seen: BTreeMap::new() }
    }

    pub fn add(&mut self, row: usize, role: usize, before: &Subject, effect: &Effect) -> Result<()> {
        let write = self.write;
        let mask = write.roles[role].role.permissions.mask();
        // `_id` cannot change, and the statement names its documents by it.
        let (_, own) = write.read.filter.split(is_on_id);
        let own = mask.specialise(&own);
        let (carried, by_value) = own.split(|part| reads_alike(part, &mask));
        let mut pinned = effect.pinned.clone();
        pinned.extend(by_value.roots().into_iter().filter(|root| mask.shows(root)).map(str::to_owned));
        let deciding = &write.roles[..=role];
        // A condition on an array could change what `$` stands for; a pinned value cannot.
        let pins_role = matches!(&write.change, Change::Update(update) if update.uses_first_match());
        if pins_role {
            pinned.extend(deciding.iter().flat_map(|bound| bound.filter.roots()).map(str::to_owned));
        }
        pinned.remove("_id");
        let is_fragile = !pinned.is_empty();
        let keys =
            deciding.iter().filter_map(|bound| bound.relation.filter(|_| bound.filter != Filter::FALSE));
        pinned.extend(keys.map(|id| path::root(&write.access.relation(id).config.local_path).to_owned()));
        pinned.retain(|root| root != "_id" && !root.contains('.') && path::fault(root).is_none());

        let values: Document = pinned
            .iter()
            .filter_map(|root| Some((root.clone(), before.document.get(root)?.clone())))
            .collect();
        let seen = (role, before.related.clone(), pinned.clone(), values.to_vec().map_err(Error::internal)?);
        let statement = self.by_seen.entry(seen).or_insert_with(|| {
            let by_role = if pins_role { Filter::TRUE } else { has_role(&write.roles, role, before) };
            let as_query = |filter: Filter| (filter != Filter::TRUE).then(|| filter.to_query());
            let pins = pinned.iter().map(|root| match values.get(root) {
                Some(value) => equals(format!("${root}").into(), value.into()),
                None => doc! { root => doc! { "$exists" => false } },
            });
            // A replacement must also notice a field that was added meanwhile.
            let field_count = doc! { "$size" => doc! { "$objectToArray" => "$$ROOT" } };
            let same_fields =
                effect.update.as_ref().map(|_| equals(field_count, before.document.len().into()));
            let checked: Vec<Value> = as_query(by_role).into_iter().chain(pins).chain(same_fields).collect();
            let checked = (!checked.is_empty()).then(|| unindexed(checked));
            let conditions = as_query(carried).into_iter().chain(checked).collect();
            Statement { rows: Vec::new(), conditions, update: effect.update.clone(), is_fragile }
        });
        statement.rows.push(row);
        Ok(())
    }

    pub fn finish(self) -> Value {
        let each = |Statement { rows, conditions, update, is_fragile }| {
            let rows: Value = Vec::into_iter(rows).collect();
            doc! { "rows" => rows, "conditions" => conditions, "update" => update, "fragile" => is_fragile }
        };
        self.by_seen.into_values().map(each).collect()
    }
}

pub fn is_on_id(filter: &Filter) -> bool {
    filter.opaques().next().is_none() && filter.roots().into_iter().eq(["_id"])
}

/// Conditions for a statement that names its documents by `_id`. Under two negations they offer the server's
/// planner no other index, which it would spend time on and might even choose.
pub fn unindexed(conditions: Vec<Value>) -> Value {
    doc! { "$nor" => list![doc! { "$nor" => list![doc! { "$and" => conditions }] }] }
}

/// Unlike a query's equality, this tells an array from its elements and null from a missing field.
fn equals(expression: Value, value: Value) -> Value {
    doc! { "$expr" => doc! { "$eq" => list![expression, doc! { "$literal" => value }] } }
}
