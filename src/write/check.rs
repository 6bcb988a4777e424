//! Judges an update, a replacement or a delete, for the documents that it has chosen.

use super::apply::Applier;
use super::judge::{Judge, Subject};
use super::statement::Statements;
use super::update::{Operator, Update, field_refusals};
use super::{Change, Returns, Write, issue};
use crate::access::can_read;
use crate::access::lookups::{Lookups, Step};
use crate::config::Role;
use crate::config::permissions::UPDATE;
use crate::error::{Code, Result, child};
use crate::filter::evaluate::Matcher;
use crate::filter::path;
use crate::plan::keys::keys_of;
use crate::value::order::equal;
use crate::value::{Fields, Value, doc};
use bson::{Bson, Document};
use std::collections::BTreeSet;

/// What the write does to one document.
#[derive(Default)]
pub(super) struct Effect {
    issues: Vec<Value>,
    touched: BTreeSet<String>,
    /// The result, in the fields that the check depends on. With a schema, that is all of them.
    after: Option<Document>,
    /// The role must be judged again on the result.
    is_rejudged: bool,
    /// The root fields that must still hold what the check saw.
    pub pinned: BTreeSet<String>,
    /// For a replacement: the update that makes it.
    pub update: Option<Value>,
}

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
            verdicts.push(self.verdict(index, new_role, &before.document, effect));
        }
        Ok(doc! { "verdicts" => verdicts, "statements" => statements.finish() })
    }

    fn effect(&self, role: &Role, before: &Document) -> Result<Effect> {
        let mut effect = match &self.change {
            Change::Delete => return Ok(Effect::default()),
            Change::Update(update) => self.updated(update, role, before)?,
            Change::Replace(fields) => self.replaced(fields, role, before)?,
        };
        effect.is_rejudged =
            effect.issues.is_empty() && self.rejudges(role, effect.touched.iter().map(String::as_str));
        if effect.issues.is_empty() && (!role.allows_transfer || self.returns == Returns::After) {
            self.refuse_own_target(role, before, &effect.touched)?;
        }
        if effect.is_rejudged {
            effect.pinned.extend(self.role_roots().into_iter().map(str::to_owned));
        }
        if let Some(validator) = &role.update_validator {
            effect
                .pinned
                .extend(validator.fields.clone().unwrap_or_else(|| before.keys().cloned().collect()));
        }
        Ok(effect)
    }

    /// A lookup finds a document as it is before the write. That misleads where it is its own target.
    fn refuse_own_target(&self, role: &Role, before: &Document, touched: &BTreeSet<String>) -> Result<()> {
        for relation in self.own_relations() {
            let config = relation.config;
            let mut read = &config.target_filter.roots() | &BTreeSet::from([path::root(&config.target_path)]);
            read.extend(self.access.policy.deciding_roles(config).iter().flat_map(Role::roots));
            let Some(root) = touched.iter().find(|root| read.contains(root.as_str())) else { continue };
            let own_keys = keys_of(before, &config.target_path);
            if keys_of(before, &config.local_path)
                .iter()
                .any(|key| own_keys.iter().any(|own| equal(own, key)))
                && (config.target_roles.is_none() || config.accepts(role))
                && Matcher::new(&relation.target_filter, self.slots)?.matches(before)
            {
                let message = format!(
                    "the document is its own target, so its role after a change of \"{root}\" cannot be looked up"
                );
                return Err(Code::UnknownOutcome.at("update", message));
            }
        }
        Ok(())
    }

    fn rejudges<'r>(&self, role: &Role, mut touched: impl Iterator<Item = &'r str>) -> bool {
        let role_roots = self.role_roots();
        (!role.allows_transfer || self.returns == Returns::After)
            && touched.any(|root| role_roots.contains(root))
    }

    fn updated(&self, update: &Update, role: &Role, before: &Document) -> Result<Effect> {
        let touched = update.roots();
        let mut effect =
            Effect { issues: update.refusals(role), touched: owned(&touched), ..Effect::default() };
        if !effect.issues.is_empty() {
            return Ok(effect);
        }
        let mask = role.permissions.mask();
        let dependent = update.dependent_roots();
        let judged =
            if self.rejudges(role, touched.iter().copied()) { self.role_roots() } else { BTreeSet::new() };
        // A hidden field is tried out here first, because the server's error would quote its value.
        let must_know = |root| {
            self.collection.has_schema
                || judged.contains(root)
                || (dependent.contains(root) && !mask.shows(root))
        };
        let operations: Vec<_> =
            update.changes().filter(|operation| operation.roots().any(must_know)).collect();
        if let Some(timed) = operations
            .iter()
            .find(|o| o.operator == Operator::CurrentDate && judged.contains(path::root(o.path)))
        {
            return Err(
                timed.is_unknown("a role depends on the field, and the server's clock is unknown; use $set")
            );
        }
        if !operations.is_empty() || self.collection.has_schema {
            let applier = Applier { update, filter: &mask.specialise(&self.read.filter), slots: self.slots };
            effect.after = Some(applier.apply(before, operations.iter().copied())?);
            effect.pinned =
                owned(&(&dependent & &operations.iter().flat_map(|operation| operation.roots()).collect()));
        }
        Ok(effect)
    }

    /// A replacement becomes an update of the fields that it changes, so the hidden ones stay.
    fn replaced(&self, fields: &Fields, role: &Role, before: &Document) -> Result<Effect> {
        let mask = role.permissions.mask();
        let mut after = before.clone();
        let (mut set, mut unset) = (Fields::new(), Fields::new());
        for (name, value) in fields {
            let new = self.slots.resolve(value)?;
            // A hidden field counts as changed whatever it holds, or a refusal would tell a right guess.
            if !mask.shows(name) || !before.get(name).is_some_and(|old| equal(old, &new)) {
                after.insert(name, new);
                set.push((name.clone(), value.clone()));
            }
        }
        let given: BTreeSet<&str> = fields.iter().map(|(name, _)| name.as_str()).chain(["_id"]).collect();
        for name in before.keys().filter(|name| mask.shows(name) && !given.contains(name.as_str())) {
            after.remove(name);
            unset.push((name.clone(), true.into()));
        }
        let touched: BTreeSet<&str> = set.iter().chain(&unset).map(|(name, _)| name.as_str()).collect();
        if let Some(name) =
            touched.iter().find(|name| **name == "_id" || name.contains('.') || path::fault(name).is_some())
        {
            let message =
                "a replacement cannot change _id, or a root field with a dot or a leading $ in its name";
            return Err(Code::InvalidQuery.at(&child("replacement", name), message));
        }
        Ok(Effect {
            issues: field_refusals(role, &touched),
            touched: owned(&touched),
            after: Some(after),
            is_rejudged: false,
            pinned: before
                .keys()
                .filter(|name| mask.shows(name))
                .chain(set.iter().map(|(name, _)| name))
                .cloned()
                .collect(),
            update: Some(doc! { "$set" => Value::Doc(set.clone()), "$unset" => Value::Doc(unset.clone()) }),
        })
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

    fn verdict(&self, index: usize, new_role: Option<&Role>, before: &Document, effect: Effect) -> Value {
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
            let after = Value::Stored(Box::new(Bson::Document(after)));
            verdict.push(("result", doc! { "after" => after, "touched" => touched, "hidden" => hidden }));
        }
        Value::Doc(verdict.into_iter().map(|(key, value)| (key.to_owned(), value)).collect())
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

fn owned(roots: &BTreeSet<&str>) -> BTreeSet<String> {
    roots.iter().map(|root| root.to_string()).collect()
}
