//! Questions about a policy, which need no database.

use super::common::*;

requests! {
    pub struct CollectionRequest {
        pub name: WireText,
    }

    pub struct ShardKeyRequest {
        pub collection: String,
    }

    pub struct HideablePathsRequest {
        pub collection: String,
        /// The reply to `liveRoles`, if there is a user.
        pub roles: Option<Vec<usize>>,
        /// As in a [`User`]. Without one, each counts as null.
        pub keys: Vec<Option<String>>,
        pub schema_paths: Vec<String>,
    }

    pub struct PathRulesRequest {
        pub collection: String,
        pub roles: Option<Vec<usize>>,
        /// As in a [`User`]. Without one, each counts as null.
        pub keys: Vec<Option<String>>,
        pub path: String,
        /// Paths that a loaded document has.
        pub present: Vec<String>,
    }
}

replies! {
    /// What JavaScript must know in order to send no more than is needed.
    pub struct PolicySummary {
        pub placeholders: Vec<String>,
        pub collections: Vec<CollectionSummary>,
        pub is_strict: bool,
        pub reports_unlisted: bool,
    }

    pub struct CollectionSummary {
        pub name: String,
        /// Places in the policy's list.
        pub placeholders: Vec<usize>,
        /// Some `$$` comparison reads them.
        pub compares: bool,
        /// Some path takes a key from them.
        pub has_keys: bool,
        /// The root fields that the check of a new document reads. Here and below, one that starts with NUL stands for any.
        pub roots: Vec<String>,
        /// The root fields in which some role names a part.
        pub nested_roots: Vec<String>,
        /// `_id`, and each name in a path that some role names. The roles treat all other names alike.
        pub field_names: Vec<String>,
        /// The paths that the roles, the stamps and the schema spell. A decision may name these.
        pub spelled_paths: Vec<String>,
        /// By role. The one that stands for `access: []` has none.
        pub role_names: Vec<Option<String>>,
        pub is_reported: bool,
        pub stamped_on_create: Vec<String>,
        pub stamped_on_update: Vec<String>,
        /// Writing one of its documents can change what may be done with another.
        pub reads_itself: bool,
        /// The collections that its roles and its references look up, at any hop.
        pub targets: Vec<String>,
        /// The roles rely on its `_id`s to be unique, which a cluster does not see to.
        pub is_named_by_id: bool,
        /// The config does not ignore `ARRAY_AT_KEY`.
        pub warns_of_arrays: bool,
        /// By role: the root fields that its update validator is given, where that is not all of them.
        pub validator_fields: Vec<Option<Vec<String>>>,
    }

    pub struct HideablePaths {
        /// Each role reads every field, and updates all or none.
        pub is_unrestricted: bool,
        /// Some role of the collection names a part of a field.
        pub has_nested_rules: bool,
        pub paths: Vec<String>,
        /// The same paths. Those of one group are hidden together, so any one tells as much as all.
        pub groups: Vec<Vec<String>>,
    }

    /// What the roles that a user can have make of one path.
    pub struct PathRules {
        /// In a loaded document.
        pub may_hide: bool,
        pub must_hide: bool,
        /// In a document that the user has written, which can get a role that reads nothing.
        pub may_hide_written: bool,
        /// The same, for any part of it.
        pub may_hide_part: bool,
        /// Some role hides it, and yet may update it.
        pub may_overwrite_hidden: bool,
        /// Whichever role saves the document has seen the path, and may set it.
        pub may_save_default: bool,
        /// Some role treats the paths below it differently.
        pub has_nested_rules: bool,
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
