//! Brings a role's condition to the few tests that a vector index has: equality and order, on a path of names.

use crate::filter::fields::{FieldComparison, How, has_field};
use crate::filter::{Comparator, Filter, Test};
use crate::path;
use crate::value::{Value, list};

/// Which way a filter may be wrong. Each negation above it turns that around.
#[derive(Clone, Copy, PartialEq)]
pub enum Slack {
    /// It holds wherever the original does.
    Wider,
    /// It holds only where the original does.
    Narrower,
}

impl Slack {
    /// What stands for a test that cannot be said.
    pub fn unsaid(self) -> Filter {
        Filter::Const(self == Slack::Wider)
    }

    fn turned(self) -> Slack {
        if self == Slack::Wider { Slack::Narrower } else { Slack::Wider }
    }
}

/// Gives the filter for a [`Test::Compare`], [`Test::In`] or [`Test::All`] of a path, which depends on its values.
pub type Say<'s> = &'s dyn Fn(&str, &Test, Slack) -> Filter;

/// `say` is shown every test, even one beside a constant that decides: another payload may give another constant.
pub fn approximate(filter: &Filter, slack: Slack, say: Say) -> Filter {
    Walk { say, in_element: false }.filter(filter, slack)
}

#[derive(Clone, Copy)]
struct Walk<'s> {
    say: Say<'s>,
    /// What one element lacks, another may have. So a negation says nothing of the whole array.
    in_element: bool,
}

impl Walk<'_> {
    fn filter(self, filter: &Filter, slack: Slack) -> Filter {
        let each = |parts: &[Filter]| parts.iter().map(|part| self.filter(part, slack)).collect::<Vec<_>>();
        match filter {
            Filter::Const(_) => filter.clone(),
            Filter::And(parts) => Filter::and(each(parts)),
            Filter::Or(parts) => Filter::or(each(parts)),
            Filter::Not(inner) if !self.in_element => self.filter(inner, slack.turned()).negated(),
            Filter::Field(field, test) => self.test(field, test, slack),
            // A query also looks into arrays, so it is the wider of the two.
            Filter::Fields(comparison) if slack == Slack::Wider => {
                as_equality(comparison).map_or(Filter::TRUE, |(field, test)| self.test(field, &test, slack))
            }
            _ => slack.unsaid(),
        }
    }

    fn test(self, field: &str, test: &Test, slack: Slack) -> Filter {
        let all = |walk: Walk, tests: &[Test], slack| {
            Filter::and(tests.iter().map(|test| walk.test(field, test, slack)).collect::<Vec<_>>())
        };
        let none = |tests: &[Test]| all(self, tests, slack.turned()).negated();
        let inside = Walk { in_element: true, ..self };
        match test {
            // To the index, a number is only a name.
            _ if path::has_numeric_part(field) => slack.unsaid(),
            Test::Compare(..) | Test::In(_) | Test::All(_) => (self.say)(field, test, slack),
            Test::Ne(_) | Test::Nin(_) | Test::Not(_) if self.in_element => slack.unsaid(),
            Test::Ne(value) => none(&[Test::Compare(Comparator::Eq, value.clone())]),
            Test::Nin(values) => none(&[Test::In(values.clone())]),
            Test::Not(tests) => none(tests),
            _ if slack == Slack::Narrower => slack.unsaid(),
            Test::AllMatch(tests) => all(self, tests, slack),
            Test::ElementWith(filter) => inside.filter(&filter.under(field), slack),
            Test::ElementIs(tests) if !tests.iter().any(opens_array) => all(inside, tests, slack),
            _ => slack.unsaid(),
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
