//! Whether the user may leave a document as an update makes it, and to whom it then grants access.

use super::demands::Place;
use super::effect::Candidate;
use super::judge::{Judge, Subject};
use super::own_target::OwnTargets;
use super::{Change, Write};
use crate::access::lookups::{Lookups, Step};
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::expression::keys::keys_of;
use crate::filter::bind::OnUnknown;
use crate::filter::evaluate::Matcher;
use crate::path;
use crate::protocol::replies::Issue;
use crate::value::order::equal;
use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

const FAILS_AFTER: Issue =
    Issue::Document { issue: "the changed document would not pass the role's after filter or its relation" };

impl Write<'_> {
    /// A membership row with two organisations grants access to both. The admin of one may not choose to whom.
    pub(super) fn refuse_foreign_grants(
        &self,
        judge: &Judge,
        rows: &mut [&mut Candidate],
        lookups: &mut Lookups,
    ) -> Step<()> {
        let mut shared = Vec::new();
        for row in rows.iter_mut().filter(|row| row.effect.issues.is_empty()) {
            let bound = &self.roles[row.role];
            let Some(id) = bound.relation.filter(|_| !bound.role.allows_transfer) else { continue };
            let local = &self.access.relation(id).config.local_path;
            let changes_holder =
                |root: &String| bound.role.granting_roots.contains(root) && root != path::root(local);
            if keys_of(&row.before.document, local).len() > 1 && row.effect.touched.iter().any(changes_holder)
            {
                let subject = Subject { document: row.before.document.clone(), ..Subject::default() };
                shared.push((row, id, subject));
            }
        }
        judge.look_up(shared.iter_mut().map(|(_, id, subject)| (subject, vec![*id])).collect(), lookups)?;
        for (row, id, subject) in shared {
            if subject.foreign_keys.contains_key(&id) || subject.related.get(&id) != Some(&true) {
                let issue = "the change grants access, so the role must hold for each of the document's keys";
                row.effect.issues = vec![Issue::Document { issue }];
            }
        }
        Ok(())
    }

    /// Refuses the results that the user may not leave behind, and finds the role of each once it is written.
    pub(super) fn judge_results(
        &self,
        judge: &Judge,
        rows: &mut [&mut Candidate],
        lookups: &mut Lookups,
    ) -> Step<()> {
        let own = OwnTargets::new(&self.access, self.collection, &self.roles, judge.slots)?;
        let is_judged = |row: &Candidate| {
            let has_after =
                self.roles[row.role].role.after.is_some() && !matches!(self.change, Change::Delete);
            row.effect.issues.is_empty() && (row.effect.is_rejudged || has_after)
        };
        let judged: Vec<usize> = (0..rows.len()).filter(|number| is_judged(rows[*number])).collect();
        let mut results: Vec<Subject> = judged.iter().map(|number| self.result_of(rows[*number])).collect();
        let open = |(number, result): (&usize, &Subject)| {
            let Candidate { before, role, effect, .. } = &*rows[*number];
            let mut open = match effect.is_rejudged {
                true => own.relations_to_look_up(judge, Some(&before.document), result),
                false => Vec::new(),
            };
            open.extend(self.roles[*role].relation.filter(|_| self.roles[*role].role.after.is_some()));
            open
        };
        let open: Vec<_> = judged.iter().zip(&results).map(open).collect();
        judge.look_up(results.iter_mut().zip(open).collect(), lookups)?;

        let rejudged = judged.iter().zip(&results).filter(|(number, _)| rows[**number].effect.is_rejudged);
        let changes: Vec<_> =
            rejudged.map(|(number, result)| (Some(&rows[*number].before.document), result)).collect();
        let mut as_changed = own.as_changed(&changes, lookups)?.into_iter();
        let mut after_filters = BTreeMap::new();
        for (number, result) in judged.into_iter().zip(results) {
            let row = &mut rows[number];
            let bound = &self.roles[row.role];
            if row.effect.is_rejudged {
                let by_old_targets = judge.known_role(&result)?.map(|index| &self.roles[index]);
                let written = as_changed.next().flatten();
                row.later_role = judge.known_role(written.as_ref().unwrap_or(&result))?;
                if bound.role.after.is_none() && !bound.role.allows_transfer {
                    let by_old_targets =
                        by_old_targets.filter(|new| !result.adds_foreign_key(new, &row.before.document));
                    let new_roles = [
                        by_old_targets.map(|new| new.role),
                        row.later_role.map(|index| self.roles[index].role),
                    ];
                    row.effect.issues = transfer_refusals(new_roles, &row.effect.places);
                }
            }
            if let Some(after) = &bound.role.after {
                if let Entry::Vacant(entry) = after_filters.entry(row.role) {
                    // An unknown value never lets a write through, whatever the role's `onUnknown`.
                    let filter = self.access.payload.bind(after, OnUnknown::Skip)?;
                    entry.insert(Matcher::new(&filter, judge.slots)?);
                }
                let passes =
                    after_filters.get(&row.role).is_some_and(|filter| filter.matches(&result.document))
                        && bound.relation.is_none_or(|id| result.related.get(&id) == Some(&true))
                        && !result.adds_foreign_key(bound, &row.before.document);
                if !passes {
                    row.effect.issues = vec![FAILS_AFTER];
                }
            }
            row.effect.after = result.document;
        }
        Ok(())
    }

    /// The changed document, keeping what is known of the relations whose keys stay.
    fn result_of(&self, row: &mut Candidate) -> Subject {
        let document = std::mem::take(&mut row.effect.after);
        let mut related = row.before.related.clone();
        related.retain(|id, _| {
            let root = path::root(&self.access.relation(*id).config.local_path);
            row.before.document.get(root).zip(document.get(root)).is_some_and(|(old, new)| equal(old, new))
        });
        Subject { document, related, ..Subject::default() }
    }

    /// The refusal of a result that nothing is known of.
    pub(super) fn issues_of_no_role(&self, row: &Candidate) -> Vec<Issue> {
        match self.roles[row.role].role {
            Role { after: Some(_), .. } => vec![FAILS_AFTER],
            Role { allows_transfer: true, .. } => Vec::new(),
            _ => transfer_refusals([None, None], &row.effect.places),
        }
    }
}

/// The changed document must get a role that could have made the change, by the old targets and by the new.
fn transfer_refusals(new_roles: [Option<&Role>; 2], places: &[Place]) -> Vec<Issue> {
    let allows = |place: &Place, role: &Option<&Role>| {
        role.is_some_and(|role| role.permissions.flags_at(place) & UPDATE != 0)
    };
    let fields: Vec<_> =
        places.iter().filter(|place| !new_roles.iter().all(|role| allows(place, role))).collect();
    let whole = (!fields.is_empty()).then_some(Issue::Document {
        issue: "the change would put the document beyond the user's right to make it",
    });
    let each = fields.into_iter().map(|place| {
        Issue::of_field(&place.join("."), "after the change, the user may not update this field")
    });
    whole.into_iter().chain(each).collect()
}
