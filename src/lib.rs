//! The core of rolepipe: it compiles roles into MongoDB pipelines, and judges writes.
//!
//! It does no I/O and knows no N-API. [`Policy::compile`] and a method for each operation are its whole
//! interface, and `docs/architecture.md` is the map.

mod access;
mod advice;
mod ask;
mod budget;
mod changes;
mod config;
mod error;
mod expression;
mod filter;
mod judge;
mod mask;
#[cfg(feature = "node")]
mod node;
mod operations;
mod path;
mod plan;
mod protocol;
mod query;
mod redaction;
#[cfg(test)]
mod testing;
mod value;
mod write;

pub use config::Policy;
pub use error::{Code, Error};
pub use operations::Input;
pub use value::wire::Encoded;
