//! Tools that tell a developer about a policy. None of them takes part in enforcing it.

mod describe;
pub mod explain;
pub mod explain_query;
pub mod hidden_paths;
pub mod indexes;
pub mod lint;
mod lookalikes;
mod reasons;

use crate::config::Role;

/// False for the nameless roles that the parser adds to carry a denial.
fn is_written(role: &Role) -> bool {
    role.name.is_some() || role.denial.is_none()
}
