//! Visits every name and value of a filter, those under `$elemMatch` and `$not` too.

use super::{Filter, Test};
use crate::budget::{FIELD, Weigh};
use crate::value::Value;
use Expected::*;

pub enum Part<'a> {
    Path(&'a str),
    Operand(&'a Value, Expected),
    /// It indexes the policy's comparisons.
    Comparison(usize),
}

/// What a payload must give for an operand, unless that is null.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expected {
    Anything,
    List,
    Count,
    Boolean,
    /// Of an object, in a path.
    Key,
}

impl Filter {
    /// `visit` is also told whether an odd number of negations stand above the part.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(Part<'a>, bool)) {
        self.walk_under(false, visit);
    }

    /// Whether `test` holds for some part that [`Filter::walk`] visits.
    pub fn has_part(&self, test: impl Fn(Part, bool) -> bool) -> bool {
        let mut is_found = false;
        self.walk(&mut |part, negated| is_found = is_found || test(part, negated));
        is_found
    }

    fn walk_under<'a>(&'a self, negated: bool, visit: &mut impl FnMut(Part<'a>, bool)) {
        match self {
            Filter::Const(_) | Filter::Related(_) => {}
            Filter::And(parts) | Filter::Or(parts) => parts.iter().for_each(|p| p.walk_under(negated, visit)),
            Filter::IfKnown(parts) => parts.iter().for_each(|p| p.walk_under(negated, visit)),
            Filter::Not(inner) => inner.walk_under(!negated, visit),
            Filter::Field(field, test) => {
                visit(Part::Path(field), negated);
                test.walk_under(negated, visit);
            }
            Filter::Fields(comparison) => {
                let on_right = if comparison.how.takes_list() { List } else { Anything };
                visit(Part::Operand(&comparison.left, Anything), negated);
                visit(Part::Operand(&comparison.right, on_right), negated);
            }
            Filter::Comparison(index) => visit(Part::Comparison(*index), negated),
            Filter::Opaque(opaque) => visit(Part::Operand(&opaque.operand, Anything), negated),
        }
    }
}

impl Test {
    pub fn walk_under<'a>(&'a self, negated: bool, visit: &mut impl FnMut(Part<'a>, bool)) {
        match self {
            Test::Compare(_, value) | Test::Bits(_, value) => visit(Part::Operand(value, Anything), negated),
            Test::Ne(value) => visit(Part::Operand(value, Anything), !negated),
            Test::In(list) | Test::All(list) => visit(Part::Operand(list, List), negated),
            Test::Nin(list) => visit(Part::Operand(list, List), !negated),
            Test::Size(size) => visit(Part::Operand(size, Count), negated),
            Test::Exists(wanted) => visit(Part::Operand(wanted, Boolean), negated),
            Test::ElementWith(filter) => filter.walk_under(negated, visit),
            Test::AllMatch(tests) | Test::ElementIs(tests) => {
                tests.iter().for_each(|test| test.walk_under(negated, visit))
            }
            Test::Not(tests) => tests.iter().for_each(|test| test.walk_under(!negated, visit)),
            Test::Literal(_) => {}
            Test::Other(fields) => {
                fields.iter().for_each(|(_, value)| visit(Part::Operand(value, Anything), negated))
            }
        }
    }
}

impl Weigh for Filter {
    fn weight(&self) -> usize {
        let mut weight = 1;
        self.walk(&mut |part, _| {
            weight += match part {
                Part::Path(field) => field.weight(),
                Part::Operand(value, _) => 3 * FIELD + value.weight(),
                Part::Comparison(_) => 1,
            }
        });
        weight
    }
}
