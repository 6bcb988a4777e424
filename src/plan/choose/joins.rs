//! The foreign side of a caller's `$lookup`, where the server's own join will not do.
//!
//! These plans replace `localField` and `foreignField`. They take the root field of `localField` from a
//! variable, and join to it from a row of their own.

use super::from_target::after_fetch;
use super::keys::key_list;
use super::{Planner, SHORT_PAGE, Strategy};
use crate::access::cases::{Case, pruned};
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::plan::node::{Fetch, FetchBy, KeyLookup, KeySet, Node, Plan};
use crate::plan::row::KEY_LIST;
use crate::plan::selection::Selection;
use crate::value::Value;

/// Keeps a join on the index of `foreign`. `plain` is the view's filter before lists of keys were put into it. The conditions
/// that those have added are hidden from the server's planner, unless they are on `foreign` itself.
pub fn keep_to_join(plan: &mut Plan, plain: &Filter, foreign: Option<&str>) {
    match plan.nodes.iter_mut().find(|node| !matches!(node, Node::Scan(_))) {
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
        let is_short = selection.window.limit.is_some_and(|limit| limit.is_at_most(SHORT_PAGE / 5));
        let pays = self.strategy == Strategy::FromTarget
            || (self.strategy == Strategy::Auto && !is_short && foreign != "_id");
        let by = FetchBy::Join(local.to_owned(), foreign.to_owned());
        let is_join_key = |id| self.relation(id).local_path() == Some(foreign);
        let set = |id, filter| self.key_set_of_documents(selection, id, filter, is_join_key(id));
        pays.then(|| self.with_key_sets(selection, by, foreign, set)).flatten()
    }

    /// The same for the documents that many values join, and so on for their targets.
    pub fn joined_by_many(&self, selection: &Selection, by: FetchBy, foreign: &str) -> Option<Plan> {
        self.with_key_sets(selection, by, foreign, |id, filter| {
            let set = self.key_set_of_documents(selection, id, filter, false);
            let field = self.relation(id).target_path().filter(|_| set.targets.lists_keys());
            let at_once = field.and_then(|field| {
                let by = FetchBy::Join(KEY_LIST.to_owned(), field.to_owned());
                self.joined_by_many(&self.targets(id, Filter::TRUE), by, field)
            });
            KeySet { targets: at_once.map_or(set.targets, |plan| plan.then(key_list(id, Vec::new()))), ..set }
        })
    }

    /// `set` is given a relation, and a filter for the joined documents whose keys it needs.
    fn with_key_sets(
        &self,
        selection: &Selection,
        by: FetchBy,
        foreign: &str,
        set: impl Fn(RelationId, Filter) -> KeySet,
    ) -> Option<Plan> {
        let relations = selection.relations();
        let key = |id| self.relation(id).local_path();
        let can_gather = |id| key(id).is_some_and(|key| key == foreign || selection.window.limit.is_none());
        let may_gather = !self.access.is_collated && self.access.sharding.allows_joins();
        if !may_gather || relations.is_empty() || !relations.iter().copied().all(can_gather) {
            return None;
        }
        let (own, related) = selection.condition().split_local();
        // The part of the caller's filter that may meet hidden documents.
        let plain = selection.common.split(|part| part.opaques().next().is_none()).0;
        // Without a filter, the keys can be read from the join's index alone.
        let filter = |id| if key(id) == Some(foreign) { Filter::TRUE } else { plain.clone() };
        let sets: Vec<KeySet> = relations.iter().map(|id| set(*id, filter(*id))).collect();
        let (early, late) = selection.window.split_at_sort();
        let mut documents = Plan::of(Node::Filter(own)).then(Node::Window(early));
        let grouping = self.count_grouping(selection, None, &related);
        // The server parses a binary search anew for each row, which takes longer than a few linear ones.
        let is_tested_often = grouping.is_none() && (foreign != "_id" || matches!(by, FetchBy::Join(..)));
        documents.nodes.extend(grouping);
        let mut fetch = Fetch::new(selection.collection, self.routing(selection), sets, by, documents);
        if is_tested_often && fetch.sets.iter().any(|set| set.targets.lists_keys()) {
            fetch.key_lookup = KeyLookup::Binary;
        }
        Some(after_fetch(fetch, related, late, selection.masks(), &selection.output))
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
        let mut hiding = self.select(&part(false));
        if foreign.contains('.') {
            hiding = hiding.then(Node::Barrier).then(Node::Filter(is_null));
        }
        Plan::of(Node::JoinOnHidden {
            local: local.to_owned(),
            collection: collection.to_owned(),
            foreign: foreign.to_owned(),
            showing: self.per_document(&part(true)),
            hiding,
        })
    }
}
