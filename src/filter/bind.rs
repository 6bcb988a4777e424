//! Puts a request's payload into a role's filter, and folds what that settles.
//!
//! A null from the payload is unknown, and a role holds only when its filter is true. So each unknown
//! comparison is replaced by whichever constant makes the whole filter less true: or more true, under
//! `onUnknown: "apply"`.

use super::comparison::Truth;
use super::fields::FieldComparison;
use super::parse::Symbols;
use super::{Filter, Test};
use crate::budget::{Budget, Weigh};
use crate::error::{Code, Error, Result};
use crate::value::{Kind, Value};
use std::cell::Cell;
use std::collections::BTreeMap;

pub struct Payload<'a> {
    pub symbols: &'a Symbols,
    /// By placeholder.
    pub values: BTreeMap<usize, &'a Value>,
    /// By comparison.
    pub settled: BTreeMap<usize, Truth>,
    pub budget: &'a Budget,
    /// The weight of the values that have been put into filters so far.
    pub bound_weight: Cell<usize>,
}

/// What a filter makes of a document when only an unknown value could decide.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnUnknown {
    Skip,
    Apply,
}

impl Payload<'_> {
    pub fn bind(&self, filter: &Filter, on_unknown: OnUnknown) -> Result<Filter> {
        Binder { payload: self, unknowns: 0 }.filter(filter, on_unknown == OnUnknown::Apply)
    }

    fn invalid(&self, placeholder: usize, problem: &str) -> Error {
        let name = &self.symbols.placeholders[placeholder];
        Code::InvalidPayloadValue.at(name, format!("the payload's value for %%{name} {problem}"))
    }

    fn value(&self, placeholder: usize) -> Result<&Value> {
        let value = match self.values.get(&placeholder) {
            None | Some(Value::Undefined) => {
                let name = &self.symbols.placeholders[placeholder];
                let message = format!("the payload has no value for %%{name}; pass null where there is none");
                return Err(Code::MissingPayloadValue.at(name, message));
            }
            Some(value) => *value,
        };
        let weight = value.weight();
        self.bound_weight.set(self.bound_weight.get() + weight);
        self.budget.spend(weight)?;
        let has_operator = |v: &Value| v.as_doc().into_iter().flatten().any(|(key, _)| key.starts_with('$'));
        if let Some((below, reason)) = value.first_unusable() {
            let subject = if below.is_empty() { "" } else { "has a part that " };
            Err(self.invalid(placeholder, &format!("{subject}{reason}")))
        } else if value.contains(&|v| v.is_kind(Kind::Regex)) {
            Err(self.invalid(placeholder, "is or holds a RegExp"))
        } else if value.contains(&|v| has_operator(v) || v.is_kind(Kind::Syntax)) {
            Err(self.invalid(placeholder, "holds a key that starts with $"))
        } else {
            Ok(value)
        }
    }

    /// The operand with its placeholders filled in, or `None` when one of them is null.
    pub fn fill(&self, operand: &Value) -> Result<Option<Value>> {
        Ok(match operand {
            Value::Placeholder(index) => Some(self.value(*index)?).filter(|v| **v != Value::Null).cloned(),
            Value::Array(items) => {
                let items = items.iter().map(|item| self.fill(item)).collect::<Result<Vec<_>>>()?;
                items.into_iter().collect()
            }
            Value::Doc(fields) => {
                let fields =
                    fields.iter().map(|(key, value)| Ok(self.fill(value)?.map(|v| (key.clone(), v))));
                fields.collect::<Result<Vec<_>>>()?.into_iter().collect::<Option<_>>().map(Value::Doc)
            }
            constant => Some(constant.clone()),
        })
    }

    /// The known members of a list, and whether it has unknown ones too.
    pub fn fill_list(&self, list: &Value) -> Result<(Vec<Value>, bool)> {
        let members: Vec<Option<Value>> = match list {
            Value::Placeholder(index) => match self.value(*index)? {
                Value::Null => vec![None],
                Value::Array(items) => items.iter().map(|v| (*v != Value::Null).then(|| v.clone())).collect(),
                _ => return Err(self.invalid(*index, "must be an array")),
            },
            Value::Array(items) => items.iter().map(|item| self.fill(item)).collect::<Result<_>>()?,
            other => vec![self.fill(other)?],
        };
        let has_unknown = members.contains(&None);
        Ok((members.into_iter().flatten().collect(), has_unknown))
    }

    /// The same for the left of `$$in`, where any other value than an array is a list of one.
    pub fn fill_items(&self, operand: &Value) -> Result<(Vec<Value>, bool)> {
        match self.fill(operand)? {
            Some(single) if single.as_array().is_none() => Ok((vec![single], false)),
            _ => self.fill_list(operand),
        }
    }

    fn fill_as(&self, operand: &Value, kind: Kind, wanted: &str) -> Result<Option<Value>> {
        match (operand, self.fill(operand)?) {
            (Value::Placeholder(index), Some(value)) if !value.is_kind(kind) => {
                Err(self.invalid(*index, wanted))
            }
            (_, filled) => Ok(filled),
        }
    }
}

/// A bound test, or the constant that it folded to.
type Bound<T> = std::result::Result<T, bool>;

struct Binder<'a> {
    payload: &'a Payload<'a>,
    unknowns: usize,
}

// `negated` is what an unknown turns into. Each negation above it flips that.
impl Binder<'_> {
    fn filter(&mut self, filter: &Filter, negated: bool) -> Result<Filter> {
        let mut each =
            |parts: &[Filter]| parts.iter().map(|p| self.filter(p, negated)).collect::<Result<Vec<_>>>();
        Ok(match filter {
            Filter::And(parts) => Filter::and(each(parts)?),
            Filter::Or(parts) => Filter::or(each(parts)?),
            Filter::Not(inner) => self.filter(inner, !negated)?.negated(),
            Filter::Field(path, test) => {
                self.test(test, negated)?.map_or_else(Filter::Const, |test| Filter::field(path, test))
            }
            Filter::Comparison(index) => {
                self.payload.symbols.comparisons[*index].check(self.payload)?;
                let truth =
                    self.payload.settled.get(index).ok_or_else(|| Error::internal("unsettled comparison"))?;
                self.unknowns += usize::from(truth.is_none());
                Filter::Const(truth.unwrap_or(negated))
            }
            Filter::Fields(comparison) => self.fields(comparison, negated)?,
            other => other.clone(),
        })
    }

    fn fields(&self, given: &FieldComparison, negated: bool) -> Result<Filter> {
        let payload = self.payload;
        let list = |operand: &Value, (members, has_unknown): (Vec<Value>, bool)| match operand {
            Value::Field(_) => Some(operand.clone()),
            _ if has_unknown && (negated || members.is_empty()) => None,
            _ => Some(Value::Array(members)),
        };
        let operands = if given.is_membership {
            let left = list(&given.left, payload.fill_items(&given.left)?);
            left.zip(list(&given.right, payload.fill_list(&given.right)?))
        } else {
            payload.fill(&given.left)?.zip(payload.fill(&given.right)?)
        };
        let bound = |(left, right)| Filter::Fields(Box::new(FieldComparison { left, right, ..*given }));
        Ok(operands.map_or(Filter::Const(negated), bound))
    }

    fn known(&mut self, value: Option<Value>, negated: bool) -> Bound<Value> {
        self.unknowns += usize::from(value.is_none());
        value.ok_or(negated)
    }

    /// An unknown member settles the test when it counts as `decisive`, and drops out otherwise.
    fn list(&mut self, list: &Value, decisive: bool, negated: bool) -> Result<Bound<Value>> {
        let (members, has_unknown) = self.payload.fill_list(list)?;
        self.unknowns += usize::from(has_unknown);
        let is_settled = has_unknown && (negated == decisive || members.is_empty());
        Ok(if is_settled { Err(negated) } else { Ok(Value::Array(members)) })
    }

    fn test(&mut self, test: &Test, negated: bool) -> Result<Bound<Test>> {
        let payload = self.payload;
        let unknowns_before = self.unknowns;
        let bound = match test {
            Test::Compare(op, operand) => {
                self.known(payload.fill(operand)?, negated).map(|v| Test::Compare(*op, v))
            }
            Test::Ne(operand) => self.known(payload.fill(operand)?, negated).map(Test::Ne),
            Test::Size(operand) => {
                let size = payload.fill_as(operand, Kind::Count, "must be a whole number, 0 or more")?;
                self.known(size, negated).map(Test::Size)
            }
            Test::Exists(operand) => self
                .known(payload.fill_as(operand, Kind::Bool, "must be a boolean")?, negated)
                .map(Test::Exists),
            Test::In(list) => self.list(list, true, negated)?.map(Test::In),
            Test::Nin(list) => self.list(list, false, negated)?.map(Test::Nin),
            Test::All(list) => self.list(list, false, negated)?.map(Test::All),
            Test::AllMatch(tests) => self.all(tests, negated)?.map(Test::AllMatch),
            Test::Not(tests) => self.all(tests, !negated)?.map(Test::Not).map_err(|holds| !holds),
            Test::ElementIs(tests) => match self.all(tests, negated)? {
                // Any element will do, but there must be one.
                Err(true) => Ok(Test::ElementIs(vec![Test::Nin(Value::Array(Vec::new()))])),
                bound => bound.map(Test::ElementIs),
            },
            Test::ElementWith(filter) => match self.filter(filter, negated)? {
                Filter::Const(false) => Err(false),
                filter => Ok(Test::ElementWith(Box::new(filter))),
            },
            Test::Other(_) => Ok(test.clone()),
        };
        // "No element equals an unknown" must not hold just because the array is empty.
        let is_element_test = matches!(test, Test::ElementIs(_) | Test::ElementWith(_));
        Ok(if is_element_test && negated && self.unknowns > unknowns_before { Err(true) } else { bound })
    }

    fn all(&mut self, tests: &[Test], negated: bool) -> Result<Bound<Vec<Test>>> {
        let bound = tests.iter().map(|test| self.test(test, negated)).collect::<Result<Vec<_>>>()?;
        if bound.contains(&Err(false)) {
            return Ok(Err(false));
        }
        let open: Vec<Test> = bound.into_iter().flatten().collect();
        Ok(if open.is_empty() { Err(true) } else { Ok(open) })
    }
}
