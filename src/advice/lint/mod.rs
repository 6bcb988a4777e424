//! Configs that are valid but probably not what was meant.

mod foreign;
mod grants;
mod keys;
mod literals;
mod order;
mod ordinary;
mod spelling;
mod unknown_names;
mod unknowns;
mod vocabulary;

use super::is_written;
use crate::config::lint::REFUSED_UNDER_STRICT;
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::{Code, Result};
use crate::filter::Filter;
use crate::protocol::Warning;

impl Warning {
    fn new(code: &'static str, path: String, message: String) -> Warning {
        Warning { code, path, message, fails_open: true }
    }
}

pub fn lint(policy: &Policy) -> Vec<Warning> {
    warnings_by_role(policy).map(|(_, warning)| warning).collect()
}

impl Policy {
    /// Under `strict`, the first warning that can give a user more than was meant is an error.
    pub fn check_strict(self) -> Result<Policy> {
        if !self.is_strict {
            return Ok(self);
        }
        let is_refused =
            |warning: &Warning| warning.fails_open && REFUSED_UNDER_STRICT.contains(&warning.code);
        let refused: Vec<_> = warnings_by_role(&self).filter(|(_, warning)| is_refused(warning)).collect();
        let Some((role, Warning { code, path, message, .. })) = refused.first() else { return Ok(self) };
        let holder = role.map_or("the collection".to_owned(), |role| format!("the role {role}"));
        let others = match refused.len() - 1 {
            0 => String::new(),
            count => format!(". Without strict, lint() lists this and {count} more"),
        };
        let remedy = format!("If it is meant, give {holder} lint: {{ ignore: [\"{code}\"] }}");
        Err(Code::InvalidConfig.at(path, format!("{message}. strict refuses {code}. {remedy}{others}")))
    }
}

/// The warnings that are not ignored, each with its role if it is about one.
fn warnings_by_role(policy: &Policy) -> impl Iterator<Item = (Option<&Role>, Warning)> {
    policy.collections.values().flat_map(move |collection| {
        let own = spelling::of_collection(policy, collection).into_iter().map(|one| (None, one));
        let written = collection.roles.iter().enumerate().filter(|(_, role)| is_written(role));
        let of_roles = written.flat_map(move |(index, role)| {
            let warnings = of_role(policy, collection, index).into_iter();
            warnings.filter(|one| !role.ignored_codes.contains(one.code)).map(move |one| (Some(role), one))
        });
        of_roles.chain(own).filter(|(_, warning)| !collection.ignored_codes.contains(warning.code))
    })
}

fn of_role(policy: &Policy, collection: &Collection, index: usize) -> Vec<Warning> {
    let role = &collection.roles[index];
    // United roles have no order, and only a ban can take a document from one.
    let others = if role.is_united { &collection.roles } else { &collection.roles[..index] };
    let others = || others.iter().filter(|other| other.at != role.at && other.denial.is_none());
    let shadowing = others().filter(|other| !role.is_united || (other.is_ban && !role.restricts()));
    let mut warnings = Vec::from_iter(order::shadowed(role, shadowing));
    warnings.extend(others().flat_map(|stronger| order::escalations(collection, role, stronger)));
    for (at, relation) in role.placed_relations() {
        warnings.extend(empty_target_filter(role, relation, &at));
        warnings.extend(unknown_names::misspelled_target(policy, &relation.target, &at));
        warnings.extend(grants::writable_target(policy, role, relation, &at));
    }
    let enforced = role.placed_relations().filter(|_| !collection.is_reported);
    warnings.extend(enforced.filter_map(|(at, relation)| unenforced_target(policy, role, relation, &at)));
    warnings.extend(spelling::of_role(policy, collection, index));
    warnings.extend(keys::needing_strict(policy, role));
    warnings.extend(order::lifted_denials(collection, role));
    warnings.extend(unknowns::lifted_restriction(policy, collection, index));
    warnings.extend(grants::transferable_key(policy, collection, role));
    warnings
}

fn empty_target_filter(role: &Role, relation: &Relation, at: &str) -> Option<Warning> {
    let is_empty = relation.conditions().all(|filter| *filter == Filter::TRUE);
    let message = format!("any document of \"{}\" gives every user the role {role}", relation.target);
    let warning = Warning::new("EMPTY_TARGET_FILTER", format!("{at}.targetFilter"), message);
    (is_empty && relation.target_roles.is_none() && !relation.is_absent).then_some(warning)
}

fn unenforced_target(policy: &Policy, role: &Role, relation: &Relation, at: &str) -> Option<Warning> {
    let message = format!(
        "\"{}\" is not enforced, so any user can write there what decides the enforced role {role}. Enforce that \
         collection first, or both at once",
        shortened(&relation.target)
    );
    let warning = Warning::new("WRITABLE_TARGET_FIELD", format!("{at}.target"), message);
    policy.lets_through(&relation.target).then_some(warning)
}

/// For a message, which must not grow with the config.
fn shortened(text: &str) -> String {
    const LONGEST: usize = 200;
    text.char_indices()
        .nth(LONGEST)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
}
