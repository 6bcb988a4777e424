//! The conditions that a write statement carries, so that it acts only on what was checked.

use super::effect::Row;
use super::replace::{root_fields, shows_field};
use super::{Change, Write};
use crate::budget::Weigh;
use crate::config::Relation;
use crate::error::{Error, Result};
use crate::expression::names_field;
use crate::filter::{Filter, RelationId};
use crate::judge::EffectiveRoles;
use crate::judge::stored::{MOST_VALUES, holds_text};
use crate::mask::Mask;
use crate::path;
use crate::protocol::{Documents, Isolation, PlannedStatement, Replacement};
use crate::value::order::{ValueSet, compare};
use crate::value::{Value, doc, list};
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};

/// Leaves room in a 16 MB command for what is not counted.
const MOST_BYTES: usize = 15_000_000;
/// A heavier filter is not repeated in each statement. The values that passed it are pinned instead.
const HEAVIEST_CARRIED: usize = 500;

/// Documents can share a statement when their roles, their relations and their pinned values are the same.
type Seen = (Vec<usize>, BTreeMap<RelationId, bool>, BTreeSet<String>, Vec<u8>, bool);

struct Statement {
    rows: Vec<usize>,
    ids: Vec<Bson>,
    /// The caller's own filter, as far as a statement can carry it.
    carried: Filter,
    checked: Vec<Value>,
    /// The values that its documents hold in each root field that a relation reads. Any of them gives the
    /// same role, and another one might not.
    keys: BTreeMap<String, Vec<Bson>>,
    replacement: Option<Replacement>,
    needs_transaction: bool,
}

pub(super) struct Statements<'w, 'a> {
    write: &'w Write<'a>,
    /// In the order of their rows. A unique index can allow one order and refuse another.
    all: Vec<Statement>,
    latest: BTreeMap<Seen, usize>,
    /// By roles: the part of the caller's filter to carry, and the root fields to pin for the rest.
    filters: BTreeMap<Vec<usize>, (Filter, BTreeSet<String>)>,
}

impl<'w, 'a> Statements<'w, 'a> {
    pub fn new(write: &'w Write<'a>) -> Self {
        Statements { write, all: Vec::new(), latest: BTreeMap::new(), filters: BTreeMap::new() }
    }

    pub fn add(&mut self, number: usize, row: &Row) -> Result<()> {
        let write = self.write;
        let (carried, by_value) = self
            .filters
            .entry(row.effective.indexes())
            .or_insert_with(|| write.carried_filter(&row.effective.mask));
        let deciding = || row.effective.deciding(&write.roles);
        let relations = || deciding().flat_map(|bound| &bound.role.relations);
        // One document's value in one field and another's in the next would make a key that was not checked.
        let combined = relations().filter(|relation| relation.pairs.len() > 1);
        let mut of_role: BTreeSet<String> =
            combined.flat_map(Relation::local_roots).map(str::to_owned).collect();
        // A condition on an array could change what `$` stands for; a pinned value cannot. And in a transaction, where the
        // values cannot change, they say in a few bytes what a long condition would.
        let is_heavy = || deciding().map(|bound| bound.filter.weight()).sum::<usize>() > HEAVIEST_CARRIED;
        let pins_role =
            write.uses_first_match() || (write.request.isolation == Isolation::OwnTransaction && is_heavy());
        if pins_role {
            of_role.extend(deciding().flat_map(|bound| bound.filter.roots()).map(str::to_owned));
        }
        let mut pinned = &(&row.effect.pinned | &*by_value) | &of_role;
        let (count, bytes) = row.stored.size_of(pinned.iter().map(String::as_str));
        let copies = 1 + usize::from(write.access.is_collated);
        // The expression for each field takes some bytes of its own.
        let is_oversized = write.request.isolation != Isolation::OwnTransaction
            && (count > MOST_VALUES
                || copies * (bytes + 100 * pinned.len()) + write.request_bytes > MOST_BYTES);
        // A transaction keeps the rest as it was checked. The role's condition stays in any case, since on a sharded
        // cluster another user's document can have the same `_id`.
        let is_pinned = !is_oversized && write.request.isolation != Isolation::OwnTransaction;
        if !is_pinned {
            pinned = of_role;
        }
        // `_id` cannot change, and the statement names its documents by it.
        pinned.remove("_id");
        let mut values = Document::new();
        for root in &pinned {
            values.extend(row.stored.get(root)?.map(|value| (root.clone(), value)));
        }

        let id = row.id().clone();
        let bytes = values.to_vec().map_err(Error::internal)?;
        let seen = (row.effective.indexes(), row.before.related.clone(), pinned.clone(), bytes, is_oversized);
        // The server takes the documents of one statement in `_id` order.
        let keeps_order = |index: usize| {
            index + 1 == self.all.len()
                && self.all[index].ids.last().is_some_and(|last| compare(last, &id).is_lt())
        };
        let shared = self.latest.get(&seen).copied().filter(|_| row.effect.replacement.is_none());
        let index = match shared.filter(|index| matches!(write.change, Change::Delete) || keeps_order(*index))
        {
            Some(index) => index,
            None => {
                // A relation that was not looked up made no difference: its role had failed without it.
                let as_checked =
                    |id| Some(Filter::Const(row.before.related.get(&id).copied().unwrap_or(true)));
                let by_role = (!pins_role)
                    .then(|| row.effective.condition(&write.roles).with_relations(as_checked))
                    .and_then(as_query);
                let pins =
                    pinned.iter().flat_map(|root| pin(root, values.get(root), write.access.is_collated));
                let closed =
                    row.effect.closed.as_ref().filter(|_| is_pinned).map(|mask| gains_no_field(row, mask));
                self.all.push(Statement {
                    rows: Vec::new(),
                    ids: Vec::new(),
                    carried: carried.clone(),
                    checked: by_role.into_iter().chain(pins).chain(closed).collect(),
                    keys: BTreeMap::new(),
                    replacement: row.effect.replacement.clone(),
                    needs_transaction: is_oversized && !write.request.in_transaction(),
                });
                self.latest.extend(row.effect.replacement.is_none().then_some((seen, self.all.len() - 1)));
                self.all.len() - 1
            }
        };
        let statement = &mut self.all[index];
        statement.rows.push(number);
        statement.ids.push(id);
        for root in relations().flat_map(Relation::local_roots).collect::<BTreeSet<_>>() {
            if root != "_id" && !pinned.contains(root) {
                let value = row.before.document.get(root).cloned().unwrap_or(Bson::Null);
                statement.keys.entry(root.to_owned()).or_default().push(value);
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Vec<PlannedStatement> {
        let is_collated = self.write.access.is_collated;
        self.all.into_iter().map(|statement| statement.planned(is_collated)).collect()
    }
}

impl Write<'_> {
    /// The parts of the caller's filter, `_id` aside, that a statement can carry under this mask, and the rest.
    pub(super) fn split_filter(&self, mask: &Mask) -> (Filter, Filter) {
        let (_, own) = self.read.filter.split(is_on_id);
        let is_light = own.weight() <= HEAVIEST_CARRIED || self.uses_first_match();
        let can_pin = |part: &Filter| part.opaques().all(|opaque| !opaque.reads.whole_document);
        // The text index may have been rebuilt by the time of the statement.
        let is_safe =
            |part: &Filter| mask.reads_alike(part) && !(self.text_check.is_some() && part.uses("$text"));
        mask.specialise(&own).split(|part| is_safe(part) && (is_light || !can_pin(part)))
    }

    fn carried_filter(&self, mask: &Mask) -> (Filter, BTreeSet<String>) {
        let (carried, by_value) = self.split_filter(mask);
        (carried, by_value.roots().into_iter().filter(|root| !mask.hides(root)).map(str::to_owned).collect())
    }

    /// About what each statement for this standing spells out, besides its pins.
    pub(super) fn statement_weight(&self, effective: &EffectiveRoles) -> usize {
        let by_roles: usize = effective.deciding(&self.roles).map(|bound| bound.filter.weight()).sum();
        by_roles + self.carried_filter(&effective.mask).0.weight()
    }
}

impl Statement {
    fn planned(mut self, is_collated: bool) -> PlannedStatement {
        for (root, values) in &self.keys {
            let distinct: ValueSet = values.iter().collect();
            let held = doc! { "$ifNull" => list![format!("${root}"), Value::Null] };
            self.checked.push(compares("$in", held, distinct.values().iter().copied().collect()));
            self.checked.extend(is_collated.then(|| holds_one_exactly(root, distinct.values())).flatten());
        }
        // The caller's collation can take two `_id`s to be equal.
        self.checked.extend(
            is_collated.then(|| holds_one_exactly("_id", &self.ids.iter().collect::<Vec<_>>())).flatten(),
        );
        let checked = (!self.checked.is_empty()).then(|| unindexed(self.checked));
        PlannedStatement {
            rows: self.rows,
            conditions: Documents(as_query(self.carried).into_iter().chain(checked).collect()),
            replacement: self.replacement,
            needs_transaction: self.needs_transaction,
        }
    }
}

fn pin(root: &str, value: Option<&Bson>, is_collated: bool) -> Vec<Value> {
    let is_plain = !root.contains('.') && path::fault(root).is_none();
    let field = if is_plain {
        format!("${root}").into()
    } else {
        doc! { "$getField" => doc! { "$literal" => root } }
    };
    let Some(value) = value else {
        return vec![compares("$eq", doc! { "$type" => field }, "missing".into())];
    };
    let exact = (is_collated && is_plain).then(|| holds_one_exactly(root, &[value])).flatten();
    [compares("$eq", field, value.into())].into_iter().chain(exact).collect()
}

/// `$jsonSchema` ignores the collation.
fn holds_one_exactly(root: &str, values: &[&Bson]) -> Option<Value> {
    let allowed = || doc! { "enum" => values.iter().copied().collect::<Value>() };
    let schema = || doc! { "$jsonSchema" => doc! { "properties" => doc! { root => allowed() } } };
    values.iter().any(|value| holds_text(value)).then(schema)
}

/// The pinned fields are known to be there, so counting them is enough. Any others are few, and are named.
fn gains_no_field(row: &Row, mask: &Mask) -> Value {
    let shown = row.stored.names.iter().copied().filter(|name| !mask.hides(name));
    let (pinned, loose): (Vec<&str>, Vec<&str>) = shown.partition(|name| row.effect.pinned.contains(*name));
    let is_counted =
        doc! { "$and" => list![shows_field(mask), doc! { "$not" => list![names_field(loose.into_iter())] }] };
    compares("$eq", doc! { "$size" => root_fields(is_counted) }, pinned.len().into())
}

fn as_query(filter: Filter) -> Option<Value> {
    (filter != Filter::TRUE).then(|| filter.to_query())
}

pub(super) fn is_on_id(filter: &Filter) -> bool {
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
