//! Sort, skip and limit.

use crate::path;
use crate::value::{Fields, MAX_SAFE_INTEGER, Slot, Value};

#[derive(Clone, Default, PartialEq)]
pub struct Window {
    pub sort: Fields,
    pub skip: Count,
    pub limit: Option<Count>,
}

/// A number of rows. A caller's `skip` stays in its slot, so that one plan serves every page.
#[derive(Clone, Copy, PartialEq)]
pub struct Count {
    pub known: u64,
    /// Its value, which is more than 0, is added to `known`.
    pub slot: Option<Slot>,
    /// The slot's value is multiplied by this, and the sum is capped at `most`.
    times: u64,
    most: u64,
}

impl Default for Count {
    fn default() -> Count {
        Count::of(0)
    }
}

impl Count {
    pub const fn of(known: u64) -> Count {
        Count { known, slot: None, times: 1, most: MAX_SAFE_INTEGER }
    }

    pub fn in_slot(slot: Slot) -> Count {
        Count { slot: Some(slot), ..Count::of(0) }
    }

    /// For a count that has not been scaled yet.
    pub fn scaled(self, times: u64, plus: u64, most: u64) -> Count {
        let known = self.known.saturating_mul(times).saturating_add(plus).min(most);
        Count { known, slot: self.slot.filter(|_| times > 0), times, most }
    }

    /// No less than the count.
    pub fn bound(self) -> u64 {
        if self.slot.is_some() { self.most } else { self.known }
    }

    pub fn is_zero(self) -> bool {
        self == Count::of(0)
    }

    pub fn is_at_most(self, most: u64) -> bool {
        self.slot.is_none() && self.known <= most
    }

    /// At most one may have a slot, whose scale the sum keeps.
    pub fn plus(self, other: Count) -> Count {
        let known = (self.known + other.known).min(MAX_SAFE_INTEGER);
        match (self, other) {
            (scaled @ Count { slot: Some(_), .. }, plain) | (plain, scaled @ Count { slot: Some(_), .. }) => {
                Count { known, most: (scaled.most + plain.known).min(MAX_SAFE_INTEGER), ..scaled }
            }
            _ => Count::of(known),
        }
    }
}

impl From<Count> for Value {
    fn from(Count { known, slot, times, most }: Count) -> Value {
        slot.map_or(known.into(), |slot| Value::Sum { slot, times, plus: known, most })
    }
}

impl Window {
    pub const FIRST: Window = Window { sort: Fields::new(), skip: Count::of(0), limit: Some(Count::of(1)) };

    pub fn first(limit: Count) -> Window {
        Window { limit: Some(limit), ..Window::default() }
    }

    pub fn by_id() -> Window {
        Window { sort: vec![("_id".to_owned(), 1.into())], ..Window::default() }
    }

    /// Every row up to the end of this window: all that one of several sources can contribute to it.
    pub fn top(&self) -> Window {
        let limit = self.limit.map(|limit| limit.plus(self.skip));
        Window { limit, skip: Count::of(0), ..self.clone() }
    }

    pub fn without_sort(&self) -> Window {
        Window { sort: Fields::new(), ..*self }
    }

    /// What may be applied before the last documents are turned away, and what must wait until then.
    pub fn split_at_sort(&self) -> (Window, Window) {
        match self.sort_can_fail() {
            true => (Window::default(), self.clone()),
            false => (Window { sort: self.sort.clone(), ..Window::default() }, self.without_sort()),
        }
    }

    /// The server fails on a document with arrays in two sort keys, or with an ambiguous numeric path.
    /// Such a sort must not meet a hidden document.
    pub fn sort_can_fail(&self) -> bool {
        self.sort.iter().filter(|(field, _)| field != "_id").count() > 1
            || self.sort.iter().any(|(field, _)| path::has_numeric_part(field))
    }
}
