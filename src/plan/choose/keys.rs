//! Plans that find the keys that a user holds under a relation.

use super::{Planner, names_few};
use crate::filter::{Filter, RelationId, Test};
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeySet, KeysFrom, Node, Plan, Search};
use crate::plan::selection::Selection;

impl Planner<'_> {
    /// For the target collection: each key once, as `{ _id: key }`. Only keys that pass `tests` are given, and
    /// those tests must list keys.
    pub fn keys(&self, id: RelationId, tests: &[Test]) -> Plan {
        // Each listed `_id` is a key, and is there once already.
        if self.access.relation(id).config.target_path == "_id" && !tests.is_empty() {
            return self.targets_with(id, tests).then(Node::Ids);
        }
        self.key_values(id, tests).then(Node::DistinctKeys)
    }

    fn key_values(&self, id: RelationId, tests: &[Test]) -> Plan {
        let field = self.access.relation(id).config.target_path.clone();
        self.targets_with(id, tests).then(Node::Values { field, tests: tests.to_vec() })
    }

    /// Where the targets are found by the keys of one hop before, each fetch lists its own keys. No target then has to
    /// leave the fetch, and an index often has all that is needed of it.
    fn key_lists(&self, id: RelationId, tests: &[Test]) -> Plan {
        let relation = self.access.relation(id).config;
        let values = Node::Values { field: relation.target_path.clone(), tests: tests.to_vec() };
        let listing = Plan::of(values).then(Node::KeyList { may_repeat: relation.target_path != "_id" });
        let (local, hop) = match self.targets(id, Filter::TRUE).condition().split_local() {
            (local, Filter::Related(hop)) if tests.is_empty() => (local, hop),
            _ => return self.targets_with(id, tests).followed_by(listing),
        };
        let set = KeySet {
            relation: hop,
            from: KeysFrom::Targets(self.key_lists(hop, &[])),
            search: Search::Linear,
        };
        let fetch = Fetch {
            collection: relation.target.clone(),
            by: FetchBy::Keys(ByKeys {
                relations: vec![hop],
                field: self.access.relation(hop).config.local_path.clone(),
            }),
            documents: Plan::of(Node::Filter(local)).followed_by(listing),
            search: Search::Linear,
            may_repeat: true,
        };
        Plan::of(Node::GatherKeys { collection: relation.target.clone(), joins_on: None, sets: vec![set] })
            .then(Node::Fetch(fetch))
            .then(Node::Unwrap)
    }

    /// The qualifying targets that have a key which passes `tests`.
    fn targets_with(&self, id: RelationId, tests: &[Test]) -> Plan {
        let filter = Filter::all_on(&self.access.relation(id).config.target_path, tests);
        self.for_keys().select(&self.targets(id, filter))
    }

    /// Where to get no more keys than the caller's filter makes necessary. `fetches_all` says that every
    /// document is fetched by this relation.
    pub(super) fn keys_from(&self, selection: &Selection, id: RelationId, fetches_all: bool) -> KeysFrom {
        let local = &self.access.relation(id).config.local_path;
        let on_local = |part: &Filter| match part {
            Filter::Field(field, test @ (Test::Compare(..) | Test::In(_))) if field == local => {
                Some(test.clone())
            }
            _ => None,
        };
        let tests: Vec<Test> = selection.common.conjuncts().iter().filter_map(on_local).collect();
        if local == "_id" {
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
