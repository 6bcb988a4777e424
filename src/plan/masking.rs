//! Removes the fields that a document's role may not read.

use super::rows::Rows;
use crate::access::cases::{Case, first_match};
use crate::config::permissions::Mask;
use crate::expression::names_field;
use crate::filter::as_query::relation_flag;
use crate::filter::symbols::intern;
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// `$setField` nests once for each field, so longer lists are filtered in one pass.
const MOST_UNSET: usize = 4;

/// Which mask a chosen document gets: that of the first branch to hold, or else the fallback.
#[derive(Clone)]
pub struct Views {
    branches: Vec<(Filter, Mask)>,
    fallback: Mask,
    is_collated: bool,
}

impl Views {
    /// A chosen document's first case admits it, so the others need no test, and neither does the last.
    pub fn of(cases: &[Case], is_collated: bool) -> Views {
        let admitting = cases.iter().filter(|case| case.admits());
        Views::new(admitting.map(|case| (case.holds(), case.mask.clone())), is_collated)
    }

    fn new(branches: impl Iterator<Item = (Filter, Mask)>, is_collated: bool) -> Views {
        let mut branches: Vec<_> = branches.filter(|(test, _)| *test != Filter::FALSE).collect();
        if let Some(last) = branches.iter().position(|(test, _)| *test == Filter::TRUE) {
            branches.truncate(last + 1);
        }
        let fallback = branches.last().map_or(Mask::EVERYTHING, |(_, mask)| mask.clone());
        branches
            .truncate(branches.iter().rposition(|(_, mask)| *mask != fallback).map_or(0, |last| last + 1));
        Views { branches, fallback, is_collated }
    }

    /// For documents for which `relation` is known to hold.
    pub fn given(&self, relation: Option<RelationId>) -> Views {
        let decide = |test: &Filter| test.with_relations(|id| (Some(id) == relation).then_some(Filter::TRUE));
        let branches = self.branches.iter().map(|(test, mask)| (decide(test), mask.clone()));
        Views::new(branches.chain([(Filter::TRUE, self.fallback.clone())]), self.is_collated)
    }

    pub fn relations(&self) -> BTreeSet<RelationId> {
        self.branches.iter().flat_map(|(test, _)| test.relations()).collect()
    }

    pub fn hides_nothing(&self) -> bool {
        self.branches.is_empty() && self.fallback.shows_everything()
    }

    /// The masked document. It is an expression because the optimizer may move a later `$match` ahead of
    /// `$project` or `$unset`, and never ahead of a root that operators compute.
    pub fn expression(&self, rows: &mut Rows) -> Value {
        let flag = |id| format!("${}", relation_flag(id)).into();
        self.as_expression(rows.prefix(), rows.document(), &flag).unwrap_or_else(|| {
            let branches = self.tag(rows);
            self.switch(branches, rows.document())
        })
    }

    /// The same without a stage of its own, where every branch's test has an expression.
    pub fn as_expression(
        &self,
        prefix: &str,
        document: &str,
        related: &dyn Fn(RelationId) -> Value,
    ) -> Option<Value> {
        let branches =
            self.branches.iter().map(|(test, mask)| Some((test.to_expression(prefix, related)?, mask)));
        Some(self.switch(branches.collect::<Option<_>>()?, document))
    }

    fn switch(&self, branches: Vec<(Value, &Mask)>, document: &str) -> Value {
        let fallback = masked(&self.fallback, document, self.is_collated);
        if branches.is_empty() {
            return fallback;
        }
        let branch =
            |(test, mask)| doc! { "case" => test, "then" => masked(mask, document, self.is_collated) };
        let branches: Value = branches.into_iter().map(branch).collect();
        doc! { "$switch" => doc! { "branches" => branches, "default" => fallback } }
    }

    /// For filters that no expression can match exactly: copies each row once for each mask, and lets a
    /// query keep the one copy whose tag is right.
    fn tag(&self, rows: &mut Rows) -> Vec<(Value, &Mask)> {
        let mut masks = vec![&self.fallback];
        let all = self
            .branches
            .iter()
            .map(|(test, mask)| (test.clone(), mask))
            .chain([(Filter::TRUE, &self.fallback)]);
        let tagged: Vec<_> = all
            .map(|(test, mask)| {
                let tag = Test::Compare(Comparator::Eq, intern(&mut masks, mask).into());
                (test.under("d"), Filter::field("tag", tag))
            })
            .collect();
        rows.add(vec![("tag".to_owned(), (0..masks.len()).collect())]);
        rows.stages
            .extend([doc! { "$unwind" => "$tag" }, doc! { "$match" => first_match(tagged).to_query() }]);
        masks
            .into_iter()
            .enumerate()
            .skip(1)
            .map(|(tag, mask)| (doc! { "$eq" => list!["$tag", tag] }, mask))
            .collect()
    }
}

/// Whether applying it compares field names as strings, to which a collation applies.
pub fn compares_names(mask: &Mask) -> bool {
    !mask.shows_rest || mask.exceptions.len() > MOST_UNSET
}

fn masked(mask: &Mask, document: &str, is_collated: bool) -> Value {
    if mask.shows_everything() {
        return document.into();
    }
    if !compares_names(mask) {
        // The Stable API has this, and not its shorthand `$unsetField`.
        let unset = |input, field| doc! { "$setField" => doc! { "field" => field, "input" => input, "value" => "$$REMOVE" } };
        // An unset field keeps its place, and a later `$set` of it would show that it was there. A copy has none.
        return doc! { "$mergeObjects" => mask.exceptions.iter().fold(document.into(), unset) };
    }
    let is_named = if is_collated {
        names_field(mask.named())
    } else {
        doc! { "$in" => list!["$$this.k", mask.named().collect::<Value>()] }
    };
    let is_shown = if mask.shows_rest {
        doc! { "$not" => list![is_named] }
    } else {
        is_named
    };
    let shown =
        doc! { "$filter" => doc! { "input" => doc! { "$objectToArray" => document }, "cond" => is_shown } };
    doc! { "$arrayToObject" => shown }
}
