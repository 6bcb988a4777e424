//! Reads a role's `$expr` into the filter tree. It allows only what cannot fail on any document.

use super::fields::{FieldComparison, How};
use super::symbols::{Symbols, role_value};
use super::{Comparator, Filter};
use crate::budget::Weigh;
use crate::error::{Code, Result, child, each, unknown};
use crate::path;
use crate::value::Value;
use crate::value::operator::{Operator, Unit};

const INVALID: Code = Code::InvalidConfig;
const CONDITIONS: [&str; 10] = ["$eq", "$ne", "$gt", "$gte", "$lt", "$lte", "$in", "$and", "$or", "$not"];
#[rustfmt::skip]
const COMPUTING: [&str; 11] = [
    "$add", "$subtract", "$dateAdd", "$dateSubtract", "$size", "$ifNull", "$setIsSubset", "$setIntersection", "$toString",
    "$toObjectId", "$literal",
];
const UNITS: [(&str, Unit); 9] = [
    ("year", Unit::Months(12)),
    ("quarter", Unit::Months(3)),
    ("month", Unit::Months(1)),
    ("week", Unit::Milliseconds(604_800_000)),
    ("day", Unit::Milliseconds(86_400_000)),
    ("hour", Unit::Milliseconds(3_600_000)),
    ("minute", Unit::Milliseconds(60_000)),
    ("second", Unit::Milliseconds(1000)),
    ("millisecond", Unit::Milliseconds(1)),
];
/// A condition that stands as an operand is spelled out for true and for false.
const HEAVIEST: usize = 20_000;
/// Each operator takes several of the levels that the server allows an expression.
const MOST_NESTED: usize = 8;

pub struct RoleExpression<'a> {
    pub symbols: &'a mut Symbols,
    /// `$$OLD` or `$$DOC`, where one may be read.
    pub outer: Option<&'a str>,
}

impl RoleExpression<'_> {
    /// The filter that holds where the expression is true.
    pub fn condition(&mut self, expression: &Value, at: &str) -> Result<Filter> {
        let Some((operator, operands)) = operation(expression).filter(|_| is_condition(expression)) else {
            return Ok(compared(How::Truthy, self.term(expression, at)?, Value::Null));
        };
        let at = &child(at, operator);
        let operands = listed(operands);
        let mut conditions = || each(operands, at, |one, at| self.condition(one, at));
        let how = match operator {
            "$and" => return conditions().map(Filter::and),
            "$or" => return conditions().map(Filter::or),
            "$not" if operands.len() == 1 => return Ok(Filter::and(conditions()?).negated()),
            "$not" => return Err(INVALID.at(at, "expected one operand")),
            "$in" => How::In,
            _ => How::Compare(Comparator::named(operator).unwrap_or(Comparator::Eq)),
        };
        let [left, right] = operands else { return Err(INVALID.at(at, "expected [left, right]")) };
        let lefts = self.possible_values(left, &format!("{at}[0]"))?;
        let rights = self.possible_values(right, &format!("{at}[1]"))?;
        let pairs = lefts.iter().flat_map(|left| rights.iter().map(move |right| (left, right)));
        let filter = Filter::or(pairs.map(|((if_left, left), (if_right, right))| {
            Filter::and([if_left.clone(), if_right.clone(), compared(how, left.clone(), right.clone())])
        }));
        if lefts.len() + rights.len() > 2 && filter.weight() > HEAVIEST {
            let message = "too many conditions are nested as operands; join them with $and and $or";
            return Err(INVALID.at(at, message));
        }
        Ok(if operator == "$ne" { filter.negated() } else { filter })
    }

    /// The values that an operand can have, each with the filter under which it does.
    fn possible_values(&mut self, operand: &Value, at: &str) -> Result<Vec<(Filter, Value)>> {
        if !is_condition(operand) {
            return Ok(vec![(Filter::TRUE, self.term(operand, at)?)]);
        }
        let holds = self.condition(operand, at)?;
        Ok(vec![(holds.clone(), true.into()), (holds.negated(), false.into())])
    }

    fn term(&mut self, operand: &Value, at: &str) -> Result<Value> {
        if let Some((operator, operands)) = operation(operand) {
            let computed = self.computed(operator, operands, &child(at, operator))?;
            if depth(&computed) > MOST_NESTED {
                return Err(
                    INVALID.at(at, format!("at most {MOST_NESTED} operations can build on one another"))
                );
            }
            return Ok(computed);
        }
        match operand {
            Value::String(text) if text == "$$NOW" => Ok(Value::Now),
            Value::String(text) if text.starts_with("$$") => match text.split_once('.') {
                Some((variable, field)) if Some(variable) == self.outer => field_path(field, at).map(Value::Outer),
                _ => Err(INVALID.at(at, self.wrong_variable(text))),
            },
            Value::String(text) if text.starts_with('$') => field_path(&text[1..], at).map(Value::Field),
            Value::Array(items) => {
                let items = items.iter().map(|item| self.term(item, at)).collect::<Result<Vec<_>>>()?;
                Ok(if items.iter().any(is_computed) { Value::Operation(Operator::List, items) } else { items.into() })
            }
            Value::Doc(fields) => match fields.as_slice() {
                [(key, constant)] if key == "$literal" => role_value(constant, at, self.symbols),
                _ => operand.try_map(|field| self.term(field, at)).and_then(|object| {
                    match is_computed(&object) || fields.iter().any(|(key, _)| key.contains('.') || path::fault(key).is_some()) {
                        true => Err(INVALID.at(at, "expected one operator, or an object of plain names. No operator can stand inside an object")),
                        false => Ok(object),
                    }
                }),
            },
            constant => role_value(constant, at, self.symbols),
        }
    }

    fn wrong_variable(&self, text: &str) -> String {
        match path::root(text) {
            variable if Some(variable) == self.outer => {
                format!("name a field of it, as in \"{variable}.status\"")
            }
            "$$OLD" => "$$OLD is the document before an update, so only after can read it".to_owned(),
            "$$DOC" => {
                "$$DOC is the document that gets the role, so only targetFilter can read it".to_owned()
            }
            _ => unknown("variable", text, ["$$NOW"].into_iter().chain(self.outer)),
        }
    }

    fn computed(&mut self, operator: &str, given: &Value, at: &str) -> Result<Value> {
        // Those that take any number of operands take them two at a time.
        let (operator, counts) = match operator {
            "$dateAdd" => return self.date_add(given, 1, at),
            "$dateSubtract" => return self.date_add(given, -1, at),
            "$add" => (Operator::Add, 2..=MOST_NESTED),
            "$subtract" => (Operator::Subtract, 2..=2),
            "$size" => (Operator::Size, 1..=1),
            "$ifNull" => (Operator::IfNull, 2..=MOST_NESTED),
            "$setIsSubset" => (Operator::SetIsSubset, 2..=2),
            "$setIntersection" => (Operator::SetIntersection, 2..=MOST_NESTED),
            "$toString" => (Operator::ToString, 1..=1),
            "$toObjectId" => (Operator::ToObjectId, 1..=1),
            _ if CONDITIONS.contains(&operator) => {
                return Err(INVALID.at(at, "a condition cannot stand inside a value, or be computed with"));
            }
            _ => {
                let known = CONDITIONS.iter().chain(&COMPUTING);
                return Err(INVALID.at(at, unknown("operator", operator, known)));
            }
        };
        let mut operands = each(listed(given), at, |one, at| self.term(one, at))?;
        if !counts.contains(&operands.len()) {
            let wanted = match counts.end() {
                1 => "one operand",
                2 => "two operands",
                most => &format!("2 to {most} operands"),
            };
            return Err(INVALID.at(at, format!("expected {wanted}")));
        }
        let is_from_payload = |operand: &Value| operand.placeholders().next().is_some();
        Ok(match operator {
            Operator::IfNull => {
                // What is unknown stays so, and a null that the payload gives last is unknown too.
                let end = operands.iter().position(Value::may_be_unknown).unwrap_or(operands.len() - 1);
                let mut last = Value::from(operands.drain(end..).next());
                if is_from_payload(&last) && !is_computed(&last) {
                    last = Value::Operation(Operator::Known, vec![last]);
                }
                if end == 0 { last } else { Value::Operation(operator, [operands, vec![last]].concat()) }
            }
            _ if operands.len() == 1 => Value::Operation(operator, operands),
            _ => {
                let takes_sets = matches!(operator, Operator::SetIsSubset | Operator::SetIntersection);
                let checked = operands.into_iter().map(|one| match one {
                    Value::Placeholder(_) | Value::Operation(Operator::IfNull, _)
                        if takes_sets && is_from_payload(&one) =>
                    {
                        Value::Operation(Operator::KnownMembers, vec![one])
                    }
                    other => other,
                });
                checked.reduce(|so_far, next| Value::Operation(operator, vec![so_far, next])).into()
            }
        })
    }

    fn date_add(&mut self, given: &Value, sign: i64, at: &str) -> Result<Value> {
        given.require_properties(INVALID, at, &["startDate", "unit", "amount", "timezone"])?;
        if given.get("timezone").is_some_and(|zone| zone.as_str() != Some("UTC")) {
            return Err(INVALID.at(&child(at, "timezone"), "a role counts days and months in UTC"));
        }
        let required = |key| given.get(key).ok_or_else(|| INVALID.at(&child(at, key), "it is required"));
        let name = required("unit")?.as_str().unwrap_or_default();
        let Some((_, unit)) = UNITS.iter().find(|(known, _)| *known == name) else {
            return Err(INVALID.at(&child(at, "unit"), unknown("unit", name, UNITS.map(|(name, _)| name))));
        };
        let unit = match unit {
            Unit::Months(count) => Unit::Months(sign * count),
            Unit::Milliseconds(count) => Unit::Milliseconds(sign * count),
        };
        let mut term = |key| self.term(required(key)?, &child(at, key));
        Ok(Value::Operation(Operator::DateAdd(unit), vec![term("startDate")?, term("amount")?]))
    }
}

/// A comparison of plain operands means what it means to the server. Any other can be unknown.
fn compared(how: How, left: Value, right: Value) -> Filter {
    const EQUAL: How = How::Compare(Comparator::Eq);
    let is_typed =
        |side: &Value| side.contains(&|part| matches!(part, Value::Outer(_) | Value::Operation(..)));
    let may_be_list = matches!(
        right,
        Value::Array(_) | Value::Placeholder(_) | Value::Field(_) | Value::Outer(_) | Value::Operation(..)
    );
    match (how, &right) {
        (How::Compare(order), _) if how != EQUAL && (is_typed(&left) || is_typed(&right)) => {
            let known = FieldComparison::filter(How::Comparable, left.clone(), right.clone());
            return Filter::if_known(known, FieldComparison::filter(How::Order(order), left, right));
        }
        (How::In, Value::Operation(Operator::List, members)) => {
            return Filter::or(members.iter().map(|member| compared(EQUAL, left.clone(), member.clone())));
        }
        _ => {}
    }
    let is_not_null =
        |side: &Value| FieldComparison::filter(How::Compare(Comparator::Gt), side.clone(), Value::Null);
    let known =
        Filter::and([&left, &right].into_iter().filter(|side| side.may_be_unknown()).map(is_not_null));
    let can_hold = how != How::In || may_be_list;
    Filter::if_known(known, if can_hold { FieldComparison::filter(how, left, right) } else { Filter::FALSE })
}

fn operation(expression: &Value) -> Option<(&str, &Value)> {
    match expression.as_doc()?.as_slice() {
        [(operator, operands)] if operator.starts_with('$') && operator != "$literal" => {
            Some((operator, operands))
        }
        _ => None,
    }
}

fn is_condition(expression: &Value) -> bool {
    operation(expression).is_some_and(|(operator, _)| CONDITIONS.contains(&operator))
}

fn is_computed(term: &Value) -> bool {
    term.contains(&|part| matches!(part, Value::Operation(..)))
}

fn depth(term: &Value) -> usize {
    let Value::Operation(_, operands) = term else { return 0 };
    1 + operands.iter().map(depth).max().unwrap_or(0)
}

fn listed(operands: &Value) -> &[Value] {
    operands.as_array().unwrap_or(std::slice::from_ref(operands))
}

fn field_path(field: &str, at: &str) -> Result<String> {
    match path::fault(field) {
        None if !field.contains('\0') => Ok(field.to_owned()),
        fault => Err(INVALID.at(at, fault.unwrap_or("a field path cannot hold NUL"))),
    }
}
