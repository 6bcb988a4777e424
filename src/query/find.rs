//! The parts of a find query.

use super::arguments::{INVALID, field_path, optional};
use super::projection::Projection;
use crate::budget::Budget;
use crate::error::{Result, child};
use crate::expression::reads::Reads;
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::plan::window::{Count, Window};
use crate::value::{EMPTY, Fields, Kind, Value};

/// The part of a query that can reach the indexes.
#[derive(Clone)]
pub struct Read {
    pub filter: Filter,
    pub window: Window,
}

impl Read {
    pub fn is_empty(&self) -> bool {
        self.filter == Filter::TRUE && self.window == Window::default()
    }
}

pub fn parse(query: Option<&Value>, budget: &Budget) -> Result<(Read, Projection)> {
    let query = query.unwrap_or(&EMPTY);
    if query.as_doc().is_none() {
        return Err(query.mismatch(
            INVALID,
            "query",
            "{ filter, sort, skip, limit, projection } or an array of stages",
        ));
    }
    query.require_properties(INVALID, "", &["filter", "sort", "skip", "limit", "projection"])?;
    let filter = optional(query, "", "filter", caller_filter)?.unwrap_or(Filter::TRUE);
    let count = |value: &Value, at: &str| {
        as_count(value).ok_or_else(|| value.mismatch(INVALID, at, "a whole number, 0 or more"))
    };
    let window = Window {
        sort: optional(query, "", "sort", sort)?.unwrap_or_default(),
        skip: optional(query, "", "skip", count)?.unwrap_or_default(),
        limit: optional(query, "", "limit", count)?.filter(|limit| !limit.is_zero()),
    };
    let projection = Projection::parse(query.get("projection").unwrap_or(&EMPTY), &filter, budget)?;
    Ok((Read { filter, window }, projection))
}

pub fn as_count(value: &Value) -> Option<Count> {
    match value {
        Value::Slot(slot) if slot.kind == Kind::Count => Some(Count::in_slot(*slot)),
        other => other.as_count().map(Count::of),
    }
}

pub fn sort(keys: &Value, at: &str) -> Result<Fields> {
    let fields =
        keys.as_doc().ok_or_else(|| keys.mismatch(INVALID, at, "an object of fields and directions"))?;
    for (field, direction) in fields {
        let at = child(at, field);
        if field == "$natural" {
            return Err(INVALID.at(
                &at,
                "a field cannot start with $, and a pipeline has no sort by $natural; sort by _id",
            ));
        }
        field_path(field, &at)?;
        if direction.get("$meta").is_some() {
            Reads::of(direction, &at)?;
        } else if !matches!(direction.as_integer(), Some(1 | -1)) {
            return Err(direction.mismatch(INVALID, &at, "1 or -1"));
        }
    }
    Ok(fields.clone())
}
