//! Questions about many users at once.
//!
//! A read knows the payload, and folds the roles into a filter for documents. `whoCan` and `audience` know the document,
//! and fold the same roles into a filter for users:
//!
//! - [`reached`] fetches the document, and all the targets that could give anybody a role on it.
//! - [`roles`] combines what those say, through relations and chains.
//! - [`invert`] turns one filter round for one document, with the operands of [`terms`].
//! - [`users`] has the resulting conditions, and [`query`] writes them for the server.

pub mod audience;
pub mod audit;
mod bits;
mod invert;
pub mod key_types;
mod keys;
mod placeholders;
mod query;
mod reached;
mod roles;
mod terms;
mod users;
pub mod who_can;
