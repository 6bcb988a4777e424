//! What update operators do to one stored document.

use super::row::{Row, owned};
use crate::budget::{Budget, Weigh};
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::path;
use crate::protocol::{Isolation, Issue, Returns};
use crate::write::field_paths::refusals;
use crate::write::update::apply::{Applier, LEADING_ZEROS, MOST_STEPS};
use crate::write::update::{Operation, Operator, Update};
use crate::write::{Write, includes};
use std::collections::BTreeSet;

impl Write<'_> {
    pub(super) fn check_operators(&self, update: &Update, row: &mut Row) -> Result<()> {
        let (effective, named) = (row.effective.clone(), &self.collection.named);
        (row.effect.paths, row.effect.touched) = (self.paths.clone(), owned(update.roots()));
        let lacks_some = |permissions| !refusals(&self.paths, permissions).is_empty();
        let mut hidden_reads = update.hidden_reads(&effective.mask, named, None);
        let of_each = effective.roles().map(|role| &role.permissions);
        let is_in_doubt = !hidden_reads.is_empty() || of_each.chain([&effective.permissions]).any(lacks_some);
        if !self.ambiguous_roots.is_empty() && is_in_doubt {
            row.read_as_precondition(&self.ambiguous_roots)?;
            let view = row.stored.view(&effective.mask, &self.ambiguous_roots)?;
            let view = Some((&view, &effective.mask));
            row.effect.paths = update.paths(self.collection, view);
            hidden_reads = update.hidden_reads(&effective.mask, named, view);
        }
        row.effect.issues = refusals(&row.effect.paths, &effective.permissions);
        row.effect.issues.extend(hidden_reads);
        let steps = [
            Self::refuse_computing_in_elements,
            Self::refuse_hidden_elements,
            Self::note_paths_at_risk,
            Self::note_referred,
            Self::work_out_result,
        ];
        for step in steps {
            if !row.is_refused() {
                step(self, update, row)?;
            }
        }
        Ok(())
    }

    /// Elements are judged by the result, so this must come before that is worked out. Otherwise a failure,
    /// such as an overflow, would tell of a hidden value in another user's element.
    fn refuse_computing_in_elements(&self, update: &Update, row: &mut Row) -> Result<()> {
        let mask = &row.effective.clone().mask;
        let computes = |operation: &&Operation| {
            !matches!(operation.operator, Operator::Set | Operator::Unset)
                && operation.reads_hidden(mask, &self.collection.named)
        };
        let is_inside =
            |field: &str| update.changes().filter(computes).any(|one| path::overlap(one.names(), field));
        let reason = "a hidden part of an element can only be set or unset";
        row.deny(reason, |role| role.elements.iter().any(|(field, _)| is_inside(field)));
        row.refuse_ungranted();
        Ok(())
    }

    fn refuse_hidden_elements(&self, update: &Update, row: &mut Row) -> Result<()> {
        let (filter, mask) = (self.first_match_filter(row), &row.effective.clone().mask);
        let (plain, mut matched) = (update.positions(mask), update.first_match_positions(mask, &filter));
        let mut roots = if matched.is_empty() { BTreeSet::new() } else { filter.roots() };
        roots.extend(plain.iter().chain(&matched).map(|one| one.array[0]));
        row.read_as_precondition(&roots)?;
        matched.retain(|one| !one.is_matched_alone(&row.before.document, &filter));
        let refused =
            plain.iter().chain(&matched).find(|one| one.includes_hidden(&row.before.document, mask));
        let issue = "the position is not the same in the stored array; use an array filter on a shown field, or $pull";
        row.effect.issues.extend(refused.map(|one| Issue::of_field(one.field, issue)));
        Ok(())
    }

    /// Works out as much of the result as the check needs, and notes what only the server can tell.
    fn work_out_result(&self, update: &Update, row: &mut Row) -> Result<()> {
        row.effect.is_rejudged = self.rejudges(row, &row.effect.touched);
        let mut judged = owned(self.judged_roots(row));
        judged.extend(row.effect.paths_at_risk.iter().map(|field| path::root(field).to_owned()));
        // A hidden field is tried out here first, because the server's error would quote its value.
        let decides = |operation: &Operation| {
            operation.roots().any(|root| judged.contains(root))
                || operation.reads_hidden(&row.effective.mask, &self.collection.named)
        };
        let (previewed, returns_result) = (self.previewed_roots(), self.request.returns() == Returns::After);
        let is_shown_later = |operation: &Operation| {
            // JavaScript shows a schema the caller's own value for a field that is set whole.
            (self.collection.needs_result()
                && !(operation.operator == Operator::Set && operation.overwrites()))
                || (returns_result && operation.roots().any(|root| includes(&previewed, root)))
        };
        let needed = update.with_same_roots(|operation| decides(operation) || is_shown_later(operation));
        let deciding = update.with_same_roots(decides);
        let has_optional = needed.len() > deciding.len();
        row.effect.worked_out = roots_of(&needed);
        row.effect.steps = 10 * update.operations.len();

        row.effect.needs_server = match self.request.isolation {
            Isolation::FewestPreconditions if has_optional => {
                Some(Code::UnknownOutcome.at("update", "other writers keep changing the document"))
            }
            _ => self.apply(update, &needed, &judged, row)?,
        };
        if row.effect.needs_server.is_none() {
            return Ok(());
        }
        if has_optional && self.apply(update, &deciding, &judged, row)?.is_none() {
            row.effect.unresolved = &roots_of(&needed) - &roots_of(&deciding);
        } else {
            (row.effect.after, row.effect.unresolved) = (row.before.document.clone(), roots_of(&needed));
        }
        row.effect.affects_role = !row.effect.unresolved.is_disjoint(&judged);
        // The results are read back later, and may be as large.
        row.effect.steps += 10 * (row.stored.count_values(&row.effect.unresolved) + self.request_bytes / 16);
        Ok(())
    }

    /// Puts the result of these operations into the row, or gives the reason why that needs the server.
    fn apply(
        &self,
        update: &Update,
        operations: &[&Operation],
        judged: &BTreeSet<String>,
        row: &mut Row,
    ) -> Result<Option<Error>> {
        let mut timed = operations.iter().filter(|one| one.operator == Operator::CurrentDate);
        if let Some(timed) = timed.find(|one| judged.contains(path::root(one.path))) {
            let reason = "a role depends on the field, and the server's clock is unknown; use $set";
            return Ok(Some(timed.needs_server(reason)));
        }
        let filter = self.first_match_filter(row);
        let mut read: BTreeSet<&str> = operations.iter().flat_map(|one| one.dependent_roots()).collect();
        if !operations.is_empty() {
            read.extend(filter.roots());
        }
        row.read(&read)?;
        let applier = self.applier(update, &filter, &row.stored.budget);
        let applied = applier.apply(&row.before.document, operations);
        row.effect.steps += applier.steps.spent() + filter.weight();
        match applied {
            Ok(after) => {
                row.effect.after = after;
                row.effect.require_unchanged(read);
                Ok(None)
            }
            Err(error) => {
                let mut failed = operations.iter().filter(|one| one.at == error.path);
                let is_hidden =
                    failed.any(|one| one.reads_hidden(&row.effective.mask, &self.collection.named));
                unless_final(error, is_hidden).map(Some)
            }
        }
    }

    /// The filter that decides which element `$` stands for.
    fn first_match_filter(&self, row: &Row) -> Filter {
        if self.uses_first_match() {
            row.effective.mask.rewrite_for_stored(&self.read.filter)
        } else {
            Filter::TRUE
        }
    }

    pub(super) fn applier<'w>(
        &'w self,
        update: &'w Update,
        filter: &'w Filter,
        values: &'w Budget,
    ) -> Applier<'w> {
        let steps = Budget::new(MOST_STEPS, "");
        Applier { update, filter, slots: self.slots, is_collated: self.access.is_collated, values, steps }
    }
}

fn roots_of(operations: &[&Operation]) -> BTreeSet<String> {
    owned(operations.iter().flat_map(|operation| operation.roots()))
}

/// Gives the error back if a trial should decide instead, and otherwise fails with it. Even an update that
/// cannot be applied goes to the server, which has the right code for it. But its error for a hidden field
/// would tell more than ours.
pub fn unless_final(error: Error, is_about_hidden: bool) -> Result<Error> {
    match error.code {
        Code::UnknownOutcome => Ok(error),
        Code::InvalidQuery if !is_about_hidden && error.message != LEADING_ZEROS => Ok(error),
        _ => Err(error),
    }
}
