//! Keeps a role's filter exact under a collation. A regular expression ignores the collation, so each
//! string that the filter tests for becomes a pattern that matches only itself.

use super::fields::{FieldComparison, How};
use super::walk::Part;
use super::{Comparator, Filter, Test};
use crate::error::{Code, Error, Result};
use crate::value::Value;
use crate::value::operator::Operator;
use itertools::Itertools;

impl Filter {
    /// Whether a collation can change what it matches.
    pub fn compares_text(&self) -> bool {
        self.leaves().into_iter().any(|leaf| match leaf {
            // A string is compared by its text only with another.
            Filter::Fields(comparison) if !matches!(comparison.how, How::Equal | How::Member) => {
                let sides = comparison.operands();
                sides.into_iter().any(compares_members)
                    || (comparison.how != How::Comparable && sides.into_iter().all(may_be_text))
            }
            _ => leaf.has_part(|part, _| is_text(part)),
        })
    }

    /// Whether a collation can make it match fewer documents. An equality only matches more.
    pub fn can_lose_matches(&self) -> bool {
        let is_computed = |leaf: &Filter| match leaf {
            Filter::Fields(one) => {
                matches!(one.how, How::Order(_)) || one.operands().into_iter().any(compares_members)
            }
            _ => false,
        };
        self.has_part(|part, negated| negated && is_text(part))
            || self.leaves().into_iter().any(|leaf| is_computed(leaf) && leaf.compares_text())
            || self.exact("").is_err()
    }

    /// The bound filter of a role, in a form that matches the same under every collation.
    pub fn exact(&self, at: &str) -> Result<Filter> {
        let each = |parts: &[Filter]| parts.iter().map(|part| part.exact(at)).collect::<Result<Vec<_>>>();
        Ok(match self {
            _ if !self.compares_text() => self.clone(),
            Filter::And(parts) => Filter::and(each(parts)?),
            Filter::Or(parts) => Filter::or(each(parts)?),
            Filter::Not(inner) => inner.exact(at)?.negated(),
            Filter::Fields(comparison) if orders_text(comparison) => {
                return Err(refusal(at, "by their order two values that could be strings"));
            }
            Filter::Fields(comparison) => {
                Filter::Fields(Box::new(FieldComparison { is_collated: true, ..(**comparison).clone() }))
            }
            Filter::Field(field, test) => {
                // The looser test changes nothing, but can use a collated index.
                let looser = test.listed_values().map(|_| self.clone());
                Filter::and(looser.into_iter().chain([Filter::Field(field.clone(), test.exact(at)?)]))
            }
            other => other.clone(),
        })
    }
}

impl Test {
    fn exact(&self, at: &str) -> Result<Test> {
        let pattern = |value: &Value| match value {
            text if text.is_text() => Ok(Value::Pattern(Box::new(text.clone()))),
            other if other.contains(&Value::is_text) => Err(refusal(at, "strings inside an object or array")),
            other => Ok(other.clone()),
        };
        let patterns = |values: &[Value]| values.iter().map(pattern).collect::<Result<Value>>();
        let members = |list: &Value| patterns(list.as_array().unwrap_or_default());
        let each = |tests: &[Test]| tests.iter().map(|test| test.exact(at)).collect::<Result<Vec<_>>>();
        let in_one_object = |tests: &[Test]| {
            let tests = each(tests)?;
            let is_distinct = tests.iter().map(Test::operator).all_unique();
            let what = "strings by $eq and $in, or $ne and $nin, at once";
            is_distinct.then_some(tests).ok_or_else(|| refusal(at, what))
        };
        Ok(match self {
            Test::Compare(_, value) | Test::Ne(value) if !value.contains(&Value::is_text) => self.clone(),
            Test::Compare(Comparator::Eq, value) => Test::In(patterns(std::slice::from_ref(value))?),
            Test::Compare(..) => return Err(refusal(at, "strings by their order")),
            Test::Ne(value) => Test::Nin(patterns(std::slice::from_ref(value))?),
            Test::In(list) => Test::In(members(list)?),
            Test::Nin(list) => Test::Nin(members(list)?),
            Test::All(list) => Test::All(members(list)?),
            Test::AllMatch(tests) => Test::AllMatch(each(tests)?),
            Test::ElementIs(tests) => Test::ElementIs(in_one_object(tests)?),
            Test::Not(tests) => Test::Not(in_one_object(tests)?),
            Test::ElementWith(filter) => Test::ElementWith(Box::new(filter.exact(at)?)),
            Test::Size(_) | Test::Bits(..) | Test::Exists(_) | Test::Other(_) | Test::Literal(_) => {
                self.clone()
            }
        })
    }
}

fn is_text(part: Part) -> bool {
    matches!(part, Part::Operand(value, _) if may_be_text(value))
}

fn may_be_text(operand: &Value) -> bool {
    use Operator::*;
    match operand {
        Value::Operation(Add | Subtract | DateAdd(_) | Size | SetIsSubset | ToObjectId, _) => false,
        _ => operand.contains(&|value| {
            value.is_text()
                || matches!(value, Value::Field(_) | Value::Outer(_) | Value::Operation(ToString, _))
        }),
    }
}

fn compares_members(operand: &Value) -> bool {
    operand.contains(&|part| {
        matches!(part, Value::Operation(Operator::SetIsSubset | Operator::SetIntersection, _))
    })
}

/// An intersection is sorted, so it matters wherever one is compared whole.
fn orders_text(FieldComparison { how, left, right, .. }: &FieldComparison) -> bool {
    let is_intersection = |side: &Value| {
        may_be_text(side)
            && compares_members(side)
            && !matches!(side, Value::Operation(Operator::ToString, _))
    };
    match how {
        How::Compare(Comparator::Eq) => is_intersection(left) || is_intersection(right),
        How::Compare(_) => may_be_text(left) && may_be_text(right),
        How::In => is_intersection(left),
        _ => false,
    }
}

fn refusal(at: &str, what: &str) -> Error {
    Code::UnsafeQuery
        .at(at, format!("the role compares {what}, which cannot be kept exact under a collation"))
}
