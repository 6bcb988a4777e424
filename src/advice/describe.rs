//! A role's filter as text, with its placeholders by name and never by value.

use crate::config::Policy;
use crate::filter::fields::How;
use crate::filter::{Filter, Test};
use crate::value::Value;
use crate::value::operator::Operator;

impl Policy {
    pub(super) fn describe(&self, filter: &Filter) -> String {
        let each = |parts: &[Filter]| joined(parts.iter().map(|part| self.describe(part)));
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
                format!(
                    "{{ {}: [{}] }}",
                    comparison.operator(),
                    joined(comparison.operands().map(|v| self.text(v)))
                )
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
                let operands = joined(operands.iter().map(|one| self.text(one)));
                match operator.name() {
                    Some(name) => format!("{{ {name}: [{operands}] }}"),
                    None if *operator == Operator::List => format!("[{operands}]"),
                    None => operands,
                }
            }
            Value::Now => "\"$$NOW\"".to_owned(),
            Value::Array(items) => format!("[{}]", joined(items.iter().map(|item| self.text(item)))),
            Value::Doc(fields) => {
                format!("{{ {} }}", joined(fields.iter().map(|(key, v)| format!("{key}: {}", self.text(v)))))
            }
            Value::Slot(slot) => self.constants.get(slot.index).map_or_else(String::new, ToString::to_string),
            _ => "...".to_owned(),
        }
    }
}

fn joined(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().collect::<Vec<_>>().join(", ")
}
