//! Where a plan turns from one way of reading to the next. They change its cost, and never its result.

use crate::value::Value;

#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    /// Up to this many targets, a user's keys are few.
    pub targets: u64,
    /// The same, where a target's key is its `_id`. Other fields can hold arrays, which are slow to join in thousands.
    pub id_targets: u64,
    /// In a tree, they must also end within this many steps down.
    pub levels: u64,
    /// How many documents are tested for each document of a page.
    pub per_document: u64,
    /// And how many more.
    pub spare: u64,
    /// How many are tried for a read that needs all that its filter selects.
    pub unlimited: u64,
    /// Up to this many rows, a join decides its relations once for all of them.
    pub gathered_rows: u64,
}

impl Thresholds {
    /// Only tests give any, so that small data reaches every branch.
    pub fn parse(given: Option<&Value>) -> Thresholds {
        let one = |name, usual| given.and_then(|given| given.get(name)?.as_count()).unwrap_or(usual);
        Thresholds {
            targets: one("targets", 256),
            id_targets: one("targets", 256),
            levels: one("levels", 10),
            per_document: one("perDocument", 3),
            spare: one("spare", 24),
            unlimited: one("unlimited", 256),
            gathered_rows: one("gatheredRows", 1000),
        }
    }

    /// For a second try, after these have given no answer. A long page has had a large batch already.
    pub fn raised(self) -> Thresholds {
        Thresholds {
            id_targets: 16 * self.id_targets,
            per_document: 0,
            spare: 2 * self.unlimited,
            unlimited: 8 * self.unlimited,
            ..self
        }
    }
}
