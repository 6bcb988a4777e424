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
        self.targets_with(id, Filter::TRUE).then(each_key(id, Vec::new()))
    }

    /// The same for at least those of `keys` that the user holds. Only targets that pass `among` count.
    pub fn held_among(&self, id: RelationId, keys: Vec<Value>, among: Filter) -> Plan {
        let relation = self.access.relation(id).config;
        if relation.tree().is_some() {
            let targets = self.any_target(id, among.clone());
            return Plan::of(Node::HeldInTree { relation: id, keys: keys.into(), among, targets });
        }
        let Some(field) = relation.target_path() else {
            let has_part = |(index, pair): (usize, &Pair)| {
                let parts = keys.iter().filter_map(|key| key.get(&part_name(index)));
                Filter::field(&pair.target, Test::In(parts.collect()))
            };
            let filter = Filter::and(relation.pairs.iter().enumerate().map(has_part).chain([among]));
            return self.targets_with(id, filter).then(each_key(id, Vec::new()));
        };
        let tests = vec![Test::In(keys.into())];
        let targets = self.targets_with(id, Filter::and([Filter::all_on(field, &tests), among]));
        // Each listed `_id` is a key, and is there once already.
        targets.then(if field == "_id" { Node::Ids } else { each_key(id, tests) })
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
        let is_tree = self.access.relation(id).config.tree().is_some();
        self.access.relation(hop).config.single().filter(|_| !is_tree).map(|_| (hop, local))
    }

    /// All of the user's keys that pass `tests`.
    fn key_set(&self, id: RelationId, tests: Vec<Test>) -> KeySet {
        KeySet {
            relation: id,
            targets: self.key_lists(id, tests),
            of_documents: None,
            is_looked_up: false,
            is_rechecked: false,
        }
    }

    /// Those that the user holds among the keys of the documents that pass `filter`. Unless those `are_few`, their targets
    /// are looked up all at once, and the set also gets the other keys of these.
    pub(super) fn key_set_of_documents(
        &self,
        selection: &Selection,
        id: RelationId,
        filter: Filter,
        are_few: bool,
    ) -> KeySet {
        let targets = match are_few || self.access.relation(id).config.tree().is_some() {
            true => self.any_target(id, Filter::TRUE),
            false => self.per_document(&self.targets(id, Filter::TRUE)).then(Node::Keys {
                relation: id,
                tests: Vec::new(),
                one_per_row: false,
            }),
        };
        let is_rechecked = !selection.can_overlook(id);
        KeySet { relation: id, targets, of_documents: Some(filter), is_looked_up: true, is_rechecked }
    }

    /// No more keys than the caller's filter makes necessary.
    pub(super) fn narrowed_key_set(&self, selection: &Selection, id: RelationId) -> KeySet {
        let relation = self.access.relation(id).config;
        if let Some(targets) = self.targets_of_named(selection, id, Window::default()) {
            let targets = targets.then(Node::Keys { relation: id, tests: Vec::new(), one_per_row: false });
            return KeySet { targets, ..self.key_set(id, Vec::new()) };
        }
        let Some(local) = relation.local_path() else { return self.key_set(id, Vec::new()) };
        let tests = tests_on(selection, local);
        if local == "_id" && relation.tree().is_none() {
            return self.key_set(id, tests);
        }
        // A filter that names one key still matches a document that holds others too, and it may be visible
        // through any of them. So the keys come from the documents, and not from the filter.
        if names_few(selection, local) {
            let filter = Filter::and([Filter::all_on(local, &tests), self.routing(selection)]);
            return self.key_set_of_documents(selection, id, filter, true);
        }
        self.key_set(id, Vec::new())
    }

    /// Under a correlation, each key is a branch of its own with its own range. So where the caller's filter names a few
    /// values, only the targets of those documents are read.
    pub(super) fn targets_of_named(
        &self,
        selection: &Selection,
        id: RelationId,
        window: Window,
    ) -> Option<Plan> {
        let relation = self.access.relation(id).config;
        let local = &relation.pairs.first().filter(|_| relation.correlation.is_some())?.local;
        // The keys of a hop are asked for too, and are not of these documents.
        let is_own =
            selection.relations().into_iter().all(|other| other == id || self.hops(other).is_empty())
                && selection.relations().contains(&id);
        (is_own && names_few(selection, local) && selection.can_overlook(id) && !self.access.is_collated)
            .then(|| {
                let targets =
                    self.for_keys().per_document(&Selection { window, ..self.targets(id, Filter::TRUE) });
                let filter = Filter::and([
                    Filter::all_on(local, &tests_on(selection, local)),
                    self.routing(selection),
                ]);
                Plan::scan(selection.collection)
                    .then(Node::Filter(filter))
                    .then(Node::TargetsOf { relation: id, targets })
            })
    }

    /// Where the targets are found by the keys of one hop before, each fetch lists its own keys. No target then has to
    /// leave the fetch, and an index often has all that is needed of it.
    fn key_lists(&self, id: RelationId, tests: Vec<Test>) -> Plan {
        let relation = self.access.relation(id).config;
        let hop = self.hop_before(id).filter(|_| tests.is_empty());
        let filter = relation.target_path().map_or(Filter::TRUE, |field| Filter::all_on(field, &tests));
        let listing = Node::Keys { relation: id, tests, one_per_row: false };
        let Some((hop, local)) = hop else { return self.targets_with(id, filter).then(listing) };
        let by = FetchBy::Keys(ByKeys::of(hop, self.access.relation(hop).config));
        let routing = self.access.sharding.routing(&relation.target, &local);
        let (sets, documents) =
            (vec![self.key_set(hop, Vec::new())], Plan::of(Node::Filter(local)).then(listing));
        Plan::of(Node::Fetch(Fetch::new(&relation.target, routing, sets, by, documents))).then(Node::Unwrap)
    }

    /// The qualifying targets that pass `filter`. Where all have the same key, one will do.
    fn targets_with(&self, id: RelationId, filter: Filter) -> Plan {
        self.first_targets(id, filter, Window::default())
    }

    pub fn first_targets(&self, id: RelationId, filter: Filter, window: Window) -> Plan {
        let is_keyless = self.access.relation(id).config.is_keyless();
        let window = if is_keyless { Window::FIRST } else { window };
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
