//! Comparisons that read the document, as in `{ $$ne: ["$author", "%%user.id"] }` or a role's `$expr`.
//!
//! They mean what they mean in an aggregation: an array is one value, and a missing field is not null.

use super::{Comparator, Filter};
use crate::error::Result;
use crate::expression::{any, exactly_equal, is_exactly_among};
use crate::path;
use crate::value::order::{compare, equal, intersect};
use crate::value::slots::Slots;
use crate::value::{Value, doc, list};
use bson::{Bson, Document};

#[derive(Clone, Debug, PartialEq)]
pub struct FieldComparison {
    pub how: How,
    pub left: Value,
    pub right: Value,
    /// It will run under a collation, which must not make it looser.
    pub is_collated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum How {
    /// `$$eq`.
    Equal,
    /// `$$in`. Once bound, each side is a field or an array.
    Member,
    Compare(Comparator),
    /// `$in`, which takes an array on its left as one value.
    In,
    /// Of the left alone.
    Truthy,
}

/// The operand, with each `"$name"` in it as a [`Value::Field`].
pub fn with_fields(operand: &Value) -> Value {
    operand.replace(&|value| {
        let field = value.as_str()?.strip_prefix('$')?;
        (path::fault(field).is_none() && !field.contains('\0')).then(|| Value::Field(field.to_owned()))
    })
}

/// `$$NOW` counts as a field, since the payload cannot decide it either.
pub fn has_field(operand: &Value) -> bool {
    operand.contains(&|value| matches!(value, Value::Field(_) | Value::Now))
}

impl FieldComparison {
    pub fn filter(how: How, left: Value, right: Value) -> Filter {
        Filter::Fields(Box::new(FieldComparison { how, left, right, is_collated: false }))
    }

    pub fn operator(&self) -> &'static str {
        match self.how {
            How::Equal => "$$eq",
            How::Member => "$$in",
            How::Compare(comparator) => comparator.operator(),
            How::In => "$in",
            How::Truthy => "$and",
        }
    }

    pub fn fields(&self) -> impl Iterator<Item = &str> {
        let scalars = self.left.scalars().into_iter().chain(self.right.scalars());
        scalars.filter_map(|value| if let Value::Field(field) = value { Some(field.as_str()) } else { None })
    }

    pub fn reads_clock(&self) -> bool {
        [&self.left, &self.right].iter().any(|operand| operand.contains(&|part| *part == Value::Now))
    }

    /// The same test, on a document that is the field `parent` of another.
    pub fn under(&self, parent: &str) -> FieldComparison {
        let moved = |value: &Value| match value {
            Value::Field(field) => Some(Value::Field(format!("{parent}.{field}"))),
            _ => None,
        };
        FieldComparison { left: self.left.replace(&moved), right: self.right.replace(&moved), ..*self }
    }

    /// For rows that hold the document under `prefix`. It cannot fail on any document.
    pub fn to_expression(&self, prefix: &str) -> Value {
        let [left, right] = [&self.left, &self.right].map(|operand| expression(operand, prefix));
        let as_list = |operand: &Value, value: Value, otherwise: Value| match operand {
            Value::Field(_) => doc! { "$cond" => list![doc! { "$isArray" => &value }, value, otherwise] },
            _ => value,
        };
        let is_among = |item: Value, members: Value| match self.is_collated {
            true => is_exactly_among(item, as_list(&self.right, members, list![])),
            false => doc! { "$in" => list![item, as_list(&self.right, members, list![])] },
        };
        match self.how {
            How::Equal | How::Compare(Comparator::Eq) if self.is_collated => exactly_equal(left, right),
            How::Equal => doc! { "$eq" => list![left, right] },
            How::Compare(comparator) => doc! { comparator.operator() => list![left, right] },
            How::Truthy => doc! { "$and" => list![left] },
            How::In => is_among(left, right),
            How::Member => {
                let is_missing = doc! { "$eq" => list![doc! { "$type" => list![&left] }, "missing"] };
                let alone = doc! { "$cond" => list![is_missing, list![], list![&left]] };
                any(as_list(&self.left, left, alone), is_among("$$this".into(), right))
            }
        }
    }

    /// With the data of its slots, for [`FieldComparison::holds`].
    pub fn resolved(&self, slots: Slots) -> Result<FieldComparison> {
        Ok(FieldComparison {
            left: resolved(&self.left, slots)?,
            right: resolved(&self.right, slots)?,
            ..*self
        })
    }

    pub fn holds(&self, document: &Document) -> bool {
        // A missing value compares as the deprecated type undefined does.
        let [left, right] =
            [&self.left, &self.right].map(|operand| evaluate(operand, document).unwrap_or(Bson::Undefined));
        let members = right.as_array().map_or(&[][..], Vec::as_slice);
        match self.how {
            How::Equal => equal(&left, &right),
            How::Compare(comparator) => comparator.accepts(compare(&left, &right)),
            How::Truthy => {
                ![Bson::Undefined, Bson::Null, false.into(), 0.into()].iter().any(|no| equal(no, &left))
            }
            How::In => members.iter().any(|member| equal(member, &left)),
            How::Member => {
                intersect(left.as_array().map_or(std::slice::from_ref(&left), Vec::as_slice), members)
            }
        }
    }
}

fn expression(operand: &Value, prefix: &str) -> Value {
    operand.replace(&|part| match part {
        Value::Field(field) => Some(format!("${prefix}{field}").into()),
        Value::Now => Some("$$NOW".into()),
        _ => (!has_field(part)).then(|| doc! { "$literal" => part }),
    })
}

fn resolved(operand: &Value, slots: Slots) -> Result<Value> {
    match operand.contains(&|part| matches!(part, Value::Field(_))) {
        true => operand.try_map(|part| resolved(part, slots)),
        false => Ok(Value::Stored(Box::new(slots.resolve(operand)?))),
    }
}

/// For a resolved operand. `None` is a missing value.
fn evaluate(operand: &Value, document: &Document) -> Option<Bson> {
    match operand {
        Value::Stored(constant) => Some((**constant).clone()),
        Value::Field(field) => value_at(document, field),
        Value::Array(items) => {
            Some(items.iter().map(|v| evaluate(v, document).unwrap_or(Bson::Null)).collect())
        }
        Value::Doc(fields) => Some(Bson::Document(
            fields.iter().filter_map(|(key, v)| Some((key.clone(), evaluate(v, document)?))).collect(),
        )),
        _ => None,
    }
}

/// An expression's path goes through an array by giving an array, and knows no positions.
pub fn value_at(document: &Document, field: &str) -> Option<Bson> {
    let Some((first, rest)) = field.split_once('.') else { return document.get(field).cloned() };
    match document.get(first)? {
        Bson::Document(inner) => value_at(inner, rest),
        Bson::Array(items) => {
            Some(items.iter().filter_map(Bson::as_document).filter_map(|item| value_at(item, rest)).collect())
        }
        _ => None,
    }
}
