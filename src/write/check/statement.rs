//! The conditions that a write statement carries, so that it acts only on what was checked.

use super::document_key::equal_to;
use super::replace::{root_fields, shows_field};
use super::row::{Row, owned};
use crate::budget::Weigh;
use crate::config::Relation;
use crate::error::{Error, Result};
use crate::expression::{if_null, names_field, negation, size};
use crate::filter::{Filter, RelationId};
use crate::judge::stored::{MOST_VALUES, holds_text};
use crate::mask::Mask;
use crate::path;
use crate::protocol::{Documents, PlannedStatement};
use crate::value::order::{ValueSet, compare};
use crate::value::{Value, doc, list};
use crate::write::Write;
use crate::write::plan::HEAVIEST_CARRIED;
use crate::write::plan::direct::unindexed;
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// Leaves room in a 16 MB command for what is not counted.
const MOST_BYTES: usize = 15_000_000;

/// Documents can share a statement when their roles, their relations, their preconditions and their shard
/// keys are the same.
type Group = (Vec<usize>, BTreeMap<RelationId, bool>, BTreeSet<String>, [Vec<u8>; 2], bool);

/// What the statements for one set of effective roles have in common.
struct Template {
    /// The caller's own filter, as far as a statement can carry it.
    carried: Filter,
    /// Its parts on the shard key, which are kept from the server's planner. Before 8.0, a second top-level
    /// equality on the shard key keeps the server from changing it.
    carried_on_shard_key: Filter,
    /// Preconditions on these root fields stand in for the rest of it.
    filter_roots: BTreeSet<String>,
    /// Whether a statement spells out the roles' condition. If not, `role_roots` stand in for it.
    states_roles: bool,
    /// The root fields that have a precondition even in a transaction.
    role_roots: BTreeSet<String>,
    /// The root fields that the relations read.
    key_roots: BTreeSet<String>,
    weight: usize,
}

/// The documents of one statement, and the preconditions that they share.
struct Statement<'s, 'r> {
    rows: Vec<&'s Row<'r>>,
    template: Rc<Template>,
    /// The root fields that have a precondition, and the values of those that exist.
    roots: BTreeSet<String>,
    values: Document,
    /// The full preconditions would not fit in a command.
    is_oversized: bool,
}

pub struct Statements<'w, 'a> {
    write: &'w Write<'a>,
    templates: BTreeMap<Vec<usize>, Rc<Template>>,
}

impl Template {
    fn new(write: &Write, Row { effective, .. }: &Row) -> Template {
        let (carried, rest) = write.split_filter(&effective.mask);
        let overlaps = |a: &str, b: &str| path::is_within(a, b) || path::is_within(b, a);
        let is_on_shard_key = |leaf: &Filter| match leaf {
            Filter::Field(field, _) => write.shard_key.iter().any(|key| overlaps(key, field)),
            _ => false,
        };
        let carried_weight = carried.weight();
        // `$` needs its array at the top level of the filter, and no shard key is in one.
        let (carried_on_shard_key, carried) = carried.split(|part| {
            part.leaves().into_iter().any(is_on_shard_key)
                && part.opaques().next().is_none()
                && !(write.uses_first_match() && part.leaves().len() > 1)
        });
        // Under a collation, the shard key finds other documents too.
        let exact =
            write.shard_key.iter().map(|field| path::root(field)).filter(|_| write.access.is_collated);
        let filters = || effective.deciding(&write.roles).map(|bound| &bound.filter);
        let relations = || effective.deciding(&write.roles).flat_map(|bound| &bound.role.relations);
        let weight: usize = filters().map(Filter::weight).sum();
        // A condition on an array could change what `$` stands for; a precondition cannot. And in a
        // transaction, where the values cannot change, they say in a few bytes what a long condition would.
        let is_too_long = write.is_isolated() && weight > HEAVIEST_CARRIED;
        let states_roles = !write.uses_first_match() && !is_too_long;
        // One document's value in one field and another's in the next would make a key that was not checked.
        let combined = relations().filter(|relation| relation.is_combined()).flat_map(Relation::local_roots);
        Template {
            filter_roots: owned(rest.roots().into_iter().filter(|root| !effective.mask.hides(root))),
            role_roots: owned(
                combined.chain(filters().filter(|_| !states_roles).flat_map(Filter::roots)).chain(exact),
            ),
            key_roots: owned(relations().flat_map(Relation::local_roots).filter(|root| *root != "_id")),
            weight: weight + carried_weight,
            states_roles,
            carried,
            carried_on_shard_key,
        }
    }
}

impl<'w, 'a> Statements<'w, 'a> {
    pub fn new(write: &'w Write<'a>) -> Self {
        Statements { write, templates: BTreeMap::new() }
    }

    fn template(&mut self, row: &Row) -> Rc<Template> {
        let known = self.templates.entry(row.effective.indexes());
        known.or_insert_with(|| Template::new(self.write, row).into()).clone()
    }

    /// About what the row's statement spells out, besides its preconditions.
    pub fn weight(&mut self, row: &Row) -> usize {
        self.template(row).weight
    }

    /// In the order of their rows. A unique index can allow one order and refuse another.
    pub fn plan(mut self, rows: Vec<&Row>) -> Result<Vec<PlannedStatement>> {
        let (mut all, mut latest) = (Vec::<Statement>::new(), BTreeMap::<Group, usize>::new());
        for row in rows {
            let own = self.statement_for(row)?;
            let group = own.group()?;
            // The server takes the documents of one statement in `_id` order.
            let comes_next = |index: usize| {
                index + 1 == all.len()
                    && all[index].rows.last().is_some_and(|last| compare(last.id(), row.id()).is_lt())
            };
            match latest.get(&group).copied() {
                _ if row.effect.replacement.is_some() => all.push(own),
                Some(index) if self.write.is_delete() || comes_next(index) => all[index].rows.push(row),
                _ => {
                    latest.insert(group, all.len());
                    all.push(own);
                }
            }
        }
        Ok(all.into_iter().map(|statement| statement.planned(self.write)).collect())
    }

    fn statement_for<'s, 'r>(&mut self, row: &'s Row<'r>) -> Result<Statement<'s, 'r>> {
        let (write, template) = (self.write, self.template(row));
        let all_roots = &(&row.effect.preconditions | &template.filter_roots) | &template.role_roots;
        let is_oversized = !write.is_isolated() && self.is_oversized(row, &all_roots);
        // A transaction keeps the rest as it was checked. The role's condition stays in any case, since on a sharded
        // cluster another user's document can have the same `_id`.
        let has_all = !write.is_isolated() && !is_oversized;
        let mut roots = if has_all { all_roots } else { template.role_roots.clone() };
        // `_id` cannot change, and the statement names its documents by it.
        roots.remove("_id");
        let mut values = Document::new();
        for root in &roots {
            values.extend(row.stored.get(root)?.map(|value| (root.clone(), value)));
        }
        Ok(Statement { rows: vec![row], template, roots, values, is_oversized })
    }

    /// Whether preconditions on these root fields would not fit in a command.
    fn is_oversized(&self, row: &Row, roots: &BTreeSet<String>) -> bool {
        let copies = 1 + usize::from(self.write.access.is_collated);
        // The expression for each field takes some bytes of its own.
        let bytes = copies * (row.stored.count_bytes(roots) + 100 * roots.len()) + self.write.request_bytes;
        row.stored.count_values(roots) > MOST_VALUES || bytes > MOST_BYTES
    }
}

impl Statement<'_, '_> {
    fn group(&self) -> Result<Group> {
        let Row { effective, before, shard_key, .. } = self.rows[0];
        let bytes_of = |values: &Document| values.to_vec().map_err(Error::internal);
        let bytes = [bytes_of(&self.values)?, bytes_of(shard_key)?];
        Ok((effective.indexes(), before.related.clone(), self.roots.clone(), bytes, self.is_oversized))
    }

    fn planned(self, write: &Write) -> PlannedStatement {
        let Statement { rows, template, roots, values, is_oversized } = self;
        let (first, is_collated) = (rows[0], write.access.is_collated);
        // A relation that was not looked up made no difference: its role had failed without it.
        let as_wanted = |id| !write.access.relation(id).config.is_absent;
        let as_checked =
            |id| Some(Filter::Const(first.before.related.get(&id).copied().unwrap_or(as_wanted(id))));
        let by_roles = || as_query(&first.effective.condition(&write.roles).with_relations(as_checked));
        let mut checked = Vec::from_iter(template.states_roles.then(by_roles).flatten());
        checked.extend(as_query(&template.carried_on_shard_key));
        checked.extend(roots.iter().flat_map(|root| precondition(root, values.get(root), is_collated)));
        if !write.is_isolated() && !is_oversized {
            checked.extend(first.effect.no_new_fields.as_ref().map(|mask| gains_no_field(first, mask)));
        }

        // Any key that one of its documents holds gives the same role, and another one might not.
        for root in template.key_roots.difference(&roots) {
            let keys: ValueSet =
                rows.iter().map(|row| row.before.document.get(root).unwrap_or(&Bson::Null)).collect();
            let held = if_null(format!("${root}"), Value::Null);
            checked.push(compares("$in", held, keys.values().iter().copied().collect()));
            checked.extend(is_collated.then(|| holds_one_exactly(root, keys.values())).flatten());
        }
        // The caller's collation can take two `_id`s to be equal.
        if is_collated {
            checked.extend(holds_one_exactly("_id", &Vec::from_iter(rows.iter().map(|row| row.id()))));
        }

        // The router and the server's planner must see the shard key and the caller's filter.
        let indexed = [as_query(&equal_to(&first.shard_key)), as_query(&template.carried)];
        let checked = (!checked.is_empty()).then(|| unindexed(checked));
        PlannedStatement {
            rows: rows.iter().map(|row| row.number).collect(),
            conditions: Documents(indexed.into_iter().flatten().chain(checked).collect()),
            replacement: first.effect.replacement.clone(),
            needs_transaction: is_oversized && !write.request.in_transaction(),
            is_for_many: write.could_crash_router(first),
        }
    }
}

fn precondition(root: &str, value: Option<&Bson>, is_collated: bool) -> Vec<Value> {
    let is_plain = !root.contains('.') && path::fault(root).is_none();
    let field = match is_plain {
        true => format!("${root}").into(),
        false => doc! { "$getField" => doc! { "$literal" => root } },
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

/// Fields with a precondition are known to be there, so counting them is enough. Any others are few, and are named.
fn gains_no_field(row: &Row, mask: &Mask) -> Value {
    let (known, others): (Vec<&str>, Vec<&str>) =
        row.stored.shown(mask).partition(|name| row.effect.preconditions.contains(*name));
    let is_counted = doc! { "$and" => list![shows_field(mask), negation(names_field(others.into_iter()))] };
    compares("$eq", size(root_fields(is_counted)), known.len().into())
}

fn as_query(filter: &Filter) -> Option<Value> {
    (*filter != Filter::TRUE).then(|| filter.to_query())
}

/// Unlike a query, this tells an array from its elements and null from a missing field.
fn compares(operator: &str, expression: Value, value: Value) -> Value {
    doc! { "$expr" => doc! { operator => list![expression, doc! { "$literal" => value }] } }
}
