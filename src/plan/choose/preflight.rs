//! The fast paths of [`super::adaptive`] as commands of their own, which only a guarded call can send.
//!
//! The server then parses only the steps that run. With a preflight's answer the relations become plain lists, and the
//! read is the `find` that one would write by hand.

use super::adaptive::MOST_RELATIONS;
use super::known_keys::MOST_MENTIONS;
use super::{Phase, Planner, Strategy, needs_no_lookup, output_node};
use crate::access::Access;
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId, Test};
use crate::plan::emit;
use crate::plan::node::{FewKeys, Node, Plan};
use crate::plan::selection::Selection;
use crate::plan::window::Count;
use crate::protocol::{Lookup, PreflightCommand};
use crate::value::{Value, list};
use std::collections::{BTreeMap, BTreeSet};

/// The server merges at most 200 index ranges in order, and is slow to plan far fewer.
const MOST_MERGED_KEYS: usize = 64;

pub struct Preflight {
    /// Those whose keys it asks for. A batch probe has none.
    pub relations: BTreeSet<RelationId>,
    pub collection: String,
    pub plan: Plan,
    /// It reads only targets, so it must run under the simple collation.
    pub is_on_target: bool,
    /// Where one relation decides every document: its keys, and the plan for the documents that they find. The read can
    /// then go in the same command.
    pub with_read: Option<(FewKeys, Plan)>,
}

impl Preflight {
    pub fn numbers(&self) -> Vec<usize> {
        self.relations.iter().map(|id| id.0).collect()
    }

    pub fn command(&self, access: &Access) -> Result<PreflightCommand> {
        let pipeline = emit::stages(&self.plan, access)?.into();
        let lookup = Lookup { collection: self.collection.clone(), pipeline };
        Ok(PreflightCommand { relations: self.numbers(), lookup, is_on_target: self.is_on_target })
    }
}

impl Planner<'_> {
    /// Nothing where the read is better left to one pipeline.
    pub fn next_preflight(&self, selection: &Selection) -> Option<Preflight> {
        let relations = selection.relations();
        if !self.may_list_keys(selection) || !self.preflight_pays(selection) {
            return None;
        }
        if self.has_many(&relations) {
            return self.batch_preflight(selection);
        }
        let preflight = self.keys_preflight(&relations, selection.collection, self.routing(selection))?;
        let with_read = self.by_few_keys(selection).filter(|_| !self.expects_no_keys);
        Some(Preflight { with_read: with_read.filter(|_| preflight.relations == relations), ..preflight })
    }

    pub fn may_list_keys(&self, selection: &Selection) -> bool {
        (1..=MOST_MENTIONS).contains(&selection.mentions()) && self.access.sharding.allows_joins()
    }

    /// For a call on `collection`. Nothing once the keys of each of `wanted` are listed, or known to be many.
    pub fn keys_preflight(
        &self,
        wanted: &BTreeSet<RelationId>,
        collection: &str,
        routing: Filter,
    ) -> Option<Preflight> {
        let relations = self.next_to_ask(wanted);
        let planner = Planner { phase: Phase::Preflight, ..*self };
        // It sends the keys back, so a deep page allows it no more of them.
        let sets: Vec<FewKeys> = relations.iter().map(|id| planner.few_keys(*id, Count::of(0))).collect();
        let sole_target = match &sets[..] {
            [only] if matches!(only.targets.nodes.last(), Some(Node::TargetsOf { .. })) => None,
            [only] => Some(only.start(self.access).to_owned()),
            several if (2..=2 * MOST_RELATIONS).contains(&several.len()) => None,
            _ => return None,
        };
        let mut plan = Plan::of(Node::KeysPreflight { few_keys: sets, routing });
        plan.nodes.extend(sole_target.is_none().then_some(Node::RequireSimpleCollation));
        Some(Preflight {
            relations,
            is_on_target: sole_target.is_some() || self.access.is_collated,
            collection: sole_target.unwrap_or(collection.to_owned()),
            plan,
            with_read: None,
        })
    }

    fn batch_preflight(&self, selection: &Selection) -> Option<Preflight> {
        let planner = Planner { phase: Phase::Preflight, ..*self };
        let batch = planner.first_batch(selection, &selection.condition(), &selection.relations())?;
        let start = Node::BatchPreflight { batch: Box::new(batch), rechecked: rechecked(selection) };
        (!self.access.is_collated).then(|| Preflight {
            relations: BTreeSet::new(),
            collection: selection.collection.to_owned(),
            plan: Plan::of(start).then(Node::RequireSimpleCollation),
            is_on_target: false,
            with_read: None,
        })
    }

    fn preflight_pays(&self, selection: &Selection) -> bool {
        if selection.relations().len() > MOST_RELATIONS {
            return false;
        }
        if self.access.is_collated {
            // The pipeline alone could only probe each document.
            return self.strategy == Strategy::Auto
                && !needs_no_lookup(selection)
                && !self.selects_few(selection);
        }
        // Several roles need several fetches in one pipeline, and only one after a preflight.
        let takes_one = || selection.relations().into_iter().all(|id| self.is_bounded(id));
        self.may_gather_many(selection)
            || (self.may_choose(selection) && selection.cases.len() > 1 && takes_one())
    }

    fn by_few_keys(&self, selection: &Selection) -> Option<(FewKeys, Plan)> {
        let (local, Filter::Related(id)) = selection.condition().split_local() else { return None };
        let masks = selection.masks().given(Some(id));
        // A tree's preflight often has no answer, and then costs less by itself.
        let relation = self.relation(id);
        let is_single = relation.single().is_some() && relation.tree().is_none();
        // Between shards, each `$lookup` costs more than a command.
        let is_on_cluster = self.access.sharding.cluster.is_some();
        if !is_single || is_on_cluster || !masks.relations().is_empty() || self.access.is_collated {
            return None;
        }
        let few = Planner { phase: Phase::Preflight, ..*self }.few_keys(id, selection.window.skip);
        Some((few, self.documents(&local, &selection.window).then(output_node(&selection.output, masks))))
    }

    /// The plan without a lookup, once the keys under all of its relations are listed.
    pub fn by_known_keys(&self, selection: &Selection) -> Result<Option<Plan>> {
        let relations = selection.relations();
        if self.known_keys.is_empty() || !self.may_list_keys(selection) || !self.are_listed(&relations) {
            return Ok(None);
        }
        let lists = relations.iter().filter_map(|id| self.known_keys.get(id.0));
        let choosing = self.listed(self.with_known_keys(selection)?, lists);
        Ok(Some(Plan::scan(selection.collection).followed_by(choosing)))
    }

    /// The plan for the `lists` that a batch probe has answered with. With no lists, each is taken to be empty.
    pub fn after_batch(&self, selection: &Selection, lists: &[Value]) -> Result<Plan> {
        let (relations, rechecked) = (selection.relations(), rechecked(selection));
        let fit = [0, 1 + relations.len() + rechecked.len()].contains(&lists.len());
        if !fit || lists.iter().any(|list| list.as_array().is_none()) {
            return Err(Error::internal("a preflight's answer does not fit its read"));
        }
        let mut each = lists.iter().cloned();
        let mut next = || each.next().unwrap_or(list![]);
        let named = Filter::and([Filter::field("_id", Test::In(next())), self.routing(selection)]);
        let keys = |list: Value| list.as_array().unwrap_or_default().to_vec();
        let has_key = |id| (id, self.relation(id).has_one_of(keys(next())));
        let held: BTreeMap<_, _> = relations.into_iter().map(has_key).collect();
        // The barrier keeps the server to the index on `_id`.
        Ok(Plan::scan(selection.collection)
            .then(Node::Filter(selection.unfolded(named)))
            .then(Node::Barrier)
            .then(Node::Recheck(rechecked.into_iter().map(|id| (id, next())).collect()))
            .followed_by(self.listed(selection.with_relations(&held), lists.iter())))
    }

    /// For a selection that has these lists in place of its relations.
    fn listed<'v>(&self, mut selection: Selection, lists: impl Iterator<Item = &'v Value>) -> Plan {
        let combined_keys = lists.filter_map(Value::as_array).flatten().filter_map(Value::as_doc).count();
        let is_page = selection.window.limit.is_some();
        if combined_keys > MOST_MERGED_KEYS && is_page && matches!(selection.condition(), Filter::Or(_)) {
            // Of an `$or` that stands alone, the server plans each branch by itself, and never tries the index of the sort.
            let always = Filter::Field("_id".to_owned(), Test::Not(vec![Test::Size(0.into())]));
            selection.common = Filter::and([selection.common, always]);
        }
        self.per_document(&selection)
    }
}

/// The relations for which a key that a batch did not have could mean a ban, or another mask.
fn rechecked(selection: &Selection) -> Vec<RelationId> {
    selection.relations().into_iter().filter(|id| !selection.can_overlook(*id)).collect()
}
