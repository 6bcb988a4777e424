//! Values that differ only in their type, as a hex string does from an ObjectId.

use crate::expression::keys::values_of;
use crate::filter::Test;
use crate::value::Value;
use crate::value::order::{as_i64, equal};
use bson::oid::ObjectId;
use bson::{Bson, DateTime, Document, Uuid};
use itertools::Itertools;

/// The values of other types that read the same.
fn lookalikes(value: &Bson) -> Vec<Bson> {
    let text = match value {
        Bson::String(text) => {
            let read = [
                ObjectId::parse_str(text).ok().map(Bson::from),
                Uuid::parse_str(text).ok().map(Bson::from),
                DateTime::parse_rfc3339_str(text).ok().map(Bson::from),
                text.parse::<bool>().ok().map(Bson::from),
                text.parse::<i64>().map(Bson::from).or(text.parse::<f64>().map(Bson::from)).ok(),
            ];
            return read.into_iter().flatten().collect();
        }
        Bson::ObjectId(id) => Some(id.to_hex()),
        Bson::Binary(binary) => binary.to_uuid().ok().map(|uuid| uuid.to_string()),
        Bson::Boolean(flag) => Some(flag.to_string()),
        other => as_i64(other).map(|number| number.to_string()),
    };
    text.map(Bson::from).into_iter().collect()
}

/// Holds for these values, and for those that look like them.
pub fn with_lookalikes<'v>(values: impl IntoIterator<Item = &'v Bson>) -> Test {
    let all = values.into_iter().flat_map(|value| lookalikes(value).into_iter().chain([value.clone()]));
    Test::In(all.map(|value| Value::from(&value)).collect())
}

/// One side of a comparison: what to call it, and its values.
pub type Side = (String, Vec<Bson>);

pub fn stored_side(document: &Document, field: &str) -> Side {
    (field.to_owned(), values_of(document, field).into_iter().flat_map(scalars).collect())
}

pub fn scalars(value: &Bson) -> Vec<Bson> {
    match value {
        Bson::Array(items) => items.iter().flat_map(scalars).collect(),
        Bson::Document(fields) => fields.values().flat_map(scalars).collect(),
        other => vec![other.clone()],
    }
}

/// The end of a reason, if a value of one side looks like a value of another. It quotes neither.
pub fn note(sides: &[Side]) -> Option<String> {
    sides.iter().array_combinations().find_map(|[(name, values), (other_name, others)]| {
        let (kind, other_kind) =
            kinds(values, others).or_else(|| kinds(others, values).map(|(a, b)| (b, a)))?;
        Some(format!("; the values differ only in type: {name} is {kind}, and {other_name} is {other_kind}"))
    })
}

fn kinds(values: &[Bson], others: &[Bson]) -> Option<(&'static str, &'static str)> {
    values.iter().find_map(|value| {
        let alike = lookalikes(value);
        let other = others.iter().find(|other| alike.iter().any(|one| equal(one, other)))?;
        Some((kind(value), kind(other)))
    })
}

fn kind(value: &Bson) -> &'static str {
    match value {
        Bson::String(_) => "a string",
        Bson::ObjectId(_) => "an ObjectId",
        Bson::Binary(_) => "a UUID",
        Bson::DateTime(_) => "a Date",
        Bson::Boolean(_) => "a boolean",
        _ => "a number",
    }
}
