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
    /// In hexadecimal digits: a timestamp, and the version of the format.
    const TIME_AND_VERSION: usize = 22;
    const AN_EVENT: &str = "2C0100";
    /// No event, no place in a transaction, not an invalidation, and the end.
    const NO_EVENT: &str = "29296E04";
    match token.get_str("_data").map_err(unreadable)?.split_at_checked(TIME_AND_VERSION) {
        Some((start, rest)) if start.starts_with("82") && rest.starts_with(AN_EVENT) => {
            Ok(rawdoc! { "_data": format!("{start}{NO_EVENT}") })
        }
        _ => Err(Error::internal("a resume token has an unknown format")),
    }
}
