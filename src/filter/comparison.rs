//! `$$eq`, `$$ne`, `$$in` and `$$nin`: comparisons of constants, placeholders and fields.

use super::Filter;
use super::fields::{FieldComparison, How};
use crate::error::{Code, Result};
use crate::value::Value;

const OPERATORS: [&str; 4] = ["$$eq", "$$ne", "$$in", "$$nin"];

#[derive(Clone, Debug, PartialEq)]
pub struct Comparison {
    pub subject: Subject,
    pub negated: bool,
    pub left: Value,
    pub right: Value,
}

/// What a comparison asks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    Equality,
    Membership,
    /// Whether the left is a number or a list of positions that `$bitsAllSet` takes. No config spells this one.
    Mask,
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
        let subject = if is_membership { Subject::Membership } else { Subject::Equality };
        Ok(Comparison { subject, negated, left: left.clone(), right: right.clone() })
    }

    /// For one that reads the document, which the payload alone cannot decide.
    pub fn into_filter(self) -> Filter {
        let how = if self.is_membership() { How::Member } else { How::Equal };
        let filter = FieldComparison::filter(how, self.left, self.right);
        if self.negated { filter.negated() } else { filter }
    }

    pub fn is_membership(&self) -> bool {
        self.subject == Subject::Membership
    }

    /// Whether it asks if a payload value is null, which is never unknown.
    pub fn tests_for_null(&self) -> bool {
        !self.is_membership() && self.operands().contains(&&Value::Null)
    }

    pub fn operator(&self) -> &'static str {
        OPERATORS[usize::from(self.is_membership()) * 2 + usize::from(self.negated)]
    }

    pub fn operands(&self) -> [&Value; 2] {
        [&self.left, &self.right]
    }
}
