//! Decides a filter for one document, as the server's matcher does. Write predicates rest on it, and the
//! differential test holds it to the server.

use super::bits::{Bits, positions};
use super::fields::FieldComparison;
use super::literal::LiteralTest;
use super::{Comparator, Filter, RelationId, Test};
use crate::error::{Code, Error, Result};
use crate::path;
use crate::value::order::{compare, is_nan, rank};
use crate::value::slots::Slots;
use crate::value::{Kind, Value};
use bson::{Bson, Document};
use std::borrow::Cow;
use std::cell::RefCell;

/// What a path yields. `None` stands for a missing field.
pub type Found<'a> = Option<&'a Bson>;

/// A filter with its operands resolved, ready for many documents.
pub enum Matcher {
    Const(bool),
    And(Vec<Matcher>),
    Or(Vec<Matcher>),
    Not(Box<Matcher>),
    Field(Vec<String>, Predicate),
    Fields(Box<FieldComparison>),
    Related(RelationId),
}

pub enum Predicate {
    Compare(Comparator, Bson),
    /// Sorted.
    In(Vec<Bson>),
    Exists,
    Size(usize),
    Bits(Bits, Vec<u32>),
    Literal(Box<LiteralTest>),
    ElementWith(Box<Matcher>),
    ElementIs(Box<Predicate>),
    And(Vec<Predicate>),
    Not(Box<Predicate>),
}

fn needs_server(operator: &str) -> Error {
    Code::UnknownOutcome.at("", format!("only the server can evaluate {operator}"))
}

impl Matcher {
    pub fn new(filter: &Filter, slots: Slots) -> Result<Matcher> {
        let each =
            |parts: &[Filter]| parts.iter().map(|part| Matcher::new(part, slots)).collect::<Result<_>>();
        Ok(match filter {
            Filter::Const(value) => Matcher::Const(*value),
            Filter::And(parts) => Matcher::And(each(parts)?),
            Filter::Or(parts) => Matcher::Or(each(parts)?),
            Filter::Not(inner) => Matcher::Not(Box::new(Matcher::new(inner, slots)?)),
            Filter::Field(field, test) => {
                Matcher::Field(field.split('.').map(str::to_owned).collect(), Predicate::new(test, slots)?)
            }
            Filter::Fields(comparison) => Matcher::Fields(Box::new(comparison.resolved(slots)?)),
            Filter::Related(id) => Matcher::Related(*id),
            Filter::Opaque(opaque) => return Err(needs_server(&opaque.operator)),
            Filter::Comparison(_) | Filter::IfKnown(_) => {
                return Err(Error::internal("an unbound filter was evaluated"));
            }
        })
    }

    /// For a filter without relations.
    pub fn matches(&self, document: &Document) -> bool {
        self.matches_given(document, &|_| false)
    }

    pub fn matches_given(&self, document: &Document, related: &dyn Fn(RelationId) -> bool) -> bool {
        match self {
            Matcher::Const(value) => *value,
            Matcher::And(parts) => parts.iter().all(|part| part.matches_given(document, related)),
            Matcher::Or(parts) => parts.iter().any(|part| part.matches_given(document, related)),
            Matcher::Not(inner) => !inner.matches_given(document, related),
            Matcher::Field(parts, predicate) => predicate.holds_at(document, parts),
            Matcher::Fields(comparison) => comparison.holds(document),
            Matcher::Related(id) => related(*id),
        }
    }
}

impl Predicate {
    fn new(test: &Test, slots: Slots) -> Result<Predicate> {
        let not = |predicate| Predicate::Not(Box::new(predicate));
        let all = |tests: &[Test]| {
            tests.iter().map(|t| Predicate::new(t, slots)).collect::<Result<_>>().map(Predicate::And)
        };
        let members = |list: &Value| -> Result<Vec<Bson>> {
            let items = list.as_array().ok_or_else(|| Error::internal("an unbound list was evaluated"))?;
            if items.iter().any(|item| item.is_kind(Kind::Regex)) {
                return Err(needs_server("a RegExp"));
            }
            let mut members = slots.resolve_all(items)?;
            members.sort_by(compare);
            Ok(members)
        };
        Ok(match test {
            Test::Compare(comparator, value) => Predicate::Compare(*comparator, slots.resolve(value)?),
            Test::Ne(value) => not(Predicate::Compare(Comparator::Eq, slots.resolve(value)?)),
            Test::In(list) => Predicate::In(members(list)?),
            Test::Nin(list) => not(Predicate::In(members(list)?)),
            Test::All(list) => match members(list)? {
                none if none.is_empty() => Predicate::In(none),
                some => Predicate::And(
                    some.into_iter().map(|value| Predicate::Compare(Comparator::Eq, value)).collect(),
                ),
            },
            Test::AllMatch(tests) => all(tests)?,
            Test::Size(size) => {
                let size = slots.resolve(size)?.as_i32().and_then(|n| usize::try_from(n).ok());
                Predicate::Size(size.ok_or_else(|| Error::internal("$size is not a count"))?)
            }
            Test::Bits(bits, operand) => {
                let positions = positions(&slots.resolve(operand)?);
                Predicate::Bits(*bits, positions.ok_or_else(|| Error::internal("a mask was not checked"))?)
            }
            Test::Exists(wanted) if slots.resolve(wanted)? == Bson::Boolean(true) => Predicate::Exists,
            Test::Exists(_) => not(Predicate::Exists),
            Test::ElementWith(filter) => Predicate::ElementWith(Box::new(Matcher::new(filter, slots)?)),
            Test::ElementIs(tests) => Predicate::ElementIs(Box::new(all(tests)?)),
            Test::Not(tests) => not(all(tests)?),
            Test::Literal(test) => Predicate::Literal(test.clone()),
            Test::Other(_) => return Err(needs_server(test.operator())),
        })
    }

    fn holds_at(&self, document: &Document, parts: &[String]) -> bool {
        match self {
            Predicate::And(predicates) => {
                predicates.iter().all(|predicate| predicate.holds_at(document, parts))
            }
            Predicate::Not(predicate) => !predicate.holds_at(document, parts),
            _ => {
                let opens_arrays =
                    !matches!(self, Predicate::Size(_) | Predicate::ElementWith(_) | Predicate::ElementIs(_));
                Walk { opens_arrays, accepts: &|found| self.holds_for(found) }.document(document, parts)
            }
        }
    }

    fn holds_for(&self, found: Found) -> bool {
        let elements = || found.and_then(Bson::as_array);
        match self {
            Predicate::Compare(comparator, operand) => compares(found, *comparator, operand),
            Predicate::In(members) => {
                members.binary_search_by(|member| compare(member, or_null(found))).is_ok()
            }
            Predicate::Literal(test) => found.is_some_and(|value| test.holds_for(value)),
            Predicate::Bits(bits, positions) => found.is_some_and(|value| bits.holds_for(value, positions)),
            Predicate::Exists => found.is_some(),
            Predicate::Size(size) => elements().is_some_and(|items| items.len() == *size),
            Predicate::ElementIs(predicate) => {
                elements().into_iter().flatten().any(|item| predicate.holds_for(Some(item)))
            }
            Predicate::ElementWith(matcher) => {
                elements().into_iter().flatten().filter_map(as_fields).any(|item| matcher.matches(&item))
            }
            Predicate::And(predicates) => predicates.iter().all(|predicate| predicate.holds_for(found)),
            Predicate::Not(predicate) => !predicate.holds_for(found),
        }
    }
}

/// All that the server finds at a path. `opens_arrays` is as in a [`Walk`].
pub fn found_at<'d>(document: &'d Document, field: &str, opens_arrays: bool) -> Vec<Found<'d>> {
    let all = RefCell::new(Vec::new());
    let accepts = &|found| {
        all.borrow_mut().push(found);
        false
    };
    Walk { opens_arrays, accepts }.document(document, &field.split('.').collect::<Vec<_>>());
    all.into_inner()
}

/// An element of an array, as `$elemMatch` with conditions on fields sees it.
pub fn as_fields(element: &Bson) -> Option<Cow<'_, Document>> {
    match element {
        Bson::Document(fields) => Some(Cow::Borrowed(fields)),
        Bson::Array(items) => {
            Some(Cow::Owned(items.iter().enumerate().map(|(i, v)| (i.to_string(), v.clone())).collect()))
        }
        _ => None,
    }
}

pub fn or_null(found: Found<'_>) -> &Bson {
    found.filter(|value| **value != Bson::Undefined).unwrap_or(&Bson::Null)
}

pub fn compares(found: Found, comparator: Comparator, operand: &Bson) -> bool {
    let value = or_null(found);
    let is_comparable = rank(value) == rank(operand) || matches!(operand, Bson::MinKey | Bson::MaxKey);
    if !is_comparable || (rank(value) == rank(operand) && is_nan(value) != is_nan(operand)) {
        return false;
    }
    comparator.accepts(compare(value, operand))
}

/// Offers `accepts` each value that the server finds at a path, until it takes one.
struct Walk<'a, 'd> {
    /// Whether an array at the end of the path offers its elements as well as itself.
    opens_arrays: bool,
    accepts: &'a dyn Fn(Found<'d>) -> bool,
}

impl<'d> Walk<'_, 'd> {
    fn document(&self, document: &'d Document, parts: &[impl AsRef<str>]) -> bool {
        let Some((first, rest)) = parts.split_first() else { return false };
        match document.get(first.as_ref()) {
            whole @ Some(Bson::Array(items)) if rest.is_empty() => {
                (self.opens_arrays && items.iter().any(|item| (self.accepts)(Some(item))))
                    || (self.accepts)(whole)
            }
            found if rest.is_empty() => (self.accepts)(found),
            Some(Bson::Array(items)) => self.array(items, rest),
            Some(Bson::Document(inner)) => self.document(inner, rest),
            _ => (self.accepts)(None),
        }
    }

    /// The next part is a field of each element, and may be a position too.
    fn array(&self, items: &'d [Bson], parts: &[impl AsRef<str>]) -> bool {
        let Some((first, rest)) = parts.split_first() else { return false };
        items.iter().filter_map(Bson::as_document).any(|item| self.document(item, parts))
            || match path::position(first.as_ref()).and_then(|index| items.get(index)) {
                Some(item) if rest.is_empty() => (self.accepts)(Some(item)),
                Some(Bson::Document(item)) => self.document(item, rest),
                Some(Bson::Array(inner)) => self.array(inner, rest),
                _ => false,
            }
    }
}
