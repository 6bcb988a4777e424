//! Paths that a collection's schema lacks, and targets that are nearly the name of a collection in the policy.

use super::vocabulary::normalized;
use super::{Warning, shortened};
use crate::config::Policy;
use crate::error::unknown;
use crate::filter::keys::written_parts;
use crate::path;
use itertools::Itertools;

/// MongoDB's limit on a namespace. It also bounds the work of comparing two names.
const LONGEST_NAME: usize = 255;

/// The parser refuses some such paths outright, and the rest get this warning.
pub fn unknown_field(policy: &Policy, collection: &str, path: &str) -> Option<String> {
    let collection = policy.collections.get(collection)?;
    let mut parent = String::new();
    for (name, key) in written_parts(path) {
        if name == "*" || key.is_some() {
            parent = path::join(&parent, "*");
            continue;
        }
        let is_root = parent.is_empty();
        let keys = if is_root {
            collection.schema_keys.as_ref()
        } else {
            collection.nested_schema_keys.get(&parent)
        };
        match keys.filter(|keys| !keys.iter().any(|key| key == name)) {
            // An array adds no level to the schema's paths.
            Some(_) if !is_root && path::position(name).is_some() => {}
            Some(keys) if !(is_root && name == "_id") => {
                let within = if is_root { String::new() } else { format!(" in \"{parent}\"") };
                let problem = unknown("field", name, keys);
                return Some(format!("the schema of \"{}\" lacks it{within}: {problem}", collection.name));
            }
            _ => parent = path::join(&parent, name),
        }
    }
    None
}

/// `cards.*.pan` hides nothing where `cards` is an array of objects with a `pan`.
pub fn wildcard_for_elements(policy: &Policy, collection: &str, path: &str) -> Option<String> {
    let (holder, rest) = path.split_once(".*.")?;
    let keys = policy.collections.get(collection)?.nested_schema_keys.get(holder)?;
    keys.iter().any(|key| key == path::root(rest)).then(|| {
        format!("* is a key of an object, and never an element of an array. Write \"{holder}.{rest}\", which reaches every element")
    })
}

pub fn misspelled_target(policy: &Policy, target: &str, at: &str) -> Option<Warning> {
    let is_unknown = !policy.collections.contains_key(target);
    let meant = policy.collections.keys().find(|name| is_unknown && is_close(name, target))?;
    let message = format!(
        "the policy has no \"{}\", and if no such collection exists the relation never holds. Write \"{meant}\", if \
         that is the one",
        shortened(target)
    );
    Some(Warning::new("UNKNOWN_TARGET", format!("{at}.target"), message))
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
    let plural = match name.strip_suffix('y') {
        Some(stem) => format!("{stem}ies"),
        None if name.ends_with(['s', 'x', 'z', 'h', 'o']) => format!("{name}es"),
        None => name.to_owned(),
    };
    [name, &format!("{name}s"), &plural]
        .into_iter()
        .any(|form| form.chars().dedup().eq(other.chars().dedup()))
}

#[cfg(test)]
mod tests {
    use crate::advice::lint::lint;
    use crate::config::Policy;
    use crate::testing::value;
    use serde_json::{Value as Json, json};

    /// As for a union: the keys are known, and the parser is given none to refuse by.
    fn parsed(mut rules: Json, strict: bool) -> Policy {
        let keys = json!({ "": ["cost", "lines", "free"], "lines": ["price", "tax"], "lines.tax": ["rate"] });
        rules["schema"] = json!({ "knownKeys": keys });
        let config = json!({ "collections": { "assets": rules }, "options": { "strict": strict } });
        Policy::parse(&value(&config), Vec::new()).unwrap()
    }

    fn unknown_fields(rules: Json) -> Vec<(String, String)> {
        let warnings = lint(&parsed(rules, false)).into_iter().filter(|one| one.code == "UNKNOWN_FIELD");
        warnings.map(|one| (one.path, one.message)).collect()
    }

    fn role(mut role: Json) -> Json {
        role["role"] = json!("r");
        json!({ "access": [role] })
    }

    fn relation(property: &str, given: Json) -> Json {
        let mut relation = json!({ "target": "assets", "targetFilter": { "cost": 1 }, "targetField": "free.key", "localField": "_id" });
        relation[property] = given;
        role(json!({ "collection": relation }))
    }

    /// Each place that takes a dotted path, with a config that has `path` there.
    fn places(path: &str) -> Vec<(String, Json)> {
        let in_roles = [
            (format!("fields.{path}"), role(json!({ "fields": { path: 0 } }))),
            ("filter".into(), role(json!({ "filter": { "$nor": [{ path: 1 }] } }))),
            ("filter".into(), role(json!({ "filter": { "$$eq": [format!("${path}"), 1] } }))),
            ("after".into(), role(json!({ "after": { "$expr": { "$lt": [format!("${path}"), 1] } } }))),
            ("collection.localField".into(), relation("localField", json!(path))),
            ("collection.localField[0]".into(), relation("localField", json!([path]))),
            ("collection.targetField".into(), relation("targetField", json!(path))),
            ("collection.parentField".into(), relation("parentField", json!(path))),
            ("collection.targetFilter".into(), relation("targetFilter", json!({ path: 1 }))),
        ];
        let in_roles = in_roles.into_iter().map(|(at, rules)| (format!("assets.access[0].{at}"), rules));
        in_roles.chain([("assets.arrays[0]".into(), json!({ "access": [], "arrays": [path] }))]).collect()
    }

    #[test]
    fn a_path_that_the_keys_lack_is_warned_of_in_every_place_and_at_every_depth() {
        for (path, meant) in [("cots", "cost"), ("lines.prise", "price"), ("lines.tax.rat", "rate")] {
            for (at, rules) in places(path) {
                let found = unknown_fields(rules.clone());
                assert_eq!(found.iter().map(|(at, _)| at).collect::<Vec<_>>(), [&at]);
                assert!(found[0].1.ends_with(&format!("did you mean \"{meant}\"?")), "{found:?}");
                assert_eq!(parsed(rules, true).check_strict().unwrap_err().path, at);
            }
        }
    }

    #[test]
    fn a_path_that_they_have_or_say_nothing_of_is_not() {
        for path in ["_id", "cost", "lines.tax.rate", "free.any.thing"] {
            places(path).into_iter().for_each(|(at, rules)| assert_eq!(unknown_fields(rules), [], "{at}"));
        }
    }

    #[test]
    fn stamps_and_validator_fields_are_judged_by_their_root() {
        let paths = |rules| unknown_fields(rules).into_iter().map(|(at, _)| at).collect::<Vec<_>>();
        let stamps = json!({ "create": { "cots": 1, "cost": 1 }, "update": { "line": 1 } });
        assert_eq!(
            paths(json!({ "access": [], "stamps": stamps })),
            ["assets.stamps.create.cots", "assets.stamps.update.line"]
        );
        let update = json!({ "validatorFields": ["lines.prise", "cots"], "validator": "<function>" });
        assert_eq!(
            paths(role(json!({ "validators": { "update": update } }))),
            ["assets.access[0].validators.update.validatorFields[1]"]
        );
    }

    #[test]
    fn a_path_is_followed_through_positions_and_elements() {
        for (name, count) in [("price", 0), ("prise", 1)] {
            let mut by_array = relation("targetField", json!(name));
            by_array["access"][0]["collection"]["targetFieldArrayPath"] = json!("lines");
            let by_position = role(json!({ "filter": { format!("lines.0.{name}"): 1 } }));
            let by_element = role(json!({ "filter": { "lines": { "$elemMatch": { name: 1 } }, "cost": 1 } }));
            for rules in [by_array, by_position, by_element] {
                assert_eq!(unknown_fields(rules).len(), count);
            }
        }
    }
}
