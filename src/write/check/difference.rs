//! What a replacement, or a pipeline's result, changes in a stored document. The hidden fields stay.

use super::row::{Effect, Row, owned};
use crate::config::Collection;
use crate::config::permissions::{Permissions, UPDATE};
use crate::error::Result;
use crate::judge::stored::{Stored, are_identical, as_value};
use crate::mask::Mask;
use crate::protocol::{Doc, Issue, Replacement};
use crate::value::order::equal;
use crate::value::{Fields, Value, doc};
use crate::write::field_paths::{WrittenPaths, refusals};
use bson::{Bson, Document};

pub struct Difference<'d> {
    permissions: &'d Permissions,
    mask: &'d Mask,
    stored: &'d Stored<'d>,
    collection: &'d Collection,
    /// JavaScript reads a Double 1.0 and sends back an Int32. That is no attempt to change a read-only field.
    is_from_javascript: bool,
    /// An element with hidden fields cannot be changed, so another order of its fields, as from Mongoose, is
    /// no change.
    is_in_masked_array: bool,
    pub set: Fields,
    pub unset: Vec<&'d str>,
    /// The root fields that were left out, and stay although they are not hidden whole.
    pub kept: Vec<&'d str>,
    written: WrittenPaths<'d>,
    issues: Vec<Issue>,
}

/// The path of the value that is being merged.
type Parts<'v> = Vec<&'v str>;

enum Merged {
    Same,
    New(Bson),
    Removed,
}

impl<'d> Difference<'d> {
    pub fn new(row: &'d Row, collection: &'d Collection, is_from_javascript: bool) -> Self {
        let (set, unset, kept, issues) = Default::default();
        Difference {
            permissions: &row.effective.permissions,
            mask: &row.effective.mask,
            stored: &row.stored,
            collection,
            is_from_javascript,
            is_in_masked_array: false,
            set,
            unset,
            kept,
            written: WrittenPaths::new(collection),
            issues,
        }
    }

    /// `as_given` is `new` as the statement is to spell it.
    pub fn give(&mut self, name: &str, new: &Bson, as_given: impl FnOnce() -> Value) -> Result<()> {
        if self.has_nested_rules(name) {
            let old = self.stored.read(name)?;
            if let Merged::New(merged) = self.merge(&mut vec![name], old.as_ref(), Some(new)) {
                self.set.push((name.to_owned(), as_value(&merged)));
            }
            return Ok(());
        }
        // A hidden field counts as changed whatever it holds, or a refusal would tell a right guess.
        let is_same = self.mask.shows(name)
            && (self.stored.holds_exactly(name, new)?
                || (self.is_lenient(&[name]) && self.stored.read(name)?.is_some_and(|old| equal(&old, new))));
        if !is_same {
            self.written.add_all(&[name]);
            self.set.push((name.to_owned(), as_given()));
        }
        Ok(())
    }

    /// The stored root fields that can be left out. The server puts back an `_id` that is.
    fn shown(&self) -> impl Iterator<Item = &'d str> + use<'d> {
        self.stored.shown(self.mask).filter(|name| *name != "_id")
    }

    pub fn leave_out(&mut self, is_left_out: impl Fn(&str) -> bool) -> Result<()> {
        for name in self.shown().filter(|name| is_left_out(name)) {
            // A caller need not repeat what was stamped.
            let stays = if self.is_from_javascript && self.collection.stamps.sets(name) {
                true
            } else if self.has_nested_rules(name) {
                matches!(self.merge(&mut vec![name], self.stored.read(name)?.as_ref(), None), Merged::Same)
            } else {
                self.written.add_all(&[name]);
                false
            };
            if stays { &mut self.kept } else { &mut self.unset }.push(name);
        }
        Ok(())
    }

    /// Whether the given root fields are the stored ones, in their order.
    pub fn keeps_order<'n>(&self, given: impl Iterator<Item = &'n str>) -> bool {
        self.shown().filter(|name| !self.kept.contains(name)).eq(given.filter(|name| *name != "_id"))
    }

    pub fn effect(&self) -> Effect {
        let paths = self.written.clone().for_update();
        let issues = [self.issues.clone(), refusals(&paths, self.permissions)].concat();
        let touched = owned(self.set.iter().map(|(name, _)| name.as_str()).chain(self.unset.iter().copied()));
        Effect { issues, touched, paths, ..Effect::default() }
    }

    /// The whole new document: `given` with what was merged into it, and then the kept fields, without their values.
    pub fn completed(&self, given: &Fields) -> Fields {
        let field = |given: &(String, Value)| {
            let merged =
                self.has_nested_rules(&given.0).then(|| self.set.iter().find(|(name, _)| *name == given.0));
            merged.flatten().unwrap_or(given).clone()
        };
        given.iter().map(field).chain(self.kept.iter().map(|name| (name.to_string(), Value::Null))).collect()
    }

    /// `update` is what is sent. The schema and the validator get the difference itself.
    pub fn replacement(&self, update: Value, counts_as_modified: bool) -> Replacement {
        let unset = Value::object(self.unset.iter().map(|name| (*name, true.into())));
        let difference = Doc(doc! { "$set" => Value::Doc(self.set.clone()), "$unset" => unset });
        Replacement { update: Doc(update), difference, counts_as_modified }
    }

    /// Whether a new value for it is merged with the stored one.
    pub fn has_nested_rules(&self, root: &str) -> bool {
        self.permissions.nested(root).is_some()
            && !self.mask.hides(root)
            && !self.collection.stamps.sets_on_update(root)
    }

    fn is_lenient(&self, parts: &[&str]) -> bool {
        self.is_from_javascript && self.permissions.flags_at(parts) & UPDATE == 0
    }

    fn merge<'v>(&mut self, parts: &mut Parts<'v>, old: Option<&'v Bson>, new: Option<&'v Bson>) -> Merged {
        let mask = self.mask.at(parts.iter().copied());
        let has_nested_rules =
            parts.iter().try_fold(self.permissions, |holder, part| holder.nested(part)).is_some();
        let has_parts = |value: &Bson| matches!(value, Bson::Document(_) | Bson::Array(_));
        match (old, new) {
            (None, None) => return Merged::Same,
            (_, None) if mask.shows_nothing() => return Merged::Same,
            _ if mask.shows_nothing() => self.written.add_all(parts),
            (Some(Bson::Document(old)), Some(Bson::Document(new))) if has_nested_rules => {
                return self.merge_objects(parts, old, new);
            }
            (Some(Bson::Array(old)), Some(Bson::Array(new))) if has_nested_rules => {
                return self.merge_arrays(parts, old, new);
            }
            (Some(old), None) if !mask.shows_rest && !has_parts(old) => return Merged::Same,
            (Some(old), _) if mask.is_partial() && (has_parts(old) || !mask.shows_rest) => {
                return self.cannot_keep(parts);
            }
            (Some(old), Some(new))
                if are_identical(old, new) || (self.is_lenient(parts) && equal(old, new)) =>
            {
                return Merged::Same;
            }
            (Some(old), _) if has_parts(old) => self.written.add_all(parts),
            _ => {
                old.inspect(|_| self.written.add_one(parts));
                new.inspect(|new| self.written.add_held(parts, &Value::from(*new)));
            }
        }
        new.cloned().map_or(Merged::Removed, Merged::New)
    }

    fn merge_objects<'v>(&mut self, parts: &mut Parts<'v>, old: &'v Document, new: &'v Document) -> Merged {
        // The order of its fields is the object's own, so only a role that may update that can change it.
        let takes_order = self.permissions.flags_at(parts) & UPDATE != 0 && !self.is_in_masked_array;
        let (first, second) = if takes_order { (new, old) } else { (old, new) };
        let (mut merged, mut is_changed) = (Document::new(), false);
        for name in first.keys().chain(second.keys().filter(|name| !first.contains_key(name))) {
            parts.push(name);
            let field = self.merge(parts, old.get(name), new.get(name));
            parts.pop();
            is_changed |= !matches!(field, Merged::Same);
            merged.extend(field.or(old.get(name)).map(|value| (name.clone(), value)));
        }
        let shared =
            |of: &'v Document, other: &'v Document| of.keys().filter(move |name| other.contains_key(name));
        if takes_order && !is_changed && !shared(old, new).eq(shared(new, old)) {
            self.written.add_one(parts);
            is_changed = true;
        }
        if is_changed { Merged::New(merged.into()) } else { Merged::Same }
    }

    /// Nothing says which element became which. So where elements have hidden fields, others can only be appended.
    fn merge_arrays<'v>(&mut self, parts: &mut Parts<'v>, old: &'v [Bson], new: &'v [Bson]) -> Merged {
        let mask = self.mask.at(parts.iter().copied());
        let (mut merged, mut is_changed, mut given) = (Vec::new(), false, new.iter());
        let was_in_masked_array = self.is_in_masked_array;
        self.is_in_masked_array |= mask.is_partial() && self.is_from_javascript;
        for item in old {
            let is_seen = mask.shows_rest || matches!(item, Bson::Document(_) | Bson::Array(_));
            let element = if is_seen { self.merge(parts, Some(item), given.next()) } else { Merged::Same };
            is_changed |= !matches!(element, Merged::Same);
            merged.extend(element.or(Some(item)));
        }
        self.is_in_masked_array = was_in_masked_array;
        if is_changed && mask.is_partial() {
            return self.cannot_keep(parts);
        }
        for item in given {
            self.written.add_one(parts);
            self.written.add_held(parts, &item.into());
            merged.push(item.clone());
            is_changed = true;
        }
        if is_changed { Merged::New(merged.into()) } else { Merged::Same }
    }

    /// Refuses the change whether or not the document has a hidden field there. Otherwise the refusal would
    /// tell that it has.
    fn cannot_keep(&mut self, parts: &[&str]) -> Merged {
        let issue =
            "this change could not keep the hidden fields in it; update the shown ones by their paths";
        let issue = Issue::of_field(&parts.join("."), issue);
        if !self.issues.contains(&issue) {
            self.issues.push(issue);
        }
        Merged::Same
    }
}

impl Merged {
    fn or(self, old: Option<&Bson>) -> Option<Bson> {
        match self {
            Merged::Same => old.cloned(),
            Merged::New(value) => Some(value),
            Merged::Removed => None,
        }
    }
}
