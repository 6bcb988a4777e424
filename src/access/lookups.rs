//! Work that needs the database, done without I/O.
//!
//! A computation asks for the results of pipelines. Where JavaScript has not supplied them yet, it stops
//! and says what it wants; JavaScript runs those and calls again with every answer so far.

use crate::error::Error;
use crate::protocol::{Lookup, Wanted};
use crate::value::Value;
use crate::value::slots::read_documents;
use bson::Document;

pub enum Stop {
    Wanted(Vec<Wanted>),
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

impl<'a> Lookups<'a> {
    /// The answer to each of `wanted`, as bytes.
    pub fn ask(&mut self, wanted: Vec<Wanted>) -> Step<&'a [&'a [u8]]> {
        let (answers, later) = self.0.split_at_checked(wanted.len()).ok_or(Stop::Wanted(wanted))?;
        self.0 = later;
        Ok(answers)
    }

    pub fn run(&mut self, queries: Vec<(&str, Vec<Value>)>) -> Step<Vec<Vec<Document>>> {
        let wanted = |(collection, stages): (&str, Vec<Value>)| {
            Wanted::Lookup(Lookup { collection: collection.to_owned(), pipeline: stages.into() })
        };
        let answers = self.ask(queries.into_iter().map(wanted).collect())?;
        Ok(answers.iter().map(|bytes| read_documents(bytes)).collect::<Result<_, _>>()?)
    }

    pub fn run_one(&mut self, collection: &str, pipeline: Vec<Value>) -> Step<Vec<Document>> {
        Ok(self.run(vec![(collection, pipeline)])?.pop().unwrap_or_default())
    }
}
