//! Brings a role's condition to the few tests that a vector index has: equality and order, on a path of names.

use crate::filter::fields::{FieldComparison, How, has_field};
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::value::{Value, list};
use itertools::iproduct;

/// Which way a filter may be wrong. Each negation above it turns that around.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// It holds wherever the original does.
    Wider,
    /// It holds only where the original does.
    Narrower,
}

impl Direction {
    /// What stands for a test that the index does not have.
    pub fn fallback(self) -> Filter {
        Filter::Const(self == Direction::Wider)
    }

    fn opposite(self) -> Direction {
        if self == Direction::Wider { Direction::Narrower } else { Direction::Wider }
    }
}

/// Gives the filter for a [`Test::Compare`], [`Test::In`] or [`Test::All`] of a path, if the index has one for its values.
pub type Translate<'s> = &'s dyn Fn(&str, &Test, Direction) -> Option<Filter>;

/// `translate` is shown every test, even one beside a constant that decides: another payload may give another constant.
pub fn approximate(filter: &Filter, direction: Direction, translate: Translate) -> Filter {
    Walk { translate, in_element: false }.filter(filter, direction)
}

#[derive(Clone, Copy)]
struct Walk<'s> {
    translate: Translate<'s>,
    /// What one element lacks, another may have. So a negation says nothing of the whole array.
    in_element: bool,
}

impl Walk<'_> {
    fn filter(self, filter: &Filter, direction: Direction) -> Filter {
        let each =
            |parts: &[Filter]| parts.iter().map(|part| self.filter(part, direction)).collect::<Vec<_>>();
        match filter {
            Filter::Const(_) => filter.clone(),
            Filter::And(parts) => Filter::and(each(parts)),
            Filter::Or(parts) => Filter::or(each(parts)),
            Filter::Not(inner) if !self.in_element => self.filter(inner, direction.opposite()).negated(),
            // Only to show `translate` its tests. Once bound, either part may or may not be negated.
            Filter::IfKnown(parts) => {
                for (part, way) in iproduct!(parts.iter(), [direction, direction.opposite()]) {
                    self.filter(part, way);
                }
                direction.fallback()
            }
            Filter::Field(field, test) => self.test(field, test, direction),
            // A query also looks into arrays, so it is the wider of the two.
            Filter::Fields(comparison) if direction == Direction::Wider => as_equality(comparison)
                .map_or(Filter::TRUE, |(field, test)| self.test(field, &test, direction)),
            _ => direction.fallback(),
        }
    }

    fn test(self, field: &str, test: &Test, direction: Direction) -> Filter {
        let all = |walk: Walk, tests: &[Test], direction| {
            Filter::and(tests.iter().map(|test| walk.test(field, test, direction)).collect::<Vec<_>>())
        };
        let none = |tests: &[Test]| all(self, tests, direction.opposite()).negated();
        let inside = Walk { in_element: true, ..self };
        match test {
            // To the index, a number is only a name.
            _ if path::has_numeric_part(field) => direction.fallback(),
            Test::Compare(..) | Test::In(_) | Test::All(_) => {
                (self.translate)(field, test, direction).unwrap_or(direction.fallback())
            }
            Test::Ne(_) | Test::Nin(_) | Test::Not(_) if self.in_element => direction.fallback(),
            Test::Ne(value) => none(&[Test::Compare(Comparator::Eq, value.clone())]),
            Test::Nin(values) => none(&[Test::In(values.clone())]),
            Test::Not(tests) => none(tests),
            _ if direction == Direction::Narrower => direction.fallback(),
            Test::AllMatch(tests) => all(self, tests, direction),
            Test::ElementWith(filter) => inside.filter(&filter.under(field), direction),
            Test::ElementIs(tests) if !tests.iter().any(opens_array) => all(inside, tests, direction),
            _ => direction.fallback(),
        }
    }
}

/// Applied to an element, it reaches into an array in an array, where no path leads.
fn opens_array(test: &Test) -> bool {
    matches!(test, Test::ElementWith(_) | Test::ElementIs(_) | Test::AllMatch(_))
}

/// The query that a comparison of one field with given values implies.
fn as_equality(comparison: &FieldComparison) -> Option<(&str, Test)> {
    let (field, given, is_list) = match (comparison.how, &comparison.left, &comparison.right) {
        (How::Member | How::In, Value::Field(field), given) | (How::Member, given, Value::Field(field)) => {
            (field, given, true)
        }
        (How::Equal | How::Compare(Comparator::Eq), Value::Field(field), given)
        | (How::Equal | How::Compare(Comparator::Eq) | How::In, given, Value::Field(field)) => {
            (field, given, false)
        }
        _ => return None,
    };
    (!has_field(given))
        .then(|| (field.as_str(), Test::In(if is_list { given.clone() } else { list![given] })))
}
