//! Judges an update, a replacement or a delete, for the documents that it has chosen.

use super::effect::Candidate;
use super::judge::{Judge, Subject};
use super::own_target::OwnTargets;
use super::statement::Statements;
use super::stored::{MOST_VALUES, Stored, holds};
use super::{Change, Returns, Write, as_paths, mask_of};
use crate::access::can_read;
use crate::access::lookups::{Lookups, Step};
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::error::{Code, Error, Result};
use crate::expression::keys::keys_of;
use crate::filter::bind::OnUnknown;
use crate::filter::evaluate::Matcher;
use crate::path;
use crate::plan::row::DOCUMENT;
use crate::protocol::replies::{Bytes, CheckedWrite, Doc, Id, Issue, UpdateOutcome, Verdict};
use crate::value::Value;
use crate::value::order::equal;
use crate::value::slots::{split_documents, unreadable};
use bson::spec::BinarySubtype;
use bson::{Binary, Bson, Document, RawDocument};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

const MOST_DOCUMENT_BYTES: usize = 16 * 1024 * 1024;

impl Write<'_> {
    /// For the rows that the plan's `select` gave. When they take much work, only
    /// the first are judged, and JavaScript calls again for the rest.
    pub fn check(&self, rows: &[u8], lookups: &mut Lookups) -> Step<CheckedWrite> {
        let judge = Judge::new(&self.access, &self.roles, self.slots)?;
        let mut rows = self.read_rows(&judge, split_documents(rows)?)?;
        self.refuse_foreign_grants(&judge, &mut rows, lookups)?;
        self.rehearse(&mut rows, lookups)?;
        let viewers = self.judge_results(&judge, &mut rows, lookups)?;

        let mut statements = Statements::new(self);
        let mut verdicts = Vec::new();
        for (number, (row, viewer)) in rows.iter().zip(viewers).enumerate() {
            if row.effect.issues.is_empty() {
                statements.add(number, row)?;
            }
            verdicts.push(self.verdict(row, viewer)?);
        }
        Ok(CheckedWrite { verdicts, statements: statements.finish() })
    }

    fn read_rows<'r>(&self, judge: &Judge, given: Vec<&'r RawDocument>) -> Result<Vec<Candidate<'r>>> {
        let mut rows = Vec::new();
        let mut statement_weights = BTreeMap::new();
        let mut work = 0;
        for raw in given {
            let row = self.read_row(judge, raw)?;
            work += *statement_weights.entry(row.role).or_insert_with(|| self.statement_weight(row.role));
            work += row.stored.budget.spent()
                + row.stored.size_of(row.effect.pinned.iter().map(String::as_str)).0;
            work += 10 * (row.effect.pinned.len() + row.effect.touched.len()) + row.effect.steps / 10;
            rows.push(row);
            if work > MOST_VALUES {
                break;
            }
        }
        Ok(rows)
    }

    fn read_row<'r>(&self, judge: &Judge, raw: &'r RawDocument) -> Result<Candidate<'r>> {
        let stored = Stored::new(raw.get_document(DOCUMENT).map_err(unreadable)?)?;
        let mut document = Document::new();
        stored.read_into(&mut document, self.role_roots.iter().copied().chain(["_id"]))?;
        let mut before = Subject::new(document, &self.roles, |name| raw.get_bool(name).ok());
        require_defined(&before.document, &self.role_roots)?;
        let role =
            judge.role_of(&before).ok().flatten().filter(|index| self.reaches(self.roles[*index].role));
        let role =
            role.ok_or_else(|| Code::UnknownOutcome.at("", "the server and the check disagree on a role"))?;
        if let Some(after) =
            self.roles[role].role.after.as_ref().filter(|_| !matches!(self.change, Change::Delete))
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
        let effect = self.effect(self.roles[role].role, &stored, &mut before.document)?;
        Ok(Candidate { stored, before, role, effect })
    }

    /// A membership row with two organisations grants access to both. The admin of one may not choose to whom.
    fn refuse_foreign_grants(
        &self,
        judge: &Judge,
        rows: &mut [Candidate],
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

    /// Refuses the results that the user may not leave behind. Gives the role of each once it is written.
    fn judge_results(
        &self,
        judge: &Judge,
        rows: &mut [Candidate],
        lookups: &mut Lookups,
    ) -> Step<Vec<Option<&Role>>> {
        let own = OwnTargets::new(&self.access, self.collection, &self.roles, self.slots)?;
        let mut viewers: Vec<_> = rows.iter().map(|row| Some(self.roles[row.role].role)).collect();
        let is_judged = |row: &Candidate| {
            let has_after =
                self.roles[row.role].role.after.is_some() && !matches!(self.change, Change::Delete);
            row.effect.issues.is_empty() && (row.effect.is_rejudged || has_after)
        };
        let judged: Vec<usize> = (0..rows.len()).filter(|number| is_judged(&rows[*number])).collect();
        let mut results: Vec<Subject> =
            judged.iter().map(|number| self.result_of(&mut rows[*number])).collect();
        let open = |(number, result): (&usize, &Subject)| {
            let Candidate { before, role, effect, .. } = &rows[*number];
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
                viewers[number] =
                    judge.known_role(written.as_ref().unwrap_or(&result))?.map(|i| self.roles[i].role);
                if bound.role.after.is_none() && !bound.role.allows_transfer {
                    let by_old_targets =
                        by_old_targets.filter(|new| !result.adds_foreign_key(new, &row.before.document));
                    let new_roles = [by_old_targets.map(|new| new.role), viewers[number]];
                    row.effect.issues = transfer_refusals(new_roles, &row.effect.touched);
                }
            }
            if let Some(after) = &bound.role.after {
                if let Entry::Vacant(entry) = after_filters.entry(row.role) {
                    // An unknown value never lets a write through, whatever the role's `onUnknown`.
                    let filter = self.access.payload.bind(after, OnUnknown::Skip)?;
                    entry.insert(Matcher::new(&filter, self.slots)?);
                }
                let passes =
                    after_filters.get(&row.role).is_some_and(|filter| filter.matches(&result.document))
                        && bound.relation.is_none_or(|id| result.related.get(&id) == Some(&true))
                        && !result.adds_foreign_key(bound, &row.before.document);
                if !passes {
                    row.effect.issues = vec![Issue::Document {
                        issue: "the changed document would not pass the role's after filter or its relation",
                    }];
                }
            }
            row.effect.after = result.document;
        }
        Ok(viewers)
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

    fn verdict(&self, candidate: &Candidate, later_role: Option<&Role>) -> Result<Verdict> {
        let Candidate { before, effect, .. } = candidate;
        let role = self.roles[candidate.role].role;
        let is_allowed = effect.issues.is_empty();
        let (viewer, viewed) = match self.returns {
            Returns::Before if is_allowed => (Some(role), &before.document),
            Returns::After if is_allowed => (later_role, &effect.after),
            _ => (None, &before.document),
        };
        let trial = |viewer: &Role| {
            let mask = viewer.permissions.mask();
            let shown = viewed.iter().filter(|(name, _)| mask.shows(name) && self.projection.reads.can_fail);
            Doc(Value::object(shown.map(|(name, value)| (name, value.into()))))
        };
        let outcome = || {
            let changed = effect
                .worked_out
                .iter()
                .filter_map(|root| Some((root.clone(), effect.after.get(root)?.clone())));
            let (touched, shown) =
                (effect.touched.iter().cloned().collect(), as_paths(&role.permissions.mask()));
            as_bytes(&changed.collect()).map(|changed| UpdateOutcome { touched, changed, shown })
        };
        let has_schema = self.collection.has_schema && !matches!(self.change, Change::Delete);
        Ok(Verdict {
            id: Id(before.document.get("_id").into()),
            role: candidate.role,
            issues: effect.issues.clone(),
            mask: viewer.and_then(mask_of),
            trial: viewer.filter(|viewer| can_read(viewer) && self.tries_projection()).map(trial),
            for_schema: (is_allowed && has_schema).then(outcome).transpose()?,
        })
    }
}

/// The changed document must get a role that could have made the change, by the old targets and by the new.
fn transfer_refusals(new_roles: [Option<&Role>; 2], touched: &BTreeSet<String>) -> Vec<Issue> {
    let allows =
        |root: &str, role: &Option<&Role>| role.is_some_and(|role| role.permissions.allows(UPDATE, root));
    let fields: Vec<_> =
        touched.iter().filter(|root| !new_roles.iter().all(|role| allows(root, role))).collect();
    let whole = (!fields.is_empty()).then_some(Issue::Document {
        issue: "the change would put the document beyond the user's right to make it",
    });
    let each = fields
        .into_iter()
        .map(|root| Issue::of_field(root, "after the change, the user may not update this field"));
    whole.into_iter().chain(each).collect()
}

fn as_bytes(document: &Document) -> Result<Bytes> {
    let bytes = document.to_vec().map_err(Error::internal)?;
    if bytes.len() > MOST_DOCUMENT_BYTES {
        return Err(Code::TooLarge.at("update", "the document would be larger than 16 MB"));
    }
    Ok(Bytes(Value::from(&Bson::Binary(Binary { subtype: BinarySubtype::Generic, bytes }))))
}

/// Whether null equals the deprecated type undefined depends on the server: it does before 8.0.
fn require_defined(document: &Document, roots: &BTreeSet<&str>) -> Result<()> {
    let is_undefined = |value: &Bson| *value == Bson::Undefined;
    match roots.iter().find(|root| document.get(root).is_some_and(|value| holds(value, &is_undefined))) {
        Some(root) => Err(Code::UnknownOutcome
            .at("", format!("a role reads \"{root}\", which holds the deprecated BSON type undefined"))),
        None => Ok(()),
    }
}
