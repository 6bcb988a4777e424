//! `$regex`, `$type` and `$mod` in a role. They take literals, so each is checked and prepared once.

use super::{Filter, Test};
use crate::error::{Code, Result, unknown};
use crate::value::order::{as_i64, truncated};
use crate::value::{Fields, Value, list, regex};
use bson::Bson;
use pcre2::bytes::{Regex, RegexBuilder};

pub const OPERATORS: [&str; 3] = ["$regex", "$type", "$mod"];

#[rustfmt::skip]
const TYPES: [(&str, u8); 21] = [
    ("double", 1), ("string", 2), ("object", 3), ("array", 4), ("binData", 5), ("undefined", 6), ("objectId", 7),
    ("bool", 8), ("date", 9), ("null", 10), ("regex", 11), ("dbPointer", 12), ("javascript", 13), ("symbol", 14),
    ("javascriptWithScope", 15), ("int", 16), ("timestamp", 17), ("long", 18), ("decimal", 19), ("minKey", 255),
    ("maxKey", 127),
];
const NUMBER_TYPES: [u8; 4] = [1, 16, 18, 19];
/// The server's limit, in bytes.
const LONGEST_PATTERN: usize = 16_000;

#[derive(Clone, Debug)]
pub struct LiteralTest {
    /// As a query has it.
    pub operators: Fields,
    check: Check,
}

#[derive(Clone, Debug)]
enum Check {
    /// The server matches with PCRE too.
    Pattern {
        regex: Regex,
        flags: String,
    },
    Types(Vec<u8>),
    Remainder {
        divisor: i64,
        remainder: i64,
    },
}

impl PartialEq for LiteralTest {
    fn eq(&self, other: &Self) -> bool {
        self.operators == other.operators
    }
}

pub fn starts_a_name(text: &str) -> bool {
    text.starts_with(|first: char| first.is_alphabetic() || first == '_')
}

/// Whether a placeholder seems to be meant anywhere in the text.
pub fn has_placeholder(text: &str) -> bool {
    text.split("%%").skip(1).any(starts_a_name)
}

fn text_of(operand: &Bson) -> &str {
    match operand {
        Bson::RegularExpression(regex) => regex.pattern.as_str(),
        other => other.as_str().unwrap_or_default(),
    }
}

impl LiteralTest {
    /// `options` is the `$options` beside the operator.
    pub fn new(operator: &str, operand: &Bson, options: Option<&Value>, at: &str) -> Result<LiteralTest> {
        let items = operand.as_array().map_or(std::slice::from_ref(operand), Vec::as_slice);
        let made = match operator {
            _ if items.iter().map(text_of).any(has_placeholder) => {
                Err(format!("{operator} takes a literal, and no placeholder"))
            }
            "$regex" => pattern(operand, options),
            "$type" => types(items),
            _ => remainder(items),
        };
        made.map_err(|problem| Code::InvalidConfig.at(at, problem))
    }

    pub fn holds_for(&self, value: &Bson) -> bool {
        match (&self.check, value) {
            // As on the server, a match that takes too many steps is none.
            (Check::Pattern { regex, .. }, Bson::String(text) | Bson::Symbol(text)) => {
                regex.is_match(text.as_bytes()).unwrap_or(false)
            }
            (Check::Pattern { regex, flags }, Bson::RegularExpression(stored)) => {
                stored.pattern.as_str() == regex.as_str() && stored.options.as_str() == flags
            }
            (Check::Pattern { .. }, _) => false,
            (Check::Types(types), _) => types.contains(&(value.element_type() as u8)),
            (Check::Remainder { divisor, remainder }, _) => {
                truncated(value).is_some_and(|number| number.wrapping_rem(*divisor) == *remainder)
            }
        }
    }
}

fn pattern(operand: &Bson, options: Option<&Value>) -> Result<LiteralTest, String> {
    let options =
        options.map(|options| options.as_str().ok_or("expected $options to be a string")).transpose()?;
    let (source, flags) = match (operand, options) {
        (Bson::String(source), _) => (source.as_str(), options.unwrap_or_default()),
        (Bson::RegularExpression(regex), None) => (regex.pattern.as_str(), regex.options.as_str()),
        (Bson::RegularExpression(regex), Some(flags)) if regex.options.is_empty() => {
            (regex.pattern.as_str(), flags)
        }
        _ => return Err("expected a string or a RegExp, with its flags in one place".to_owned()),
    };
    if !flags.chars().all(|flag| regex::FLAGS.contains(flag)) {
        return Err("the flags of $regex are i, m, s and x".to_owned());
    }
    if source.len() > LONGEST_PATTERN || source.contains('\0') {
        return Err("a pattern cannot hold NUL, or be longer than 16,000 bytes".to_owned());
    }
    let mut builder = RegexBuilder::new();
    builder.utf(true).caseless(flags.contains('i')).multi_line(flags.contains('m'));
    builder.dotall(flags.contains('s')).extended(flags.contains('x'));
    let regex = builder.build(source).map_err(|error| error.to_string())?;
    let options = (!flags.is_empty()).then(|| ("$options".to_owned(), flags.into()));
    let operators = [("$regex".to_owned(), source.into())].into_iter().chain(options).collect();
    Ok(LiteralTest { operators, check: Check::Pattern { regex, flags: flags.to_owned() } })
}

/// Holds where the field has a value of one of these types.
pub fn of_types(field: &str, names: &[&str]) -> Filter {
    let test = types(&Vec::from_iter(names.iter().copied().map(Bson::from)));
    test.map_or(Filter::FALSE, |test| Filter::field(field, Test::Literal(Box::new(test))))
}

fn types(given: &[Bson]) -> Result<LiteralTest, String> {
    let (mut names, mut codes) = (Vec::new(), Vec::new());
    for one in given {
        let is_meant = |(name, code): &&(&str, u8)| {
            one.as_str() == Some(name) || as_i64(one) == Some((*code as i8).into())
        };
        let (name, own) = match TYPES.iter().find(is_meant) {
            Some((name, code)) => (*name, std::slice::from_ref(code)),
            None if one.as_str() == Some("number") => ("number", &NUMBER_TYPES[..]),
            None => {
                let known = TYPES.iter().map(|(name, _)| *name).chain(["number"]);
                let name = one.as_str().map_or_else(|| one.to_string(), str::to_owned);
                return Err(unknown("type", &name, known));
            }
        };
        names.push(Value::from(name));
        codes.extend(own);
    }
    if names.is_empty() {
        return Err("expected at least one type".to_owned());
    }
    Ok(LiteralTest { operators: vec![("$type".to_owned(), names.into())], check: Check::Types(codes) })
}

fn remainder(given: &[Bson]) -> Result<LiteralTest, String> {
    let whole = |number: &Bson| i32::try_from(as_i64(number)?).ok();
    match given.iter().map(whole).collect::<Vec<_>>()[..] {
        [Some(divisor), Some(remainder)] if divisor != 0 => Ok(LiteralTest {
            operators: vec![("$mod".to_owned(), list![divisor, remainder])],
            check: Check::Remainder { divisor: divisor.into(), remainder: remainder.into() },
        }),
        _ => {
            Err("expected [divisor, remainder]: whole numbers of 32 bits, and a divisor other than 0".into())
        }
    }
}
