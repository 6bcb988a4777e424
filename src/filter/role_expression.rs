//! Reads a role's `$expr` into the filter tree. It allows only what cannot fail on any document.

use super::fields::{FieldComparison, How};
use super::symbols::{Symbols, role_value};
use super::{Comparator, Filter};
use crate::budget::Weigh;
use crate::error::{Code, Result, child, unknown};
use crate::path;
use crate::value::Value;

const INVALID: Code = Code::InvalidConfig;
const OPERATORS: [&str; 11] =
    ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$and", "$or", "$not", "$literal"];
/// A condition that stands as an operand is spelled out for true and for false.
const HEAVIEST: usize = 20_000;

/// The filter that holds where the expression is true.
pub fn condition(expression: &Value, at: &str, symbols: &mut Symbols) -> Result<Filter> {
    let Some((operator, operands)) = operation(expression) else {
        return Ok(FieldComparison::filter(How::Truthy, term(expression, at, symbols)?, Value::Null));
    };
    let at = &child(at, operator);
    let operands = operands.as_array().unwrap_or(std::slice::from_ref(operands));
    let place = |index: usize| format!("{at}[{index}]");
    let mut conditions = || {
        let each = operands.iter().enumerate();
        each.map(|(index, one)| condition(one, &place(index), symbols)).collect::<Result<Vec<_>>>()
    };
    let how = match operator {
        "$and" => return conditions().map(Filter::and),
        "$or" => return conditions().map(Filter::or),
        "$not" if operands.len() == 1 => return Ok(Filter::and(conditions()?).negated()),
        "$not" => return Err(INVALID.at(at, "expected one operand")),
        "$ne" => How::Compare(Comparator::Eq),
        "$in" => How::In,
        _ => How::Compare(
            Comparator::named(operator)
                .ok_or_else(|| INVALID.at(at, unknown("operator", operator, OPERATORS)))?,
        ),
    };
    let [left, right] = operands else { return Err(INVALID.at(at, "expected [left, right]")) };
    let (lefts, rights) =
        (possible_values(left, &place(0), symbols)?, possible_values(right, &place(1), symbols)?);
    let pairs = lefts.iter().flat_map(|left| rights.iter().map(move |right| (left, right)));
    let compared = Filter::or(pairs.map(|((if_left, left), (if_right, right))| {
        let may_be_list = matches!(right, Value::Array(_) | Value::Placeholder(_) | Value::Field(_));
        let test = if how == How::In && !may_be_list {
            Filter::FALSE
        } else {
            FieldComparison::filter(how, left.clone(), right.clone())
        };
        Filter::and([if_left.clone(), if_right.clone(), test])
    }));
    if lefts.len() + rights.len() > 2 && compared.weight() > HEAVIEST {
        return Err(INVALID.at(at, "too many conditions are nested as operands; join them with $and and $or"));
    }
    Ok(if operator == "$ne" { compared.negated() } else { compared })
}

fn operation(expression: &Value) -> Option<(&str, &Value)> {
    match expression.as_doc()?.as_slice() {
        [(operator, operands)] if operator.starts_with('$') && operator != "$literal" => {
            Some((operator, operands))
        }
        _ => None,
    }
}

/// The values that an operand can have, each with the filter under which it does.
fn possible_values(operand: &Value, at: &str, symbols: &mut Symbols) -> Result<Vec<(Filter, Value)>> {
    if operation(operand).is_none() {
        return Ok(vec![(Filter::TRUE, term(operand, at, symbols)?)]);
    }
    let holds = condition(operand, at, symbols)?;
    Ok(vec![(holds.clone(), true.into()), (holds.negated(), false.into())])
}

fn term(operand: &Value, at: &str, symbols: &mut Symbols) -> Result<Value> {
    match operand {
        Value::String(text) if text == "$$NOW" => Ok(Value::Now),
        Value::String(text) if text.starts_with("$$") => Err(INVALID.at(at, unknown("variable", text, ["$$NOW"]))),
        Value::String(text) if text.starts_with('$') => match path::fault(&text[1..]) {
            None if !text.contains('\0') => Ok(Value::Field(text[1..].to_owned())),
            fault => Err(INVALID.at(at, fault.unwrap_or("a field path cannot hold NUL"))),
        },
        Value::Array(_) => operand.try_map(|item| term(item, at, symbols)),
        Value::Doc(fields) => match fields.as_slice() {
            [(key, constant)] if key == "$literal" => role_value(constant, at, symbols),
            _ if fields.iter().any(|(key, _)| key.contains('.') || path::fault(key).is_some()) => {
                Err(INVALID.at(at, "expected one operator, or an object of plain names. No operator can stand inside a value"))
            }
            _ => operand.try_map(|field| term(field, at, symbols)),
        },
        constant => role_value(constant, at, symbols),
    }
}
