//! Questions about a policy, which need no database.

use super::common::*;
use crate::mask::Mask;

requests! {
    pub struct CollectionRequest {
        pub name: WireText,
    }
}

replies! {
    /// What JavaScript must know in order to send no more than is needed.
    pub struct Outline {
        pub placeholders: Vec<String>,
        pub collections: Vec<CollectionOutline>,
        pub is_strict: bool,
    }

    pub struct CollectionOutline {
        pub name: String,
        /// Places in the policy's list.
        pub placeholders: Vec<usize>,
        /// Some `$$` comparison reads them.
        pub compares: bool,
        /// The root fields that the check of a new document reads.
        pub roots: Vec<String>,
        /// The root fields in which some role names a part.
        pub divided_roots: Vec<String>,
        pub stamped_on_create: Vec<String>,
        pub stamped_on_update: Vec<String>,
        /// Writing one of its documents can change the role of another.
        pub reads_itself: bool,
        /// What every role that grants anything shows.
        pub shown_by_all: Mask,
        /// The config does not ignore `ARRAY_AT_KEY`.
        pub warns_of_arrays: bool,
        /// By role: the root fields that its update validator is given, where that is not all of them.
        pub validator_fields: Vec<Option<Vec<String>>>,
        /// By role, unless it can read nothing.
        pub role_fields: Vec<Option<RoleFields>>,
    }

    pub struct RoleFields {
        pub read: Mask,
        pub update: Mask,
    }

    pub struct IndexAdvice {
        pub collection: String,
        pub key: Doc,
        pub reason: String,
    }

    pub struct Warning {
        pub code: &'static str,
        pub path: String,
        pub message: String,
        /// The mistake can give a user more than was meant.
        pub fails_open: bool,
    }
}
