//! Configs that are valid but probably not what was meant.

mod grants;
mod literals;
mod order;
mod unknowns;

use crate::config::{Collection, Policy, Role};
use crate::error::unknown;
use crate::filter::Filter;
use crate::path;
use crate::protocol::replies::Warning;

impl Warning {
    fn new(code: &'static str, path: &str, message: String) -> Warning {
        Warning { code, path: path.to_owned(), message, fails_open: true }
    }
}

pub fn lint(policy: &Policy) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for collection in policy.collections.values() {
        for (index, role) in collection.roles.iter().enumerate() {
            let earlier = &collection.roles[..index];
            warnings.extend(order::shadowed(role, earlier));
            warnings.extend(earlier.iter().flat_map(|stronger| order::escalations(role, stronger)));
            warnings.extend(unknown_fields(collection, role.filter.roots(), &format!("{}.filter", role.at)));
            let after_roots = role.after.iter().flat_map(Filter::roots);
            warnings.extend(unknown_fields(collection, after_roots, &format!("{}.after", role.at)));
            warnings.extend(of_relation(policy, role));
            warnings.extend(literals::taken_as_text(policy, role));
            warnings.extend(unknowns::lifted_restriction(policy, collection, index));
            warnings.extend(grants::transferable_key(policy, role));
        }
    }
    warnings
}

/// Whether `role` may do something that `other` may not.
fn grants_more(role: &Role, other: &Role) -> bool {
    let (own, others) = (&role.permissions, &other.permissions);
    let mut places = [Vec::new()].into_iter().chain(own.places()).chain(others.places());
    places.any(|place| own.flags_at(&place) & !others.flags_at(&place) != 0)
        || (role.can_delete && !other.can_delete)
}

fn of_relation(policy: &Policy, role: &Role) -> Vec<Warning> {
    let Some(relation) = &role.relation else { return Vec::new() };
    let at = |property: &str| format!("{}.collection.{property}", role.at);
    let mut warnings = Vec::new();
    if relation.target_filter == Filter::TRUE && relation.target_roles.is_none() {
        let message =
            format!("any document of \"{}\" gives every user the role \"{}\"", relation.target, role.label());
        warnings.push(Warning::new("EMPTY_TARGET_FILTER", &at("targetFilter"), message));
    }
    let Some(target) = policy.collections.get(&relation.target) else { return warnings };
    warnings.extend(
        grants::writable_target_field(role, relation, target)
            .or_else(|| grants::writable_target_filter(policy, role, relation, target)),
    );
    warnings.extend(unknown_fields(target, relation.target_filter.roots(), &at("targetFilter")));
    warnings.extend(unknown_fields(target, [path::root(&relation.target_path)], &at("targetField")));
    warnings
}

fn unknown_fields<'a>(
    collection: &Collection,
    roots: impl IntoIterator<Item = &'a str>,
    at: &str,
) -> Vec<Warning> {
    let Some(keys) = &collection.schema_keys else { return Vec::new() };
    let warn = |root| {
        let message =
            format!("the schema of \"{}\" lacks it: {}", collection.name, unknown("field", root, keys));
        Warning::new("UNKNOWN_FIELD", at, message)
    };
    roots.into_iter().filter(|root| *root != "_id" && !keys.iter().any(|key| key == root)).map(warn).collect()
}
