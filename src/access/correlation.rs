//! The conditions of a `targetFilter` that read `$$DOC`.
//!
//! What they read of a target goes into that target's key. The user's keys then decide the relation as they do any other.

use crate::config::Pair;
use crate::expression::keys::part_name;
use crate::filter::fields::{FieldComparison, How};
use crate::filter::literal::of_types;
use crate::filter::symbols::intern;
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::value::{Kind, Value};
use bson::Bson;
use std::cell::RefCell;

#[derive(PartialEq)]
pub struct Correlation {
    /// For a target.
    pub on_target: Filter,
    /// The same, for a target's key.
    pub on_key: Filter,
    /// The parts of the key that follow those of its pairs, each with its name.
    pub parts: Vec<(String, Part)>,
}

#[derive(PartialEq)]
pub enum Part {
    /// An operand that reads the target alone.
    Value(Value),
    /// Whether the target passes.
    Test(Filter),
}

impl Correlation {
    pub fn new(on_target: Filter, pairs: usize) -> Correlation {
        let parts = RefCell::new(Vec::new());
        let in_key = |part| Value::Field(part_name(pairs + intern(&mut parts.borrow_mut(), part)));
        let reads_target_alone = |operand: &Value| {
            operand.contains(&|part| matches!(part, Value::Field(_)))
                && !operand.contains(&|part| matches!(part, Value::Outer(_)))
        };
        let on_key = on_target.substitute(&|leaf| match leaf {
            Filter::Const(_) => None,
            _ if leaf.outer_paths().is_empty() => {
                Some(FieldComparison::filter(How::Truthy, in_key(Part::Test(leaf.clone())), Value::Null))
            }
            _ => Some(leaf.with_operands(&|operand| {
                reads_target_alone(operand).then(|| in_key(Part::Value(operand.clone())))
            })),
        });
        let parts = (pairs..).map(part_name).zip(parts.into_inner()).collect();
        Correlation { on_target, on_key, parts }
    }

    /// Each says how a field of every document compares with a part of its target's key.
    pub fn bounds(&self) -> impl Iterator<Item = (&str, Comparator, &str)> {
        self.on_key.conjuncts().iter().filter_map(|part| match part {
            Filter::Fields(comparison) => match (&comparison.left, comparison.how, &comparison.right) {
                (Value::Outer(field), How::Order(order), Value::Field(part)) => {
                    Some((field.as_str(), order, part.as_str()))
                }
                (Value::Field(part), How::Order(order), Value::Outer(field)) => {
                    Some((field.as_str(), order.mirrored(), part.as_str()))
                }
                _ => None,
            },
            _ => None,
        })
    }

    /// Holds for the documents that one of these keys gives the relation to.
    pub fn has_one_of(&self, pairs: &[Pair], keys: &[Value]) -> Filter {
        Filter::or(keys.iter().map(|key| {
            let part = |name: &str| key.get(name).cloned().unwrap_or(Value::Undefined);
            let shares = |(index, pair): (usize, &Pair)| {
                Filter::field(&pair.local, Test::Compare(Comparator::Eq, part(&part_name(index))))
            };
            let on_document = self.on_key.with_operands(&|operand| match operand {
                Value::Field(name) => Some(part(name)),
                Value::Outer(field) => Some(Value::Field(field.clone())),
                _ => None,
            });
            Filter::and(
                pairs
                    .iter()
                    .enumerate()
                    .map(shares)
                    .chain([without_implied(on_document.substitute(&as_query))]),
            )
        }))
    }
}

/// A test that an index can serve in place of an expression, or the constant that it comes to.
fn as_query(leaf: &Filter) -> Option<Filter> {
    let Filter::Fields(comparison) = leaf else { return None };
    let FieldComparison { how, left, right, .. } = &**comparison;
    let is_null = |side: &Value| matches!(side, Value::Null | Value::Undefined);
    let (field, bound, is_mirrored) = match (how, left, right) {
        (How::Truthy, Value::Bool(holds), _) => return Some(Filter::Const(*holds)),
        (How::Truthy, Value::Stored(stored), _) => return stored.as_bool().map(Filter::Const),
        // An order counts only where the two are comparable.
        (How::Comparable | How::Order(_), ..) if is_null(left) || is_null(right) => {
            return Some(Filter::FALSE);
        }
        (_, Value::Field(field), bound) => (field, bound, false),
        (_, bound, Value::Field(field)) => (field, bound, true),
        _ => return None,
    };
    let is_plain = match bound {
        Value::Stored(stored) => matches!(
            **stored,
            Bson::DateTime(_) | Bson::Int32(_) | Bson::Int64(_) | Bson::Double(_) | Bson::ObjectId(_)
        ),
        other => other.is_kind(Kind::Other) || other.is_kind(Kind::Count),
    };
    let compared = |order| Filter::field(field, Test::Compare(order, bound.clone()));
    match how {
        _ if !is_plain || path::has_numeric_part(field) => None,
        How::Order(order) => Some(compared(if is_mirrored { order.mirrored() } else { *order })),
        How::Comparable => {
            let ends = field.match_indices('.').map(|(end, _)| &field[..end]).chain([field.as_str()]);
            let has_its_type = Filter::or([compared(Comparator::Gte), compared(Comparator::Lt)]);
            Some(Filter::and(ends.map(|end| of_types(end, &["array"]).negated()).chain([has_its_type])))
        }
        _ => None,
    }
}

/// Drops each `$or` that only asks for the type which a range beside it has.
fn without_implied(filter: Filter) -> Filter {
    let range = |part: &Filter| match part {
        Filter::Field(field, Test::Compare(_, bound)) => Some((field.clone(), bound.clone())),
        _ => None,
    };
    let is_implied = |part: &Filter| {
        let Filter::Or(branches) = part else { return false };
        let [
            Filter::Field(_, Test::Compare(Comparator::Gte, _)),
            below @ Filter::Field(_, Test::Compare(Comparator::Lt, _)),
        ] = &branches[..]
        else {
            return false;
        };
        range(&branches[0]) == range(below)
            && filter.conjuncts().iter().any(|other| range(other) == range(below))
    };
    filter.split(is_implied).1
}
