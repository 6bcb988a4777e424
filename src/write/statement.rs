//! The conditions that a write statement carries, so that it acts only on what was checked.

use super::effect::Effect;
use super::judge::{Subject, has_role};
use super::{Change, Write};
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId, path};
use crate::query::restrict::reads_alike;
use crate::value::order::{compare, equal};
use crate::value::{Value, doc, list};
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};

/// Documents share a statement when their role, their relations and their pinned values are the same.
type Seen = (usize, BTreeMap<RelationId, bool>, BTreeSet<String>, Vec<u8>);

struct Statement {
    rows: Vec<usize>,
    /// The caller's own filter, as far as a statement can carry it.
    carried: Filter,
    checked: Vec<Value>,
    /// The values that its documents hold in each root field that a relation reads. Any of them gives the
    /// same role, and another one might not.
    keys: BTreeMap<String, Vec<Bson>>,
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
        let (carried, by_value) = mask.specialise(&own).split(|part| reads_alike(part, &mask));
        let mut pinned = effect.pinned.clone();
        pinned.extend(by_value.roots().into_iter().filter(|root| mask.shows(root)).map(str::to_owned));
        let deciding = || write.roles[..=role].iter().filter(|bound| bound.filter != Filter::FALSE);
        // A condition on an array could change what `$` stands for; a pinned value cannot.
        let pins_role = matches!(&write.change, Change::Update(update) if update.uses_first_match());
        if pins_role {
            pinned.extend(deciding().flat_map(|bound| bound.filter.roots()).map(str::to_owned));
        }
        pinned.retain(|root| root != "_id" && !root.contains('.') && path::fault(root).is_none());

        let stored = |root: &String| Some((root.clone(), before.document.get(root)?.clone()));
        let values: Document = pinned.iter().filter_map(stored).collect();
        let seen = (role, before.related.clone(), pinned.clone(), values.to_vec().map_err(Error::internal)?);
        let statement = self.by_seen.entry(seen).or_insert_with(|| {
            let by_role = (!pins_role).then(|| has_role(&write.roles, role, before)).and_then(as_query);
            let pins = pinned.iter().map(|root| match values.get(root) {
                Some(value) => compares("$eq", format!("${root}").into(), value.into()),
                None => doc! { root => doc! { "$exists" => false } },
            });
            // A replacement must also notice a field that was added meanwhile.
            let field_count = doc! { "$size" => doc! { "$objectToArray" => "$$ROOT" } };
            let same_fields =
                effect.update.as_ref().map(|_| compares("$eq", field_count, before.document.len().into()));
            Statement {
                rows: Vec::new(),
                carried,
                checked: by_role.into_iter().chain(pins).chain(same_fields).collect(),
                keys: BTreeMap::new(),
                update: effect.update.clone(),
                is_fragile: !pinned.is_empty(),
            }
        });
        statement.rows.push(row);
        let key_roots =
            deciding().filter_map(|bound| bound.role.relation.as_ref()).map(|r| path::root(&r.local_path));
        for root in key_roots.filter(|root| *root != "_id" && !pinned.contains(*root)) {
            let value = before.document.get(root).cloned().unwrap_or(Bson::Null);
            statement.keys.entry(root.to_owned()).or_default().push(value);
        }
        Ok(())
    }

    pub fn finish(self) -> Value {
        self.by_seen.into_values().map(Statement::into_value).collect()
    }
}

impl Statement {
    fn into_value(mut self) -> Value {
        for (root, mut values) in self.keys {
            values.sort_by(compare);
            values.dedup_by(|a, b| equal(a, b));
            let held = doc! { "$ifNull" => list![format!("${root}"), Value::Null] };
            self.checked.push(compares("$in", held, values.iter().collect()));
        }
        let checked = (!self.checked.is_empty()).then(|| unindexed(self.checked));
        doc! {
            "rows" => self.rows.into_iter().collect::<Value>(),
            "conditions" => as_query(self.carried).into_iter().chain(checked).collect::<Value>(),
            "update" => self.update,
            "fragile" => self.is_fragile,
        }
    }
}

fn as_query(filter: Filter) -> Option<Value> {
    (filter != Filter::TRUE).then(|| filter.to_query())
}

fn is_on_id(filter: &Filter) -> bool {
    filter.opaques().next().is_none() && filter.roots().into_iter().eq(["_id"])
}

/// Conditions for a statement that names its documents by `_id`. Under two negations they offer the server's
/// planner no other index, which it would spend time on and might even choose.
pub fn unindexed(conditions: Vec<Value>) -> Value {
    doc! { "$nor" => list![doc! { "$nor" => list![doc! { "$and" => conditions }] }] }
}

/// Unlike a query, this tells an array from its elements and null from a missing field.
fn compares(operator: &str, expression: Value, value: Value) -> Value {
    doc! { "$expr" => doc! { operator => list![expression, doc! { "$literal" => value }] } }
}
