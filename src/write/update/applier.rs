//! What working out an update needs at every step: its budgets, its matchers and its errors.

use super::{Operation, Update};
use crate::budget::{Budget, Weigh};
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::filter::evaluate::Matcher;
use crate::judge::stored::values_in;
use crate::value::slots::Slots;
use bson::Bson;

/// Comparisons and moves, for one document. More is left to the server.
pub const MOST_STEPS: usize = 5_000_000;
pub const LEADING_ZEROS: &str = "write an array position as a plain number, without leading zeros";

pub struct Applier<'a> {
    pub update: &'a Update<'a>,
    /// The statement's filter, which decides what `$` stands for.
    pub filter: &'a Filter,
    pub slots: Slots<'a>,
    pub is_collated: bool,
    /// For the values that it makes.
    pub values: &'a Budget,
    pub steps: Budget,
}

impl Operation<'_> {
    pub fn fails(&self, reason: &str) -> Error {
        Code::InvalidQuery.at(&self.at, format!("the update cannot be applied: {reason}"))
    }

    pub fn needs_server(&self, reason: &str) -> Error {
        let message =
            format!("the check needs the result of this update, which cannot be worked out: {reason}");
        Code::UnknownOutcome.at(&self.at, message)
    }
}

impl Applier<'_> {
    pub fn take_steps(&self, operation: &Operation, steps: usize) -> Result<()> {
        self.steps.spend(steps).map_err(|_| operation.needs_server("it takes too many steps"))
    }

    /// For an operation that compares these values.
    pub fn require_no_collation(
        &self,
        operation: &Operation,
        compares_text: impl FnOnce() -> bool,
    ) -> Result<()> {
        match self.is_collated && compares_text() {
            true => Err(operation.needs_server("it compares strings under a collation")),
            false => Ok(()),
        }
    }

    /// For a filter that will be tried on each of `items`.
    pub fn matcher(&self, operation: &Operation, filter: &Filter, items: &[Bson]) -> Result<Matcher> {
        let size = 1 + items.iter().map(values_in).sum::<usize>();
        self.take_steps(operation, size.saturating_mul(filter.weight().div_ceil(4)))?;
        self.require_no_collation(operation, || filter.compares_text())?;
        Matcher::new(filter, self.slots).map_err(|error| operation.needs_server(&error.message))
    }
}
