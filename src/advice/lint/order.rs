//! Faults in the order of a collection's roles.

use super::Warning;
use crate::config::permissions::UPDATE;
use crate::config::unknowns::OnUnknown;
use crate::config::{Collection, Relation, Role};
use crate::filter::Filter;
use crate::path;

pub fn shadowed<'r>(role: &Role, mut others: impl Iterator<Item = &'r Role>) -> Option<Warning> {
    let first = others.find(|other| implies(&role.filter, &other.filter) && has_relations_of(role, other))?;
    let how = if role.is_united { "bans" } else { "comes first" };
    let message = format!("{role} is never used: {first} {how} and holds whenever it does");
    let warning = Warning::new("SHADOWED_ROLE", role.at.clone(), message);
    // It fails open where the role that is never used was meant to restrict.
    Some(Warning { fails_open: first.grants_more(role), ..warning })
}

/// Whether the relations of `other` hold whenever those of `role` do.
fn has_relations_of(role: &Role, other: &Role) -> bool {
    other.relations.iter().all(|wider| has_relation(role, wider))
}

fn has_relation(role: &Role, wider: &Relation) -> bool {
    role.relations.iter().any(|own| {
        let is_named = |name: &String| wider.target_roles.iter().flatten().any(|n| n == name);
        let has_roles = own.target_roles.as_ref().is_some_and(|own| own.iter().all(is_named));
        if own.is_absent || wider.is_absent {
            return own == wider;
        }
        (&own.target, &own.pairs) == (&wider.target, &wider.pairs)
            && (wider.correlation.is_none() || own.correlation == wider.correlation)
            && (own.parent_path.is_none() || own.parent_path == wider.parent_path)
            && implies(&own.target_filter, &wider.target_filter)
            && (wider.target_roles.is_none() || has_roles)
    })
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

/// The warning that `role` may update `root`, and so do what `gain` says.
fn escalation(role: &Role, root: &str, gain: &str, remedy: &str) -> Warning {
    let message = format!("{role} may update \"{root}\", and so {gain}. {remedy}, or limit it with after");
    Warning::new("ROLE_ESCALATION", format!("{}.fields.{root}", role.at), message)
}

pub fn escalations(collection: &Collection, role: &Role, stronger: &Role) -> Vec<Warning> {
    if !role.permissions.allows_any(UPDATE)
        || !stronger.grants_more(role)
        || is_out_of_reach(collection, role, stronger)
    {
        return Vec::new();
    }
    // The write check lets the change through only if the new role could have made it too, or by `after`.
    let opens = |root: &&str| {
        let is_let_through = match &role.after {
            Some(after) => !after.roots().contains(root),
            // A united role can go on holding beside the new one.
            None if role.is_united && !role.roots().contains(root) => true,
            None => role.allows_transfer || stronger.permissions.allows_in(UPDATE, root),
        };
        *root != "_id" && role.permissions.allows_in(UPDATE, root) && is_let_through
    };
    let gain = format!("give itself the stronger role {stronger}");
    let warn = |root| escalation(role, root, &gain, &format!("Make \"{root}\" read-only"));
    let is_stamped = |root: &&str| collection.stamps.sets_on_update(root);
    let warn_of_stamp = |root| {
        let message = format!(
            "any update by {role} stamps \"{root}\", and so can give it the stronger role {stronger}"
        );
        Warning::new("ROLE_ESCALATION", format!("{}.stamps.update.{root}", collection.name), message)
    };
    // A condition that both roles have, such as the tenant, holds already, so no update can gain it.
    let is_shared = role.on_unknown() == OnUnknown::Skip;
    let (_, unmet) = stronger.filter.split(|part| is_shared && implies(&role.filter, part));
    let mut roots = unmet.roots();
    for relation in stronger.relations.iter().filter(|one| !(is_shared && has_relation(role, one))) {
        roots.extend(relation.local_roots());
        roots.extend(
            relation.parent_path.as_deref().filter(|_| relation.target == collection.name).map(path::root),
        );
    }
    let (stamped, given): (Vec<_>, Vec<_>) =
        roots.into_iter().filter(|root| !path::is_pattern(root)).partition(is_stamped);
    given.into_iter().filter(opens).map(warn).chain(stamped.into_iter().map(warn_of_stamp)).collect()
}

/// A user can lift a denial by updating a field that its condition reads.
pub fn lifted_denials(collection: &Collection, role: &Role) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for denying in collection.roles.iter().filter(|_| role.is_united) {
        let Some(denial) = &denying.denial else { continue };
        let rest = role.without([denial].into_iter());
        let is_free = |root: &&str| {
            collection.may_be_updated(root)
                && !path::is_pattern(root)
                && rest.permissions.allows_in(UPDATE, root)
                && !role.after_roots().contains(root)
                && !(role.must_get_role() && role.roots().contains(root))
        };
        let gain = format!("lift the deny of {}", denying.at);
        for root in denying.roots().into_iter().filter(is_free).filter(|_| role.grants_more(&rest)) {
            warnings.push(escalation(role, root, &gain, &format!("Deny Update on \"{root}\" too")));
        }
    }
    warnings
}

/// Whether `role` never holds where `stronger` could: the conditions that `role` cannot change already give an earlier role.
fn is_out_of_reach(collection: &Collection, role: &Role, stronger: &Role) -> bool {
    let is_fixed = |root: &str| {
        root == "_id" || !(role.permissions.allows_in(UPDATE, root) || collection.stamps.sets_on_update(root))
    };
    let (fixed, _) = stronger.filter.split(|part| part.roots().into_iter().all(is_fixed));
    let stays = |relation: &Relation| {
        relation.target != collection.name && relation.local_roots().into_iter().all(is_fixed)
    };
    let mut earlier = collection.roles.iter().take_while(|other| other.at != role.at);
    !role.is_united
        && earlier.any(|other| {
            implies(&fixed, &other.filter)
                && other.relations.iter().all(stays)
                && has_relations_of(stronger, other)
        })
}
