//! "The first role that holds decides", as data that a query can refine and a planner can take apart.

use super::BoundRole;
use crate::config::Role;
use crate::config::mask::Mask;
use crate::filter::{Filter, RelationId};
use std::collections::BTreeSet;

/// One role's part in choosing documents. A document belongs to the first case that holds for it.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    pub when: Filter,
    pub relation: Option<RelationId>,
    /// What else its documents must pass to be chosen. False turns them all away.
    pub then: Filter,
    pub mask: Mask,
}

impl Case {
    pub const EVERYONE: Case =
        Case { when: Filter::TRUE, relation: None, then: Filter::TRUE, mask: Mask::EVERYTHING };

    pub fn holds(&self) -> Filter {
        Filter::and([self.when.clone()].into_iter().chain(self.relation.map(Filter::Related)))
    }

    pub fn admits(&self) -> bool {
        self.then != Filter::FALSE
    }

    pub fn always_holds(&self) -> bool {
        self.when == Filter::TRUE && self.relation.is_none()
    }
}

/// The cases that choose the documents whose role passes `admit`.
pub fn admitting(roles: &[BoundRole], admit: impl Fn(&Role) -> bool) -> Vec<Case> {
    let case = |bound: &BoundRole| Case {
        when: bound.filter.clone(),
        relation: bound.relation,
        then: Filter::Const(admit(bound.role)),
        mask: bound.role.mask.clone(),
    };
    pruned(roles.iter().map(case))
}

pub fn unmasked(cases: Vec<Case>) -> Vec<Case> {
    cases.into_iter().map(|case| Case { mask: Mask::EVERYTHING, ..case }).collect()
}

/// Without the cases that no document reaches, and those that turn away what nothing later would admit.
pub fn pruned(cases: impl IntoIterator<Item = Case>) -> Vec<Case> {
    let mut kept: Vec<Case> = cases.into_iter().filter(|case| case.when != Filter::FALSE).collect();
    if let Some(last) = kept.iter().position(Case::always_holds) {
        kept.truncate(last + 1);
    }
    kept.truncate(kept.iter().rposition(Case::admits).map_or(0, |last| last + 1));
    kept
}

pub fn masks(cases: &[Case]) -> impl Iterator<Item = &Mask> {
    cases.iter().filter(|case| case.admits()).map(|case| &case.mask)
}

/// What every admitting case shows.
pub fn shown_by_all(cases: &[Case]) -> Mask {
    masks(cases).fold(Mask::EVERYTHING, |shown, mask| shown.intersection(mask))
}

pub fn relations(cases: &[Case]) -> BTreeSet<RelationId> {
    cases.iter().filter_map(|case| case.relation).collect()
}

/// Holds for exactly the documents that the cases choose.
pub fn condition(cases: &[Case]) -> Filter {
    first_match(cases.iter().map(|case| (case.holds(), case.then.clone())))
}

/// The outcome of the first `(test, outcome)` whose test holds, or false.
pub fn first_match(branches: impl IntoIterator<Item = (Filter, Filter)>) -> Filter {
    let mut runs: Vec<(Vec<Filter>, Filter)> = Vec::new();
    for (test, outcome) in branches {
        match runs.last_mut() {
            Some((tests, same)) if *same == outcome => tests.push(test),
            _ => runs.push((vec![test], outcome)),
        }
    }
    let runs: Vec<_> = runs.into_iter().map(|(tests, outcome)| (Filter::or(tests), outcome)).collect();
    halve(&runs)
}

/// Halving keeps the depth logarithmic and the size near linear, however roles and bans alternate.
fn halve(branches: &[(Filter, Filter)]) -> Filter {
    match branches {
        [] => Filter::FALSE,
        [(test, outcome)] => Filter::and([test.clone(), outcome.clone()]),
        _ => {
            let (earlier, later) = branches.split_at(branches.len() / 2);
            let may_refuse = earlier.iter().filter(|(_, outcome)| *outcome != Filter::TRUE);
            let passes_on = Filter::or(may_refuse.map(|(test, _)| test.clone())).negated();
            Filter::or([halve(earlier), Filter::and([halve(later), passes_on])])
        }
    }
}
