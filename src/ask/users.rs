//! Conditions on a stored user, whose fields are the payload's values.
//!
//! A path gives what it gives in an expression, so one through an array of objects is a list. A value compares whole, which
//! no plain query does: the tests that [`Listed`] reads have that meaning until [`super::query`] spells them out.

use crate::expression::reads::Reads;
use crate::filter::{Filter, Opaque, Test};
use crate::value::{Value, list};
use bson::Bson;
use std::collections::BTreeMap;

/// Whether a test is of a value itself, or of the elements of an array.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Whole,
    Elements,
}

/// The value at `path`, or one of its elements, is among some values.
pub struct Listed<'f> {
    pub path: &'f str,
    pub part: Part,
    pub values: &'f [Value],
}

impl Listed<'_> {
    pub fn of(leaf: &Filter) -> Option<Listed<'_>> {
        let Filter::Field(path, test) = leaf else { return None };
        let (part, test) = match test {
            Test::ElementIs(tests) => (Part::Elements, tests.first()?),
            whole => (Part::Whole, whole),
        };
        let Test::In(Value::Array(values)) = test else { return None };
        Some(Listed { path, part, values })
    }
}

fn listed(path: &str, part: Part, values: Vec<Value>) -> Filter {
    match part {
        _ if values.is_empty() => Filter::FALSE,
        Part::Whole => Filter::field(path, Test::In(values.into())),
        Part::Elements if path == "_id" => Filter::FALSE,
        Part::Elements => Filter::field(path, Test::ElementIs(vec![Test::In(values.into())])),
    }
}

/// Null is unknown in a payload, so it is among nothing.
pub fn is_among<'b>(path: &str, part: Part, values: impl IntoIterator<Item = &'b Bson>) -> Filter {
    let is_possible = |value: &&Bson| match value {
        Bson::Null => false,
        Bson::Array(_) if path == "_id" => false,
        other => can_be_in_payload(other),
    };
    let values = values.into_iter().filter(is_possible);
    listed(path, part, values.map(|value| Value::Stored(Box::new(value.clone()))).collect())
}

fn can_be_in_payload(value: &Bson) -> bool {
    use Bson::*;
    match value {
        Array(items) => items.iter().all(can_be_in_payload),
        Document(fields) => {
            fields.iter().all(|(key, value)| !key.starts_with('$') && can_be_in_payload(value))
        }
        Undefined | RegularExpression(_) | DbPointer(_) | JavaScriptCode(_) | JavaScriptCodeWithScope(_) => {
            false
        }
        _ => true,
    }
}

/// A missing field counts.
pub fn is_null(path: &str, part: Part) -> Filter {
    listed(path, part, vec![Value::Stored(Box::new(Bson::Null))])
}

pub fn is_array(path: &str) -> Filter {
    Filter::or(prefixes(path).map(stores_array))
}

/// From the root field to the whole path.
pub fn prefixes(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('.').map(|(end, _)| &path[..end]).chain([path])
}

pub fn stores_array(path: &str) -> Filter {
    if path == "_id" { Filter::FALSE } else { has_type(path, list!["array"]) }
}

pub fn has_type(path: &str, types: Value) -> Filter {
    Filter::field(path, Test::Other(vec![("$type".to_owned(), types)]))
}

pub fn passes(expression: Value) -> Filter {
    let opaque = Opaque { operator: "$expr".to_owned(), operand: expression, reads: Reads::default() };
    Filter::Opaque(Box::new(opaque))
}

/// As [`Filter::or`], for a branch from each of thousands of targets. What branches share is tested once, and the values
/// that they list for one path become one list.
pub fn either(branches: impl IntoIterator<Item = Filter>) -> Filter {
    let branches = match Filter::or(branches) {
        Filter::Or(branches) => branches,
        only => return only,
    };
    let mut lists: BTreeMap<(String, Part), Vec<Value>> = BTreeMap::new();
    let mut others = Vec::new();
    for branch in branches {
        match Listed::of(&branch) {
            Some(Listed { path, part, values }) => {
                lists.entry((path.to_owned(), part)).or_default().extend_from_slice(values)
            }
            None => others.push(branch),
        }
    }
    let lists = lists.into_iter().map(|((path, part), values)| listed(&path, part, values));
    Filter::or(lists.chain(factored(others)))
}

/// Each branch joins those that share its commonest condition.
fn factored(branches: Vec<Filter>) -> Vec<Filter> {
    if branches.len() < 2 {
        return branches;
    }
    let texts = |branch: &Filter| branch.conjuncts().iter().map(|part| format!("{part:?}")).collect();
    let texts: Vec<Vec<String>> = branches.iter().map(texts).collect();
    let mut counts: BTreeMap<&str, usize> = BTreeMap::new();
    texts.iter().flatten().for_each(|text| *counts.entry(text).or_default() += 1);
    let mut groups: BTreeMap<&str, (Filter, Vec<Filter>)> = BTreeMap::new();
    for (branch, texts) in branches.iter().zip(&texts) {
        let commonest = (0..texts.len()).max_by_key(|index| (counts[texts[*index].as_str()], &texts[*index]));
        let (mut parts, index) = (branch.conjuncts().to_vec(), commonest.unwrap_or_default());
        let shared = parts.remove(index);
        groups.entry(&texts[index]).or_insert((shared, Vec::new())).1.push(Filter::and(parts));
    }
    groups.into_values().map(|(shared, rests)| Filter::and([shared, either(rests)])).collect()
}
