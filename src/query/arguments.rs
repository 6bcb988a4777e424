//! Reads what a caller gives: field names, properties of an object, and the options of a read.

use crate::access::action::Action;
use crate::error::{Code, Result, child, unknown};
use crate::path;
use crate::plan::Strategy;
use crate::value::{EMPTY, Value};

pub const INVALID: Code = Code::InvalidQuery;
pub const UNSAFE: Code = Code::UnsafeQuery;

pub fn field_path<'a>(field: &'a str, at: &str) -> Result<&'a str> {
    path::fault(field).map_or(Ok(field), |fault| Err(INVALID.at(at, fault)))
}

/// A value that must name a field.
pub fn field_name<'a>(value: &'a Value, at: &str) -> Result<&'a str> {
    field_path(value.as_str().ok_or_else(|| value.mismatch(INVALID, at, "a field name"))?, at)
}

/// What `read` makes of a property of the object at `at`, if it has that property.
pub fn optional<'v, T>(
    object: &'v Value,
    at: &str,
    key: &str,
    read: impl FnOnce(&'v Value, &str) -> Result<T>,
) -> Result<Option<T>> {
    object.get(key).map(|value| read(value, &child(at, key))).transpose()
}

#[derive(Clone, Copy)]
pub struct Options<'a> {
    pub strategy: Strategy,
    /// The read gives only the documents on which the user may also take this action.
    pub permitted: Action,
    pub in_transaction: bool,
    pub is_collated: bool,
    /// As `listIndexes` gives it.
    pub text_index: Option<&'a Value>,
}

impl<'a> Options<'a> {
    pub fn parse(options: Option<&'a Value>) -> Result<Self> {
        let options = options.unwrap_or(&EMPTY);
        let known = ["inTransaction", "strategy", "collated", "textIndex", "permitted"];
        options.require_properties(INVALID, "options", &known)?;
        let strategy = match options.get("strategy").map_or(Some("auto"), Value::as_str).unwrap_or_default() {
            "auto" => Strategy::Auto,
            "perDocument" => Strategy::PerDocument,
            "fromTarget" => Strategy::FromTarget,
            other => {
                let problem = unknown("strategy", other, ["auto", "perDocument", "fromTarget"]);
                return Err(INVALID.at("options.strategy", problem));
            }
        };
        let is_set = |name| match options.get(name) {
            None | Some(Value::Bool(_)) => Ok(options.is_true(name)),
            Some(other) => Err(other.mismatch(INVALID, &child("options", name), "true or false")),
        };
        let text_index = |index: &'a Value, at: &str| match (index.get("key"), index.get("weights")) {
            (Some(Value::Doc(_)), Some(Value::Doc(_))) => Ok(index),
            _ => Err(index.mismatch(INVALID, at, "a text index, as listIndexes gives it")),
        };
        Ok(Options {
            strategy,
            text_index: optional(options, "options", "textIndex", text_index)?,
            permitted: optional(options, "options", "permitted", Action::parse)?.unwrap_or(Action::Read),
            in_transaction: is_set("inTransaction")?,
            is_collated: is_set("collated")?,
        })
    }
}
