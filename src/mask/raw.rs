//! [`Mask::apply`] for a document that stays as bytes, since an image can be large.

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
            && let Some(part) = partly(field.value().map_err(unreadable)?, mask)?
        {
            view.append(field.key(), part);
        }
    }
    Ok(view)
}

fn partly(value: RawBsonRef, mask: &Mask) -> Result<Option<RawBson>> {
    Ok(match value {
        RawBsonRef::Document(fields) => Some(masked(fields, mask)?.into()),
        RawBsonRef::Array(items) => {
            let mut view = RawArrayBuf::new();
            for item in items {
                partly(item.map_err(unreadable)?, mask)?.into_iter().for_each(|part| view.push(part));
            }
            Some(view.into())
        }
        _ => mask.shows_rest.then(|| value.into()),
    })
}
