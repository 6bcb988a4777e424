//! How much of a caller's filter or sort means the same on a stored document as on the masked one.

use crate::filter::{Filter, Test};
use crate::mask::Mask;
use crate::path;

/// What a query finds at a path of the masked document.
#[derive(Clone, Copy, PartialEq)]
pub enum Visibility<'m> {
    /// All that it finds in the stored one.
    Whole,
    /// A missing field.
    Missing,
    /// A missing field, or no value at all where an array on the way has no object.
    Hidden,
    Part(&'m Mask),
    /// A numeric part can be a name or a position, so only the masked document can tell.
    Unsure,
}

impl Mask {
    pub fn visibility(&self, path: &str) -> Visibility<'_> {
        self.visibility_from(path, false)
    }

    fn visibility_from(&self, path: &str, is_element: bool) -> Visibility<'_> {
        let mut mask = self;
        for (index, part) in path.split('.').enumerate() {
            if mask.shows_everything() {
                break;
            }
            if (index > 0 || is_element) && path::has_numeric_part(part) {
                return Visibility::Unsure;
            }
            mask = mask.field(part);
            if mask.shows_nothing() {
                return if index == 0 { Visibility::Missing } else { Visibility::Hidden };
            }
        }
        if mask.shows_everything() { Visibility::Whole } else { Visibility::Part(mask) }
    }

    pub fn shows_path(&self, path: &str) -> bool {
        self.visibility(path) == Visibility::Whole
    }

    /// A hidden number or string in an array on the way would sort as null.
    pub fn sorts_alike(&self, path: &str) -> bool {
        let parts: Vec<&str> = path.split('.').collect();
        self.shows_path(path) && (1..parts.len()).all(|end| self.at(parts[..end].iter().copied()).shows_rest)
    }

    /// Whether the filter cannot fail, and gives the same on a stored document as on the masked one.
    pub fn reads_alike(&self, filter: &Filter) -> bool {
        filter.leaves().into_iter().all(|leaf| match leaf {
            Filter::Field(field, _) if self.shows_path(field) => true,
            Filter::Opaque(opaque) => {
                let reads = &opaque.reads;
                !reads.can_fail
                    && (!reads.whole_document || self.shows_everything())
                    && reads.paths.iter().all(|path| self.shows_path(path))
            }
            _ => self.on_stored(leaf, false).as_ref() == Some(leaf),
        })
    }

    /// Whether [`Mask::rewrite_for_stored`] can rewrite every test, so that none must wait for the masked document.
    pub fn can_rewrite(&self, filter: &Filter) -> bool {
        let is_plain = |field| matches!(self.visibility(field), Visibility::Whole | Visibility::Missing);
        filter.leaves().into_iter().all(|leaf| match leaf {
            Filter::Field(field, _) if is_plain(field) => true,
            _ => self.on_stored(leaf, false).is_some(),
        })
    }

    /// Rewrites a caller's tests, where it can, so that they run on the stored document.
    pub fn rewrite_for_stored(&self, filter: &Filter) -> Filter {
        filter.substitute(&|leaf| self.on_stored(leaf, false))
    }

    /// A filter for the stored document with the result that `leaf` has on the masked one, if there is one.
    fn on_stored(&self, leaf: &Filter, is_element: bool) -> Option<Filter> {
        let Filter::Field(field, test) = leaf else { return None };
        match self.visibility_from(field, is_element) {
            Visibility::Whole => Some(leaf.clone()),
            Visibility::Missing => Some(Filter::Const(test.holds_when_missing())),
            Visibility::Hidden => Some(test.holds_when_missing())
                .filter(|holds| *holds == test.holds_without_values())
                .map(Filter::Const),
            Visibility::Part(mask) => mask.test_on_stored(field, test),
            Visibility::Unsure => None,
        }
    }

    /// For the mask of `field`.
    fn test_on_stored(&self, field: &str, test: &Test) -> Option<Filter> {
        let all = |tests: &[Test]| {
            tests.iter().map(|test| self.test_on_stored(field, test)).collect::<Option<Vec<_>>>()
        };
        match test {
            Test::Exists(_) | Test::Size(_) if self.shows_rest => Some(Filter::field(field, test.clone())),
            Test::ElementWith(filter) => match self.for_elements(filter)? {
                Filter::Const(false) => Some(Filter::FALSE),
                inner => Some(Filter::field(field, Test::ElementWith(Box::new(inner)))),
            },
            Test::AllMatch(tests) => all(tests).map(Filter::and),
            Test::Not(tests) => Some(Filter::and(all(tests)?).negated()),
            _ => None,
        }
    }

    /// As [`Mask::rewrite_for_stored`], for the mask of an array and a filter of its elements. `None` unless every test can be rewritten.
    pub fn for_elements(&self, filter: &Filter) -> Option<Filter> {
        let is_settled = std::cell::Cell::new(true);
        let settled = filter.substitute(&|leaf| {
            let stored = self.on_stored(leaf, true);
            is_settled.set(is_settled.get() && stored.is_some());
            stored
        });
        is_settled.get().then_some(settled)
    }
}
