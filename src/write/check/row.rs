//! One matched document, and what the check has found out about the write to it.

use super::elements::Element;
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::error::{Error, Result};
use crate::judge::stored::{Names, Stored};
use crate::judge::{EffectiveRoles, Joined};
use crate::mask::Mask;
use crate::path::spelled;
use crate::protocol::{Issue, Replacement};
use crate::write::Roots;
use crate::write::field_paths::{FieldPath, FieldPaths};
use bson::{Bson, Document};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

/// The values that one write adds, each under its reference.
pub type Referred = Vec<(crate::filter::RelationId, Bson)>;

pub struct Row<'r> {
    /// Its position among the documents that JavaScript gave.
    pub number: usize,
    pub stored: Stored<'r>,
    /// The values of its shard key, by their paths. Empty unless the collection is sharded by more than `_id`.
    pub shard_key: Document,
    /// The root fields that have been read of it.
    pub before: Joined,
    pub effective: Rc<EffectiveRoles<'r>>,
    /// The same, once it is written.
    pub effective_after: Rc<EffectiveRoles<'r>>,
    pub effect: Effect,
}

#[derive(Default)]
pub struct Effect {
    pub issues: Vec<Issue>,
    /// The root fields that it changes.
    pub touched: BTreeSet<String>,
    /// What it needs `Update` on.
    pub paths: FieldPaths,
    /// The roles that may not make the update although their permissions allow it, and why. Another role still may.
    pub denied: BTreeMap<usize, &'static str>,
    /// The paths that the user could not update in the changed document.
    pub lost_paths: BTreeSet<FieldPath>,
    /// The paths in which the changed document would be denied an update.
    pub denied_paths: BTreeSet<FieldPath>,
    /// The elements that it writes under a role's condition.
    pub elements: Vec<Element>,
    /// The values that it adds under each reference.
    pub referred: Referred,
    /// The result, in the root fields that the check depends on.
    pub after: Document,
    /// The touched root fields that `after` accounts for.
    pub worked_out: BTreeSet<String>,
    /// Only a trial can give the whole result. This is the error for where there can be none.
    pub needs_server: Option<Error>,
    /// The root fields that keep their old values in `after` until that trial.
    pub unresolved: BTreeSet<String>,
    /// One of them affects the role, so the result is judged only after the trial.
    pub affects_role: bool,
    /// Nothing is known until the update's pipeline has run on the document.
    pub needs_evaluation: bool,
    /// How many steps it took to work out the result.
    pub steps: usize,
    /// The role must be judged again on the result.
    pub is_rejudged: bool,
    /// The root fields that must still hold what the check saw.
    pub preconditions: BTreeSet<String>,
    /// Of the root fields that this shows, the document must have gained none.
    pub no_new_fields: Option<Mask>,
    pub replacement: Option<Replacement>,
    /// The key paths at which the result must have no new array.
    pub paths_at_risk: BTreeSet<String>,
    /// The key paths at which it puts an array in place of a single value, where the policy allows that.
    pub new_arrays: BTreeSet<String>,
}

impl Effect {
    pub fn require_unchanged(&mut self, roots: impl Names) {
        self.preconditions.extend(roots.into_iter().map(|root| root.as_ref().to_owned()));
    }

    /// For those of the roots that the mask shows. For all of them, that includes the absence of other fields.
    pub fn require_shown_unchanged(&mut self, roots: Roots, stored: &Stored, mask: &Mask) {
        if let Some(roots) = roots {
            return self.require_unchanged(roots.into_iter().filter(|root| !mask.hides(root)));
        }
        self.require_unchanged(stored.shown(mask));
        self.no_new_fields = Some(mask.clone());
    }
}

impl<'r> Row<'r> {
    pub fn new(number: usize, stored: Stored<'r>, before: Joined, effective: Rc<EffectiveRoles<'r>>) -> Self {
        let (effective_after, effect) = (effective.clone(), Effect::default());
        Row { number, stored, shard_key: Document::new(), before, effective, effective_after, effect }
    }

    pub fn id(&self) -> &Bson {
        self.before.document.get("_id").unwrap_or(&Bson::Null)
    }

    pub fn is_refused(&self) -> bool {
        !self.effect.issues.is_empty()
    }

    pub fn awaits_trial(&self) -> bool {
        self.effect.needs_server.is_some() && !self.is_refused()
    }

    /// About how many values it takes to check and to write.
    pub fn work(&self) -> usize {
        let Row { stored, effect, .. } = self;
        let fields = effect.preconditions.len() + effect.touched.len();
        let evaluated = if effect.needs_evaluation { stored.count_values(stored.names()) } else { 0 };
        let read = stored.budget.spent() + stored.count_values(&effect.preconditions);
        read + 10 * (fields + evaluated) + effect.steps / 10
    }

    pub fn read(&mut self, roots: impl Names) -> Result<()> {
        self.stored.read_into(&mut self.before.document, roots)
    }

    pub fn read_as_precondition(&mut self, roots: &BTreeSet<&str>) -> Result<()> {
        self.effect.require_unchanged(roots);
        self.read(roots)
    }

    /// The parts of the update that each need a role to grant them: a path, or an element at one. An update
    /// that touches no field still needs a role that may update.
    fn parts(&self) -> impl Iterator<Item = (Option<&FieldPath>, Option<&Element>)> {
        let Effect { paths, elements, .. } = &self.effect;
        let whole = paths.iter().map(Some).chain(paths.is_empty().then_some(None)).map(|path| (path, None));
        whole.chain(elements.iter().map(|element| (Some(&element.written), Some(element))))
    }

    fn is_lost_to(&self, role: &Role, path: Option<&FieldPath>) -> bool {
        let lost = if role.must_get_role() { &self.effect.lost_paths } else { &self.effect.denied_paths };
        role.after.is_none() && path.is_some_and(|path| lost.contains(path))
    }

    /// For each part of the update, the roles that grant it.
    pub fn grants(&self) -> impl Iterator<Item = Vec<usize>> {
        self.parts().map(|(path, element)| {
            self.effective.those(|index, role| {
                self.permits(role, path)
                    && element.is_none_or(|element| element.roles.contains(&index))
                    && !self.effect.denied.contains_key(&index)
                    && !self.is_lost_to(role, path)
            })
        })
    }

    /// Denies the update to the roles that pass.
    pub fn deny(&mut self, reason: &'static str, test: impl Fn(&Role) -> bool) {
        let roles = self.effective.those(|_, role| test(role));
        self.effect.denied.extend(roles.into_iter().map(|index| (index, reason)));
    }

    /// Refuses the update if the denied roles and the lost paths leave some part of it without a role.
    pub fn refuse_ungranted(&mut self) {
        let Effect { denied, lost_paths, elements, .. } = &self.effect;
        if denied.is_empty() && lost_paths.is_empty() && elements.is_empty() {
            return;
        }
        let (mut reasons, mut fields) = (BTreeSet::new(), Vec::new());
        for ((path, element), _) in self.parts().zip(self.grants()).filter(|(_, roles)| roles.is_empty()) {
            if let Some(element) = element {
                fields.extend(Some(element.refusal()).filter(|issue| !fields.contains(issue)));
                continue;
            }
            let permitting = || self.effective.held.iter().filter(|(_, role)| self.permits(role, path));
            reasons.extend(permitting().filter_map(|(index, _)| denied.get(index)).copied());
            if permitting().any(|(_, role)| self.is_lost_to(role, path)) {
                reasons.insert("the change would put the document beyond the user's right to make it");
                let issue = "after the change, the user may not update this field";
                fields.extend(path.map(|path| Issue::of_field(&spelled(path), issue)));
            }
        }
        self.effect.issues =
            reasons.into_iter().map(|issue| Issue::Document { issue }).chain(fields).collect();
    }

    /// A write without a path needs a role that may update something which is not denied.
    fn permits(&self, role: &Role, path: Option<&FieldPath>) -> bool {
        match path {
            Some(path) => role.permissions.flags_at(path) & UPDATE != 0,
            None if self.effective.denying.is_empty() => role.permissions.allows_any(UPDATE),
            None => role.without(self.effective.denials()).permissions.allows_any(UPDATE),
        }
    }
}

pub fn owned<'r>(roots: impl IntoIterator<Item = &'r str>) -> BTreeSet<String> {
    roots.into_iter().map(str::to_owned).collect()
}

pub fn without(document: Document, roots: &BTreeSet<String>) -> Document {
    document.into_iter().filter(|(root, _)| !roots.contains(root)).collect()
}
