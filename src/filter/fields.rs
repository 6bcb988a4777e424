//! Comparisons that read the document, as in `{ $$ne: ["$author", "%%user.id"] }` or a role's `$expr`.
//!
//! They mean what they mean in an aggregation: an array is one value, and a missing field is not null.

use super::{Comparator, Filter};
use crate::error::Result;
use crate::expression::{all_of, any, bind, exactly_equal, if_else, is_exactly_among, operators};
use crate::path;
use crate::value::operator::Operator;
use crate::value::order::{compare, equal, intersect, is_nan, rank};
use crate::value::slots::Slots;
use crate::value::{Value, doc, list};
use bson::{Bson, Document};

/// An expression reads `$$DOC` from this variable.
pub const OUTER_VARIABLE: &str = "rolepipeDocument";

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
    /// The same, for an order that is asked only where [`How::Comparable`] holds.
    Order(Comparator),
    /// Neither is null or missing, and they have one type.
    Comparable,
    /// `$in`, which takes an array on its left as one value.
    In,
    /// Of the left alone.
    Truthy,
}

impl How {
    /// Whether the right operand is a list.
    pub fn takes_list(self) -> bool {
        matches!(self, How::Member | How::In)
    }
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
    operand.contains(&|value| matches!(value, Value::Field(_) | Value::Outer(_) | Value::Now))
}

impl FieldComparison {
    pub fn filter(how: How, left: Value, right: Value) -> Filter {
        Filter::Fields(Box::new(FieldComparison { how, left, right, is_collated: false }))
    }

    pub fn operator(&self) -> &'static str {
        match self.how {
            How::Equal => "$$eq",
            How::Member => "$$in",
            How::Compare(comparator) | How::Order(comparator) => comparator.operator(),
            How::Comparable => "$type",
            How::In => "$in",
            How::Truthy => "$and",
        }
    }

    pub fn operands(&self) -> [&Value; 2] {
        [&self.left, &self.right]
    }

    pub fn fields(&self) -> impl Iterator<Item = &str> {
        let scalars = self.operands().into_iter().flat_map(Value::scalars);
        scalars.filter_map(|value| if let Value::Field(field) = value { Some(field.as_str()) } else { None })
    }

    pub fn reads_clock(&self) -> bool {
        self.operands().iter().any(|operand| operand.contains(&|part| *part == Value::Now))
    }

    /// For rows that hold the document under `prefix`. Only an order of text under a collation can fail.
    pub fn to_expression(&self, prefix: &str) -> Value {
        let [left, right] = self.operands().map(|operand| expression(operand, prefix, self.is_collated));
        let as_list = |operand: &Value, value: Value, otherwise: Value| match operand {
            Value::Array(_) => value,
            _ => if_else(doc! { "$isArray" => list![&value] }, value, otherwise),
        };
        let is_among = |item: Value, members: Value| match self.is_collated {
            true => is_exactly_among(item, as_list(&self.right, members, list![])),
            false => doc! { "$in" => list![item, as_list(&self.right, members, list![])] },
        };
        match self.how {
            How::Equal | How::Compare(Comparator::Eq) if self.is_collated => exactly_equal(left, right),
            How::Equal => doc! { "$eq" => list![left, right] },
            How::Order(comparator) if self.is_collated => {
                order_without_text(left, comparator, right, true.into())
            }
            How::Compare(comparator) | How::Order(comparator) => {
                doc! { comparator.operator() => list![left, right] }
            }
            How::Comparable => operators::are_comparable(left, right),
            How::Truthy => doc! { "$and" => list![left] },
            How::In => is_among(left, right),
            How::Member => {
                let is_missing = doc! { "$eq" => list![doc! { "$type" => list![&left] }, "missing"] };
                let alone = if_else(is_missing, list![], list![&left]);
                any(as_list(&self.left, left, alone), is_among("$$this".into(), right))
            }
        }
    }

    /// With the data of its slots, for [`FieldComparison::holds`].
    pub fn resolved(&self, slots: Slots) -> Result<FieldComparison> {
        let [left, right] = self.operands().map(|operand| resolved(operand, slots));
        Ok(FieldComparison { left: left?, right: right?, ..*self })
    }

    pub fn holds(&self, document: &Document) -> bool {
        // A missing value compares as the deprecated type undefined does.
        let [left, right] =
            self.operands().map(|operand| evaluate(operand, document).unwrap_or(Bson::Undefined));
        let members = right.as_array().map_or(&[][..], Vec::as_slice);
        match self.how {
            How::Equal => equal(&left, &right),
            How::Compare(comparator) | How::Order(comparator) => comparator.accepts(compare(&left, &right)),
            How::Comparable => {
                let kind = |value: &Bson| (rank(value), is_nan(value), matches!(value, Bson::Symbol(_)));
                kind(&left) == kind(&right) && compare(&left, &Bson::Null).is_gt()
            }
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

/// It fails where `is_collated` holds, and the collation could change the order.
pub fn order_without_text(left: Value, comparator: Comparator, right: Value, is_collated: Value) -> Value {
    const REFUSAL: &str = "rolepipe: a role compares strings by their order, which a collation would change. Run this with \
        the simple collation";
    let may_have_text = |side: &str| operators::has_type(side, &["string", "symbol", "object", "array"]);
    let is_at_risk = all_of([may_have_text("$$left"), may_have_text("$$right"), is_collated]);
    let is_safe = doc! { "$toInt" => if_else(is_at_risk, REFUSAL, "1") };
    let compared = all_of([is_safe, doc! { comparator.operator() => list!["$$left", "$$right"] }]);
    bind("left", left, bind("right", right, compared))
}

/// Whether it is more than data. [`Value::Undefined`] stands for a field that the outer document lacks.
fn is_open(operand: &Value) -> bool {
    operand.contains(&|part| matches!(part, Value::Field(_) | Value::Operation(..) | Value::Undefined))
}

pub fn expression(operand: &Value, prefix: &str, is_collated: bool) -> Value {
    operand.replace(&|part| match part {
        Value::Field(field) => Some(format!("${prefix}{field}").into()),
        Value::Outer(field) => Some(format!("$${OUTER_VARIABLE}.{field}").into()),
        Value::Now => Some("$$NOW".into()),
        Value::Undefined => Some("$$REMOVE".into()),
        Value::Operation(operator, operands) => {
            let operands = operands.iter().map(|one| expression(one, prefix, is_collated)).collect();
            Some(operators::apply(*operator, operands, is_collated))
        }
        _ => (!has_field(part) && !is_open(part)).then(|| doc! { "$literal" => part }),
    })
}

fn resolved(operand: &Value, slots: Slots) -> Result<Value> {
    match is_open(operand) {
        true => operand.try_map(|part| resolved(part, slots)),
        false => Ok(Value::Stored(Box::new(slots.resolve(operand)?))),
    }
}

/// `None` is a missing value.
pub fn value_of(operand: &Value, document: &Document, slots: Slots) -> Result<Option<Bson>> {
    Ok(evaluate(&resolved(operand, slots)?, document))
}

/// For a resolved operand. `None` is a missing value.
fn evaluate(operand: &Value, document: &Document) -> Option<Bson> {
    match operand {
        Value::Stored(constant) => Some((**constant).clone()),
        Value::Field(field) => value_at(document, field),
        Value::Array(items) => {
            Some(items.iter().map(|v| evaluate(v, document).unwrap_or(Bson::Null)).collect())
        }
        Value::Operation(Operator::IfNull, operands) => {
            let mut values = operands.iter().map(|one| evaluate(one, document));
            let last = values.next_back()?;
            values.flatten().find(|value| !matches!(value, Bson::Null | Bson::Undefined)).or(last)
        }
        Value::Operation(operator, operands) => {
            let values = operands.iter().map(|one| evaluate(one, document)).collect::<Option<Vec<_>>>();
            Some(values.and_then(|values| operator.apply(&values)).unwrap_or(Bson::Null))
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
