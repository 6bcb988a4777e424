//! What role filters take from the payload, and the values of a config in which that can stand.

use super::Filter;
use super::comparison::Comparison;
use super::walk::Part;
use crate::error::{Code, Result};
use crate::value::{Kind, Value};

/// The placeholders and `$$` comparisons that role filters use, each numbered once for the policy.
#[derive(Debug, Default)]
pub struct Symbols {
    pub placeholders: Vec<String>,
    pub comparisons: Vec<Comparison>,
}

impl Symbols {
    /// The placeholders of a role's filter that can be unknown, with whether each stands negated.
    pub fn placeholders_in(&self, filter: &Filter) -> impl Iterator<Item = (usize, bool)> {
        let mut found = Vec::new();
        let mut keys = Vec::new();
        let mut add =
            |operand: &Value, negated| found.extend(operand.placeholders().map(|index| (index, negated)));
        filter.walk(&mut |part, negated| match part {
            Part::Operand(operand, _) => add(operand, negated),
            Part::Comparison(index) if !self.comparisons[index].tests_for_null() => {
                let comparison = &self.comparisons[index];
                comparison.operands().into_iter().for_each(|v| add(v, negated != comparison.negated))
            }
            Part::Path(field) => {
                keys.extend(field.split('.').filter_map(placeholder_in).map(|index| (index, negated)))
            }
            _ => {}
        });
        found.into_iter().chain(keys)
    }
}

/// A payload's keys of maps, by placeholder. `None` is a null.
pub type Keys = std::collections::BTreeMap<usize, Option<String>>;

/// For a part of a path that takes such a key.
pub fn placeholder_in(part: &str) -> Option<usize> {
    part.strip_prefix(crate::path::ANY)?.parse().ok()
}

/// A value in a config. It may hold placeholders, and nothing that looks like syntax.
pub fn role_value(value: &Value, at: &str, symbols: &mut Symbols) -> Result<Value> {
    let invalid = |message: &str| Err(Code::InvalidConfig.at(at, message));
    match value {
        Value::String(text) => match text.strip_prefix("%%") {
            Some(name) if !is_placeholder_path(name) => {
                invalid("a placeholder is %% and a dotted path into the payload, as in \"%%user.id\"")
            }
            Some(name) => Ok(Value::Placeholder(intern(&mut symbols.placeholders, name.to_owned()))),
            None => Ok(value.clone()),
        },
        Value::Doc(fields) if fields.iter().any(|(key, _)| key.starts_with('$')) => {
            invalid("an operator cannot stand inside a value; to test a nested field, use a dotted path")
        }
        _ if value.is_kind(Kind::Regex) || value.is_kind(Kind::Syntax) => invalid(
            "a value here cannot hold a RegExp, a DBRef or code; for a pattern, write { $regex: ... }",
        ),
        _ => value.try_map(|part| role_value(part, at, symbols)),
    }
}

pub fn is_placeholder_path(name: &str) -> bool {
    name.split('.').all(|part| !part.is_empty() && part.trim() == part)
}

/// The position of `item` in `table`, where it is added if it is new.
pub fn intern<T: PartialEq>(table: &mut Vec<T>, item: T) -> usize {
    table.iter().position(|known| *known == item).unwrap_or_else(|| {
        table.push(item);
        table.len() - 1
    })
}
