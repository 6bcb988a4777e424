//! A guarded read may ask the server some things before it sends its pipeline. This decides what comes next.

use super::Reader;
use super::hint::Hint;
use crate::access::lookups::{Lookups, Step};
use crate::error::Result;
use crate::filter::{Filter, RelationId};
use crate::plan::choose::Phase;
use crate::plan::choose::known_keys::MOST_MENTIONS;
use crate::plan::choose::preflight::Preflight;
use crate::plan::indexes::Indexes;
use crate::plan::row::KEY_SETS_VARIABLE;
use crate::plan::{Node, Plan, Planner, Selection, Strategy, emit, inline};
use crate::protocol::{GuardedRead, IndexHint, NextCommand};
use crate::value::{Value, is_short};
use std::collections::BTreeSet;

/// What is sent before the read's own pipeline, or in its place. The read's plan is then a stand-in that must not be sent.
pub enum Ahead {
    ListIndexes,
    Estimate,
    Preflight(Box<Preflight>),
}

/// The server runs a join's view once for each row. So the user's keys are fetched once, ahead of the read, and listed in it.
pub struct JoinedKeys {
    wanted: BTreeSet<RelationId>,
    mentions: usize,
    /// Leads to the shards of the documents that the read starts from.
    routing: Filter,
    /// The read starts from one document, whose joins cost less than a command.
    has_one_row: bool,
}

impl JoinedKeys {
    pub fn of(planner: &Planner, start: &Selection) -> JoinedKeys {
        let has_one_row = start.window.limit.is_some_and(|limit| limit.is_at_most(1))
            || start.common.required_values("_id").is_some_and(|ids| is_short(ids, 1));
        JoinedKeys { wanted: BTreeSet::new(), mentions: 0, routing: planner.routing(start), has_one_row }
    }
}

impl Reader<'_> {
    pub(super) fn allows_tentative(&self, query: Option<&Value>) -> bool {
        // Gathered rows lose their metadata.
        let is_in_the_way = |part: &Value| {
            part.get("$meta").is_some() || part.as_str().is_some_and(|text| text.contains(KEY_SETS_VARIABLE))
        };
        self.guarded.is_some_and(|request| request.may_be_tentative)
            && self.options.strategy == Strategy::Auto
            // An error would end a transaction. A shard's index has the values of documents that have moved away.
            && !self.options.in_transaction
            && self.access.sharding.cluster.is_none()
            && !query.is_some_and(|query| query.contains(&is_in_the_way))
    }

    pub(super) fn may_gather_rows(&self) -> bool {
        let has_one_row = self.joined_keys.as_ref().is_some_and(|joined| joined.has_one_row);
        self.may_be_tentative && self.depth == 0 && !has_one_row
    }

    /// The plan for the documents that the read starts from. It notes what to send first.
    pub(super) fn select_guarded(&mut self, selection: &Selection, request: &GuardedRead) -> Result<Plan> {
        let indexes = request.indexes.0.as_array().map(Indexes::parse);
        let sole_selection = (!request.read.user.reaches_all).then_some(selection);
        let planner = Planner { indexes: indexes.as_ref(), sole_selection, ..self.planner() };
        let answered = match request.batch.as_ref().and_then(|answer| answer.0.as_array()) {
            Some(lists) => Some(planner.after_batch(selection, lists)?),
            None => planner.by_known_keys(selection)?,
        };
        if let Some(plan) = answered {
            self.has_answer = true;
            return Ok(plan);
        }
        let is_left = |next: &Preflight| !next.relations.is_empty() || request.batch.is_none();
        let (plan, ahead) = if request.indexes.get().is_none() && planner.could_use_indexes(selection) {
            (planner.scanning(selection), Some(Ahead::ListIndexes))
        } else if request.may_preflight
            && let Some(next) = planner.next_preflight(selection).filter(is_left)
        {
            let with_read = next.with_read.as_ref().map(|(_, plan)| plan.clone());
            (with_read.unwrap_or_else(|| planner.scanning(selection)), Some(Ahead::Preflight(Box::new(next))))
        } else {
            let phase = if planner.has_many(&selection.relations()) { Phase::Retry } else { Phase::Pipeline };
            (Planner { phase, ..planner }.select(selection), None)
        };
        self.ahead = ahead;
        Ok(plan)
    }

    /// For a view that runs once for each row: its selection, with the keys that are known by now listed.
    pub(super) fn with_joined_keys<'s>(
        &mut self,
        selection: &Selection<'s>,
    ) -> Result<Option<Selection<'s>>> {
        let may_list = self.guarded.is_some_and(|request| request.may_preflight)
            && self.options.strategy == Strategy::Auto
            && !self.options.is_collated
            && self.planner().may_list_keys(selection);
        let Some(joined) = self.joined_keys.as_mut().filter(|_| may_list) else { return Ok(None) };
        joined.mentions += selection.mentions();
        if joined.mentions > MOST_MENTIONS || (joined.has_one_row && self.depth == 1) {
            return Ok(None);
        }
        joined.wanted.extend(selection.relations());
        self.planner().with_known_keys(selection).map(Some)
    }

    /// One command asks for the keys of the joins, and for those that the read's own start has asked for.
    fn joins_preflight(&self, source: &str) -> Option<Preflight> {
        let JoinedKeys { wanted, routing, .. } = self.joined_keys.as_ref()?;
        let asking_for = |ids: &BTreeSet<_>| self.planner().keys_preflight(ids, source, routing.clone());
        let for_joins = asking_for(wanted)?;
        match &self.ahead {
            Some(Ahead::Preflight(own)) => asking_for(&(wanted | &own.relations)).or(Some(for_joins)),
            None => Some(for_joins),
            Some(_) => None,
        }
    }

    /// `plan` is what [`Reader::plan`] gave for the collection `source`.
    pub fn next_command(self, source: &str, mut plan: Plan, lookups: &mut Lookups) -> Step<NextCommand> {
        if let Some(preflight) = self.joins_preflight(source) {
            return Ok(NextCommand::Preflight(preflight.command(&self.access)?));
        }
        let follows_batch = self.has_answer && self.guarded.is_some_and(|request| request.batch.is_some());
        Ok(match self.ahead {
            Some(Ahead::ListIndexes) => NextCommand::ListIndexes,
            Some(Ahead::Estimate) => NextCommand::Estimate,
            Some(Ahead::Preflight(preflight)) => {
                plan.nodes.retain(|node| !matches!(node, Node::RequireSimpleCollation));
                // A hint cannot reach the sub-pipeline in which the read would run.
                let may_combine = self.hint == Hint::Dropped && plan.cannot_fail();
                let Some((few, _)) = preflight.with_read.as_ref().filter(|_| may_combine) else {
                    return Ok(NextCommand::Preflight(preflight.command(&self.access)?));
                };
                let both =
                    Node::FetchIfFew { collection: source.to_owned(), few: few.clone(), documents: plan };
                let stages = emit::stages(&Plan::of(both).then(Node::RequireSimpleCollation), &self.access)?;
                NextCommand::PreflightAndRead { relations: preflight.numbers(), pipeline: stages.into() }
            }
            None if self.has_answer && plan.gives_nothing() && self.hint != Hint::Unknown => {
                NextCommand::Nothing
            }
            None => NextCommand::Pipeline {
                hint: self.hint.to_send(plan.scans() && !follows_batch).map(IndexHint),
                pipeline: inline::stages(source, plan.finished(), &self.access, lookups)?.into(),
                text_check: self.text_check,
                is_tentative: self.is_tentative,
            },
        })
    }
}
