//! The fields of a working row. No other file spells them.
//!
//! While a plan needs fields of its own, the document moves into [`DOCUMENT`]. So no working field can
//! overwrite a field of the user's, or be overwritten by one. The names are short because the server
//! copies them with every row.

use crate::filter::RelationId;

/// The stored document.
pub const DOCUMENT: &str = "d";
/// The masked document, in a row for a write's check.
pub const VIEW: &str = "v";
/// How many documents the row stands for.
pub const COUNT: &str = "n";
/// Which of a list of masks the row is tried with.
pub const MASK_NUMBER: &str = "tag";

/// An object with a [`keys`] array for each relation.
pub const KEY_SETS: &str = "s";
/// One value of a target's `targetField`, or of a document's `localField`.
pub const KEY: &str = "k";
/// One distinct value of the root field of a `localField`.
pub const ROOT_VALUE: &str = "value";
/// The keys that one `$lookup` has gathered, or is to fetch by.
pub const KEY_LIST: &str = "keys";
/// How a key set is cut into slices: `{ all, length, at }`.
pub const SLICING: &str = "c";
/// The `_id`s that the routes have named so far.
pub const IDS: &str = "ids";
/// One value of a field, or one element of an array.
pub const ELEMENT: &str = "e";
/// What a `$lookup` has just found.
pub const FOUND: &str = "found";

/// The root field of a caller's `localField`, taken from the variable [`JOINED_VARIABLE`].
pub const JOINED: &str = "j";
pub const JOINED_VARIABLE: &str = "rolepipeJoined";
/// In a join on a field that some roles hide: the documents that show it, and those that do not.
pub const SHOWING: &str = "showing";
pub const HIDING: &str = "hiding";

/// Whether the relation holds for the document.
pub fn flag(id: RelationId) -> String {
    format!("r{}", id.0)
}

/// The relation's keys: the document's own, or in [`KEY_SETS`] all of the user's.
pub fn keys(id: RelationId) -> String {
    format!("k{}", id.0)
}

/// At most one target that qualifies under the relation.
pub fn target(id: RelationId) -> String {
    format!("f{}", id.0)
}

/// The expression that reads a field.
pub fn read(field: &str) -> String {
    format!("${field}")
}

/// The start of a path that goes through a field.
pub fn inside(field: &str) -> String {
    format!("{field}.")
}
