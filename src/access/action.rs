//! What a user can do with a stored document, and which documents that reaches.

use super::cases::{self, Case};
use super::{BoundRole, can_read};
use crate::config::permissions::UPDATE;
use crate::config::{Collection, Role};
use crate::error::{Code, Result, unknown};
use crate::path::ANY;
use crate::value::Value;

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Read,
    /// Of some field.
    Update,
    Delete,
}

impl Action {
    pub fn parse(given: &Value, at: &str) -> Result<Action> {
        let wrong = || given.mismatch(Code::InvalidQuery, at, r#""read", "update" or "delete""#);
        match given.as_str().ok_or_else(wrong)? {
            "read" => Ok(Action::Read),
            "update" => Ok(Action::Update),
            "delete" => Ok(Action::Delete),
            other => Err(Code::InvalidQuery.at(at, unknown("action", other, ["read", "update", "delete"]))),
        }
    }

    fn is_granted_by(self, role: &Role, collection: &Collection) -> bool {
        match self {
            Action::Read => can_read(role),
            Action::Update => {
                let mut fields = role.permissions.fields.iter();
                role.permissions.flags_at(&[ANY]) & UPDATE != 0
                    || fields.any(|(root, field)| collection.may_be_updated(root) && field.allows_any(UPDATE))
            }
            Action::Delete => role.can_delete,
        }
    }

    /// An update can address a document that the user cannot see.
    pub fn reached(self, roles: &[BoundRole], collection: &Collection) -> Vec<Case> {
        match self {
            Action::Update => cases::admitting(roles, |role| self.is_granted_by(role, collection)),
            _ => self.visible(roles, collection),
        }
    }

    /// The documents that it reaches, and that the user can see.
    pub fn visible(self, roles: &[BoundRole], collection: &Collection) -> Vec<Case> {
        cases::visible_with(roles, |role| self.is_granted_by(role, collection))
    }
}
