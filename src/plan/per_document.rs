//! Settles relations with one `$lookup` for each document.

use super::rows::{Rows, lookup, with_variable};
use super::window::Window;
use super::{Planner, Selection};
use crate::expression::keys::keys_at;
use crate::expression::{any, is_exactly_among};
use crate::filter::as_query::relation_flag;
use crate::filter::{Filter, RelationId};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

impl Planner<'_> {
    /// The rows that pass `condition`, within `window`.
    pub(super) fn probed(&self, condition: &Filter, window: &Window) -> Rows {
        let mut rows = Rows::default();
        let (certain, related) = local_part(condition);
        rows.keep(&certain);
        if related == Filter::TRUE {
            rows.window(window);
            return rows;
        }
        // Sorted first, a page stops looking up once it is full.
        let sorts_first = !window.sort_can_fail();
        if sorts_first {
            rows.window(&window.sort_only());
        }
        self.probe(&mut rows, &related.relations());
        rows.keep(&related);
        rows.window(&if sorts_first { window.without_sort() } else { window.clone() });
        rows
    }

    /// Gives each row the flags of `relations`.
    pub(super) fn probe(&self, rows: &mut Rows, relations: &BTreeSet<RelationId>) {
        let wanted = relations - &rows.flags;
        if wanted.is_empty() {
            return;
        }
        let local_keys =
            |id: &RelationId| keys_at(rows.prefix(), &self.access.relation(*id).config.local_path);
        rows.add(wanted.iter().map(|id| (format!("k{}", id.0), local_keys(id))).collect());
        let mut flags = Vec::new();
        for id in &wanted {
            let (keys, found) = (format!("k{}", id.0), format!("f{}", id.0));
            rows.stages.push(self.first_target(*id, &keys, &found));
            // `$lookup` joins an empty list to every target that lacks the field.
            let sizes = [keys, found].map(|field| doc! { "$size" => format!("${field}") });
            flags.push((relation_flag(*id), doc! { "$and" => sizes.to_vec() }));
        }
        rows.add(flags);
        rows.flags.extend(wanted);
    }

    /// Stages for the target collection that give one qualifying target that passes `filter`, as `{ _id }`.
    pub fn any_target(&self, id: RelationId, filter: Filter) -> Vec<Value> {
        let targets = self.targets(id);
        let common = Filter::and([targets.common, filter]);
        let mut stages = self.per_document(&Selection { common, window: Window::FIRST, ..targets });
        stages.push(doc! { "$project" => doc! { "_id" => 1 } });
        stages
    }

    /// A `$lookup` that leaves one qualifying target for the keys at `keys` in `into`, if there is one.
    pub(super) fn first_target(&self, id: RelationId, keys: &str, into: &str) -> Value {
        let relation = self.access.relation(id);
        let mut stages = self.any_target(id, Filter::TRUE);
        let (target, field) = (&relation.config.target, &relation.config.target_path);
        if !self.access.is_collated {
            return lookup(target, Some((keys, field)), stages, into);
        }
        // The join finds every target whose key the collation takes to be equal.
        let shares_key = any(keys_at("", field), is_exactly_among("$$this".into(), "$$keys".into()));
        stages.insert(0, doc! { "$match" => doc! { "$expr" => shares_key } });
        with_variable(lookup(target, Some((keys, field)), stages, into), "keys", format!("${keys}").into())
    }
}

/// Splits a condition in two: what the document alone must pass, and what remains for its relations.
pub fn local_part(condition: &Filter) -> (Filter, Filter) {
    let (local, related) = condition.split(Filter::is_local);
    (Filter::and([local, at_best(&related, true)]), related)
}

/// The filter as it would be if every relation turned out in its favour.
fn at_best(filter: &Filter, favourable: bool) -> Filter {
    match filter {
        Filter::And(parts) => Filter::and(parts.iter().map(|part| at_best(part, favourable))),
        Filter::Or(parts) => Filter::or(parts.iter().map(|part| at_best(part, favourable))),
        Filter::Not(inner) => at_best(inner, !favourable).negated(),
        Filter::Related(_) => Filter::Const(favourable),
        leaf => leaf.clone(),
    }
}

pub fn is_not_empty(field: &str) -> Value {
    doc! { "$expr" => doc! { "$gt" => list![doc! { "$size" => format!("${field}") }, 0] } }
}
