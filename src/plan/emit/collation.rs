//! A plan cannot know the collation that it will run under. One that needs the simple collation says so
//! with an expression that fails under any other.

use super::stage::{keep_if, one_row};
use crate::value::{Value, doc, list};

/// It must start with [`crate::protocol::COLLATION_REFUSAL`], by which the guard knows it.
const REFUSAL: &str = "rolepipe: a collation is in force, and would change which documents the roles match. Use \
    the guarded collection, or give pipeline() the option collated: true";

/// Every collation but the simple one, at any strength, takes two spellings of "é" to be equal.
fn is_in_force(composed: Value) -> Value {
    doc! { "$eq" => list![composed, "e\u{301}"] }
}

const COMPOSED: &str = "\u{e9}";

/// True, or else an error.
fn is_simple_or_fails(composed: Value) -> Value {
    doc! { "$toBool" => doc! { "$toInt" => doc! { "$cond" => list![is_in_force(composed), REFUSAL, "1"] } } }
}

/// A last stage, where it hinders no optimization. It is constant, so it fails before anything is read.
pub fn require_simple() -> Value {
    keep_if(is_simple_or_fails(COMPOSED.into()))
}

/// The same as a condition of an update or a delete, which fails at the first document that it would write.
pub fn require_simple_to_write() -> Value {
    doc! { "$expr" => is_simple_or_fails(composed_for_each_document()) }
}

/// As an expression of a filter, whichever command that is sent in.
pub fn is_in_force_for_filter() -> Value {
    is_in_force(composed_for_each_document())
}

/// Some commands fold constants before they know the collection's collation.
fn composed_for_each_document() -> Value {
    let nothing = doc! { "$substrBytes" => list![doc! { "$type" => "$_id" }, 0, 0] };
    doc! { "$concat" => list![COMPOSED, nothing] }
}

/// Stages that give `{ collated }` for the collection that they run on, and fail under no collation.
pub fn ask() -> Vec<Value> {
    [one_row(), vec![doc! { "$project" => doc! { "collated" => is_in_force(COMPOSED.into()) } }]].concat()
}
