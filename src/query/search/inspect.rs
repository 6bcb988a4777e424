//! Holds a search stage to the grammar, and each path in it to what the user may read.
//!
//! The stage is sent as it was given, so this reads all of it and folds nothing away. Each step goes down into the value
//! or the mask, or to a smaller shape, so the wire's limit on nesting bounds the recursion.

use super::grammar::{self, PATHS, Property, SCORE, Shape};
use crate::config::visibility::Visibility;
use crate::error::{Error, Result, child, unknown};
use crate::mask::Mask;
use crate::path;
use crate::query::arguments::{INVALID, UNSAFE, field_name, field_path};
use crate::value::{Fields, Kind, Value};

pub struct Inspector<'m> {
    /// What every role of the user shows.
    pub shown: &'m Mask,
}

impl Inspector<'_> {
    pub fn check(&self, shape: &Shape, value: &Value, at: &str) -> Result<()> {
        match shape {
            Shape::Data => require_data(value, at),
            Shape::Path => self.path(field_name(value, at)?, at),
            Shape::AnyField(what) => require_data(value, at).and_then(|()| self.any_field(what, at)),
            Shape::Object(required, properties) => self.object(required, &[properties], value, at),
            Shape::OnPaths(own) => {
                self.object(&["path"], &[&[("path", &PATHS)], own, &[("score", &SCORE)]], value, at)
            }
            Shape::Choice(choices, others) => {
                self.object(&[], &[choices, others], value, at)?;
                require_one_of(choices, value, at)
            }
            Shape::OneOrMany(shape) => match value.as_array() {
                Some(items) => (items.iter().enumerate())
                    .try_for_each(|(index, item)| self.check(shape, item, &format!("{at}[{index}]"))),
                None => self.check(shape, value, at),
            },
            Shape::ObjectOr(object, other) => {
                self.check(if value.as_doc().is_some() { object } else { other }, value, at)
            }
            Shape::Example => each_field(value, at, |name, own, at| self.example(name, own, at)),
            Shape::Sort => each_field(value, at, |name, order, at| self.sort_key(name, order, at)),
            Shape::Query => each_field(value, at, |name, operand, at| self.clause(name, operand, at)),
            Shape::Off(_) if *value == Value::Bool(false) => Ok(()),
            Shape::Off(reason) | Shape::Refused(reason) => Err(refusal(at, reason)),
        }
    }

    fn object(&self, required: &[&str], known: &[&[Property]], object: &Value, at: &str) -> Result<()> {
        each_field(object, at, |name, value, at| self.property(known, name, value, at))?;
        let missing = required.iter().find(|name| object.get(name).is_none());
        missing.map_or(Ok(()), |name| Err(INVALID.at(&child(at, name), "it is required")))
    }

    fn property(&self, known: &[&[Property]], name: &str, value: &Value, at: &str) -> Result<()> {
        let all = || known.iter().copied().flatten();
        match all().find(|(own, _)| *own == name) {
            Some((_, shape)) => self.check(shape, value, at),
            None => Err(UNSAFE.at(at, unknown("property", name, all().map(|(own, _)| own)))),
        }
    }

    fn path(&self, field: &str, at: &str) -> Result<()> {
        field_path(field, at)?;
        // The manual leaves open where a plain string can be a pattern.
        if field.contains('*') {
            self.any_field(grammar::WILDCARD, at)?;
        }
        let how_much = match self.shown.visibility(field) {
            Visibility::Whole => return Ok(()),
            Visibility::Missing | Visibility::Hidden => "",
            Visibility::Part(_) | Visibility::Unsure => "a part of ",
        };
        Err(refusal(at, &format!("a role of this user hides {how_much}\"{field}\"")))
    }

    fn any_field(&self, what: &str, at: &str) -> Result<()> {
        if self.shown.shows_everything() {
            return Ok(());
        }
        Err(refusal(at, &format!("a role of this user hides fields, and {what} could reach them")))
    }

    /// An example searches the paths that its values have, so it may hold the shown parts of a field.
    fn example(&self, field: &str, value: &Value, at: &str) -> Result<()> {
        match (self.shown.visibility(field), value) {
            (Visibility::Part(_), Value::Doc(_)) => {
                each_field(value, at, |name, own, at| self.example(&path::join(field, name), own, at))
            }
            (Visibility::Part(_), Value::Array(items)) => {
                items.iter().try_for_each(|item| self.example(field, item, at))
            }
            _ => self.path(field, at),
        }
    }

    fn sort_key(&self, name: &str, order: &Value, at: &str) -> Result<()> {
        match order.get("$meta") {
            // The name is then only a label.
            Some(meta) if meta.as_str() == Some("searchScore") => {
                self.check(&grammar::SORT_BY_SCORE, order, at)
            }
            Some(_) => {
                Err(refusal(&child(at, "$meta"), "the only metadata that it can sort by is searchScore"))
            }
            None => self.path(name, at).and_then(|()| self.check(&grammar::SORT_BY_FIELD, order, at)),
        }
    }

    fn clause(&self, name: &str, operand: &Value, at: &str) -> Result<()> {
        if name.starts_with('$') {
            return self.property(&[grammar::QUERY_LOGIC], name, operand, at);
        }
        self.path(name, at)?;
        self.check(&grammar::CONDITION, operand, at)
    }
}

fn each_field(object: &Value, at: &str, visit: impl Fn(&str, &Value, &str) -> Result<()>) -> Result<()> {
    let fields: &Fields = object.as_doc().ok_or_else(|| object.mismatch(INVALID, at, "an object"))?;
    fields.iter().try_for_each(|(name, value)| visit(name, value, &child(at, name)))
}

fn require_data(value: &Value, at: &str) -> Result<()> {
    // A DBRef is sent as an object.
    match value.contains(&|part| part.as_doc().is_some() || part.is_kind(Kind::Syntax)) {
        true => Err(INVALID.at(at, "expected a value or a list of values, without objects")),
        false => Ok(()),
    }
}

fn require_one_of(choices: &[Property], object: &Value, at: &str) -> Result<()> {
    if choices.iter().filter(|(name, _)| object.get(name).is_some()).count() == 1 {
        return Ok(());
    }
    let allowed = choices.iter().filter(|(_, shape)| !matches!(shape, Shape::Refused(_)));
    let names: Vec<&str> = allowed.map(|(name, _)| *name).collect();
    Err(INVALID.at(at, format!("expected exactly one of: {}", names.join(", "))))
}

fn refusal(at: &str, reason: &str) -> Error {
    UNSAFE.at(at, format!("this part of the search is refused: {reason}"))
}
