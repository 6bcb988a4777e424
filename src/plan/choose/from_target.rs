//! Plans that gather the user's keys first, so that their cost follows what the user can see.

use super::access_paths::{AccessPath, routes};
use super::{Planner, names_few, output_node};
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::plan::masks::Masks;
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeyLookup, KeySet, KeysFrom, Node, Plan};
use crate::plan::selection::{Output, Selection};
use crate::plan::window::Window;
use std::collections::BTreeSet;

/// Each branch of a union gathers the keys of those before it, which pays only while they are few.
const MOST_UNION_BRANCHES: usize = 6;
/// For up to this many documents, reading through a key set costs less than sorting it.
const MOST_FOR_LINEAR_LOOKUP: u64 = 64;

impl Planner<'_> {
    pub(super) fn starting_from_targets(&self, selection: &Selection) -> Plan {
        let routes = routes(self.access, &selection.cases);
        let is_bounded = selection.window.limit.is_some()
            || routes.iter().filter_map(AccessPath::field).any(|field| names_few(selection, field));
        match &routes[..] {
            // Candidates fill a page with their own keys. Another document of the same rank could need other keys.
            [only]
                if selection.window.limit.is_some()
                    && !is_decided_by(selection, only)
                    && self.adapts(selection) =>
            {
                self.through_ids(selection, &routes)
            }
            [only] => self.by_one_route(selection, only, Filter::TRUE),
            several if self.may_union && !is_bounded && several.len() <= MOST_UNION_BRANCHES => {
                self.union(selection, several)
            }
            several => self.through_ids(selection, several),
        }
    }

    /// The documents that one route finds and that pass `extra`, as they are found.
    fn by_one_route(&self, selection: &Selection, route: &AccessPath, extra: Filter) -> Plan {
        let Selection { collection, output, .. } = selection;
        let sole = route.by.as_ref().and_then(ByKeys::sole_relation);
        let condition = Filter::and([selection.common.clone(), route.filter.clone(), extra]).given(sole);
        let (mut documents, remaining) = self.fetched(&condition, &selection.window);
        let mut window = selection.window.clone();
        if route.by.is_none() && remaining == Filter::TRUE {
            // Without slices there is one fetch, which keeps its order, so it can take the whole window.
            documents = self.documents(&condition, &std::mem::take(&mut window));
        }
        let masks = selection.masks().given(sole);
        let searched = &remaining.relations() | &output.relations(&masks);
        if route.by.is_none() && searched.is_empty() {
            let scan = Plan::of(Node::Scan { collection: collection.to_string() });
            return scan.followed_by(documents).then(output_node(output, masks));
        }

        if let Some(roots) = self.count_grouping(selection, route, &remaining) {
            documents.push(Node::GroupForCount(roots));
        }
        let sets = self.key_sets(selection, route.relations(), &searched, sole);
        let relations = sets.iter().map(|set| set.relation).collect();
        let is_narrowed = sets.iter().all(|set| matches!(set.from, KeysFrom::Documents { .. }));
        let adapts = self.may_gather_many(selection)
            && !is_narrowed
            && (selection.window.limit.is_none() || is_decided_by(selection, route));
        let finds = Filter::and([route.has_key(), condition]);
        let candidates = adapts.then(|| self.candidates(selection, &finds, &relations)).flatten();
        // A relation that only fetches needs no such care, and a count's groups may lack its field.
        let sifted = searched.into_iter().filter(|id| candidates.is_some() && Some(*id) != sole);
        let keep_sifted = Node::KeepSifted(sifted.map(|id| (id, None)).collect());
        let by = route.by.clone().map_or(FetchBy::Nothing, FetchBy::Keys);
        self.gathering(selection, candidates, sets)
            .then(Node::Fetch(Fetch {
                collection: collection.to_string(),
                by,
                documents,
                lookup: lookup_for(&selection.window),
                may_repeat: false,
            }))
            .then(keep_sifted)
            .followed_by(from_keyed_rows(remaining, window, masks, output))
    }

    /// One route after another, each without what those before it found.
    fn union(&self, selection: &Selection, routes: &[AccessPath]) -> Plan {
        let whole = Selection { window: Window::default(), ..selection.clone() };
        let collection = || selection.collection.to_owned();
        let mut plans = routes.iter().enumerate().map(|(index, route)| {
            self.by_one_route(
                &whole,
                route,
                Filter::or(routes[..index].iter().map(AccessPath::finds)).negated(),
            )
        });
        let first = plans.next().unwrap_or_default();
        let (branches, last) = match selection.output {
            Output::Count => (
                plans.map(|plan| Plan::of(Node::Branch { collection: collection(), plan })).collect(),
                Node::Count,
            ),
            _ => (plans.collect(), Node::Window(selection.window.clone())),
        };
        first.then(Node::Union { collection: collection(), branches }).then(last)
    }

    /// Each route names its best candidates by `_id`. They are then fetched once, and judged afresh.
    fn through_ids(&self, selection: &Selection, routes: &[AccessPath]) -> Plan {
        let Selection { window, output, .. } = selection;
        let collection = || selection.collection.to_owned();
        let fetching = routes.iter().flat_map(AccessPath::relations);
        let sets = self.key_sets(selection, fetching, &selection.relations(), None);
        let relations = sets.iter().map(|set| set.relation).collect();
        let adapts = self.may_gather_many(selection);
        let candidates =
            adapts.then(|| self.candidates(selection, &selection.condition(), &relations)).flatten();
        let unless_sifted = candidates.is_some();
        let sifted = relations.into_iter().filter(|_| unless_sifted).map(|id| (id, None)).collect();
        let collect = |route: &AccessPath| {
            let (documents, _) =
                self.fetched(&Filter::and([selection.common.clone(), route.filter.clone()]), window);
            let (by, sort_can_fail) = (route.by.clone(), window.sort_can_fail());
            Node::CollectIds { collection: collection(), by, documents, sort_can_fail, unless_sifted }
        };
        let collecting = Plan { nodes: routes.iter().map(collect).collect() };
        let plan = self.gathering(selection, candidates, sets).followed_by(collecting);
        // No limit yet: in a view or a time series, documents that are not chosen may share an `_id` with one that is.
        let (local, related) = selection.condition().split_local();
        let documents = Plan::of(Node::Filter(local));
        plan.then(Node::Fetch(Fetch {
            collection: collection(),
            by: FetchBy::Ids,
            documents,
            lookup: lookup_for(window),
            may_repeat: false,
        }))
        .then(Node::KeepSifted(sifted))
        .followed_by(from_keyed_rows(related, window.clone(), selection.masks(), output))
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
    fn count_grouping(
        &self,
        selection: &Selection,
        route: &AccessPath,
        remaining: &Filter,
    ) -> Option<BTreeSet<String>> {
        let searched =
            remaining.relations().into_iter().flat_map(|id| self.access.relation(id).config.local_roots());
        let fetched_by = route.field().filter(|field| *field != "_id").map(path::root);
        let roots: BTreeSet<String> = searched.chain(fetched_by).map(str::to_owned).collect();
        (selection.output == Output::Count && remaining.roots().is_empty() && !roots.contains("_id"))
            .then_some(roots)
    }

    /// The key sets to fetch by, and those to search. Every document is fetched by `sole`, so it needs no search.
    fn key_sets(
        &self,
        selection: &Selection,
        fetching: impl Iterator<Item = RelationId>,
        searched: &BTreeSet<RelationId>,
        sole: Option<RelationId>,
    ) -> Vec<KeySet> {
        let set = |relation| {
            let is_sole = Some(relation) == sole;
            let lookup = if searched.contains(&relation) && !is_sole {
                lookup_for(&selection.window)
            } else {
                KeyLookup::Linear
            };
            KeySet { relation, from: self.keys_from(selection, relation, is_sole), lookup }
        };
        (&fetching.collect() | searched).into_iter().map(set).collect()
    }

    fn gathering(&self, selection: &Selection, candidates: Option<Plan>, sets: Vec<KeySet>) -> Plan {
        match candidates {
            Some(candidates) => self.adapting(selection, candidates, sets),
            None => Plan::of(Node::GatherKeys {
                collection: selection.collection.to_owned(),
                joins_on: None,
                sets,
            }),
        }
    }

    fn adapts(&self, selection: &Selection) -> bool {
        self.may_gather_many(selection)
            && self.candidates(selection, &selection.condition(), &selection.relations()).is_some()
    }
}

/// Whether the route's one relation is all that the selection depends on.
fn is_decided_by(selection: &Selection, route: &AccessPath) -> bool {
    let sole = route.by.as_ref().and_then(ByKeys::sole_relation);
    selection.relations().into_iter().all(|id| Some(id) == sole)
}

/// For the documents that one fetch gives under `window`.
fn lookup_for(window: &Window) -> KeyLookup {
    let is_short = window.top().limit.is_some_and(|limit| limit.is_at_most(MOST_FOR_LINEAR_LOOKUP));
    if is_short { KeyLookup::Linear } else { KeyLookup::Binary }
}

/// From keyed rows to the output, for those that pass `condition`.
pub(super) fn from_keyed_rows(condition: Filter, window: Window, masks: Masks, output: &Output) -> Plan {
    // Without flags, a search runs only until a document's role is known.
    if *output == Output::Documents && condition.has_expression() && masks.have_expression() {
        return Plan::of(Node::Filter(condition)).then(output_node(output, masks)).then(Node::Window(window));
    }
    Plan::of(Node::Flag(&condition.relations() | &output.relations(&masks)))
        .then(Node::Filter(condition))
        .then(Node::Window(window))
        .then(output_node(output, masks))
}
