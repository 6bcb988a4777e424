//! The foreign side of a caller's `$lookup`, where the server's own join will not do.
//!
//! These plans replace `localField` and `foreignField`. They take the root field of `localField` from a
//! variable, and join to it from a row of their own.

use super::from_target::from_keyed_rows;
use super::{Planner, SHORT_PAGE, Strategy};
use crate::access::cases::{Case, pruned};
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::path;
use crate::plan::node::{Fetch, FetchBy, KeyLookup, KeySet, Node, Plan};
use crate::plan::selection::Selection;
use crate::value::Value;

/// Keeps a join on its own index. The conditions that lists of keys have added to `plain` offer the server no other, unless
/// they are on `foreign` itself.
pub fn keep_to_join(plan: &mut Plan, plain: &Filter, foreign: Option<&str>) {
    let first = plan.nodes.iter_mut().find(|node| !matches!(node, Node::Scan(_)));
    match first {
        Some(Node::Fetch(fetch)) => keep_to_join(&mut fetch.documents, plain, foreign),
        Some(Node::Filter(filter)) => {
            let is_on_join =
                |part: &Filter| matches!(part, Filter::Field(field, _) if Some(field.as_str()) == foreign);
            let (shown, listed) = filter.split(|part| plain.conjuncts().contains(part) || is_on_join(part));
            if !matches!(listed, Filter::Const(_)) {
                // The server's planner does not look under two negations.
                *filter = Filter::and([shown, Filter::Not(Box::new(Filter::Not(Box::new(listed))))]);
            }
        }
        _ => {}
    }
}

impl Planner<'_> {
    /// Decides each relation once for all the documents that one row joins. Where they share its key, as the assets of one
    /// project do, that takes one probe. Otherwise it reads them all first, which a page would not.
    pub fn joined_by_key(&self, selection: &Selection, local: &str, foreign: &str) -> Option<Plan> {
        let relations = selection.relations();
        let key_of = |id: &RelationId| self.access.relation(*id).config.local_path();
        let is_short = selection.window.limit.is_some_and(|limit| limit.is_at_most(SHORT_PAGE / 5));
        let pays = self.strategy == Strategy::FromTarget
            || (self.strategy == Strategy::Auto && !is_short && foreign != "_id");
        let can_gather =
            |id| key_of(id).is_some_and(|key| key == foreign || selection.window.limit.is_none());
        let may_gather = !self.access.is_collated && self.access.sharding.allows_joins();
        if !pays || !may_gather || relations.is_empty() || !relations.iter().all(can_gather) {
            return None;
        }
        let (own, related) = selection.condition().split_local();
        // An expression of the caller's may not meet hidden documents.
        let plain = selection.common.split(|part| part.opaques().next().is_none()).0;
        let set = |id: &RelationId| match key_of(id) == Some(foreign) {
            true => self.key_set_of_documents(selection, *id, Filter::TRUE, true),
            false => self.key_set_of_documents(selection, *id, plain.clone(), false),
        };
        let sets: Vec<KeySet> = relations.iter().map(set).collect();
        let key_lookup = if sets.iter().any(|set| set.targets.lists_keys()) {
            KeyLookup::Binary
        } else {
            KeyLookup::Linear
        };
        let (early, late) = selection.window.split_at_sort();
        let by = FetchBy::Join(local.to_owned(), foreign.to_owned());
        let documents = Plan::of(Node::Filter(own)).then(Node::Window(early));
        let fetch = Fetch {
            key_lookup,
            ..Fetch::new(selection.collection, self.routing(selection), sets, by, documents)
        };
        let output = from_keyed_rows(related, late, selection.masks(), &selection.output);
        Some(Plan::of(Node::Fetch(fetch)).followed_by(output))
    }

    /// Where some roles hide `foreignField`.
    pub fn joined_on_hidden(&self, collection: &str, cases: &[Case], local: &str, foreign: &str) -> Plan {
        let part = |shows: bool| {
            let only = |case: &Case| {
                let is_meant = if shows { case.shows(foreign) } else { case.shows(foreign).negated() };
                Case { then: Filter::and([case.then.clone(), is_meant]), ..case.clone() }
            };
            Selection::new(collection, Filter::TRUE, pruned(cases.iter().map(only)))
        };
        // Below an array, a hidden field is null to a query only where an element is an object.
        let is_null = Filter::field(foreign, Test::Compare(Comparator::Eq, Value::Null));
        let hiding = match path::root(foreign) == foreign {
            true => self.select(&part(false)),
            false => self.select(&part(false)).then(Node::Barrier).then(Node::Filter(is_null)),
        };
        Plan::of(Node::JoinOnHidden {
            local: local.to_owned(),
            collection: collection.to_owned(),
            foreign: foreign.to_owned(),
            showing: self.per_document(&part(true)),
            hiding,
        })
    }
}
