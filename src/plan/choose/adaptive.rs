//! Plans that choose at run time, so that a read costs the smaller of what the user can see and what the query selects.
//!
//! 1. Gather the user's keys, if they are few.
//! 2. Otherwise take the first candidates under the caller's filter and sort, and ask about their keys all at once. That
//!    is the answer if it fills the page, or if the candidates ran out.
//! 3. Otherwise gather all keys.
//!
//! Each step ends in key sets, so one fetch serves them all.

use super::Planner;
use crate::access::cases;
use crate::filter::{Filter, RelationId};
use crate::path;
use crate::plan::indexes::split_by_guess;
use crate::plan::node::{BatchProbe, FewKeys, KeyLookup, KeySet, Node, Plan, Probe};
use crate::plan::selection::Selection;
use crate::plan::window::{Count, Window};
use crate::value::most_values;
use std::collections::BTreeSet;

/// Each relation is spelled out once for each step.
pub const MOST_RELATIONS: usize = 8;
const MOST_CANDIDATES: u64 = 4096;
/// Where targets list their documents, or form a tree, each is held against the whole batch, so the cost grows with its square.
const MOST_LISTED_CANDIDATES: u64 = 256;
/// A deep page needs more candidates, so more keys are worth gathering first: this many for each skipped document.
const KEYS_PER_SKIPPED: u64 = 8;
const MOST_FEW_KEYS: u64 = 5000;
/// In a batch of up to this many, reading through the keys that are held costs less than sorting them.
const MOST_FOR_LINEAR_LOOKUP: u64 = 600;

impl Planner<'_> {
    /// `candidates` is from [`Planner::candidates`], for the relations of `sets`.
    pub(super) fn adapting(&self, selection: &Selection, candidates: Plan, sets: Vec<KeySet>) -> Plan {
        let collection = || selection.collection.to_owned();
        let few = sets
            .iter()
            .map(|set| (self.few_keys(set.relation, &selection.window, self.thresholds.levels), set.lookup))
            .collect();
        let searches = sets.iter().map(|set| (set.relation, set.lookup)).collect();
        let otherwise = |plan| Node::IfIncomplete { collection: collection(), plan };
        let all_keys = Plan::of(Node::GatherAllKeys { collection: collection(), sets });
        let many_keys =
            Plan::of(Node::TryCandidates { collection: collection(), candidates, sets: searches })
                .then(otherwise(all_keys));
        // The row stays incomplete only if the collection has been emptied meanwhile.
        Plan::of(Node::GatherFewKeys { sets: few }).then(otherwise(many_keys)).then(Node::KeepComplete)
    }

    /// `levels` is for a tree.
    pub(super) fn few_keys(&self, id: RelationId, window: &Window, levels: u64) -> FewKeys {
        let relation = self.access.relation(id).config;
        let too_many = match relation.target_path() {
            Some("_id") => {
                window.skip.scaled(KEYS_PER_SKIPPED, self.thresholds.id_targets + 1, MOST_FEW_KEYS)
            }
            _ => Count::of(self.thresholds.targets + 1),
        };
        let first = if relation.pairs.is_empty() { Window::FIRST } else { Window::first(too_many) };
        let (through, targets) = match self.hop_before(id) {
            Some((hop, local)) => {
                (Some(Box::new(self.few_keys(hop, window, levels))), self.documents(&local, &first))
            }
            None => {
                (None, self.for_keys().select(&Selection { window: first, ..self.targets(id, Filter::TRUE) }))
            }
        };
        FewKeys { relation: id, through, targets, too_many, levels: relation.tree().map_or(0, |_| levels) }
    }

    /// Where the targets have relations of their own, a key must be one field of theirs.
    fn can_sift(&self, id: RelationId) -> bool {
        let relation = self.access.relation(id);
        let hops = cases::relations(&relation.target_cases);
        hops.is_empty()
            || (relation.config.single().is_some() && hops.into_iter().all(|hop| self.can_sift(hop)))
    }

    /// A plan that sifts the first documents for those that pass `condition`, unless that is of no use or may cost
    /// much. `relations` has those of the condition, and any others whose keys are needed.
    pub(super) fn candidates(
        &self,
        selection: &Selection,
        condition: &Filter,
        relations: &BTreeSet<RelationId>,
    ) -> Option<Plan> {
        // A caller's expression waits for the documents that the user may see. Without it, candidates fill no page.
        let (condition, expressions) = condition.split(|part| part.opaques().next().is_none());
        let (local, related) = condition.split_local();
        let window = &selection.window;
        let can_fill = window.limit.is_some() && expressions == Filter::TRUE;
        let in_order = can_fill.then(|| self.split_in_order(&local, window)).flatten();
        let (filter, rest, sort, enough) = match in_order {
            Some((filter, rest)) => (filter, rest, window.sort.clone(), window.top().limit),
            // Only running out makes these the answer, so the documents need not be tested further yet.
            None => {
                let indexed =
                    self.indexes.map_or_else(|| split_by_guess(&local), |indexes| indexes.split(&local)).0;
                (Some(indexed).filter(|filter| *filter != Filter::TRUE)?, Filter::TRUE, Vec::new(), None)
            }
        };
        let condition = Filter::and([rest, related]);
        if relations.len() > MOST_RELATIONS
            || !relations.iter().all(|id| self.can_sift(*id))
            || condition.roots().into_iter().any(|root| path::fault(root).is_some())
        {
            return None;
        }
        let batch = match enough {
            // Each candidate costs its ancestors. A survey can be followed by a second try, so it takes few to spare.
            Some(enough)
                if self.may_fail
                    && relations.iter().any(|id| self.access.relation(*id).config.tree().is_some()) =>
            {
                enough.scaled(1, 0, MOST_LISTED_CANDIDATES)
            }
            Some(enough) => {
                let is_listed = |id: &RelationId| {
                    let relation = self.access.relation(*id).config;
                    relation.tree().is_some()
                        || relation.single().is_some_and(|pair| pair.local == "_id" && pair.target != "_id")
                };
                let most =
                    if relations.iter().all(is_listed) { MOST_LISTED_CANDIDATES } else { MOST_CANDIDATES };
                enough.scaled(self.thresholds.per_document, self.thresholds.spare, most)
            }
            None => Count::of(self.thresholds.unlimited.max(listed_ids(&filter) + 1).min(MOST_CANDIDATES)),
        };
        let sift = BatchProbe { enough, ..self.sift(batch, condition, relations) };
        let first =
            Plan::of(Node::Scan { collection: selection.collection.to_owned() }).then(Node::Filter(filter));
        Some(
            first
                .then(Node::Window(Window { sort, ..Window::first(batch) }))
                .then(Node::BatchProbe(Box::new(sift))),
        )
    }

    /// What of `filter` to apply before the sort and the batch's limit, and what after, if candidates can be sorted.
    /// Without the list of indexes, the caller is taken to have one for the sort, as any query on the driver needs.
    fn split_in_order(&self, filter: &Filter, window: &Window) -> Option<(Filter, Filter)> {
        // An index has no document on which its own order would fail. If it has been dropped, a survey is given up.
        let has_numbers = window.sort.iter().any(|(field, _)| path::has_numeric_part(field));
        if window.sort_can_fail() && (has_numbers || !self.may_fail || self.indexes.is_none()) {
            return None;
        }
        match self.indexes {
            None => Some(split_by_guess(filter)),
            Some(indexes) if window.sort.is_empty() => Some(indexes.split(filter)),
            // The index of the sort has had its turn. Another may find few enough documents to judge them all.
            Some(indexes) => indexes
                .split_in_order(filter, &window.sort)
                .filter(|(_, rest)| !self.is_second_try || indexes.split(rest).0 == Filter::TRUE),
        }
    }

    fn sift(&self, batch: Count, condition: Filter, relations: &BTreeSet<RelationId>) -> BatchProbe {
        let probe = |id: &RelationId| Probe { relation: *id, targets: self.qualifying(*id, batch) };
        BatchProbe {
            batch,
            probes: relations.iter().map(probe).collect(),
            condition,
            roots: BTreeSet::new(),
            enough: None,
            lookup: if batch.is_at_most(MOST_FOR_LINEAR_LOOKUP) {
                KeyLookup::Linear
            } else {
                KeyLookup::Binary
            },
        }
    }

    /// From the targets of a batch to those that qualify. Their own relations are sifted in turn.
    fn qualifying(&self, id: RelationId, batch: Count) -> Plan {
        let targets = self.targets(id, Filter::TRUE);
        let (local, related) = targets.condition().split_local();
        let plan = Plan::of(Node::Filter(local));
        if related == Filter::TRUE {
            return plan;
        }
        let field = self.access.relation(id).config.target_path().filter(|field| *field != "_id");
        let roots = field.map(|field| path::root(field).to_owned()).into_iter().collect();
        // Most candidates have one key, and most keys one target.
        let own_batch = Count::of(2 * batch.bound().min(MOST_CANDIDATES));
        let sift = self.sift(own_batch, related, &cases::relations(&targets.cases));
        plan.then(Node::Window(Window::first(own_batch)))
            .then(Node::BatchProbe(Box::new(BatchProbe { roots, ..sift })))
    }
}

/// At least as many as the `_id`s that the filter lists, if it lists any.
fn listed_ids(filter: &Filter) -> u64 {
    filter.required_values("_id").map_or(0, |values| most_values(values) as u64)
}
