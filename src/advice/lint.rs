//! Configs that are valid but probably not what was meant.

use crate::config::permissions::{CREATE, READ, UPDATE};
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::unknown;
use crate::filter::{Filter, path};
use crate::value::{Value, doc};

pub fn lint(policy: &Policy) -> Value {
    let mut warnings = Vec::new();
    for collection in policy.collections.values() {
        for (index, role) in collection.roles.iter().enumerate() {
            let earlier = &collection.roles[..index];
            warnings.extend(shadowed(role, earlier));
            warnings.extend(earlier.iter().flat_map(|stronger| escalations(role, stronger)));
            warnings.extend(unknown_fields(collection, role.filter.roots(), &format!("{}.filter", role.at)));
            warnings.extend(role.relation.iter().flat_map(|relation| of_relation(policy, role, relation)));
        }
    }
    warnings.into()
}

fn warning(code: &str, path: &str, message: String) -> Value {
    doc! { "code" => code, "path" => path, "message" => message }
}

fn shadowed(role: &Role, earlier: &[Role]) -> Option<Value> {
    let covers = |wider: &Relation| {
        role.relation.as_ref().is_some_and(|own| {
            let names = |relation: &Relation, name: &String| {
                relation.target_roles.iter().flatten().any(|n| n == name)
            };
            let has_roles =
                own.target_roles.as_ref().is_some_and(|own| own.iter().all(|name| names(wider, name)));
            (&own.target, &own.target_path, &own.local_path)
                == (&wider.target, &wider.target_path, &wider.local_path)
                && implies(&own.target_filter, &wider.target_filter)
                && (wider.target_roles.is_none() || has_roles)
        })
    };
    let first = earlier
        .iter()
        .find(|other| implies(&role.filter, &other.filter) && other.relation.as_ref().is_none_or(covers))?;
    let message = format!(
        "\"{}\" is never used: \"{}\" comes first and holds whenever it does",
        role.label(),
        first.label()
    );
    Some(warning("SHADOWED_ROLE", &role.at, message))
}

/// Whether `narrow` holding means that `wide` holds, as far as their form shows.
fn implies(narrow: &Filter, wide: &Filter) -> bool {
    match (narrow, wide) {
        (_, Filter::Const(true)) | (Filter::Const(false), _) => true,
        (_, Filter::And(parts)) => parts.iter().all(|part| implies(narrow, part)),
        (Filter::Or(parts), _) => parts.iter().all(|part| implies(part, wide)),
        (Filter::And(parts), _) if parts.iter().any(|part| implies(part, wide)) => true,
        (_, Filter::Or(parts)) => parts.iter().any(|part| implies(narrow, part)),
        (Filter::Field(field, test), Filter::Field(same, other)) if field == same && test != other => test
            .listed_values()
            .zip(other.listed_values())
            .is_some_and(|(few, many)| few.iter().all(|v| many.contains(v))),
        _ => narrow == wide,
    }
}

fn escalations(role: &Role, earlier: &Role) -> Vec<Value> {
    let (own, other) = (&role.permissions, &earlier.permissions);
    let gains = |field: &String| {
        [READ, CREATE, UPDATE].iter().any(|flag| other.allows(*flag, field) && !own.allows(*flag, field))
    };
    let is_stronger = other.document & !own.document != 0
        || own.fields.keys().chain(other.fields.keys()).any(gains)
        || (earlier.can_delete && !role.can_delete);
    // The write check lets the change through only if the new role could have made it too.
    let opens = |root: &&str| {
        *root != "_id" && own.allows(UPDATE, root) && (role.allows_transfer || other.allows(UPDATE, root))
    };
    let warn = |root| {
        let message = format!(
            "\"{}\" may update \"{root}\", and so give itself the stronger role \"{}\"",
            role.label(),
            earlier.label()
        );
        warning("ROLE_ESCALATION", &format!("{}.fields.{root}", role.at), message)
    };
    earlier.roots().into_iter().filter(|_| is_stronger).filter(opens).map(warn).collect()
}

fn of_relation(policy: &Policy, role: &Role, relation: &Relation) -> Vec<Value> {
    let at = |property: &str| format!("{}.collection.{property}", role.at);
    let mut warnings = Vec::new();
    if relation.target_filter == Filter::TRUE && relation.target_roles.is_none() {
        let message =
            format!("any document of \"{}\" gives every user the role \"{}\"", relation.target, role.label());
        warnings.push(warning("EMPTY_TARGET_FILTER", &at("targetFilter"), message));
    }
    let Some(target) = policy.collections.get(&relation.target) else { return warnings };
    let root = path::root(&relation.target_path);
    let writes = |writer: &&Role| {
        let permissions = &writer.permissions;
        permissions.allows(UPDATE, root)
            || (permissions.document & CREATE != 0 && permissions.allows(CREATE, root))
    };
    if let Some(writer) = target.roles.iter().filter(|_| root != "_id").find(writes) {
        let message = format!(
            "\"{}\" may write {}.{root}, and so take the role \"{}\" on any document whose key it knows",
            writer.label(),
            target.name,
            role.label()
        );
        warnings.push(warning("WRITABLE_TARGET_FIELD", &at("targetField"), message));
    }
    warnings.extend(unknown_fields(target, relation.target_filter.roots(), &at("targetFilter")));
    warnings.extend(unknown_fields(target, [root], &at("targetField")));
    warnings
}

fn unknown_fields<'a>(
    collection: &Collection,
    roots: impl IntoIterator<Item = &'a str>,
    at: &str,
) -> Vec<Value> {
    let Some(keys) = &collection.schema_keys else { return Vec::new() };
    let warn = |root| {
        warning(
            "UNKNOWN_FIELD",
            at,
            format!("the schema of \"{}\" lacks it: {}", collection.name, unknown("field", root, keys)),
        )
    };
    roots.into_iter().filter(|root| *root != "_id" && !keys.iter().any(|key| key == root)).map(warn).collect()
}
