//! Writes by which users can grant themselves access.

use super::Warning;
use crate::config::permissions::{CREATE, UPDATE};
use crate::config::{Collection, Pair, Policy, Relation, Role};
use crate::filter::Filter;
use crate::path;
use crate::value::Fields;
use std::collections::BTreeSet;

/// A way for a writer of the relation's target to take `role`.
pub fn writable_target(policy: &Policy, role: &Role, relation: &Relation, at: &str) -> Option<Warning> {
    let target = policy.collections.get(&relation.target)?;
    let warning = |property: &str, message: Option<String>| {
        Some(Warning::new("WRITABLE_TARGET_FIELD", format!("{at}.{property}"), message?))
    };
    // A target is in the user's way where its absence grants.
    if relation.is_absent && !role.restricts() {
        return warning("absent", removable(policy, role, relation, target));
    }
    let by_key = if relation.is_keyless() { joinable } else { writable_key };
    warning("targetField", by_key(role, relation, target))
        .or_else(|| warning("targetFilter", writable_filter(policy, role, relation, target)))
        .or_else(|| warning("parentField", writable_parent(policy, role, relation, target)))
}

/// For a relation with `absent`: a role by which the very user whom a target keeps out could change or delete it.
fn removable(policy: &Policy, role: &Role, relation: &Relation, target: &Collection) -> Option<String> {
    let (by_user, _) = relation.target_filter.split(|part| reads_payload(policy, part));
    let naming_user = by_user.roots();
    let can_remove = |writer: &&Role| {
        let can_change =
            |root: &&str| target.may_be_updated(root) && writer.permissions.allows_in(UPDATE, root);
        writer.relations.is_empty()
            && (writer.can_delete || relation.target_roots().iter().any(can_change))
            && may_hold_for(policy, &writer.filter, &naming_user)
    };
    let writer = target.roles.iter().find(can_remove)?;
    Some(format!(
        "{writer} may change or delete the document of {} that keeps a user from the role {role}, and that user can have it",
        target.name
    ))
}

/// Whether the filter asks nothing of a user but to be named in these root fields.
fn may_hold_for(policy: &Policy, filter: &Filter, naming_user: &BTreeSet<&str>) -> bool {
    match filter {
        Filter::And(parts) => parts.iter().all(|part| may_hold_for(policy, part, naming_user)),
        Filter::Or(parts) => parts.iter().any(|part| may_hold_for(policy, part, naming_user)),
        Filter::Comparison(_) => false,
        other => !reads_payload(policy, other) || other.roots().is_subset(naming_user),
    }
}

/// Nobody can take another's `_id`, and the other fields of such a key, as a shard key, only narrow it.
fn names_by_id(relation: &Relation) -> bool {
    relation.pairs.iter().any(|pair| pair.target == "_id")
}

fn writable_key(role: &Role, relation: &Relation, target: &Collection) -> Option<String> {
    let writes = |writer: &Role, field: &str| {
        let (permissions, root) = (&writer.permissions, path::root(field));
        let is_given = |stamps: &Fields| stamps.iter().all(|(name, _)| name != root);
        let creates = permissions.flags & CREATE != 0 && permissions.allows_at(CREATE, field);
        is_given(&target.stamps.update)
            && (permissions.allows_at(UPDATE, field) || (creates && is_given(&target.stamps.create)))
    };
    let is_kept_within = |writer: &Role, own: &Relation| {
        // The write check confines the writer to the keys that they hold. Within those, they may still promote themselves.
        let (held, wanted) = (own.target_filter.roots(), relation.target_filter.roots());
        // A filter on one field only names the user, so every member has the writer's role.
        let is_any_member = own.target == relation.target && own.target_roles.is_none() && held.len() == 1;
        let promotes = is_any_member
            && held.is_subset(&wanted)
            && wanted.difference(&held).any(|root| writes(writer, root));
        !writer.allows_transfer && !promotes
    };
    let open_field = |writer: &Role| {
        // Of a key's several fields, one that a relation holds keeps the writer within that tenant.
        let is_held = |pair: &Pair| {
            let on_key = |own: &Relation| own.pairs.iter().any(|own| own.local == pair.target);
            writer.relations.iter().any(|own| on_key(own) && is_kept_within(writer, own))
        };
        let mut fields = relation.pairs.iter().map(|pair| pair.target.as_str());
        let open = fields.find(|field| path::root(field) != "_id" && writes(writer, field));
        open.filter(|_| !relation.pairs.iter().any(is_held))
    };
    let mut writers = target.roles.iter().filter(|_| !names_by_id(relation));
    let (writer, field) = writers.find_map(|writer| Some((writer, open_field(writer)?)))?;
    let (target, root) = (&target.name, path::root(field));
    Some(format!(
        "{writer} may write {target}.{root}, and so take the role {role} on any document whose key it knows"
    ))
}

/// Under a relation without fields, any target will do.
fn joinable(role: &Role, relation: &Relation, target: &Collection) -> Option<String> {
    let wanted = relation.target_filter.roots();
    let may_join = |writer: &&Role| {
        writer.relations.is_empty()
            && writer.permissions.flags & CREATE != 0
            && wanted.iter().all(|root| writer.permissions.allows_in(CREATE, root))
            && !writer.filter.leaves().iter().any(|leaf| matches!(leaf, Filter::Comparison(_)))
    };
    let writer = target.roles.iter().find(may_join).filter(|_| relation.target_roles.is_none())?;
    Some(format!(
        "{writer} may create documents in {}, and so take the role {role} on every document",
        target.name
    ))
}

/// A link row, such as a membership, that its own user may change until it passes `targetFilter`.
fn writable_filter(policy: &Policy, role: &Role, relation: &Relation, target: &Collection) -> Option<String> {
    let whole = Filter::and(relation.conditions().cloned());
    let (by_user, conditions) = whole.split(|part| reads_payload(policy, part));
    let is_own_row = |writer: &Role| match writer.relations.is_empty() {
        true => !writer.filter.roots().is_disjoint(&by_user.roots()),
        false => writer.relations.iter().all(|own| {
            own.target == relation.target && own.target_roles.is_none() && own.target_filter == by_user
        }),
    };
    let is_free = |writer: &Role, root: &str| {
        let must_keep = if writer.allows_transfer { &Filter::TRUE } else { &writer.filter };
        let is_writable = |leaf: &&Filter| match leaf {
            Filter::Field(field, _) if path::root(field) == root => {
                writer.permissions.allows_at(UPDATE, field)
            }
            other => other.roots().contains(root) && writer.permissions.allows_in(UPDATE, root),
        };
        conditions.leaves().iter().any(is_writable)
            && !writer.after.as_ref().unwrap_or(must_keep).roots().contains(root)
    };
    let writers = target.roles.iter().filter(|writer| !names_by_id(relation) && is_own_row(writer));
    let mut pairs = writers.flat_map(|writer| conditions.roots().into_iter().map(move |root| (writer, root)));
    let (writer, root) = pairs.find(|(writer, root)| *root != "_id" && is_free(writer, root))?;
    Some(format!(
        "{writer} may write {}.{root} in the user's own row, and so take the role {role}. Make \"{root}\" read-only, or \
         limit it with after",
        target.name
    ))
}

/// A tree in which any user may move any document, and so hang it under one of their own.
fn writable_parent(policy: &Policy, role: &Role, relation: &Relation, target: &Collection) -> Option<String> {
    let root = path::root(relation.parent_path.as_deref()?);
    let writer = target.roles.iter().find(|writer| {
        writer.relations.is_empty()
            && !reads_payload(policy, &writer.filter)
            && writer.permissions.allows_in(UPDATE, root)
    })?;
    Some(format!(
        "every user gets {writer}, which may write {}.{root}, and so take the role {role} on any branch",
        target.name
    ))
}

/// A role's keys are the fields that tie it to the user: its `localField`, and those that it compares with the payload.
pub fn transferable_key(policy: &Policy, collection: &Collection, role: &Role) -> Option<Warning> {
    // Under `after` or `allowTransfer`, a tree's own document is judged by its old parent.
    let is_own_tree = |relation: &&Relation| {
        relation.target == collection.name && relation.local_path() == relation.target_path()
    };
    let trees = role.relations.iter().filter(is_own_tree);
    let parents = trees.filter_map(|relation| relation.parent_path.as_deref()).map(path::root);
    let compared = role
        .filter
        .leaves()
        .into_iter()
        .filter(|leaf| reads_payload(policy, leaf))
        .flat_map(Filter::roots)
        .filter(|root| !path::is_pattern(root));
    // Under `after`, the relations must still hold.
    let is_held_by_relation = role.after.is_some()
        && role.relations.iter().any(|relation| !relation.pairs.is_empty() && !relation.is_absent);
    let own = role.relations.iter().flat_map(Relation::local_roots).chain(compared);
    let mut keys = own.filter(|_| !is_held_by_relation).chain(parents);
    let (property, remedy, limited) = match &role.after {
        Some(after) => ("after", "add it to after", after.roots()),
        None if role.allows_transfer => {
            ("allowTransfer", "use after in place of allowTransfer", BTreeSet::new())
        }
        _ => return None,
    };
    let key =
        keys.find(|key| *key != "_id" && role.permissions.allows_in(UPDATE, key) && !limited.contains(key))?;
    let message = format!(
        "{role} may set \"{key}\" to anything, and so move a document to any user or tenant. Unless it is meant to \
         hand documents over, {remedy}, or make \"{key}\" read-only"
    );
    Some(Warning::new("TRANSFERABLE_KEY", format!("{}.{property}", role.at), message))
}

fn reads_payload(policy: &Policy, filter: &Filter) -> bool {
    policy.symbols.placeholders_in(filter).next().is_some()
}
