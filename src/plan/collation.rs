//! A plan cannot know the collation that it will run under. One that needs the simple collation says so
//! with an expression that fails under any other.

use super::masking::compares_names;
use super::rows::keep_if;
use crate::access::cases::Case;
use crate::value::{Value, doc, list};

/// `lib/guard/collation.ts` knows the error by its first words.
const REFUSAL: &str = "rolepipe: a collation is in force, and would change which documents the roles match. Use \
    the guarded collection, or give pipeline() the option collated: true";

/// Whether a collation could change what a plan makes of these cases.
pub fn is_sensitive(cases: &[Case]) -> bool {
    cases.iter().any(|case| {
        case.relation.is_some() || case.when.compares_text() || (case.admits() && compares_names(&case.mask))
    })
}

/// Every collation but the simple one, at any strength, takes two spellings of "é" to be equal.
fn is_in_force() -> Value {
    doc! { "$eq" => list!["\u{e9}", "e\u{301}"] }
}

/// True, or else an error. It is constant, so the server decides it before it reads anything.
pub fn is_simple_or_fails() -> Value {
    doc! { "$toBool" => doc! { "$toInt" => doc! { "$cond" => list![is_in_force(), REFUSAL, "1"] } } }
}

/// The same as a last stage. There it hinders no optimization.
pub fn require_simple() -> Value {
    keep_if(is_simple_or_fails())
}

/// Stages that give `{ collated }` for the collection that they run on, and fail under no collation.
pub fn ask() -> Vec<Value> {
    [super::rows::one_row(), vec![doc! { "$project" => doc! { "collated" => is_in_force() } }]].concat()
}
