//! The keys of a relation: the values by which documents and their targets are matched.

use super::{bind, filtered, flattened, if_else, is_object, mapped_as, values_at};
use crate::value::{Value, doc, list};
use bson::{Bson, Document};

/// Values of these types match nothing. The server would read them as "missing", as a list or as a pattern.
const NOT_KEYS: [&str; 5] = ["null", "undefined", "array", "regex", "minKey"];

/// The key of every document and every target, under a relation without fields.
pub const ONLY_KEY: bool = true;

/// The name of one field's value, in a key of several.
pub fn part_name(index: usize) -> String {
    format!("k{index}")
}

/// Every key that takes one value from each of the arrays.
pub fn combinations(lists: &[String]) -> Value {
    let key = Value::object(
        (0..lists.len()).map(|index| (part_name(index), format!("$${}", part_name(index)).into())),
    );
    if lists.is_empty() {
        return list![key];
    }
    lists.iter().enumerate().rev().fold(key, |inner, (index, values)| {
        let each = mapped_as(&part_name(index), values, inner);
        if index + 1 == lists.len() { each } else { flattened(list![], each) }
    })
}

/// The keys of a document at a path, as an expression.
pub fn keys_at(prefix: &str, field: &str) -> Value {
    only_keys(values_at(prefix, field))
}

/// The keys among the values that were gathered from `field`, sparing most sets the full test of each.
pub fn keys_among(values: Value, field: &str) -> Value {
    if field == "_id" {
        // An `_id` can be null or MinKey, and none of the other things that are no keys.
        return filtered(values, doc! { "$gt" => list!["$$this", Value::Null] });
    }
    let has_no_null = doc! { "$not" => doc! { "$in" => list![Value::Null, "$$all"] } };
    let are_keys = doc! { "$and" => list![are_object_ids("$$all"), has_no_null] };
    bind("all", values, if_else(are_keys, "$$all", only_keys("$$all".into())))
}

/// Whether all of an array but its nulls are ObjectIds. BSON orders by type first, so its two ends tell.
pub fn are_object_ids(array: &str) -> Value {
    let type_of = |end: &str| doc! { "$type" => doc! { end => array } };
    doc! { "$eq" => list![list![type_of("$min"), type_of("$max")], doc! { "$literal" => list!["objectId", "objectId"] }] }
}

pub fn only_keys(values: Value) -> Value {
    filtered(values, is_key("$$this"))
}

/// An object whose first name starts with `$` is no key either: `$in` would fail on it as an operator.
pub fn is_key(value: &str) -> Value {
    let first_name = doc! { "$getField" => doc! { "field" => "k", "input" => doc! { "$first" => doc! { "$objectToArray" => value } } } };
    let is_no_operator =
        doc! { "$ne" => list![doc! { "$indexOfBytes" => list![first_name, doc! { "$literal" => "$" }] }, 0] };
    let has_key_type = doc! { "$not" => doc! { "$in" => list![doc! { "$type" => value }, NOT_KEYS.into_iter().collect::<Value>()] } };
    if_else(is_object(value), is_no_operator, has_key_type)
}

/// The keys of a document at a path, as [`keys_at`] finds them on the server.
pub fn keys_of<'a>(document: &'a Document, field: &str) -> Vec<&'a Bson> {
    values_of(document, field).into_iter().filter(|value| can_be_key(value)).collect()
}

pub fn values_of<'a>(document: &'a Document, field: &str) -> Vec<&'a Bson> {
    let open = |value: &'a Bson| value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    let mut holders = vec![document];
    let mut values = Vec::new();
    for part in field.split('.') {
        values = holders.iter().filter_map(|holder| holder.get(part)).flat_map(open).collect();
        holders = values.iter().filter_map(|value| value.as_document()).collect();
    }
    values
}

pub fn can_be_key(value: &Bson) -> bool {
    match value {
        Bson::Null | Bson::Undefined | Bson::Array(_) | Bson::RegularExpression(_) | Bson::MinKey => false,
        Bson::Document(fields) => !fields.keys().next().is_some_and(|name| name.starts_with('$')),
        _ => true,
    }
}
