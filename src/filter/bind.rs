//! Puts a request's payload into a role's filter, and folds what that decides.
//!
//! A null from the payload is unknown, and so is a [`Filter::IfKnown`] for some documents. Each unknown comparison is
//! replaced by whichever constant makes the whole filter less true, or more true. A bound filter has no unknowns.

use super::fields::{FieldComparison, How};
use super::payload::Payload;
use super::{Filter, Test};
use crate::error::{Error, Result};
use crate::value::{Kind, Value};

/// Whether a filter holds when only an unknown value could decide.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Unknowns {
    pub in_payload: bool,
    pub in_document: bool,
}

impl Unknowns {
    pub const FAIL: Unknowns = Unknowns::all(false);

    pub const fn all(hold: bool) -> Unknowns {
        Unknowns { in_payload: hold, in_document: hold }
    }

    /// For what stands under a negation.
    pub fn opposite(self) -> Unknowns {
        Unknowns { in_payload: !self.in_payload, in_document: !self.in_document }
    }

    /// For a [`Filter::IfKnown`]. `known` has been bound to fail on any unknown.
    pub fn unless_known(self, known: Filter, test: Filter) -> Filter {
        if self.in_document {
            return Filter::or([test, known.negated()]);
        }
        let is_implied = |part: &Filter| matches!(part, Filter::Or(branches) if branches.contains(&test));
        Filter::and([test.clone(), known.split(is_implied).1])
    }
}

impl Payload<'_> {
    pub fn bind(&self, filter: &Filter, unknowns: Unknowns) -> Result<Filter> {
        Binder { payload: self, nulls: 0 }.filter(filter, unknowns)
    }
}

/// A bound test, or the constant that it folded to.
type Bound<T> = std::result::Result<T, bool>;

struct Binder<'a> {
    payload: &'a Payload<'a>,
    /// How many tests have been given a null so far.
    nulls: usize,
}

impl Binder<'_> {
    fn filter(&mut self, filter: &Filter, unknowns: Unknowns) -> Result<Filter> {
        let mut each =
            |parts: &[Filter]| parts.iter().map(|p| self.filter(p, unknowns)).collect::<Result<Vec<_>>>();
        Ok(match filter {
            Filter::And(parts) => Filter::and(each(parts)?),
            Filter::Or(parts) => Filter::or(each(parts)?),
            Filter::Not(inner) => self.filter(inner, unknowns.opposite())?.negated(),
            Filter::Field(path, test) => {
                self.test(test, unknowns)?.map_or_else(Filter::Const, |test| Filter::field(path, test))
            }
            Filter::Comparison(index) => {
                self.payload.symbols.comparisons[*index].check(self.payload)?;
                let truth = self.payload.truths.get(index);
                let truth = truth.ok_or_else(|| Error::internal("a comparison was not decided"))?;
                self.nulls += usize::from(truth.is_none());
                Filter::Const(truth.unwrap_or(unknowns.in_payload))
            }
            Filter::Fields(comparison) => self.fields(comparison, unknowns.in_payload)?,
            Filter::IfKnown(parts) => {
                let unknowns = Unknowns::all(unknowns.in_document);
                let known = self.payload.bind(&parts[0], Unknowns::FAIL)?;
                unknowns.unless_known(known, self.payload.bind(&parts[1], unknowns)?)
            }
            other => other.clone(),
        })
    }

    /// `if_null` is the result of a test that a null in the payload leaves unknown.
    fn fields(&self, given: &FieldComparison, if_null: bool) -> Result<Filter> {
        let payload = self.payload;
        let list = |operand: &Value, (mut members, has_unknown): (Vec<Value>, bool)| match operand {
            Value::Field(_) | Value::Outer(_) | Value::Operation(..) => members.pop(),
            _ if has_unknown && (if_null || members.is_empty()) => None,
            _ => Some(Value::Array(members)),
        };
        let left = match given.how {
            How::Member => list(&given.left, payload.fill_items(&given.left)?),
            _ => payload.fill(&given.left)?,
        };
        let right = match given.how.takes_list() {
            true => list(&given.right, payload.fill_list(&given.right)?),
            false => payload.fill(&given.right)?,
        };
        let bound = |(left, right)| Filter::Fields(Box::new(FieldComparison { left, right, ..*given }));
        Ok(left.zip(right).map_or(Filter::Const(if_null), bound))
    }

    /// An unknown member decides the test when it counts as `decisive`, and drops out otherwise.
    fn list(&mut self, list: &Value, decisive: bool, if_null: bool) -> Result<Bound<Value>> {
        let (members, has_unknown) = self.payload.fill_list(list)?;
        self.nulls += usize::from(has_unknown);
        let is_decided = has_unknown && (if_null == decisive || members.is_empty());
        Ok(if is_decided { Err(if_null) } else { Ok(Value::Array(members)) })
    }

    fn test(&mut self, test: &Test, unknowns: Unknowns) -> Result<Bound<Test>> {
        let (payload, if_null) = (self.payload, unknowns.in_payload);
        let nulls_before = self.nulls;
        let mut known = |value: Option<Value>| {
            self.nulls += usize::from(value.is_none());
            value.ok_or(if_null)
        };
        let bound = match test {
            Test::Compare(op, operand) => known(payload.fill(operand)?).map(|v| Test::Compare(*op, v)),
            Test::Ne(operand) => known(payload.fill(operand)?).map(Test::Ne),
            Test::Size(operand) => {
                known(payload.fill_as(operand, Kind::Count, "must be a whole number, 0 or more")?)
                    .map(Test::Size)
            }
            Test::Bits(bits, operand) => known(payload.fill(operand)?).map(|v| Test::Bits(*bits, v)),
            Test::Exists(operand) => {
                known(payload.fill_as(operand, Kind::Bool, "must be a boolean")?).map(Test::Exists)
            }
            Test::In(list) => self.list(list, true, if_null)?.map(Test::In),
            Test::Nin(list) => self.list(list, false, if_null)?.map(Test::Nin),
            Test::All(list) => self.list(list, false, if_null)?.map(Test::All),
            Test::AllMatch(tests) => self.all(tests, unknowns)?.map(Test::AllMatch),
            Test::Not(tests) => self.all(tests, unknowns.opposite())?.map(Test::Not).map_err(|holds| !holds),
            Test::ElementIs(tests) => match self.all(tests, unknowns)? {
                // Any element will do, but there must be one.
                Err(true) => Ok(Test::ElementIs(vec![Test::Nin(Value::Array(Vec::new()))])),
                bound => bound.map(Test::ElementIs),
            },
            Test::ElementWith(filter) => match self.filter(filter, unknowns)? {
                Filter::Const(false) => Err(false),
                filter => Ok(Test::ElementWith(Box::new(filter))),
            },
            Test::Other(_) | Test::Literal(_) => Ok(test.clone()),
        };
        // "No element equals an unknown" must not hold just because the array is empty.
        let is_element_test = matches!(test, Test::ElementIs(_) | Test::ElementWith(_));
        Ok(if is_element_test && if_null && self.nulls > nulls_before { Err(true) } else { bound })
    }

    fn all(&mut self, tests: &[Test], unknowns: Unknowns) -> Result<Bound<Vec<Test>>> {
        let bound = tests.iter().map(|test| self.test(test, unknowns)).collect::<Result<Vec<_>>>()?;
        if bound.contains(&Err(false)) {
            return Ok(Err(false));
        }
        let open: Vec<Test> = bound.into_iter().flatten().collect();
        Ok(if open.is_empty() { Err(true) } else { Ok(open) })
    }
}
