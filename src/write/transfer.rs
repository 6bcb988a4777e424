//! Whether the user may leave a document as an update makes it, and to whom it then grants access.

use super::effect::Row;
use super::{Change, Write};
use crate::access::lookups::{Lookups, Step};
use crate::config::permissions::UPDATE;
use crate::error::Result;
use crate::filter::RelationId;
use crate::filter::bind::OnUnknown;
use crate::filter::evaluate::Matcher;
use crate::judge::own_target::OwnTargets;
use crate::judge::{EffectiveRoles, Joined, Judge};
use crate::value::order::{ValueSet, equal};
use bson::{Bson, Document};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

const FAILS_AFTER: &str = "the changed document would not pass the role's after filter or its relation";
const GRANTS_FOREIGN: &str =
    "the change grants access, so the role must hold for each of the document's keys";
const MOVES_APART: &str = "one update cannot move documents to different places in a tree; use bulkWrite";

/// A role, and the root fields that it may not change in one document.
pub(super) type Limit<'a> = (usize, BTreeSet<&'a str>);

/// A membership row with two organisations grants access to both. The admin of one may not choose to whom.
/// `matters` is given a document's number and a root field.
pub(super) fn foreign_grants<'a>(
    judge: &Judge<'a>,
    documents: &[(&EffectiveRoles, &Document)],
    matters: impl Fn(usize, &str) -> bool,
    lookups: &mut Lookups,
) -> Step<Vec<(usize, Limit<'a>)>> {
    let mut shared = Vec::new();
    for (number, (effective, document)) in documents.iter().enumerate() {
        for (role, _) in effective.held.iter().filter(|(_, role)| !role.allows_transfer) {
            for id in &judge.roles[*role].relations {
                let relation = judge.access.relation(*id).config;
                let mut holders = judge.collection.granting_roots(relation);
                holders.retain(|root| {
                    matters(number, root) && relation.local_roots().all(|local| local != *root)
                });
                if !holders.is_empty() && relation.keys_of(document)?.len() > 1 {
                    let joined = Joined { document: (*document).clone(), ..Joined::default() };
                    shared.push((joined, *id, (number, (*role, holders))));
                }
            }
        }
    }
    judge.look_up(shared.iter_mut().map(|(joined, id, _)| (joined, vec![*id])).collect(), lookups)?;
    shared.retain(|(joined, id, _)| joined.unmatched_keys.contains_key(id) || !joined.is_related(*id));
    Ok(shared.into_iter().map(|(.., limit)| limit).collect())
}

impl Write<'_> {
    pub(super) fn refuse_foreign_grants(
        &self,
        judge: &Judge,
        rows: &mut [&mut Row],
        lookups: &mut Lookups,
    ) -> Step<()> {
        if self.collection.granting.is_empty() {
            return Ok(());
        }
        let documents: Vec<_> = rows.iter().map(|row| (&*row.effective, &row.before.document)).collect();
        let is_touched = |number: usize, root: &str| {
            rows[number].effect.issues.is_empty() && rows[number].effect.touched.contains(root)
        };
        for (number, (role, _)) in foreign_grants(judge, &documents, is_touched, lookups)? {
            rows[number].effect.objections.barred.insert(role, GRANTS_FOREIGN);
            rows[number].heed_objections();
        }
        Ok(())
    }

    /// Refuses the results that the user may not leave behind, and finds the standing of each once it is written.
    pub(super) fn judge_results<'r>(
        &self,
        judge: &Judge<'r>,
        rows: &mut [&mut Row<'r>],
        lookups: &mut Lookups,
    ) -> Step<()> {
        if matches!(self.change, Change::Delete) {
            return Ok(());
        }
        let own = OwnTargets::new(judge)?;
        let is_judged = |row: &Row| {
            row.effect.issues.is_empty()
                && (row.effect.is_rejudged || row.effective.roles().any(|role| role.after.is_some()))
        };
        let judged: Vec<usize> = (0..rows.len()).filter(|number| is_judged(rows[*number])).collect();
        let mut results: Vec<Joined> = judged.iter().map(|number| self.result_of(rows[*number])).collect();
        let open = |(number, result): (&usize, &Joined)| {
            let Row { before, effective, effect, .. } = &*rows[*number];
            let mut open: Vec<RelationId> = match effect.is_rejudged {
                true => own.relations_to_look_up(judge, Some(&before.document), result),
                false => Vec::new(),
            };
            let with_after = effective.those(|_, role| role.after.is_some());
            open.extend(with_after.into_iter().flat_map(|role| &self.roles[role].relations));
            open
        };
        let open: Vec<_> = judged.iter().zip(&results).map(open).collect();
        judge.look_up(results.iter_mut().zip(open).collect(), lookups)?;

        let rejudged = judged.iter().zip(&results).filter(|(number, _)| rows[**number].effect.is_rejudged);
        let changes: Vec<_> =
            rejudged.map(|(number, result)| (Some(&rows[*number].before.document), result)).collect();
        let unsure = match self.request.is_many() {
            true => self.unsure_targets(&own, rows, &changes, lookups)?,
            false => Vec::new(),
        };
        let mut as_changed = own.as_changed(&changes, &unsure, lookups)?.into_iter();
        let states =
            judged.iter().zip(&results).map(|(number, one)| (&rows[*number].before.document, &one.document));
        for moved in own.moved_apart(&states.collect::<Vec<_>>()) {
            let row = &mut *rows[judged[moved]];
            let bound = row.effective.those(|_, role| role.must_get_role());
            row.effect.objections.barred.extend(bound.into_iter().map(|role| (role, MOVES_APART)));
        }
        let mut after_filters = BTreeMap::new();
        for (number, result) in judged.into_iter().zip(results) {
            let row = &mut *rows[number];
            if row.effect.is_rejudged {
                row.later = judge.effective_roles(as_changed.next().flatten().as_ref().unwrap_or(&result))?;
                note_lost_places(judge, row, &result)?;
            }
            for (index, role) in &row.effective.held {
                let Some(after) = &role.after else { continue };
                let filter = match after_filters.entry(*index) {
                    Entry::Occupied(known) => known.into_mut(),
                    // An unknown value never lets a write through, whatever the role's `onUnknown`.
                    Entry::Vacant(entry) => entry.insert(Matcher::new(
                        &self.access.payload.bind(after, OnUnknown::Skip)?,
                        judge.slots,
                    )?),
                };
                let passes = filter.matches(&result.document)
                    && self.roles[*index].relations.iter().all(|id| result.is_related(*id))
                    && judge.gains_unmatched_key(*index, &result, &row.before.document)?.is_none();
                row.effect.objections.barred.extend((!passes).then_some((*index, FAILS_AFTER)));
            }
            row.heed_objections();
            row.effect.after = result.document;
        }
        Ok(())
    }

    /// For each change: the other targets that it could rely on, but that this write may take away. Two admin rows of one
    /// user must not each be demoted on the strength of the other. A result that is not among `rows` counts as the worst.
    fn unsure_targets(
        &self,
        own: &OwnTargets,
        rows: &[&mut Row],
        changes: &[(Option<&Document>, &Joined)],
        lookups: &mut Lookups,
    ) -> Step<Vec<Vec<Bson>>> {
        let mut others = own.relied_on(changes, lookups)?;
        let is_untouched =
            |row: &&&mut Row| row.effect.touched.iter().all(|root| !self.role_roots.contains(root.as_str()));
        let kept = changes
            .iter()
            .filter_map(|(before, after)| before.filter(|old| own.keeps_target(old, after))?.get("_id"));
        let kept: ValueSet = rows.iter().filter(is_untouched).map(|row| row.id()).chain(kept).collect();
        let open = others.iter().flatten().filter(|id| !kept.contains(id));
        let chosen = self.chosen_among(open.collect(), lookups)?;
        let chosen: ValueSet = chosen.iter().filter(|id| !kept.contains(id)).collect();
        others.iter_mut().for_each(|ids| ids.retain(|id| chosen.contains(id)));
        Ok(others)
    }

    /// The changed document, keeping what is known of the relations whose keys stay.
    fn result_of(&self, row: &mut Row) -> Joined {
        let document = std::mem::take(&mut row.effect.after);
        let stays = |root: &str| {
            row.before.document.get(root).zip(document.get(root)).is_some_and(|(old, new)| equal(old, new))
        };
        let mut related = row.before.related.clone();
        related.retain(|id, _| self.access.relation(*id).config.local_roots().all(stays));
        Joined { document, related, ..Joined::default() }
    }
}

/// For a result that nothing is known of.
pub(super) fn assume_no_role(row: &mut Row) {
    let with_after = row.effective.those(|_, role| role.after.is_some());
    row.effect.objections.barred.extend(with_after.into_iter().map(|role| (role, FAILS_AFTER)));
    row.effect.objections.lost = row.effect.places.iter().cloned().collect();
    row.heed_objections();
}

/// The changed document must get a role that could have made the change, by the old targets and by the new.
fn note_lost_places(judge: &Judge, row: &mut Row, result: &Joined) -> Result<()> {
    let mut by_old_targets = Vec::new();
    for (index, role) in &judge.effective_roles(result)?.held {
        if judge.gains_unmatched_key(*index, result, &row.before.document)?.is_none() {
            by_old_targets.push(&role.permissions);
        }
    }
    let is_kept = |place: &[String]| {
        row.later.permissions.flags_at(place) & UPDATE != 0
            && by_old_targets.iter().any(|permissions| permissions.flags_at(place) & UPDATE != 0)
    };
    row.effect.objections.lost = row.effect.places.iter().filter(|place| !is_kept(place)).cloned().collect();
    Ok(())
}
