//! The codes of warnings: those that `strict` refuses, and those that a config ignores.

use super::properties::{INVALID, Object, strings};
use crate::error::{Result, each, unknown};
use std::collections::BTreeSet;

/// Closed for good: one more would stop a strict app from starting after an upgrade. A new code goes into `OTHERS`.
pub const REFUSED_UNDER_STRICT: [&str; 10] = [
    "SHADOWED_ROLE",
    "ROLE_ESCALATION",
    "WRITABLE_TARGET_FIELD",
    "UNKNOWN_FIELD",
    "UNKNOWN_TARGET",
    "EMPTY_TARGET_FILTER",
    "LITERAL_TEXT",
    "FOREIGN_SYNTAX",
    "UNKNOWN_LIFTS_ROLE",
    "TRANSFERABLE_KEY",
];
const OTHERS: [&str; 2] = ["ARRAY_AT_KEY", "KEY_NEEDS_STRICT"];

/// The `lint.ignore` of a role or a collection.
pub(super) fn ignored_codes(config: &Object) -> Result<BTreeSet<&'static str>> {
    let codes = || REFUSED_UNDER_STRICT.into_iter().chain(OTHERS);
    let known = |name: &String, at: &str| {
        codes().find(|code| code == name).ok_or_else(|| INVALID.at(at, unknown("lint code", name, codes())))
    };
    let lint = config.object("lint", &["ignore"])?;
    lint.or_default("ignore", |names, at| each(&strings(names, at)?, at, known)).map(BTreeSet::from_iter)
}

#[cfg(test)]
mod tests {
    #[test]
    fn strict_refuses_the_codes_that_it_was_released_with_and_no_more() {
        assert_eq!(
            super::REFUSED_UNDER_STRICT.join(" "),
            "SHADOWED_ROLE ROLE_ESCALATION WRITABLE_TARGET_FIELD UNKNOWN_FIELD UNKNOWN_TARGET EMPTY_TARGET_FILTER \
             LITERAL_TEXT FOREIGN_SYNTAX UNKNOWN_LIFTS_ROLE TRANSFERABLE_KEY"
        );
    }
}
