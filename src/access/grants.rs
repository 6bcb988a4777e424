//! Turns roles that take away into roles that only add up, which is all that [`super::cases`] knows.
//!
//! A role that others can deny something stands as several grants. Each has what is left of it when some of those others are
//! known not to hold, and all the rest do.

use super::{BoundRole, can_read, live};
use crate::config::permissions::{CREATE, READ, UPDATE};
use crate::config::{Denial, Role};
use crate::filter::{Filter, RelationId};
use std::borrow::Cow;
use std::collections::BTreeSet;

pub struct Grant<'r> {
    pub role: Cow<'r, Role>,
    /// All that must hold, apart from `relation`.
    pub when: Filter,
    pub relation: Option<RelationId>,
}

/// The denials that do not hold, by their places in a list.
type Lifted = BTreeSet<usize>;

impl<'r> Grant<'r> {
    pub fn whole(bound: &BoundRole<'r>) -> Self {
        let relation = bound.relations.first().copied();
        Grant { role: Cow::Borrowed(bound.role), when: bound.holds().given(relation), relation }
    }

    pub fn holds(&self) -> Filter {
        Filter::and([self.when.clone()].into_iter().chain(self.relation.map(Filter::Related)))
    }
}

/// `roles` are all of a collection's. Grants are kept apart only where they differ to a reader, or to `admit`.
pub fn of<'r>(roles: &[BoundRole<'r>], admit: &impl Fn(&Role) -> bool) -> Vec<Grant<'r>> {
    let denying: Vec<(Filter, &Denial)> = live(roles)
        .filter_map(|bound| bound.role.denial.as_ref().map(|denial| (bound.holds(), denial)))
        .collect();
    let granting = roles
        .iter()
        .enumerate()
        .filter(|(_, bound)| bound.filter != Filter::FALSE && bound.role.denial.is_none());
    let mut grants = Vec::new();
    for (index, bound) in granting {
        let denying: Vec<_> =
            denying.iter().filter(|(_, denial)| denial.from <= index && !bound.role.is_ban).collect();
        if denying.is_empty() {
            grants.push(Grant::whole(bound));
            continue;
        }
        let denials: Vec<&Denial> = denying.iter().map(|(_, denial)| *denial).collect();
        let rest = |lifted: &Lifted| {
            bound.role.without(
                (0..denials.len()).filter(|place| !lifted.contains(place)).map(|place| denials[place]),
            )
        };
        let outcome = |lifted: &Lifted| {
            let role = rest(lifted);
            (admit(&role), can_read(&role), role.mask)
        };
        let sets = match bound.role.is_united {
            _ if outcome(&Lifted::new()) == outcome(&(0..denials.len()).collect()) => vec![Lifted::new()],
            true => for_each_flag(bound.role, &denials, outcome),
            false => in_every_combination(denials.len(), outcome),
        };
        for lifted in sets {
            let Grant { when, relation, .. } = Grant::whole(bound);
            let none_holds = Filter::or(lifted.iter().map(|place| denying[*place].0.clone())).negated();
            grants.push(Grant {
                role: Cow::Owned(rest(&lifted)),
                when: Filter::and([when, none_holds]),
                relation,
            });
        }
    }
    grants
}

/// United grants add up, so one for each flag of each field is enough: it lifts the denials of that flag.
fn for_each_flag<T: PartialEq>(
    role: &Role,
    denials: &[&Denial],
    outcome: impl Fn(&Lifted) -> T,
) -> Vec<Lifted> {
    let mut named = role.permissions.clone();
    denials.iter().for_each(|denial| named.unite(&denial.permissions));
    let denying = |denies: &dyn Fn(&Denial) -> bool| {
        (0..denials.len()).filter(|place| denies(denials[*place])).collect()
    };
    let mut sets: BTreeSet<Lifted> = [Lifted::new(), denying(&|denial| denial.delete)].into();
    for path in named.paths().into_iter().chain([Vec::new()]) {
        sets.extend(
            [READ, CREATE, UPDATE]
                .map(|flag| denying(&|denial| denial.permissions.flags_at(&path) & flag != 0)),
        );
    }
    let all: Vec<(T, Lifted)> = sets.into_iter().map(|set| (outcome(&set), set)).collect();
    let is_needed = |(own, set): &&(T, Lifted)| {
        !all.iter().any(|(same, fewer)| same == own && fewer != set && fewer.is_subset(set))
    };
    all.iter().filter(is_needed).map(|(_, set)| set.clone()).collect()
}

/// Where the first grant decides, each combination needs its own, and comes before those that it includes.
fn in_every_combination<T: PartialEq>(count: usize, outcome: impl Fn(&Lifted) -> T) -> Vec<Lifted> {
    let set = |bits: usize| (0..count).filter(|place| bits >> place & 1 == 1).collect();
    let outcomes: Vec<T> = (0..1 << count).map(|bits| outcome(&set(bits))).collect();
    let matters =
        |place: &usize| (0..outcomes.len()).any(|bits| outcomes[bits] != outcomes[bits | 1 << place]);
    let mattering: usize = (0..count).filter(matters).map(|place| 1 << place).sum();
    (0..outcomes.len()).rev().filter(|bits| bits & !mattering == 0).map(set).collect()
}
