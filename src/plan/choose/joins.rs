//! The foreign side of a caller's `$lookup`, where the server's own join will not do.
//!
//! These plans replace `localField` and `foreignField`. They take the root field of `localField` from a
//! variable, and join to it from a row of their own.

use super::from_target::from_keyed_rows;
use super::{Planner, SHORT_PAGE, Strategy};
use crate::access::cases::{Case, pruned};
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::plan::node::{Fetch, FetchBy, Node, Plan};
use crate::plan::selection::Selection;
use crate::value::Value;

impl Planner<'_> {
    /// Where the joined documents share the key of their relations, such as the assets of one project,
    /// this decides each relation once for all of them.
    pub fn joined_by_key(&self, selection: &Selection, local: &str, foreign: &str) -> Option<Plan> {
        let relations = selection.relations();
        let shares_key = |id: &_| {
            self.access.relation(*id).config.local_path() == Some(foreign) && selection.can_overlook(*id)
        };
        let is_short = selection.window.limit.is_some_and(|limit| limit.is_at_most(SHORT_PAGE / 5));
        let pays = self.strategy == Strategy::FromTarget
            || (self.strategy == Strategy::Auto && !is_short && foreign != "_id");
        let may_gather = !self.access.is_collated && self.access.sharding.allows_joins();
        if !pays || !may_gather || relations.is_empty() || !relations.iter().all(shares_key) {
            return None;
        }
        let sets = relations.into_iter().map(|id| self.key_set_of_documents(id, Filter::TRUE)).collect();
        let (own, related) = selection.condition().split_local();
        let (early, late) = selection.window.split_at_sort();
        let by = FetchBy::Join(local.to_owned(), foreign.to_owned());
        let documents = Plan::of(Node::Filter(own)).then(Node::Window(early));
        let fetch = Fetch::new(selection.collection, self.routing(selection), sets, by, documents);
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
