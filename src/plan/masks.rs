//! Which mask each chosen document gets.

use crate::access::cases::{Case, admitted, shown_by_all};
use crate::filter::{Filter, RelationId};
use crate::mask::Mask;
use crate::path;
use itertools::Itertools;
use std::collections::BTreeSet;
use std::rc::Rc;

/// Removing a field by name nests one expression for each, so longer lists are filtered in one pass.
const MOST_REMOVED_BY_NAME: usize = 4;

/// The mask of the first branch to hold, or else the fallback.
#[derive(Clone)]
pub struct Masks {
    pub branches: Vec<(Filter, Mask)>,
    pub fallback: Mask,
    /// Instead, the fallback and the masks of all branches that hold.
    pub are_united: bool,
}

impl Masks {
    /// A chosen document's first case admits it, so the others need no test, and neither does the last.
    pub fn of(cases: &[Case]) -> Masks {
        let own = admitted(cases).map(|case| (case.holds(), case.mask.clone()));
        if admitted(cases).all(|case| case.added_masks.is_empty()) {
            return Masks::new(own);
        }
        let added = admitted(cases).flat_map(|case| &case.added_masks).unique_by(|added| Rc::as_ptr(added));
        Masks::united(own.chain(added.map(|added| (**added).clone())), shown_by_all(cases))
    }

    fn united(given: impl Iterator<Item = (Filter, Mask)>, least: Mask) -> Masks {
        let given: Vec<_> = given.filter(|(test, _)| *test != Filter::FALSE).collect();
        let always = given.iter().filter(|(test, _)| *test == Filter::TRUE);
        let fallback = always.fold(least, |all, (_, mask)| all.union(mask));
        let mut branches: Vec<(Filter, Mask)> = Vec::new();
        for (index, (test, mask)) in given.iter().enumerate() {
            let is_repeat =
                || given[..index].iter().any(|(other, wider)| other == test && wider.covers(mask));
            match branches.iter_mut().find(|(_, same)| same == mask) {
                _ if fallback.covers(mask) || is_repeat() => {}
                Some((tests, _)) => *tests = Filter::or([tests.clone(), test.clone()]),
                None => branches.push((test.clone(), mask.clone())),
            }
        }
        Masks { are_united: !branches.is_empty(), branches, fallback }
    }

    fn new(branches: impl Iterator<Item = (Filter, Mask)>) -> Masks {
        let possible = branches.filter(|(test, _)| *test != Filter::FALSE);
        let mut branches = possible.take_while_inclusive(|(test, _)| *test != Filter::TRUE).collect_vec();
        let fallback = branches.last().map_or(Mask::EVERYTHING, |(_, mask)| mask.clone());
        while branches.pop_if(|(_, mask)| *mask == fallback).is_some() {}
        Masks { branches, fallback, are_united: false }
    }

    /// For documents for which `relation` is known to hold.
    pub fn given(&self, relation: Option<RelationId>) -> Masks {
        self.with_tests(|test| test.given(relation))
    }

    pub fn with_tests(&self, rewrite: impl Fn(&Filter) -> Filter) -> Masks {
        let branches = self.branches.iter().map(|(test, mask)| (rewrite(test), mask.clone()));
        match self.are_united {
            true => Masks::united(branches, self.fallback.clone()),
            false => Masks::new(branches.chain([(Filter::TRUE, self.fallback.clone())])),
        }
    }

    pub fn relations(&self) -> BTreeSet<RelationId> {
        self.branches.iter().flat_map(|(test, _)| test.relations()).collect()
    }

    pub fn hide_nothing(&self) -> bool {
        self.branches.is_empty() && self.fallback.shows_everything()
    }

    /// The paths to remove, if that is all that they do, and alike for every document.
    pub fn as_removals(&self) -> Option<Vec<String>> {
        removals(&self.fallback, "").filter(|_| self.branches.is_empty() && !self.fallback.has_wildcard())
    }

    /// Whether one expression can choose among them.
    pub fn have_expression(&self) -> bool {
        self.branches.iter().all(|(test, _)| test.has_expression())
    }
}

fn removals(mask: &Mask, at: &str) -> Option<Vec<String>> {
    if !mask.shows_rest {
        return (!mask.is_partial()).then(|| vec![at.to_owned()]);
    }
    let below = mask.exceptions.iter().map(|(name, field)| removals(field, &path::join(at, name)));
    Some(below.collect::<Option<Vec<_>>>()?.concat())
}

/// Whether applying the mask compares field names as strings, to which a collation applies.
pub fn compares_names(mask: &Mask) -> bool {
    !is_removal_by_name(mask)
        || mask.exceptions.values().any(|field| field.is_partial() && compares_names(field))
}

/// Whether a few removals do all that the mask does at its own level.
pub fn is_removal_by_name(mask: &Mask) -> bool {
    mask.shows_rest
        && !mask.exceptions.contains_key(path::ANY)
        && mask.named().count() <= MOST_REMOVED_BY_NAME
        && mask.exceptions.values().all(|field| field.shows_rest || !field.is_partial())
}
