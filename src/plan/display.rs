//! The parts of a plan as short text. A value shows as `?`, unless it is null or a boolean: the payload's are slots
//! anyway, and a caller's may be as private.

use super::node::ByKeys;
use super::window::{Count, Window};
use crate::access::Access;
use crate::filter::fields::How;
use crate::filter::{Comparator, Filter, RelationId, Test};
use crate::mask::Mask;
use crate::value::Value;
use itertools::{Itertools, chain};

/// Of a list of conditions or fields. Those at its end are kept, since the roles' come after the caller's.
const MOST_LISTED: usize = 8;

/// A key from the payload is a value too.
pub fn without_key(text: &str, key: &str) -> String {
    let key = escaped(key);
    let (mut shown, mut start) = (String::new(), 0);
    for (at, _) in text.match_indices(&key) {
        if !text[..at].ends_with(|last: char| last.is_alphanumeric() || last == '#')
            && !text[at + key.len()..].starts_with(char::is_alphanumeric)
        {
            shown.extend([&text[start..at], "?"]);
            start = at + key.len();
        }
    }
    shown + &text[start..]
}

/// A field's name could otherwise forge a line.
pub fn escaped(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// Relations are numbered, since two can differ in their `targetFilter` alone.
pub fn number(id: RelationId) -> String {
    format!("#{}", id.0 + 1)
}

pub fn relation_text(access: &Access, id: RelationId) -> String {
    format!("{} ({})", number(id), access.relation(id).config.label())
}

pub fn filter_text(filter: &Filter) -> String {
    let each = |parts: &[Filter], word| shortened(parts.iter().map(grouped).collect()).join(word);
    match filter {
        Filter::Const(value) => value.to_string(),
        Filter::And(parts) => each(parts, " and "),
        Filter::Or(parts) => each(parts, " or "),
        Filter::Not(inner) => format!("not {}", grouped(inner)),
        Filter::Field(field, test) => format!("{field} {}", test_text(test)),
        Filter::Fields(comparison) => {
            let (left, right) = (value_text(&comparison.left), value_text(&comparison.right));
            match comparison.how {
                How::Equal => format!("{left} = {right}"),
                How::Member | How::In => format!("{left} in {right}"),
                How::Comparable => format!("{left} has the type of {right}"),
                How::Compare(comparator) | How::Order(comparator) => {
                    format!("{left} {} {right}", sign_of(comparator))
                }
                How::Truthy => left,
            }
        }
        Filter::Related(id) => number(*id),
        Filter::Opaque(opaque) => opaque.operator.clone(),
        Filter::Comparison(_) | Filter::IfKnown(_) => "?".to_owned(),
    }
}

fn grouped(filter: &Filter) -> String {
    let text = filter_text(filter);
    if matches!(filter, Filter::And(_) | Filter::Or(_)) { format!("({text})") } else { text }
}

pub fn by_keys(by: &ByKeys) -> String {
    let relations = joined(by.relations.iter().copied().map(number));
    match &by.field {
        Some(field) => format!(" by {field} in the keys of {relations}"),
        None if by.is_whole_collection() => String::new(),
        None => format!(" if {relations} holds"),
    }
}

fn test_text(test: &Test) -> String {
    let (operator, value) = match test {
        Test::Compare(comparator, value) => (sign_of(*comparator), value),
        Test::Ne(value) => ("!=", value),
        Test::Exists(value) | Test::Size(value) => (test.operator(), value),
        Test::Not(tests) => return format!("not {}", joined(tests.iter().map(test_text))),
        _ => return format!("{} ...", test.operator()),
    };
    format!("{operator} {}", value_text(value))
}

fn sign_of(comparator: Comparator) -> &'static str {
    match comparator {
        Comparator::Eq => "=",
        Comparator::Gt => ">",
        Comparator::Gte => ">=",
        Comparator::Lt => "<",
        Comparator::Lte => "<=",
    }
}

/// Not even the form of an array or an object is shown, since it may be the payload's.
fn value_text(value: &Value) -> String {
    match value {
        Value::Null => "null".to_owned(),
        Value::Bool(value) => value.to_string(),
        Value::Field(field) => field.clone(),
        Value::Outer(field) => format!("the document's {field}"),
        Value::Operation(operator, operands) => {
            format!("{}({})", operator.name().unwrap_or_default(), joined(operands.iter().map(value_text)))
        }
        Value::Now => "now".to_owned(),
        _ => "?".to_owned(),
    }
}

pub fn window_text(Window { sort, skip, limit }: &Window) -> String {
    let count = |count: &Count| match count.slot {
        None => count.known.to_string(),
        Some(_) if count.known == 0 => "?".to_owned(),
        Some(_) => format!("{} and more", count.known),
    };
    let key = |(field, direction): &(String, Value)| {
        if direction.as_integer() == Some(1) { field.clone() } else { format!("{field} desc") }
    };
    let sort = (!sort.is_empty()).then(|| format!("sort {}", joined(sort.iter().map(key))));
    let skip = (!skip.is_zero()).then(|| format!("skip {}", count(skip)));
    let limit = limit.map(|limit| format!("limit {}", count(&limit)));
    chain!(sort, skip, limit).join("; ")
}

pub fn mask_text(mask: &Mask) -> String {
    let field = |(name, field): (String, &Mask)| match field.is_partial() {
        true if mask.shows_rest => format!("parts of {name} ({})", mask_text(field)),
        true => format!("{name} ({})", mask_text(field)),
        false if field.shows_rest == mask.shows_rest => format!("not {name}"),
        false => name,
    };
    let named = joined(mask.exceptions.iter().map(|(name, own)| field((crate::path::spelled(&[name]), own))));
    match mask.shows_rest {
        true if named.is_empty() => "all fields".to_owned(),
        true => format!("without {named}"),
        false => format!("only {named}"),
    }
}

pub fn joined(parts: impl Iterator<Item = String>) -> String {
    shortened(parts.collect()).join(", ")
}

fn shortened(mut parts: Vec<String>) -> Vec<String> {
    if parts.len() > MOST_LISTED {
        let left_out = MOST_LISTED / 2 - 1..parts.len() - MOST_LISTED / 2;
        parts.splice(left_out.clone(), [format!("... {} more ...", left_out.len())]);
    }
    parts
}
