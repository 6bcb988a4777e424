//! The core of rolepipe: it compiles roles into MongoDB pipelines, and judges writes.
//!
//! It does no I/O and knows no N-API. [`Policy::compile`] and [`Policy::answer`] are its whole interface,
//! and `docs/architecture.md` is the map.

mod access;
mod advice;
mod budget;
mod config;
mod error;
mod expression;
mod filter;
#[cfg(feature = "node")]
mod node;
mod path;
mod plan;
mod query;
mod request;
mod value;
mod write;

pub use config::Policy;
pub use error::{Code, Error};
pub use request::Request;
pub use value::wire::Encoded;
