//! The text that crosses to and from JavaScript. `lib/wire/` is the other half.
//!
//! It is JSON in which every array starts with a tag and no object occurs. So keys keep their order,
//! and nothing that a user writes can be mistaken for a marker.

use super::regex::Regex;
use super::{Kind, Origin, Slot, Value, far_date};
use crate::error::{Code, Error, Result};
use bson::Bson;
use serde::ser::{Error as _, Serialize, SerializeSeq, Serializer};
use serde_json::Value as Json;
use std::cell::RefCell;

const DOC: u64 = 0;
const ARRAY: u64 = 1;
/// Incoming: `[tag, index, kind]`. Outgoing: `[tag, index]`.
const REQUEST_SLOT: u64 = 2;
const UNDEFINED: u64 = 3;
const FUNCTION: u64 = 4;
const UNUSABLE: u64 = 5;
const CONFIG_SLOT: u64 = 6;
const STORED: u64 = 7;
const PATTERN: u64 = 8;
/// `[tag, index of a request slot, times, plus, most]`.
const SUM: u64 = 9;
/// A long array as one slot. Incoming: `[tag, index, power, has text]`. Outgoing: `[tag, index, as patterns]`.
const RUN: u64 = 10;
/// Outgoing: `[tag, milliseconds]`, for a stored date that JavaScript would read as an invalid one.
const FAR_DATE: u64 = 11;
/// Incoming: `[tag, index, source, flags]`. It goes out as a slot.
const REGEX: u64 = 12;

const DATE_TOO_FAR: &str =
    "a stored date lies beyond JavaScript's range, and the driver cannot send it back exactly";

const KINDS: [Kind; 8] =
    [Kind::Other, Kind::Count, Kind::Bool, Kind::Regex, Kind::MinKey, Kind::MaxKey, Kind::Syntax, Kind::Text];

/// The JSON parser's own nesting limit bounds every recursion over the result.
pub fn decode(text: &str, origin: Origin) -> Result<Value> {
    let json = serde_json::from_str(text).map_err(Error::internal)?;
    read(json, origin).ok_or_else(|| Error::internal("malformed wire text"))
}

fn read(json: Json, origin: Origin) -> Option<Value> {
    let slot = |index, kind| Slot { origin, index, kind };
    let mut items = match json {
        Json::Null => return Some(Value::Null),
        Json::Bool(flag) => return Some(Value::Bool(flag)),
        Json::Number(n) => return n.as_f64().map(Value::Number),
        Json::String(text) => return Some(Value::String(text)),
        Json::Object(_) => return None,
        Json::Array(items) => items.into_iter(),
    };
    Some(match items.next()?.as_u64()? {
        DOC => {
            let mut fields = Vec::with_capacity(items.len() / 2);
            while let Some(key) = items.next() {
                let Json::String(key) = key else { return None };
                fields.push((key, read(items.next()?, origin)?));
            }
            Value::Doc(fields)
        }
        ARRAY => Value::Array(items.map(|item| read(item, origin)).collect::<Option<_>>()?),
        REQUEST_SLOT => Value::Slot(slot(number(&mut items)?, *KINDS.get(number(&mut items)?)?)),
        RUN => {
            let index = number(&mut items)?;
            let power = u8::try_from(number(&mut items)?).ok().filter(|power| *power < 32)?;
            Value::Array(vec![Value::Slot(slot(
                index,
                Kind::Run { power, has_text: items.next()?.as_bool()? },
            ))])
        }
        REGEX => {
            let slot = slot(number(&mut items)?, Kind::Regex);
            let mut text = || items.next()?.as_str().map(str::to_owned);
            Value::Regex(Box::new(Regex { slot, source: text()?, flags: text()? }))
        }
        UNDEFINED => Value::Undefined,
        FUNCTION => Value::Function,
        UNUSABLE => Value::Unusable(items.next()?.as_str()?.to_owned()),
        _ => return None,
    })
}

fn number(items: &mut impl Iterator<Item = Json>) -> Option<usize> {
    usize::try_from(items.next()?.as_u64()?).ok()
}

/// A reply as JSON, with the BSON of the stored values that it refers to.
pub struct Encoded {
    pub text: String,
    pub stored: Option<Vec<u8>>,
}

thread_local! {
    /// The stored values of the reply that is being encoded. A serializer can carry no state of ours.
    static STORED_VALUES: RefCell<Vec<Bson>> = RefCell::default();
}

pub fn encode(reply: &impl Serialize) -> Result<Encoded> {
    STORED_VALUES.take();
    let text = serde_json::to_string(reply);
    let failure = |error: serde_json::Error| match error.to_string().starts_with(DATE_TOO_FAR) {
        true => Code::UnsafeQuery.at("", DATE_TOO_FAR),
        false => Error::internal(error),
    };
    let (stored, text) = (STORED_VALUES.take(), text.map_err(failure)?);
    if stored.is_empty() {
        return Ok(Encoded { text, stored: None });
    }
    let holder = bson::doc! { "values": stored };
    Ok(Encoded { text, stored: Some(holder.to_vec().map_err(Error::internal)?) })
}

/// In a reply, a value stands as `{ "$": wire }`.
impl Serialize for Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_map([("$", Wire(self))])
    }
}

struct Wire<'a>(&'a Value);

impl Serialize for Wire<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Null => out.serialize_unit(),
            Value::Bool(flag) => out.serialize_bool(*flag),
            Value::Number(n) => match self.0.as_integer() {
                Some(whole) => out.serialize_i64(whole),
                None => out.serialize_f64(*n),
            },
            Value::String(text) => out.serialize_str(text),
            Value::Array(items) => match as_run(items) {
                Some((index, as_patterns)) => (RUN, index, as_patterns).serialize(out),
                None => out.collect_seq([&ARRAY.into()].into_iter().chain(items).map(Wire)),
            },
            Value::Doc(fields) => {
                let mut seq = out.serialize_seq(None)?;
                seq.serialize_element(&DOC)?;
                for (key, value) in fields {
                    seq.serialize_element(key)?;
                    seq.serialize_element(&Wire(value))?;
                }
                seq.end()
            }
            Value::Slot(Slot { kind: Kind::Run { .. }, .. }) => {
                Err(S::Error::custom("a run of values has left its array"))
            }
            Value::Slot(Slot { origin: Origin::Request, index, .. }) => (REQUEST_SLOT, index).serialize(out),
            Value::Slot(Slot { origin: Origin::Config, index, .. }) => (CONFIG_SLOT, index).serialize(out),
            Value::Regex(regex) => Wire(&Value::Slot(regex.slot)).serialize(out),
            Value::Stored(bson) => match far_date(bson) {
                // The driver makes its 64 bits from a double, and stops at their ends as this cast does.
                Some(time) if time as f64 as i64 == time => (FAR_DATE, time as f64).serialize(out),
                Some(_) => Err(S::Error::custom(DATE_TOO_FAR)),
                None => STORED_VALUES.with_borrow_mut(|stored| {
                    stored.push((**bson).clone());
                    (STORED, stored.len() - 1).serialize(out)
                }),
            },
            Value::Pattern(text) => (PATTERN, Wire(text)).serialize(out),
            Value::Sum { slot, times, plus, most } => (SUM, slot.index, times, plus, most).serialize(out),
            Value::Placeholder(_)
            | Value::Field(_)
            | Value::Outer(_)
            | Value::Operation(..)
            | Value::Now
            | Value::Undefined
            | Value::Function
            | Value::Unusable(_) => Err(S::Error::custom("an unchecked value reached the output")),
        }
    }
}

fn as_run(items: &[Value]) -> Option<(usize, bool)> {
    let (value, as_patterns) = match items {
        [Value::Pattern(inner)] => (&**inner, true),
        [only] => (only, false),
        _ => return None,
    };
    value.slot().filter(|_| value.is_run()).map(|slot| (slot.index, as_patterns))
}
