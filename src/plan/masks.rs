//! Which mask each chosen document gets.

use crate::access::cases::{AddedMask, Case, admitted, shown_by_all};
use crate::filter::{Filter, RelationId};
use crate::mask::Mask;
use crate::path;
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
        let mut added_masks: Vec<&Rc<AddedMask>> = Vec::new();
        for added in admitted(cases).flat_map(|case| &case.added_masks) {
            if !added_masks.iter().any(|known| Rc::ptr_eq(known, added)) {
                added_masks.push(added);
            }
        }
        match added_masks.is_empty() {
            true => Masks::new(own),
            false => Masks::united(
                own.chain(added_masks.into_iter().map(|added| (**added).clone())),
                shown_by_all(cases),
            ),
        }
    }

    fn united(given: impl Iterator<Item = (Filter, Mask)>, least: Mask) -> Masks {
        let given: Vec<_> = given.filter(|(test, _)| *test != Filter::FALSE).collect();
        let fallback = given
            .iter()
            .filter(|(test, _)| *test == Filter::TRUE)
            .fold(least, |all, (_, mask)| all.union(mask));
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
        let mut branches: Vec<_> = branches.filter(|(test, _)| *test != Filter::FALSE).collect();
        if let Some(last) = branches.iter().position(|(test, _)| *test == Filter::TRUE) {
            branches.truncate(last + 1);
        }
        let fallback = branches.last().map_or(Mask::EVERYTHING, |(_, mask)| mask.clone());
        branches
            .truncate(branches.iter().rposition(|(_, mask)| *mask != fallback).map_or(0, |last| last + 1));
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
