//! A guarded read may ask the server some things before it sends its pipeline. This decides what comes next.

use crate::error::Result;
use crate::plan::choose::preflight::{Attempt, PlannedSurvey};
use crate::plan::indexes::Indexes;
use crate::plan::{Plan, Planner, Selection};
use crate::protocol::{GuardedRead, Survey};

/// What must be sent before the read's own pipeline.
pub enum Ahead {
    ListIndexes,
    /// It takes the place of the pipeline.
    Estimate,
    /// The attempt takes its place, if the whole read allows that.
    Survey(Survey, PlannedSurvey, Option<Attempt>),
}

/// The plan for the documents that the read starts from, or for now a stand-in and what to send first.
pub fn select(
    planner: Planner,
    selection: &Selection,
    request: &GuardedRead,
) -> Result<(Plan, Option<Ahead>)> {
    let indexes = request.indexes.0.as_array().map(Indexes::parse);
    let planner = Planner { indexes: indexes.as_ref(), ..planner };
    if let Some((survey, lists)) = request.survey.zip(request.answer.0.as_array()) {
        return Ok((planner.surveyed(selection, survey, lists)?, None));
    }
    let ahead = |ahead| Ok((planner.scanning(selection), Some(ahead)));
    if request.indexes.get().is_none() && planner.could_use_indexes(selection) {
        return ahead(Ahead::ListIndexes);
    }
    let next = match request.survey {
        None => Some(Survey::FewKeys),
        Some(Survey::FewKeys) => Some(Survey::Candidates),
        Some(Survey::Candidates) => None,
    };
    // In a transaction, an error would end it.
    let surveyor = Planner { may_fail: planner.may_union, ..planner };
    let planned =
        next.filter(|_| request.may_survey).and_then(|next| Some((next, surveyor.survey(selection, next)?)));
    match planned {
        Some((next, planned)) => match planner.attempt(selection).filter(|_| next == Survey::FewKeys) {
            Some((attempt, plan)) => Ok((plan, Some(Ahead::Survey(next, planned, Some(attempt))))),
            None => ahead(Ahead::Survey(next, planned, None)),
        },
        None if request.survey.is_some() => {
            let again = Planner { thresholds: planner.thresholds.raised(), is_second_try: true, ..planner };
            Ok((again.select(selection), None))
        }
        None => Ok((planner.select(selection), None)),
    }
}
