//! `$$eq`, `$$ne`, `$$in` and `$$nin`: comparisons that the payload alone settles.

use super::Filter;
use super::bind::Payload;
use super::fields::{FieldComparison, has_field};
use crate::error::{Code, Result};
use crate::value::Value;
use crate::value::order::{equal, intersect};
use crate::value::slots::Slots;
use std::collections::BTreeSet;

pub const OPERATORS: [&str; 4] = ["$$eq", "$$ne", "$$in", "$$nin"];

#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    is_membership: bool,
    negated: bool,
    left: Value,
    right: Value,
}

/// True, false, or `None` for unknown, as in SQL.
pub type Truth = Option<bool>;

impl Comparison {
    pub fn new(operator: &str, operands: Value, at: &str) -> Result<Comparison> {
        let Some([left, right]) = operands.as_array() else {
            return Err(Code::InvalidConfig.at(at, "expected [left, right]"));
        };
        let is_membership = operator.ends_with("in");
        if is_membership && !matches!(right, Value::Array(_) | Value::Placeholder(_) | Value::Field(_)) {
            return Err(Code::InvalidConfig
                .at(&format!("{at}[1]"), "expected an array, a placeholder or a \"$field\""));
        }
        let negated = operator.starts_with("$$n");
        Ok(Comparison { is_membership, negated, left: left.clone(), right: right.clone() })
    }

    /// For one that reads the document, which the payload alone cannot settle.
    pub fn into_filter(self) -> Filter {
        let Comparison { is_membership, negated, left, right } = self;
        let filter =
            Filter::Fields(Box::new(FieldComparison { is_membership, left, right, is_collated: false }));
        if negated { filter.negated() } else { filter }
    }

    pub fn is_negated(&self) -> bool {
        self.negated
    }

    /// Whether it asks if a payload value is null, which is never unknown.
    pub fn tests_for_null(&self) -> bool {
        !self.is_membership && self.operands().contains(&&Value::Null)
    }

    pub fn operator(&self) -> &'static str {
        OPERATORS[usize::from(self.is_membership) * 2 + usize::from(self.negated)]
    }

    pub fn operands(&self) -> [&Value; 2] {
        [&self.left, &self.right]
    }

    /// Fails where the payload lacks an operand or holds an unusable one. It needs no slot data.
    pub fn check(&self, payload: &Payload) -> Result<()> {
        payload.fill(&self.left)?;
        if self.is_membership {
            payload.fill_list(&self.right).map(drop)
        } else {
            payload.fill(&self.right).map(drop)
        }
    }

    fn settle(&self, payload: &Payload, slots: Slots) -> Result<Truth> {
        // Only under `$elemMatch` does one with a field get here. No query can read the document from there.
        if self.operands().into_iter().any(has_field) {
            return Ok(None);
        }
        let truth =
            if self.is_membership { self.is_member(payload, slots) } else { self.is_equal(payload, slots) };
        Ok(truth?.map(|holds| holds != self.negated))
    }

    fn is_equal(&self, payload: &Payload, slots: Slots) -> Result<Truth> {
        Ok(match (&self.left, &self.right) {
            (Value::Null, other @ Value::Placeholder(_)) | (other @ Value::Placeholder(_), Value::Null) => {
                Some(payload.fill(other)?.is_none())
            }
            (left, right) => match (payload.fill(left)?, payload.fill(right)?) {
                (Some(left), Some(right)) => Some(equal(&slots.resolve(&left)?, &slots.resolve(&right)?)),
                _ => None,
            },
        })
    }

    fn is_member(&self, payload: &Payload, slots: Slots) -> Result<Truth> {
        let (left, left_unknown) = payload.fill_items(&self.left)?;
        let (right, right_unknown) = payload.fill_list(&self.right)?;
        if intersect(&slots.resolve_all(&left)?, &slots.resolve_all(&right)?) {
            return Ok(Some(true));
        }
        Ok((!left_unknown && !right_unknown).then_some(false))
    }
}

/// The outcomes are all that a plan learns from the payload's values, so they travel as part of its key.
impl Payload<'_> {
    /// A letter for each comparison: `y`, `n`, or `?` for unknown.
    pub fn settle(&self, comparisons: &BTreeSet<usize>, slots: Slots) -> Result<String> {
        let letter = |index: &usize| {
            let comparison = &self.symbols.comparisons[*index];
            // A faulty operand is reported when its role is bound, and only if that is.
            let truth = if comparison.check(self).is_ok() { comparison.settle(self, slots)? } else { None };
            Ok(truth.map_or('?', |holds| if holds { 'y' } else { 'n' }))
        };
        comparisons.iter().map(letter).collect()
    }

    pub fn read_settled(&mut self, comparisons: &BTreeSet<usize>, text: &str) {
        let truths = text.chars().map(|letter| (letter != '?').then_some(letter == 'y'));
        self.settled = comparisons.iter().copied().zip(truths).collect();
    }
}
