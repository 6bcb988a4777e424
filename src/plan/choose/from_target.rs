//! Plans that gather the user's keys first, so that their cost follows what the user can see.

use super::{Planner, names_few, output_node};
use crate::access::cases::{self, Case, first_match};
use crate::access::sharding::Release;
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::plan::masks::Masks;
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeyLookup, KeySet, Node, Plan};
use crate::plan::selection::{Output, Selection};
use crate::plan::window::Window;
use itertools::Itertools;
use std::collections::BTreeSet;

/// Each branch of a union gathers the keys of those before it, which pays only while they are few.
const MOST_UNION_BRANCHES: usize = 6;
/// For up to this many documents, reading through a key set costs less than sorting it.
const MOST_FOR_LINEAR_LOOKUP: u64 = 64;

/// A way to find documents that one index can serve. Every document that it finds is chosen, and every chosen
/// document is found by some access path.
struct AccessPath {
    by: ByKeys,
    /// What else its documents pass. Any relation left in it turns documents away.
    filter: Filter,
}

impl Planner<'_> {
    pub(super) fn starting_from_targets(&self, selection: &Selection) -> Plan {
        let paths = self.access_paths(&selection.cases);
        let is_page = selection.window.limit.is_some();
        let is_named = |path: &AccessPath| path.by.field.iter().any(|field| names_few(selection, field));
        let is_bounded = is_page || paths.iter().any(is_named);
        let adapts = || self.first_batch(selection, &selection.condition(), &selection.relations()).is_some();
        // Through a router of 6.0, a later batch of such a union can fail. `pipeline()` does not know its server.
        let sharding = self.access.sharding;
        let is_at_risk = sharding.may_be_sharded(selection.collection)
            && (sharding.cluster.is_none() || sharding.is_before(Release::V7));
        let may_union = self.may_union && (selection.output == Output::Count || !is_at_risk);
        match &paths[..] {
            // A batch knows only its own keys. Another document of the same rank could need other keys.
            [only] if is_page && !is_decided_by(selection, only) && adapts() => {
                self.through_ids(selection, &paths)
            }
            [only] => self.by_one_path(selection, only, Filter::TRUE),
            several if may_union && !is_bounded && several.len() <= MOST_UNION_BRANCHES => {
                self.union(selection, several)
            }
            several => self.through_ids(selection, several),
        }
    }

    fn access_paths(&self, cases: &[Case]) -> Vec<AccessPath> {
        // A role that takes every document reads them all anyway.
        if cases.iter().any(Case::always_holds) {
            return vec![AccessPath { by: ByKeys::default(), filter: cases::condition(cases) }];
        }
        let way = |by: &ByKeys| (by.is_whole_collection(), by.field.clone(), by.is_partial);
        let mut paths: Vec<AccessPath> = Vec::new();
        for relation in cases::admitted(cases).map(|case| case.relation).unique_by(|id| id.map(|id| id.0)) {
            let by = relation.map(|id| ByKeys::of(id, self.relation(id))).unwrap_or_default();
            let in_full = if by.is_partial { by.has_key() } else { Filter::TRUE };
            let filter = Filter::and([filter_for(cases, relation), in_full]);
            match paths.iter_mut().find(|other| way(&other.by) == way(&by) && other.filter == filter) {
                Some(same) => same.by.relations.extend(relation),
                None => paths.push(AccessPath { by, filter }),
            }
        }
        paths
    }

    /// The documents that one access path finds and that pass `filter`, as they are found.
    fn by_one_path(&self, selection: &Selection, path: &AccessPath, filter: Filter) -> Plan {
        let Selection { collection, output, .. } = selection;
        let sole = path.by.sole_relation();
        let condition = Filter::and([selection.common.clone(), path.filter.clone(), filter]).given(sole);
        let (mut documents, remaining) = self.fetched(&condition, &selection.window);
        let mut window = selection.window.clone();
        if path.by.is_whole_collection() && remaining == Filter::TRUE {
            // Without partitions there is one fetch, which keeps its order, so it can take the whole window.
            documents = self.documents(&condition, &std::mem::take(&mut window));
        }
        let masks = selection.masks().given(sole);
        let looked_up = &remaining.relations() | &output.relations(&masks);
        if path.by.is_whole_collection() && looked_up.is_empty() {
            return Plan::scan(collection).followed_by(documents).then(output_node(output, masks));
        }

        documents.nodes.extend(self.count_grouping(selection, path.by.field.as_deref(), &remaining));
        let by = FetchBy::Keys(path.by.clone());
        let mut fetch = self.fetch(selection, std::slice::from_ref(path), &looked_up, by, documents);
        let gathers_all = fetch.sets.iter().any(|set| set.of_documents.is_none());
        if gathers_all && (selection.window.limit.is_none() || is_decided_by(selection, path)) {
            self.adapt(&mut fetch, selection, &Filter::and([path.by.has_key(), condition]));
        }
        after_fetch(fetch, remaining, window, masks, output)
    }

    /// One access path after another, each without what those before it found.
    fn union(&self, selection: &Selection, paths: &[AccessPath]) -> Plan {
        let whole = Selection { window: Window::default(), ..selection.clone() };
        let collection = || selection.collection.to_owned();
        let finds = |path: &AccessPath| Filter::and([path.by.has_key(), path.filter.clone()]);
        let mut plans = paths.iter().enumerate().map(|(index, path)| {
            self.by_one_path(&whole, path, Filter::or(paths[..index].iter().map(finds)).negated())
        });
        let first = plans.next().unwrap_or_default();
        let as_branch = |plan| {
            Plan::of(Node::Branch { collection: collection(), plan, routing: self.routing(selection) })
        };
        let (branches, last) = match selection.output {
            Output::Count => (plans.map(as_branch).collect(), Node::Count { by: None }),
            _ => (plans.collect(), Node::Window(selection.window.clone())),
        };
        first.then(Node::Union { collection: collection(), branches }).then(last)
    }

    /// Each access path names its first documents by `_id`. They are then fetched once, and tested afresh.
    fn through_ids(&self, selection: &Selection, paths: &[AccessPath]) -> Plan {
        let Selection { window, output, .. } = selection;
        let ids_of = |path: &AccessPath| {
            let condition = Filter::and([selection.common.clone(), path.filter.clone()]);
            (path.by.clone(), self.fetched(&condition, window).0)
        };
        let by =
            FetchBy::Ids { paths: paths.iter().map(ids_of).collect(), sort_can_fail: window.sort_can_fail() };
        // No limit yet: in a view or a time series, documents that are not chosen may share an `_id` with one that is.
        let (local, related) = selection.condition().split_local();
        let documents = Plan::of(Node::Filter(local));
        let mut fetch = self.fetch(selection, paths, &selection.relations(), by, documents);
        self.adapt(&mut fetch, selection, &selection.condition());
        after_fetch(fetch, related, window.clone(), selection.masks(), output)
    }

    /// With a key set for each relation to fetch by, and each to look up.
    fn fetch(
        &self,
        selection: &Selection,
        paths: &[AccessPath],
        looked_up: &BTreeSet<RelationId>,
        by: FetchBy,
        documents: Plan,
    ) -> Fetch {
        let set = |id: &RelationId| {
            let is_looked_up = looked_up.contains(id) && by.sole_relation() != Some(*id);
            let set = self.narrowed_key_set(selection, *id);
            KeySet { is_looked_up, is_rechecked: is_looked_up && set.is_rechecked, ..set }
        };
        let fetching = paths.iter().flat_map(|path| &path.by.relations);
        let sets = fetching.chain(looked_up).sorted().dedup().map(set).collect();
        let is_short =
            selection.window.top().limit.is_some_and(|limit| limit.is_at_most(MOST_FOR_LINEAR_LOOKUP));
        let key_lookup = if is_short { KeyLookup::Linear } else { KeyLookup::Binary };
        Fetch { key_lookup, ..Fetch::new(selection.collection, self.routing(selection), sets, by, documents) }
    }

    /// The documents to fetch, and what is left to test on them. A page must be filled with documents that
    /// stay, so it probes the relations that could turn one away.
    fn fetched(&self, condition: &Filter, window: &Window) -> (Plan, Filter) {
        if window.limit.is_some() {
            return (self.documents(condition, &window.top()), Filter::TRUE);
        }
        let (local, related) = condition.split_local();
        (Plan::of(Node::Filter(local)), related)
    }

    /// A count can add up documents with the same keys where they are fetched, often from the index alone.
    pub(super) fn count_grouping(
        &self,
        selection: &Selection,
        fetched_by: Option<&str>,
        remaining: &Filter,
    ) -> Option<Node> {
        let looked_up = remaining.relations().into_iter().flat_map(|id| self.relation(id).local_roots());
        let fetched_by = fetched_by.filter(|field| *field != "_id").map(path::root);
        let roots: BTreeSet<String> = looked_up.chain(fetched_by).map(str::to_owned).collect();
        // A group takes a missing field for null.
        let is_correlated = |id| self.access.relation(id).correlation.is_some();
        let may_group = remaining.roots().is_empty() && !remaining.relations().into_iter().any(is_correlated);
        let pays = selection.output == Output::Count && !roots.contains("_id");
        (may_group && pays).then_some(Node::Count { by: Some(roots) })
    }
}

/// Whether the access path's one relation is all that the selection depends on.
fn is_decided_by(selection: &Selection, path: &AccessPath) -> bool {
    selection.relations().into_iter().all(|id| Some(id) == path.by.sole_relation())
}

/// The output for those of the fetched documents that pass `condition`.
pub fn after_fetch(fetch: Fetch, condition: Filter, window: Window, masks: Masks, output: &Output) -> Plan {
    let plan = Plan::of(Node::Fetch(fetch));
    // Without marks, keys are looked up only until a document's role is known.
    if *output == Output::Documents && condition.has_expression() && masks.have_expression() {
        return plan
            .then(Node::Filter(condition))
            .then(output_node(output, masks))
            .then(Node::Window(window));
    }
    let relations = &condition.relations() | &output.relations(&masks);
    plan.then(Node::Mark { relations, is_for_check: false, view: None })
        .then(Node::Filter(condition))
        .then(Node::Window(window))
        .then(output_node(output, masks))
}

/// What the cases with this relation ask of a document, once the relation holds.
fn filter_for(cases: &[Case], relation: Option<RelationId>) -> Filter {
    let is_own = |case: &Case| case.relation == relation;
    // Another case matters only where it could turn away what these would admit.
    let is_as_generous = |other: &Case| {
        other.then == Filter::TRUE
            || cases.iter().filter(|c| is_own(c) && c.admits()).all(|own| own.then == other.then)
    };
    first_match(cases.iter().filter_map(|case| match case {
        _ if is_own(case) => Some((case.when.clone(), case.then.clone())),
        _ if is_as_generous(case) => None,
        _ => Some((case.holds(), Filter::FALSE)),
    }))
}
