//! Configs that are valid but probably not what was meant.

mod foreign;
mod grants;
mod keys;
mod literals;
mod order;
mod ordinary;
mod schema;
mod spelling;
mod targets;
mod unknowns;
mod vocabulary;

use crate::config::lint::REFUSED_UNDER_STRICT;
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::{Code, Result};
use crate::filter::Filter;
use crate::protocol::Warning;

impl Warning {
    fn new(code: &'static str, path: &str, message: String) -> Warning {
        Warning { code, path: path.to_owned(), message, fails_open: true }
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
fn warnings_by_role(policy: &Policy) -> impl Iterator<Item = (Option<&Role>, Warning)> {
    policy.collections.values().flat_map(move |collection| {
        let own = spelling::of_collection(policy, collection).into_iter();
        let own =
            own.chain(symbol_keys(policy, &format!("{}.stamps", collection.name))).map(|one| (None, one));
        let written = collection
            .roles
            .iter()
            .enumerate()
            .filter(|(_, role)| role.name.is_some() || role.denial.is_none());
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
    warnings
        .extend(role.placed_relations().flat_map(|(at, relation)| of_relation(policy, role, relation, &at)));
    let enforced = role.placed_relations().filter(|_| !collection.is_reported);
    warnings.extend(enforced.filter_map(|(at, relation)| unenforced_target(policy, role, relation, &at)));
    warnings.extend(spelling::of_role(policy, collection, index));
    warnings.extend(symbol_keys(policy, &role.at));
    warnings.extend(keys::needing_strict(policy, role));
    warnings.extend(order::lifted_denials(collection, role));
    warnings.extend(unknowns::lifted_restriction(policy, collection, index));
    warnings.extend(grants::transferable_key(policy, collection, role));
    warnings
}

fn unenforced_target(policy: &Policy, role: &Role, relation: &Relation, place: &str) -> Option<Warning> {
    let message = format!(
        "\"{}\" is not enforced, so any user can write there what decides the enforced role \"{}\". Enforce that \
         collection first, or both at once",
        shortened(&relation.target),
        role.label()
    );
    let warning = Warning::new("WRITABLE_TARGET_FIELD", &format!("{place}.target"), message);
    policy.lets_through(&relation.target).then_some(warning)
}

fn symbol_keys(policy: &Policy, inside: &str) -> Vec<Warning> {
    let places = policy.symbol_keys.iter().filter(|at| at.starts_with(inside));
    places.map(|at| Warning::new("FOREIGN_SYNTAX", at, foreign::SYMBOL_KEY.to_owned())).collect()
}

/// For a message, which must not grow with the config.
fn shortened(text: &str) -> String {
    const LONGEST: usize = 200;
    text.char_indices()
        .nth(LONGEST)
        .map_or_else(|| text.to_owned(), |(end, _)| format!("{}...", &text[..end]))
}

fn of_relation(policy: &Policy, role: &Role, relation: &Relation, place: &str) -> Vec<Warning> {
    let warning = |code, property: &str, message| Warning::new(code, &format!("{place}.{property}"), message);
    let mut warnings = Vec::new();
    if relation.conditions().all(|filter| *filter == Filter::TRUE)
        && relation.target_roles.is_none()
        && !relation.is_absent
    {
        let message =
            format!("any document of \"{}\" gives every user the role \"{}\"", relation.target, role.label());
        warnings.push(warning("EMPTY_TARGET_FILTER", "targetFilter", message));
    }
    warnings.extend(match policy.collections.get(&relation.target) {
        None => {
            targets::misspelled(policy, &relation.target).map(|one| warning("UNKNOWN_TARGET", "target", one))
        }
        // A target is in the user's way where its absence grants.
        Some(target) if relation.is_absent && !role.restricts() => {
            grants::removable_target(policy, role, relation, target)
                .map(|one| warning("WRITABLE_TARGET_FIELD", "absent", one))
        }
        Some(target) => grants::writable_target(policy, role, relation, target)
            .map(|(property, message)| warning("WRITABLE_TARGET_FIELD", property, message)),
    });
    warnings
}
