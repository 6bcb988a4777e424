//! One event of the server's, and the event that a user gets for it.

use super::description::describe;
use crate::error::{Code, Error, Result};
use crate::mask::Mask;
use crate::mask::raw::masked;
use crate::protocol::ChangesRequest;
use crate::value::slots::unreadable;
use bson::raw::cstr;
use bson::{RawBsonRef, RawDocument, RawDocumentBuf, rawdoc};

pub const KIND: &str = "operationType";
pub const BEFORE: &str = "fullDocumentBeforeChange";
pub const AFTER: &str = "fullDocument";
pub const HAVE_BEFORE: [&str; 3] = ["update", "replace", "delete"];
pub const HAVE_AFTER: [&str; 3] = ["insert", "update", "replace"];
pub const ABOUT_COLLECTION: [&str; 4] = ["drop", "rename", "dropDatabase", "invalidate"];
/// The fields that are passed on as they are. Whatever a later server adds is left out.
const HARMLESS: [&str; 5] = ["clusterTime", "wallTime", "ns", "to", KEY];
const KEY: &str = "documentKey";

pub struct Event<'r> {
    row: &'r RawDocument,
    kind: &'r str,
    pub before: Option<&'r RawDocument>,
    pub after: Option<&'r RawDocument>,
}

impl<'r> Event<'r> {
    pub fn read(row: &'r RawDocument) -> Result<Self> {
        let kind = row.get_str(KIND).map_err(unreadable)?;
        let image =
            |kinds: &[&str], name| kinds.contains(&kind).then(|| row.get_document(name).ok()).flatten();
        Ok(Event { row, kind, before: image(&HAVE_BEFORE, BEFORE), after: image(&HAVE_AFTER, AFTER) })
    }

    pub fn lacks_image(&self) -> bool {
        (self.before.is_none() && HAVE_BEFORE.contains(&self.kind))
            || (self.after.is_none() && HAVE_AFTER.contains(&self.kind))
    }

    /// `masks` are those of the two images, where the user may see them. Nothing, if the view stays as it was.
    pub fn seen_through(
        &self,
        masks: [Option<&Mask>; 2],
        request: &ChangesRequest,
    ) -> Result<Option<RawDocumentBuf>> {
        let view = |image: Option<&RawDocument>, mask| image.zip(mask).map(|(one, mask)| masked(one, mask));
        let (before, after) =
            (view(self.before, masks[0]).transpose()?, view(self.after, masks[1]).transpose()?);
        let (kind, description) = match (&before, &after) {
            (None, None) if ABOUT_COLLECTION.contains(&self.kind) => (self.kind, None),
            (old, new) if old == new => return Ok(None),
            (Some(old), Some(new)) if self.kind == "update" => match describe(old, new)? {
                Some(description) => ("update", Some(description)),
                None => ("replace", None),
            },
            (Some(_), Some(_)) => ("replace", None),
            (None, _) => ("insert", None),
            (_, None) => ("delete", None),
        };
        masks.into_iter().flatten().try_for_each(|mask| self.require_key_shown(mask))?;

        let mut seen = RawDocumentBuf::new();
        let token = self.row.get_document("_id").map_err(unreadable)?;
        let new_key = if before.is_none() { self.new_key()? } else { None };
        seen.append(cstr!("_id"), if new_key.is_some() { time_token(token)? } else { token.to_owned() });
        seen.append(cstr!("operationType"), kind);
        for field in self.row.iter_elements() {
            let field = field.map_err(unreadable)?;
            match (field.key().as_str(), &new_key) {
                (KEY, Some(key)) => seen.append(field.key(), key),
                (name, _) if HARMLESS.contains(&name) => {
                    seen.append(field.key(), field.value().map_err(unreadable)?)
                }
                _ => {}
            }
        }
        let parts = [
            (cstr!("fullDocument"), after.filter(|_| description.is_none() || request.wants_after)),
            (cstr!("updateDescription"), description),
            (cstr!("fullDocumentBeforeChange"), before.filter(|_| request.wants_before)),
        ];
        for (name, part) in parts {
            part.into_iter().for_each(|part| seen.append(name, part));
        }
        Ok(Some(seen))
    }

    /// An event names its document by the shard key from before the change, which the user may never have seen.
    /// This is the key from after it, where that differs.
    fn new_key(&self) -> Result<Option<RawDocumentBuf>> {
        let (Some(before), Some(after)) = (self.before, self.after) else { return Ok(None) };
        let paths = self.row.get_document(KEY).map_err(unreadable)?;
        let [old, new] = [key_in(before, paths)?, key_in(after, paths)?];
        Ok((old != new).then_some(new))
    }

    /// On a sharded collection, `documentKey` has the shard key. So has the resume token, which cannot be masked.
    fn require_key_shown(&self, mask: &Mask) -> Result<()> {
        for field in self.row.get_document(KEY).map_err(unreadable)?.iter_elements() {
            let name = field.map_err(unreadable)?.key().as_str();
            if !mask.shows_path(name) {
                let reason =
                    format!("a role of this user hides \"{name}\", and resume tokens hold the shard key");
                return Err(Code::UnsafeQuery.at("", format!("watch is refused: {reason}")));
            }
        }
        Ok(())
    }
}

/// The paths of `old_key`, with their values in `document`.
fn key_in(document: &RawDocument, old_key: &RawDocument) -> Result<RawDocumentBuf> {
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
fn time_token(token: &RawDocument) -> Result<RawDocumentBuf> {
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
