//! Conditions on a stored user, whose fields are the payload's values.
//!
//! A path gives what it gives in an expression, so one through an array of objects is a list. A value compares whole, which
//! no plain query does: the tests that [`Listed`] reads have that meaning until [`spelled_out`] rewrites them.

use crate::expression::reads::Reads;
use crate::expression::{self, all_of, any, any_of, if_else, is_exactly_among, negation};
use crate::filter::{Filter, Opaque, Test};
use crate::judge::stored::holds_text;
use crate::plan::emit::collation::is_in_force_for_filter;
use crate::value::order::ValueSet;
use crate::value::{Value, doc, list};
use bson::Bson;
use std::collections::BTreeMap;

/// Whether a test is of a value itself, or of the elements of an array.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Whole,
    Elements,
}

/// The value at `path`, or one of its elements, is among some values.
struct Listed<'f> {
    path: &'f str,
    part: Part,
    values: &'f [Value],
}

impl Listed<'_> {
    fn of(leaf: &Filter) -> Option<Listed<'_>> {
        let Filter::Field(path, test) = leaf else { return None };
        let (part, test) = match test {
            Test::ElementIs(tests) => (Part::Elements, tests.first()?),
            whole => (Part::Whole, whole),
        };
        let Test::In(Value::Array(values)) = test else { return None };
        Some(Listed { path, part, values })
    }

    fn spelled_out(&self) -> Filter {
        let values =
            self.values.iter().filter_map(|v| if let Value::Stored(v) = v { Some(&**v) } else { None });
        let (mut plain, mut strings, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for value in values.collect::<ValueSet>().values() {
            match value {
                Bson::String(text) if !text.contains('\0') => strings.push(*value),
                _ if value.as_array().is_some() || holds_text(value) => others.push(*value),
                _ => plain.push(*value),
            }
        }
        let items = || match self.part {
            Part::Whole => list![format!("${}", self.path)],
            Part::Elements => elements_at(self.path),
        };
        let is_string = any_of([negation(is_in_force_for_filter()), any(items(), is_spelled_in(&strings))]);
        let is_other =
            any(items(), is_exactly_among("$$this".into(), doc! { "$literal" => as_list(&others) }));
        Filter::or([
            self.query(&plain),
            Filter::and([self.query(&strings), passes(is_string)]),
            Filter::and([could_be_among(self.path, others), passes(is_other)]),
        ])
    }

    /// For values that are no arrays. It is exact under the simple collation.
    fn query(&self, values: &[&Bson]) -> Filter {
        let is_among = |path: &str| {
            Filter::and([Filter::field(path, Test::In(as_list(values))), is_array(path).negated()])
        };
        if self.part == Part::Whole || values.is_empty() {
            return is_among(self.path);
        }
        let through = |(depth, array): (usize, &str)| {
            let test = match self.path.get(array.len() + 1..) {
                Some(rest) => Test::ElementWith(Box::new(is_among(rest))),
                None => Test::ElementIs(vec![Test::In(as_list(values))]),
            };
            let earlier = Filter::or(prefixes(self.path).take(depth).map(stores_array));
            Filter::and([Filter::field(array, test), earlier.negated()])
        };
        Filter::or(prefixes(self.path).enumerate().map(through))
    }
}

/// The condition as a query that can use the users' indexes, and is exact under any collation.
pub fn spelled_out(condition: &Filter) -> Filter {
    condition.substitute(&|leaf| Listed::of(leaf).map(|listed| listed.spelled_out()))
}

fn as_list(values: &[&Bson]) -> Value {
    Value::from(&values.iter().copied().cloned().collect::<Bson>())
}

/// A looser test, for an index. An array that a dotted path has gathered is not stored, but its first value is.
fn could_be_among(path: &str, mut values: Vec<&Bson>) -> Filter {
    let mut is_gathered_empty = false;
    let mut next = 0;
    while let Some(value) = values.get(next).copied().filter(|_| path.contains('.')) {
        is_gathered_empty |= value.as_array().is_some_and(Vec::is_empty);
        values.extend(value.as_array().and_then(|items| items.first()));
        next += 1;
    }
    let is_missing =
        Filter::and([Filter::Const(is_gathered_empty), Filter::field(path, Test::Exists(false.into()))]);
    Filter::or([Filter::field(path, Test::In(as_list(&values))), is_missing])
}

/// Whether `$$this` is one of the strings, byte for byte. One text is far cheaper to send than a pattern for each.
fn is_spelled_in(strings: &[&Bson]) -> Value {
    let all: String =
        strings.iter().filter_map(|one| one.as_str()).flat_map(|one| ["\0", one]).chain(["\0"]).collect();
    let place = |text: Value, part: Value| doc! { "$indexOfBytes" => list![text, part] };
    let is_in_text = all_of([
        doc! { "$lt" => list![place("$$this".into(), "\0".into()), 0] },
        doc! { "$gte" => list![place(all.into(), doc! { "$concat" => list!["\0", "$$this", "\0"] }), 0] },
    ]);
    if_else(doc! { "$eq" => list![doc! { "$type" => "$$this" }, "string"] }, is_in_text, false)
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

/// The elements of the user's array, or else none.
pub fn elements_at(path: &str) -> Value {
    let value = format!("${path}");
    if_else(expression::is_array(&value), value.as_str(), list![])
}

/// From the root field to the whole path.
fn prefixes(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('.').map(|(end, _)| &path[..end]).chain([path])
}

fn stores_array(path: &str) -> Filter {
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
