//! What a caller's aggregation expression reads, and whether it may run at all.

use crate::error::{Code, Result};
use crate::path;
use crate::value::{Value, regex};
use std::collections::BTreeSet;

/// Operators that give a result for any input. Every other one is taken to be able to fail.
const TOTAL: [&str; 10] = ["$and", "$or", "$not", "$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$cmp"];
/// Other metadata, such as `indexKey` and `sortKey`, holds stored values that no mask removes, and `searchScoreDetails`
/// counts hidden documents. Highlights and tokens hold only paths that the search was allowed to read.
#[rustfmt::skip]
const HARMLESS_METADATA: [&str; 7] = [
    "textScore", "geoNearDistance", "geoNearPoint",
    "searchScore", "vectorSearchScore", "searchHighlights", "searchSequenceToken",
];
const HARMLESS_VARIABLES: [&str; 6] = ["NOW", "CLUSTER_TIME", "REMOVE", "KEEP", "PRUNE", "DESCEND"];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Reads {
    pub paths: BTreeSet<String>,
    /// It may read fields that `paths` does not name.
    pub whole_document: bool,
    pub variables: bool,
    /// An error could quote, or just betray, the document that it ran on.
    pub can_fail: bool,
}

impl Reads {
    /// Also takes the whole operand of a stage, and refuses whatever in it cannot be made safe.
    pub fn of(expression: &Value, at: &str) -> Result<Reads> {
        let mut reads = Reads::default();
        reads.scan(expression, at)?;
        Ok(reads)
    }

    pub fn roots(&self) -> impl Iterator<Item = &str> {
        self.paths.iter().map(|field| path::root(field))
    }

    /// Adds what another expression reads.
    pub fn scan(&mut self, expression: &Value, at: &str) -> Result<()> {
        match expression {
            Value::String(text) => self.reference(text, at)?,
            Value::Array(items) => items.iter().try_for_each(|item| self.scan(item, at))?,
            Value::Doc(fields) => {
                for (key, operand) in fields.iter().filter(|(key, _)| !is_literal(key)) {
                    refuse_unsafe(key, operand, at)?;
                    if matches!(key.as_str(), "$regexMatch" | "$regexFind" | "$regexFindAll") {
                        regex::check_expression(operand, at)?;
                    }
                    self.can_fail |= key.starts_with('$') && !TOTAL.contains(&key.as_str());
                    self.whole_document |= key == "CURRENT"
                        || (key == "as" && operand.as_str() == Some("CURRENT"))
                        || (key == "$getField" && operand.get("input").is_none());
                    self.scan(operand, at)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn reference(&mut self, text: &str, at: &str) -> Result<()> {
        match text.strip_prefix("$$").map(path::root) {
            Some("ROOT" | "CURRENT") => self.whole_document = true,
            Some(name) if HARMLESS_VARIABLES.contains(&name) => {}
            Some(name) if name.starts_with(|first: char| first.is_ascii_uppercase()) => {
                return Err(Code::UnsafeQuery
                    .at(at, format!("it could tell of the server or its users, so $${name} is refused")));
            }
            Some(_) => self.variables = true,
            None => self.paths.extend(text.strip_prefix('$').map(str::to_owned)),
        }
        Ok(())
    }
}

fn is_literal(operator: &str) -> bool {
    matches!(operator, "$literal" | "$const")
}

fn refuse_unsafe(key: &str, operand: &Value, at: &str) -> Result<()> {
    let reason = match key {
        "$function" | "$accumulator" | "$where" => "runs JavaScript on the server".to_owned(),
        "$meta" if !operand.as_str().is_some_and(|name| HARMLESS_METADATA.contains(&name)) => {
            format!("could show hidden data with anything but {}", HARMLESS_METADATA.join(", "))
        }
        _ if key.starts_with("$_") => "is internal to the server".to_owned(),
        _ => return Ok(()),
    };
    Err(Code::UnsafeQuery.at(at, format!("it {reason}, so {key} is refused")))
}

/// The expression for rows that hold the document under `prefix`. It must not read the whole document.
pub fn rebase(expression: &Value, prefix: &str) -> Value {
    match expression {
        Value::String(text) => match text.strip_prefix('$') {
            Some(field) if !field.starts_with('$') => format!("${prefix}{field}").into(),
            _ => expression.clone(),
        },
        Value::Array(items) => items.iter().map(|item| rebase(item, prefix)).collect(),
        Value::Doc(fields) => {
            let each = |(key, operand): &(String, Value)| {
                (key.clone(), if is_literal(key) { operand.clone() } else { rebase(operand, prefix) })
            };
            Value::Doc(fields.iter().map(each).collect())
        }
        constant => constant.clone(),
    }
}
