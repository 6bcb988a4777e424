//! The values that configs, queries and pipelines are made of.
//!
//! Data that planning has no need to see stays in JavaScript and stands here as a [`Slot`]. So a plan
//! cannot depend on it, and one plan serves every request of the same shape.

pub mod operator;
pub mod order;
pub mod regex;
pub mod slots;
pub mod wire;

use crate::budget::{BYTES_PER_UNIT, Weigh};
use crate::error::{Code, Error, Result, child};
use bson::Bson;
use operator::Operator;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    Number(f64),
    String(String),
    Array(Vec<Value>),
    Doc(Fields),
    Slot(Slot),
    /// A slot of [`Kind::Regex`] whose text is shown, so that it can be checked.
    Regex(Box<regex::Regex>),
    /// Stored data on its way back to JavaScript.
    Stored(Box<Bson>),
    /// A `%%` path in a role, until the payload is bound. It indexes the policy's placeholders.
    Placeholder(usize),
    /// A `"$name"` in a `$$` comparison: the document's field at that path.
    Field(String),
    /// A `"$$OLD.name"` or a `"$$DOC.name"`: the field at that path of another document than the one that is tested.
    Outer(String),
    /// A value that a role's `$expr` computes.
    Operation(Operator, Vec<Value>),
    /// `"$$NOW"` in a role's `$expr` or in a stamp.
    Now,
    /// The regular expression that matches this string and no other. JavaScript makes it.
    Pattern(Box<Value>),
    /// A slot's count `times` a number, `plus` another, and at `most` a third. JavaScript works it out.
    Sum {
        slot: Slot,
        times: u64,
        plus: u64,
        most: u64,
    },
    Undefined,
    Function,
    /// Input that has no BSON form, with the reason.
    Unusable(String),
}

pub type Fields = Vec<(String, Value)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    pub origin: Origin,
    pub index: usize,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Origin {
    Config,
    Request,
}

/// All that planning knows of a slot's value. It is never null. It is an array or an object only
/// as a value that an update sets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// A whole number that `$size` accepts.
    Count,
    Bool,
    Regex,
    MinKey,
    MaxKey,
    /// A DBRef or Code: BSON that is, or holds, syntax.
    Syntax,
    /// A string or a symbol, which a collation applies to.
    Text,
    Other,
    /// All the elements of a long array of `Count`, `Bool`, `Text` and `Other` values: at most 2 to this power.
    /// It only ever stands as that array's one element.
    Run {
        power: u8,
        has_text: bool,
    },
}

/// Builds a [`Value::Doc`].
macro_rules! document {
    ($($key:expr => $value:expr),* $(,)?) => {
        $crate::value::Value::Doc(vec![$(($key.to_string(), $crate::value::Value::from($value))),*])
    };
}

/// Builds a [`Value::Array`].
macro_rules! list {
    ($($value:expr),* $(,)?) => {
        $crate::value::Value::Array(vec![$($crate::value::Value::from($value)),*])
    };
}
pub(crate) use {document as doc, list};

/// Whether a list has at most `most` values.
pub fn is_short(values: &[Value], most: usize) -> bool {
    values.len() <= most && !values.iter().any(Value::is_run)
}

/// No less than the number of values in a list.
pub fn most_values(values: &[Value]) -> usize {
    match values {
        [Value::Slot(Slot { kind: Kind::Run { power, .. }, .. })] => 1 << power,
        _ => values.len(),
    }
}

pub static EMPTY: Value = Value::Doc(Vec::new());

impl Value {
    /// A document of these fields.
    pub fn object<K: Into<String>>(fields: impl IntoIterator<Item = (K, Value)>) -> Value {
        Value::Doc(fields.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    /// A property of a document. `undefined` counts as absent.
    pub fn get(&self, key: &str) -> Option<&Value> {
        let (_, value) = self.fields().iter().find(|(k, _)| k == key)?;
        (*value != Value::Undefined).then_some(value)
    }

    pub fn as_doc(&self) -> Option<&Fields> {
        if let Value::Doc(fields) = self { Some(fields) } else { None }
    }

    /// The fields of a document. Any other value has none.
    pub fn fields(&self) -> &[(String, Value)] {
        self.as_doc().map_or(&[], Vec::as_slice)
    }

    pub fn as_array(&self) -> Option<&[Value]> {
        if let Value::Array(items) = self { Some(items) } else { None }
    }

    pub fn as_str(&self) -> Option<&str> {
        if let Value::String(text) = self { Some(text) } else { None }
    }

    /// A whole number that JavaScript holds exactly.
    pub fn as_integer(&self) -> Option<i64> {
        match self {
            Value::Number(n) if n.fract() == 0.0 && n.abs() <= MAX_SAFE_INTEGER as f64 => Some(*n as i64),
            _ => None,
        }
    }

    pub fn as_count(&self) -> Option<u64> {
        u64::try_from(self.as_integer()?).ok()
    }

    pub fn is_true(&self, key: &str) -> bool {
        self.get(key) == Some(&Value::Bool(true))
    }

    pub fn is_kind(&self, kind: Kind) -> bool {
        self.slot().is_some_and(|slot| slot.kind == kind)
    }

    pub fn slot(&self) -> Option<&Slot> {
        match self {
            Value::Slot(slot) => Some(slot),
            Value::Regex(regex) => Some(&regex.slot),
            _ => None,
        }
    }

    pub fn is_run(&self) -> bool {
        matches!(self, Value::Slot(Slot { kind: Kind::Run { .. }, .. }))
    }

    pub fn is_text(&self) -> bool {
        match self {
            Value::Stored(stored) => matches!(**stored, Bson::String(_) | Bson::Symbol(_)),
            Value::Slot(Slot { kind: Kind::Run { has_text, .. }, .. }) => *has_text,
            other => other.as_str().is_some() || other.is_kind(Kind::Text),
        }
    }

    /// Whether it is computed, and its null says that it is unknown.
    pub fn may_be_unknown(&self) -> bool {
        match self {
            Value::Operation(Operator::IfNull, operands) => {
                operands.last().is_some_and(Value::may_be_unknown)
            }
            other => matches!(other, Value::Operation(..)),
        }
    }

    /// Everything in it that has no parts.
    pub fn scalars(&self) -> Vec<&Value> {
        match self {
            Value::Array(items) | Value::Operation(_, items) => {
                items.iter().flat_map(Value::scalars).collect()
            }
            Value::Doc(fields) => fields.iter().flat_map(|(_, value)| value.scalars()).collect(),
            scalar => vec![scalar],
        }
    }

    pub fn placeholders(&self) -> impl Iterator<Item = usize> {
        self.scalars()
            .into_iter()
            .filter_map(|v| if let Value::Placeholder(index) = v { Some(*index) } else { None })
    }

    /// A copy, with each part replaced for which `replacement` has an answer.
    pub fn replace(&self, replacement: &impl Fn(&Value) -> Option<Value>) -> Value {
        replacement(self).unwrap_or_else(|| match self {
            Value::Array(items) => items.iter().map(|item| item.replace(replacement)).collect(),
            Value::Operation(operator, operands) => {
                Value::Operation(*operator, operands.iter().map(|one| one.replace(replacement)).collect())
            }
            Value::Doc(fields) => Value::object(fields.iter().map(|(key, v)| (key, v.replace(replacement)))),
            scalar => scalar.clone(),
        })
    }

    /// A copy, with `map` applied to each element, field or operand.
    pub fn try_map(&self, mut map: impl FnMut(&Value) -> Result<Value>) -> Result<Value> {
        match self {
            Value::Array(items) => items.iter().map(map).collect(),
            Value::Operation(operator, operands) => {
                Ok(Value::Operation(*operator, operands.iter().map(map).collect::<Result<_>>()?))
            }
            Value::Doc(fields) => fields
                .iter()
                .map(|(key, v)| Ok((key.clone(), map(v)?)))
                .collect::<Result<_>>()
                .map(Value::Doc),
            scalar => Ok(scalar.clone()),
        }
    }

    /// Whether this value, or one at any depth inside it, passes `test`.
    pub fn contains(&self, test: &impl Fn(&Value) -> bool) -> bool {
        test(self)
            || match self {
                Value::Array(items) | Value::Operation(_, items) => {
                    items.iter().any(|item| item.contains(test))
                }
                Value::Doc(fields) => fields.iter().any(|(_, value)| value.contains(test)),
                _ => false,
            }
    }

    /// The first part with no BSON form: its path below this value, and why.
    pub fn first_unusable(&self) -> Option<(String, &str)> {
        match self {
            Value::Undefined => Some((String::new(), "is undefined; leave the property out, or use null")),
            Value::Function => Some((String::new(), "is a function")),
            Value::Unusable(reason) => Some((String::new(), reason)),
            Value::Array(items) => items.iter().enumerate().find_map(|(i, item)| {
                item.first_unusable().map(|(below, reason)| (format!("[{i}]{below}"), reason))
            }),
            Value::Doc(fields) => fields.iter().find_map(|(key, value)| {
                value.first_unusable().map(|(below, reason)| (format!(".{key}{below}"), reason))
            }),
            _ => None,
        }
    }

    pub fn require_usable(&self, code: Code, path: &str) -> Result<()> {
        let Some((below, reason)) = self.first_unusable() else { return Ok(()) };
        Err(code.at(&format!("{path}{below}"), format!("the value {reason}")))
    }

    /// The error for a value that is not of the `wanted` kind.
    pub fn mismatch(&self, code: Code, path: &str, wanted: &str) -> Error {
        match self {
            Value::Unusable(reason) => code.at(path, format!("the value {reason}")),
            _ => code.at(path, format!("expected {wanted}")),
        }
    }

    /// Requires a document whose properties are all among `known`.
    pub fn require_properties(&self, code: Code, path: &str, known: &[&str]) -> Result<()> {
        let fields = self.as_doc().ok_or_else(|| self.mismatch(code, path, "an object"))?;
        match fields.iter().find(|(key, _)| !known.contains(&key.as_str())) {
            Some((key, _)) => Err(code.at(&child(path, key), crate::error::unknown("property", key, known))),
            None => Ok(()),
        }
    }
}

pub const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;

/// Spells out documents and arrays, because JavaScript objects would reorder numeric keys.
impl From<&Bson> for Value {
    fn from(bson: &Bson) -> Value {
        match bson {
            Bson::Null => Value::Null,
            Bson::String(text) => Value::String(text.clone()),
            // A long list of numbers or the like is cheaper as one value.
            Bson::Array(items) if items.len() > 32 && items.iter().all(is_opaque) => {
                Value::Stored(Box::new(bson.clone()))
            }
            Bson::Array(items) => items.iter().map(Value::from).collect(),
            Bson::Document(fields) => Value::Doc(fields.iter().map(|(k, v)| (k.clone(), v.into())).collect()),
            other => Value::Stored(Box::new(other.clone())),
        }
    }
}

fn is_opaque(value: &Bson) -> bool {
    !matches!(value, Bson::Array(_) | Bson::Document(_) | Bson::String(_) | Bson::Symbol(_))
        && far_date(value).is_none()
}

/// The milliseconds of a date that JavaScript cannot hold, such as a "never" of the largest 64-bit number.
pub fn far_date(value: &Bson) -> Option<i64> {
    const LAST: u64 = 8_640_000_000_000_000;
    value.as_datetime().map(|date| date.timestamp_millis()).filter(|time| time.unsigned_abs() > LAST)
}

macro_rules! value_from {
    ($($type:ty: $input:ident => $output:expr;)*) => {
        $(impl From<$type> for Value {
            fn from($input: $type) -> Value {
                $output
            }
        })*
    };
}

value_from! {
    bool: flag => Value::Bool(flag);
    i32: n => Value::Number(n.into());
    u64: n => Value::Number(n as f64);
    usize: n => Value::Number(n as f64);
    &str: text => Value::String(text.to_owned());
    &String: text => Value::String(text.clone());
    String: text => Value::String(text);
    Vec<Value>: items => Value::Array(items);
    &Value: value => value.clone();
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Value {
        value.map_or(Value::Null, Into::into)
    }
}

impl<T: Into<Value>> FromIterator<T> for Value {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Value {
        Value::Array(items.into_iter().map(Into::into).collect())
    }
}

impl Weigh for Value {
    fn weight(&self) -> usize {
        1 + match self {
            Value::String(text) => text.len() / BYTES_PER_UNIT,
            Value::Regex(regex) => regex.source.len() / BYTES_PER_UNIT,
            Value::Array(items) => items.weight(),
            Value::Operation(_, operands) => 100 + operands.weight(),
            Value::Doc(fields) => fields.iter().map(|(key, value)| key.weight() + value.weight()).sum(),
            // The core never copies its elements, and the driver does so cheaply.
            Value::Slot(Slot { kind: Kind::Run { power, .. }, .. }) => (1 << power) / 2,
            Value::Pattern(text) => 10 * text.weight(),
            _ => 0,
        }
    }
}
