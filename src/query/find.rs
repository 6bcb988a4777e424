//! The parts of a find query.

use super::names::field_path;
use super::projection::Projection;
use crate::budget::Budget;
use crate::error::{Code, Result, child};
use crate::expression::reads::Reads;
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::plan::window::{Count, Window};
use crate::value::{EMPTY, Fields, Kind, Value};

const INVALID: Code = Code::InvalidQuery;

/// The part of a query that can reach the indexes.
#[derive(Clone)]
pub struct Read {
    pub filter: Filter,
    pub window: Window,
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
    let filter = query.get("filter").map_or(Ok(Filter::TRUE), |filter| caller_filter(filter, "filter"))?;
    let count = |key| {
        let wrong = |value: &Value| value.mismatch(INVALID, key, "a whole number, 0 or more");
        query.get(key).map_or(Ok(Count::of(0)), |value| as_count(value).ok_or_else(|| wrong(value)))
    };
    let window = Window {
        sort: query.get("sort").map_or(Ok(Fields::new()), |keys| sort(keys, "sort"))?,
        skip: count("skip")?,
        limit: Some(count("limit")?).filter(|limit| !limit.is_zero()),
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
