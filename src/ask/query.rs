//! Spells out a condition on users, so that it can use their indexes and is exact under any collation.

use super::users::{Listed, Part, is_array, passes, prefixes, stores_array};
use crate::expression::{self, all_of, any, any_of, if_else, is_exactly_among, negation};
use crate::filter::fields::order_without_text;
use crate::filter::{Comparator, Filter, Test};
use crate::judge::stored::holds_text;
use crate::plan::emit::collation::is_in_force_for_filter;
use crate::value::order::ValueSet;
use crate::value::{Value, doc, list};
use bson::Bson;

pub fn spelled_out(condition: &Filter) -> Filter {
    condition.substitute(&|leaf| Listed::of(leaf).map(|listed| listed.spelled_out()))
}

/// The elements of the user's array, or else none.
pub fn elements_at(path: &str) -> Value {
    let value = format!("${path}");
    if_else(expression::is_array(&value), value.as_str(), list![])
}

/// It fails where a collation could change the order.
pub fn is_ordered(left: Value, comparator: Comparator, right: Value) -> Value {
    order_without_text(left, comparator, right, is_in_force_for_filter())
}

impl Listed<'_> {
    fn spelled_out(&self) -> Filter {
        let values =
            self.values.iter().filter_map(|v| if let Value::Stored(v) = v { Some(&**v) } else { None });
        let (mut plain, mut strings, mut others) = (Vec::new(), Vec::new(), Vec::new());
        for value in values.collect::<ValueSet>().values() {
            match value {
                Bson::String(text) if !text.contains('\0') => strings.push(*value),
                _ if value.as_array().is_some() || holds_text(value) => others.push(*value),
                _ => plain.push(*value),
            }
        }
        let items = || match self.part {
            Part::Whole => list![format!("${}", self.path)],
            Part::Elements => elements_at(self.path),
        };
        let is_string = any_of([negation(is_in_force_for_filter()), any(items(), is_spelled_in(&strings))]);
        let is_other =
            any(items(), is_exactly_among("$$this".into(), doc! { "$literal" => as_list(&others) }));
        Filter::or([
            self.query(&plain),
            Filter::and([self.query(&strings), passes(is_string)]),
            Filter::and([could_be_among(self.path, others), passes(is_other)]),
        ])
    }

    /// For values that are no arrays. It is exact under the simple collation.
    fn query(&self, values: &[&Bson]) -> Filter {
        let is_among = |path: &str| {
            Filter::and([Filter::field(path, Test::In(as_list(values))), is_array(path).negated()])
        };
        if self.part == Part::Whole || values.is_empty() {
            return is_among(self.path);
        }
        let through = |(depth, array): (usize, &str)| {
            let test = match self.path.get(array.len() + 1..) {
                Some(rest) => Test::ElementWith(Box::new(is_among(rest))),
                None => Test::ElementIs(vec![Test::In(as_list(values))]),
            };
            let earlier = Filter::or(prefixes(self.path).take(depth).map(stores_array));
            Filter::and([Filter::field(array, test), earlier.negated()])
        };
        Filter::or(prefixes(self.path).enumerate().map(through))
    }
}

fn as_list(values: &[&Bson]) -> Value {
    Value::from(&values.iter().copied().cloned().collect::<Bson>())
}

/// A looser test, for an index. An array that a dotted path has gathered is not stored, but its first value is.
fn could_be_among(path: &str, mut values: Vec<&Bson>) -> Filter {
    let mut is_gathered_empty = false;
    let mut next = 0;
    while let Some(value) = values.get(next).copied().filter(|_| path.contains('.')) {
        is_gathered_empty |= value.as_array().is_some_and(Vec::is_empty);
        values.extend(value.as_array().and_then(|items| items.first()));
        next += 1;
    }
    let is_missing =
        Filter::and([Filter::Const(is_gathered_empty), Filter::field(path, Test::Exists(false.into()))]);
    Filter::or([Filter::field(path, Test::In(as_list(&values))), is_missing])
}

/// Whether `$$this` is one of the strings, byte for byte. One text is far cheaper to send than a pattern for each.
fn is_spelled_in(strings: &[&Bson]) -> Value {
    let all: String =
        strings.iter().filter_map(|one| one.as_str()).flat_map(|one| ["\0", one]).chain(["\0"]).collect();
    let place = |text: Value, part: Value| doc! { "$indexOfBytes" => list![text, part] };
    let is_in_text = all_of([
        doc! { "$lt" => list![place("$$this".into(), "\0".into()), 0] },
        doc! { "$gte" => list![place(all.into(), doc! { "$concat" => list!["\0", "$$this", "\0"] }), 0] },
    ]);
    if_else(doc! { "$eq" => list![doc! { "$type" => "$$this" }, "string"] }, is_in_text, false)
}
