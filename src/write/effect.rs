//! What an update or a replacement does to one stored document.

use super::applier::{Applier, MOST_STEPS};
use super::judge::Subject;
use super::positional::LEADING_ZEROS;
use super::stored::Stored;
use super::update::{Operation, Operator, Update};
use super::{Change, Returns, Write};
use crate::budget::{Budget, Weigh};
use crate::config::Role;
use crate::config::permissions::Mask;
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::path;
use crate::protocol::replies::{Issue, Replacement};
use bson::Document;
use std::collections::BTreeSet;

#[derive(Default)]
pub(super) struct Effect {
    pub issues: Vec<Issue>,
    pub touched: BTreeSet<String>,
    /// The result, in the root fields that the check depends on.
    pub after: Document,
    /// The touched root fields that `after` accounts for.
    pub worked_out: BTreeSet<String>,
    /// Why `after` lacks them so far. The server can still be asked.
    pub doubt: Option<Error>,
    /// How many steps that took.
    pub steps: usize,
    /// The role must be judged again on the result.
    pub is_rejudged: bool,
    /// The root fields that must still hold what the check saw.
    pub pinned: BTreeSet<String>,
    /// Of the root fields that this shows, the document must have gained none.
    pub closed: Option<Mask>,
    pub replacement: Option<Replacement>,
}

/// One chosen document, as the check goes on.
pub(super) struct Candidate<'r> {
    pub stored: Stored<'r>,
    /// The root fields that have been read of it.
    pub before: Subject,
    /// The index of its role.
    pub role: usize,
    pub effect: Effect,
}

impl Write<'_> {
    /// `before` gains the root fields that had to be read.
    pub(super) fn effect(&self, role: &Role, stored: &Stored, before: &mut Document) -> Result<Effect> {
        let mut effect = match &self.change {
            Change::Delete => Effect::default(),
            Change::Update(update) => self.updated(update, role, stored, before)?,
            Change::Replace(fields) => self.replaced(fields, role, stored, before)?,
        };
        if !matches!(self.change, Change::Delete) {
            effect.pin(self.judged_roots(role, effect.is_rejudged));
            match self.collection.validator_fields(role) {
                Some(Some(fields)) => effect.pin(fields),
                Some(None) => effect.pin_all(stored, Mask::EVERYTHING),
                None => {}
            }
        }
        if self.tries_projection() && self.projection.reads.can_fail {
            match self.projected_roots() {
                Some(roots) => effect.pin(roots),
                None => effect.pin_all(stored, Mask::EVERYTHING),
            }
        }
        Ok(effect)
    }

    pub(super) fn rejudges<'r>(&self, role: &Role, mut touched: impl Iterator<Item = &'r str>) -> bool {
        let must_get_role = !role.allows_transfer && role.after.is_none();
        (must_get_role || self.returns == Returns::After)
            && touched.any(|root| self.role_roots.contains(root))
    }

    /// The root fields of the result that decide whether the role may leave it so.
    pub(super) fn judged_roots<'r>(&'r self, role: &'r Role, is_rejudged: bool) -> BTreeSet<&'r str> {
        let mut roots = if is_rejudged { self.role_roots.clone() } else { BTreeSet::new() };
        if let Some(after) = &role.after {
            roots.extend(after.roots());
            roots.extend(role.relation.iter().map(|relation| path::root(&relation.local_path)));
        }
        roots
    }

    fn updated(
        &self,
        update: &Update,
        role: &Role,
        stored: &Stored,
        before: &mut Document,
    ) -> Result<Effect> {
        let touched = update.roots();
        let mut effect =
            Effect { issues: update.refusals(role), touched: owned(&touched), ..Effect::default() };
        if !effect.issues.is_empty() {
            return Ok(effect);
        }
        effect.is_rejudged = self.rejudges(role, touched.iter().copied());
        let mask = role.permissions.mask();
        let judged = self.judged_roots(role, effect.is_rejudged);
        let is_projected_later =
            self.returns == Returns::After && self.tries_projection() && self.projection.reads.can_fail;
        let projected = is_projected_later.then(|| self.projected_roots());
        let must_know = |operation: &&Operation| {
            // JavaScript shows a schema the caller's own value for a field that is set whole.
            (self.collection.has_schema && !operation.sets_whole_field())
                || operation.roots().any(|root| {
                    judged.contains(root)
                        || projected.as_ref().is_some_and(|roots| roots.as_ref().is_none_or(|roots| roots.contains(root)))
                        // A hidden field is tried out here first, because the server's error would quote its value.
                        || (!operation.overwrites() && !mask.shows(root))
                })
        };
        let operations = update.with_same_roots(update.changes().filter(must_know));
        let is_timed =
            |o: &&&Operation| o.operator == Operator::CurrentDate && judged.contains(path::root(o.path));
        if let Some(timed) = operations.iter().find(is_timed) {
            return Err(
                timed.is_unknown("a role depends on the field, and the server's clock is unknown; use $set")
            );
        }
        let filter =
            if update.uses_first_match() { mask.specialise(&self.read.filter) } else { Filter::TRUE };
        let mut read: BTreeSet<&str> =
            operations.iter().filter(|o| !o.overwrites()).flat_map(|o| o.roots()).collect();
        if !operations.is_empty() {
            read.extend(filter.roots());
        }
        stored.read_into(before, read.iter().copied())?;
        effect.pin(read);
        effect.worked_out = owned(&operations.iter().flat_map(|operation| operation.roots()).collect());
        let applier = self.applier(update, &filter, &stored.budget);
        let applied = applier.apply(before, &operations);
        effect.steps = applier.steps.spent() + filter.weight() + 10 * update.operations.len();
        match applied {
            Ok(after) => effect.after = after,
            Err(error) => {
                let is_on_hidden =
                    |o: &&Operation| o.at == error.path && !o.roots().all(|root| mask.shows(root));
                let is_hidden = operations.iter().any(is_on_hidden);
                (effect.after, effect.doubt) = (before.clone(), Some(as_doubt(error, is_hidden)?));
            }
        }
        Ok(effect)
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

/// Keeps an error that is final. The server is asked about the rest, even a failure: it has the right error
/// code for that. But its error for a hidden field would tell more than ours.
pub(super) fn as_doubt(error: Error, is_about_hidden: bool) -> Result<Error> {
    match error.code {
        Code::UnknownOutcome => Ok(error),
        Code::InvalidQuery if !is_about_hidden && error.message != LEADING_ZEROS => Ok(error),
        _ => Err(error),
    }
}

impl Effect {
    pub fn pin<'r>(&mut self, roots: impl IntoIterator<Item = &'r str>) {
        self.pinned.extend(roots.into_iter().map(str::to_owned));
    }

    /// Pins all that `mask` shows of the document, the absence of other fields included.
    pub fn pin_all(&mut self, stored: &Stored, mask: Mask) {
        self.pin(stored.names.iter().copied().filter(|name| mask.shows(name)));
        self.closed = Some(mask);
    }
}

pub(super) fn owned(roots: &BTreeSet<&str>) -> BTreeSet<String> {
    roots.iter().map(|root| root.to_string()).collect()
}
