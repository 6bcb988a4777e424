//! Roles and their filters as messages quote them. A placeholder is given by name, and never by value.

use crate::config::{Policy, Role};
use crate::filter::fields::How;
use crate::filter::{Filter, Test};
use crate::value::Value;
use crate::value::operator::Operator;
use itertools::Itertools;
use std::fmt;

/// Its label, in quotes.
impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "\"{}\"", self.label())
    }
}

impl Policy {
    pub(super) fn describe(&self, filter: &Filter) -> String {
        let each = |parts: &[Filter]| parts.iter().map(|part| self.describe(part)).join(", ");
        match filter {
            Filter::And(parts) => format!("{{ $and: [{}] }}", each(parts)),
            Filter::Or(parts) => format!("{{ $or: [{}] }}", each(parts)),
            Filter::Not(inner) => format!("{{ $nor: [{}] }}", self.describe(inner)),
            Filter::IfKnown(parts) => self.describe(&parts[usize::from(parts[1] != Filter::TRUE)]),
            Filter::Field(field, Test::ElementWith(inner)) => {
                format!("{{ {field}: {{ $elemMatch: {} }} }}", self.describe(inner))
            }
            Filter::Comparison(index) => {
                let comparison = &self.symbols.comparisons[*index];
                format!("{{ {}: [{}] }}", comparison.operator(), self.texts(comparison.operands()))
            }
            Filter::Fields(comparison) => {
                let (operator, left, right) =
                    (comparison.operator(), self.text(&comparison.left), self.text(&comparison.right));
                match comparison.how {
                    How::Equal | How::Member => format!("{{ {operator}: [{left}, {right}] }}"),
                    How::Truthy => format!("{{ $expr: {left} }}"),
                    _ => format!("{{ $expr: {{ {operator}: [{left}, {right}] }} }}"),
                }
            }
            other => self.text(&other.to_query()),
        }
    }

    fn text(&self, value: &Value) -> String {
        match value {
            Value::Null => "null".to_owned(),
            Value::Bool(flag) => flag.to_string(),
            Value::Number(n) => n.to_string(),
            Value::String(text) => format!("{text:?}"),
            Value::Placeholder(index) => format!("\"%%{}\"", self.symbols.placeholders[*index]),
            Value::Field(field) => format!("\"${field}\""),
            Value::Outer(field) => format!("\"$$DOC.{field}\""),
            Value::Operation(operator, operands) => {
                let operands = self.texts(operands);
                match operator.name() {
                    Some(name) => format!("{{ {name}: [{operands}] }}"),
                    None if *operator == Operator::List => format!("[{operands}]"),
                    None => operands,
                }
            }
            Value::Now => "\"$$NOW\"".to_owned(),
            Value::Array(items) => format!("[{}]", self.texts(items)),
            Value::Doc(fields) => {
                format!(
                    "{{ {} }}",
                    fields.iter().map(|(key, v)| format!("{key}: {}", self.text(v))).join(", ")
                )
            }
            Value::Slot(slot) => self.constants.get(slot.index).map_or_else(String::new, ToString::to_string),
            _ => "...".to_owned(),
        }
    }

    fn texts<'v>(&self, values: impl IntoIterator<Item = &'v Value>) -> String {
        values.into_iter().map(|value| self.text(value)).join(", ")
    }
}
