//! Plans that find the keys that a user holds under a relation.

use super::{Planner, names_few};
use crate::config::Pair;
use crate::expression::keys::part_name;
use crate::filter::{Filter, RelationId, Test};
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeyLookup, KeySet, KeysFrom, Node, Plan};
use crate::plan::row::KEY_LIST;
use crate::plan::selection::Selection;
use crate::plan::window::Window;
use crate::value::Value;

impl Planner<'_> {
    /// For the target collection: each of the user's keys once, as `{ _id: key }`.
    pub fn keys(&self, id: RelationId) -> Plan {
        let values = match self.access.relation(id).config.tree() {
            Some(_) => {
                self.key_lists(id, &[]).then(Node::Values { field: KEY_LIST.to_owned(), tests: Vec::new() })
            }
            None => self.targets_with(id, Filter::TRUE).then(self.key_values(id, &[])),
        };
        values.then(Node::DistinctKeys)
    }

    /// The same for at least those of `keys` that the user holds, had the collection only the targets that pass `among`.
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
            let targets = self.targets_with(
                id,
                Filter::and(relation.pairs.iter().enumerate().map(has_part).chain([among])),
            );
            return targets.then(Node::CombinedKeys(id)).then(Node::DistinctKeys);
        };
        let tests = [Test::In(keys.into())];
        let targets = self.targets_with(id, Filter::and([Filter::all_on(field, &tests), among]));
        // Each listed `_id` is a key, and is there once already.
        if field == "_id" {
            targets.then(Node::Ids)
        } else {
            targets.then(self.key_values(id, &tests)).then(Node::DistinctKeys)
        }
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

    /// `tests` are for a relation of one field.
    fn key_values(&self, id: RelationId, tests: &[Test]) -> Node {
        let field = self.access.relation(id).config.target_path();
        field.map_or(Node::CombinedKeys(id), |field| Node::Values {
            field: field.to_owned(),
            tests: tests.to_vec(),
        })
    }

    /// The relation by whose keys all qualifying targets are found, and what else they pass.
    pub(super) fn hop_before(&self, id: RelationId) -> Option<(RelationId, Filter)> {
        match self.targets(id, Filter::TRUE).condition().split_local() {
            (local, Filter::Related(hop)) if self.access.relation(hop).config.single().is_some() => {
                Some((hop, local))
            }
            _ => None,
        }
    }

    /// Where the targets are found by the keys of one hop before, each fetch lists its own keys. No target then has to
    /// leave the fetch, and an index often has all that is needed of it.
    fn key_lists(&self, id: RelationId, tests: &[Test]) -> Plan {
        let relation = self.access.relation(id).config;
        let field = relation.target_path();
        let mut listing =
            Plan::of(self.key_values(id, tests)).then(Node::KeyList { may_repeat: field != Some("_id") });
        listing.nodes.extend(relation.tree().map(|_| Node::Descendants(id)));
        let Some((hop, local)) = self.hop_before(id).filter(|_| tests.is_empty()) else {
            let filter = field.map_or(Filter::TRUE, |field| Filter::all_on(field, tests));
            return self.targets_with(id, filter).followed_by(listing);
        };
        let set = KeySet {
            relation: hop,
            from: KeysFrom::Targets(self.key_lists(hop, &[])),
            lookup: KeyLookup::Linear,
        };
        let fetch = Fetch {
            collection: relation.target.clone(),
            by: FetchBy::Keys(ByKeys::of(hop, self.access.relation(hop).config)),
            documents: Plan::of(Node::Filter(local)).followed_by(listing),
            lookup: KeyLookup::Linear,
            may_repeat: true,
        };
        Plan::of(Node::GatherKeys { collection: relation.target.clone(), joins_on: None, sets: vec![set] })
            .then(Node::Fetch(fetch))
            .then(Node::Unwrap)
    }

    /// The qualifying targets that pass `filter`. Where all have the same key, one will do.
    fn targets_with(&self, id: RelationId, filter: Filter) -> Plan {
        let is_keyless = self.access.relation(id).config.pairs.is_empty();
        let window = if is_keyless { Window::FIRST } else { Window::default() };
        self.for_keys().select(&Selection { window, ..self.targets(id, filter) })
    }

    /// Where to get no more keys than the caller's filter makes necessary. `fetches_all` says that every
    /// document is fetched by this relation.
    pub(super) fn keys_from(&self, selection: &Selection, id: RelationId, fetches_all: bool) -> KeysFrom {
        let relation = self.access.relation(id).config;
        let Some(local) = relation.local_path() else { return KeysFrom::Targets(self.key_lists(id, &[])) };
        let on_local = |part: &Filter| match part {
            Filter::Field(field, test @ (Test::Compare(..) | Test::In(_))) if field == local => {
                Some(test.clone())
            }
            _ => None,
        };
        let tests: Vec<Test> = selection.common.conjuncts().iter().filter_map(on_local).collect();
        if local == "_id" && relation.tree().is_none() {
            return KeysFrom::Targets(self.key_lists(id, &tests));
        }
        // A filter that names one key still matches a document that holds others too, and it may be visible
        // through any of them. So the keys come from the documents, and not from the filter.
        if names_few(selection, local) && (fetches_all || selection.can_overlook(id)) {
            let filter = Some(Filter::all_on(local, &tests));
            return KeysFrom::Documents { filter, targets: self.any_target(id, Filter::TRUE) };
        }
        KeysFrom::Targets(self.key_lists(id, &[]))
    }
}
