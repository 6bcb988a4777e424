//! The one way to apply a mask to a document in hand. It works on bytes, since a document can be large.

use super::Mask;
use crate::error::Result;
use crate::value::slots::unreadable;
use bson::{RawArrayBuf, RawBson, RawBsonRef, RawDocument, RawDocumentBuf};

pub fn masked(document: &RawDocument, mask: &Mask) -> Result<RawDocumentBuf> {
    if mask.shows_everything() {
        return Ok(document.to_owned());
    }
    let mut view = RawDocumentBuf::new();
    for field in document.iter_elements() {
        let field = field.map_err(unreadable)?;
        let mask = mask.field(field.key().as_str());
        if mask.shows_everything() {
            view.append(field.key(), field.value().map_err(unreadable)?);
        } else if mask.is_partial()
            && let Some(part) = masked_value(field.value().map_err(unreadable)?, mask)?
        {
            view.append(field.key(), part);
        }
    }
    Ok(view)
}

/// What is seen of the value, unless that is nothing.
pub fn masked_value(value: RawBsonRef, mask: &Mask) -> Result<Option<RawBson>> {
    Ok(match value {
        RawBsonRef::Document(fields) if mask.is_partial() => Some(masked(fields, mask)?.into()),
        RawBsonRef::Array(items) if mask.is_partial() => {
            let mut view = RawArrayBuf::new();
            for item in items {
                masked_value(item.map_err(unreadable)?, mask)?.into_iter().for_each(|part| view.push(part));
            }
            Some(view.into())
        }
        _ => mask.shows_rest.then(|| value.into()),
    })
}
