//! Conditions on a user whose value is a key in a path. Only a few keys can make a difference, and each is tried.

use super::users::{Part, either, is_among, is_null, passes};
use crate::error::Result;
use crate::expression::operators::{apply, has_type};
use crate::expression::{all_of, exactly_equal, negation};
use crate::filter::Filter;
use crate::filter::keys::{as_key, is_position};
use crate::filter::symbols::Keys;
use crate::value::operator::Operator;
use crate::value::{Value, doc};
use bson::Bson;
use bson::oid::ObjectId;
use std::collections::{BTreeMap, BTreeSet};

pub struct KeySplit<'k> {
    /// By placeholder: where a user has its value.
    pub paths: &'k BTreeMap<usize, String>,
    /// All other keys are alike, apart from whether they could be a position, or are equal to each other.
    pub names: BTreeSet<&'k str>,
    pub outcome: &'k dyn Fn(&Keys) -> Result<Filter>,
}

impl KeySplit<'_> {
    /// Holds for the users who pass the outcome for their own keys.
    pub fn over(&self, placeholders: &[usize], known: &Keys) -> Result<Filter> {
        let Some((index, others)) = placeholders.split_first() else { return (self.outcome)(known) };
        let path = &self.paths[index];
        let given = |key: Option<&str>| {
            let mut keys = known.clone();
            keys.insert(*index, key.map(str::to_owned));
            self.over(others, &keys)
        };
        let is_new = |key: &String| {
            !self.names.contains(key.as_str()) && !known.values().flatten().any(|known| known == key)
        };
        let stand_in =
            |start: &str| given((900_000_000..).map(|n| format!("{start}{n}")).find(is_new).as_deref());
        let (for_position, for_name) = (stand_in("")?, stand_in("_")?);
        let mut special = vec![(is_null(path, Part::Whole), given(None)?)];
        for name in self.names.iter().filter(|name| as_key(&(**name).into()).is_some()) {
            let outcome = given(Some(name))?;
            if outcome != *if is_position(name) { &for_position } else { &for_name } {
                special.push((is_key(path, name), outcome));
            }
        }
        for (earlier, key) in
            known.iter().filter(|(_, key)| key.as_deref().is_some_and(|key| !self.names.contains(key)))
        {
            special.push((
                passes(exactly_equal(text(path), text(&self.paths[earlier]))),
                given(key.as_deref())?,
            ));
        }
        let is_position = matches(path, r"^(0|[1-9][0-9]{0,8})\z");
        let otherwise = match for_position == for_name {
            true => for_name,
            false => Filter::or([
                Filter::and([passes(is_position.clone()), for_position]),
                Filter::and([passes(negation(is_position)), for_name]),
            ]),
        };
        let is_other = either(special.iter().map(|(test, _)| test.clone())).negated();
        let special = special.into_iter().map(|(test, outcome)| Filter::and([test, outcome]));
        Ok(either(special.chain([Filter::and([otherwise, is_other])])))
    }
}

/// The keys of every object in a value.
pub fn names_in<'v>(value: &'v Bson, names: &mut BTreeSet<&'v str>) {
    match value {
        Bson::Array(items) => items.iter().for_each(|item| names_in(item, names)),
        Bson::Document(fields) => fields.iter().for_each(|(name, field)| {
            names.insert(name);
            names_in(field, names);
        }),
        _ => {}
    }
}

/// Holds for the users whose value [`as_key`] would take.
pub fn can_be_key(path: &str) -> Filter {
    let is_plain = negation(has_type(format!("${path}"), &["bool", "date"]));
    passes(all_of([is_plain, matches(path, r"^[^$.\x00][^.\x00]*\z")]))
}

fn is_key(path: &str, key: &str) -> Filter {
    let others = [key.parse::<i64>().ok().map(Bson::from), ObjectId::parse_str(key).ok().map(Bson::from)];
    let values: Vec<Bson> = others.into_iter().flatten().chain([key.into()]).collect();
    is_among(path, Part::Whole, values.iter().filter(|value| as_key(value).as_deref() == Some(key)))
}

fn text(path: &str) -> Value {
    apply(Operator::ToString, vec![format!("${path}").into()], false)
}

fn matches(path: &str, pattern: &str) -> Value {
    doc! { "$regexMatch" => doc! { "input" => text(path), "regex" => pattern } }
}
