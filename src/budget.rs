//! Limits on the work that one request can cause. `docs/security.md` states them.
//!
//! Work is counted by the weight of what is copied or walked, and is charged before it is done.

use crate::error::{Code, Result};
use crate::filter::Filter;
use crate::filter::walk::Part;
use crate::value::{Kind, Slot, Value};
use std::cell::Cell;

/// A field costs an allocation at every step, and an array's element does not.
const FIELD: usize = 5;
const BYTES_PER_UNIT: usize = 16;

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

impl Weigh for Value {
    fn weight(&self) -> usize {
        1 + match self {
            Value::String(text) => text.len() / BYTES_PER_UNIT,
            Value::Array(items) => items.weight(),
            Value::Doc(fields) => fields.iter().map(|(key, value)| key.weight() + value.weight()).sum(),
            // The core copies it for nothing, and the driver for little.
            Value::Slot(Slot { kind: Kind::Run { power, .. }, .. }) => (1 << power) / 2,
            Value::Pattern(text) => 10 * text.weight(),
            _ => 0,
        }
    }
}

impl Weigh for Filter {
    fn weight(&self) -> usize {
        let mut weight = 1;
        self.walk(&mut |part, _| {
            weight += match part {
                Part::Path(field) => field.weight(),
                Part::Operand(value) => 3 * FIELD + value.weight(),
                Part::Comparison(_) => 1,
            }
        });
        weight
    }
}

impl<T: Weigh> Weigh for [T] {
    fn weight(&self) -> usize {
        self.iter().map(Weigh::weight).sum()
    }
}
