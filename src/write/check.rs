//! Judges an update, a replacement or a delete, for the documents that it has chosen.

use super::effect::Row;
use super::statement::Statements;
use super::{Change, Returns, Write, mask_of};
use crate::access;
use crate::access::lookups::{Lookups, Step};
use crate::error::{Code, Error, Result};
use crate::judge::stored::{MOST_VALUES, Stored, require_defined};
use crate::judge::{EffectiveRoles, Joined, Judge};
use crate::plan::row::{DOCUMENT, TIME};
use crate::protocol::{Bytes, CheckedWrite, Doc, Id, Phase, UpdateOutcome, Verdict};
use crate::value::order::ValueSet;
use crate::value::slots::{Slots, split_documents, unreadable};
use bson::{Bson, Document, RawDocument};
use std::collections::{BTreeMap, BTreeSet};

const MOST_DOCUMENT_BYTES: usize = 16 * 1024 * 1024;

impl Write<'_> {
    /// For the rows that the plan's `select` gave. When they take much work, only
    /// the first are judged, and JavaScript calls again for the rest.
    pub fn check(&self, rows: &[u8], lookups: &mut Lookups) -> Step<CheckedWrite> {
        let rows = split_documents(rows)?;
        // The rows of one cursor share the time by which the server chose them.
        let now = rows.first().and_then(|row| row.get_datetime(TIME).ok());
        let mut judge = Judge::new(&self.access, self.collection, &self.roles, Slots { now, ..self.slots })?;
        let mut rows = self.read_rows(&judge, rows)?;
        if let Change::Pipeline(pipeline) = &self.change {
            self.evaluate(pipeline, &mut rows, lookups)?;
            judge.update_time(lookups)?;
        }
        let mut chosen: Vec<&mut Row> = rows.iter_mut().flatten().collect();
        self.refuse_foreign_grants(&judge, &mut chosen, lookups)?;
        let (mut blind, mut known): (Vec<_>, Vec<_>) =
            chosen.into_iter().partition(|row| row.effect.affects_role());
        self.refuse_new_arrays(&mut known);
        self.judge_results(&judge, &mut known, lookups)?;
        if blind.iter().any(|row| row.awaits_trial()) {
            // Targets count as they are before the write, and the trial may change these.
            let relations = access::relations(&self.roles).into_iter();
            judge.gather(
                relations.filter(|id| self.access.reaches(*id, &self.collection.name)).collect(),
                lookups,
            )?;
        }
        if self.is_after_trial() {
            let all = known.iter_mut().chain(&mut blind).map(|row| &mut **row);
            self.take_results(&mut all.filter(|row| row.awaits_trial()).collect::<Vec<_>>(), lookups)?;
            if self.phase == Phase::Written && !blind.is_empty() {
                judge.update_time(lookups)?;
            }
            self.refuse_new_arrays(&mut blind);
            self.judge_results(&judge, &mut blind, lookups)?;
        }

        let mut statements = Statements::new(self);
        for (number, row) in rows.iter().enumerate().filter(|_| !self.is_after_trial()) {
            if let Some(row) = row.as_ref().filter(|row| row.effect.issues.is_empty()) {
                statements.add(number, row)?;
            }
        }
        let doubts = rows
            .iter()
            .flatten()
            .filter(|row| row.awaits_trial())
            .filter_map(|row| row.effect.doubt.as_ref());
        let new_arrays: BTreeSet<&String> =
            rows.iter().flatten().flat_map(|row| &row.effect.new_arrays).collect();
        Ok(CheckedWrite {
            new_arrays: (!new_arrays.is_empty()).then(|| new_arrays.into_iter().cloned().collect()),
            verdicts: rows
                .iter()
                .map(|row| row.as_ref().map(|row| self.verdict(row)).transpose())
                .collect::<Result<_>>()?,
            statements: statements.finish(),
            // An update that cannot be applied is the more certain answer.
            without_trial: doubts
                .map(|doubt| &doubt.error)
                .min_by_key(|e| e.code == Code::UnknownOutcome)
                .cloned()
                .map(Into::into),
        })
    }

    fn read_rows<'r>(&self, judge: &Judge<'r>, given: Vec<&'r RawDocument>) -> Result<Vec<Option<Row<'r>>>> {
        let only = self.only.map(|ids| self.slots.resolve_all(ids)).transpose()?;
        let only: Option<ValueSet> = only.as_ref().map(|ids| ids.iter().collect());
        let mut rows = Vec::new();
        let mut statement_weights = BTreeMap::new();
        let mut work = 0;
        for raw in given {
            // Under a collation, a query for some `_id`s can find others.
            let row = self
                .read_row(judge, raw)?
                .filter(|row| only.as_ref().is_none_or(|ids| ids.contains(row.id())));
            if let Some(Row { stored, effective, effect, .. }) = &row {
                work += *statement_weights
                    .entry(effective.indexes())
                    .or_insert_with(|| self.statement_weight(effective));
                work += stored.budget.spent() + stored.size_of(effect.pinned.iter().map(String::as_str)).0;
                work += 10 * (effect.pinned.len() + effect.touched.len()) + effect.steps / 10;
                work += if effect.needs_evaluation {
                    10 * stored.size_of(stored.names.iter().copied()).0
                } else {
                    0
                };
            }
            rows.push(row);
            // After a trial, the rows are those that were taken before it.
            if work > MOST_VALUES && !self.is_after_trial() {
                break;
            }
        }
        Ok(rows)
    }

    fn read_row<'r>(&self, judge: &Judge<'r>, raw: &'r RawDocument) -> Result<Option<Row<'r>>> {
        let stored = Stored::new(raw.get_document(DOCUMENT).map_err(unreadable)?)?;
        let mut document = Document::new();
        stored.read_into(&mut document, self.role_roots.iter().copied().chain(["_id"]))?;
        let mut before = Joined::new(document, &self.roles, |name| raw.get_bool(name).ok());
        require_defined(&before.document, &self.role_roots)?;
        let effective = match judge.effective_roles(&before) {
            Ok(effective) if self.reaches(&effective) => effective,
            _ if self.phase == Phase::ReadById => return Ok(None),
            _ => return Err(Error::internal("the server and the check disagree on a role")),
        };
        for after in effective
            .roles()
            .filter_map(|role| role.after.as_ref())
            .filter(|_| !matches!(self.change, Change::Delete))
        {
            stored.read_into(&mut before.document, after.roots())?;
            require_defined(&before.document, &after.roots())?;
        }
        if self.tries_projection() && self.projection.reads.can_fail {
            let roots = self.projected_roots().unwrap_or_else(|| stored.names.iter().copied().collect());
            // In their stored order, which an expression can see.
            stored.read_into(
                &mut before.document,
                stored.names.iter().copied().filter(|name| roots.contains(name)),
            )?;
        }
        let effect = self.effect(&effective, &stored, &mut before.document)?;
        let mut row = Row { stored, before, later: effective.clone(), effective, effect };
        self.pin_what_is_judged(&mut row);
        Ok(Some(row))
    }

    fn verdict(&self, row: &Row) -> Result<Verdict> {
        let Row { before, effect, effective, later, .. } = row;
        let awaits_trial = row.awaits_trial() && self.phase != Phase::Written;
        let is_allowed = effect.issues.is_empty() && !awaits_trial;
        let (viewer, viewed) = match self.request.returns() {
            Returns::Before if is_allowed => (Some(&**effective), &before.document),
            Returns::After if is_allowed => (Some(&**later), &effect.after),
            _ => (None, &before.document),
        };
        let preview = |viewer: &EffectiveRoles| {
            let shown = self.projection.reads.can_fail.then(|| viewer.mask.apply_to_fields(viewed));
            Doc((&Bson::Document(shown.unwrap_or_default())).into())
        };
        let outcome = || {
            let changed = effect
                .worked_out
                .iter()
                .filter_map(|root| Some((root.clone(), effect.after.get(root)?.clone())));
            let writes_hidden = |root: &String| {
                let mut places = effect.places.iter().filter(|place| place[0] == *root);
                places.any(|place| effective.mask.at(place.iter().map(String::as_str)).shows_nothing())
            };
            let is_partly_kept =
                |root: &&String| effective.mask.field(root).is_partial() && !writes_hidden(root);
            as_bytes(&changed.collect()).map(|changed| UpdateOutcome {
                touched: effect.touched.iter().cloned().collect(),
                changed,
                partly_kept: effect.touched.iter().filter(is_partly_kept).cloned().collect(),
                shown: effective.mask.clone(),
            })
        };
        let has_schema = self.collection.has_schema && !matches!(self.change, Change::Delete);
        Ok(Verdict {
            id: Id(row.id().into()),
            role: effective.deciding_name(|index, role| match self.change {
                Change::Delete => role.can_delete,
                _ => row.parts().any(|place| row.granting(place).contains(&index)),
            }),
            validators: match self.change {
                _ if !effect.issues.is_empty() => Vec::new(),
                Change::Delete => effective.delete_validators(),
                _ => row.update_validators(),
            },
            issues: effect.issues.clone(),
            awaits_trial,
            mask: viewer.and_then(mask_of),
            preview: viewer.filter(|viewer| viewer.can_read() && self.tries_projection()).map(preview),
            for_schema: (is_allowed && has_schema).then(outcome).transpose()?,
        })
    }
}

fn as_bytes(document: &Document) -> Result<Bytes> {
    let bytes = document.to_vec().map_err(Error::internal)?;
    if bytes.len() > MOST_DOCUMENT_BYTES {
        return Err(Code::TooLarge.at("update", "the document would be larger than 16 MB"));
    }
    Ok(bytes.into())
}
