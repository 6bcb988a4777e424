//! The user's condition as the `filter` of a `$vectorSearch`. It only narrows the search: the roles are still judged after
//! it. So it may let hidden documents through, and must keep every visible one.

use super::widen::{Direction, approximate};
use crate::access::can_read;
use crate::config::Collection;
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::value::slots::Slots;
use crate::value::{MAX_SAFE_INTEGER, Value, far_date};
use bson::Bson;
use bson::spec::BinarySubtype;
use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

/// What an index on these fields can test of a condition without relations.
pub fn of(condition: &Filter, indexed: &[String], slots: Slots) -> Filter {
    approximate(condition, Direction::Wider, &|field, test, direction| {
        let field = indexed.iter().find(|own| *own == field)?;
        translate(slots, field, test, direction)
    })
}

/// Every path that the collection's prefilter can name, for any user.
pub fn fields(collection: &Collection) -> Vec<String> {
    let found = RefCell::new(BTreeSet::new());
    let note = |field: &str, test: &Test, _| {
        if Value::Doc(test.to_operators()).scalars().into_iter().any(|value| *value != Value::Null) {
            found.borrow_mut().insert(field.to_owned());
        }
        None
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
    let number = |n: f64| {
        let kind = if f64::from(n as i32) == n { Type::Int } else { Type::Double };
        (n.abs() <= MAX_SAFE_INTEGER as f64).then_some((kind, Value::Number(n)))
    };
    let kind = match value {
        Bson::Int32(n) => return number(f64::from(*n)),
        Bson::Int64(n) => return number(*n as f64),
        Bson::Double(n) => return number(*n),
        Bson::Boolean(_) => Type::Bool,
        Bson::DateTime(_) if far_date(value).is_none() => Type::Date,
        Bson::ObjectId(_) => Type::ObjectId,
        Bson::String(_) => Type::Text,
        Bson::Binary(data) if data.subtype == BinarySubtype::Uuid && data.bytes.len() == 16 => Type::Uuid,
        _ => return None,
    };
    Some((kind, value.into()))
}

fn translate(slots: Slots, field: &str, test: &Test, direction: Direction) -> Option<Filter> {
    let compare = |by: Comparator, value: &Bson| {
        let (kind, value) = typed(value)?;
        let is_supported = by == Comparator::Eq || matches!(kind, Type::Int | Type::Double | Type::Date);
        is_supported.then(|| Filter::field(field, Test::Compare(by, value)))
    };
    let equals = |value: &Bson| compare(Comparator::Eq, value).unwrap_or(direction.fallback());
    let members = |list: &Value| slots.resolve_all(list.as_array()?).ok();
    match test {
        Test::Compare(by, value) => compare(*by, &slots.resolve(value).ok()?),
        Test::In(list) => Some(any_of(field, &members(list)?, direction)),
        Test::All(list) => Some(Filter::and(members(list).filter(|all| !all.is_empty())?.iter().map(equals))),
        _ => None,
    }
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
