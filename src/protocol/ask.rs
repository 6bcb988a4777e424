//! Who has access, and to what.

use super::common::*;

requests! {
    pub struct NamedDocument {
        pub collection: String,
        pub id: WireText,
        /// More values that it has, by their paths.
        pub shard_key: WireText,
    }

    pub struct WhoCanRequest {
        pub document: NamedDocument,
        pub action: WireText,
        /// By placeholder: the path of its value in a stored user.
        pub paths: WireText,
    }

    pub struct AudienceRequest {
        pub document: NamedDocument,
        /// Each as in a [`User`].
        pub payloads: Vec<WireText>,
        /// The place of the first in the caller's list.
        pub first: usize,
    }

    /// About some documents for which the same roles hold.
    pub struct GrantsRequest {
        pub collection: String,
        /// As in a [`User`].
        pub keys: Vec<Option<String>>,
        /// The indexes of those roles, in order.
        pub matched: Vec<usize>,
        /// The root fields that any of the documents has.
        pub names: Vec<String>,
        /// What `nestedPaths` has found in them.
        pub nested: Vec<String>,
        /// As for that.
        pub paths: Vec<String>,
    }

    pub struct NestedPathsRequest {
        /// The dotted paths that either policy spells.
        pub paths: Vec<String>,
    }
}

replies! {
    /// As in an [`super::Explanation`].
    pub struct Grants {
        pub role: Option<String>,
        pub read: Vec<String>,
        pub update: Vec<String>,
        pub delete: bool,
    }

    pub struct Audience {
        /// Nothing where the document is not visible.
        pub grants: Vec<Option<Grants>>,
        /// For each payload, its place in `grants`.
        pub places: Vec<usize>,
    }

    /// Nothing where the action is not allowed at all. A path stands for all in it that has no entry of its own.
    pub struct PermittedPaths {
        pub read: Option<Vec<String>>,
        /// `*` stands for any other root field.
        pub update: Option<Vec<String>>,
        pub delete: Option<Vec<String>>,
    }

    /// Two fields whose values a relation matches.
    pub struct KeyPair {
        /// The relation's place in the config.
        pub path: String,
        pub fields: (KeyField, KeyField),
    }

    pub struct KeyField {
        pub collection: String,
        pub field: String,
        /// It gives `{ _id, n }` for each type of key there: its name, and how many documents have one.
        pub types: Documents,
    }
}
