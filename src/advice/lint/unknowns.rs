//! Restrictions that a null in the payload lifts.

use super::Warning;
use crate::config::permissions::UPDATE;
use crate::config::unknowns::OnUnknown;
use crate::config::{Collection, Policy, Role};
use crate::filter::fields::How;
use crate::filter::symbols::placeholder_in;
use crate::filter::{Comparator, Filter, Test};
use crate::path::ANY;

/// For the role at `index`. "Not one of the user's tenants" is meant to hold for a user who has none, and
/// by default it does not.
pub fn lifted_restriction(policy: &Policy, collection: &Collection, index: usize) -> Option<Warning> {
    let role = &collection.roles[index];
    // A role's `deny` is kept in a second role with the same place.
    let denial = collection
        .roles
        .iter()
        .filter(|one| one.at == role.at && role.is_united)
        .find_map(|one| one.denial.as_ref());
    let later = match role.is_united {
        true if !role.is_ban && denial.is_none() => return None,
        true => &collection.roles,
        false => &collection.roles[index + 1..],
    };
    let is_passed_over_for = |later: &Role| {
        if denial.is_some() {
            return later.grants_more(&later.without(denial.into_iter()));
        }
        // A chain that accepts only the later role is restricted by this one too, whatever the two grant here.
        let mut into_here = policy.relations().filter(|relation| relation.target == collection.name);
        later.grants_more(role)
            || updates_more_freely(later, role)
            || into_here.any(|relation| relation.accepts(later) && !relation.accepts(role))
    };
    let (undecided, placeholder) = undecided(policy, role)?;
    let restricted = later.iter().find(|later| is_passed_over_for(later))?;
    let message = format!(
        "{role} restricts {restricted}, but does not hold when %%{placeholder} is null or has a null in it. Give {} \
         onUnknown: \"apply\" to make it hold then, or onUnknown: \"skip\" if that is meant",
        undecided.at
    );
    Some(Warning::new("UNKNOWN_LIFTS_ROLE", role.at.clone(), message))
}

fn updates_more_freely(role: &Role, other: &Role) -> bool {
    let is_limited = |role: &Role| {
        role.update_validator.is_some() || role.after.as_ref().is_some_and(|after| *after != Filter::TRUE)
    };
    role.permissions.allows_any(UPDATE) && is_limited(other) && !is_limited(role)
}

/// This role, or one that its `targetRoles` name, that has an excluding placeholder and no `onUnknown`.
fn undecided<'p>(policy: &'p Policy, role: &'p Role) -> Option<(&'p Role, &'p str)> {
    let filters = [&role.filter]
        .into_iter()
        .chain(role.relations.iter().filter(|one| !one.is_absent).map(|relation| &relation.target_filter));
    let own = filters
        .filter(|_| role.on_unknown.is_none())
        .find_map(|filter| excluding_placeholder(policy, filter));
    own.map(|placeholder| (role, placeholder)).or_else(|| {
        // That choice holds for the targets' roles too.
        let mut relations = role.relations.iter().filter(|_| role.on_unknown != Some(OnUnknown::Apply));
        relations.find_map(|relation| {
            let mut accepted =
                policy.deciding_roles(relation).into_iter().filter(|role| relation.accepts(role));
            accepted.find_map(|role| undecided(policy, role))
        })
    })
}

/// A placeholder that says what the user does not have: it is negated, or it is a bound, as in "above the user's clearance".
fn excluding_placeholder<'p>(policy: &'p Policy, filter: &'p Filter) -> Option<&'p str> {
    let bound = filter.leaves().into_iter().find_map(|leaf| match leaf {
        // "The map has no entry for the user."
        Filter::Field(field, test) if field.contains(ANY) && test.holds_when_missing() => {
            field.split('.').find_map(placeholder_in)
        }
        Filter::Field(_, Test::Compare(comparator, bound)) if *comparator != Comparator::Eq => {
            bound.placeholders().next()
        }
        Filter::Fields(comparison) if matches!(comparison.how, How::Compare(by) if by != Comparator::Eq) => {
            comparison.left.placeholders().chain(comparison.right.placeholders()).next()
        }
        _ => None,
    });
    let negated =
        || policy.symbols.placeholders_in(filter).find_map(|(index, negated)| negated.then_some(index));
    bound.or_else(negated).map(|index| policy.symbols.placeholders[index].as_str())
}
