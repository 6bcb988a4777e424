//! The fast paths, by which a read need not gather all of a user's keys.
//!
//! 1. Gather the user's keys, if they are few.
//! 2. Otherwise take a first batch under the caller's filter and sort, and probe its keys all at once. That is the
//!    answer if it fills the page, or if the documents ran out.
//!
//! If neither answers, the read gathers all keys. [`Planner::adapt`] puts these steps into one pipeline, and
//! [`super::preflight`] makes a command of each.
//!
//! After a batch, only the keys of that batch are known. A document may get another key before it is
//! fetched, and a ban on that key would be missed. So such a document is dropped: by [`Fetch::rechecked`] in
//! one pipeline, and by [`Node::Recheck`] after a preflight.

use super::{Phase, Planner};
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::plan::indexes::split_by_guess;
use crate::plan::node::{BatchProbe, BatchTargets, Fetch, FewKeys, KeyLookup, Node, Plan};
use crate::plan::selection::Selection;
use crate::plan::window::{Count, Window};
use crate::value::most_values;
use std::collections::BTreeSet;

/// Each relation is spelled out once for each step.
pub const MOST_RELATIONS: usize = 8;
const LARGEST_BATCH: u64 = 4096;
/// Where targets list their documents, or form a tree, each is compared with the whole batch, which takes quadratic time.
const LARGEST_QUADRATIC_BATCH: u64 = 256;
/// A deep page needs a larger batch, so more keys are worth gathering first: this many for each skipped document.
const KEYS_PER_SKIPPED: u64 = 8;
const MOST_FEW_KEYS: u64 = 5000;
/// In a batch of up to this many, reading through the keys that are held costs less than sorting them.
const MOST_FOR_LINEAR_LOOKUP: u64 = 600;

impl Planner<'_> {
    /// Adds the fast paths to a fetch of the documents that pass `condition`.
    pub(super) fn adapt(&self, fetch: &mut Fetch, selection: &Selection, condition: &Filter) {
        let relations = fetch.sets.iter().map(|set| set.relation).collect();
        // A pipeline that can try no batch gains nothing by counting its keys first.
        let Some(batch) = self.first_batch(selection, condition, &relations) else { return };
        fetch.batch = Some(Box::new(batch));
        // The keys of an absent relation find no documents, so each would be probed by itself.
        let finds = relations.iter().any(|id| !self.relation(*id).is_absent);
        if finds && relations.iter().all(|id| self.is_bounded(*id)) {
            fetch.few_keys = relations.iter().map(|id| self.few_keys(*id, selection.window.skip)).collect();
        }
    }

    pub(super) fn few_keys(&self, id: RelationId, skip: Count) -> FewKeys {
        let (relation, thresholds) = (self.relation(id), self.thresholds());
        let too_many = match relation.target_path() {
            Some("_id") => skip.scaled(KEYS_PER_SKIPPED, thresholds.id_targets + 1, MOST_FEW_KEYS),
            _ => Count::of(thresholds.targets + 1),
        };
        let window = if relation.is_keyless() { Window::FIRST } else { Window::first(too_many) };
        let named = self.sole_selection.and_then(|sole| self.targets_of_named(sole, id, window.clone()));
        if let Some(targets) = named {
            return FewKeys { relation: id, through: None, targets, too_many, levels: 0 };
        }
        let selection = Selection { window: window.clone(), ..self.targets(id, Filter::TRUE) };
        let may_list = self.phase == Phase::Preflight && self.may_list_keys(&selection);
        let is_listed = may_list && self.are_listed(&self.hops(id));
        let listed = is_listed.then(|| self.with_known_keys(&selection).ok()).flatten();
        let (through, targets) = match self.hop_before(id).filter(|_| listed.is_none()) {
            Some((hop, local)) => {
                let hop = Planner { sole_selection: None, ..*self }.few_keys(hop, skip);
                (Some(Box::new(hop)), self.documents(&local, &window))
            }
            None => (None, self.for_keys().select(&listed.unwrap_or(selection))),
        };
        let levels = relation.tree().map_or(0, |_| thresholds.levels);
        FewKeys { relation: id, through, targets, too_many, levels }
    }

    /// For the documents that pass `condition`, or nothing where a batch cannot be the answer. `relations`
    /// has those of the condition, and any others whose keys are needed.
    pub(super) fn first_batch(
        &self,
        selection: &Selection,
        condition: &Filter,
        relations: &BTreeSet<RelationId>,
    ) -> Option<BatchProbe> {
        // A preflight has its own test of whether it pays.
        let may_adapt = || self.may_gather_many(selection) && relations.len() <= MOST_RELATIONS;
        if self.phase != Phase::Preflight && !may_adapt() {
            return None;
        }
        // A caller's expression may not meet hidden documents. Without it, a batch cannot tell that a page is full.
        let (condition, expressions) = condition.split(|part| part.opaques().next().is_none());
        let (local, related) = condition.split_local();
        let window = &selection.window;
        let can_fill = window.limit.is_some() && expressions == Filter::TRUE;
        let in_order = can_fill.then(|| self.split_in_order(&local, window)).flatten();
        let (filter, rest, sort, enough) = match in_order {
            Some((filter, rest)) => (filter, rest, window.sort.clone(), window.top().limit),
            // This batch is the answer only if the documents run out, so the rest of the filter can wait.
            None => match self.split_indexed(&local).0 {
                Filter::Const(true) => return None,
                indexed => (indexed, Filter::TRUE, Vec::new(), None),
            },
        };
        let condition = Filter::and([rest, related]);
        if !relations.iter().all(|id| self.can_probe_batch(*id))
            || condition.roots().into_iter().any(|root| path::fault(root).is_some())
        {
            return None;
        }
        let size = self.batch_size(enough, &filter, relations);
        let documents = Plan::scan(selection.collection)
            .then(Node::Filter(Filter::and([filter, self.routing(selection)])))
            .then(Node::Window(Window { sort, ..Window::first(size) }));
        Some(BatchProbe { enough, ..self.batch_probe(documents, size, condition, relations) })
    }

    /// Targets with relations of their own must have a key of one field, and must not form a tree.
    fn can_probe_batch(&self, id: RelationId) -> bool {
        let relation = self.relation(id);
        let is_plain = relation.single().is_some() && relation.tree().is_none();
        relation.correlation.is_none()
            && self.hops(id).into_iter().all(|hop| is_plain && self.can_probe_batch(hop))
    }

    fn batch_size(&self, enough: Option<Count>, filter: &Filter, relations: &BTreeSet<RelationId>) -> Count {
        let thresholds = self.thresholds();
        let Some(enough) = enough else {
            let listed_ids = filter.required_values("_id").map_or(0, most_values) as u64;
            return Count::of(thresholds.unlimited.max(listed_ids + 1).min(LARGEST_BATCH));
        };
        let relations = || relations.iter().map(|id| self.relation(*id));
        // In a tree, each document's ancestors must be read too. A retry can follow a preflight, so its batch
        // has no spare documents.
        if self.may_fail() && relations().any(|relation| relation.tree().is_some()) {
            return enough.scaled(1, 0, LARGEST_QUADRATIC_BATCH);
        }
        let is_quadratic = relations().all(|relation| {
            relation.tree().is_some()
                || relation.single().is_some_and(|pair| pair.local == "_id" && pair.target != "_id")
        });
        let most = if is_quadratic { LARGEST_QUADRATIC_BATCH } else { LARGEST_BATCH };
        enough.scaled(thresholds.per_document, thresholds.spare, most)
    }

    /// What of `filter` an index serves, and the rest.
    fn split_indexed(&self, filter: &Filter) -> (Filter, Filter) {
        self.indexes.map_or_else(|| split_by_guess(filter), |indexes| indexes.split(filter))
    }

    /// The same for an index that gives the window's order, if there is one. Without the list of indexes, the caller
    /// is taken to have it, as the same query on the driver would need.
    fn split_in_order(&self, filter: &Filter, window: &Window) -> Option<(Filter, Filter)> {
        // A sort cannot fail if an index gives its order. If that index has been dropped since, only the
        // preflight fails.
        let has_numbers = window.sort.iter().any(|(field, _)| path::has_numeric_part(field));
        if window.sort_can_fail() && (has_numbers || !self.may_fail() || self.indexes.is_none()) {
            return None;
        }
        let Some(indexes) = self.indexes.filter(|_| !window.sort.is_empty()) else {
            return Some(self.split_indexed(filter));
        };
        // Before a retry, a preflight has tried the index of the sort. An index on the rest of the filter may
        // find few enough documents to probe them all.
        indexes
            .split_in_order(filter, &window.sort)
            .filter(|(_, rest)| self.phase != Phase::Retry || indexes.split(rest).0 == Filter::TRUE)
    }

    fn batch_probe(
        &self,
        documents: Plan,
        size: Count,
        condition: Filter,
        relations: &BTreeSet<RelationId>,
    ) -> BatchProbe {
        let probes = relations.iter().map(|id| (*id, self.batch_targets(*id, size))).collect();
        let key_lookup =
            if size.is_at_most(MOST_FOR_LINEAR_LOOKUP) { KeyLookup::Linear } else { KeyLookup::Binary };
        BatchProbe { documents, size, probes, condition, kept_root: None, enough: None, key_lookup }
    }

    fn batch_targets(&self, id: RelationId, batch_size: Count) -> BatchTargets {
        let targets = self.targets(id, Filter::TRUE);
        let (local, related) = targets.condition().split_local();
        let plan = Plan::of(Node::Filter(local));
        if related == Filter::TRUE {
            return BatchTargets::Local(plan);
        }
        let field = self.relation(id).target_path().filter(|field| *field != "_id");
        // Most documents have one key, and most keys one target.
        let size = Count::of(2 * batch_size.bound().min(LARGEST_BATCH));
        let documents = plan.then(Node::Window(Window::first(size)));
        let batch = self.batch_probe(documents, size, related, &self.hops(id));
        let kept_root = field.map(|field| path::root(field).to_owned());
        BatchTargets::Related(Box::new(BatchProbe { kept_root, ..batch }))
    }
}
