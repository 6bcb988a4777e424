//! What an update or a replacement does to one stored document.

use super::apply::Applier;
use super::update::{Operator, Update, field_refusals};
use super::{Change, Returns, Write};
use crate::config::Role;
use crate::error::{Code, Result, child};
use crate::filter::evaluate::Matcher;
use crate::filter::path;
use crate::plan::keys::keys_of;
use crate::value::order::equal;
use crate::value::{Fields, Value, doc};
use bson::Document;
use std::collections::BTreeSet;

#[derive(Default)]
pub(super) struct Effect {
    pub issues: Vec<Value>,
    pub touched: BTreeSet<String>,
    /// The result, in the fields that the check depends on. With a schema, that is all of them.
    pub after: Option<Document>,
    /// The role must be judged again on the result.
    pub is_rejudged: bool,
    /// The root fields that must still hold what the check saw.
    pub pinned: BTreeSet<String>,
    /// For a replacement: the update that makes it.
    pub update: Option<Value>,
}

impl Write<'_> {
    pub(super) fn effect(&self, role: &Role, before: &Document) -> Result<Effect> {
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
}

fn owned(roots: &BTreeSet<&str>) -> BTreeSet<String> {
    roots.iter().map(|root| root.to_string()).collect()
}
