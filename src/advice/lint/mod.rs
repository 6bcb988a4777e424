//! Configs that are valid but probably not what was meant.

mod foreign;
mod grants;
mod literals;
mod mentions;
mod order;
mod ordinary;
mod schema;
mod targets;
mod unknowns;
mod vocabulary;

use crate::config::lint::REFUSED_UNDER_STRICT;
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::{Code, Result};
use crate::filter::Filter;
use crate::protocol::Warning;
use mentions::Mentions;
use std::collections::BTreeSet;

impl Warning {
    fn new(code: &'static str, path: &str, message: String) -> Warning {
        Warning { code, path: path.to_owned(), message, fails_open: true }
    }
}

pub fn lint(policy: &Policy) -> Vec<Warning> {
    findings(policy).map(|(_, warning)| warning).collect()
}

impl Policy {
    /// Under `strict`, the first warning that can give a user more than was meant is an error.
    pub fn vetted(self) -> Result<Policy> {
        if !self.is_strict {
            return Ok(self);
        }
        let is_refused =
            |warning: &Warning| warning.fails_open && REFUSED_UNDER_STRICT.contains(&warning.code);
        let refused: Vec<_> = findings(&self).filter(|(_, warning)| is_refused(warning)).collect();
        let Some((role, Warning { code, path, message, .. })) = refused.first() else { return Ok(self) };
        let holder =
            role.map_or("the collection".to_owned(), |role| format!("the role \"{}\"", role.label()));
        let others = match refused.len() - 1 {
            0 => String::new(),
            count => format!(". Without strict, lint() lists this and {count} more"),
        };
        let remedy = format!("If it is meant, give {holder} lint: {{ ignore: [\"{code}\"] }}");
        Err(Code::InvalidConfig.at(path, format!("{message}. strict refuses {code}. {remedy}{others}")))
    }
}

/// The warnings that are not ignored, each with its role if it is about one.
fn findings(policy: &Policy) -> impl Iterator<Item = (Option<&Role>, Warning)> {
    policy.collections.values().flat_map(move |collection| {
        let own = of_mentions(policy, mentions::of_collection(collection)).into_iter();
        let own =
            own.chain(symbol_keys(policy, &format!("{}.stamps", collection.name))).map(|one| (None, one));
        let of_roles = collection.roles.iter().enumerate().flat_map(move |(index, role)| {
            let warnings = of_role(policy, collection, index).into_iter();
            warnings.filter(|one| !role.ignored_codes.contains(one.code)).map(move |one| (Some(role), one))
        });
        of_roles.chain(own).filter(|(_, warning)| !collection.ignored_codes.contains(warning.code))
    })
}

fn of_role(policy: &Policy, collection: &Collection, index: usize) -> Vec<Warning> {
    let role = &collection.roles[index];
    // United roles have no order, and only a ban can take a document from one.
    let rivals = if role.is_united { &collection.roles } else { &collection.roles[..index] };
    let rivals = || rivals.iter().filter(|other| other.at != role.at);
    let shadowing = rivals().filter(|other| !role.is_united || (other.is_ban() && !role.is_ban()));
    let mut warnings = Vec::from_iter(order::shadowed(role, shadowing));
    warnings.extend(rivals().flat_map(|stronger| order::escalations(collection, role, stronger)));
    warnings
        .extend(role.placed_relations().flat_map(|(at, relation)| of_relation(policy, role, relation, &at)));
    warnings.extend(of_mentions(policy, mentions::of_role(collection, index)));
    warnings.extend(symbol_keys(policy, &role.at));
    warnings.extend(unknowns::lifted_restriction(policy, collection, index));
    warnings.extend(grants::transferable_key(policy, collection, role));
    warnings
}

fn symbol_keys(policy: &Policy, inside: &str) -> Vec<Warning> {
    policy.symbol_keys.iter().filter(|at| at.starts_with(inside)).map(|at| foreign::symbol_key(at)).collect()
}

fn of_mentions(policy: &Policy, mentions: Mentions) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for (at, mentions) in mentions {
        let mut seen = BTreeSet::new();
        let found = mentions.iter().flat_map(|mention| {
            let misread =
                literals::taken_as_text(mention, &at).or_else(|| foreign::syntax(policy, mention, &at));
            misread.into_iter().chain(schema::unknown_field(policy, mention, &at))
        });
        warnings.extend(found.filter(|warning| seen.insert(warning.message.clone())));
    }
    warnings
}

/// For a message, which must not grow with the config.
fn shortened(text: &str) -> String {
    const LONGEST: usize = 200;
    text.char_indices()
        .nth(LONGEST)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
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
    let Some(target) = policy.collections.get(&relation.target) else {
        warnings.extend(targets::misspelled(policy, &relation.target, &at("target")));
        return warnings;
    };
    warnings.extend(
        grants::writable_target_field(role, relation, target, &at("targetField"))
            .or_else(|| grants::writable_target_filter(policy, role, relation, target, &at("targetFilter")))
            .or_else(|| grants::writable_parent(policy, role, relation, target, &at("parentField"))),
    );
    warnings
}
