//! A replacement. It is judged by the fields that it changes, and keeps those that the user cannot see.

use super::Write;
use super::difference::Difference;
use super::effect::{Effect, Unresolved};
use crate::config::permissions::{READ, UPDATE};
use crate::error::{Code, Result};
use crate::expression::names_field;
use crate::judge::EffectiveRoles;
use crate::judge::stored::Stored;
use crate::mask::Mask;
use crate::protocol::{Doc, Replacement};
use crate::value::order::equal;
use crate::value::{Fields, Value, doc, list};
use bson::Document;
use std::collections::BTreeSet;

impl Write<'_> {
    pub(super) fn replaced(
        &self,
        fields: &Fields,
        effective: &EffectiveRoles,
        stored: &Stored,
        before: &mut Document,
    ) -> Result<Effect> {
        let mask = &effective.mask;
        let mut difference = Difference::new(&effective.permissions, mask, stored, self.collection, true);
        let mut keys = Vec::new();
        for (name, value) in fields {
            let new = self.slots.resolve(value)?;
            difference.give(name, &new, || value.clone())?;
            keys.extend(self.key_paths.field(name).map(|_| (name, new)));
        }
        let given: BTreeSet<&str> = fields.iter().map(|(name, _)| name.as_str()).chain(["_id"]).collect();
        let shown = || stored.names.iter().copied().filter(|name| !mask.hides(name));
        shown().filter(|name| !given.contains(name)).try_for_each(|name| difference.leave_out(name))?;
        let (touched, set) = (difference.touched(), &difference.set);
        let mut effect = difference.effect();
        for (name, new) in &keys {
            self.judge_arrays_in((name, new), mask, stored, &mut effect)?;
        }
        let new_id = fields
            .iter()
            .find(|(name, _)| name == "_id")
            .map(|(_, id)| self.slots.resolve(id))
            .transpose()?;
        if new_id.zip(before.get("_id")).is_some_and(|(new, old)| !equal(&new, old)) {
            let error = Code::InvalidQuery.at("replacement._id", "a replacement cannot change _id");
            if !effect.issues.is_empty() {
                return Err(error);
            }
            effect.doubt = Some(Unresolved { error, roots: BTreeSet::new(), affects_role: false });
        }
        effect.is_rejudged = effect.issues.is_empty() && self.rejudges(effective, touched.iter().copied());

        let has_after = effective.roles().any(|role| role.after.is_some());
        let has_validator = effective.roles().any(|role| role.update_validator.is_some());
        let is_read = |root: &str| self.role_roots.contains(root) || self.tries_projection() || has_after;
        effect.after =
            before.clone().into_iter().filter(|(name, _)| !touched.contains(name.as_str())).collect();
        for (name, value) in set.iter().filter(|(name, _)| is_read(name)) {
            effect.after.insert(name, self.slots.resolve(value)?);
        }

        // A concurrent change can make it touch more than it was judged by. That matters unless anything goes.
        let has_fixed_part = effective.permissions.has(&|flags| flags & (READ | UPDATE) == READ)
            || mask.exceptions.values().any(Mask::is_partial);
        let is_exact = has_validator || effect.is_rejudged || effective.held.len() > 1;
        let names = fields.iter().map(|(name, _)| name.as_str());
        let is_unchanged = touched.is_empty()
            && shown()
                .filter(|n| *n != "_id" && !difference.kept.contains(n))
                .eq(names.filter(|n| *n != "_id"));
        let keeps_stored = is_exact
            || has_fixed_part
            || !difference.kept.is_empty()
            || (is_unchanged && !mask.shows_everything());
        if keeps_stored {
            effect.pin(shown().filter(|name| !touched.contains(name)));
            effect.closed = Some(mask.clone());
        }
        if has_validator {
            effect.pin(touched.iter().copied());
        }
        effect.pin(self.role_roots.iter().copied());
        effect.pin(touched.iter().copied().filter(|root| difference.is_divided(root)));

        let is_kept = |name: &str| (keeps_stored || name == "_id") && !touched.contains(name);
        let update = match is_unchanged && keeps_stored {
            // Moving the hidden fields to the end would count as a change, and so tell of them.
            true => doc! { "$set" => doc! {} },
            false => {
                list![doc! { "$replaceWith" => replacing(&difference.completed(fields), is_kept, mask) }]
            }
        };
        effect.replacement = Some(Replacement {
            update: Doc(update),
            difference: difference.as_update(),
            counts_as_modified: is_unchanged && fields.first().is_none_or(|(name, _)| name != "_id"),
        });
        Ok(effect)
    }
}

/// The new document: the given fields in their order, then the hidden ones. The server takes the hidden ones
/// and those that `is_kept` names from the stored document, so they are never sent.
pub(super) fn replacing(fields: &Fields, is_kept: impl Fn(&str) -> bool, mask: &Mask) -> Value {
    let mut parts = vec![doc! { "_id" => "$_id" }];
    for run in fields.chunk_by(|(a, _), (b, _)| is_kept(a) == is_kept(b)) {
        let stored = |(name, _): &(String, Value)| {
            let name = doc! { "$literal" => name };
            list![&name, doc! { "$getField" => name }]
        };
        parts.push(match is_kept(&run[0].0) {
            true => doc! { "$arrayToObject" => list![run.iter().map(stored).collect::<Value>()] },
            false => doc! { "$literal" => Value::Doc(run.to_vec()) },
        });
    }
    if !mask.shows_everything() {
        let is_hidden = doc! { "$not" => list![shows_field(mask)] };
        let is_given =
            names_field(fields.iter().map(|(name, _)| name.as_str()).filter(|name| mask.hides(name)));
        let stays = doc! { "$and" => list![is_hidden, doc! { "$not" => list![is_given] }] };
        parts.push(doc! { "$arrayToObject" => root_fields(stays) });
    }
    doc! { "$mergeObjects" => parts }
}

/// The document's root fields, as `$objectToArray` gives them, for which `condition` holds.
pub(super) fn root_fields(condition: Value) -> Value {
    doc! { "$filter" => doc! { "input" => doc! { "$objectToArray" => "$$ROOT" }, "cond" => condition } }
}

/// Whether the mask shows any of `$$this` of [`root_fields`].
pub(super) fn shows_field(mask: &Mask) -> Value {
    let is_named = names_field(mask.named());
    if mask.shows_rest {
        doc! { "$not" => list![is_named] }
    } else {
        is_named
    }
}
