//! A role's `elements`: which roles may add, remove or change each element that a write does.

use crate::config::permissions::{READ, UPDATE};
use crate::config::{ELEMENTS, Role};
use crate::error::Result;
use crate::filter::bind::Unknowns;
use crate::filter::evaluate::Matcher;
use crate::judge::{EffectiveRoles, Judge};
use crate::path;
use crate::protocol::Issue;
use crate::value::order::compare;
use crate::write::field_paths::FieldPath;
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

/// The conditions that have been bound, by role and path.
#[derive(Default)]
pub struct ElementTests<'a>(BTreeMap<(usize, &'a str), Matcher>);

impl<'a> ElementTests<'a> {
    /// `paths` are those that the write needs a permission on. A new document has no `before`.
    pub fn judge(
        &mut self,
        judge: &Judge,
        effective: &EffectiveRoles<'a>,
        paths: &[FieldPath],
        (before, after): (Option<&Document>, &Document),
    ) -> Result<Vec<Element>> {
        let is_written = |field: &&str| paths.iter().any(|path| path::overlap(path, field));
        let fields = effective.roles().flat_map(|role| &role.elements).map(|(field, _)| field.as_str());
        // For each path and each changed element, the roles that turn it down.
        let mut objections: BTreeSet<(&str, Vec<usize>)> = BTreeSet::new();
        for field in fields.filter(is_written).collect::<BTreeSet<_>>() {
            let condition =
                |role: &'a Role| role.elements.iter().find(|(own, _)| own == field).map(|(_, filter)| filter);
            // Whether a guess at a hidden value was right would show in whether it counts as a change.
            let permissions = effective.permissions.at(field);
            if before.is_some()
                && (permissions.flags & READ == 0
                    || permissions.has(&|flags| flags & (READ | UPDATE) == UPDATE))
            {
                objections.insert((
                    field,
                    effective.those(|_, role| role.elements.iter().any(|(own, _)| own == field)),
                ));
                continue;
            }
            let testing: Vec<_> =
                effective.held.iter().filter_map(|(index, role)| Some((*index, condition(role)?))).collect();
            for (index, filter) in &testing {
                if let Entry::Vacant(entry) = self.0.entry((*index, field)) {
                    entry.insert(Matcher::new(
                        &judge.access.payload.bind(filter, Unknowns::FAIL)?,
                        judge.slots,
                    )?);
                }
            }
            for element in changed(before, after, field) {
                let holder = bson::doc! { ELEMENTS: [element] };
                let failing = testing
                    .iter()
                    .map(|(index, _)| *index)
                    .filter(|index| !self.0[&(*index, field)].matches(&holder));
                objections.insert((field, failing.collect()));
            }
        }
        let mut elements = BTreeSet::new();
        for (field, failing) in objections.iter().filter(|(_, failing)| !failing.is_empty()) {
            // A role that turns down what lies in or around the element cannot grant it either.
            let around = objections
                .iter()
                .filter(|(other, _)| other != field && path::overlap(other.split('.'), field));
            let roles = effective.those(|index, _| {
                !failing.contains(&index) && around.clone().all(|(_, failing)| !failing.contains(&index))
            });
            let written = paths.iter().filter(|path| path::overlap(*path, field));
            elements.extend(written.map(|path| Element {
                field: field.to_string(),
                written: path.clone(),
                roles: roles.clone(),
            }));
        }
        Ok(elements.into_iter().collect())
    }
}

/// An element, after the `_id` or else the position of each element that it lies in.
type Placed<'d> = (Vec<Bson>, &'d Bson);

/// The elements that only one of the two has, or has more often. Their order plays no part.
fn changed<'d>(before: Option<&'d Document>, after: &'d Document, field: &str) -> Vec<&'d Bson> {
    let mut all: Vec<(Placed, i32)> = Vec::new();
    for (document, count) in before.map(|before| (before, -1)).into_iter().chain([(after, 1)]) {
        find(document, field, &mut Vec::new(), &mut |placed| all.push((placed, count)));
    }
    let order = |(a, _): &(Placed, i32), (b, _): &(Placed, i32)| {
        let places = a.0.iter().zip(&b.0).map(|(a, b)| compare(a, b)).find(|order| order.is_ne());
        places.unwrap_or(a.0.len().cmp(&b.0.len())).then_with(|| compare(a.1, b.1))
    };
    all.sort_by(order);
    let alike = all.chunk_by(|a, b| order(a, b).is_eq());
    alike
        .filter(|alike| alike.iter().map(|(_, count)| count).sum::<i32>() != 0)
        .map(|alike| alike[0].0.1)
        .collect()
}

fn find<'d>(holder: &'d Document, field: &str, place: &mut Vec<Bson>, found: &mut dyn FnMut(Placed<'d>)) {
    match (field.split_once('.'), holder.get(path::root(field))) {
        (None, Some(Bson::Array(items))) => items.iter().for_each(|item| found((place.clone(), item))),
        (None, Some(single)) => found((place.clone(), single)),
        (Some((_, rest)), Some(inner)) => find_in(inner, rest, place, found),
        (_, None) => {}
    }
}

fn find_in<'d>(value: &'d Bson, field: &str, place: &mut Vec<Bson>, found: &mut dyn FnMut(Placed<'d>)) {
    match value {
        Bson::Document(holder) => find(holder, field, place, found),
        Bson::Array(items) => {
            for (position, item) in items.iter().enumerate() {
                let id = item.as_document().and_then(|fields| fields.get("_id"));
                // No `_id` is an array.
                place.push(id.cloned().unwrap_or_else(|| vec![position as i64].into()));
                find_in(item, field, place, found);
                place.pop();
            }
        }
        _ => {}
    }
}
