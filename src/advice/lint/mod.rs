//! Configs that are valid but probably not what was meant.

mod grants;
mod literals;
mod order;
mod unknowns;

use crate::config::{Collection, Policy, Relation, Role};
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
            // United roles have no order, and only a ban can take a document from one.
            let rivals = if role.is_united { &collection.roles } else { &collection.roles[..index] };
            let rivals = || rivals.iter().filter(|other| other.at != role.at);
            warnings.extend(order::shadowed(
                role,
                rivals().filter(|other| !role.is_united || (other.is_ban() && !role.is_ban())),
            ));
            warnings.extend(rivals().flat_map(|stronger| order::escalations(collection, role, stronger)));
            warnings.extend(unknown_fields(collection, role.filter.roots(), &format!("{}.filter", role.at)));
            let after_roots = role.after.iter().flat_map(Filter::roots);
            warnings.extend(unknown_fields(collection, after_roots, &format!("{}.after", role.at)));
            warnings.extend(
                role.placed_relations().flat_map(|(at, relation)| of_relation(policy, role, relation, &at)),
            );
            warnings.extend(literals::taken_as_text(policy, role));
            warnings.extend(unknowns::lifted_restriction(policy, collection, index));
            warnings.extend(grants::transferable_key(policy, collection, role));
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

fn of_relation(policy: &Policy, role: &Role, relation: &Relation, place: &str) -> Vec<Warning> {
    let at = |property: &str| format!("{place}.{property}");
    let mut warnings = Vec::new();
    if relation.target_filter == Filter::TRUE && relation.target_roles.is_none() {
        let message =
            format!("any document of \"{}\" gives every user the role \"{}\"", relation.target, role.label());
        warnings.push(Warning::new("EMPTY_TARGET_FILTER", &at("targetFilter"), message));
    }
    let Some(target) = policy.collections.get(&relation.target) else { return warnings };
    warnings.extend(
        grants::writable_target_field(role, relation, target, &at("targetField"))
            .or_else(|| grants::writable_target_filter(policy, role, relation, target, &at("targetFilter")))
            .or_else(|| grants::writable_parent(policy, role, relation, target, &at("parentField"))),
    );
    warnings.extend(unknown_fields(target, relation.target_filter.roots(), &at("targetFilter")));
    warnings.extend(unknown_fields(
        target,
        relation.pairs.iter().map(|pair| path::root(&pair.target)),
        &at("targetField"),
    ));
    warnings.extend(unknown_fields(
        target,
        relation.parent_path.as_deref().map(path::root),
        &at("parentField"),
    ));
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
