//! Judges an update, a replacement or a delete, for the documents that it has chosen.

use super::effect::Effect;
use super::judge::{Judge, Subject};
use super::statement::Statements;
use super::{Returns, Write, issue};
use crate::access::can_read;
use crate::access::lookups::{Lookups, Step};
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::error::{Code, Error, Result};
use crate::filter::path;
use crate::value::order::equal;
use crate::value::{Value, doc};
use bson::spec::BinarySubtype;
use bson::{Binary, Bson, Document};
use std::collections::BTreeSet;

impl Write<'_> {
    /// `{ verdicts, statements }` for the rows that the plan's `select` gave.
    pub fn check(&self, rows: Vec<Document>, lookups: &mut Lookups) -> Step<Value> {
        let judge = Judge::new(&self.access, &self.roles, self.slots)?;
        let role_roots = self.role_roots();
        let mut judged = Vec::new();
        let mut results = Vec::new();
        for row in rows {
            let before = Subject::from_row(row, &self.roles)?;
            if let Some(root) =
                role_roots.iter().find(|root| before.document.get(root).is_some_and(holds_undefined))
            {
                let message =
                    format!("a role reads \"{root}\", which holds the deprecated BSON type undefined");
                return Err(Code::UnknownOutcome.at("", message).into());
            }
            let index =
                judge.role_of(&before).ok().flatten().filter(|index| self.reaches(self.roles[*index].role));
            let index = index.ok_or_else(|| {
                Code::UnknownOutcome.at(
                    "",
                    "the server and the check disagree on a role; does the collection have a collation?",
                )
            })?;
            let effect = self.effect(self.roles[index].role, &before.document)?;
            results.extend(
                effect
                    .after
                    .as_ref()
                    .filter(|_| effect.is_rejudged)
                    .map(|after| self.result_of(&before, after)),
            );
            judged.push((before, index, effect));
        }
        let mut new_roles = judge.roles_of(&mut results, lookups)?.into_iter();

        let mut statements = Statements::new(self);
        let mut verdicts = Vec::new();
        for (row, (before, index, mut effect)) in judged.into_iter().enumerate() {
            let role = self.roles[index].role;
            let new_role = if effect.is_rejudged {
                new_roles.next().flatten().map(|i| self.roles[i].role)
            } else {
                Some(role)
            };
            if effect.is_rejudged && !role.allows_transfer {
                effect.issues = self.transfer_refusals(new_role, &effect.touched);
            }
            if effect.issues.is_empty() {
                statements.add(row, index, &before, &effect)?;
            }
            verdicts.push(self.verdict(index, new_role, &before.document, effect)?);
        }
        Ok(doc! { "verdicts" => verdicts, "statements" => statements.finish() })
    }

    /// The changed document, keeping what is known of the relations whose keys stay.
    fn result_of(&self, before: &Subject, after: &Document) -> Subject {
        let mut related = before.related.clone();
        related.retain(|id, _| {
            let root = path::root(&self.access.relation(*id).config.local_path);
            before.document.get(root).zip(after.get(root)).is_some_and(|(old, new)| equal(old, new))
        });
        Subject { document: after.clone(), related }
    }

    fn transfer_refusals(&self, new_role: Option<&Role>, touched: &BTreeSet<String>) -> Vec<Value> {
        let is_refused = |root: &&String| !new_role.is_some_and(|role| role.permissions.allows(UPDATE, root));
        let fields: Vec<_> = touched.iter().filter(is_refused).collect();
        let whole = (!fields.is_empty())
            .then(|| issue(None, "the change would put the document beyond the user's right to make it"));
        let each = fields
            .into_iter()
            .map(|root| issue(Some(root), "after the change, the user may not update this field"));
        whole.into_iter().chain(each).collect()
    }

    fn verdict(
        &self,
        index: usize,
        new_role: Option<&Role>,
        before: &Document,
        effect: Effect,
    ) -> Result<Value> {
        let role = self.roles[index].role;
        let mut verdict =
            vec![("id", before.get("_id").into()), ("role", index.into()), ("issues", effect.issues.into())];
        let viewer = if self.returns == Returns::After { new_role } else { Some(role) };
        if let Some(viewer) = viewer.filter(|viewer| self.returns != Returns::Nothing && can_read(viewer)) {
            verdict.push(("view", viewer.permissions.mask().to_projection()));
        }
        if let Some(after) = effect.after.filter(|_| self.collection.has_schema) {
            let mask = role.permissions.mask();
            let hidden: BTreeSet<&String> = before
                .keys()
                .chain(after.keys())
                .chain(&mask.exceptions)
                .filter(|name| !mask.shows(name))
                .collect();
            let touched: Value = effect.touched.iter().collect();
            let hidden: Value = hidden.into_iter().collect();
            // As bytes, for JavaScript to read as the application's own client would.
            let bytes = after.to_vec().map_err(Error::internal)?;
            let after =
                Value::Stored(Box::new(Bson::Binary(Binary { subtype: BinarySubtype::Generic, bytes })));
            verdict.push(("result", doc! { "after" => after, "touched" => touched, "hidden" => hidden }));
        }
        Ok(Value::Doc(verdict.into_iter().map(|(key, value)| (key.to_owned(), value)).collect()))
    }
}

/// Whether null equals it depends on the server: it does before 8.0.
fn holds_undefined(value: &Bson) -> bool {
    match value {
        Bson::Array(items) => items.iter().any(holds_undefined),
        Bson::Document(fields) => fields.values().any(holds_undefined),
        other => *other == Bson::Undefined,
    }
}
