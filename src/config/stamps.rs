//! The fields that a write gets from the config, whatever its caller gave.

use super::properties::{INVALID, Object, SchemaKeys, entries, require_in_schema, require_path};
use crate::error::Result;
use crate::filter::payload::Payload;
use crate::filter::symbols::{Symbols, role_value};
use crate::value::{Fields, Value};

/// Root fields, with constants, placeholders and [`Value::Now`] in their values.
#[derive(Clone, Debug, Default)]
pub struct Stamps {
    pub create: Fields,
    pub update: Fields,
}

impl Stamps {
    pub(super) fn parse(collection: &Object, keys: SchemaKeys, symbols: &mut Symbols) -> Result<Stamps> {
        let config = collection.object("stamps", &["create", "update"])?;
        let mut fields = |key| config.or_default(key, |given, at| parse_fields(given, at, keys, symbols));
        Ok(Stamps { create: fields("create")?, update: fields("update")? })
    }

    pub fn sets_on_update(&self, root: &str) -> bool {
        self.update.iter().any(|(name, _)| name == root)
    }

    pub fn sets(&self, root: &str) -> bool {
        self.all().any(|(name, _)| name == root)
    }

    pub fn all(&self) -> impl Iterator<Item = &(String, Value)> {
        self.create.iter().chain(&self.update)
    }

    /// The root fields that are stamped at creation, and not again.
    pub fn set_once(&self) -> impl Iterator<Item = String> {
        self.create.iter().map(|(root, _)| root.clone()).filter(|root| !self.sets_on_update(root))
    }
}

fn parse_fields(given: &Value, at: &str, keys: SchemaKeys, symbols: &mut Symbols) -> Result<Fields> {
    let is_reference =
        |text: &str| text.trim_start_matches('$').starts_with(char::is_alphabetic) && text.starts_with('$');
    entries(given, at, "an object of fields and values", |name, value, at| {
        require_path(name, at)?;
        if name.contains('.') {
            return Err(INVALID.at(at, "only root fields can be named here, not dotted paths"));
        }
        if name == "_id" {
            return Err(INVALID.at(at, "_id cannot be stamped"));
        }
        require_in_schema(name, at, keys)?;
        value.require_usable(INVALID, at)?;
        let value = role_value(value, at, symbols)?;
        let value = value.replace(&|part| (part.as_str() == Some("$$NOW")).then_some(Value::Now));
        if value.contains(&|part| part.as_str().is_some_and(is_reference)) {
            return Err(
                INVALID.at(at, "a stamp is a constant, a placeholder or \"$$NOW\"; it cannot read a field")
            );
        }
        Ok((name.to_owned(), value))
    })
}

/// The stamps as they are stored.
pub fn filled(stamps: &Fields, payload: &Payload, now: &Value) -> Result<Value> {
    let stamps = Value::Doc(stamps.clone()).replace(&|part| (*part == Value::Now).then(|| now.clone()));
    payload.fill_with_nulls(&stamps)
}
