//! The operators of [`crate::value::operator`], for the server.
//!
//! The server folds constants even in a branch that is not taken. So whatever could fail reads its operand from a variable,
//! which is never folded.

use super::{
    all_of, any, bind, concatenated, filtered, if_else, is_array, is_exactly_among, negation, reduced, size,
};
use crate::value::operator::{CALENDAR, MOST_MONTHS, Operator, TOO_LARGE, Unit};
use crate::value::{MAX_SAFE_INTEGER, Value, doc, list};

const SAFE: i64 = MAX_SAFE_INTEGER as i64;
const NOW: &str = "$$NOW";

/// `operands` are expressions.
pub fn apply(operator: Operator, operands: Vec<Value>, is_collated: bool) -> Value {
    let unless_unknown = |test: Value, value: Value| if_else(test, value, Value::Null);
    let (a, b) = ("$$a", "$$b");
    let are_arrays = || all_of([is_array(a), is_array(b)]);
    let is_in_b = || is_exactly_among("$$this".into(), b.into());
    if let Some(folded) = from_now(operator, &operands) {
        return folded;
    }
    let body = match (operator, &operands[..]) {
        (Operator::IfNull, _) => return doc! { "$ifNull" => operands },
        (Operator::Known, [only]) => return only.clone(),
        (Operator::ToObjectId, [only]) => return converted(only, "objectId"),
        (Operator::List, _) => return apply(Operator::KnownMembers, vec![operands.into()], is_collated),
        (Operator::Known | Operator::KnownMembers | Operator::ToObjectId, _) => {
            if_else(if_else(is_array(a), doc! { "$in" => list![Value::Null, a] }, false), Value::Null, a)
        }
        (Operator::Add, _) => {
            let (first, second) = (add(millis(a), whole(b)), add(millis(b), whole(a)));
            doc! { "$ifNull" => list![sum("$add", "$subtract"), converted(first, "date"), converted(second, "date")] }
        }
        (Operator::Subtract, _) => {
            let less = |other| doc! { "$subtract" => list![millis(a), other] };
            doc! { "$ifNull" => list![sum("$subtract", "$add"), converted(less(whole(b)), "date"), less(millis(b))] }
        }
        (Operator::DateAdd(unit), _) => {
            let start = if_else(has_type(a, &["objectId"]), converted(a, "date"), a);
            bind("a", start, date_add(unit))
        }
        (Operator::Size, _) => unless_unknown(is_array(a), size(a)),
        (Operator::SetIsSubset, _) if is_collated => {
            unless_unknown(are_arrays(), negation(any(a.into(), negation(is_in_b()))))
        }
        (Operator::SetIsSubset, _) => unless_unknown(are_arrays(), doc! { "$setIsSubset" => list![a, b] }),
        (Operator::SetIntersection, _) if is_collated => {
            let longer = concatenated("$$value", list!["$$this"]);
            let step = if_else(is_exactly_among("$$this".into(), "$$value".into()), "$$value", longer);
            unless_unknown(are_arrays(), reduced(filtered(a, is_in_b()), list![], step))
        }
        (Operator::SetIntersection, _) => {
            let shared = doc! { "$setIntersection" => list![a, b] };
            unless_unknown(are_arrays(), doc! { "$sortArray" => doc! { "input" => shared, "sortBy" => 1 } })
        }
        (Operator::ToString, [only]) if only.get("$literal").is_some() => return text(only),
        (Operator::ToString, _) => text(&a.into()),
    };
    doc! { "$let" => doc! { "vars" => Value::object(["a", "b"].into_iter().zip(operands)), "in" => body } }
}

/// `$$NOW` and a fixed time, in a form that the server folds. It can then bound an index by it.
fn from_now(operator: Operator, operands: &[Value]) -> Option<Value> {
    let [Value::String(now), amount] = operands else { return None };
    let each = match operator {
        Operator::Add => 1,
        Operator::Subtract => -1,
        Operator::DateAdd(Unit::Milliseconds(each)) => each,
        _ => return None,
    };
    let by = amount.get("$literal")?.as_integer()?.checked_mul(each)?;
    (now == NOW && by.abs() <= SAFE).then(|| add(NOW.into(), number(by)))
}

/// Whether an order between the two means anything: neither is null or missing, and they have one type.
pub fn are_comparable(left: Value, right: Value) -> Value {
    let kind = |value: &str| {
        let is_nan = doc! { "$eq" => list![value, doc! { "$toDouble" => "NaN" }] };
        if_else(doc! { "$isNumber" => value }, is_nan, doc! { "$type" => value })
    };
    let tests =
        [doc! { "$eq" => list![kind("$$a"), kind("$$b")] }, doc! { "$gt" => list!["$$a", Value::Null] }];
    doc! { "$let" => doc! { "vars" => doc! { "a" => left, "b" => right }, "in" => all_of(tests) } }
}

pub fn has_type(value: impl Into<Value>, types: &[&str]) -> Value {
    doc! { "$in" => list![doc! { "$type" => list![value.into()] }, types.iter().copied().collect::<Value>()] }
}

fn number(n: i64) -> Value {
    Value::Number(n as f64)
}

fn add(a: Value, b: Value) -> Value {
    doc! { "$add" => list![a, b] }
}

fn converted(input: impl Into<Value>, to: &str) -> Value {
    doc! { "$convert" => doc! { "input" => input.into(), "to" => to, "onError" => Value::Null } }
}

fn is_between(value: impl Into<Value> + Copy, least: i64, most: i64) -> Value {
    all_of([("$gte", least), ("$lte", most)].map(|(by, end)| doc! { by => list![value.into(), number(end)] }))
}

/// A number as a long, unless it has a fraction.
pub fn integer(value: impl Into<Value> + Copy) -> Value {
    let is_whole = doc! { "$eq" => list![converted(value, "long"), value.into()] };
    if_else(is_whole, converted(value, "long"), Value::Null)
}

fn within(value: Value, least: i64, most: i64) -> Value {
    bind("n", value, if_else(is_between("$$n", least, most), "$$n", Value::Null))
}

fn whole(value: &str) -> Value {
    within(integer(value), -SAFE, SAFE)
}

fn time(value: impl Into<Value> + Copy) -> Value {
    if_else(has_type(value, &["date"]), converted(value, "long"), Value::Null)
}

fn millis(value: &str) -> Value {
    within(time(value), -SAFE, SAFE)
}

/// The sum or difference of two numbers, or null where servers could disagree on it.
fn sum(operator: &str, inverse: &str) -> Value {
    let (a, b, result) = ("$$a", "$$b", "$$result");
    let either_is = |name: &str| doc! { "$or" => list![has_type(a, &[name]), has_type(b, &[name])] };
    let gives = |operator: &str, x: &str, y: &str, z: &str| doc! { "$eq" => list![doc! { operator => list![x, y] }, z] };
    let gives_b =
        if operator == "$add" { gives(inverse, result, a, b) } else { gives(operator, a, result, b) };
    let are_small =
        all_of([negation(either_is("decimal")), is_between(a, -SAFE, SAFE), is_between(b, -SAFE, SAFE)]);
    let is_sound = all_of([
        doc! { "$gt" => list![result, Value::Number(-TOO_LARGE)] },
        doc! { "$lt" => list![result, Value::Number(TOO_LARGE)] },
        if_else(either_is("double"), are_small, all_of([gives(inverse, result, b, a), gives_b])),
    ]);
    let are_numbers = all_of([a, b].map(|value| doc! { "$isNumber" => value }));
    let computed = bind("result", doc! { operator => list![a, b] }, if_else(is_sound, result, Value::Null));
    if_else(are_numbers, computed, Value::Null)
}

fn date_add(unit: Unit) -> Value {
    let times = |each: i64, most: i64| {
        doc! { "$multiply" => list![within(integer("$$b"), -most / each.abs(), most / each.abs()), number(each)] }
    };
    let on_calendar = |date: Value| {
        let is_on = is_between("$$time", *CALENDAR.start(), *CALENDAR.end());
        bind("date", date, bind("time", time("$$date"), if_else(is_on, "$$date", Value::Null)))
    };
    match unit {
        Unit::Milliseconds(each) => {
            converted(add(millis("$$a"), converted(times(each, SAFE), "long")), "date")
        }
        // The server loses a second from a date before 1970 that has milliseconds, so those are added afterwards.
        Unit::Months(each) => {
            let modulo = |value: Value| doc! { "$mod" => list![value, 1000] };
            let rest = modulo(add(modulo(time("$$start")), 1000.into()));
            let moved = doc! { "$dateAdd" => doc! {
                "startDate" => converted(doc! { "$subtract" => list![time("$$start"), &rest] }, "date"),
                "unit" => "month",
                "amount" => times(each, MOST_MONTHS),
            } };
            bind("start", on_calendar("$$a".into()), add(on_calendar(moved), rest))
        }
    }
}

/// No part of it can fail, so it may be given a constant, and is then folded.
fn text(value: &Value) -> Value {
    let is_on_calendar = is_between(&time(value), *CALENDAR.start(), *CALENDAR.end());
    let is_as_it_is =
        doc! { "$or" => list![has_type(value, &["string", "objectId", "bool"]), is_on_calendar] };
    converted(if_else(is_as_it_is, value, integer(value)), "string")
}
