//! The operands of a role's tests for one document: constants, and values of the user.

use super::users::{Part, either, elements_at, is_among, is_array, is_null, passes};
use crate::expression::{self, any, filtered, if_else, if_null, is_exactly_among};
use crate::filter::evaluate::{Found, compares, or_null};
use crate::filter::fields::order_without_text;
use crate::filter::{Comparator, Filter, Test};
use crate::plan::emit::collation::is_in_force_for_filter;
use crate::value::order::{equal, intersect};
use crate::value::{Value, doc, list};
use bson::Bson;

pub enum Term<'p> {
    /// Undefined stands for a field that the document lacks.
    Constant(Bson),
    /// The user's value at this path.
    Path(&'p str),
    /// These two hold a path somewhere.
    Array(Vec<Term<'p>>),
    Object(Vec<(String, Term<'p>)>),
    /// An expression on the user. It takes care of its own unknowns.
    Computed(Value),
}

impl Term<'_> {
    fn paths(&self) -> Vec<&str> {
        match self {
            Term::Constant(_) | Term::Computed(_) => Vec::new(),
            Term::Path(path) => vec![path],
            Term::Array(items) => items.iter().flat_map(Term::paths).collect(),
            Term::Object(fields) => fields.iter().flat_map(|(_, term)| term.paths()).collect(),
        }
    }

    pub fn is_unknown(&self) -> Filter {
        Filter::or(self.paths().into_iter().map(|path| is_null(path, Part::Whole)))
    }

    pub fn expression(&self) -> Value {
        match self {
            Term::Constant(Bson::Undefined) => "$$REMOVE".into(),
            Term::Constant(value) => doc! { "$literal" => value },
            Term::Path(path) => format!("${path}").into(),
            Term::Computed(expression) => expression.clone(),
            Term::Array(items) => items.iter().map(Term::expression).collect(),
            Term::Object(fields) => Value::object(fields.iter().map(|(key, term)| (key, term.expression()))),
        }
    }

    /// An expression for whether none of the user's values in it is null.
    fn is_known(&self) -> Value {
        expression::all_of(self.paths().into_iter().map(|path| is_known(format!("${path}").into())))
    }

    /// As an operator takes it.
    pub fn null_if_unknown(&self) -> Value {
        if_else(self.is_known(), self.expression(), Value::Null)
    }

    /// Like every test here, it does not hold where the term is unknown.
    pub fn is_among(&self, values: &[Bson]) -> Filter {
        let is = |term: &Term, value: &Bson| term.is_among(std::slice::from_ref(value));
        let is_alike = |value: &Bson| match (self, value) {
            (Term::Constant(own), _) => Filter::Const(equal(own, value)),
            (Term::Array(own), Bson::Array(items)) if own.len() == items.len() => {
                Filter::and(own.iter().zip(items).map(|(term, item)| is(term, item)))
            }
            (Term::Object(own), Bson::Document(fields))
                if own.iter().map(|field| &field.0).eq(fields.keys()) =>
            {
                Filter::and(own.iter().zip(fields.values()).map(|((_, term), field)| is(term, field)))
            }
            _ => Filter::FALSE,
        };
        match self {
            Term::Path(path) => is_among(path, Part::Whole, values),
            _ => either(values.iter().map(is_alike)),
        }
    }

    /// As a query has it: `found` is less than the term, or the like, and of its type.
    pub fn bounds(&self, found: Found, comparator: Comparator) -> Filter {
        if let Term::Constant(own) = self {
            return Filter::Const(compares(found, comparator, own));
        }
        let value = or_null(found);
        let as_expression = |types: Value| {
            let has_type = doc! { "$in" => list![doc! { "$type" => list![self.expression()] }, types] };
            let is_beyond = is_ordered(doc! { "$literal" => value }, comparator, self.expression());
            Filter::and([self.is_unknown().negated(), passes(if_else(has_type, is_beyond, false))])
        };
        let of_same_type = match (self, value) {
            (_, Bson::String(_) | Bson::Symbol(_)) => as_expression(list!["string", "symbol"]),
            (_, Bson::Document(_)) => as_expression(list!["object"]),
            (_, Bson::Array(_)) => as_expression(list!["array"]),
            (_, Bson::Null | Bson::MinKey | Bson::MaxKey | Bson::RegularExpression(_)) => Filter::FALSE,
            (Term::Path(path), _) => {
                let is_beyond = Filter::field(path, Test::Compare(comparator.mirrored(), value.into()));
                Filter::and([is_beyond, is_array(path).negated()])
            }
            _ => Filter::FALSE,
        };
        let extremes =
            [Bson::MinKey, Bson::MaxKey].into_iter().filter(|key| compares(found, comparator, key));
        Filter::or([of_same_type, self.is_among(&extremes.collect::<Vec<_>>())])
    }
}

/// The members of a list.
#[derive(Default)]
pub struct Members<'p> {
    constants: Vec<Bson>,
    terms: Vec<Term<'p>>,
    /// The path of an array of the user's, and whether any other value there is a list of one.
    array: Option<(&'p str, bool)>,
}

impl<'p> Members<'p> {
    pub fn constants(constants: Vec<Bson>) -> Self {
        Members { constants, ..Members::default() }
    }

    pub fn of(terms: impl IntoIterator<Item = Term<'p>>) -> Self {
        let mut members = Members::default();
        for term in terms {
            match term {
                Term::Constant(value) => members.constants.push(value),
                open => members.terms.push(open),
            }
        }
        members
    }

    /// The elements of `list`. If that is no array it has none, unless it `may_stand_alone`.
    pub fn within(list: Term<'p>, may_stand_alone: bool) -> Self {
        match list {
            Term::Constant(Bson::Array(items)) => Members::constants(items),
            Term::Array(items) => Members::of(items),
            Term::Path(path) => Members { array: Some((path, may_stand_alone)), ..Members::default() },
            single => Members::of(may_stand_alone.then_some(single)),
        }
    }

    pub fn has_unknown(&self) -> Filter {
        let in_array = self
            .array
            .iter()
            .flat_map(|(path, _)| [Part::Whole, Part::Elements].map(|part| is_null(path, part)));
        Filter::or(self.terms.iter().map(Term::is_unknown).chain(in_array))
    }

    /// Whether the two have a known member in common.
    pub fn intersect(&self, other: &Members) -> Filter {
        if intersect(&self.constants, &other.constants) {
            return Filter::TRUE;
        }
        let share = |(own, others)| passes(any(own, is_exactly_among("$$this".into(), others)));
        let in_user = self.open_members().zip(other.open_members()).map(share);
        either(
            [self.has_open_among(&other.constants), other.has_open_among(&self.constants)]
                .into_iter()
                .chain(in_user),
        )
    }

    /// Whether the value of an expression is a known member.
    pub fn include(&self, value: Value) -> Filter {
        let lists: Value = [literal(&self.constants)].into_iter().chain(self.open_members()).collect();
        passes(is_exactly_among(value, doc! { "$concatArrays" => lists }))
    }

    /// Whether there is a member, and each known one is among the values.
    pub fn are_all_among(&self, values: &[Bson]) -> Filter {
        let Some((path, _)) = self.array else {
            let constants =
                self.constants.iter().map(|own| Filter::Const(values.iter().any(|value| equal(own, value))));
            let terms = self.terms.iter().map(|term| Filter::or([term.is_unknown(), term.is_among(values)]));
            let is_empty = self.constants.is_empty() && self.terms.is_empty();
            return Filter::and(constants.chain(terms).chain([Filter::Const(!is_empty)]));
        };
        let is_among_values = is_exactly_among("$$this".into(), literal(values));
        let has_other = passes(any(known(elements_at(path)), expression::negation(is_among_values)));
        let has_one = Filter::or([is_among(path, Part::Elements, values), self.has_unknown()]);
        Filter::and([has_one, has_other.negated()])
    }

    fn has_open_among(&self, values: &[Bson]) -> Filter {
        let in_array = self.array.map(|(path, may_stand_alone)| {
            let alone = values.iter().filter(|value| may_stand_alone && value.as_array().is_none());
            Filter::or([is_among(path, Part::Elements, values), is_among(path, Part::Whole, alone)])
        });
        Filter::or(self.terms.iter().map(|term| term.is_among(values)).chain(in_array))
    }

    /// An expression for the known members that depend on the user, if any do.
    fn open_members(&self) -> Option<Value> {
        if let Some((path, _)) = self.array {
            let value = format!("${path}");
            return Some(known(if_else(expression::is_array(&value), value.as_str(), list![&value])));
        }
        let if_known = |term: &Term| if_else(term.is_known(), list![term.expression()], list![]);
        (!self.terms.is_empty())
            .then(|| doc! { "$concatArrays" => self.terms.iter().map(if_known).collect::<Value>() })
    }
}

/// It fails where a collation could change the order.
pub fn is_ordered(left: Value, comparator: Comparator, right: Value) -> Value {
    order_without_text(left, comparator, right, is_in_force_for_filter())
}

fn is_known(value: Value) -> Value {
    doc! { "$ne" => list![if_null(value, Value::Null), Value::Null] }
}

fn known(values: Value) -> Value {
    filtered(values, is_known("$$this".into()))
}

fn literal(values: &[Bson]) -> Value {
    doc! { "$literal" => values.iter().collect::<Value>() }
}
