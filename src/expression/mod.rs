//! Aggregation expressions: the parts that ours are built from, and what a caller's read.

pub mod keys;
pub mod operators;
pub mod reads;

use crate::path;
use crate::value::{Value, doc, list};

/// Whether `condition` holds for some `$$this` of the array `items`.
pub fn any(items: Value, condition: Value) -> Value {
    doc! { "$anyElementTrue" => list![mapped(items, condition)] }
}

/// `$and`, without what its constants decide.
pub fn all_of(tests: impl IntoIterator<Item = Value>) -> Value {
    joined("$and", true, tests)
}

pub fn any_of(tests: impl IntoIterator<Item = Value>) -> Value {
    joined("$or", false, tests)
}

fn joined(operator: &str, neutral: bool, tests: impl IntoIterator<Item = Value>) -> Value {
    let mut open: Vec<Value> = tests.into_iter().filter(|test| *test != Value::Bool(neutral)).collect();
    match open.len() {
        _ if open.contains(&Value::Bool(!neutral)) => Value::Bool(!neutral),
        0 | 1 => open.pop().unwrap_or(Value::Bool(neutral)),
        _ => doc! { operator => open },
    }
}

pub fn negation(test: Value) -> Value {
    if let Value::Bool(holds) = test {
        Value::Bool(!holds)
    } else {
        doc! { "$not" => list![test] }
    }
}

pub fn if_else(test: impl Into<Value>, then: impl Into<Value>, otherwise: impl Into<Value>) -> Value {
    match test.into() {
        Value::Bool(true) => then.into(),
        Value::Bool(false) => otherwise.into(),
        test => doc! { "$cond" => list![test, then.into(), otherwise.into()] },
    }
}

/// The elements for which `condition` holds, as `$$this`.
pub fn filtered(items: impl Into<Value>, condition: Value) -> Value {
    doc! { "$filter" => doc! { "input" => items.into(), "cond" => condition } }
}

pub fn mapped(items: impl Into<Value>, each: Value) -> Value {
    doc! { "$map" => doc! { "input" => items.into(), "in" => each } }
}

pub fn concatenated(first: impl Into<Value>, second: impl Into<Value>) -> Value {
    doc! { "$concatArrays" => list![first.into(), second.into()] }
}

/// As [`mapped`], with each item as the variable `name`.
pub fn mapped_as(name: &str, items: impl Into<Value>, each: Value) -> Value {
    doc! { "$map" => doc! { "input" => items.into(), "as" => name, "in" => each } }
}

pub fn if_null(value: impl Into<Value>, otherwise: impl Into<Value>) -> Value {
    doc! { "$ifNull" => list![value.into(), otherwise.into()] }
}

pub fn or_empty(array: impl Into<Value>) -> Value {
    if_null(array, list![])
}

pub fn size(array: impl Into<Value>) -> Value {
    doc! { "$size" => array.into() }
}

pub fn is_array(value: &str) -> Value {
    doc! { "$isArray" => value }
}

pub fn is_object(value: &str) -> Value {
    doc! { "$eq" => list![doc! { "$type" => value }, "object"] }
}

/// Whether two values are equal under the simple collation, whichever one is in force.
///
/// Strings are compared by their bytes. Nothing does that for strings inside other values, but the hash
/// that indexes use ignores the collation too.
pub fn exactly_equal(left: Value, right: Value) -> Value {
    let text = |value: &str| if_else(doc! { "$eq" => list![doc! { "$type" => value }, "string"] }, value, "");
    let starts = |a, b| doc! { "$eq" => list![doc! { "$indexOfBytes" => list![text(a), text(b)] }, 0] };
    let hashes = ["$$a", "$$b"].map(|value| doc! { "$toHashedIndexKey" => value });
    let tests = list![
        doc! { "$eq" => list!["$$a", "$$b"] },
        starts("$$a", "$$b"),
        starts("$$b", "$$a"),
        doc! { "$eq" => hashes.to_vec() },
    ];
    doc! { "$let" => doc! { "vars" => doc! { "a" => left, "b" => right }, "in" => doc! { "$and" => tests } } }
}

/// Whether `value` is [`exactly_equal`] to an element of the array `members`.
pub fn is_exactly_among(value: Value, members: Value) -> Value {
    bind("wanted", value, any(members, exactly_equal("$$wanted".into(), "$$this".into())))
}

/// Whether `$$this` of an `$objectToArray` has one of these names, under any collation. No name holds NUL.
pub fn names_field<'n>(names: impl Iterator<Item = &'n str>) -> Value {
    let all: String = names.flat_map(|name| ["\0", name]).chain(["\0"]).collect();
    let own = doc! { "$concat" => list!["\0", "$$this.k", "\0"] };
    doc! { "$gte" => list![doc! { "$indexOfBytes" => list![all, own] }, 0] }
}

/// The array of values that a query finds at a path without numeric parts: it opens one array at each
/// step, and no array inside that. A missing root field gives `[null]`.
pub fn values_at(prefix: &str, field: &str) -> Value {
    let mut parts = field.split('.');
    let root = format!("${prefix}{}", parts.next().unwrap_or_default());
    let first = if path::root(field) == "_id" { list![&root] } else { as_array(&root) };
    parts.fold(first, |values, part| {
        let found = bind("values", values, format!("$$values.{part}"));
        reduced(found, list![], concatenated("$$value", as_array("$$this")))
    })
}

/// The array `start`, followed by the elements of each of `arrays`.
pub fn flattened(start: impl Into<Value>, arrays: impl Into<Value>) -> Value {
    reduced(arrays.into(), start.into(), concatenated("$$value", "$$this"))
}

/// The elements of the array `start` and of each of `arrays`, each once.
pub fn united(start: Value, arrays: impl Into<Value>) -> Value {
    reduced(arrays.into(), start, doc! { "$setUnion" => list!["$$value", "$$this"] })
}

pub fn reduced(items: Value, start: Value, step: Value) -> Value {
    doc! { "$reduce" => doc! { "input" => items, "initialValue" => start, "in" => step } }
}

/// `body`, with `value` as the variable `name`.
pub fn bind(name: &str, value: impl Into<Value>, body: impl Into<Value>) -> Value {
    doc! { "$let" => doc! { "vars" => doc! { name => value.into() }, "in" => body.into() } }
}

fn as_array(reference: &str) -> Value {
    if_else(is_array(reference), reference, list![reference])
}
