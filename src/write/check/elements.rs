//! A role's `elements`: which roles may add, remove or change each element that a write does.

use crate::config::permissions::READ;
use crate::config::{ELEMENTS, Role};
use crate::error::Result;
use crate::filter::bind::Unknowns;
use crate::filter::evaluate::Matcher;
use crate::judge::{EffectiveRoles, Judge};
use crate::path;
use crate::protocol::Issue;
use crate::value::order::compare;
use crate::write::field_paths::FieldPath;
use crate::write::update::paths::{split, visit_values};
use crate::write::update::{Operation, Update};
use bson::{Bson, Document};
use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};

/// It stands for all the elements that the same roles accept.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Element {
    /// The path that has the condition.
    field: String,
    /// One of the write's, which overlaps that.
    pub written: FieldPath,
    pub roles: Vec<usize>,
}

impl Element {
    pub fn refusal(&self) -> Issue {
        Issue::of_field(&self.field, "the role may not add, remove or change this element")
    }
}

/// How the elements before a write are told from those after it. No way may depend on what is hidden in them.
#[derive(Clone, Copy, PartialEq)]
enum Pairing {
    /// Wherever they stand.
    ByValue,
    /// Otherwise a swap of two elements' shown parts would tell whether their hidden parts are equal.
    ByPosition,
    /// Every element counts as changed. Otherwise a guess at a hidden value would show in whether it is a change.
    Never,
}

impl Pairing {
    fn of(effective: &EffectiveRoles, field: &str, paths: &[FieldPath], update: Option<&Update>) -> Pairing {
        let is_on_array = |operation: &&Operation| {
            path::overlap(operation.names(), field) && operation.names().len() <= field.split('.').count()
        };
        let on_array: Vec<_> = update.into_iter().flat_map(Update::changes).filter(is_on_array).collect();
        let writes_hidden =
            |path: &FieldPath| path::overlap(path, field) && effective.permissions.flags_at(path) & READ == 0;
        match on_array.first() {
            _ if effective.permissions.at(field).allows_all(READ) => Pairing::ByValue,
            Some(_) if on_array.iter().all(|operation| operation.only_adds_or_removes()) => Pairing::ByValue,
            Some(_) => Pairing::Never,
            None if paths.iter().any(writes_hidden) => Pairing::Never,
            None => Pairing::ByPosition,
        }
    }
}

/// The conditions that have been bound, by role and path.
#[derive(Default)]
pub struct ElementTests<'a>(BTreeMap<(usize, &'a str), Matcher>);

impl<'a> ElementTests<'a> {
    /// `paths` are those that the write needs a permission on. A new document has no `before`.
    pub fn judge(
        &mut self,
        judge: &Judge,
        effective: &EffectiveRoles<'a>,
        (paths, update): (&[FieldPath], Option<&Update>),
        (before, after): (Option<&Document>, &Document),
    ) -> Result<Vec<Element>> {
        let is_written = |field: &&str| paths.iter().any(|path| path::overlap(path, field));
        let fields = effective.roles().flat_map(|role| &role.elements).map(|(field, _)| field.as_str());
        // For each path and each changed element, the roles that turn it down.
        let mut objections: BTreeSet<(&str, Vec<usize>)> = BTreeSet::new();
        for field in fields.filter(is_written).collect::<BTreeSet<_>>() {
            let condition = |(index, role): &(usize, &'a Role)| {
                role.elements.iter().find(|(own, _)| own == field).map(|(_, filter)| (*index, filter))
            };
            let conditions: BTreeMap<_, _> = effective.held.iter().filter_map(condition).collect();
            if before.is_some() && effective.permissions.at(field).flags & READ == 0 {
                objections.insert((field, conditions.into_keys().collect()));
                continue;
            }
            for (index, filter) in &conditions {
                if let Entry::Vacant(entry) = self.0.entry((*index, field)) {
                    let bound = judge.access.payload.bind(filter, Unknowns::FAIL)?;
                    entry.insert(Matcher::new(&bound, judge.slots)?);
                }
            }
            for element in changed(before, after, field, Pairing::of(effective, field, paths, update)) {
                let fails = |index: &usize| !passes(&self.0[&(*index, field)], element);
                objections.insert((field, conditions.keys().copied().filter(fails).collect()));
            }
        }
        let mut elements = BTreeSet::new();
        for (field, failing) in objections.iter().filter(|(_, failing)| !failing.is_empty()) {
            // A role that turns down what lies in or around the element cannot grant it either.
            let around = objections
                .iter()
                .filter(|(other, _)| other != field && path::overlap(other.split('.'), field));
            let objecting: Vec<_> = around.flat_map(|(_, others)| others).chain(failing).collect();
            let roles = effective.those(|index, _| !objecting.contains(&&index));
            for written in paths.iter().filter(|path| path::overlap(*path, field)).cloned() {
                elements.insert(Element { field: field.to_string(), written, roles: roles.clone() });
            }
        }
        Ok(elements.into_iter().collect())
    }
}

/// A condition such as `$ne` passes any array. One that is nested, as by a `$push` without `$each`, must not
/// carry values past it.
fn passes(condition: &Matcher, element: &Bson) -> bool {
    let matches = |element: &Bson| condition.matches(&bson::doc! { ELEMENTS: [element] });
    let members = element.as_array().filter(|_| matches(&Bson::Array(Vec::new())));
    matches(element) && members.into_iter().flatten().all(|member| passes(condition, member))
}

/// Where in its field a value stands, as far as the pairing tells.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Anywhere,
    At(usize),
    /// A null in place of the array is nobody's element: it can be replaced, though not written.
    NullField,
}

struct Found<'d> {
    /// The [`identity`] of each element that it lies in.
    within: Bson,
    place: Place,
    value: &'d Bson,
    /// -1 before the write, and 1 after it.
    count: i32,
}

/// The elements that only one of the two has, or has more often.
fn changed<'d>(
    before: Option<&'d Document>,
    after: &'d Document,
    field: &str,
    pairing: Pairing,
) -> Vec<&'d Bson> {
    let (names, mut all) = (split(field), Vec::new());
    for (document, count) in [(before, -1), (Some(after), 1)] {
        let Some(root) = document.and_then(|document| document.get(names[0])) else { continue };
        visit_values(root, &names[1..], &mut Vec::new(), &mut |value, position, enclosing| {
            let place = match (position, value, pairing) {
                (None, Bson::Null, _) => Place::NullField,
                (.., Pairing::ByPosition) => Place::At(position.unwrap_or(0)),
                _ => Place::Anywhere,
            };
            all.push(Found { within: enclosing.iter().map(identity).collect(), place, value, count });
        });
    }
    let order = |a: &Found, b: &Found| {
        let values = || compare(a.value, b.value).then_with(|| decimals(a.value).cmp(&decimals(b.value)));
        compare(&a.within, &b.within).then(a.place.cmp(&b.place)).then_with(values)
    };
    all.sort_by(order);
    let is_changed = |alike: &&[Found]| match (alike[0].place, alike.iter().map(|one| one.count).sum::<i32>())
    {
        (Place::NullField, added) => added > 0,
        (_, added) => added != 0 || pairing == Pairing::Never,
    };
    all.chunk_by(|a, b| order(a, b).is_eq()).filter(is_changed).map(|alike| alike[0].value).collect()
}

/// JavaScript cannot send back the type of a double or an integer, so those are alike. A decimal must stay as it is.
fn decimals(value: &Bson) -> Vec<Option<[u8; 16]>> {
    match value {
        Bson::Array(items) => items.iter().flat_map(decimals).collect(),
        Bson::Document(fields) => fields.values().flat_map(decimals).collect(),
        Bson::Decimal128(number) => vec![Some(number.bytes())],
        _ => vec![None],
    }
}

/// Tells an element from the others in its array: by its `_id`, or else by its position. No `_id` is an array.
fn identity((position, element): &(usize, &Bson)) -> Bson {
    let id = element.as_document().and_then(|fields| fields.get("_id"));
    id.cloned().unwrap_or_else(|| vec![*position as i64].into())
}
