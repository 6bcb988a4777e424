//! `{%%path}` as a part of a path: a key of an object that the payload gives.
//!
//! Until it is filled in, such a part is [`ANY`] followed by the number of its placeholder.

use super::literal::of_types;
use super::payload::Payload;
use super::symbols::{Keys, Symbols, intern, is_placeholder_path, placeholder_in};
use super::walk::Part;
use super::{Comparator, Filter, Test};
use crate::error::Result;
use crate::path::{self, ANY};
use crate::value::Value;
use crate::value::operator::integer;
use crate::value::slots::Slots;
use bson::Bson;
use itertools::Itertools;
use std::collections::BTreeSet;

/// No array is longer, so a larger number can only be a name.
const MOST_ELEMENTS: usize = 1_000_000_000;

/// The parts of a config's path, each with the name of its placeholder if it is one.
pub fn written_parts(mut path: &str) -> Vec<(&str, Option<&str>)> {
    let mut parts = Vec::new();
    loop {
        let braced = path.strip_prefix("{%%").and_then(|rest| rest.split_once('}'));
        let name = braced
            .filter(|(name, rest)| is_placeholder_path(name) && (rest.is_empty() || rest.starts_with('.')));
        let length = name.map_or(path::root(path).len(), |(_, rest)| path.len() - rest.len());
        parts.push((&path[..length], name.map(|(name, _)| name)));
        match path.get(length + 1..) {
            Some(rest) => path = rest,
            None => return parts,
        }
    }
}

pub fn parts_of(path: &str, symbols: &mut Symbols) -> Vec<String> {
    let part = |(text, name): (&str, Option<&str>)| match name {
        Some(name) => format!("{ANY}{}", intern(&mut symbols.placeholders, name.to_owned())),
        None => text.to_owned(),
    };
    written_parts(path).into_iter().map(part).collect()
}

pub fn is_position(key: &str) -> bool {
    path::position(key).is_some_and(|position| position < MOST_ELEMENTS)
}

pub fn as_key(value: &Bson) -> Option<String> {
    match value {
        Bson::String(text) => {
            (!text.is_empty() && !text.starts_with('$') && !text.contains(['.', '\0'])).then(|| text.clone())
        }
        Bson::ObjectId(id) => Some(id.to_hex()),
        number => Some(integer(number)?.to_string()),
    }
}

impl Symbols {
    /// As the config has it.
    pub fn written(&self, path: &str) -> String {
        let part = |part: &str| match placeholder_in(part) {
            Some(index) => format!("{{%%{}}}", self.placeholders[index]),
            None => path::spelled(&[part]),
        };
        path.split('.').map(part).join(".")
    }
}

impl Payload<'_> {
    /// A faulty value is reported when its role is bound, and only if that is.
    pub fn key(&self, placeholder: usize, slots: Slots) -> Option<String> {
        as_key(&slots.resolve(&self.fill_with_nulls(&Value::Placeholder(placeholder)).ok()?).ok()?)
    }

    pub fn require_key(&self, placeholder: usize) -> Result<()> {
        if self.fill(&Value::Placeholder(placeholder))?.is_none()
            || matches!(self.keys.get(&placeholder), Some(Some(_)))
        {
            return Ok(());
        }
        let wanted = "is a key of an object, so it must be an ObjectId, an integer, or a string that is not empty, has no \
            dot and does not start with $";
        Err(self.invalid(placeholder, wanted))
    }
}

impl Filter {
    /// The placeholders that its paths take keys from.
    pub fn keys(&self) -> BTreeSet<usize> {
        let mut found = BTreeSet::new();
        self.walk(&mut |part, _| {
            if let Part::Path(field) = part {
                found.extend(field.split('.').filter_map(placeholder_in));
            }
        });
        found
    }

    pub fn with_keys(&self, keys: &Keys) -> Filter {
        self.filled(keys, false)
    }

    fn filled(&self, keys: &Keys, is_element: bool) -> Filter {
        self.substitute(&|leaf| {
            let Filter::Field(field, test) = leaf else { return None };
            let (mut parts, mut are_names) = (Vec::new(), Vec::new());
            for part in field.split('.') {
                let Some((index, key)) = placeholder_in(part).and_then(|index| keys.get_key_value(&index))
                else {
                    parts.push(part);
                    continue;
                };
                // A null key makes the test unknown, and so does any comparison with that null.
                let null = Test::Compare(Comparator::Eq, Value::Placeholder(*index));
                let Some(key) = key else { return Some(Filter::field("_id", null)) };
                // In an array, a query would take it for a position.
                are_names.extend(is_position(key).then(|| match parts.is_empty() {
                    true => Filter::Const(!is_element),
                    false => of_types(&parts.join("."), &["array"]).negated(),
                }));
                parts.push(key);
            }
            Some(Filter::if_known(Filter::and(are_names), Filter::field(&parts.join("."), test.filled(keys))))
        })
    }
}

impl Test {
    fn filled(&self, keys: &Keys) -> Test {
        let each = |tests: &[Test]| tests.iter().map(|test| test.filled(keys)).collect();
        match self {
            Test::ElementWith(filter) => Test::ElementWith(Box::new(filter.filled(keys, true))),
            Test::AllMatch(tests) => Test::AllMatch(each(tests)),
            Test::ElementIs(tests) => Test::ElementIs(each(tests)),
            Test::Not(tests) => Test::Not(each(tests)),
            other => other.clone(),
        }
    }
}
