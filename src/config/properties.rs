//! Reads the properties of a config's objects.

use crate::error::{Code, Result, child, each, unknown};
use crate::path;
use crate::value::{EMPTY, Value};
use std::collections::BTreeMap;

pub const INVALID: Code = Code::InvalidConfig;
/// Of a path that an expression follows through arrays. Each nests deeper, and the server allows only so much.
pub const MOST_PARTS: usize = 8;

/// The fields of each object of a schema that shows them, by its path. The document's is empty.
pub type SchemaKeys<'a> = &'a BTreeMap<String, Vec<String>>;

pub fn require_in_schema(field: &str, at: &str, keys: SchemaKeys) -> Result<()> {
    let mut parent = String::new();
    for part in field.split('.').take_while(|part| field != "_id" && !path::is_pattern(part)) {
        if let Some(known) = keys.get(&parent).filter(|known| !known.iter().any(|key| key == part)) {
            return Err(INVALID.at(at, format!("the schema lacks it: {}", unknown("field", part, known))));
        }
        parent = path::join(&parent, part);
    }
    Ok(())
}

pub fn collection_name(value: &Value, at: &str) -> Result<String> {
    let name = string(value, at)?;
    if name.contains(['$', '\0']) {
        return Err(INVALID.at(at, "a collection's name cannot hold $ or NUL"));
    }
    Ok(name)
}

pub fn string(value: &Value, at: &str) -> Result<String> {
    let text = value.as_str().filter(|text| !text.is_empty());
    text.map(str::to_owned).ok_or_else(|| value.mismatch(INVALID, at, "a non-empty string"))
}

pub fn strings(value: &Value, at: &str) -> Result<Vec<String>> {
    let items = value.as_array().ok_or_else(|| value.mismatch(INVALID, at, "an array of strings"))?;
    each(items, at, string)
}

/// A list of strings, each of which must pass `check`.
pub fn checked_strings(
    value: &Value,
    at: &str,
    check: impl Fn(&str, &str) -> Result<()>,
) -> Result<Vec<String>> {
    each(&strings(value, at)?, at, |text, at| check(text, at).map(|()| text.clone()))
}

/// Reads one value, or each of a list of them.
pub fn one_or_each<T>(
    value: &Value,
    at: &str,
    mut read: impl FnMut(&Value, &str) -> Result<T>,
) -> Result<Vec<T>> {
    match value.as_array() {
        Some(items) => each(items, at, read),
        None => Ok(vec![read(value, at)?]),
    }
}

/// Reads each property of an object whose names the config chooses. `wanted` describes that object.
pub fn entries<'v, T, C: FromIterator<T>>(
    value: &'v Value,
    at: &str,
    wanted: &str,
    mut read: impl FnMut(&'v str, &'v Value, &str) -> Result<T>,
) -> Result<C> {
    let fields = value.as_doc().ok_or_else(|| value.mismatch(INVALID, at, wanted))?;
    fields.iter().map(|(name, value)| read(name, value, &child(at, name))).collect()
}

/// Fails unless it can be a field's dotted path.
pub fn require_path(field: &str, at: &str) -> Result<()> {
    path::fault(field).map_or(Ok(()), |fault| Err(INVALID.at(at, fault)))
}

pub fn boolean(value: &Value, at: &str) -> Result<bool> {
    if let Value::Bool(flag) = value { Ok(*flag) } else { Err(value.mismatch(INVALID, at, "true or false")) }
}

pub fn function(value: &Value, at: &str) -> Result<()> {
    if *value == Value::Function { Ok(()) } else { Err(value.mismatch(INVALID, at, "a function")) }
}

/// An object of the config whose property names have been checked.
pub struct Object<'a> {
    value: &'a Value,
    at: String,
}

impl<'a> Object<'a> {
    pub fn new(value: &'a Value, at: &str, known: &[&str]) -> Result<Self> {
        value.require_properties(INVALID, at, known)?;
        Ok(Object { value, at: at.to_owned() })
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Value, &str) -> Result<T>,
    ) -> Result<Option<T>> {
        self.value.get(key).map(|value| read(value, &child(&self.at, key))).transpose()
    }

    pub fn required<T>(&self, key: &str, read: impl FnOnce(&'a Value, &str) -> Result<T>) -> Result<T> {
        self.optional(key, read)?.ok_or_else(|| INVALID.at(&child(&self.at, key), "it is required"))
    }

    /// One that is absent is false, or empty.
    pub fn or_default<T: Default>(
        &self,
        key: &str,
        read: impl FnOnce(&'a Value, &str) -> Result<T>,
    ) -> Result<T> {
        self.optional(key, read).map(Option::unwrap_or_default)
    }

    /// One that is absent reads as empty.
    pub fn object(&self, key: &str, known: &[&str]) -> Result<Object<'a>> {
        Object::new(self.value.get(key).unwrap_or(&EMPTY), &child(&self.at, key), known)
    }

    /// The meaning of the word at `key`.
    pub fn choice<T: Copy>(&self, key: &str, choices: [(&str, T); 2]) -> Result<Option<T>> {
        self.optional(key, |value, at| {
            let given = string(value, at)?;
            let chosen = choices.iter().find_map(|(word, meaning)| (*word == given).then_some(*meaning));
            chosen.ok_or_else(|| INVALID.at(at, unknown("choice", &given, choices.map(|(word, _)| word))))
        })
    }
}
