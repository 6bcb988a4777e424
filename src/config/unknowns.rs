//! Whether a role holds when only an unknown value could decide, and what it passes down a chain of `targetRoles`.
//!
//! For an unknown of the payload, the role's `onUnknown` says. One of the document never grants, and never lifts a ban.

use super::{Relation, Role};
use crate::filter::bind::Unknowns;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OnUnknown {
    Skip,
    Apply,
}

/// What an earlier role of a chain has decided, in place of a later role's own choice.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Passed {
    /// Only "apply" starts this: under "skip", a target has the role that a read of it gives.
    in_payload: Option<bool>,
    in_document: Option<bool>,
}

impl Passed {
    /// For a relation that only grants, and belongs to no role.
    pub const OF_GRANT: Passed = Passed { in_payload: None, in_document: Some(false) };
}

impl Role {
    pub fn on_unknown(&self) -> OnUnknown {
        self.on_unknown.unwrap_or(OnUnknown::Skip)
    }

    /// How its filter takes unknowns, and what it passes to its relations.
    pub fn in_chain(&self, passed: Passed) -> (Unknowns, Passed) {
        let in_payload = passed.in_payload.unwrap_or(self.on_unknown() == OnUnknown::Apply);
        let in_document = passed.in_document.unwrap_or(self.restricts());
        let passed = Passed {
            in_payload: passed.in_payload.or(in_payload.then_some(true)),
            in_document: Some(in_document),
        };
        (Unknowns { in_payload, in_document }, passed)
    }
}

impl Relation {
    /// For its `targetFilter`. A target that might qualify leaves an absence unknown for the document.
    pub fn unknowns(&self, passed: Passed) -> Unknowns {
        if self.is_absent {
            return Unknowns::all(passed.in_document != Some(true));
        }
        Unknowns {
            in_payload: passed.in_payload == Some(true),
            in_document: passed.in_document == Some(true),
        }
    }

    /// A role of the target that `targetRoles` does not name takes targets away, so it counts as a negation does.
    pub fn passed_to(&self, role: &Role, passed: Passed) -> Passed {
        let turned = |given: Option<bool>| given.map(|holds| holds == self.accepts(role));
        Passed { in_payload: turned(passed.in_payload), in_document: turned(passed.in_document) }
    }
}
