//! The field names in a caller's query.

use crate::error::{Code, Result};
use crate::path;
use crate::value::Value;

const INVALID: Code = Code::InvalidQuery;

pub fn field_path<'a>(field: &'a str, at: &str) -> Result<&'a str> {
    path::fault(field).map_or(Ok(field), |fault| Err(INVALID.at(at, fault)))
}

/// A value that must name a field.
pub fn field_name<'a>(value: &'a Value, at: &str) -> Result<&'a str> {
    field_path(value.as_str().ok_or_else(|| value.mismatch(INVALID, at, "a field name"))?, at)
}
