//! Judges an update, a replacement or a delete, for the documents that it has matched.

mod difference;
mod document_key;
pub mod duplicates;
mod elements;
pub mod insert;
mod key_arrays;
mod operators;
pub mod permitted;
mod references;
mod replace;
mod row;
mod statement;
mod transfer;
mod trial;
mod upsert;

use super::{Change, Write, includes};
use crate::access;
use crate::access::lookups::{Lookups, Step};
use crate::config::Role;
use crate::error::{Code, Error, Result};
use crate::judge::stored::{MOST_VALUES, Stored, require_defined};
use crate::judge::{Joined, Judge, matchers};
use crate::mask::Mask;
use crate::mask::raw::masked;
use crate::plan::row::{DOCUMENT, TIME};
use crate::protocol::{CheckedWrite, Doc, DocumentKey, Phase, Returns, SchemaInput, Verdict};
use crate::value::order::ValueSet;
use crate::value::slots::{Slots, split_documents, unreadable};
use bson::{Bson, Document, RawDocument, RawDocumentBuf};
use row::{Row, owned};
use statement::Statements;
use std::collections::BTreeSet;

const MOST_DOCUMENT_BYTES: usize = 16 * 1024 * 1024;

impl Write<'_> {
    /// For the rows that the plan's `select` gave. When they take much work, only
    /// the first are judged, and JavaScript calls again for the rest.
    pub fn check(&self, rows: &[u8], lookups: &mut Lookups) -> Step<CheckedWrite> {
        let rows = split_documents(rows)?;
        // The rows of one cursor share the time by which the server chose them.
        let slots = Slots { now: rows.first().and_then(|row| row.get_datetime(TIME).ok()), ..self.slots };
        let filters = self.filters.get().cloned().map_or_else(|| matchers(&self.roles, slots), Ok)?;
        let filters = self.filters.get_or_init(|| filters).clone();
        let mut judge = Judge::new(&self.access, self.collection, self.roles.clone(), slots, filters);

        let mut statements = Statements::new(self);
        let (mut rows, mut count) = self.read_rows(&judge, rows, &mut statements)?;
        if let Change::Pipeline(pipeline) = &self.change {
            count = self.check_pipeline(pipeline, &mut rows, lookups)?.unwrap_or(count);
            rows.retain(|row| row.number < count);
            judge.update_time(lookups)?;
        }
        self.refuse_shared_grants(&judge, &mut rows, lookups)?;
        self.check_references(&mut rows, lookups)?;

        // A result that decides a role, and that only the server can work out, is judged after the trial.
        let (mut unresolved, mut rows): (Vec<_>, Vec<_>) =
            rows.into_iter().partition(|row| row.effect.affects_role);
        self.check_results(&judge, &mut rows, lookups)?;
        if unresolved.iter().any(Row::awaits_trial) {
            // Targets count as they are before the write, and the trial may change these.
            let mut relations = access::relations(&self.roles);
            relations.retain(|id| self.access.reaches(*id, &self.collection.name));
            judge.gather(relations, lookups)?;
        }
        if self.is_after_trial() {
            let awaiting = rows.iter_mut().chain(&mut unresolved).filter(|row| row.awaits_trial());
            self.take_results(awaiting.collect(), lookups)?;
            if self.phase == Phase::Written && !unresolved.is_empty() {
                judge.update_time(lookups)?;
            }
            self.check_results(&judge, &mut unresolved, lookups)?;
        }
        rows.append(&mut unresolved);
        rows.sort_by_key(|row| row.number);
        Ok(self.reply(&rows, count, statements)?)
    }

    /// `count` is how many documents were judged. One that the write does not match has no row.
    fn reply(&self, rows: &[Row], count: usize, statements: Statements) -> Result<CheckedWrite> {
        let to_write = rows.iter().filter(|row| !row.is_refused() && !self.is_after_trial());
        let statements = statements.plan(to_write.collect())?;
        let mut verdicts: Vec<_> = (0..count).map(|_| None).collect();
        for row in rows {
            verdicts[row.number] = Some(self.verdict(row)?);
        }
        let errors = rows.iter().filter(|row| row.awaits_trial()).flat_map(|row| &row.effect.needs_server);
        // An update that cannot be applied is the more certain answer.
        let without_trial = errors.min_by_key(|error| error.code == Code::UnknownOutcome);
        let new_arrays: BTreeSet<_> = rows.iter().flat_map(|row| &row.effect.new_arrays).collect();
        Ok(CheckedWrite {
            verdicts,
            statements,
            without_trial: without_trial.cloned().map(Into::into),
            new_arrays: (!new_arrays.is_empty()).then(|| new_arrays.into_iter().cloned().collect()),
        })
    }

    fn is_after_trial(&self) -> bool {
        matches!(self.phase, Phase::Written | Phase::DuplicateKey)
    }

    /// The rows of the matched documents, and how many documents were read.
    fn read_rows<'r>(
        &self,
        judge: &Judge<'r>,
        given: Vec<&'r RawDocument>,
        statements: &mut Statements,
    ) -> Result<(Vec<Row<'r>>, usize)> {
        let only = self.only.map(|ids| self.slots.resolve_all(ids)).transpose()?;
        let only: Option<ValueSet> = only.as_ref().map(|ids| ids.iter().collect());
        // Under a collation or on a cluster, a query for some `_id`s can find other documents.
        let is_wanted = |row: &Row| only.as_ref().is_none_or(|ids| ids.contains(&self.document_key(row)));
        let (mut rows, mut work) = (Vec::new(), 0);
        for (number, raw) in given.iter().enumerate() {
            let Some(row) = self.read_row(judge, number, raw)?.filter(is_wanted) else { continue };
            work += statements.weight(&row) + row.work();
            rows.push(row);
            // After a trial, the rows are those that were taken before it.
            if work > MOST_VALUES && !self.is_after_trial() {
                return Ok((rows, number + 1));
            }
        }
        Ok((rows, given.len()))
    }

    fn read_row<'r>(
        &self,
        judge: &Judge<'r>,
        number: usize,
        raw: &'r RawDocument,
    ) -> Result<Option<Row<'r>>> {
        let stored = Stored::new(raw.get_document(DOCUMENT).map_err(unreadable)?)?;
        let document = stored.read_fields(self.role_roots.iter().chain(&["_id"]))?;
        require_defined(&document, &self.role_roots)?;
        let before = Joined::new(document, &self.roles, |name| raw.get_bool(name).ok());
        let effective = match judge.effective_roles(&before) {
            Ok(effective) if self.is_delete() && effective.can_delete() => effective,
            Ok(effective) if !self.is_delete() && self.can_find(&effective.permissions) => effective,
            _ if self.phase == Phase::ReadById => return Ok(None),
            _ => return Err(Error::internal("the server and the check disagree on a role")),
        };
        let shard_key = self.shard_key_of(&stored)?;
        let mut row = Row { shard_key, ..Row::new(number, stored, before, effective.clone()) };
        for roots in effective.roles().map(Role::after_roots).filter(|_| !self.is_delete()) {
            row.read(&roots)?;
            require_defined(&row.before.document, &roots)?;
        }
        row.read(effective.roles().flat_map(|role| self.element_roots(role)))?;
        // In their stored order, which an expression can see.
        let previewed = self.previewed_roots();
        let previewed: Vec<&str> = row.stored.names().filter(|name| includes(&previewed, name)).collect();
        row.read(previewed)?;
        match &self.change {
            Change::Delete => {}
            Change::Update(update) => self.check_operators(update, &mut row)?,
            Change::Replace(fields) => row.effect = self.check_replacement(fields, &row)?,
            Change::Pipeline(_) if self.needs_evaluation(&row) => row.effect.needs_evaluation = true,
            Change::Pipeline(pipeline) => {
                row.effect.touched = owned(pipeline.named.iter().flatten().copied());
                row.effect.paths = self.paths.clone();
            }
        }
        self.add_preconditions(&mut row);
        Ok(Some(row))
    }

    /// Whether the check needs the result of a pipeline, for the roles or for the document that goes back to
    /// the caller.
    fn needs_evaluation(&self, row: &Row) -> bool {
        !row.effective.roles().any(|role| self.needs_no_check(&role.without(row.effective.denials())))
            || (self.request.returns() == Returns::After && (self.tries_projection() || self.may_change_role))
            || self.must_check_arrays()
    }

    /// Adds preconditions on all that the roles, their validators and the caller's projection are judged by.
    fn add_preconditions(&self, row: &mut Row) {
        let mut all = vec![self.previewed_roots()];
        if !self.is_delete() {
            all.push(Some(self.judged_roots(row)));
            all.extend(row.effective.roles().filter_map(|role| self.collection.validator_fields(role)));
            all.extend(wants_result(row).then_some(None));
        } else if !row.effective.delete_validators().is_empty() {
            all.push(None);
        }
        for roots in all {
            row.effect.require_shown_unchanged(roots, &row.stored, &Mask::EVERYTHING);
        }
    }

    fn verdict(&self, row: &Row) -> Result<Verdict> {
        let Row { before, effect, effective, effective_after, .. } = row;
        let awaits_trial = row.awaits_trial() && self.phase != Phase::Written;
        let is_allowed = !row.is_refused() && !awaits_trial;
        let (mask, returned) = match self.request.returns() {
            Returns::Before if is_allowed => (effective.visible_mask(), &before.document),
            Returns::After if is_allowed => (effective_after.visible_mask(), &effect.after),
            _ => (None, &before.document),
        };
        let preview = mask.filter(|_| self.tries_projection()).map(|mask| self.preview(returned, mask));
        let needs_result = (self.collection.has_schema || wants_result(row)) && !self.is_delete();
        Ok(Verdict {
            id: DocumentKey((&self.document_key(row)).into()),
            role: effective.deciding_name(|index, role| match self.change {
                Change::Delete => role.can_delete,
                _ => row.grants().any(|roles| roles.contains(&index)),
            }),
            validators: match self.change {
                _ if row.is_refused() || (awaits_trial && wants_result(row)) => Vec::new(),
                Change::Delete => effective.delete_validators(),
                _ => effective.needing_validators(row.grants(), |role| role.update_validator.is_some()),
            },
            issues: effect.issues.clone(),
            awaits_trial,
            mask: mask.cloned(),
            preview: preview.transpose()?,
            for_schema: (is_allowed && needs_result).then(|| for_schema(row)).transpose()?,
        })
    }

    /// What the caller's projection is tried on.
    fn preview(&self, returned: &Document, mask: &Mask) -> Result<Doc> {
        let view = if !self.projection.reads.can_fail {
            Document::new()
        } else if mask.shows_everything() {
            returned.clone()
        } else {
            let raw = RawDocumentBuf::try_from(returned).map_err(Error::internal)?;
            Document::try_from(masked(&raw, mask)?).map_err(unreadable)?
        };
        Ok(Doc((&Bson::Document(view)).into()))
    }
}

fn wants_result(row: &Row) -> bool {
    row.effective.roles().flat_map(|role| &role.update_validator).any(|validator| validator.wants_result)
}

fn for_schema(Row { effect, effective, .. }: &Row) -> Result<SchemaInput> {
    let changed =
        effect.worked_out.iter().filter_map(|root| Some((root.clone(), effect.after.get(root)?.clone())));
    let changed = Document::from_iter(changed).to_vec().map_err(Error::internal)?;
    if changed.len() > MOST_DOCUMENT_BYTES {
        return Err(Code::TooLarge.at("update", "the document would be larger than 16 MB"));
    }
    let mask = &effective.mask;
    let is_partly_kept = |root: &&String| {
        let mut paths = effect.paths.iter().filter(|path| path[0] == **root);
        mask.field(root).is_partial()
            && !paths.any(|path| mask.at(path.iter().map(String::as_str)).shows_nothing())
    };
    Ok(SchemaInput {
        touched: effect.touched.iter().cloned().collect(),
        changed: changed.into(),
        partly_kept: effect.touched.iter().filter(is_partly_kept).cloned().collect(),
        shown: mask.clone(),
    })
}
