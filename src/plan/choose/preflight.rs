//! The fast paths of [`super::adaptive`] as commands of their own, which only a guarded read can send.
//!
//! The server then parses only the steps that run. With a preflight's answer the relations become plain lists, and the
//! read is the `find` that one would write by hand.

use super::adaptive::FAST_PATHS;
use super::{Phase, Planner, Strategy, output_node};
use crate::access::{Access, cases};
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId, Test};
use crate::plan::emit;
use crate::plan::masks::Masks;
use crate::plan::node::{FastPathPlan, FewKeys, Node, Plan};
use crate::plan::selection::Selection;
use crate::protocol::{FastPath, Lookup, PreflightCommand};
use crate::value::{Kind, Value, list};
use std::collections::BTreeMap;

/// A plan spells a relation's list out each time that it names the relation, and must fit in a command.
const MOST_MENTIONS: usize = 50;
/// The server merges at most 200 index ranges in order, and is slow to plan far fewer.
const MOST_MERGED_KEYS: usize = 64;

pub struct Preflight {
    pub kind: FastPath,
    pub collection: String,
    pub plan: Plan,
    /// It reads only targets, so no collation may play a part.
    pub is_on_target: bool,
    /// Where one relation decides every document: its keys, and the plan for the documents that they find. The read can
    /// then go in the same command.
    pub with_read: Option<(FewKeys, Plan)>,
}

impl Preflight {
    pub fn command(&self, access: &Access) -> Result<PreflightCommand> {
        let lookup = Lookup {
            collection: self.collection.clone(),
            pipeline: emit::stages(&self.plan, access)?.into(),
        };
        Ok(PreflightCommand { kind: self.kind, lookup, is_on_target: self.is_on_target })
    }
}

impl Planner<'_> {
    /// The one that follows `last`. Nothing where the read is better left to one pipeline.
    pub fn next_preflight(&self, selection: &Selection, last: Option<FastPath>) -> Option<Preflight> {
        let tried = FAST_PATHS.iter().position(|kind| Some(*kind) == last).map_or(0, |index| index + 1);
        let kind = *FAST_PATHS.get(tried)?;
        self.preflight_pays(selection, kind).then(|| self.preflight(selection, kind)).flatten()
    }

    pub fn preflight(&self, selection: &Selection, kind: FastPath) -> Option<Preflight> {
        let tests =
            selection.masks().branches.into_iter().map(|(test, _)| test).chain([selection.condition()]);
        let mentions = tests.map(|test| test.leaves().iter().filter(|leaf| !leaf.is_local()).count());
        if !(1..=MOST_MENTIONS).contains(&mentions.sum()) || !self.access.sharding.allows_joins() {
            return None;
        }
        let planner = Planner { phase: Phase::Preflight, ..*self };
        let fast_path = planner.fast_path(kind, selection, &selection.condition(), &selection.relations())?;
        let sole_target = match &fast_path {
            FastPathPlan::FewKeys(sets) if sets.len() == 1 => {
                Some(self.access.relation(sets[0].start()).config.target.as_str())
            }
            _ => None,
        };
        let (rechecked, routing) = (rechecked(selection, kind), self.routing(selection));
        let mut plan = Plan::of(Node::Preflight { fast_path, rechecked, routing });
        plan.nodes.extend(sole_target.is_none().then_some(Node::RequireSimpleCollation));
        Some(Preflight {
            kind,
            collection: sole_target.unwrap_or(selection.collection).to_owned(),
            plan,
            is_on_target: sole_target.is_some() || self.access.is_collated,
            with_read: (kind == FastPath::FewKeys).then(|| planner.by_few_keys(selection)).flatten(),
        })
    }

    fn preflight_pays(&self, selection: &Selection, kind: FastPath) -> bool {
        if self.access.is_collated {
            // The pipeline alone could only probe each document.
            let is_auto = self.strategy == Strategy::Auto;
            return kind == FastPath::FewKeys && is_auto && !self.is_probed_cheaply(selection);
        }
        // Several roles need several fetches in one pipeline, and only one after a preflight.
        self.may_gather_many(selection) || (self.may_choose(selection) && selection.cases.len() > 1)
    }

    fn by_few_keys(&self, selection: &Selection) -> Option<(FewKeys, Plan)> {
        let (local, Filter::Related(id)) = selection.condition().split_local() else { return None };
        let masks = selection.masks().given(Some(id));
        // A tree's preflight often has no answer, and then costs less by itself.
        let relation = self.access.relation(id).config;
        let is_single = relation.single().is_some() && relation.tree().is_none();
        // Between shards, each `$lookup` costs more than a command.
        (is_single
            && self.access.sharding.cluster.is_none()
            && masks.relations().is_empty()
            && !self.access.is_collated)
            .then(|| {
                let documents = self.documents(&local, &selection.window);
                (
                    self.few_keys(id, selection.window.skip),
                    documents.then(output_node(&selection.output, masks)),
                )
            })
    }

    /// The roles' condition, with the `lists` that a preflight for few keys has answered with in place of its relations.
    pub fn with_few_keys(&self, selection: &Selection, lists: &[Value]) -> Result<Filter> {
        require_lists(lists, selection.relations().len())?;
        let mut held = BTreeMap::new();
        for (place, id) in selection.relations().into_iter().enumerate() {
            let keys = lists.get(place).and_then(Value::as_array).unwrap_or_default();
            held.insert(id, self.access.has_one_of(id, keys.to_vec(), selection.collection)?);
        }
        let by_role = cases::condition(&selection.cases).with_relations(|id| held.get(&id).cloned());
        Ok(if has_no_start(selection, lists) { Filter::FALSE } else { by_role })
    }

    /// The plan for the `lists` that a preflight has answered with.
    pub fn after_preflight(&self, selection: &Selection, kind: FastPath, lists: &[Value]) -> Result<Plan> {
        let (has_ids, rechecked) = (kind == FastPath::BatchProbe, rechecked(selection, kind));
        require_lists(lists, usize::from(has_ids) + selection.relations().len() + rechecked.len())?;
        let has_no_start = !has_ids && has_no_start(selection, lists);
        let combined_keys =
            lists.iter().filter_map(Value::as_array).flatten().filter_map(Value::as_doc).count();
        let mut lists = lists.iter().cloned();
        let mut next = || lists.next().unwrap_or(list![]);
        let on_id = |test| Filter::Field("_id".to_owned(), test);
        // An empty list folds the whole filter away. The server must still see a filter that it would refuse.
        let unfolded = |filter| match filter {
            Filter::Const(false) if can_be_refused(&selection.common) => on_id(Test::In(list![])),
            other => other,
        };
        let mut plan = Plan::scan(selection.collection);
        if has_ids {
            // The barrier keeps the server to the index on `_id`.
            let named = Filter::and([Filter::field("_id", Test::In(next())), self.routing(selection)]);
            plan = plan.then(Node::Filter(unfolded(named))).then(Node::Barrier);
        }
        let mut held = BTreeMap::new();
        for id in selection.relations() {
            let keys = next().as_array().unwrap_or_default().to_vec();
            let holds = unfolded(self.access.relation(id).config.has_one_of(keys));
            held.insert(id, if self.access.is_collated { holds.exact("")? } else { holds });
        }
        plan.push(Node::Recheck(rechecked.into_iter().map(|id| (id, next())).collect()));

        let resolve = |filter: &Filter| filter.with_relations(|id| held.get(&id).cloned());
        let mut condition = resolve(&selection.condition());
        if has_no_start {
            condition = Filter::and([unfolded(Filter::FALSE), condition]);
        }
        let is_page = selection.window.limit.is_some();
        if combined_keys > MOST_MERGED_KEYS && is_page && matches!(condition, Filter::Or(_)) {
            // Of an `$or` that stands alone, the server plans each branch by itself, and never tries the index of the sort.
            condition = Filter::and([condition, on_id(Test::Not(vec![Test::Size(0.into())]))]);
        }
        let masks =
            if condition == Filter::FALSE { Masks::of(&[]) } else { selection.masks().with_tests(resolve) };
        let chosen = plan.followed_by(self.documents(&condition, &selection.window));
        Ok(chosen.then(output_node(&selection.output, masks)))
    }
}

/// No list at all is an answer in which each is empty.
fn require_lists(lists: &[Value], count: usize) -> Result<()> {
    let fit = [0, count].contains(&lists.len()) && lists.iter().all(|list| list.as_array().is_some());
    fit.then_some(()).ok_or_else(|| Error::internal("a preflight's answer does not fit its read"))
}

/// A preflight for the keys of several relations starts from a document. If there was none it has not looked for bans, so
/// a document that has come since must not be chosen.
fn has_no_start(selection: &Selection, lists: &[Value]) -> bool {
    lists.is_empty() && selection.relations().len() > 1
}

/// The relations for which a key that a batch did not have could mean a ban, or another mask.
fn rechecked(selection: &Selection, kind: FastPath) -> Vec<RelationId> {
    let relations = selection.relations().into_iter();
    relations.filter(|id| kind == FastPath::BatchProbe && !selection.can_overlook(*id)).collect()
}

/// Whether it has parts that only the server checks.
fn can_be_refused(filter: &Filter) -> bool {
    let is_pattern = |value: &Value| value.is_kind(Kind::Regex) || value.is_kind(Kind::Syntax);
    !filter.leaves().into_iter().all(|leaf| {
        matches!(leaf, Filter::Field(_, Test::Compare(_, value) | Test::In(value)) if !value.contains(&is_pattern))
    })
}
