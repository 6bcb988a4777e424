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
/// The server's time, in a row for a write's check under roles that read it.
pub const TIME: &str = "t";
/// How many documents the row stands for.
pub const COUNT: &str = "n";
/// The names of all of the document's root fields.
pub const NAMES: &str = "names";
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
/// Beside those that the user holds of some documents' keys: all of these.
pub const ASKED: &str = "asked";
/// How a key set is cut into partitions: `{ all, length, at }`.
pub const PARTITIONS: &str = "c";
/// The `_id`s that the access paths have named so far.
pub const IDS: &str = "ids";
/// One value of a field, or one element of an array.
pub const ELEMENT: &str = "e";
/// What a `$lookup` has just found.
pub const FOUND: &str = "found";

/// The targets of a tree that have some keys, and their ancestors: each with its [`KEY`] and its [`PARENT`].
pub const LINKS: &str = "links";
pub const PARENT: &str = "p";
/// The keys that the last step down a tree has added, and whether that leaves another step to take.
pub const FRONTIER: &str = "last";
pub const OPEN: &str = "open";

/// The key sets have every key that the read needs.
pub const COMPLETE: &str = "complete";
/// How much of a relation has been read, in targets.
pub const WEIGHT: &str = "w";
/// The entries of a batch, each with its [`ID`], its [`keys`] and some of its [`DOCUMENT`]; or one of them.
pub const BATCH: &str = "b";
pub const ID: &str = "id";
/// In place of an entry of a batch: there may be documents here that were not probed.
pub const UNPROBED: &str = "gap";
/// The answer of a preflight: under each relation, the keys that are held, or false where they are many.
/// A batch probe gives first the `_id`s that pass, then the keys that are held, and then those that it asked
/// about. Its row lacks this field if it has no answer.
pub const LISTS: &str = "lists";

/// No index has this field. Reading it prevents a covered query, which would give null for a missing field.
pub const UNINDEXED: &str = "rolepipeUnindexed";
/// The one field of the sentinel that says that keys were not few. A document that looks like it only costs time.
pub const GAVE_UP: &str = "rolepipeGaveUp";

/// The variables that a caller's expression could see. A caller's own may not have these names.
pub const RESERVED_VARIABLES: [&str; 4] =
    [SWITCH_VARIABLE, HAS_KEYS_VARIABLE, FEW_KEYS_VARIABLE, JOINED_VARIABLE];
/// The [`KEY_SETS`] of a join's gathered rows. They reveal hidden documents, so rows are not gathered for a
/// read that names this variable.
pub const KEY_SETS_VARIABLE: &str = "rolepipeKeySets";
/// Whether a sub-pipeline is to run.
pub const SWITCH_VARIABLE: &str = "rolepipeRuns";
/// Whether the row has any key to fetch by.
pub const HAS_KEYS_VARIABLE: &str = "rolepipeHasKeys";
/// The keys of several fields that the documents are fetched by, or null if they are many.
pub const FEW_KEYS_VARIABLE: &str = "rolepipeFewKeys";
/// Followed by a number: the first or last value that a correlation leaves for a field.
pub const BOUND_VARIABLE: &str = "rolepipeBound";
/// The root field of a caller's `localField`, taken from the variable [`JOINED_VARIABLE`].
pub const JOINED: &str = "j";
pub const JOINED_VARIABLE: &str = "rolepipeJoined";
/// In a join on a field that some roles hide: the documents that show it, and those that do not.
pub const SHOWING: &str = "showing";
pub const HIDING: &str = "hiding";

/// The mark that says whether the relation holds for the document.
pub fn mark(id: RelationId) -> String {
    format!("r{}", id.0)
}

/// The relation's keys: the document's own, or in [`KEY_SETS`] all of the user's.
pub fn keys(id: RelationId) -> String {
    format!("k{}", id.0)
}

/// In [`KEY_SETS`], for a set of the keys of some documents: all of their keys, held or not.
pub fn asked(id: RelationId) -> String {
    format!("a{}", id.0)
}

/// At most one target that qualifies under the relation.
pub fn target(id: RelationId) -> String {
    format!("f{}", id.0)
}

/// Whether the test of one of several united masks holds.
pub fn outcome(number: usize) -> String {
    format!("holds{number}")
}

/// The expression that reads a field.
pub fn read(field: &str) -> String {
    format!("${field}")
}

/// The start of a path that goes through a field.
pub fn inside(field: &str) -> String {
    format!("{field}.")
}
