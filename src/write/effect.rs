//! What an update or a replacement does to one stored document.

use super::applier::{Applier, MOST_STEPS};
use super::demands::{FieldPath, FieldPaths, refusals};
use super::positional::LEADING_ZEROS;
use super::update::{Operation, Operator, Update};
use super::{Change, Returns, Write};
use crate::budget::{Budget, Weigh};
use crate::config::{Relation, Role};
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::judge::stored::Stored;
use crate::judge::{EffectiveRoles, Joined};
use crate::mask::Mask;
use crate::path;
use crate::protocol::{Isolation, Issue, Replacement};
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

#[derive(Default)]
pub(super) struct Effect {
    pub issues: Vec<Issue>,
    /// Root fields.
    pub touched: BTreeSet<String>,
    /// What it needs `Update` on.
    pub places: FieldPaths,
    pub objections: Objections,
    /// The result, in the root fields that the check depends on.
    pub after: Document,
    /// The touched root fields that `after` accounts for.
    pub worked_out: BTreeSet<String>,
    pub doubt: Option<Unresolved>,
    /// Nothing is known until the update's pipeline has run on the document.
    pub needs_evaluation: bool,
    /// How many steps that took.
    pub steps: usize,
    /// The role must be judged again on the result.
    pub is_rejudged: bool,
    /// The root fields that must still hold what the check saw.
    pub pinned: BTreeSet<String>,
    /// Of the root fields that this shows, the document must have gained none.
    pub closed: Option<Mask>,
    pub replacement: Option<Replacement>,
    /// The key paths at which the result must have no new array.
    pub paths_at_risk: BTreeSet<String>,
    /// The key paths at which it puts an array in place of a single value, where the policy allows that.
    pub new_arrays: BTreeSet<String>,
}

/// What the check has found against roles whose permissions allow the update.
#[derive(Default)]
pub(super) struct Objections {
    /// The roles that may not make it at all, and why.
    pub barred: BTreeMap<usize, &'static str>,
    /// The places that the user could not update in the changed document.
    pub lost: BTreeSet<FieldPath>,
}

/// The part of a result that only a trial on the server can give.
pub(super) struct Unresolved {
    /// For where there can be none.
    pub error: Error,
    /// The root fields that still have their old values in [`Effect::after`].
    pub roots: BTreeSet<String>,
    /// The role depends on one of them.
    pub affects_role: bool,
}

/// One chosen document, as the check goes on.
pub(super) struct Row<'r> {
    pub stored: Stored<'r>,
    /// The root fields that have been read of it.
    pub before: Joined,
    pub effective: Rc<EffectiveRoles<'r>>,
    /// The same, once it is written.
    pub later: Rc<EffectiveRoles<'r>>,
    pub effect: Effect,
}

impl Row<'_> {
    pub fn id(&self) -> &Bson {
        self.before.document.get("_id").unwrap_or(&Bson::Null)
    }

    pub fn awaits_trial(&self) -> bool {
        self.effect.doubt.is_some() && self.effect.issues.is_empty()
    }
}

impl Write<'_> {
    /// `before` gains the root fields that had to be read.
    pub(super) fn effect(
        &self,
        effective: &EffectiveRoles,
        stored: &Stored,
        before: &mut Document,
    ) -> Result<Effect> {
        Ok(match &self.change {
            Change::Delete => Effect::default(),
            Change::Update(update) => self.updated(update, effective, stored, before)?,
            Change::Replace(fields) => self.replaced(fields, effective, stored, before)?,
            Change::Pipeline(pipeline)
                if effective.roles().any(|role| self.needs_no_check(role, self.may_change_role()))
                    && !self.judges_returned()
                    && !self.must_check_arrays() =>
            {
                Effect {
                    touched: pipeline.named.as_ref().map(owned).unwrap_or_default(),
                    places: self.places.clone(),
                    ..Effect::default()
                }
            }
            Change::Pipeline(_) => Effect { needs_evaluation: true, ..Effect::default() },
        })
    }

    /// Whether the document that goes back to the caller needs the result of the write, before it is made.
    fn judges_returned(&self) -> bool {
        self.request.returns() == Returns::After && (self.tries_projection() || self.may_change_role())
    }

    /// Pins what the roles, their validators and the caller's projection are judged by.
    pub(super) fn pin_what_is_judged(&self, Row { stored, effective, effect, .. }: &mut Row) {
        if !matches!(self.change, Change::Delete) {
            effect.pin(self.judged_roots(effective, effect.is_rejudged));
            for fields in effective.roles().filter_map(|role| self.collection.validator_fields(role)) {
                match fields {
                    Some(fields) => effect.pin(fields),
                    None => effect.pin_all(stored, Mask::EVERYTHING),
                }
            }
        } else if !effective.delete_validators().is_empty() {
            effect.pin_all(stored, Mask::EVERYTHING);
        }
        if self.tries_projection() && self.projection.reads.can_fail {
            match self.projected_roots() {
                Some(roots) => effect.pin(roots),
                None => effect.pin_all(stored, Mask::EVERYTHING),
            }
        }
    }

    pub(super) fn rejudges<'r>(
        &self,
        effective: &EffectiveRoles,
        mut touched: impl Iterator<Item = &'r str>,
    ) -> bool {
        (effective.roles().any(Role::must_get_role) || self.request.returns() == Returns::After)
            && touched.any(|root| self.role_roots.contains(root))
    }

    /// The root fields of the result that decide whether the user may leave it so.
    pub(super) fn judged_roots<'r>(
        &'r self,
        effective: &EffectiveRoles<'r>,
        is_rejudged: bool,
    ) -> BTreeSet<&'r str> {
        let mut roots = if is_rejudged { self.role_roots.clone() } else { BTreeSet::new() };
        for role in effective.roles() {
            if let Some(after) = &role.after {
                roots.extend(
                    after.roots().into_iter().chain(role.relations.iter().flat_map(Relation::local_roots)),
                );
            }
        }
        roots
    }

    fn updated(
        &self,
        update: &Update,
        effective: &EffectiveRoles,
        stored: &Stored,
        before: &mut Document,
    ) -> Result<Effect> {
        let touched = update.roots();
        let (mask, named) = (&effective.mask, &self.collection.named);
        let mut effect =
            Effect { places: self.places.clone(), touched: owned(&touched), ..Effect::default() };
        let lacks_some = |role: &Role| !refusals(&self.places, &role.permissions).is_empty();
        if !self.ambiguous_roots.is_empty() && effective.roles().any(lacks_some) {
            stored.read_into(before, self.ambiguous_roots.iter().copied())?;
            effect.places = update.demands(self.collection, Some(&mask.apply_to_fields(before)));
            effect.pin(self.ambiguous_roots.iter().copied());
        }
        effect.issues =
            [refusals(&effect.places, &effective.permissions), update.probes(mask, named)].concat();
        if effect.issues.is_empty() {
            self.refuse_shifted(update, mask, stored, before, &mut effect)?;
        }
        if !effect.issues.is_empty() {
            return Ok(effect);
        }
        let roots_at_risk = self.note_paths_at_risk(mask, stored, before, &mut effect)?;
        if !effect.issues.is_empty() {
            return Ok(effect);
        }
        effect.is_rejudged = self.rejudges(effective, touched.iter().copied());
        let mut judged = self.judged_roots(effective, effect.is_rejudged);
        judged.extend(roots_at_risk.iter().map(String::as_str));
        let is_projected_later = self.request.returns() == Returns::After
            && self.tries_projection()
            && self.projection.reads.can_fail;
        let projected = is_projected_later.then(|| self.projected_roots());
        // A hidden field is tried out here first, because the server's error would quote its value.
        let decides = |operation: &&Operation| {
            operation.roots().any(|root| judged.contains(root)) || operation.reads_hidden(mask, named)
        };
        let is_shown_later = |operation: &&Operation| {
            let is_projected = |root| {
                projected.as_ref().is_some_and(|all| all.as_ref().is_none_or(|all| all.contains(root)))
            };
            // JavaScript shows a schema the caller's own value for a field that is set whole.
            (self.collection.has_schema && !operation.sets_whole_field())
                || operation.roots().any(is_projected)
        };
        let needed = update.with_same_roots(update.changes().filter(|o| decides(o) || is_shown_later(o)));
        let deciding = update.with_same_roots(update.changes().filter(decides));
        effect.worked_out = owned(&roots_of(&needed));
        effect.steps = 10 * update.operations.len();

        let mut work_out = |operations: &[&Operation]| {
            self.work_out(update, operations, &Work { mask, judged: &judged, stored }, before, &mut effect)
        };
        let error =
            match self.request.isolation == Isolation::FewestPreconditions && needed.len() > deciding.len() {
                true => Some(Code::UnknownOutcome.at("update", "other writers keep changing the document")),
                false => work_out(&needed)?,
            };
        let Some(error) = error else { return Ok(effect) };
        let is_decided = needed.len() > deciding.len() && work_out(&deciding)?.is_none();
        let known = if is_decided { roots_of(&deciding) } else { BTreeSet::new() };
        if !is_decided {
            effect.after = before.clone();
        }
        let roots = &roots_of(&needed) - &known;
        let affects_role = roots.iter().any(|root| judged.contains(root));
        // The results are read back later, and may be as large.
        effect.steps += 10 * (stored.size_of(roots.iter().copied()).0 + self.request_bytes / 16);
        effect.doubt = Some(Unresolved { error, roots: owned(&roots), affects_role });
        Ok(effect)
    }

    fn refuse_shifted(
        &self,
        update: &Update,
        mask: &Mask,
        stored: &Stored,
        before: &mut Document,
        effect: &mut Effect,
    ) -> Result<()> {
        let filter = self.first_match_filter(update, mask);
        let (counted, mut matched) = (update.counted(mask), update.counted_by_first_match(mask, &filter));
        let mut roots = if matched.is_empty() { BTreeSet::new() } else { filter.roots() };
        roots.extend(counted.iter().chain(&matched).map(|one| one.array[0]));
        stored.read_into(before, roots.iter().copied())?;
        effect.pin(roots);
        matched.retain(|one| !one.is_matched_alone(before, &filter));
        let shifted = counted.iter().chain(&matched).find(|one| one.is_shifted(before, mask));
        let issue = "the position is not the same in the stored array; use an array filter on a shown field, or $pull";
        effect.issues.extend(shifted.map(|one| Issue::of_field(one.field, issue)));
        Ok(())
    }

    /// What decides the element that `$` stands for.
    fn first_match_filter(&self, update: &Update, mask: &Mask) -> Filter {
        if update.uses_first_match() { mask.specialise(&self.read.filter) } else { Filter::TRUE }
    }

    /// Puts the result of these operations into `effect`, or gives the reason to ask the server.
    fn work_out(
        &self,
        update: &Update,
        operations: &[&Operation],
        Work { mask, judged, stored }: &Work,
        before: &mut Document,
        effect: &mut Effect,
    ) -> Result<Option<Error>> {
        let is_timed =
            |o: &&&Operation| o.operator == Operator::CurrentDate && judged.contains(path::root(o.path));
        if let Some(timed) = operations.iter().find(is_timed) {
            return Ok(Some(
                timed.is_unknown("a role depends on the field, and the server's clock is unknown; use $set"),
            ));
        }
        let filter = self.first_match_filter(update, mask);
        let mut read: BTreeSet<&str> =
            operations.iter().filter(|o| !o.overwrites()).flat_map(|o| o.roots()).collect();
        if !operations.is_empty() {
            read.extend(filter.roots());
        }
        stored.read_into(before, read.iter().copied())?;
        let applier = self.applier(update, &filter, &stored.budget);
        let applied = applier.apply(before, operations);
        effect.steps += applier.steps.spent() + filter.weight();
        match applied {
            Ok(after) => {
                effect.after = after;
                effect.pin(read);
                Ok(None)
            }
            Err(error) => {
                let is_on_hidden =
                    |o: &&Operation| o.at == error.path && o.reads_hidden(mask, &self.collection.named);
                let is_hidden = operations.iter().any(is_on_hidden);
                as_doubt(error, is_hidden).map(Some)
            }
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

/// What working out an update for one document goes by.
struct Work<'w> {
    mask: &'w Mask,
    /// As [`Write::judged_roots`] gives them.
    judged: &'w BTreeSet<&'w str>,
    stored: &'w Stored<'w>,
}

fn roots_of<'o>(operations: &[&Operation<'o>]) -> BTreeSet<&'o str> {
    operations.iter().flat_map(|operation| operation.roots()).collect()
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
    pub fn doubtful_roots(&self) -> impl Iterator<Item = &str> {
        self.doubt.iter().flat_map(|doubt| &doubt.roots).map(String::as_str)
    }

    pub fn affects_role(&self) -> bool {
        self.doubt.as_ref().is_some_and(|doubt| doubt.affects_role)
    }

    pub fn pin<'r>(&mut self, roots: impl IntoIterator<Item = &'r str>) {
        self.pinned.extend(roots.into_iter().map(str::to_owned));
    }

    /// Pins all that `mask` shows of the document, the absence of other fields included.
    pub fn pin_all(&mut self, stored: &Stored, mask: Mask) {
        self.pin(stored.names.iter().copied().filter(|name| !mask.hides(name)));
        self.closed = Some(mask);
    }
}

pub(super) fn owned(roots: &BTreeSet<&str>) -> BTreeSet<String> {
    roots.iter().map(|root| root.to_string()).collect()
}
