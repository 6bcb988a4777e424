//! The paths of a collection that decide access, and at which the config expects no array.
//!
//! A filter or a relation matches an array by any element. So `tenant: [mine, theirs]` would pass for its writer,
//! and give the document to another tenant too.

use super::{Collection, Policy};
use crate::filter::{Filter, Test};
use crate::path::{self, ANY};
use crate::value::Value;
use crate::value::operator::Operator;
use bson::{Bson, Document};
use std::collections::BTreeMap;

/// A document, or a field of one that is a key path or lies on the way to one. Arrays add no level.
#[derive(Debug, Default)]
pub struct KeyPaths {
    pub path: String,
    /// The config allows an array here. That says nothing of the fields in its elements.
    pub is_exempt: bool,
    fields: BTreeMap<String, KeyPaths>,
}

/// A value, and the key path that has it.
pub type Found<'k, 'v> = Vec<(&'k str, &'v Bson)>;

/// Where a path of an update can lead.
#[derive(Default)]
pub struct PathMatch<'k> {
    pub ends: Vec<&'k KeyPaths>,
    /// The key paths on the way in which it names an element, if they hold an array.
    pub entered: Vec<&'k str>,
}

impl KeyPaths {
    pub fn of<'c>(policy: &Policy, collection: &'c Collection) -> &'c KeyPaths {
        collection.key_paths.get_or_init(|| KeyPaths::new(policy, collection))
    }

    /// Every role counts, whether or not the writer could have it: the array would serve another user.
    fn new(policy: &Policy, collection: &Collection) -> KeyPaths {
        let mut all = KeyPaths { is_exempt: true, ..KeyPaths::default() };
        for role in &collection.roles {
            [&role.filter].into_iter().chain(&role.after).for_each(|filter| all.add_filter(filter));
            let others = role.after.iter().chain(role.relations.iter().flat_map(|one| &one.correlation));
            others.flat_map(Filter::outer_paths).for_each(|field| _ = all.add(field));
            role.relations.iter().flat_map(|one| &one.pairs).for_each(|pair| _ = all.add(&pair.local));
        }
        for relation in policy.relations().filter(|relation| relation.target == collection.name) {
            relation.conditions().for_each(|filter| all.add_filter(filter));
            let fields = relation.pairs.iter().map(|pair| &pair.target).chain(&relation.parent_path);
            fields.for_each(|field| _ = all.add(field));
            if !relation.array_path.is_empty() {
                all.add(&relation.array_path).is_exempt = true;
            }
        }
        for (field, filter) in collection.roles.iter().flat_map(|role| &role.elements) {
            // What lies on the way to the array may be one too, unless something else reads it.
            for holder in field.match_indices('.').map(|(end, _)| &field[..end]) {
                let is_read =
                    holder.split('.').try_fold(&all, |outer, part| outer.fields.get(part)).is_some();
                all.add(holder).is_exempt |= !is_read;
            }
            if let Filter::Field(_, test) = filter {
                all.add(field).add_test(test);
            }
        }
        // The server has its own error for an array as `_id`.
        for field in collection.arrays.iter().map(String::as_str).chain(["_id"]) {
            let named = field.split('.').try_fold(&mut all, |holder, part| {
                holder.fields.get_mut(if part == "*" { ANY } else { part })
            });
            named.into_iter().for_each(|named| named.is_exempt = true);
        }
        all.drop_exempt_ends();
        all
    }

    fn add(&mut self, field: &str) -> &mut KeyPaths {
        field.split('.').fold(self, |holder, part| {
            let part = if path::is_pattern(part) { ANY } else { part };
            let new = || KeyPaths {
                path: path::join(&holder.path, &path::spelled(&[part])),
                ..KeyPaths::default()
            };
            holder.fields.entry(part.to_owned()).or_insert_with(new)
        })
    }

    fn add_filter(&mut self, filter: &Filter) {
        for leaf in filter.leaves() {
            match leaf {
                Filter::Field(field, test) => self.add(field).add_test(test),
                Filter::Fields(comparison) => {
                    comparison.fields().for_each(|field| _ = self.add(field));
                    let on_right = arrays_in(&comparison.right, comparison.how.takes_list());
                    for list in arrays_in(&comparison.left, false).into_iter().chain(on_right) {
                        self.add(list).is_exempt = true;
                    }
                }
                _ => {}
            }
        }
    }

    fn add_test(&mut self, test: &Test) {
        self.is_exempt |= matches!(
            test,
            Test::All(_) | Test::AllMatch(_) | Test::Size(_) | Test::ElementWith(_) | Test::ElementIs(_)
        );
        test.inner_tests().iter().for_each(|test| self.add_test(test));
        if let Test::ElementWith(filter) = test {
            self.add_filter(filter);
        }
    }

    fn drop_exempt_ends(&mut self) {
        self.fields.retain(|_, field| {
            field.drop_exempt_ends();
            !field.is_exempt || !field.fields.is_empty()
        });
    }

    pub fn field(&self, name: &str) -> Option<&KeyPaths> {
        self.fields.get(name).or_else(|| self.fields.get(ANY))
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.fields.keys().map(String::as_str)
    }

    /// This path and those below it, apart from the exempt ones.
    pub fn all(&self) -> Vec<&str> {
        let own = (!self.is_exempt).then_some(self.path.as_str());
        own.into_iter().chain(self.fields.values().flat_map(KeyPaths::all)).collect()
    }

    /// Those that a filter names by position. Any element can end up there.
    fn positions(&self) -> impl Iterator<Item = &KeyPaths> {
        self.fields.iter().filter(|(name, _)| path::has_numeric_part(name)).map(|(_, field)| field)
    }

    /// What this field's `value` has at each of [`KeyPaths::all`].
    pub fn values_in<'v>(&self, value: &'v Bson) -> Found<'_, 'v> {
        let own = (!self.is_exempt).then_some((self.path.as_str(), value));
        own.into_iter().chain(self.values_below(value)).collect()
    }

    fn values_below<'v>(&self, value: &'v Bson) -> Found<'_, 'v> {
        match value {
            Bson::Document(fields) => self.values_in_fields(fields),
            Bson::Array(items) if !self.fields.is_empty() => {
                items.iter().flat_map(|item| self.values_in_element(item)).collect()
            }
            _ => Found::new(),
        }
    }

    pub fn values_in_element<'v>(&self, item: &'v Bson) -> Found<'_, 'v> {
        static SEVERAL: Bson = Bson::Array(Vec::new());
        // To a filter, `a.0` is the first element and also the field "0" of any other. That is several values, as an array is.
        let has_number = |(name, _): &(&String, _)| {
            path::has_numeric_part(name) && item.as_document().is_some_and(|fields| fields.contains_key(name))
        };
        let doubled = self.fields.iter().filter(has_number).map(|(_, field)| (field.path.as_str(), &SEVERAL));
        let by_position = self.positions().flat_map(|field| field.values_in(item));
        by_position.chain(self.values_below(item)).chain(doubled).collect()
    }

    pub fn values_in_fields<'v>(&self, fields: &'v Document) -> Found<'_, 'v> {
        let given = self.fields.iter().filter_map(|(name, field)| Some((field, fields.get(name)?)));
        let keyed =
            self.fields.get(ANY).into_iter().flat_map(|any| fields.values().map(move |value| (any, value)));
        given.chain(keyed).flat_map(|(field, value)| field.values_in(value)).collect()
    }

    /// Follows a path of an update from the document's root.
    pub fn resolve_path(&self, field: &str) -> PathMatch<'_> {
        let (parts, mut matched): (Vec<&str>, _) = (field.split('.').collect(), PathMatch::default());
        self.field(parts[0]).inspect(|root| root.follow(&parts[1..], &mut matched));
        matched
    }

    fn follow<'k>(&'k self, parts: &[&str], matched: &mut PathMatch<'k>) {
        let Some((part, rest)) = parts.split_first() else { return matched.ends.push(self) };
        if let Some(any) = self.fields.get(ANY).filter(|_| !path::is_positional(part)) {
            any.follow(rest, matched);
        }
        if path::is_positional(part) || path::has_numeric_part(part) {
            matched.entered.extend((!self.is_exempt).then_some(self.path.as_str()));
            matched.entered.extend(self.positions().map(|field| field.path.as_str()));
            self.positions().chain([self]).for_each(|field| field.follow(rest, matched));
        } else if let Some(field) = self.fields.get(*part) {
            field.follow(rest, matched);
        }
    }
}

/// The fields that an operand takes as arrays.
fn arrays_in(operand: &Value, is_array: bool) -> Vec<&str> {
    use Operator::*;
    match operand {
        Value::Field(field) if is_array => vec![field],
        Value::Operation(operator, operands) => {
            let takes_arrays = matches!(operator, Size | SetIsSubset | SetIntersection)
                || (is_array && matches!(operator, IfNull | KnownMembers));
            operands.iter().flat_map(|one| arrays_in(one, takes_arrays)).collect()
        }
        _ => Vec::new(),
    }
}

/// The paths among them that have an array.
pub fn with_array<'k>(found: &Found<'k, '_>) -> impl Iterator<Item = &'k str> {
    found.iter().filter(|(_, value)| matches!(value, Bson::Array(_))).map(|(path, _)| *path)
}

pub fn with_single_value<'k>(found: &Found<'k, '_>) -> impl Iterator<Item = &'k str> {
    found.iter().filter(|(_, value)| !matches!(value, Bson::Array(_) | Bson::Null)).map(|(path, _)| *path)
}
