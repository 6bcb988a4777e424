//! The user's condition as the `filter` of a `$vectorSearch`. It only narrows the search: the roles are still judged after
//! it. So it may let hidden documents through, and must keep every visible one.

use super::widen::{Direction, approximate};
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, can_read, cases};
use crate::config::{Collection, Policy};
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::query::access_filter::with_keys;
use crate::value::slots::Slots;
use crate::value::{MAX_SAFE_INTEGER, Value};
use bson::Bson;
use bson::spec::BinarySubtype;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

/// An object with a filter for each of the collections that has one. The index knows no collation, so `access` has none.
/// `policy` is as it was compiled, without the user's keys.
pub fn prefilters<'a>(
    policy: &Policy,
    access: &mut Access<'a>,
    collections: &[&'a Collection],
    slots: Slots,
    lookups: &mut Lookups,
) -> Step<Value> {
    let mut filters = Vec::new();
    for collection in collections {
        let condition = cases::condition(&cases::admitting(&access.roles(collection)?, can_read));
        let resolved = with_keys(access, collection, &condition, lookups)?;
        let indexed = fields(policy.collection(&collection.name, "collection")?);
        let leaf =
            |field: &str, test: &Test, direction: Direction| match indexed.iter().any(|own| own == field) {
                true => translate(slots, field, test, direction),
                false => direction.fallback(),
            };
        match approximate(&resolved, Direction::Wider, &leaf) {
            // No filter says "nothing" without naming a field of the index. The roles turn every document away.
            Filter::Const(_) => {}
            filter => filters.push((collection.name.clone(), filter.to_query())),
        }
    }
    Ok(Value::Doc(filters))
}

/// Every path that the collection's prefilter can name, for any user.
pub fn fields(collection: &Collection) -> Vec<String> {
    let found = RefCell::new(BTreeSet::new());
    let note = |field: &str, test: &Test, direction: Direction| {
        if Value::Doc(test.to_operators()).scalars().into_iter().any(|value| *value != Value::Null) {
            found.borrow_mut().insert(field.to_owned());
        }
        direction.fallback()
    };
    for role in &collection.roles {
        approximate(&role.filter, Direction::Wider, &note);
        // A role that cannot read keeps its documents from the others, so its filter is negated.
        if !can_read(role) {
            approximate(&role.filter, Direction::Narrower, &note);
        }
    }
    let pairs = collection.roles.iter().flat_map(|role| &role.relations).flat_map(|relation| &relation.pairs);
    let mut fields = found.into_inner();
    fields.extend(pairs.map(|pair| pair.local.clone()).filter(|local| !path::has_numeric_part(local)));
    fields.into_iter().filter(|field| !field.contains(path::ANY)).collect()
}

/// The types that the index compares as a query does. Null is not one: there it does not match a missing field.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Type {
    Bool,
    Int,
    Double,
    Date,
    ObjectId,
    Text,
    Uuid,
}

/// The value as it is sent, if the index can compare with it.
fn typed(value: &Bson) -> Option<(Type, Value)> {
    /// JavaScript's dates end here.
    const LAST_TIME: u64 = 8_640_000_000_000_000;
    let number = |n: f64| {
        let kind = if f64::from(n as i32) == n { Type::Int } else { Type::Double };
        (n.abs() <= MAX_SAFE_INTEGER as f64).then_some((kind, Value::Number(n)))
    };
    let kind = match value {
        Bson::Int32(n) => return number(f64::from(*n)),
        Bson::Int64(n) => return number(*n as f64),
        Bson::Double(n) => return number(*n),
        Bson::Boolean(_) => Type::Bool,
        Bson::DateTime(date) if date.timestamp_millis().unsigned_abs() <= LAST_TIME => Type::Date,
        Bson::ObjectId(_) => Type::ObjectId,
        Bson::String(_) => Type::Text,
        Bson::Binary(data) if data.subtype == BinarySubtype::Uuid && data.bytes.len() == 16 => Type::Uuid,
        _ => return None,
    };
    Some((kind, value.into()))
}

fn translate(slots: Slots, field: &str, test: &Test, direction: Direction) -> Filter {
    let compare = |by: Comparator, value: &Bson| match typed(value) {
        Some((kind, value))
            if by == Comparator::Eq || matches!(kind, Type::Int | Type::Double | Type::Date) =>
        {
            Filter::field(field, Test::Compare(by, value))
        }
        _ => direction.fallback(),
    };
    let members = |list: &Value| slots.resolve_all(list.as_array()?).ok();
    let translated = match test {
        Test::Compare(by, value) => slots.resolve(value).ok().map(|value| compare(*by, &value)),
        Test::In(list) => members(list).map(|values| any_of(field, &values, direction)),
        Test::All(list) => (members(list).filter(|values| !values.is_empty()))
            .map(|values| Filter::and(values.iter().map(|value| compare(Comparator::Eq, value)))),
        _ => None,
    };
    translated.unwrap_or_else(|| direction.fallback())
}

/// The index takes only lists of one type.
fn any_of(field: &str, values: &[Bson], direction: Direction) -> Filter {
    let mut lists: BTreeMap<Type, Vec<Value>> = BTreeMap::new();
    for value in values {
        match typed(value) {
            Some((kind, value)) => lists.entry(kind).or_default().push(value),
            None if direction == Direction::Wider => return Filter::TRUE,
            None => {}
        }
    }
    Filter::or(lists.into_values().map(|list| Filter::field(field, Test::In(list.into()))))
}
