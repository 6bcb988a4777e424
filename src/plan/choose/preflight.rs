//! The first two steps of [`super::adaptive`] as commands of their own, which only a guarded read can send.
//!
//! The server then parses only the steps that run. With a survey's answer the relations become plain lists, and the
//! read is the `find` that one would write by hand.

use super::adaptive::MOST_RELATIONS;
use super::{Planner, Strategy, output_node};
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId, Test};
use crate::plan::masks::Masks;
use crate::plan::node::{FewKeys, KeyLookup, Node, Plan};
use crate::plan::selection::Selection;
use crate::plan::window::Window;
use crate::protocol::Survey;
use crate::value::{Kind, Value, list};
use std::collections::BTreeMap;

/// A plan spells a relation's list out each time that it names the relation, and must fit in a command.
const MOST_MENTIONS: usize = 50;
/// The server merges at most 200 index ranges in order, and is slow to plan far fewer.
const MOST_MERGED_KEYS: usize = 64;
/// Each step down a tree costs every user, and a later command takes more of them.
const MOST_LEVELS: u64 = 1;

/// It runs on `collection`, and gives one survey row. No row is an answer in which every list is empty.
pub struct PlannedSurvey {
    pub collection: String,
    pub plan: Plan,
    /// It reads only targets, so no collation may play a part.
    pub is_on_target: bool,
}

/// The survey of few keys and the read in one command, where one relation decides every document.
pub struct Attempt {
    collection: String,
    few: FewKeys,
}

impl Attempt {
    /// `read` is the plan that came with it, and whatever follows that.
    pub fn around(&self, read: &Plan) -> Option<Plan> {
        let mut documents = read.clone();
        documents.nodes.retain(|node| !matches!(node, Node::RequireSimpleCollation));
        documents.cannot_fail().then(|| {
            Plan::of(Node::GatherFewKeys { sets: vec![(self.few.clone(), KeyLookup::Linear)] })
                .then(Node::FetchIfComplete {
                    collection: self.collection.clone(),
                    relation: self.few.relation,
                    documents,
                })
                .then(Node::RequireSimpleCollation)
        })
    }
}

impl Planner<'_> {
    /// With the plan for the documents that have one of the keys.
    pub fn attempt(&self, selection: &Selection) -> Option<(Attempt, Plan)> {
        let (local, Filter::Related(id)) = selection.condition().split_local() else { return None };
        let masks = selection.masks().given(Some(id));
        // A tree's survey often gives up, and then costs less by itself.
        let relation = self.access.relation(id).config;
        let is_single = relation.single().is_some() && relation.tree().is_none();
        (is_single && masks.relations().is_empty() && !self.access.is_collated).then(|| {
            let attempt = Attempt {
                collection: selection.collection.to_owned(),
                few: self.few_keys(id, &selection.window, self.surveyed_levels()),
            };
            (attempt, self.documents(&local, &selection.window).then(output_node(&selection.output, masks)))
        })
    }

    /// Under a collation, the later command could only probe each document.
    fn surveyed_levels(&self) -> u64 {
        self.thresholds.levels.min(if self.access.is_collated { u64::MAX } else { MOST_LEVELS })
    }

    /// Nothing where the read is better left to one pipeline.
    pub fn survey(&self, selection: &Selection, survey: Survey) -> Option<PlannedSurvey> {
        let relations = selection.relations();
        let tests =
            selection.masks().branches.into_iter().map(|(test, _)| test).chain([selection.condition()]);
        let mentions: usize =
            tests.map(|test| test.leaves().iter().filter(|leaf| !leaf.is_local()).count()).sum();
        // Several roles need several fetches in one pipeline, and only one after a survey.
        let pays = match self.access.is_collated {
            // The pipeline alone could only probe each document.
            true => {
                survey == Survey::FewKeys
                    && self.strategy == Strategy::Auto
                    && !self.is_probed_cheaply(selection)
            }
            false => {
                self.may_gather_many(selection) || (self.may_choose(selection) && selection.cases.len() > 1)
            }
        };
        if !pays || relations.len() > MOST_RELATIONS || mentions > MOST_MENTIONS {
            return None;
        }
        let on_source = |plan: Plan| PlannedSurvey {
            collection: selection.collection.to_owned(),
            plan: plan.then(Node::RequireSimpleCollation),
            is_on_target: false,
        };
        if survey == Survey::Candidates {
            let report =
                Node::ReportSifted { held: relations.iter().copied().collect(), checked: checked(selection) };
            return Some(on_source(
                self.candidates(selection, &selection.condition(), &relations)?.then(report),
            ));
        }
        let sets: Vec<_> = relations
            .iter()
            .map(|id| self.few_keys(*id, &Window::default(), self.surveyed_levels()))
            .collect();
        let start = if let [only] = &sets[..] {
            Some(&self.access.relation(only.start()).config.target)
        } else {
            None
        };
        let plan = Plan::of(Node::ReportFewKeys { sets });
        Some(match start {
            Some(target) => PlannedSurvey { collection: target.clone(), plan, is_on_target: true },
            None => PlannedSurvey { is_on_target: self.access.is_collated, ..on_source(plan) },
        })
    }

    /// The plan for the `lists` that a survey has answered with.
    pub fn surveyed(&self, selection: &Selection, survey: Survey, lists: &[Value]) -> Result<Plan> {
        let checked = if survey == Survey::Candidates { checked(selection) } else { Vec::new() };
        let wanted = usize::from(survey == Survey::Candidates) + selection.relations().len() + checked.len();
        if ![0, wanted].contains(&lists.len()) || lists.iter().any(|list| list.as_array().is_none()) {
            return Err(Error::internal("a survey's answer does not fit its read"));
        }
        let combined_keys =
            lists.iter().filter_map(Value::as_array).flatten().filter_map(Value::as_doc).count();
        let mut lists = lists.iter().cloned();
        let mut next = || lists.next().unwrap_or(list![]);
        // Folded away with an empty list, a filter that the server would refuse would pass unnoticed.
        let unfolded = |filter| match filter {
            Filter::Const(false) if can_be_refused(&selection.common) => {
                Filter::Field("_id".to_owned(), Test::In(list![]))
            }
            other => other,
        };
        let ids = (survey == Survey::Candidates).then(|| unfolded(Filter::field("_id", Test::In(next()))));
        let by_keys = |id| {
            let keys = next().as_array().unwrap_or_default().to_vec();
            let holds = unfolded(self.access.relation(id).config.has_one_of(keys));
            Ok((id, if self.access.is_collated { holds.exact("")? } else { holds }))
        };
        let held: BTreeMap<RelationId, Filter> =
            selection.relations().into_iter().map(by_keys).collect::<Result<_>>()?;
        let resolve = |filter: &Filter| filter.with_relations(|id| held.get(&id).cloned());
        let mut condition = resolve(&selection.condition());
        if combined_keys > MOST_MERGED_KEYS
            && selection.window.limit.is_some()
            && matches!(condition, Filter::Or(_))
        {
            // Of an `$or` that stands alone, the server plans each branch by itself, and never tries the index of the sort.
            condition = Filter::and([
                condition,
                Filter::Field("_id".to_owned(), Test::Not(vec![Test::Size(0.into())])),
            ]);
        }
        let masks =
            if condition == Filter::FALSE { Masks::of(&[]) } else { selection.masks().with_tests(resolve) };

        let mut plan = Plan::of(Node::Scan { collection: selection.collection.to_owned() });
        if let Some(ids) = ids {
            // The barrier keeps the server to the index on `_id`.
            plan = plan.then(Node::Filter(ids)).then(Node::Barrier);
            plan.push(Node::KeepSifted(checked.into_iter().map(|id| (id, Some(next()))).collect()));
        }
        let chosen = plan.followed_by(self.documents(&condition, &selection.window));
        Ok(chosen.then(output_node(&selection.output, masks)))
    }
}

/// The relations for which a key that the candidates did not have could mean a ban, or another mask.
fn checked(selection: &Selection) -> Vec<RelationId> {
    selection.relations().into_iter().filter(|id| !selection.can_overlook(*id)).collect()
}

/// Whether it has parts that only the server checks.
fn can_be_refused(filter: &Filter) -> bool {
    let is_pattern = |value: &Value| value.is_kind(Kind::Regex) || value.is_kind(Kind::Syntax);
    !filter.leaves().into_iter().all(|leaf| {
        matches!(leaf, Filter::Field(_, Test::Compare(_, value) | Test::In(value)) if !value.contains(&is_pattern))
    })
}
