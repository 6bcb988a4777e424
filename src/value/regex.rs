//! A caller's regular expressions. One is refused only for what every supported server refuses: 6.0 has PCRE 1, and the
//! later ones an older PCRE 2 than ours. The server judges the rest.

use super::{Kind, Slot, Value};
use crate::error::{Code, Result};
use pcre2::bytes::RegexBuilder;

/// A RegExp that could be malformed. What is sent is still the slot's value.
#[derive(Clone, Debug, PartialEq)]
pub struct Regex {
    pub slot: Slot,
    pub source: String,
    pub flags: String,
}

pub const FLAGS: &str = "imsxu";

/// PCRE 2 finds this lookbehind too long once it has parsed the whole pattern, and stops there. To compile a short
/// pattern can take it milliseconds.
const PARSE_ONLY: &str = "(?<=a*)|";

/// PCRE 2's error codes for what no version of PCRE accepts.
#[rustfmt::skip]
const FAULTS: [(i32, &str); 19] = [
    (101, "it ends with a backslash"),
    (102, "it ends with \\c"),
    (104, "the numbers of a {} quantifier are out of order"),
    (105, "a number in a {} quantifier is too large"),
    (106, "a [ is not closed"),
    (108, "a range in a character class is out of order"),
    (109, "a quantifier has nothing to repeat"),
    (111, "an unknown character follows (?"),
    (112, "a POSIX class stands outside a character class"),
    (113, "POSIX collating elements are not supported"),
    (114, "a ( is not closed"),
    (118, "a comment is not closed"),
    (122, "a ) closes nothing"),
    (130, "a POSIX class is unknown"),
    (137, "PCRE has no \\F, \\L, \\l, \\N{name}, \\U or \\u"),
    (141, "an unknown character follows (?P"),
    (142, "a group's name is not closed"),
    (146, "a \\p or \\P is malformed"),
    (147, "a Unicode property is unknown"),
];

/// For `{ $regex, $options }` in a filter.
pub fn check_operator(pattern: &Value, options: Option<&Value>, at: &str) -> Result<()> {
    check_operands(pattern, options, "$", at)
}

/// For the operand of `$regexMatch`, `$regexFind` or `$regexFindAll`, where its pattern and options are constants.
pub fn check_expression(operand: &Value, at: &str) -> Result<()> {
    fn constant(value: &Value) -> Option<&Value> {
        match value {
            Value::Doc(_) => value.get("$literal"),
            Value::String(text) if text.starts_with('$') => None,
            _ => Some(value),
        }
    }
    let options = operand.get("options").map_or(Some(&Value::Null), constant);
    match operand.get("regex").and_then(constant).zip(options) {
        None | Some((Value::Null, _)) => Ok(()),
        Some((pattern, Value::Null)) => check_operands(pattern, None, "", at),
        Some((pattern, options)) => check_operands(pattern, Some(options), "", at),
    }
}

/// A filter writes a `prefix` before the names of the two, and an expression does not.
fn check_operands(pattern: &Value, options: Option<&Value>, prefix: &str, at: &str) -> Result<()> {
    if pattern.as_str().is_none() && !pattern.is_kind(Kind::Regex) {
        return Err(Code::InvalidQuery.at(at, format!("expected {prefix}regex to be a string or a RegExp")));
    }
    match options.map_or(Some(""), Value::as_str) {
        Some(options) => check(pattern, options, at),
        None => Err(Code::InvalidQuery.at(at, format!("expected {prefix}options to be a string"))),
    }
}

/// For the `pattern` and `patternProperties` of a `$jsonSchema`, at any depth.
pub fn check_schema(schema: &Value, at: &str) -> Result<()> {
    if let Some(schemas) = schema.as_array() {
        return schemas.iter().try_for_each(|inner| check_schema(inner, at));
    }
    for (keyword, value) in schema.fields() {
        match keyword.as_str() {
            "pattern" => check(value, "", at)?,
            "properties" | "patternProperties" | "dependencies" => {
                for (name, inner) in value.fields() {
                    if keyword == "patternProperties" {
                        check(&name.into(), "", at)?;
                    }
                    check_schema(inner, at)?;
                }
            }
            "enum" => {}
            _ => check_schema(value, at)?,
        }
    }
    Ok(())
}

/// For a RegExp, or a string that stands for a pattern.
pub fn check(pattern: &Value, options: &str, at: &str) -> Result<()> {
    let (source, own_flags) = match pattern {
        Value::String(source) => (source.as_str(), ""),
        Value::Regex(regex) => (regex.source.as_str(), regex.flags.as_str()),
        _ => ("", ""),
    };
    let flags = [own_flags, options].concat();
    let fault = if !own_flags.is_empty() && !options.is_empty() {
        Some("it has flags in two places")
    } else if !flags.chars().all(|flag| FLAGS.contains(flag)) {
        Some("its flags can only be i, m, s, x and u")
    } else if source.contains('\0') {
        Some("it holds NUL")
    } else {
        syntax_fault(source, flags.contains('x'))
    };
    let refuse =
        |fault| Err(Code::InvalidQuery.at(at, format!("the regular expression is malformed: {fault}")));
    fault.map_or(Ok(()), refuse)
}

fn syntax_fault(source: &str, is_extended: bool) -> Option<&'static str> {
    if depends_on_version(source) {
        return None;
    }
    let error =
        RegexBuilder::new().utf(true).extended(is_extended).build(&[PARSE_ONLY, source].concat()).err()?;
    FAULTS.iter().find(|(code, _)| *code == error.code()).map(|(_, fault)| *fault)
}

/// PCRE 1 has the option `(?X)`, and does not take these characters for white space. `{,2}` and `{ 1 }` are
/// quantifiers to our PCRE, and text to the servers'.
fn depends_on_version(source: &str) -> bool {
    let runs_after = |start, is_part: fn(char) -> bool| {
        source.split(start).skip(1).map(move |rest| &rest[..rest.find(|c| !is_part(c)).unwrap_or(0)])
    };
    source.contains(['\u{85}', '\u{200e}', '\u{200f}', '\u{2028}', '\u{2029}'])
        || runs_after("(?", |c| c.is_ascii_alphabetic() || c == '-').any(|options| options.contains('X'))
        || runs_after("{", |c| c.is_ascii_digit() || ", \t".contains(c))
            .any(|bounds| bounds.starts_with(',') || bounds.contains([' ', '\t']))
}
