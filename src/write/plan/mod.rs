//! How a write finds its documents: by its own statement, or by a read that the check then judges.

pub mod direct;
mod select;

use super::update::Operation;
use super::{Change, Write};
use crate::access::cases::{self, Case};
use crate::access::lookups::{Lookups, Step};
use crate::access::sharding::bounds_on;
use crate::budget::Weigh;
use crate::error::{Code, Result};
use crate::filter::{Comparator, Filter, Test};
use crate::mask::Mask;
use crate::plan::emit::stage::one_row;
use crate::plan::indexes::Indexes;
use crate::plan::{Output, Planner, Selection};
use crate::protocol::*;
use crate::query::access_filter::with_keys;
use crate::query::hint::Hint;
use crate::query::restrict::{Residual, restrict};
use crate::value::Value;
use direct::Direct;

/// A heavier filter is not repeated in each statement. The values that passed it become preconditions instead.
pub const HEAVIEST_CARRIED: usize = 500;

/// What a plan may depend on besides its request. One that depends on neither can be remembered.
pub enum Data<'l> {
    None,
    Slots,
    /// The user's keys can be fetched too, and written into a direct statement.
    SlotsAndKeys(Lookups<'l>),
}

impl Write<'_> {
    fn restricted(&self) -> Result<(Selection<'_>, Residual, Hint)> {
        let cases = self.cases();
        let hint = Hint::judge(self.request.hint.get(), self.listing(), &cases::shown_by_all(&cases));
        let (selection, residual) = restrict(&self.access, &self.collection.name, cases, self.read.clone())?;
        Ok((selection, residual, hint))
    }

    /// A plan is made as for a server that allows joins. Where it does not, [`Write::select_with_keys`] follows.
    pub fn plan(&self, data: Data) -> Step<PlannedWrite> {
        let (selection, residual, hint) = self.restricted()?;
        self.refuse_masked_first_match(&selection, &residual)?;
        if self.awaits_listing || (hint == Hint::Undecided && !self.request.in_transaction()) {
            return Ok(PlannedWrite::NeedsIndexes);
        }
        let indexes = self.request.indexes.0.as_array().map(Indexes::parse);
        let planner = self.planner(indexes.as_ref());
        let may_put_array = self.must_check_arrays();
        let mut direct = self.direct(&selection, &residual);
        if matches!(direct, Some(Direct::WithKeys(_))) && !self.request.is_many() && !may_put_array {
            // Without masks, it has only the relations that choose the documents.
            let choosing = Selection { output: Output::Count, ..selection.clone() };
            let relations = choosing.condition().relations();
            let known_keys = self.request.keys.0.as_array().unwrap_or_default();
            let planner = Planner { known_keys, ..planner };
            direct = if !planner.may_list_keys(&choosing) || planner.has_many(&relations) {
                None
            } else if planner.are_listed(&relations) {
                Some(Direct::All(cases::condition(&planner.with_known_keys(&choosing)?.cases)))
            } else if let Some(preflight) =
                planner.keys_preflight(&relations, choosing.collection, planner.routing(&choosing))
                && preflight.relations.is_subset(&relations)
            {
                return Ok(PlannedWrite::NeedsKeys(preflight.command(&self.access)?));
            } else {
                // A check takes fewer commands than a preflight for each hop would.
                None
            };
        }

        let needs_data = match direct {
            Some(Direct::WithKeys(_)) => may_put_array || !self.is_invalid_upsert(),
            // The values that an update sets can show that it puts no array at a key.
            Some(_) => may_put_array && matches!(self.change, Change::Update(_)) && !self.is_invalid_upsert(),
            None => false,
        };
        if needs_data && matches!(data, Data::None) {
            return Ok(PlannedWrite::NeedsData);
        }

        let statement = |by_role| self.direct_statement(&selection, by_role, &hint);
        let (shown, routing) = (cases::shown_by_all(&selection.cases), planner.routing(&selection));
        let matching = match (direct.filter(|_| !may_put_array), data) {
            _ if self.is_invalid_upsert() => Matching::Nothing,
            (Some(Direct::All(by_role)), _) => Matching::Direct { direct: statement(by_role) },
            (Some(Direct::WithKeys(by_role)), Data::SlotsAndKeys(mut lookups)) => {
                let by_role = with_keys(&self.access, self.collection, &by_role, &mut lookups)?;
                Matching::Direct { direct: statement(by_role) }
            }
            _ if self.request.indexes.get().is_none() && planner.could_use_indexes(&selection) => {
                return Ok(PlannedWrite::NeedsIndexes);
            }
            (Some(Direct::Some(by_role)), _) => Matching::DirectThenChecked {
                direct: statement(by_role),
                select: self.select(planner, selection, residual, &hint, &mut Lookups(&[]))?,
            },
            _ => Matching::Checked {
                select: self.select(planner, selection, residual, &hint, &mut Lookups(&[]))?,
            },
        };
        Ok(PlannedWrite::Ready { plan: self.plan_around(matching, shown, &hint, routing).into() })
    }

    /// See [`WritePlan::routing`]. It asks for an `_id` that is an empty array, which the index rules out at once.
    fn empty_routing(&self, routing: Filter) -> Option<Doc> {
        let is_of_use = self.access.sharding.cluster.is_some() && !matches!(routing, Filter::Const(_));
        let any_id =
            routing.required_values("_id").is_none().then_some(Test::Compare(Comparator::Eq, Value::Null));
        let no_id = any_id.into_iter().chain([Test::Size(0.into())]).map(|test| Filter::field("_id", test));
        is_of_use.then(|| Doc(Filter::and([routing].into_iter().chain(no_id)).to_query()))
    }

    /// `shown` is what all of the roles that it can match show.
    fn plan_around(&self, matching: Matching, shown: Mask, hint: &Hint, routing: Filter) -> WritePlan {
        let is_hidden = |root: &str| !shown.shows(root);
        let (reads_hidden, may_be_malformed) = match &self.change {
            Change::Update(update) => (
                update.changes().flat_map(Operation::dependent_roots).any(is_hidden),
                update.may_be_malformed(),
            ),
            // A pipeline runs on the stored document only where it reads nothing hidden.
            other => (false, matches!(other, Change::Pipeline(_))),
        };
        let mut stamps = self.collection.stamps.update.iter();
        WritePlan {
            matching,
            projection: (self.request.returns() != Returns::Nothing).then(|| self.planned_projection()),
            counts_matched_as_modified: !self.is_delete() && stamps.any(|(root, _)| is_hidden(root)),
            redaction: Redaction::Change { reads_hidden, shown },
            may_be_malformed,
            by_id: self.by_id().filter(|_| *hint != Hint::Unknown && !self.is_invalid_upsert()),
            routing: self.empty_routing(routing),
        }
    }

    /// `$` goes by the statement's filter, which cannot hold a test that only the masked document can answer.
    fn refuse_masked_first_match(&self, selection: &Selection, residual: &Residual) -> Result<()> {
        let needs_mask = |leaf: &Filter| {
            matches!(leaf, Filter::Field(..))
                && !cases::admitted(&selection.cases).all(|case| case.can_rewrite(leaf))
        };
        if self.uses_first_match() && residual.filter.leaves().into_iter().any(needs_mask) {
            let message = "$ cannot go by a condition on a field that is partly hidden; name the shown paths, as in $elemMatch";
            return Err(Code::UnsafeQuery.at("filter", message));
        }
        Ok(())
    }

    /// The parts of the caller's filter, `_id` aside, that a statement can carry under this mask, and the rest.
    pub(super) fn split_filter(&self, mask: &Mask) -> (Filter, Filter) {
        let (_, own) = self.read.filter.split(is_on_id);
        let is_light = own.weight() <= HEAVIEST_CARRIED || self.uses_first_match();
        // No precondition can stand in for it.
        let reads_all = |part: &Filter| part.opaques().any(|opaque| opaque.reads.whole_document);
        // The text index may have been rebuilt by the time of the statement.
        let is_safe =
            |part: &Filter| mask.reads_alike(part) && !(self.text_check.is_some() && part.uses("$text"));
        mask.rewrite_for_stored(&own).split(|part| is_safe(part) && (is_light || reads_all(part)))
    }

    fn by_id(&self) -> Option<ById> {
        let (on_id, rest) = self.read.filter.split(is_on_id);
        // `verify` is told of each document that has passed the check, so the statement must not pass it over.
        if self.collection.has_verify && rest != Filter::TRUE {
            return None;
        }
        let Filter::Field(field, Test::Compare(Comparator::Eq, id @ Value::Slot(_))) = on_id else {
            return None;
        };
        let is_carried = |case: &Case| case.masks().all(|mask| self.split_filter(mask).1 == Filter::TRUE);
        // A pipeline can fail, so it may run only on a document that is known to match.
        let can_wait =
            || !matches!(self.change, Change::Pipeline(_)) && cases::admitted(&self.cases()).all(is_carried);
        let is_whole_filter = rest == Filter::TRUE;
        let bounds = bounds_on(&rest, |field| self.shard_key.contains(&field));
        let on_shard_key = (!matches!(bounds, Filter::Const(_))).then(|| Doc(bounds.to_query()));
        (field == "_id" && !(self.access.is_collated && id.is_text()) && (is_whole_filter || can_wait()))
            .then_some(ById { id: Id(id), is_whole_filter, on_shard_key })
    }

    fn planned_projection(&self) -> PlannedProjection {
        if self.projection.is_plain() {
            let (keeps, paths) = self.projection.as_paths();
            return PlannedProjection::Plain { mask: Mask::of_projection(keeps, paths) };
        }
        let stages = self.projection.stages(&self.collection.name, self.access.sharding).into();
        PlannedProjection::Computed { start: one_row().into(), stages }
    }
}

fn is_on_id(filter: &Filter) -> bool {
    filter.opaques().next().is_none() && filter.roots().into_iter().eq(["_id"])
}
