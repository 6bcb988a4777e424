//! Writes a filter as an aggregation expression, for the tests whose meaning an expression keeps exactly.

use super::{Filter, RelationId, Test};
use crate::expression::{any, values_at};
use crate::path;
use crate::value::{Kind, Value, doc, list};

/// An expression compares with each value in turn, so a long list of objects is better left to a query.
const LONGEST_LIST: usize = 32;

impl Filter {
    pub fn has_expression(&self) -> bool {
        self.to_expression("", &|_| Value::Null).is_some()
    }

    /// The expression for rows that hold the document under `prefix`, with `related` as the test of each
    /// relation. It cannot fail on any document.
    pub fn to_expression(&self, prefix: &str, related: &dyn Fn(RelationId) -> Value) -> Option<Value> {
        let each = |parts: &[Filter]| {
            parts.iter().map(|part| part.to_expression(prefix, related)).collect::<Option<Value>>()
        };
        Some(match self {
            Filter::Const(value) => Value::Bool(*value),
            Filter::And(parts) => doc! { "$and" => each(parts)? },
            Filter::Or(parts) => doc! { "$or" => each(parts)? },
            Filter::Not(inner) => doc! { "$not" => list![inner.to_expression(prefix, related)?] },
            Filter::Related(id) => related(*id),
            Filter::Field(field, test) => has_listed_value(prefix, field, test)?,
            Filter::Fields(comparison) => comparison.to_expression(prefix),
            Filter::Comparison(_) | Filter::IfKnown(_) | Filter::Opaque(_) => return None,
        })
    }
}

fn has_listed_value(prefix: &str, field: &str, test: &Test) -> Option<Value> {
    // A query also matches null to a missing field, and an array to the whole field.
    let is_element =
        |value: &Value| !matches!(value, Value::Null | Value::Array(_)) && !value.is_kind(Kind::Syntax);
    let wanted = test
        .listed_values()
        .filter(|values| values.len() <= LONGEST_LIST && values.iter().all(is_element))?;
    if path::has_numeric_part(field) {
        return None;
    }
    let found = values_at(prefix, field);
    let constants = || doc! { "$literal" => wanted.to_vec() };
    Some(match wanted {
        // The server makes a set of a constant array once, where `$in` would read through it each time.
        [run] if run.is_run() => any(found, doc! { "$setIsSubset" => list![list!["$$this"], constants()] }),
        [one] => doc! { "$in" => list![doc! { "$literal" => one }, found] },
        _ => any(found, doc! { "$in" => list!["$$this", constants()] }),
    })
}
