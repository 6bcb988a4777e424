//! Which collections are enforced, and the options that say what is reported of calls.

use super::properties::{INVALID, Object};
use crate::error::Result;
use crate::value::Value;

pub const OPTIONS: [&str; 6] = ["mode", "unlisted", "sample", "subject", "onDecision", "candidate"];

#[derive(Debug)]
pub struct Modes {
    /// For a collection that has no `mode` of its own.
    pub reports_by_default: bool,
    pub reports_unlisted: bool,
}

impl Modes {
    /// JavaScript keeps the other options. It gives true for a `candidate` that is a policy.
    pub(super) fn parse(options: &Object) -> Result<Modes> {
        options.optional("subject", function)?;
        options.optional("onDecision", function)?;
        options.optional("candidate", |value, at| match value {
            Value::Bool(true) => Ok(()),
            _ => Err(INVALID.at(at, "expected what compile() gives")),
        })?;
        Ok(Modes {
            reports_by_default: is_reported(options)?.unwrap_or(false),
            reports_unlisted: options
                .choice("unlisted", [("refuse", false), ("report", true)])?
                .unwrap_or(false),
        })
    }
}

pub(super) fn is_reported(holder: &Object) -> Result<Option<bool>> {
    holder.choice("mode", [("enforce", false), ("report", true)])
}

pub(super) fn function(value: &Value, at: &str) -> Result<()> {
    if *value == Value::Function { Ok(()) } else { Err(value.mismatch(INVALID, at, "a function")) }
}
