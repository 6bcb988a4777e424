//! How a write chooses its documents: in the statement itself, or by a read that the check then judges.

use super::demands::refusals;
use super::pipeline::Pipeline;
use super::{Change, Write, statement};
use crate::access::cases::{self, Case};
use crate::access::lookups::{Lookups, Step};
use crate::access::{self, live};
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::error::{Code, Result};
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::judge::in_batches;
use crate::mask::Mask;
use crate::path;
use crate::plan::emit::stage::{one_row, replace_with};
use crate::plan::emit::{self, collation};
use crate::plan::indexes::Indexes;
use crate::plan::row::DOCUMENT;
use crate::plan::window::Window;
use crate::plan::{Node, Output, Plan, Planner, Selection};
use crate::protocol::*;
use crate::query::access_filter::with_keys;
use crate::query::hint::Hint;
use crate::query::restrict::{Residual, restrict};
use crate::value::order::ValueSet;
use crate::value::slots::read_documents;
use crate::value::{Value, doc};
use bson::Bson;
use std::collections::BTreeSet;

/// What a plan may depend on besides its request. One that depends on neither can be remembered.
pub enum Data<'l> {
    None,
    Slots,
    /// The user's keys can be fetched too, and written into a direct statement.
    SlotsAndKeys(Lookups<'l>),
}

impl Write<'_> {
    pub fn plan(&self, mut data: Data) -> Step<PlannedWrite> {
        let reached = self.reached();
        let hint = Hint::judge(self.request.hint.get(), self.listing(), &cases::shown_by_all(&reached));
        let (selection, residual) =
            restrict(&self.access, &self.collection.name, reached, self.read.clone())?;
        if self.uses_first_match()
            && residual.filter.leaves().iter().any(|leaf| self.is_unsettled(leaf, &selection))
        {
            let message = "$ cannot go by a condition on a field that is partly hidden; name the shown paths, as in $elemMatch";
            return Err(Code::UnsafeQuery.at("filter", message).into());
        }
        let shown = cases::shown_by_all(&selection.cases);
        let direct = self.direct(&selection, &residual).filter(|_| !self.is_invalid_upsert());
        let is_direct_by_keys = matches!(&direct, Some((by_role, true)) if !by_role.is_local())
            && self.may_go_by_keys(&selection);
        let direct = direct.filter(|(by_role, _)| by_role.is_local() || is_direct_by_keys);
        // The values that an update sets can show that it puts no array at a key.
        let could_be_direct = direct.is_some()
            && (is_direct_by_keys || (self.must_check_arrays() && matches!(self.change, Change::Update(_))));
        let direct = match (direct.filter(|_| !self.must_check_arrays()), &mut data) {
            (Some((by_role, _)), Data::SlotsAndKeys(lookups)) if is_direct_by_keys => {
                Some((with_keys(&self.access, self.collection, &by_role, lookups)?, true))
            }
            (direct, _) => direct.filter(|_| !is_direct_by_keys),
        };
        let is_conclusive = self.is_invalid_upsert() || matches!(direct, Some((_, true)));
        let indexes = self.request.indexes.0.as_array().map(Indexes::parse);
        let planner = self.planner(indexes.as_ref());
        if self.awaits_listing || (hint == Hint::Undecided && !self.request.in_transaction()) {
            return Ok(PlannedWrite::NeedsIndexes);
        } else if could_be_direct && matches!(data, Data::None) {
            return Ok(PlannedWrite::NeedsData);
        } else if !is_conclusive
            && self.request.indexes.get().is_none()
            && planner.could_use_indexes(&selection)
        {
            return Ok(PlannedWrite::NeedsIndexes);
        }
        let direct = direct.map(|(by_role, _)| self.direct_statement(&selection, by_role, &hint));
        let select = || -> Result<Select> {
            let plan = self.select(planner, selection, residual, &hint)?;
            Ok(Select {
                pipeline: emit::stages(&plan, &self.access)?.into(),
                hint: hint.to_send(plan.scans() && self.only.is_none()).map(IndexHint),
                text_check: self.text_check.clone(),
            })
        };
        let matching = match (direct, is_conclusive) {
            (Some(direct), true) => Matching::Direct { direct },
            (Some(direct), false) => Matching::DirectThenChecked { direct, select: select()? },
            (None, false) => Matching::Checked { select: select()? },
            (None, true) => Matching::Nothing,
        };
        let stamps = &self.collection.stamps.update;
        let plan = WritePlan {
            matching,
            projection: (self.request.returns() != Returns::Nothing).then(|| self.planned_projection()),
            counts_matched_as_modified: !matches!(self.change, Change::Delete)
                && stamps.iter().any(|(root, _)| !shown.shows(root)),
            redaction: Redaction::Change {
                // A pipeline reaches the stored document only where it reads nothing hidden.
                reads_hidden: matches!(&self.change, Change::Update(update)
                    if update.dependent_roots().iter().any(|root| !shown.shows(root))),
                shown,
            },
            may_be_malformed: match &self.change {
                Change::Update(update) => update.may_be_malformed(),
                other => matches!(other, Change::Pipeline(_)),
            },
            by_id: self.by_id().filter(|_| hint != Hint::Unknown && !self.is_invalid_upsert()),
        };
        Ok(PlannedWrite::Ready { plan: plan.into() })
    }

    /// Those of `ids` that the write chooses, in this batch or in any other.
    pub(super) fn chosen_among(&self, ids: ValueSet, lookups: &mut Lookups) -> Step<Vec<Bson>> {
        let mut wanted = Vec::new();
        for batch in in_batches(ids, usize::MAX) {
            let mut read = self.read.clone();
            read.filter =
                Filter::and([read.filter, Filter::field("_id", Test::In(batch.into_iter().collect()))]);
            let (selection, residual) = restrict(&self.access, &self.collection.name, self.reached(), read)?;
            let plan = self.select(self.planner(None), selection, residual, &Hint::Dropped)?;
            let mut stages = emit::stages(&plan, &self.access)?;
            stages.push(replace_with(doc! { "_id" => format!("${DOCUMENT}._id") }));
            wanted.push(Wanted::Chosen { chosen: stages.into() });
        }
        let mut chosen = Vec::new();
        for answer in lookups.ask(wanted)? {
            chosen.extend(read_documents(answer)?.into_iter().filter_map(|mut row| row.remove("_id")));
        }
        Ok(chosen)
    }

    /// Whether only the masked document can answer this test of a field.
    fn is_unsettled(&self, leaf: &Filter, selection: &Selection) -> bool {
        matches!(leaf, Filter::Field(..)) && !cases::admitted(&selection.cases).all(|case| case.settles(leaf))
    }

    fn by_id(&self) -> Option<ById> {
        let (on_id, rest) = self.read.filter.split(statement::is_on_id);
        let Filter::Field(field, Test::Compare(Comparator::Eq, id @ Value::Slot(_))) = on_id else {
            return None;
        };
        let is_carried = |case: &Case| case.masks().all(|mask| self.split_filter(mask).1 == Filter::TRUE);
        // A pipeline can fail, so it may run only on a document that is known to match.
        let can_wait = || {
            !matches!(self.change, Change::Pipeline(_)) && cases::admitted(&self.reached()).all(is_carried)
        };
        let is_whole_filter = rest == Filter::TRUE;
        (field == "_id" && !(self.access.is_collated && id.is_text()) && (is_whole_filter || can_wait()))
            .then_some(ById { id: Id(id), is_whole_filter })
    }

    fn planned_projection(&self) -> PlannedProjection {
        if self.projection.is_plain() {
            let (keeps, paths) = self.projection.as_paths();
            return PlannedProjection::Plain { mask: Mask::of_projection(keeps, paths) };
        }
        PlannedProjection::Computed {
            start: one_row().into(),
            stages: self.projection.stages(&self.collection.name).into(),
        }
    }

    /// Those that the check must know of each chosen document.
    fn judged_relations(&self, selection: &Selection) -> BTreeSet<RelationId> {
        match self.collection.is_united() {
            true => access::relations(&self.roles),
            false => cases::relations(&selection.cases),
        }
    }

    /// Whether writing one document can change the role of another.
    fn reads_itself(&self, selection: &Selection) -> bool {
        self.judged_relations(selection).into_iter().any(|id| self.access.reaches(id, &self.collection.name))
    }

    fn has_delete_validator(&self) -> bool {
        live(&self.roles).any(|bound| bound.role.can_delete && bound.role.has_delete_validator)
    }

    /// What the roles ask of the documents that can be written unseen, and whether no others could be refused.
    fn direct(&self, selection: &Selection, residual: &Residual) -> Option<(Filter, bool)> {
        let is_plain = residual.is_empty()
            && selection.window.sort.is_empty()
            && self.request.returns() == Returns::Nothing;
        let whole = cases::condition(&selection.cases);
        if !is_plain || self.awaits_listing || self.text_check.is_some() {
            return None;
        }
        if matches!(self.change, Change::Delete) {
            let is_unjudged =
                || cases::deletable(&self.roles, |role| !role.has_delete_validator) == self.reached();
            return (!self.has_delete_validator() || is_unjudged()).then_some((whole, true));
        }
        if matches!(self.change, Change::Replace(_)) || self.uses_first_match() || self.collection.has_schema
        {
            return None;
        }
        let may_change_role = self.may_change_role();
        let unseen = cases::admitting(&self.roles, |role| {
            self.can_address(&role.permissions) && self.needs_no_check(role, may_change_role)
        });
        if unseen == self.reached() {
            return Some((whole, true));
        }
        // One document is all that is asked for, so any that may be written will do.
        let filter = Filter::and([whole, cases::condition(&unseen)]);
        (!self.request.is_many() && filter != Filter::FALSE).then_some((filter, false))
    }

    /// Whether an `updateMany` may be one statement that lists the user's keys, where a check would open a transaction.
    fn may_go_by_keys(&self, selection: &Selection) -> bool {
        let changes_grant = || {
            let mut relations = live(&self.roles).flat_map(|bound| &bound.role.relations);
            relations.any(|relation| {
                let roots = self.collection.granting_roots(relation);
                self.places.iter().any(|place| roots.contains(place[0].as_str()))
            })
        };
        !self.collection.is_atomic
            && matches!(self.request.cardinality, Cardinality::Many { only: None, is_streamed: false })
            && !self.request.in_transaction()
            && !matches!(self.change, Change::Delete)
            && !self.reads_itself(selection)
            && !changes_grant()
    }

    /// Whether an update touches, or could touch, a field that a role reads.
    pub(super) fn may_change_role(&self) -> bool {
        match &self.change {
            Change::Update(update) => !update.roots().is_disjoint(&self.role_roots),
            Change::Pipeline(Pipeline { named: Some(named), .. }) => !named.is_disjoint(&self.role_roots),
            _ => !self.role_roots.is_empty(),
        }
    }

    /// Whether the role may make the caller's update, as it is, to any of its documents.
    pub(super) fn needs_no_check(&self, role: &Role, may_change_role: bool) -> bool {
        let (mask, named) = (&role.mask, &self.collection.named);
        let may_leave = match &role.after {
            Some(after) => *after == Filter::TRUE && role.relations.is_empty(),
            None => role.allows_transfer || !may_change_role,
        };
        let may_make = || match &self.change {
            Change::Update(update) => {
                refusals(&self.places, &role.permissions).is_empty()
                    && !update.changes().any(|operation| operation.reads_hidden(mask, named))
                    && update.probes(mask, named).is_empty()
                    && update.counted(mask).is_empty()
            }
            Change::Pipeline(pipeline) => {
                let may_change = match &pipeline.named {
                    Some(_) => refusals(&self.places, &role.permissions).is_empty(),
                    None => role.permissions.allows_all(UPDATE),
                };
                may_change && pipeline.acts_alike(mask)
            }
            Change::Replace(_) | Change::Delete => false,
        };
        may_leave && role.update_validator.is_none() && !self.collection.has_schema && may_make()
    }

    fn direct_statement(&self, selection: &Selection, by_role: Filter, hint: &Hint) -> DirectStatement {
        let tests_collation = !self.access.is_collated
            && (by_role.compares_text() || selection.cases.iter().any(Case::compares_text));
        let may_lose_matches = tests_collation && by_role.can_lose_matches();
        let requirement = tests_collation.then(collation::require_simple_to_write);
        // The caller's own conditions stay in plain sight: a sharded cluster routes the write by them.
        let (indexed, others) = match selection.common.required_values("_id") {
            Some(_) if by_role != Filter::TRUE => (selection.common.clone(), Some(by_role.to_query())),
            _ => (Filter::and([selection.common.clone(), by_role]), None),
        };
        let filter = Doc(match others.into_iter().chain(requirement).collect::<Vec<_>>() {
            none if none.is_empty() => indexed.to_query(),
            others => doc! { "$and" => vec![indexed.to_query(), statement::unindexed(others)] },
        });
        DirectStatement { filter, hint: hint.to_send(true).map(IndexHint), tests_collation, may_lose_matches }
    }

    fn planner<'p>(&'p self, indexes: Option<&'p Indexes>) -> Planner<'p> {
        Planner {
            may_union: !self.request.in_transaction(),
            may_adapt: true,
            indexes,
            ..Planner::nested(&self.access)
        }
    }

    fn select(
        &self,
        planner: Planner,
        mut selection: Selection,
        residual: Residual,
        hint: &Hint,
    ) -> Result<Plan> {
        let reads_everything =
            residual.filter.opaques().any(|o| o.reads.whole_document || o.operator != "$expr");
        if reads_everything {
            let message =
                "a write's filter cannot sample, or read the whole document as $$ROOT and $jsonSchema do";
            return Err(Code::UnsafeQuery.at("filter", message));
        }
        let relations = self.judged_relations(&selection);
        selection.output = Output::Facts { relations, with_view: !residual.is_empty() };
        // In `_id` order, the cursor cannot meet a document again after the write has moved it in an index.
        if self.request.is_streamed() && !matches!(self.change, Change::Delete) {
            selection.window = in_id_order();
        }
        // A hint decides which document comes first, and reaches no sub-pipeline.
        let mut plan = if selection.common.uses("$text") || matches!(hint, Hint::Safe(_)) {
            planner.scanning(&selection)
        } else {
            planner.select(&selection)
        };
        if !residual.is_empty() {
            plan.push(Node::Barrier);
            plan.push(Node::ChooseByView { filter: residual.filter, window: residual.window });
        }
        if let Some(roots) = self.needed_roots(&selection) {
            plan.push(Node::KeepRoots(
                roots.into_iter().filter(|root| path::fault(root).is_none()).map(str::to_owned).collect(),
            ));
        }
        // No index serves this sort, so every role is decided before the first document is written.
        if self.request.is_streamed() && self.reads_itself(&selection) {
            plan.push(Node::Window(in_id_order()));
        }
        // The check itself compares strings, whatever the roles do.
        if !self.access.is_collated {
            plan.push(Node::RequireSimpleCollation);
        }
        Ok(plan)
    }

    /// The root fields that the check reads, or `None` for all of them.
    fn needed_roots(&self, selection: &Selection) -> Option<BTreeSet<&str>> {
        let mut roots = &self.role_roots | &self.read.filter.roots();
        roots.extend(self.ambiguous_roots.iter().chain(&["_id"]));
        if self.tries_projection() && self.projection.reads.can_fail {
            roots.extend(self.projected_roots()?);
        }
        match &self.change {
            Change::Delete if !self.has_delete_validator() => {}
            Change::Update(update) if !self.collection.has_schema => {
                let roles = || self.collection.roles.iter();
                roots.extend(roles().filter_map(|role| role.after.as_ref()).flat_map(Filter::roots));
                let shown = cases::shown_by_all(&selection.cases);
                if update.roots().iter().any(|root| roots.contains(root) || !shown.shows(root)) {
                    roots.extend(update.roots());
                }
                roots.extend(self.roots_at_risk());
                for validator in roles().filter_map(|role| role.update_validator.as_ref()) {
                    roots.extend(validator.fields.as_ref()?.iter().map(String::as_str));
                }
            }
            _ => return None,
        }
        Some(roots)
    }
}

fn in_id_order() -> Window {
    Window { sort: vec![("_id".to_owned(), 1.into())], ..Window::default() }
}
