//! `$search` and `$vectorSearch`. Their index holds hidden documents and fields, so the stage may read only what every
//! role of the user shows, and the roles and masks then judge each document that it finds.

mod grammar;
mod inspect;
pub mod prefilter;
mod widen;

use crate::error::{Code, Result, child};
use crate::mask::Mask;
use crate::value::{EMPTY, Value, doc, list};
use grammar::{NEAREST_OPERATORS, SEARCH, VECTOR_SEARCH};
use inspect::Inspector;

pub const STAGES: [&str; 2] = ["$search", "$vectorSearch"];

/// One of [`STAGES`], as the caller gave it.
#[derive(Clone, Copy)]
pub struct SearchStage<'s> {
    pub name: &'s str,
    pub operand: &'s Value,
    pub at: &'s str,
    /// The caller's stages that follow it.
    pub later: &'s [Value],
}

impl SearchStage<'_> {
    pub fn is_by_vector(&self) -> bool {
        self.name == "$vectorSearch"
    }

    /// `shown` is what every role of the user shows.
    pub fn require_safe(&self, shown: &Mask) -> Result<()> {
        let grammar = if self.is_by_vector() { &VECTOR_SEARCH } else { &SEARCH };
        Inspector { shown }.check(grammar, self.operand, self.at)
    }

    /// A stage that changes nothing, but reads the metadata that later stages read. The server makes only the
    /// metadata that it sees read, and does not look past the `$redact` stages of a plan.
    pub fn metadata_reader(&self) -> Option<Value> {
        let names: &[&str] = match self.is_by_vector() {
            true => &["vectorSearchScore"],
            false => &["searchScore", "searchHighlights", "searchSequenceToken"],
        };
        let reads: Vec<Value> = (names.iter().map(|name| doc! { "$meta" => *name }))
            .filter(|read| self.later.iter().any(|stage| stage.contains(&|part| part == read)))
            .collect();
        let document_first: Value = ["$$ROOT".into()].into_iter().chain(reads.iter().cloned()).collect();
        (!reads.is_empty()).then(|| doc! { "$replaceWith" => doc! { "$first" => list![document_first] } })
    }

    pub fn as_given(&self) -> Value {
        doc! { self.name => self.operand }
    }

    /// The stage, with the user's condition beside its own filter if it keeps only the nearest documents.
    pub fn prefiltered(&self, condition: Option<&Value>) -> Result<Value> {
        if let Some(operator) = NEAREST_OPERATORS.iter().find(|name| self.operand.get(name).is_some()) {
            let message = "the option prefilter cannot reach this operator; use the $vectorSearch stage";
            return Err(Code::InvalidQuery.at(&child(self.at, operator), message));
        }
        let Some(condition) = condition.filter(|_| self.is_by_vector()) else { return Ok(self.as_given()) };
        // Under an index with a `nestedRoot`, `filter` is about the nested objects.
        let place = if self.operand.get("parentFilter").is_some() { "parentFilter" } else { "filter" };
        let both = match self.operand.get(place).filter(|own| **own != EMPTY) {
            Some(own) => doc! { "$and" => list![own, condition] },
            None => condition.clone(),
        };
        let others = self.operand.fields().iter().filter(|(name, _)| name != place).cloned();
        Ok(doc! { self.name => Value::object(others.chain([(place.to_owned(), both)])) })
    }
}
