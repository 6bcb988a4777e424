//! A `target` outside the policy whose name is nearly that of a collection in it.

use super::shortened;
use super::vocabulary::normalized;
use crate::config::Policy;

/// MongoDB's limit on a namespace. It also bounds the work of comparing two names.
const LONGEST_NAME: usize = 255;

pub fn misspelled(policy: &Policy, target: &str) -> Option<String> {
    let meant = policy.collections.keys().find(|name| is_close(name, target))?;
    Some(format!(
        "the policy has no \"{}\", and if no such collection exists the relation never holds. Write \"{meant}\", if \
         that is the one",
        shortened(target)
    ))
}

/// Short names are often one letter apart by chance, as "roles" and "rules" are. Numbered ones are so by design.
fn is_close(one: &str, other: &str) -> bool {
    let digits = |name: &str| name.chars().filter(char::is_ascii_digit).collect::<String>();
    if one.len().max(other.len()) > LONGEST_NAME || digits(one) != digits(other) {
        return false;
    }
    let [one, other] = [one, other].map(normalized);
    let [length, other_length] = [&one, &other].map(|name| name.chars().count());
    let is_one_slip = || {
        let is_swap = strsim::levenshtein(&one, &other) == 2;
        let shortest = if length == other_length { 7 } else { 6 };
        is_swap || length.max(other_length) >= shortest && one.chars().next() == other.chars().next()
    };
    !one.is_empty()
        && (is_form_of(&one, &other)
            || is_form_of(&other, &one)
            || strsim::osa_distance(&one, &other) == 1 && is_one_slip())
}

/// Whether `other` is `name` or its plural, but for doubled letters.
fn is_form_of(name: &str, other: &str) -> bool {
    let undoubled = |name: &str| {
        let mut letters: Vec<char> = name.chars().collect();
        letters.dedup();
        letters
    };
    let plural = match name.strip_suffix('y') {
        Some(stem) => format!("{stem}ies"),
        None if name.ends_with(['s', 'x', 'z', 'h', 'o']) => format!("{name}es"),
        None => name.to_owned(),
    };
    [name, &format!("{name}s"), &plural].into_iter().any(|form| undoubled(form) == undoubled(other))
}
