//! A guarded read may ask the server some things before it sends its pipeline. This decides what comes next.

use super::Reader;
use super::hint::Hint;
use crate::access::lookups::{Lookups, Step};
use crate::error::Result;
use crate::plan::choose::Phase;
use crate::plan::choose::preflight::Preflight;
use crate::plan::indexes::Indexes;
use crate::plan::{Node, Plan, Planner, Selection, emit, inline};
use crate::protocol::{FastPath, GuardedRead, IndexHint, NextCommand};

/// What is sent before the read's own pipeline, or in its place. The read's plan is then a stand-in that must not be sent.
pub enum Ahead {
    ListIndexes,
    Estimate,
    Preflight(Box<Preflight>),
}

/// The plan for the documents that the read starts from, and what to send first.
pub fn select(
    planner: Planner,
    selection: &Selection,
    request: &GuardedRead,
) -> Result<(Plan, Option<Ahead>)> {
    let indexes = request.indexes.0.as_array().map(Indexes::parse);
    let planner = Planner { indexes: indexes.as_ref(), ..planner };
    if let Some((kind, lists)) = request.preflight.zip(request.answer.0.as_array()) {
        return Ok((planner.after_preflight(selection, kind, lists)?, None));
    }
    if request.indexes.get().is_none() && planner.could_use_indexes(selection) {
        return Ok((planner.scanning(selection), Some(Ahead::ListIndexes)));
    }
    if let Some(next) =
        request.may_preflight.then(|| planner.next_preflight(selection, request.preflight)).flatten()
    {
        let plan =
            next.with_read.as_ref().map_or_else(|| planner.scanning(selection), |(_, plan)| plan.clone());
        return Ok((plan, Some(Ahead::Preflight(Box::new(next)))));
    }
    let phase = if request.preflight.is_some() { Phase::Retry } else { Phase::Pipeline };
    Ok((Planner { phase, ..planner }.select(selection), None))
}

impl Reader<'_> {
    /// `plan` is what [`Reader::plan`] gave for the collection `source`.
    pub fn next_command(self, source: &str, mut plan: Plan, lookups: &mut Lookups) -> Step<NextCommand> {
        let stages = |plan: &Plan| emit::stages(plan, &self.access).map(Into::into);
        let last = self.guarded.and_then(|request| request.preflight);
        Ok(match self.ahead {
            Some(Ahead::ListIndexes) => NextCommand::ListIndexes,
            Some(Ahead::Estimate) => NextCommand::Estimate,
            Some(Ahead::Preflight(preflight)) => {
                plan.nodes.retain(|node| !matches!(node, Node::RequireSimpleCollation));
                // A hint cannot reach the sub-pipeline in which the read would run.
                match preflight
                    .with_read
                    .as_ref()
                    .filter(|_| self.hint == Hint::Dropped && plan.cannot_fail())
                {
                    Some((few, _)) => {
                        let both = Plan::of(Node::FetchIfFew {
                            collection: source.to_owned(),
                            few: few.clone(),
                            documents: plan,
                        });
                        NextCommand::PreflightAndRead {
                            kind: preflight.kind,
                            pipeline: stages(&both.then(Node::RequireSimpleCollation))?,
                        }
                    }
                    None => NextCommand::Preflight(preflight.command(&self.access)?),
                }
            }
            None if last.is_some() && plan.gives_nothing() && self.hint != Hint::Unknown => {
                NextCommand::Nothing
            }
            None => NextCommand::Pipeline {
                hint: self.hint.to_send(plan.scans() && last != Some(FastPath::BatchProbe)).map(IndexHint),
                pipeline: inline::stages(source, plan.finished(), &self.access, lookups)?.into(),
                text_check: self.text_check,
            },
        })
    }
}
