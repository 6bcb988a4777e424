//! Tests of a document's bits, against a mask that the user has.

use super::terms::Term;
use super::users::{elements_at, is_array, passes};
use crate::expression::operators::{has_type, integer};
use crate::expression::{all_of, any, any_of, if_else, negation};
use crate::filter::bits::{Bits, is_set, positions};
use crate::filter::{Filter, Test};
use crate::value::{Value, doc, list};
use bson::Bson;

/// Holds for the users whose value [`positions`] would take as a mask.
pub fn is_mask(path: &str) -> Filter {
    let is_whole = |value: &str| {
        all_of([has_type(value, &["int", "long", "double"]), doc! { "$gte" => list![integer(value), 0] }])
    };
    let is_position = all_of([is_whole("$$this"), doc! { "$lte" => list!["$$this", i32::MAX] }]);
    let mask = format!("${path}");
    passes(if_else(
        doc! { "$isArray" => &mask },
        negation(any(mask.as_str().into(), negation(is_position))),
        is_whole(&mask),
    ))
}

/// For the users whose value is a mask.
pub fn holds(test: Bits, value: &Bson, mask: &Term) -> Filter {
    let path = match mask {
        Term::Path(path) if is_set(value, 0).is_some() => path,
        Term::Constant(mask) => {
            return Filter::Const(positions(mask).is_some_and(|all| test.holds_for(value, &all)));
        }
        _ => return Filter::FALSE,
    };
    // One such bit among the mask's makes "any" hold, and "all" fail. From `end` on, all bits are alike.
    let decides = |position: &u32| is_set(value, *position) == Some(test.is_set != test.is_all);
    let end = if let Bson::Binary(data) = value { (8 * data.bytes.len() as u32).max(63) } else { 63 };
    let deciding: Value = (0..end).filter(decides).map(u64::from).collect();
    let is_beyond = all_of([decides(&end).into(), doc! { "$gte" => list!["$$this", u64::from(end)] }]);
    let is_deciding =
        any_of([doc! { "$in" => list!["$$this", doc! { "$literal" => &deciding }] }, is_beyond]);
    let in_number = Filter::field(path, Test::Bits(Bits { is_all: false, is_set: true }, deciding));
    let names_one = Filter::or([
        Filter::and([in_number, is_array(path).negated()]),
        passes(any(elements_at(path), is_deciding)),
    ]);
    if test.is_all { names_one.negated() } else { names_one }
}
