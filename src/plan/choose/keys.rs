//! Plans that find the keys that a user holds under a relation.

use super::{Planner, names_few};
use crate::config::Pair;
use crate::expression::keys::part_name;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeySet, Node, Plan};
use crate::plan::selection::Selection;
use crate::plan::window::Window;
use crate::value::Value;

impl Planner<'_> {
    /// For the target collection: each of the user's keys once, as `{ _id: key }`.
    pub fn keys(&self, id: RelationId) -> Plan {
        self.first_targets(id, Filter::TRUE, Window::default()).then(each_key(id, Vec::new()))
    }

    /// The same for at least those of `keys` that the user holds. Only targets that pass `among` count.
    pub fn held_among(&self, id: RelationId, keys: Vec<Value>, among: Filter) -> Plan {
        let relation = self.relation(id);
        if relation.tree().is_some() {
            let targets = self.any_target(id, among.clone());
            return Plan::of(Node::HeldInTree { relation: id, keys: keys.into(), among, targets });
        }
        let has_part = |(index, pair): (usize, &Pair)| {
            let parts = keys.iter().filter_map(|key| key.get(&part_name(index)));
            Filter::field(&pair.target, Test::In(parts.collect()))
        };
        let (has_key, listing) = match relation.target_path() {
            None => (Filter::and(relation.pairs.iter().enumerate().map(has_part)), each_key(id, Vec::new())),
            // Each listed `_id` is a key, and is there once already.
            Some("_id") => (Filter::field("_id", Test::In(keys.into())), Node::Ids),
            Some(field) => {
                let tests = vec![Test::In(keys.into())];
                (Filter::all_on(field, &tests), each_key(id, tests))
            }
        };
        self.first_targets(id, Filter::and([has_key, among]), Window::default()).then(listing)
    }

    /// In a tree: those of `keys` whose target, or one above it, passes `ancestors`. Only targets that pass `among` count.
    pub fn descending_from(
        &self,
        id: RelationId,
        ancestors: Filter,
        keys: Vec<Value>,
        among: Filter,
    ) -> Plan {
        let targets = Plan::of(Node::Filter(Filter::and([ancestors, among.clone()])));
        Plan::of(Node::HeldInTree { relation: id, keys: keys.into(), among, targets })
    }

    /// The relation by whose keys all qualifying targets are found, and what else they pass.
    pub(super) fn hop_before(&self, id: RelationId) -> Option<(RelationId, Filter)> {
        let (local, Filter::Related(hop)) = self.targets(id, Filter::TRUE).condition().split_local() else {
            return None;
        };
        let is_tree = self.relation(id).tree().is_some();
        self.relation(hop).single().filter(|_| !is_tree).map(|_| (hop, local))
    }

    /// The keys that the user holds, among those of the documents that pass `filter`. If those `are_few`,
    /// each is probed. Otherwise their targets are looked up all at once, and the set also gets the other
    /// keys of these targets.
    pub(super) fn key_set_of_documents(
        &self,
        selection: &Selection,
        id: RelationId,
        filter: Filter,
        are_few: bool,
    ) -> KeySet {
        let targets = match are_few || self.relation(id).tree().is_some() {
            true => self.any_target(id, Filter::TRUE),
            false => self.per_document(&self.targets(id, Filter::TRUE)).then(key_list(id, Vec::new())),
        };
        let is_rechecked = !selection.can_overlook(id);
        KeySet { relation: id, targets, of_documents: Some(filter), is_looked_up: true, is_rechecked }
    }

    /// No more keys than the caller's filter makes necessary.
    pub(super) fn narrowed_key_set(&self, selection: &Selection, id: RelationId) -> KeySet {
        let relation = self.relation(id);
        if let Some(targets) = self.targets_of_named(selection, id, Window::default()) {
            return KeySet::of(id, targets.then(key_list(id, Vec::new())));
        }
        match relation.local_path() {
            Some("_id") if relation.tree().is_none() => self.key_set(id, tests_on(selection, "_id")),
            // A filter that names one key still matches a document that holds others too, and it may be visible
            // through any of them. So the keys come from the documents, and not from the filter.
            Some(local) if names_few(selection, local) => {
                self.key_set_of_documents(selection, id, self.named_by(selection, local), true)
            }
            _ => self.key_set(id, Vec::new()),
        }
    }

    /// Holds for the documents that the caller's filter names by this field.
    fn named_by(&self, selection: &Selection, local: &str) -> Filter {
        Filter::and([Filter::all_on(local, &tests_on(selection, local)), self.routing(selection)])
    }

    /// Under a correlation, each key is a branch of its own with its own range. So where the caller's filter names a few
    /// values, only the targets of those documents are read.
    pub(super) fn targets_of_named(
        &self,
        selection: &Selection,
        id: RelationId,
        window: Window,
    ) -> Option<Plan> {
        let relation = self.relation(id);
        let local = &relation.pairs.first().filter(|_| relation.correlation.is_some())?.local;
        // The keys of a hop are asked for too, and are not of these documents.
        let relations = selection.relations();
        let has_hops = |other: &RelationId| *other != id && !self.hops(*other).is_empty();
        let is_own = relations.contains(&id) && !relations.iter().any(has_hops);
        if !is_own || !names_few(selection, local) || !selection.can_overlook(id) || self.access.is_collated {
            return None;
        }
        let targets = self.for_keys().per_document(&Selection { window, ..self.targets(id, Filter::TRUE) });
        let documents = Plan::scan(selection.collection).then(Node::Filter(self.named_by(selection, local)));
        Some(documents.then(Node::TargetsOf { relation: id, targets }))
    }

    /// All of the user's keys that pass `tests`.
    fn key_set(&self, id: RelationId, tests: Vec<Test>) -> KeySet {
        let relation = self.relation(id);
        let Some((hop, local)) = self.hop_before(id).filter(|_| tests.is_empty()) else {
            let filter = relation.target_path().map_or(Filter::TRUE, |field| Filter::all_on(field, &tests));
            let targets = self.first_targets(id, filter, Window::default());
            return KeySet::of(id, targets.then(key_list(id, tests)));
        };
        // The targets are fetched by the keys of the hop before, and each fetch lists its own keys. No target then has to
        // leave the fetch, and an index often has all that is needed of it.
        let by = FetchBy::Keys(ByKeys::of(hop, self.relation(hop)));
        let routing = self.access.sharding.routing(&relation.target, &local);
        let listing = Plan::of(Node::Filter(local)).then(key_list(id, tests));
        let fetch = Fetch::new(&relation.target, routing, vec![self.key_set(hop, Vec::new())], by, listing);
        KeySet::of(id, Plan::of(Node::Fetch(fetch)).then(Node::Unwrap))
    }

    /// The qualifying targets that pass `filter`. Where all have the same key, one will do.
    pub fn first_targets(&self, id: RelationId, filter: Filter, window: Window) -> Plan {
        let window = if self.relation(id).is_keyless() { Window::FIRST } else { window };
        self.for_keys().select(&Selection { window, ..self.targets(id, filter) })
    }
}

/// Those of the caller's filter that an index on the field can serve.
fn tests_on(selection: &Selection, local: &str) -> Vec<Test> {
    let on_local = |part: &Filter| match part {
        Filter::Field(field, test @ (Test::Compare(..) | Test::In(_))) if field == local => {
            Some(test.clone())
        }
        _ => None,
    };
    selection.common.conjuncts().iter().filter_map(on_local).collect()
}

fn each_key(relation: RelationId, tests: Vec<Test>) -> Node {
    Node::Keys { relation, tests, one_per_row: true }
}

pub fn key_list(relation: RelationId, tests: Vec<Test>) -> Node {
    Node::Keys { relation, tests, one_per_row: false }
}
