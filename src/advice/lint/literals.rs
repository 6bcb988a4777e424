//! rolepipe's own fields, variables and placeholders, in places where they are plain text.

use super::shortened;
use crate::filter::keys::written_parts;
use crate::filter::literal::{has_placeholder, starts_a_name};

pub fn of_reference_in_element(path: &str) -> String {
    format!(
        "\"${}\" cannot be read under $elemMatch, so this comparison is unknown. Move it out of the $elemMatch",
        shortened(path)
    )
}

pub fn of_name(name: &str) -> Option<String> {
    let (before, placeholder) = name.split_once("%%")?;
    let holder = before.trim_end_matches('{');
    let problem = if written_parts(name).iter().any(|(_, key)| key.is_some()) {
        "only a key of fields or of a filter can take a key from the payload. Write the test as such a key"
            .to_owned()
    } else if !holder.is_empty() && !holder.ends_with('.') {
        "a placeholder cannot be a piece of one. Put the whole key in the payload, and write it as one part of the \
         path, as in \"drafts.{%%user.key}\""
            .to_owned()
    } else {
        let holder = holder.trim_end_matches(['.', '{']);
        format!(
            "a placeholder is one whole part of a path, in braces, and only in a key of fields or of a filter. Write \
             \"{}.{{%%{}}}\"",
            shortened(if holder.is_empty() { "field" } else { holder }),
            shortened(placeholder.trim_end_matches('}'))
        )
    };
    Some(format!("\"{}\" is a name as it stands: {problem}", shortened(name)))
}

/// `text` is compared with `field`.
pub fn of_text(text: &str, field: &str, negated: bool) -> Option<String> {
    let has_placeholder = has_placeholder(text);
    let [text, field] = [text, field].map(shortened);
    let working_form = if text.starts_with("$$DOC.") || text.starts_with("$$OLD.") {
        let operator = if negated { "$ne" } else { "$eq" };
        format!("not a variable. Write {{ $expr: {{ {operator}: [\"${field}\", \"{text}\"] }} }}")
    } else if text.strip_prefix("$$").is_some_and(starts_a_name) {
        format!(
            "not a variable. Write {{ $expr: {{ $lt: [\"${field}\", \"$$NOW\"] }} }}, or put the value in the payload, as in \
             {{ \"{field}\": {{ $lt: \"%%now\" }} }} with now: new Date()"
        )
    } else if text.strip_prefix('$').is_some_and(starts_a_name) {
        let operator = if negated { "$$ne" } else { "$$eq" };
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
