//! The fields on which a write needs a permission.

use crate::config::Collection;
use crate::config::permissions::{Permissions, UPDATE};
use crate::protocol::Issue;
use crate::value::{Kind, Value};
use std::collections::BTreeSet;
use std::rc::Rc;

/// The names that lead to a field. It goes only as deep as some role of the collection tells fields apart, so
/// each role has one answer for it, and for all in it that has no place of its own.
pub type FieldPath = Vec<String>;
pub type FieldPaths = Rc<[FieldPath]>;

#[derive(Clone)]
pub struct WrittenPaths<'a> {
    collection: &'a Collection,
    pub places: Vec<FieldPath>,
}

impl<'a> WrittenPaths<'a> {
    pub fn new(collection: &'a Collection) -> Self {
        WrittenPaths { collection, places: Vec::new() }
    }

    /// For the value at the path, without the named fields in it.
    pub fn add_one(&mut self, parts: &[&str]) {
        self.places.push(self.locate(parts).0);
    }

    /// For the path and every path below it.
    pub fn add_all(&mut self, parts: &[&str]) {
        let (place, divided) = self.locate(parts);
        self.places.extend(with_all_below(place, divided));
    }

    /// For the paths that a new value holds.
    pub fn add_held(&mut self, parts: &[&str], value: &Value) {
        let (mut place, divided) = self.locate(parts);
        let mut found = BTreeSet::new();
        held(&mut place, divided, value, &mut found);
        self.places.extend(found);
    }

    /// For an update, whose stamps need no permission.
    pub fn in_order(mut self) -> FieldPaths {
        self.places.retain(|place| !self.collection.stamps.sets_on_update(&place[0]));
        self.places.sort();
        self.places.dedup();
        self.places.into()
    }

    /// The place of a path, and what is named in it.
    fn locate(&self, parts: &[&str]) -> (FieldPath, Option<&'a Permissions>) {
        let (mut place, mut divided) = (FieldPath::new(), Some(&self.collection.named));
        for part in parts {
            let Some(holder) = divided else { break };
            place.push(part.to_string());
            divided = holder.divided(part);
        }
        (place, divided)
    }
}

/// Why these permissions do not allow a change to the places.
pub fn refusals(places: &[FieldPath], permissions: &Permissions) -> Vec<Issue> {
    if places.is_empty() && !permissions.allows_any(UPDATE) {
        return vec![Issue::Document { issue: "the role may not update this document" }];
    }
    let refused = places.iter().filter(|place| permissions.flags_at(place) & UPDATE == 0);
    refused.map(|place| Issue::of_field(&place.join("."), "the role may not update this field")).collect()
}

fn with_all_below(place: FieldPath, divided: Option<&Permissions>) -> Vec<FieldPath> {
    let below = divided.map(Permissions::places).unwrap_or_default();
    let longer = |more: Vec<&str>| place.iter().cloned().chain(more.into_iter().map(str::to_owned)).collect();
    [Vec::new()].into_iter().chain(below).map(longer).collect()
}

fn held(
    place: &mut FieldPath,
    divided: Option<&Permissions>,
    value: &Value,
    found: &mut BTreeSet<FieldPath>,
) {
    match (divided, value) {
        (Some(_), Value::Array(items)) if !items.is_empty() => {
            items.iter().for_each(|item| held(place, divided, item, found))
        }
        (Some(holder), Value::Doc(fields)) if !fields.is_empty() => {
            for (name, field) in fields {
                place.push(name.clone());
                held(place, holder.divided(name), field, found);
                place.pop();
            }
        }
        // A DBRef has fields, and they are not spelled out.
        _ => found.extend(with_all_below(place.clone(), divided.filter(|_| value.is_kind(Kind::Syntax)))),
    }
}
