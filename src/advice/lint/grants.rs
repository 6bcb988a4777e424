//! Writes by which users can grant themselves access.

use super::Warning;
use crate::config::permissions::{CREATE, UPDATE};
use crate::config::{Collection, Policy, Relation, Role};
use crate::filter::Filter;
use crate::path;
use crate::value::Value;
use std::collections::BTreeSet;

/// `relation` is that of `role`, and leads to `target`.
pub fn writable_target_field(role: &Role, relation: &Relation, target: &Collection) -> Option<Warning> {
    let root = path::root(&relation.target_path);
    let writes = |writer: &Role, root: &str| {
        let permissions = &writer.permissions;
        permissions.allows_in(UPDATE, root)
            || (permissions.flags & CREATE != 0 && permissions.allows_in(CREATE, root))
    };
    let is_stopped = |writer: &Role| {
        let Some(own) = writer.relation.as_ref().filter(|own| own.local_path == relation.target_path) else {
            return false;
        };
        // The write check keeps it to the keys that it holds. Within those, it may still promote itself.
        let (held, wanted) = (own.target_filter.roots(), relation.target_filter.roots());
        // A filter on one field only names the user, so every member has the writer's role.
        let is_any_member = own.target == relation.target && own.target_roles.is_none() && held.len() == 1;
        let promotes = is_any_member
            && held.is_subset(&wanted)
            && wanted.difference(&held).any(|root| writes(writer, root));
        !writer.allows_transfer && !promotes
    };
    let writer =
        target.roles.iter().find(|writer| root != "_id" && writes(writer, root) && !is_stopped(writer))?;
    let message = format!(
        "\"{}\" may write {}.{root}, and so take the role \"{}\" on any document whose key it knows",
        writer.label(),
        target.name,
        role.label()
    );
    Some(Warning::new("WRITABLE_TARGET_FIELD", &format!("{}.collection.targetField", role.at), message))
}

/// A link row, such as a membership, that its own user may change until it passes `targetFilter`.
pub fn writable_target_filter(
    policy: &Policy,
    role: &Role,
    relation: &Relation,
    target: &Collection,
) -> Option<Warning> {
    let (by_user, conditions) = relation.target_filter.split(|part| reads_payload(policy, part));
    let is_own_row = |writer: &Role| match &writer.relation {
        None => !writer.filter.roots().is_disjoint(&by_user.roots()),
        Some(own) => {
            own.target == relation.target && own.target_roles.is_none() && own.target_filter == by_user
        }
    };
    let is_free = |writer: &Role, root: &str| {
        let must_keep = if writer.allows_transfer { &Filter::TRUE } else { &writer.filter };
        writer.permissions.allows_in(UPDATE, root)
            && !writer.after.as_ref().unwrap_or(must_keep).roots().contains(root)
    };
    let writers = target.roles.iter().filter(|writer| relation.target_path != "_id" && is_own_row(writer));
    let mut pairs = writers.flat_map(|writer| conditions.roots().into_iter().map(move |root| (writer, root)));
    let (writer, root) = pairs.find(|(writer, root)| *root != "_id" && is_free(writer, root))?;
    let message = format!(
        "\"{}\" may write {}.{root} in the user's own row, and so take the role \"{}\". Make \"{root}\" read-only, or \
         limit it with after",
        writer.label(),
        target.name,
        role.label()
    );
    Some(Warning::new("WRITABLE_TARGET_FIELD", &format!("{}.collection.targetFilter", role.at), message))
}

/// A role's keys are the fields that tie it to the user: its `localField`, and those that it compares with the payload.
pub fn transferable_key(policy: &Policy, role: &Role) -> Option<Warning> {
    let compared =
        role.filter.leaves().into_iter().filter(|leaf| reads_payload(policy, leaf)).flat_map(Filter::roots);
    let mut keys = role.relation.iter().map(|relation| path::root(&relation.local_path)).chain(compared);
    let (property, remedy, limited) = match &role.after {
        // Under `after`, a relation must still hold.
        Some(after) if role.relation.is_none() => ("after", "add it to after", after.roots()),
        None if role.allows_transfer => {
            ("allowTransfer", "use after in place of allowTransfer", BTreeSet::new())
        }
        _ => return None,
    };
    let key =
        keys.find(|key| *key != "_id" && role.permissions.allows_in(UPDATE, key) && !limited.contains(key))?;
    let message = format!(
        "\"{}\" may set \"{key}\" to anything, and so move a document to any user or tenant. Unless it is meant to \
         hand documents over, {remedy}, or make \"{key}\" read-only",
        role.label()
    );
    Some(Warning::new("TRANSFERABLE_KEY", &format!("{}.{property}", role.at), message))
}

fn reads_payload(policy: &Policy, filter: &Filter) -> bool {
    let mut found = false;
    policy
        .symbols
        .each_operand(filter, &mut |operand: &Value, _| found |= operand.placeholders().next().is_some());
    found
}
