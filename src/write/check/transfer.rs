//! Whether the user may leave a document as an update makes it, and to whom it then grants access.

use super::elements::ElementTests;
use super::row::Row;
use crate::access::lookups::{Lookups, Step};
use crate::config::permissions::{Permissions, UPDATE};
use crate::config::{Relation, Role};
use crate::error::Result;
use crate::filter::Filter;
use crate::filter::bind::Unknowns;
use crate::filter::evaluate::Matcher;
use crate::judge::own_target::{Change, OwnTargets};
use crate::judge::{Joined, Judge};
use crate::protocol::Returns;
use crate::value::order::{ValueSet, equal};
use crate::write::Write;
use bson::Bson;
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

const FAILS_AFTER: &str = "the changed document would not pass the role's after filter or its relation";
const GRANTS_OTHERS: &str = "the change grants access, so the role must hold for each of the document's keys";
const MOVES_APART: &str = "one update cannot move documents to different places in a tree; use bulkWrite";

/// A role, and the root fields that it may not change in one document.
pub type Limit<'a> = (usize, BTreeSet<&'a str>);

/// The limits for each row, on the root fields that `matter`. A membership row with two organisations grants
/// access to both, so the admin of only one may not change who is the member.
pub fn shared_grants<'a>(
    judge: &Judge<'a>,
    rows: &[Row],
    matter: fn(&Row, &str) -> bool,
    lookups: &mut Lookups,
) -> Step<Vec<Vec<Limit<'a>>>> {
    let (mut documents, mut asked) = (Vec::new(), Vec::new());
    for (number, row) in rows.iter().enumerate() {
        for role in row.effective.those(|_, role| !role.allows_transfer) {
            for id in &judge.roles[role].relations {
                let relation = judge.access.relation(*id).config;
                let mut roots = judge.collection.granting_roots(relation);
                roots.retain(|root| matter(row, root) && relation.local_roots().all(|local| local != *root));
                if !roots.is_empty() && relation.keys_of(&row.before.document)?.len() > 1 {
                    documents.push(Joined::from(row.before.document.clone()));
                    asked.push((*id, number, (role, roots)));
                }
            }
        }
    }
    judge.look_up(&mut documents, |index, _| vec![asked[index].0], lookups)?;
    let mut limits = vec![Vec::new(); rows.len()];
    for (joined, (id, number, limit)) in documents.iter().zip(asked) {
        if joined.unmatched_keys.contains_key(&id) || !joined.is_related(id) {
            limits[number].push(limit);
        }
    }
    Ok(limits)
}

impl Write<'_> {
    pub(super) fn refuse_shared_grants(
        &self,
        judge: &Judge,
        rows: &mut [Row],
        lookups: &mut Lookups,
    ) -> Step<()> {
        if self.collection.granting.is_empty() {
            return Ok(());
        }
        let is_touched = |row: &Row, root: &str| !row.is_refused() && row.effect.touched.contains(root);
        for (limits, row) in shared_grants(judge, rows, is_touched, lookups)?.into_iter().zip(rows) {
            row.effect.denied.extend(limits.into_iter().map(|(role, _)| (role, GRANTS_OTHERS)));
            row.refuse_ungranted();
        }
        Ok(())
    }

    /// Whether the roles must be found again on a result that differs in these root fields.
    pub(super) fn rejudges(&self, row: &Row, touched: &BTreeSet<String>) -> bool {
        (row.effective.roles().any(|role| self.rejudges_for(role))
            || self.request.returns() == Returns::After)
            && touched.iter().any(|root| self.role_roots.contains(root.as_str()))
    }

    /// The root fields of the result that decide whether the user may leave it so.
    pub(super) fn judged_roots<'r>(&'r self, row: &Row<'r>) -> BTreeSet<&'r str> {
        let mut roots = if row.effect.is_rejudged { self.role_roots.clone() } else { BTreeSet::new() };
        for role in row.effective.roles() {
            roots.extend(role.element_roots().filter(|root| row.effect.touched.contains(*root)));
            if role.after.is_some() {
                roots.extend(role.after_roots());
                roots.extend(role.relations.iter().flat_map(Relation::local_roots));
            }
        }
        roots
    }

    /// Refuses the results that the user may not leave behind, and finds the effective roles of each once it
    /// is written.
    pub(super) fn check_results<'r>(
        &self,
        judge: &Judge<'r>,
        rows: &mut [Row<'r>],
        lookups: &mut Lookups,
    ) -> Step<()> {
        if self.is_delete() {
            return Ok(());
        }
        rows.iter_mut().for_each(|row| self.refuse_new_arrays(row));
        let own = OwnTargets::new(judge)?;
        let is_judged = |row: &Row| row.effect.is_rejudged || row.effective.roles().any(has_write_conditions);
        let (mut judged, others): (Vec<_>, Vec<_>) =
            rows.iter_mut().partition(|row| !row.is_refused() && is_judged(row));
        let mut results: Vec<Joined> = judged.iter_mut().map(|row| self.take_after(row)).collect();
        let wanted = |number: usize, result: &Joined| {
            let Row { before, effective, effect, .. } = &*judged[number];
            let change = (Some(&before.document), result);
            let mut wanted = if effect.is_rejudged { own.open_relations(change) } else { Vec::new() };
            for role in effective.those(|_, role| role.after.is_some()) {
                wanted.extend(self.roles[role].looked_up());
            }
            wanted
        };
        judge.look_up(&mut results, wanted, lookups)?;

        // A document that is its own target changes the relations that it is judged by.
        let rejudged = judged.iter().zip(&results).filter(|(row, _)| row.effect.is_rejudged);
        let changes: Vec<Change> =
            rejudged.map(|(row, result)| (Some(&row.before.document), result)).collect();
        let all = judged.iter().chain(&others).map(|row| &**row);
        let unsure = self.unsure_targets(&own, all, &changes, lookups)?;
        let mut as_changed = own.as_changed(&changes, &unsure, lookups)?.into_iter();
        let states =
            judged.iter().zip(&results).map(|(row, result)| (&row.before.document, &result.document));
        for moved in own.moved_apart(&Vec::from_iter(states)) {
            judged[moved].deny(MOVES_APART, Role::must_get_role);
        }

        let (mut after_filters, mut element_tests) = (BTreeMap::new(), ElementTests::default());
        for (row, result) in judged.into_iter().zip(results) {
            if row.effect.is_rejudged {
                row.effective_after =
                    judge.effective_roles(as_changed.next().flatten().as_ref().unwrap_or(&result))?;
                note_lost_paths(judge, row, &result)?;
            }
            deny_failing_after(judge, row, &result, &mut after_filters)?;
            let states = (Some(&row.before.document), &result.document);
            row.effect.elements =
                element_tests.judge(judge, &row.effective, (&row.effect.paths, self.update()), states)?;
            row.refuse_ungranted();
            row.effect.after = result.document;
        }
        Ok(())
    }

    /// For each change: the other targets that it could rely on, but that this write may take away. Two admin
    /// rows of one user must not each be demoted on the strength of the other. A result that is not among
    /// `rows` counts as the worst.
    fn unsure_targets<'i, 'r: 'i>(
        &self,
        own: &OwnTargets,
        rows: impl Iterator<Item = &'i Row<'r>>,
        changes: &[Change<'i>],
        lookups: &mut Lookups,
    ) -> Step<Vec<Vec<Bson>>> {
        if !self.request.is_many() {
            return Ok(Vec::new());
        }
        let mut others = own.relied_on(changes, lookups)?;
        let is_untouched =
            |row: &&Row| row.effect.touched.iter().all(|root| !self.role_roots.contains(root.as_str()));
        let kept = changes
            .iter()
            .filter_map(|(before, after)| before.filter(|old| own.keeps_target(old, after))?.get("_id"));
        let kept: ValueSet = rows.filter(is_untouched).map(Row::id).chain(kept).collect();
        let open = others.iter().flatten().filter(|id| !kept.contains(id));
        let matched = self.matched_among(open.collect(), lookups)?;
        let matched: ValueSet = matched.iter().filter(|id| !kept.contains(id)).collect();
        others.iter_mut().for_each(|ids| ids.retain(|id| matched.contains(id)));
        Ok(others)
    }

    /// The changed document, keeping what is known of the relations whose keys stay.
    fn take_after(&self, row: &mut Row) -> Joined {
        let document = std::mem::take(&mut row.effect.after);
        let stays = |root: &str| {
            row.before.document.get(root).zip(document.get(root)).is_some_and(|(old, new)| equal(old, new))
        };
        let mut related = row.before.related.clone();
        related.retain(|id, _| self.access.relation(*id).config.local_roots().all(stays));
        Joined { related, ..document.into() }
    }
}

pub fn has_write_conditions(role: &Role) -> bool {
    role.write_conditions().next().is_some()
}

/// Judges a result that nothing is known of as one that passes no condition and gets no role.
pub fn assume_no_role(row: &mut Row) {
    row.deny(FAILS_AFTER, has_write_conditions);
    row.effect.lost_paths = row.effect.paths.iter().cloned().collect();
    row.refuse_ungranted();
}

/// Denies the update to each role whose `after` the result fails. `filters` keeps those that have been bound,
/// by role.
fn deny_failing_after(
    judge: &Judge,
    row: &mut Row,
    result: &Joined,
    filters: &mut BTreeMap<usize, (Filter, Option<Matcher>)>,
) -> Result<()> {
    let old = &row.before.document;
    for (index, role) in &row.effective.held {
        let Some(after) = &role.after else { continue };
        let (filter, matcher) = match filters.entry(*index) {
            Entry::Occupied(known) => known.into_mut(),
            // An unknown value never lets a write through, whatever the role's `onUnknown`.
            Entry::Vacant(entry) => entry.insert((judge.access.payload.bind(after, Unknowns::FAIL)?, None)),
        };
        if matcher.is_none() || !filter.outer_paths().is_empty() {
            *matcher = Some(Matcher::new(&filter.with_outer(old), judge.slots)?);
        }
        let passes = matcher.as_ref().is_some_and(|matcher| matcher.matches(&result.document))
            && result.has_relations_of(&judge.roles[*index])
            && judge.gains_unmatched_key(*index, result, old)?.is_none();
        row.effect.denied.extend((!passes).then_some((*index, FAILS_AFTER)));
    }
    Ok(())
}

/// The changed document must get a role that could have made the change, by the old targets and by the new.
fn note_lost_paths(judge: &Judge, row: &mut Row, result: &Joined) -> Result<()> {
    let (effective, mut by_old_targets) = (judge.effective_roles(result)?, Vec::new());
    for (index, role) in &effective.held {
        if judge.gains_unmatched_key(*index, result, &row.before.document)?.is_none() {
            by_old_targets.push(&role.permissions);
        }
    }
    let covers = |permissions: &Permissions, path: &[String]| permissions.flags_at(path) & UPDATE != 0;
    let is_denied = |path: &[String]| {
        let mut denials = effective.denials().chain(row.effective_after.denials());
        denials.any(|denial| covers(&denial.permissions, path))
    };
    let is_kept = |path: &[String]| {
        covers(&row.effective_after.permissions, path)
            && by_old_targets.iter().any(|permissions| covers(permissions, path))
    };
    let paths = row.effect.paths.iter();
    row.effect.lost_paths = paths.clone().filter(|path| !is_kept(path) || is_denied(path)).cloned().collect();
    row.effect.denied_paths =
        paths.filter(|path| judge.collection.is_united() && is_denied(path)).cloned().collect();
    Ok(())
}
