//! Reads a query document into the filter tree.

use super::bits::{self, Bits};
use super::comparison::Comparison;
use super::fields::{has_field, with_fields};
use super::keys::parts_of;
use super::literal::{self, LiteralTest};
use super::role_expression::RoleExpression;
use super::symbols::{Symbols, intern, role_value};
use super::{Comparator, Filter, Opaque, Test};
use crate::error::{Code, Error, Result, child, each, unknown};
use crate::expression::reads::Reads;
use crate::path;
use crate::value::slots::{NO_SLOTS, Slots};
use crate::value::{Fields, Kind, Value, regex};
use bson::Bson;

const LOGICAL: [&str; 3] = ["$and", "$or", "$nor"];
const ROLE_TOP_LEVEL: [&str; 5] = ["$$eq", "$$ne", "$$in", "$$nin", "$expr"];
const CALLER_TOP_LEVEL: [&str; 5] = ["$expr", "$text", "$jsonSchema", "$comment", "$sampleRate"];
const TESTS: [&str; 13] = [
    "$eq",
    "$ne",
    "$gt",
    "$gte",
    "$lt",
    "$lte",
    "$in",
    "$nin",
    "$exists",
    "$all",
    "$size",
    "$elemMatch",
    "$not",
];
/// A role may use the first seven too.
#[rustfmt::skip]
const CALLER_TESTS: [&str; 11] = [
    "$regex", "$type", "$mod", "$bitsAllSet", "$bitsAllClear", "$bitsAnySet", "$bitsAnyClear",
    "$geoWithin", "$geoIntersects", "$near", "$nearSphere",
];

/// Reads the conditions of roles: a closed set of operators, with placeholders.
pub struct RoleSyntax<'a> {
    pub symbols: Symbols,
    /// The data behind the config's slots.
    pub constants: &'a [Bson],
    pub is_strict: bool,
}

impl RoleSyntax<'_> {
    /// `outer` is the variable by which it may read another document.
    pub fn filter(&mut self, filter: &Value, at: &str, outer: Option<&str>) -> Result<Filter> {
        filter.require_usable(Code::InvalidConfig, at)?;
        Parser { outer, ..self.parser() }.filter(filter, at)
    }

    /// As `$elemMatch` takes it.
    pub fn element_test(&mut self, condition: &Value, at: &str) -> Result<Test> {
        condition.require_usable(Code::InvalidConfig, at)?;
        Parser { has_strict_keys: true, ..self.parser() }.element_test(condition, at)
    }

    fn parser(&mut self) -> Parser<'_> {
        let (symbols, constants, has_strict_keys) = (Some(&mut self.symbols), self.constants, self.is_strict);
        Parser { symbols, constants, has_strict_keys, outer: None, in_element: false }
    }
}

/// A caller's filter: every query operator that can be made safe, and `%%` is ordinary text.
pub fn caller_filter(filter: &Value, at: &str) -> Result<Filter> {
    filter.require_usable(Code::InvalidQuery, at)?;
    Parser::default().filter(filter, at)
}

/// A caller's condition on array elements, as `$elemMatch` and `$pull` take it.
pub fn caller_element_test(condition: &Value, at: &str) -> Result<Test> {
    condition.require_usable(Code::InvalidQuery, at)?;
    Parser::default().element_test(condition, at)
}

#[derive(Default)]
struct Parser<'a> {
    /// Present for a role's filter.
    symbols: Option<&'a mut Symbols>,
    /// The data behind the slots of a role's filter.
    constants: &'a [Bson],
    outer: Option<&'a str>,
    /// `{%%path}` in a path is a key from the payload. Otherwise it could be literal text too.
    has_strict_keys: bool,
    in_element: bool,
}

impl Parser<'_> {
    fn is_role(&self) -> bool {
        self.symbols.is_some()
    }

    fn invalid(&self, at: &str, message: impl Into<String>) -> Error {
        if self.is_role() { Code::InvalidConfig } else { Code::InvalidQuery }.at(at, message)
    }

    fn expected(&self, at: &str, wanted: &str) -> Error {
        self.invalid(at, format!("expected {wanted}"))
    }

    fn filter(&mut self, filter: &Value, at: &str) -> Result<Filter> {
        let fields = filter.as_doc().ok_or_else(|| self.expected(at, "a filter object"))?;
        let parts = fields.iter().map(|(key, value)| self.clause(key, value, &child(at, key)));
        Ok(Filter::and(parts.collect::<Result<Vec<_>>>()?))
    }

    fn clause(&mut self, key: &str, value: &Value, at: &str) -> Result<Filter> {
        if !key.starts_with('$') {
            return self.field(key, value, at);
        }
        if LOGICAL.contains(&key) {
            let items = value.as_array().filter(|items| !items.is_empty());
            let items = items.ok_or_else(|| self.expected(at, "a non-empty array of filters"))?;
            let parts = each(items, at, |item, at| self.filter(item, at))?;
            return Ok(match key {
                "$and" => Filter::and(parts),
                "$or" => Filter::or(parts),
                _ => Filter::or(parts).negated(),
            });
        }
        let others: &[&str] = if self.is_role() { &ROLE_TOP_LEVEL } else { &CALLER_TOP_LEVEL };
        if TESTS.contains(&key) {
            let message = format!("{key} belongs under a field, as in {{ field: {{ {key}: ... }} }}");
            return Err(self.invalid(at, message));
        }
        if !others.contains(&key) {
            return Err(self.unknown_operator(key, at, LOGICAL.iter().chain(others)));
        }
        let Some(symbols) = self.symbols.as_mut() else { return opaque(key, value, at) };
        if key == "$expr" {
            return match self.in_element {
                true => Err(Code::InvalidConfig.at(at, "$expr cannot be used on an array element")),
                false => RoleExpression { symbols, outer: self.outer }.condition(value, at),
            };
        }
        let comparison = Comparison::new(key, with_fields(&role_value(value, at, symbols)?), at)?;
        if comparison.operands().into_iter().any(has_field) && !self.in_element {
            return Ok(comparison.into_filter());
        }
        Ok(Filter::Comparison(intern(&mut symbols.comparisons, comparison)))
    }

    fn unknown_operator<'k>(&self, key: &str, at: &str, known: impl Iterator<Item = &'k &'k str>) -> Error {
        if key == "$where" && !self.is_role() {
            return Code::UnsafeQuery.at(at, "$where runs JavaScript on the server, which is refused");
        }
        self.invalid(at, unknown("operator", key, known))
    }

    fn field(&mut self, field: &str, condition: &Value, at: &str) -> Result<Filter> {
        if let Some(fault) = path::fault(field) {
            return Err(self.invalid(at, fault));
        }
        if self.is_role() && field.starts_with("%%") {
            let message = "a placeholder cannot be a field name; compare it with $$eq or $$in";
            return Err(self.invalid(at, message));
        }
        let tests = match operators(condition) {
            Some(fields) => self.tests(fields, at)?,
            None => vec![self.implicit_test(condition, at)?],
        };
        let with_keys = self.symbols.as_mut().map(|symbols| parts_of(field, symbols).join("."));
        let Some(with_keys) = with_keys.filter(|with_keys| with_keys != field) else {
            return Ok(self.on_field(field, tests));
        };
        let keyed = self.on_field(&with_keys, tests.clone());
        if self.has_strict_keys {
            return Ok(keyed);
        }
        // An older config may mean the braces as literal text. Where the two readings differ, the test is unknown,
        // so it never grants.
        let both = [self.on_field(field, tests), keyed.clone()];
        Ok(Filter::if_known(Filter::or([Filter::and(both.clone()), Filter::or(both).negated()]), keyed))
    }

    /// A test of bits can be unknown, which only a filter can say.
    fn on_field(&mut self, field: &str, tests: Vec<Test>) -> Filter {
        Filter::and(tests.into_iter().map(|test| match (test, self.symbols.as_mut()) {
            (Test::Bits(bits, operand), Some(symbols)) => bits.filter(field, operand, symbols),
            (Test::Not(tests), _) if tests.iter().any(tests_bits) => self.on_field(field, tests).negated(),
            (test, _) => Filter::field(field, test),
        }))
    }

    fn mask(&mut self, value: &Value, at: &str) -> Result<Value> {
        let given = self.operand(value, at)?;
        if let Value::Placeholder(_) = given {
            return Ok(given);
        }
        let mask = Slots { config: self.constants, ..NO_SLOTS }.resolve(&given).ok();
        let positions = mask.as_ref().and_then(bits::positions);
        let wanted = "a whole number, 0 or more, a list of positions, binary data or a placeholder";
        Ok(positions.ok_or_else(|| self.expected(at, wanted))?.into_iter().map(u64::from).collect())
    }

    fn implicit_test(&mut self, value: &Value, at: &str) -> Result<Test> {
        let value = self.operand(value, at)?;
        check_if_regex(&value, at)?;
        Ok(match value.is_kind(Kind::Regex) {
            true => Test::Other(vec![("$regex".to_owned(), value)]),
            false => Test::Compare(Comparator::Eq, value),
        })
    }

    fn tests(&mut self, fields: &Fields, at: &str) -> Result<Vec<Test>> {
        let modifies = |key: &str, operator: &str| match key {
            "$options" => operator == "$regex",
            "$maxDistance" | "$minDistance" => operator.starts_with("$near"),
            _ => false,
        };
        let mut tests = Vec::new();
        for (key, value) in fields {
            let at = &child(at, key);
            let modifiers = || fields.iter().filter(|(other, _)| modifies(other, key));
            let options = || modifiers().next().map(|(_, options)| options);
            if !self.is_role() && CALLER_TESTS.contains(&key.as_str()) {
                if key == "$regex" {
                    regex::check_operator(value, options(), at)?;
                }
                let own = (key.clone(), value.clone());
                tests.push(Test::Other([own].into_iter().chain(modifiers().cloned()).collect()));
            } else if literal::OPERATORS.contains(&key.as_str()) {
                let operand = Slots { config: self.constants, ..NO_SLOTS }.resolve(value)?;
                tests.push(Test::Literal(Box::new(LiteralTest::new(key, &operand, options(), at)?)));
            } else if !fields.iter().any(|(operator, _)| modifies(key, operator)) {
                tests.push(self.test(key, value, at)?);
            }
        }
        Ok(tests)
    }

    fn test(&mut self, operator: &str, value: &Value, at: &str) -> Result<Test> {
        if let Some(comparator) = Comparator::named(operator) {
            return Ok(Test::Compare(comparator, self.operand(value, at)?));
        }
        if let Some(bits) = Bits::named(operator) {
            return Ok(Test::Bits(bits, self.mask(value, at)?));
        }
        Ok(match operator {
            "$ne" => Test::Ne(self.operand(value, at)?),
            "$in" => Test::In(self.list(value, at)?),
            "$nin" => Test::Nin(self.list(value, at)?),
            "$all" => self.all(value, at)?,
            "$elemMatch" => self.element_test(value, at)?,
            "$size" => match self.operand(value, at)? {
                size @ Value::Placeholder(_) => Test::Size(size),
                size if size.is_kind(Kind::Count) => Test::Size(size),
                size if size.as_count().is_some_and(|n| n <= i32::MAX as u64) => Test::Size(size),
                _ => return Err(self.expected(at, "a whole number, 0 or more")),
            },
            "$exists" => match self.operand(value, at)? {
                wanted @ (Value::Bool(_) | Value::Placeholder(_)) => Test::Exists(wanted),
                Value::Number(n) => Test::Exists(Value::Bool(n != 0.0)),
                _ => return Err(self.expected(at, "true or false")),
            },
            "$not" => match operators(value) {
                Some(fields) => Test::Not(self.tests(fields, at)?),
                None if value.is_kind(Kind::Regex) => Test::Not(vec![self.implicit_test(value, at)?]),
                None => return Err(self.expected(at, "an object of operators, as in { $not: { $gt: 1 } }")),
            },
            _ => {
                let extra: &[&str] = if self.is_role() { &CALLER_TESTS[..7] } else { &CALLER_TESTS };
                return Err(self.unknown_operator(operator, at, TESTS.iter().chain(extra)));
            }
        })
    }

    fn list(&mut self, value: &Value, at: &str) -> Result<Value> {
        match self.operand(value, at)? {
            list @ (Value::Array(_) | Value::Placeholder(_)) => {
                list.as_array().into_iter().flatten().try_for_each(|item| check_if_regex(item, at))?;
                Ok(list)
            }
            _ => Err(self.expected(at, "an array")),
        }
    }

    fn all(&mut self, value: &Value, at: &str) -> Result<Test> {
        let items = value.as_array().unwrap_or_default();
        if items.iter().all(|item| operators(item).is_none()) {
            return Ok(Test::All(self.list(value, at)?));
        }
        let tests = items.iter().enumerate().map(|(i, item)| match item.as_doc().map(Vec::as_slice) {
            Some([(key, condition)]) if key == "$elemMatch" => {
                self.element_test(condition, &format!("{at}[{i}].$elemMatch"))
            }
            _ => Err(self.expected(at, "either values or { $elemMatch } objects")),
        });
        Ok(Test::AllMatch(tests.collect::<Result<_>>()?))
    }

    fn element_test(&mut self, condition: &Value, at: &str) -> Result<Test> {
        let is_filter = |first: &str| is_clause(first) || (self.is_role() && first == "$expr");
        if let Some(fields) = operators(condition).filter(|fields| !is_filter(&fields[0].0)) {
            let tests = self.tests(fields, at)?;
            if tests.iter().any(tests_bits) {
                let message = "test bits on the field itself, which tests each element of an array";
                return Err(self.invalid(at, message));
            }
            return Ok(Test::ElementIs(tests));
        }
        let was_in_element = std::mem::replace(&mut self.in_element, true);
        let filter = self.filter(condition, at)?;
        self.in_element = was_in_element;
        if let Some(opaque) = filter.opaques().next() {
            return Err(self.invalid(at, format!("{} cannot be used on an array element", opaque.operator)));
        }
        Ok(Test::ElementWith(Box::new(filter)))
    }

    fn operand(&mut self, value: &Value, at: &str) -> Result<Value> {
        self.symbols.as_mut().map_or_else(|| Ok(value.clone()), |symbols| role_value(value, at, symbols))
    }
}

/// The fields of an object that the server reads as operators: its first key decides.
pub fn operators(value: &Value) -> Option<&Fields> {
    let is_operator = |key: &str| key.starts_with('$') && !matches!(key, "$ref" | "$id" | "$db");
    value.as_doc().filter(|fields| fields.first().is_some_and(|(key, _)| is_operator(key)))
}

/// Whether `$elemMatch` takes an object that starts with this operator as a filter on an element's fields.
pub fn is_clause(operator: &str) -> bool {
    LOGICAL.contains(&operator) || operator.starts_with("$$")
}

fn tests_bits(test: &Test) -> bool {
    matches!(test, Test::Bits(..)) || matches!(test, Test::Not(tests) if tests.iter().any(tests_bits))
}

fn check_if_regex(value: &Value, at: &str) -> Result<()> {
    if value.is_kind(Kind::Regex) { regex::check(value, "", at) } else { Ok(()) }
}

fn opaque(operator: &str, operand: &Value, at: &str) -> Result<Filter> {
    if operator == "$jsonSchema" {
        regex::check_schema(operand, at)?;
    }
    let reads = match operator {
        "$expr" => Reads::of(operand, at)?,
        "$text" | "$jsonSchema" => Reads { whole_document: true, ..Reads::default() },
        // It cannot fail, but it must be drawn once for each visible document.
        "$sampleRate" => Reads { can_fail: true, ..Reads::default() },
        _ => Reads::default(),
    };
    Ok(Filter::Opaque(Box::new(Opaque { operator: operator.to_owned(), operand: operand.clone(), reads })))
}
