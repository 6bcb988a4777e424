//! Values that differ only in their type, as a hex string does from an ObjectId.

use crate::value::order::{as_i64, equal};
use bson::oid::ObjectId;
use bson::{Bson, DateTime, Uuid};

/// The values of other types that read the same.
pub fn lookalikes(value: &Bson) -> Vec<Bson> {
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

/// Some values, and what to call them.
pub type Side = (String, Vec<Bson>);

/// The end of a reason, if a value of one side looks like a value of another. It quotes neither.
pub fn note(sides: &[Side]) -> Option<String> {
    let mut pairs = sides
        .iter()
        .enumerate()
        .flat_map(|(index, one)| sides[index + 1..].iter().map(move |other| (one, other)));
    pairs.find_map(|((name, values), (other_name, others))| {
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
