//! What a role may do with each root field.

use crate::filter::Filter;
use crate::path;
use std::collections::{BTreeMap, BTreeSet};

pub const READ: u8 = 1;
pub const CREATE: u8 = 2;
pub const UPDATE: u8 = 4;
pub const ALL: u8 = READ | CREATE | UPDATE;

#[derive(Debug)]
pub struct Permissions {
    pub document: u8,
    pub fields: BTreeMap<String, u8>,
}

impl Permissions {
    pub fn allows(&self, flag: u8, field: &str) -> bool {
        self.fields.get(field).unwrap_or(&self.document) & flag != 0
    }

    pub fn allows_any(&self, flag: u8) -> bool {
        self.document & flag != 0 || self.fields.values().any(|flags| flags & flag != 0)
    }

    pub fn allows_all(&self, flag: u8) -> bool {
        self.fields.values().chain([&self.document]).all(|flags| flags & flag != 0)
    }

    /// The readable fields. For a role that can read nothing, that is `_id` alone.
    pub fn mask(&self) -> Mask {
        let shows_rest = self.document & READ != 0;
        let differs = |(name, flags): &(&String, &u8)| *name != "_id" && (**flags & READ != 0) != shows_rest;
        Mask {
            shows_rest,
            exceptions: self.fields.iter().filter(differs).map(|(name, _)| name.clone()).collect(),
        }
    }
}

/// The root fields that a reader sees. `_id` is always among them.
#[derive(Clone, Debug, PartialEq)]
pub struct Mask {
    /// Whether a field that `exceptions` does not name is shown.
    pub shows_rest: bool,
    pub exceptions: BTreeSet<String>,
}

impl Mask {
    pub const EVERYTHING: Mask = Mask { shows_rest: true, exceptions: BTreeSet::new() };

    pub fn shows(&self, root: &str) -> bool {
        root == "_id" || self.exceptions.contains(root) != self.shows_rest
    }

    pub fn shows_everything(&self) -> bool {
        *self == Mask::EVERYTHING
    }

    /// Whether it shows all that `other` shows.
    pub fn covers(&self, other: &Mask) -> bool {
        (self.shows_rest || !other.shows_rest)
            && self
                .exceptions
                .iter()
                .chain(&other.exceptions)
                .all(|root| self.shows(root) || !other.shows(root))
    }

    /// The fields to name in order to apply it: the hidden ones, or else the shown ones.
    pub fn named(&self) -> impl Iterator<Item = &str> {
        (!self.shows_rest).then_some("_id").into_iter().chain(self.exceptions.iter().map(String::as_str))
    }

    /// The mask that shows only what both do.
    pub fn intersection(&self, other: &Mask) -> Mask {
        let shows_rest = self.shows_rest && other.shows_rest;
        let named = self.exceptions.union(&other.exceptions);
        let exceptions =
            named.filter(|root| (self.shows(root) && other.shows(root)) != shows_rest).cloned().collect();
        Mask { shows_rest, exceptions }
    }

    /// The same mask, with one more field shown.
    pub fn showing(mut self, root: &str) -> Mask {
        if !self.shows_rest {
            self.exceptions.insert(root.to_owned());
        }
        self
    }

    /// A caller's filter as it reads on the masked document: a hidden field is a missing one.
    pub fn specialise(&self, filter: &Filter) -> Filter {
        filter.substitute(&|leaf| match leaf {
            Filter::Field(field, test) if !self.shows(path::root(field)) => {
                Some(Filter::Const(test.holds_when_missing()))
            }
            _ => None,
        })
    }
}
