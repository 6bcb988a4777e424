//! Inverts a role's filter: puts one document into it, and leaves a condition on the user.
//!
//! It must give what [`crate::filter::bind`] and [`crate::filter::evaluate`] give together. As there, an unknown comparison
//! turns into a constant, and each negation above it flips that.

use super::bits;
use super::keys::{KeySplit, names_in};
use super::terms::{Members, Term, is_ordered};
use super::users::{self, either, is_among, passes};
use crate::error::{Error, Result};
use crate::expression::{bind, exactly_equal, if_else, is_array, is_exactly_among, operators};
use crate::filter::bind::Unknowns;
use crate::filter::comparison::{Comparison, Subject as Asked};
use crate::filter::evaluate::{Found, as_fields, found_at, or_null};
use crate::filter::fields::{FieldComparison, How, has_field, value_of};
use crate::filter::symbols::{Keys, Symbols};
use crate::filter::walk::{Expected, Part};
use crate::filter::{Comparator, Filter, Test};
use crate::path::is_pattern;
use crate::value::slots::Slots;
use crate::value::{Value, doc, list};
use bson::{Bson, Document};
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};

pub struct Inverter<'a> {
    pub symbols: &'a Symbols,
    /// By placeholder: where a user has its value.
    pub paths: &'a BTreeMap<usize, String>,
    pub slots: Slots<'a>,
}

/// What a test looks at.
#[derive(Clone, Copy)]
enum Subject<'d> {
    Field(&'d Document, &'d str),
    Element(&'d Bson),
}

impl<'d> Subject<'d> {
    fn found(self, opens_arrays: bool) -> Vec<Found<'d>> {
        match self {
            Subject::Field(document, field) => found_at(document, field, opens_arrays),
            Subject::Element(element) => vec![Some(element)],
        }
    }

    fn present(self) -> impl Iterator<Item = &'d Bson> {
        self.found(true).into_iter().flatten()
    }

    fn values(self) -> Vec<Bson> {
        self.found(true).into_iter().map(|found| or_null(found).clone()).collect()
    }

    fn arrays(self) -> impl Iterator<Item = &'d Vec<Bson>> {
        self.found(false).into_iter().flatten().filter_map(Bson::as_array)
    }
}

fn or_if(if_unknown: bool, is_unknown: impl FnOnce() -> Filter, holds: Filter) -> Filter {
    if if_unknown { Filter::or([holds, is_unknown()]) } else { holds }
}

fn intersect(left: Members, right: Members, if_unknown: bool) -> Filter {
    or_if(if_unknown, || Filter::or([left.has_unknown(), right.has_unknown()]), left.intersect(&right))
}

impl<'a> Inverter<'a> {
    pub fn filter(&self, filter: &Filter, document: &Document, unknowns: Unknowns) -> Result<Filter> {
        let each = |parts: &[Filter]| {
            parts.iter().map(|part| self.filter(part, document, unknowns)).collect::<Result<Vec<_>>>()
        };
        Ok(match filter {
            Filter::Const(_) => filter.clone(),
            Filter::And(parts) => Filter::and(each(parts)?),
            Filter::Or(parts) => either(each(parts)?),
            Filter::Not(inner) => self.filter(inner, document, unknowns.opposite())?.negated(),
            Filter::IfKnown(parts) => {
                let test = self.filter(&parts[1], document, Unknowns::all(unknowns.in_document))?;
                unknowns.unless_known(self.filter(&parts[0], document, Unknowns::FAIL)?, test)
            }
            Filter::Field(..) if !filter.keys().is_empty() => self.keyed(filter, document, unknowns)?,
            Filter::Field(field, test) => self.test(test, Subject::Field(document, field), unknowns)?,
            Filter::Comparison(index) => {
                self.comparison(&self.symbols.comparisons[*index], unknowns.in_payload)?
            }
            Filter::Fields(comparison) => self.fields(comparison, document, unknowns.in_payload)?,
            Filter::Related(_) | Filter::Opaque(_) => return Err(Error::internal("it is no role's filter")),
        })
    }

    fn keyed(&self, leaf: &Filter, document: &Document, unknowns: Unknowns) -> Result<Filter> {
        let (mut names, roots) = (BTreeSet::new(), leaf.roots());
        for (root, value) in
            document.iter().filter(|(root, _)| roots.iter().any(|read| read == root || is_pattern(read)))
        {
            names.insert(root.as_str());
            names_in(value, &mut names);
        }
        let outcome = |keys: &Keys| self.filter(&leaf.with_keys(keys), document, unknowns);
        KeySplit { paths: self.paths, names, outcome: &outcome }
            .over(&Vec::from_iter(leaf.keys()), &Keys::new())
    }

    fn all(&self, tests: &[Test], subject: Subject, unknowns: Unknowns) -> Result<Filter> {
        tests
            .iter()
            .map(|test| self.test(test, subject, unknowns))
            .collect::<Result<Vec<_>>>()
            .map(Filter::and)
    }

    fn test(&self, test: &Test, subject: Subject, unknowns: Unknowns) -> Result<Filter> {
        let if_unknown = unknowns.in_payload;
        let term = |operand| self.term(operand, &Document::new());
        let single = |operand| Ok::<_, Error>(Members::of([term(operand)?]));
        let list = |operand| Ok::<_, Error>(Members::within(term(operand)?, false));
        let is_found =
            |members, if_unknown| intersect(members, Members::constants(subject.values()), if_unknown);
        Ok(match test {
            // The commonest test, which may be inverted for each of thousands of memberships.
            Test::Compare(Comparator::Eq, Value::Placeholder(index)) if !if_unknown => {
                is_among(&self.paths[index], users::Part::Whole, subject.present())
            }
            Test::Compare(Comparator::Eq, operand) => is_found(single(operand)?, if_unknown),
            Test::Ne(operand) => is_found(single(operand)?, !if_unknown).negated(),
            Test::In(operand) => is_found(list(operand)?, if_unknown),
            Test::Nin(operand) => is_found(list(operand)?, !if_unknown).negated(),
            Test::All(operand) => {
                let members = list(operand)?;
                let is_settled = Filter::or([Filter::Const(if_unknown), members.has_unknown().negated()]);
                Filter::and([members.are_all_among(&subject.values()), is_settled])
            }
            Test::Compare(comparator, operand) => {
                let bound = term(operand)?;
                let each = subject.found(true).into_iter().map(|found| bound.bounds(found, *comparator));
                or_if(if_unknown, || bound.is_unknown(), either(each))
            }
            Test::Size(operand) => {
                let sizes = subject.arrays().map(|items| Bson::Int64(items.len() as i64)).collect();
                intersect(single(operand)?, Members::constants(sizes), if_unknown)
            }
            Test::Exists(operand) => {
                let exists = subject.present().next().is_some();
                intersect(single(operand)?, Members::constants(vec![exists.into()]), if_unknown)
            }
            Test::Bits(test, operand) => {
                let mask = term(operand)?;
                let each = subject.present().map(|value| bits::holds(*test, value, &mask));
                or_if(if_unknown, || mask.is_unknown(), either(each))
            }
            Test::Literal(literal) => Filter::Const(subject.present().any(|value| literal.holds_for(value))),
            Test::AllMatch(tests) => self.all(tests, subject, unknowns)?,
            Test::Not(tests) => self.all(tests, subject, unknowns.opposite())?.negated(),
            Test::ElementIs(tests) => {
                let each =
                    subject.arrays().flatten().map(|item| self.all(tests, Subject::Element(item), unknowns));
                self.some_element(test, each, if_unknown)?
            }
            Test::ElementWith(filter) => {
                let items = subject.arrays().flatten().filter_map(as_fields);
                self.some_element(test, items.map(|item| self.filter(filter, &item, unknowns)), if_unknown)?
            }
            Test::Other(_) => return Err(Error::internal("it is no role's test")),
        })
    }

    /// Any unknown value in the test makes all of it unknown, even for an empty array.
    fn some_element(
        &self,
        test: &Test,
        elements: impl Iterator<Item = Result<Filter>>,
        if_unknown: bool,
    ) -> Result<Filter> {
        let mut branches = elements.collect::<Result<Vec<_>>>()?;
        let mut parts = Vec::new();
        test.walk_under(false, &mut |part, _| parts.push(part));
        for part in parts.into_iter().filter(|_| if_unknown) {
            branches.push(match part {
                Part::Path(_) => continue,
                Part::Operand(operand, expected) => match self.term(operand, &Document::new())? {
                    list if expected == Expected::List => Members::within(list, false).has_unknown(),
                    single => single.is_unknown(),
                },
                Part::Comparison(index) => {
                    let outcome = |if_unknown| self.comparison(&self.symbols.comparisons[index], if_unknown);
                    Filter::and([outcome(true)?, outcome(false)?.negated()])
                }
            });
        }
        Ok(either(branches))
    }

    fn comparison(&self, comparison: &Comparison, if_unknown: bool) -> Result<Filter> {
        if comparison.operands().into_iter().any(has_field) {
            return Ok(Filter::Const(if_unknown));
        }
        let [left, right] = comparison.operands().map(|operand| self.term(operand, &Document::new()));
        let if_unknown = if_unknown != comparison.negated;
        let holds = match (left?, right?) {
            (Term::Path(path), _) if comparison.subject == Asked::Mask => bits::is_mask(path),
            (left, right) if comparison.is_membership() => {
                intersect(Members::within(left, true), Members::within(right, false), if_unknown)
            }
            (Term::Constant(Bson::Null), own @ Term::Path(_))
            | (own @ Term::Path(_), Term::Constant(Bson::Null)) => own.is_unknown(),
            (left, right) => intersect(Members::of([left]), Members::of([right]), if_unknown),
        };
        Ok(if comparison.negated { holds.negated() } else { holds })
    }

    fn fields(&self, comparison: &FieldComparison, document: &Document, if_unknown: bool) -> Result<Filter> {
        if comparison.left.placeholders().chain(comparison.right.placeholders()).next().is_none() {
            return Ok(Filter::Const(comparison.resolved(self.slots)?.holds(document)));
        }
        let (left, right) = (self.term(&comparison.left, document)?, self.term(&comparison.right, document)?);
        let is_computed = [&left, &right].iter().any(|term| matches!(term, Term::Computed(_)));
        let test = match comparison.how {
            How::Equal | How::Compare(Comparator::Eq) if is_computed => {
                exactly_equal(left.expression(), right.expression())
            }
            How::In if matches!(right, Term::Computed(_)) => {
                let members =
                    bind("list", right.expression(), if_else(is_array("$$list"), "$$list", list![]));
                is_exactly_among(left.expression(), members)
            }
            How::In if is_computed => {
                let members = Members::within(right, false);
                return Ok(or_if(if_unknown, || members.has_unknown(), members.include(left.expression())));
            }
            How::Equal | How::Compare(Comparator::Eq) => {
                return Ok(intersect(Members::of([left]), Members::of([right]), if_unknown));
            }
            How::In => return Ok(intersect(Members::of([left]), Members::within(right, false), if_unknown)),
            How::Member => {
                return Ok(intersect(Members::within(left, true), Members::within(right, false), if_unknown));
            }
            How::Compare(comparator) | How::Order(comparator) => {
                is_ordered(left.expression(), comparator, right.expression())
            }
            How::Comparable => operators::are_comparable(left.expression(), right.expression()),
            How::Truthy => doc! { "$and" => list![left.expression()] },
        };
        let is_unknown = Filter::or([left.is_unknown(), right.is_unknown()]);
        Ok(or_if(
            if_unknown,
            || is_unknown.clone(),
            Filter::and([is_unknown.clone().negated(), passes(test)]),
        ))
    }

    fn term(&self, operand: &Value, document: &Document) -> Result<Term<'a>> {
        if operand.placeholders().next().is_none() {
            return Ok(Term::Constant(value_of(operand, document, self.slots)?.unwrap_or(Bson::Undefined)));
        }
        let is_missing = |term: &Term| matches!(term, Term::Constant(Bson::Undefined));
        Ok(match operand {
            Value::Placeholder(index) => Term::Path(&self.paths[index]),
            Value::Operation(operator, operands) => {
                let each = operands.iter().map(|one| Ok(self.term(one, document)?.null_if_unknown()));
                Term::Computed(operators::apply(*operator, each.collect::<Result<_>>()?, true))
            }
            Value::Array(items) => {
                let or_null = |term| if is_missing(&term) { Term::Constant(Bson::Null) } else { term };
                Term::Array(items.iter().map(|item| self.term(item, document).map(or_null)).try_collect()?)
            }
            Value::Doc(fields) => {
                let fields = fields.iter().map(|(key, value)| Ok((key.clone(), self.term(value, document)?)));
                Term::Object(fields.filter_ok(|(_, term)| !is_missing(term)).collect::<Result<_>>()?)
            }
            _ => return Err(Error::internal("it cannot hold a placeholder")),
        })
    }
}
