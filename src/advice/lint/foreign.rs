//! Names and values that are not ordinary, and what to write in their place.

use super::ordinary::{is_ordinary_pattern, is_word, odd_in_path, odd_in_text};
use super::shortened;
use super::vocabulary::{expansion, is_variable, marked_operator, names_user, operator};
use crate::config::Policy;
use crate::value::Value;
use bson::Bson;
use itertools::Itertools;

pub const CONSTANT_CONDITION: &str = "$expr takes text or an object without operators as true, for every document. Write a \
    comparison, as in { $eq: [\"$owner\", \"%%user.id\"] }";
pub const SYMBOL_KEY: &str =
    "a symbol as a key is left out, with its value. Write an operator as a string, as in $or or $ne";

pub fn of_collection(name: &str) -> Option<String> {
    let odd = odd_in_path(name)?;
    Some(format!(
        "\"{}\" is one collection's name as it stands, and {odd:?} has no meaning in it. Write each collection's \
         own name, as db.collection() takes it",
        shortened(name)
    ))
}

fn not_an_operator(name: &str, ours: &str) -> String {
    format!("\"{}\" is a field's name here, not an operator. Write {ours}", shortened(name))
}

/// For a field that must equal an object, or a list of them.
pub fn as_operator(name: &str) -> Option<String> {
    operator(name).map(|ours| not_an_operator(name, ours))
}

pub fn of_name(path: &str) -> Option<String> {
    if let Some((name, ours)) = path.split('.').find_map(|name| Some((name, marked_operator(name)?))) {
        return Some(not_an_operator(name, ours));
    }
    let odd = odd_in_path(path);
    if odd.is_none() && !is_variable(path) {
        return None;
    }
    let path = shortened(path);
    let remedy = match odd {
        None => "Name a field of the document by its own path, and test the user as in { $$eq: [\"%%user.role\", \"admin\"] }".to_owned(),
        Some('*' | '[') if !plain_path(&path).is_empty() => format!(
            "Write \"{}\": a path covers all that is below it, and reaches every element of an array. The only \
             wildcard is a whole part * in a key of fields, for the keys of an object. A filter cannot test every key",
            plain_path(&path)
        ),
        Some('*') => "It is no wildcard here. Name each field, or set the role's document for all of them".to_owned(),
        Some('%') if path.starts_with('%') => "Operators start with $, and a placeholder such as \"%%user.id\" is a \
             value. Work out anything else beforehand, and put it in the payload".to_owned(),
        Some('{' | '$' | ':') => "Write a key from the payload as one whole part of a path, as in \"members.{%%user.id}\"".to_owned(),
        Some(odd) => format!("{odd:?} has no meaning in it. Write one field's path, with dots between its names, as in \"profile.email\""),
    };
    Some(format!("\"{path}\" is a name as it stands. {remedy}"))
}

/// Without its wildcards and positions.
fn plain_path(path: &str) -> String {
    let names = path.split(['.', '[', ']']).map(|name| name.trim_matches(['\'', '"']));
    let is_plain =
        |name: &&str| name.contains(|one: char| !one.is_ascii_digit()) && odd_in_path(name).is_none();
    names.filter(is_plain).join(".")
}

/// For a `"$name"` in a comparison, without its `$`.
pub fn of_reference(path: &str) -> Option<String> {
    let remedy = if path.chars().all(|one| one.is_ascii_digit() || ".,".contains(one)) {
        "For the text, write it under $literal in $expr".to_owned()
    } else if path.starts_with(['{', '(']) {
        use_placeholder(path)
    } else {
        return of_name(path);
    };
    Some(format!("\"${0}\" reads a field named \"{0}\" here. {remedy}", shortened(path)))
}

/// Without its `%%`.
pub fn of_placeholder(path: &str) -> Option<String> {
    let remedy = expansion(path).map(str::to_owned).or_else(|| {
        let odd = odd_in_path(path)?;
        Some(format!(
            "{odd:?} has no meaning in it. Write only names and dots, as in \"%%user.teams.0\", and put a value that \
             must be worked out in the payload"
        ))
    })?;
    Some(format!("\"%%{}\" is a path into the payload as it stands. {remedy}", shortened(path)))
}

pub fn of_text(policy: &Policy, text: &str, is_listed: bool) -> Option<String> {
    let is_payload_path =
        || text.contains('.') && policy.symbols.placeholders.iter().any(|path| path == text);
    let no_wildcards = "There are no wildcards or patterns in a value. Write { $regex: /^start/ }, or { $exists: true } for any value";
    let remedy = match odd_in_text(text) {
        // Lists of permissions often hold one for "all".
        None if text == "*" && !is_listed => {
            format!("{no_wildcards}. If \"*\" itself is stored, write {{ $in: [\"*\"] }}")
        }
        _ if is_variable(text) || names_user(text) || is_payload_path() => use_placeholder(text),
        None => return None,
        Some('*' | '^') => no_wildcards.to_owned(),
        Some('%') if text.ends_with('%') => no_wildcards.to_owned(),
        Some('$') if text.starts_with("$.") || text.starts_with("$[") => {
            "To read a field of the document, write its dotted path as \"$a.b\" in $expr or $$eq".to_owned()
        }
        Some('<') if text.ends_with('>') => use_placeholder(text),
        Some('<' | '>' | '=' | '!' | '&' | '|') => {
            "Write a condition with operators, as in { $ne: \"%%user.id\" } or { $gte: 18 }".to_owned()
        }
        Some(_) => use_placeholder(text),
    };
    Some(format!("\"{}\" is plain text here. {remedy}", shortened(text)))
}

/// It quotes the path that the text wraps, where that is all there is to it.
fn use_placeholder(text: &str) -> String {
    let inner = text.trim_matches(|one| !is_word(one));
    let is_path = !inner.is_empty() && inner.chars().all(|one| is_word(one) || one == '.');
    let path = if is_path && !is_variable(inner) && !text.ends_with("()") { inner } else { "user.id" };
    format!(
        "For a value of the payload, write a placeholder as the whole string, as in \"%%{}\"",
        shortened(path)
    )
}

pub fn of_pattern(policy: &Policy, pattern: &Value) -> Option<String> {
    let source = match pattern.slot().and_then(|slot| policy.constants.get(slot.index)) {
        Some(Bson::RegularExpression(regex)) => regex.pattern.as_str(),
        _ => pattern.as_str()?,
    };
    if source.starts_with("/^") || source.trim_end_matches(char::is_lowercase).ends_with("$/") {
        return Some(format!(
            "the slashes are part of the pattern \"{}\". Write it without quotes, as a RegExp",
            shortened(source)
        ));
    }
    (!is_ordinary_pattern(source)).then(|| {
        format!(
            "nothing is filled into the pattern /{}/. Keep that part in a field of its own, and compare it with a \
             placeholder, as in {{ tenant: \"%%user.tenant\" }}",
            shortened(source)
        )
    })
}

/// One word may be a field's name, as `in` is beside `out`. So it counts only where all are operators.
pub fn of_object(fields: &[(String, Value)]) -> Option<String> {
    // Prisma's `mode` and `path` modify the operator beside them.
    let names =
        || fields.iter().map(|(name, _)| name).filter(|name| !matches!(name.as_str(), "mode" | "path"));
    as_operator(names().next().filter(|_| names().all(|name| operator(name).is_some()))?)
}
