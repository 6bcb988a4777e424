//! `$$` comparisons that read the document, as in `{ $$ne: ["$author", "%%user.id"] }`.
//!
//! They mean what aggregation's `$eq` and `$in` mean: an array is one value, and a missing field is not null.

use crate::error::Result;
use crate::expression::{any, exactly_equal};
use crate::path;
use crate::value::order::equal;
use crate::value::slots::Slots;
use crate::value::{Value, doc, list};
use bson::{Bson, Document};

#[derive(Clone, Debug, PartialEq)]
pub struct FieldComparison {
    /// Once bound, each side of a membership test is a field or an array.
    pub is_membership: bool,
    pub left: Value,
    pub right: Value,
    /// It will run under a collation, which must not make it looser.
    pub is_collated: bool,
}

/// The operand, with each `"$name"` in it as a [`Value::Field`].
pub fn with_fields(operand: &Value) -> Value {
    operand.replace(&|value| {
        let field = value.as_str()?.strip_prefix('$')?;
        (path::fault(field).is_none() && !field.contains('\0')).then(|| Value::Field(field.to_owned()))
    })
}

pub fn has_field(operand: &Value) -> bool {
    operand.contains(&|value| matches!(value, Value::Field(_)))
}

impl FieldComparison {
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        let scalars = self.left.scalars().into_iter().chain(self.right.scalars());
        scalars.filter_map(|value| if let Value::Field(field) = value { Some(field.as_str()) } else { None })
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
        if !self.is_membership {
            return if self.is_collated {
                exactly_equal(left, right)
            } else {
                doc! { "$eq" => list![left, right] }
            };
        }
        let as_list = |operand: &Value, value: Value, otherwise: Value| match operand {
            Value::Field(_) => doc! { "$cond" => list![doc! { "$isArray" => &value }, value, otherwise] },
            _ => value,
        };
        let is_missing = doc! { "$eq" => list![doc! { "$type" => list![&left] }, "missing"] };
        let alone = doc! { "$cond" => list![is_missing, list![], list![&left]] };
        let members = as_list(&self.right, right, list![]);
        let is_member = if self.is_collated {
            crate::expression::is_exactly_among("$$this".into(), members)
        } else {
            doc! { "$in" => list!["$$this", members] }
        };
        any(as_list(&self.left, left, alone), is_member)
    }

    pub fn resolved(&self, slots: Slots) -> Result<ResolvedComparison> {
        Ok(ResolvedComparison {
            is_membership: self.is_membership,
            left: Term::new(&self.left, slots)?,
            right: Term::new(&self.right, slots)?,
        })
    }
}

fn expression(operand: &Value, prefix: &str) -> Value {
    match operand {
        Value::Field(field) => format!("${prefix}{field}").into(),
        Value::Array(items) if has_field(operand) => items.iter().map(|v| expression(v, prefix)).collect(),
        Value::Doc(fields) if has_field(operand) => {
            Value::Doc(fields.iter().map(|(key, v)| (key.clone(), expression(v, prefix))).collect())
        }
        constant => doc! { "$literal" => constant },
    }
}

/// A [`FieldComparison`] with the data of its slots, ready for many documents.
pub struct ResolvedComparison {
    is_membership: bool,
    left: Term,
    right: Term,
}

enum Term {
    Constant(Bson),
    Field(String),
    Array(Vec<Term>),
    Object(Vec<(String, Term)>),
}

impl ResolvedComparison {
    pub fn holds(&self, document: &Document) -> bool {
        match (self.left.value(document), self.right.value(document)) {
            (Some(left), Some(Bson::Array(members))) if self.is_membership => {
                let items = left.as_array().map_or(std::slice::from_ref(&left), Vec::as_slice);
                crate::value::order::intersect(items, &members)
            }
            _ if self.is_membership => false,
            (Some(left), Some(right)) => equal(&left, &right),
            (left, right) => left.is_none() && right.is_none(),
        }
    }
}

impl Term {
    fn new(operand: &Value, slots: Slots) -> Result<Term> {
        Ok(match operand {
            Value::Field(field) => Term::Field(field.clone()),
            Value::Array(items) if has_field(operand) => {
                Term::Array(items.iter().map(|item| Term::new(item, slots)).collect::<Result<_>>()?)
            }
            Value::Doc(fields) if has_field(operand) => Term::Object(
                fields
                    .iter()
                    .map(|(key, v)| Ok((key.clone(), Term::new(v, slots)?)))
                    .collect::<Result<_>>()?,
            ),
            constant => Term::Constant(slots.resolve(constant)?),
        })
    }

    /// `None` is a missing value.
    fn value(&self, document: &Document) -> Option<Bson> {
        match self {
            Term::Constant(value) => Some(value.clone()),
            Term::Field(field) => value_at(document, field),
            Term::Array(items) => {
                Some(items.iter().map(|v| v.value(document).unwrap_or(Bson::Null)).collect())
            }
            Term::Object(fields) => Some(Bson::Document(
                fields.iter().filter_map(|(key, term)| Some((key.clone(), term.value(document)?))).collect(),
            )),
        }
    }
}

/// An expression's path goes through an array by giving an array, and knows no positions.
fn value_at(document: &Document, field: &str) -> Option<Bson> {
    let Some((first, rest)) = field.split_once('.') else { return document.get(field).cloned() };
    match document.get(first)? {
        Bson::Document(inner) => value_at(inner, rest),
        Bson::Array(items) => {
            Some(items.iter().filter_map(Bson::as_document).filter_map(|item| value_at(item, rest)).collect())
        }
        _ => None,
    }
}
