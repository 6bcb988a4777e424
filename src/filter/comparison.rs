//! `$$eq`, `$$ne`, `$$in` and `$$nin`: comparisons of constants, placeholders and fields.

use super::Filter;
use super::fields::{FieldComparison, How};
use crate::error::{Code, Result};
use crate::value::Value;

const OPERATORS: [&str; 4] = ["$$eq", "$$ne", "$$in", "$$nin"];

#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    pub is_membership: bool,
    pub negated: bool,
    pub left: Value,
    pub right: Value,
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

    /// For one that reads the document, which the payload alone cannot decide.
    pub fn into_filter(self) -> Filter {
        let Comparison { is_membership, negated, left, right } = self;
        let filter =
            FieldComparison::filter(if is_membership { How::Member } else { How::Equal }, left, right);
        if negated { filter.negated() } else { filter }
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
}
