//! Limits on the work that one request can cause. `docs/security.md` states them.
//!
//! Work is counted by the weight of what is copied or walked, and is charged before it is done.

use crate::error::{Code, Result};
use std::cell::Cell;

/// A field costs an allocation at every step, and an array's element does not.
pub const FIELD: usize = 5;
pub const BYTES_PER_UNIT: usize = 16;

pub struct Budget {
    spent: Cell<usize>,
    most: usize,
    refusal: &'static str,
}

impl Budget {
    pub fn new(units: usize, refusal: &'static str) -> Budget {
        Budget { spent: Cell::new(0), most: units, refusal }
    }

    /// For binding a payload and planning one query.
    pub fn for_plan() -> Budget {
        let refusal = "the plan would be too large; use fewer stages, or a shorter filter or payload list";
        Budget::new(1_500_000, refusal)
    }

    pub fn spend(&self, units: usize) -> Result<()> {
        self.record(units);
        if self.spent() > self.most { Err(Code::TooLarge.at("", self.refusal)) } else { Ok(()) }
    }

    /// For work that is done already. Only the next charge can fail for it.
    pub fn record(&self, units: usize) {
        self.spent.set(self.spent().saturating_add(units));
    }

    pub fn spent(&self) -> usize {
        self.spent.get()
    }
}

pub trait Weigh {
    fn weight(&self) -> usize;
}

/// As the name of a field.
impl Weigh for str {
    fn weight(&self) -> usize {
        FIELD + self.len() / BYTES_PER_UNIT
    }
}

impl<T: Weigh> Weigh for [T] {
    fn weight(&self) -> usize {
        self.iter().map(Weigh::weight).sum()
    }
}
