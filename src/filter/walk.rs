//! Visits every name and value of a filter, those under `$elemMatch` and `$not` too.

use super::{Filter, Test};
use crate::budget::{FIELD, Weigh};
use crate::value::Value;

pub enum Part<'a> {
    Path(&'a str),
    Operand(&'a Value),
    /// It indexes the policy's comparisons.
    Comparison(usize),
}

impl Filter {
    /// `visit` is also told whether an odd number of negations stand above the part.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(Part<'a>, bool)) {
        self.walk_under(false, visit);
    }

    fn walk_under<'a>(&'a self, negated: bool, visit: &mut impl FnMut(Part<'a>, bool)) {
        match self {
            Filter::Const(_) | Filter::Related(_) => {}
            Filter::And(parts) | Filter::Or(parts) => parts.iter().for_each(|p| p.walk_under(negated, visit)),
            Filter::Not(inner) => inner.walk_under(!negated, visit),
            Filter::Field(field, test) => {
                visit(Part::Path(field), negated);
                test.walk_under(negated, visit);
            }
            Filter::Fields(comparison) => {
                visit(Part::Operand(&comparison.left), negated);
                visit(Part::Operand(&comparison.right), negated);
            }
            Filter::Comparison(index) => visit(Part::Comparison(*index), negated),
            Filter::Opaque(opaque) => visit(Part::Operand(&opaque.operand), negated),
        }
    }
}

impl Test {
    fn walk_under<'a>(&'a self, negated: bool, visit: &mut impl FnMut(Part<'a>, bool)) {
        match self {
            Test::Compare(_, value)
            | Test::In(value)
            | Test::All(value)
            | Test::Size(value)
            | Test::Exists(value) => visit(Part::Operand(value), negated),
            Test::Ne(value) | Test::Nin(value) => visit(Part::Operand(value), !negated),
            Test::ElementWith(filter) => filter.walk_under(negated, visit),
            Test::AllMatch(tests) | Test::ElementIs(tests) => {
                tests.iter().for_each(|test| test.walk_under(negated, visit))
            }
            Test::Not(tests) => tests.iter().for_each(|test| test.walk_under(!negated, visit)),
            Test::Literal(_) => {}
            Test::Other(fields) => fields.iter().for_each(|(_, value)| visit(Part::Operand(value), negated)),
        }
    }
}

impl Weigh for Filter {
    fn weight(&self) -> usize {
        let mut weight = 1;
        self.walk(&mut |part, _| {
            weight += match part {
                Part::Path(field) => field.weight(),
                Part::Operand(value) => 3 * FIELD + value.weight(),
                Part::Comparison(_) => 1,
            }
        });
        weight
    }
}
