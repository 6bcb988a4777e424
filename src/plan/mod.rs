//! Plans: how the server is to find the documents that a user's roles choose.
//!
//! - [`Selection`] says which documents are wanted.
//! - [`choose`] decides how to get them, as a [`Plan`] of [`Node`]s. It writes no stage.
//! - [`emit`] turns a plan into stages. It decides nothing that a reader of the plan would want to know.
//! - [`inline`] first puts the user's keys in place of its probes, where the server allows no `$lookup`.
//! - [`outline`] turns it into a tree for that reader, and into a weight for the budget.
//! - [`row`] names the fields of the working rows that pass between those stages.

mod building;
pub mod choose;
mod display;
pub mod emit;
pub mod indexes;
pub mod inline;
pub mod masks;
pub mod node;
pub mod outline;
pub mod row;
mod selection;
#[cfg(test)]
mod tests;
pub mod window;

pub use choose::{Planner, Strategy};
pub use node::{Node, Plan};
pub use selection::{Output, Selection};
