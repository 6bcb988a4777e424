//! The `updateDescription` that leads from one view of a document to the next.

use crate::error::Result;
use crate::path;
use crate::value::slots::unreadable;
use bson::raw::CString;
use bson::{RawArrayBuf, RawBsonRef, RawDocument, RawDocumentBuf, rawdoc};
use std::collections::BTreeMap;

/// A path, and its new value unless it is removed.
type Step<'r> = (String, Option<RawBsonRef<'r>>);

/// Nothing, where paths cannot tell the difference.
pub fn describe(old: &RawDocument, new: &RawDocument) -> Result<Option<RawDocumentBuf>> {
    let Some(steps) = steps(old, new, "")?.filter(|steps| !steps.is_empty()) else { return Ok(None) };
    let (mut updated, mut removed) = (RawDocumentBuf::new(), RawArrayBuf::new());
    for (path, value) in steps {
        match value {
            Some(value) => updated.append(CString::try_from(path).map_err(unreadable)?, value),
            None => removed.push(path),
        }
    }
    Ok(Some(rawdoc! { "updatedFields": updated, "removedFields": removed, "truncatedArrays": [] }))
}

/// Nothing, where the object must be given whole. An array always is.
fn steps<'r>(old: &'r RawDocument, new: &'r RawDocument, at: &str) -> Result<Option<Vec<Step<'r>>>> {
    let is_root = at.is_empty();
    // In a path, these would pass for several names or for a position.
    let is_ambiguous = |name: &str| {
        name.is_empty() || name.contains('.') || (!is_root && name.bytes().all(|byte| byte.is_ascii_digit()))
    };
    let mut left = BTreeMap::new();
    for (position, field) in old.iter().enumerate() {
        let (name, value) = field.map_err(unreadable)?;
        left.entry(name.as_str()).or_insert((position, value));
    }
    let (mut found, mut last_position) = (Vec::new(), 0);
    for field in new {
        let (name, value) = field.map(|(name, value)| (name.as_str(), value)).map_err(unreadable)?;
        let (position, earlier) =
            left.remove(name).map_or((usize::MAX, None), |(position, one)| (position, Some(one)));
        // The order of an object's fields is a part of its value. That of the root fields is not.
        if position < last_position && !is_root {
            return Ok(None);
        }
        last_position = position;
        if earlier.is_some_and(|earlier| is_identical(earlier, value)) {
            continue;
        }
        if is_ambiguous(name) {
            return Ok(None);
        }
        let path = path::join(at, name);
        let inner = match (earlier, value) {
            (Some(RawBsonRef::Document(old)), RawBsonRef::Document(new)) => steps(old, new, &path)?,
            _ => None,
        };
        found.extend(inner.unwrap_or_else(|| vec![(path, Some(value))]));
    }
    if left.keys().any(|name| is_ambiguous(name)) {
        return Ok(None);
    }
    found.extend(left.keys().map(|name| (path::join(at, name), None)));
    Ok(Some(found))
}

fn is_identical(old: RawBsonRef, new: RawBsonRef) -> bool {
    match (old, new) {
        (RawBsonRef::Double(old), RawBsonRef::Double(new)) => old.to_bits() == new.to_bits(),
        _ => old == new,
    }
}
