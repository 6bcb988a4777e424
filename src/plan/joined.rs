//! The foreign side of a caller's `$lookup`, where the server's own join will not do.
//!
//! These stages replace `localField` and `foreignField`. They take the root field of `localField` from the
//! variable [`JOINED`], and join to it from a row of their own.

use super::key_sets::Scope;
use super::keyed_rows::KeyedRows;
use super::per_document::local_part;
use super::rows::{lookup, replace_with, seed};
use super::search::Search;
use super::window::Window;
use super::{Planner, SHORT_PAGE, Selection, Strategy};
use crate::access::cases::{Case, pruned};
use crate::expression::values_at;
use crate::filter::Filter;
use crate::path;
use crate::value::{Value, doc, list};

pub const JOINED: &str = "rolepipeJoined";

/// Stages that give the row `{ j }`, and `localField` as a path in it.
fn joining_row(local: &str) -> (Vec<Value>, String) {
    let mut stages = seed();
    stages.push(replace_with(doc! { "j" => format!("$${JOINED}") }));
    (stages, local.replacen(path::root(local), "j", 1))
}

impl Planner<'_> {
    /// Where the joined documents share the key of their relations, such as the assets of one project,
    /// this decides each relation once for all of them.
    pub fn joined_by_key(&self, selection: &Selection, local: &str, foreign: &str) -> Option<Vec<Value>> {
        let relations = selection.relations();
        let shares_key =
            |id: &_| self.access.relation(*id).config.local_path == foreign && selection.can_overlook(*id);
        let is_short = selection.window.limit.is_some_and(|limit| limit.is_at_most(SHORT_PAGE / 5));
        let pays = self.strategy == Strategy::FromTarget
            || (self.strategy == Strategy::Auto && !is_short && foreign != "_id");
        if !pays || self.access.is_collated || relations.is_empty() || !relations.iter().all(shares_key) {
            return None;
        }
        let (mut stages, local) = joining_row(local);
        let sets = relations.iter().map(|id| (*id, Scope::JoinedTo(&local), Search::Linear)).collect();
        stages.extend(self.gather(selection.collection, sets));

        let (certain, related) = local_part(&selection.condition());
        let sorts_first = !selection.window.sort_can_fail();
        let order = if sorts_first { selection.window.sort_only() } else { Window::default() };
        let fetch = self.probed(&certain, &order).into_documents();
        stages.extend([
            lookup(selection.collection, Some((&local, foreign)), fetch, "d"),
            doc! { "$unwind" => "$d" },
        ]);
        let rows = KeyedRows { planner: self, stages, prefix: "d.", search: Search::Linear, certain: None };
        let window = if sorts_first { selection.window.without_sort() } else { selection.window.clone() };
        Some(rows.finish(&related, &window, &selection.views(self.access.is_collated), &selection.output))
    }

    /// Where some roles hide `foreignField`. Their documents lack it in the view, so they join only to a
    /// local value that is null or missing. The others join by the index as usual.
    pub fn joined_on_hidden(
        &self,
        collection: &str,
        cases: &[Case],
        local: &str,
        foreign: &str,
    ) -> Vec<Value> {
        let part = |shows: bool| {
            let only = |case: &Case| match case.mask.shows(path::root(foreign)) == shows {
                true => case.clone(),
                false => Case { then: Filter::FALSE, ..case.clone() },
            };
            Selection::new(collection, Filter::TRUE, pruned(cases.iter().map(only)))
        };
        let (row, local) = joining_row(local);
        let values = values_at("", &local);
        let is_null = doc! { "$or" => list![doc! { "$in" => list![Value::Null, &values] }, doc! { "$eq" => list![values, list![]] }] };
        let all_hiding = [
            doc! { "$match" => doc! { "$expr" => is_null } },
            lookup(collection, None, self.select(&part(false)), "d"),
            doc! { "$unwind" => "$d" },
            replace_with("$d"),
        ];
        let both = [
            lookup(collection, Some((&local, foreign)), self.per_document(&part(true)), "showing"),
            lookup(collection, None, [&row[..], &all_hiding].concat(), "hiding"),
            replace_with(doc! { "d" => doc! { "$concatArrays" => list!["$showing", "$hiding"] } }),
            doc! { "$unwind" => "$d" },
            replace_with("$d"),
        ];
        [&row[..], &both].concat()
    }
}
