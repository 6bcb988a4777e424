//! "The first role that holds decides", as data that a query can refine and a planner can take apart.

use super::grants::{self, Grant};
use super::{BoundRole, can_read, live};
use crate::config::Role;
use crate::config::visibility::Visibility;
use crate::filter::{Filter, RelationId};
use crate::mask::Mask;
use std::collections::BTreeSet;
use std::rc::Rc;

/// One role's part in choosing documents. A document belongs to the first case that holds for it.
#[derive(Clone, Debug, PartialEq)]
pub struct Case {
    /// The name of its role, for messages.
    pub role: Option<String>,
    /// The role's filter, and its relations other than `relation`.
    pub when: Filter,
    pub relation: Option<RelationId>,
    /// What else its documents must pass to be chosen. False turns them all away.
    pub then: Filter,
    pub mask: Mask,
    /// Under `combine: "union"`, the other roles that can show more of its documents.
    pub added_masks: Vec<Rc<AddedMask>>,
}

/// When another role holds, and the mask that it then adds.
pub type AddedMask = (Filter, Mask);

impl Case {
    pub const EVERYONE: Case = Case {
        role: None,
        when: Filter::TRUE,
        relation: None,
        then: Filter::TRUE,
        mask: Mask::EVERYTHING,
        added_masks: Vec::new(),
    };

    pub fn holds(&self) -> Filter {
        Filter::and([self.when.clone()].into_iter().chain(self.relation.map(Filter::Related)))
    }

    pub fn admits(&self) -> bool {
        self.then != Filter::FALSE
    }

    pub fn always_holds(&self) -> bool {
        self.when == Filter::TRUE && self.relation.is_none()
    }

    pub fn relations(&self) -> BTreeSet<RelationId> {
        let tests = self.added_masks.iter().map(|added| &added.0).chain([&self.when, &self.then]);
        tests.flat_map(Filter::relations).chain(self.relation).collect()
    }

    /// Whether the relation's holding can take its role, or one that adds a mask, from a document.
    pub fn negates(&self, id: RelationId) -> bool {
        self.when.negates(id) || self.added_masks.iter().any(|added| added.0.negates(id))
    }

    /// Whether a collation could change which documents have which of its roles.
    pub fn compares_text(&self) -> bool {
        self.when.compares_text() || self.added_masks.iter().any(|added| added.0.compares_text())
    }

    /// Its own mask, and those that can be added to it.
    pub fn masks(&self) -> impl Iterator<Item = &Mask> {
        [&self.mask].into_iter().chain(self.added_masks.iter().map(|added| &added.1))
    }

    /// Holds for those of its documents that show all of the path. No mask may show only a part.
    pub fn shows(&self, path: &str) -> Filter {
        let showing =
            self.added_masks.iter().filter(|added| added.1.shows_path(path)).map(|added| added.0.clone());
        Filter::or(showing.chain([Filter::Const(self.mask.shows_path(path))]))
    }

    /// As [`Mask::can_rewrite`].
    pub fn can_rewrite(&self, filter: &Filter) -> bool {
        // Parts that several roles show add up to what none of them shows alone.
        let is_clear = |leaf: &Filter| match leaf {
            Filter::Field(field, _) => self
                .masks()
                .all(|mask| !matches!(mask.visibility(field), Visibility::Part(_)) && mask.can_rewrite(leaf)),
            _ => false,
        };
        match self.added_masks.is_empty() {
            true => self.mask.can_rewrite(filter),
            false => filter.leaves().into_iter().all(|leaf| self.mask.reads_alike(leaf) || is_clear(leaf)),
        }
    }

    /// As [`Mask::rewrite_for_stored`], for a filter that it can rewrite.
    pub fn rewrite_for_stored(&self, filter: &Filter) -> Filter {
        if self.added_masks.is_empty() {
            return self.mask.rewrite_for_stored(filter);
        }
        filter.substitute(&|leaf| match leaf {
            Filter::Field(field, test) if !self.mask.reads_alike(leaf) => {
                Some(match test.holds_when_missing() {
                    true => Filter::or([self.shows(field).negated(), leaf.clone()]),
                    false => Filter::and([self.shows(field), leaf.clone()]),
                })
            }
            _ => None,
        })
    }

    fn of(grant: &Grant, then: Filter) -> Case {
        let Grant { role, when, relation } = grant;
        Case {
            role: role.name.clone(),
            when: when.clone(),
            relation: *relation,
            then,
            mask: role.mask.clone(),
            added_masks: Vec::new(),
        }
    }
}

/// The cases that choose the documents which have a role that passes `admit`, once denials are subtracted from it.
/// `roles` are all of a collection's.
pub fn admitting(roles: &[BoundRole], admit: impl Fn(&Role) -> bool) -> Vec<Case> {
    of_grants(&grants::of(roles, &admit), |role| Filter::Const(admit(role)))
}

/// The same for the roles as such, whatever they allow. The cases hide nothing.
pub fn having(roles: &[BoundRole], admit: impl Fn(&Role) -> bool) -> Vec<Case> {
    let is_meant = |bound: &&BoundRole| bound.role.denial.is_none() || admit(bound.role);
    let grants: Vec<Grant> = live(roles).filter(is_meant).map(Grant::whole).collect();
    let cases = of_grants(&grants, |role| Filter::Const(admit(role)));
    cases.into_iter().map(|case| Case { mask: Mask::EVERYTHING, added_masks: Vec::new(), ..case }).collect()
}

fn of_grants(grants: &[Grant], then: impl Fn(&Role) -> Filter) -> Vec<Case> {
    match grants.first().is_some_and(|grant| grant.role.is_united) {
        true => united(grants, then),
        false => pruned(grants.iter().map(|grant| Case::of(grant, then(&grant.role)))),
    }
}

/// The cases that choose what a role that passes `admit` may delete.
pub fn deletable(roles: &[BoundRole], admit: impl Fn(&Role) -> bool) -> Vec<Case> {
    visible_with(roles, |role| role.can_delete && admit(role))
}

/// As [`admitting`], but a document must be visible, if only through another role.
pub fn visible_with(roles: &[BoundRole], admit: impl Fn(&Role) -> bool) -> Vec<Case> {
    if !roles.first().is_some_and(|bound| bound.role.is_united) {
        return admitting(roles, |role| can_read(role) && admit(role));
    }
    let grants = grants::of(roles, &admit);
    united(&grants, |role| match admit(role) {
        true if !can_read(role) => {
            Filter::or(grants.iter().filter(|other| can_read(&other.role)).map(Grant::holds))
        }
        admits => Filter::Const(admits),
    })
}

/// The bans, and then the roles that show most. Where each shows all that the later ones do, no case has added masks.
fn united(grants: &[Grant], then: impl Fn(&Role) -> Filter) -> Vec<Case> {
    let case = |grant: &Grant| Case::of(grant, then(&grant.role));
    let mut cases: Vec<Case> = grants.iter().filter(|grant| grant.role.is_ban).map(case).collect();
    let readers = || grants.iter().filter(|grant| can_read(&grant.role));
    let always: Vec<&Mask> =
        readers().filter(|grant| grant.holds() == Filter::TRUE).map(|grant| &grant.role.mask).collect();
    let mut open: Vec<Rc<AddedMask>> =
        readers().map(|grant| Rc::new((grant.holds(), grant.role.mask.clone()))).collect();
    let widened = |case: Case| Case {
        mask: always.iter().fold(case.mask.clone(), |mask, other| mask.union(other)),
        ..case
    };
    let mut granting: Vec<Case> = grants
        .iter()
        .filter(|grant| !grant.role.is_ban)
        .map(case)
        .filter(Case::admits)
        .map(widened)
        .collect();
    granting.sort_by_cached_key(|case| open.iter().filter(|added| !case.mask.covers(&added.1)).count());
    for mut case in granting {
        let holds = case.holds();
        case.added_masks = open.iter().filter(|added| !case.mask.covers(&added.1)).cloned().collect();
        // A document that comes to a later case does not have this role.
        open.retain(|added| added.0 != holds);
        cases.push(case);
    }
    pruned(cases)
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

pub fn admitted(cases: &[Case]) -> impl Iterator<Item = &Case> {
    cases.iter().filter(|case| case.admits())
}

/// Each chosen document shows at least what one of these does.
pub fn masks(cases: &[Case]) -> impl Iterator<Item = &Mask> {
    admitted(cases).map(|case| &case.mask)
}

/// For a refusal: the first role of this user whose mask `hides` something, as in `the role "guest"`.
pub fn role_that(cases: &[Case], hides: impl Fn(&Mask) -> bool) -> String {
    match admitted(cases).find(|case| hides(&case.mask)).and_then(|case| case.role.as_ref()) {
        Some(name) => format!("the role \"{name}\""),
        None => "a role of this user".to_owned(),
    }
}

/// The same for the first role that hides any field, if one does.
pub fn role_that_hides(cases: &[Case]) -> Option<String> {
    let hides = |mask: &Mask| !mask.shows_everything();
    masks(cases).any(hides).then(|| role_that(cases, hides))
}

/// What every admitting case shows.
pub fn shown_by_all(cases: &[Case]) -> Mask {
    masks(cases).fold(Mask::EVERYTHING, |shown, mask| shown.intersection(mask))
}

pub fn relations(cases: &[Case]) -> BTreeSet<RelationId> {
    cases.iter().flat_map(Case::relations).collect()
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
