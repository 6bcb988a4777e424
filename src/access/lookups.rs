//! Work that needs the database, done without I/O.
//!
//! A computation asks for the results of pipelines. Where JavaScript has not supplied them yet, it stops
//! and says what it wants; JavaScript runs those and calls again with every answer so far.

use crate::error::Error;
use crate::value::slots::read_documents;
use crate::value::{Value, doc};
use bson::Document;

pub enum Stop {
    /// Pipelines to run, as `{ collection, pipeline }`.
    Wanted(Vec<Value>),
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Stop {
        Stop::Failed(error)
    }
}

pub type Step<T> = Result<T, Stop>;

/// The answers so far, each the BSON of one pipeline's documents, in the order that they were asked for.
pub struct Lookups<'a>(pub &'a [&'a [u8]]);

impl Lookups<'_> {
    pub fn run(&mut self, queries: Vec<(&str, Vec<Value>)>) -> Step<Vec<Vec<Document>>> {
        let Some((answers, later)) = self.0.split_at_checked(queries.len()) else {
            let wanted = |(collection, pipeline)| doc! { "collection" => collection, "pipeline" => pipeline };
            return Err(Stop::Wanted(queries.into_iter().map(wanted).collect()));
        };
        self.0 = later;
        Ok(answers.iter().map(|bytes| read_documents(bytes)).collect::<Result<_, _>>()?)
    }

    pub fn run_one(&mut self, collection: &str, pipeline: Vec<Value>) -> Step<Vec<Document>> {
        Ok(self.run(vec![(collection, pipeline)])?.pop().unwrap_or_default())
    }
}
