//! rolepipe's own fields, variables and placeholders, in places where they are plain text.

use super::mentions::{Mention, Operand};
use super::{Warning, shortened};

pub fn taken_as_text(mention: &Mention, at: &str) -> Option<Warning> {
    let message = match mention {
        Mention::Reference { path, in_element: true } => format!(
            "\"${}\" cannot be read under $elemMatch, so this comparison is unknown. Move it out of the $elemMatch",
            shortened(path)
        ),
        Mention::Name(path) | Mention::Reference { path, .. } => of_name(path)?,
        Mention::Text(text, operand) => of_text(text, operand)?,
        _ => return None,
    };
    Some(Warning::new("LITERAL_TEXT", at, message))
}

fn of_name(name: &str) -> Option<String> {
    let (before, placeholder) = name.split_once("%%")?;
    let holder = Some(before.trim_end_matches('.')).filter(|holder| !holder.is_empty()).unwrap_or("field");
    let [name, holder, placeholder] = [name, holder, placeholder].map(shortened);
    Some(format!(
        "\"{name}\" is a name as it stands: a placeholder cannot be part of one. Keep the keys in an array, and write \
         {{ \"{holder}\": \"%%{placeholder}\" }} in a filter"
    ))
}

fn of_text(text: &str, operand: &Operand) -> Option<String> {
    let starts_a_name = |rest: &str| rest.starts_with(|first: char| first.is_alphabetic() || first == '_');
    let has_placeholder = text.split("%%").skip(1).any(starts_a_name);
    if !has_placeholder && !text.starts_with('$') {
        return None;
    }
    let [text, field] = [text, operand.field].map(shortened);
    let working_form = if text.strip_prefix("$$").is_some_and(starts_a_name) {
        format!(
            "not a variable. Write {{ $expr: {{ $lt: [\"${field}\", \"$$NOW\"] }} }}, or put the value in the payload, as in \
             {{ \"{field}\": {{ $lt: \"%%now\" }} }} with now: new Date()"
        )
    } else if text.strip_prefix('$').is_some_and(starts_a_name) {
        let operator = if operand.negated { "$$ne" } else { "$$eq" };
        format!(
            "not a field. To compare two fields, write {{ {operator}: [\"${field}\", \"{text}\"] }}. For a value of the \
             payload, write a placeholder, as in \"%%user.id\""
        )
    } else if has_placeholder {
        "since a placeholder must be the whole string. Put the whole value in the payload, and write \"%%name\"".to_owned()
    } else {
        return None;
    };
    Some(format!("\"{text}\" is plain text here, {working_form}"))
}
