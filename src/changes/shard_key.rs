//! An event names its document by the shard key from before the change. That can belong to a version which the user never saw.

use crate::error::{Error, Result};
use crate::value::slots::unreadable;
use bson::{RawBsonRef, RawDocument, RawDocumentBuf, rawdoc};

/// The same paths, with their values in `document`.
pub fn key_in(document: &RawDocument, old_key: &RawDocument) -> Result<RawDocumentBuf> {
    let mut key = RawDocumentBuf::new();
    for field in old_key.iter_elements() {
        let path = field.map_err(unreadable)?.key();
        let (start, mut parts) = (RawBsonRef::Document(document), path.as_str().split('.'));
        if let Some(value) = parts.try_fold(start, |holder, part| holder.as_document()?.get(part).ok()?) {
            key.append(path, value);
        }
    }
    Ok(key)
}

/// A token for the time of this one alone, as the server makes them when it has no event. It resumes before all the
/// changes of that moment.
pub fn time_token(token: &RawDocument) -> Result<RawDocumentBuf> {
    /// In hexadecimal digits, with its type.
    const TIME: usize = 18;
    /// For each version of the format: how an event's token goes on, and how one without an event does.
    const ENDINGS: [(&str, &str); 2] = [("2B022C0100", "2B0229296E04"), ("2B042C0100", "2B0429296E1404")];
    let (time, rest) = token.get_str("_data").map_err(unreadable)?.split_at_checked(TIME).unwrap_or_default();
    match ENDINGS.iter().find(|(of_event, _)| rest.starts_with(of_event)) {
        Some((_, ending)) => Ok(rawdoc! { "_data": format!("{time}{ending}") }),
        None => Err(Error::internal("a resume token has an unknown format")),
    }
}
