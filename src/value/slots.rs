//! The data behind slots, for the work that needs it: `$$` comparisons and write checks.

use super::{Origin, Slot, Value};
use crate::error::{Code, Error, Result};
use bson::{Bson, DateTime, Document, RawBsonRef, RawDocument};

#[derive(Clone, Copy)]
pub struct Slots<'a> {
    pub config: &'a [Bson],
    /// Each is read only when it is needed. A value that an update sets often never is.
    pub request: &'a [RawBsonRef<'a>],
    /// The server's time, once it has been read.
    pub now: Option<DateTime>,
}

/// For values that hold no slot.
pub const NO_SLOTS: Slots = Slots { config: &[], request: &[], now: None };

impl Slots<'_> {
    /// The BSON that the driver sends for `value`.
    pub fn resolve(&self, value: &Value) -> Result<Bson> {
        Ok(match value {
            Value::Null => Bson::Null,
            Value::Bool(flag) => Bson::Boolean(*flag),
            Value::Number(n) => {
                value.as_integer().and_then(|n| i32::try_from(n).ok()).map_or(Bson::Double(*n), Bson::Int32)
            }
            Value::String(text) => Bson::String(text.clone()),
            Value::Array(items) => Bson::Array(self.resolve_all(items)?),
            Value::Doc(fields) => Bson::Document(
                fields.iter().map(|(k, v)| Ok((k.clone(), self.resolve(v)?))).collect::<Result<_>>()?,
            ),
            Value::Stored(bson) => (**bson).clone(),
            Value::Slot(slot) if value.is_run() => {
                return Err(Error::internal(format!("run {} has left its array", slot.index)));
            }
            Value::Slot(slot) => self.data(slot)?,
            Value::Regex(regex) => self.data(&regex.slot)?,
            // To a check, which knows no collation, it is still that string.
            Value::Pattern(text) => self.resolve(text)?,
            Value::Now => self.now.ok_or_else(|| Error::internal("the server's time was not read"))?.into(),
            Value::Placeholder(_)
            | Value::Field(_)
            | Value::Outer(_)
            | Value::Operation(..)
            | Value::Sum { .. }
            | Value::Undefined
            | Value::Function
            | Value::Unusable(_) => {
                return Err(Error::internal("an unchecked value was evaluated"));
            }
        })
    }

    /// The elements of an array.
    pub fn resolve_all(&self, items: &[Value]) -> Result<Vec<Bson>> {
        match items {
            [Value::Pattern(only)] => self.resolve_all(std::slice::from_ref(only)),
            [run @ Value::Slot(slot)] if run.is_run() => match self.data(slot)? {
                Bson::Array(items) => Ok(items),
                _ => Err(Error::internal("a run is no array")),
            },
            _ => items.iter().map(|item| self.resolve(item)).collect(),
        }
    }

    fn data(&self, slot: &Slot) -> Result<Bson> {
        let missing = || Error::internal("a slot has no data");
        match slot.origin {
            Origin::Config => self.config.get(slot.index).cloned().ok_or_else(missing),
            Origin::Request => {
                Bson::try_from(*self.request.get(slot.index).ok_or_else(missing)?).map_err(unreadable)
            }
        }
    }
}

/// Finds BSON documents laid end to end. They come from the driver's serializer or from the server,
/// and both bound their depth.
pub fn split_documents(mut bytes: &[u8]) -> Result<Vec<&RawDocument>> {
    let mut documents = Vec::new();
    while let Some(length) = bytes.first_chunk().map(|header| u32::from_le_bytes(*header) as usize) {
        let (one, rest) = bytes.split_at_checked(length).ok_or_else(|| Error::internal("truncated BSON"))?;
        documents.push(RawDocument::from_bytes(one).map_err(unreadable)?);
        bytes = rest;
    }
    Ok(documents)
}

pub fn read_documents(bytes: &[u8]) -> Result<Vec<Document>> {
    split_documents(bytes)?.into_iter().map(|raw| Document::try_from(raw).map_err(unreadable)).collect()
}

/// The parser's own message could quote the document.
pub fn unreadable<E>(_: E) -> Error {
    Code::UnsafeQuery.at("", "a document is not valid BSON, so it cannot be checked")
}

/// Reads slot data, which travels as `{ values: [...] }`.
pub fn read_slots(bytes: &[u8]) -> Result<Vec<RawBsonRef<'_>>> {
    let Some(holder) = split_documents(bytes)?.pop() else { return Ok(Vec::new()) };
    let values = holder.get_array("values").map_err(unreadable)?;
    values.into_iter().map(|value| value.map_err(unreadable)).collect()
}
