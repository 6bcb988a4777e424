//! Which fields an update's operators write, and which they read.

use super::paths::{split, without_positions};
use super::{Operation, Operator, Update, array_filter_name};
use crate::config::Collection;
use crate::config::permissions::Permissions;
use crate::filter::parse::caller_element_test;
use crate::filter::{Filter, Test};
use crate::mask::Mask;
use crate::path::{self, is_positional};
use crate::protocol::Issue;
use crate::value::Value;
use crate::write::field_paths::{FieldPaths, WrittenPaths};
use bson::{Bson, Document};
use std::collections::BTreeSet;

const EACH_ELEMENT: &str = "$[]";

/// What the user sees of some root fields, and the mask that it came through.
type View<'v> = (&'v Document, &'v Mask);

impl<'a> Update<'a> {
    /// The paths on which it needs `Update`. `view` is what the user sees of the [`Update::ambiguous_roots`],
    /// where that is known.
    pub fn paths(&self, collection: &Collection, view: Option<View>) -> FieldPaths {
        let (mut written, named) = (WrittenPaths::new(collection), &collection.named);
        for operation in self.changes() {
            for parts in operation.paths().flat_map(|field| readings(field, named, view)) {
                let names = names_in(&parts);
                match operation.added_values() {
                    Some(values) => {
                        written.add_one(&names);
                        values.iter().for_each(|value| written.add_held(&names, value));
                    }
                    None => written.add_all(&names),
                }
            }
        }
        written.for_update()
    }

    /// The root fields in which it matters whether a numeric part is a position or a name.
    pub fn ambiguous_roots(&self, named: &Permissions) -> BTreeSet<&'a str> {
        let paths = self.changes().flat_map(Operation::paths);
        let is_ambiguous = |field: &&str| {
            named.nested(path::root(field)).is_some() && readings(field, named, None).len() > 1
        };
        paths.filter(is_ambiguous).map(path::root).collect()
    }

    /// Refusals for where it would copy a hidden field, or compare one that lies inside a shown field.
    pub fn hidden_reads(&self, mask: &Mask, named: &Permissions, view: Option<View>) -> Vec<Issue> {
        let mut issues = Vec::new();
        for operation in self.changes() {
            let root = path::root(operation.path);
            if let Some(source) = operation.source.filter(|source| !mask.shows_path(source)) {
                let field = if mask.hides(path::root(source)) { path::root(source) } else { source };
                issues.push(Issue::of_field(field, "$rename needs Read on its source"));
            }
            let compares_hidden = |parts: &Vec<&str>| {
                operation.compares_hidden(mask.at(names_in(parts))) || self.picks_by_hidden(parts, mask)
            };
            if mask.field(root).is_partial()
                && readings(operation.path, named, view).iter().any(compares_hidden)
            {
                let issue = "the update would compare a field that the role may not read";
                issues.push(Issue::of_field(operation.path, issue));
            }
        }
        issues
    }

    fn picks_by_hidden(&self, parts: &[&str], mask: &Mask) -> bool {
        parts.iter().enumerate().any(|(end, part)| {
            let Some(name) = array_filter_name(part) else { return false };
            let Some(filter) = self.array_filters.get(name) else { return false };
            let holder = Mask::new(true, [(name.to_owned(), mask.at(names_in(&parts[..end])).clone())]);
            let is_shown =
                |leaf: &Filter| matches!(leaf, Filter::Field(field, _) if holder.shows_path(field));
            !filter.leaves().into_iter().all(is_shown)
        })
    }
}

impl Operation<'_> {
    /// Whether a value of which the user sees nothing has a say in its result.
    pub fn reads_hidden(&self, mask: &Mask, named: &Permissions) -> bool {
        let is_hidden = |field: &str| match mask.field(path::root(field)) {
            root if !root.is_partial() => !root.shows_rest,
            _ => readings(field, named, None).iter().any(|parts| mask.at(names_in(parts)).shows_nothing()),
        };
        !self.overwrites() && self.paths().any(is_hidden)
    }

    /// Whether it can put a value at the path, which has no positions.
    pub fn may_set(&self, field: &str) -> bool {
        use Operator::*;
        let only_removes = matches!(self.operator, Unset | Pull | PullAll | Pop);
        // Removing a field of an object that stands there changes that value.
        let changes_inside = self.names().len() > field.split('.').count();
        path::overlap(self.names(), field) && (!only_removes || changes_inside)
    }

    /// Its path, without what can be a position.
    pub fn names(&self) -> Vec<&str> {
        without_positions(&split(self.path))
    }

    /// Whether it only adds elements, or only removes some, and leaves the others as they are.
    pub fn only_adds_or_removes(&self) -> bool {
        matches!(self.operator, Operator::Pull | Operator::PullAll | Operator::Pop)
            || self.added_values().is_some()
    }

    /// The new elements, for an operation that does nothing but add them to an array.
    fn added_values(&self) -> Option<&[Value]> {
        let each = self.by_user.get("$each");
        match self.operator {
            Operator::Push if each.is_some() && self.operand.get("$slice").is_some() => None,
            Operator::Push | Operator::AddToSet => {
                each.map_or(Some(std::slice::from_ref(self.by_user)), Value::as_array)
            }
            _ => None,
        }
    }

    /// `mask` is that of its path.
    fn compares_hidden(&self, mask: &Mask) -> bool {
        let is_shown = |field: &str| !path::has_numeric_part(field) && mask.shows_path(field);
        match self.operator {
            _ if mask.shows_everything() => false,
            Operator::AddToSet | Operator::PullAll | Operator::Min | Operator::Max => true,
            Operator::Pull => match caller_element_test(self.operand, &self.at) {
                Ok(Test::ElementWith(filter)) => {
                    mask.shows_nothing() || mask.for_elements(&filter).as_ref() != Some(&*filter)
                }
                _ => true,
            },
            Operator::Push => self.operand.get("$sort").is_some_and(|keys| {
                !keys.as_doc().is_some_and(|keys| keys.iter().all(|(field, _)| is_shown(field)))
            }),
            _ => false,
        }
    }
}

fn names_in<'p>(parts: &[&'p str]) -> Vec<&'p str> {
    parts.iter().copied().filter(|part| !is_positional(part)).collect()
}

/// The ways to read a path, with `$[]` for a numeric part that is a position. Such a part is also a name, and
/// can make a new field or element, unless the view shows which it is.
fn readings<'p>(field: &'p str, named: &Permissions, view: Option<View>) -> Vec<Vec<&'p str>> {
    let parts = split(field);
    let document = view.map_or(Holder::Unknown, |(view, mask)| Holder::Fields(Some(view), mask));
    let mut all = Vec::new();
    read_on(parts.clone(), 1, named.nested(parts[0]), document.field(parts[0]), &mut all);
    all
}

/// What the view says of the value that a path has led to.
#[derive(Clone, Copy)]
enum Holder<'v> {
    Unknown,
    /// Anything but an array. An update makes an object of it, or fails.
    Fields(Option<&'v Document>, &'v Mask),
    Elements(usize),
}

impl Holder<'_> {
    fn field(self, name: &str) -> Self {
        let Holder::Fields(fields, mask) = self else { return Holder::Unknown };
        match (fields.and_then(|fields| fields.get(name)), mask.field(name)) {
            (Some(Bson::Array(items)), _) => Holder::Elements(items.len()),
            (_, mask) if mask.shows_nothing() => Holder::Unknown,
            (value, mask) => Holder::Fields(value.and_then(Bson::as_document), mask),
        }
    }
}

fn read_on<'p>(
    mut parts: Vec<&'p str>,
    index: usize,
    nested: Option<&Permissions>,
    holder: Holder,
    all: &mut Vec<Vec<&'p str>>,
) {
    let (Some(named), Some(&part)) = (nested, parts.get(index)) else { return all.push(parts) };
    let (is_numeric, is_named) = (path::has_numeric_part(part), !is_positional(part));
    let (may_be_name, may_be_position) = match holder {
        _ if !is_numeric => (is_named, !is_named),
        Holder::Fields(..) => (true, false),
        Holder::Elements(count) => (path::position(part).is_none_or(|position| position >= count), true),
        Holder::Unknown => (true, true),
    };
    if may_be_name {
        read_on(parts.clone(), index + 1, named.nested(part), holder.field(part), all);
    }
    if may_be_position {
        parts[index] = if is_numeric { EACH_ELEMENT } else { part };
        // An element can have another position in the view, so none is followed.
        read_on(parts, index + 1, nested, Holder::Unknown, all);
    }
}
