//! What a user may do with some documents, and why.

use super::common::*;

requests! {
    pub struct ExplainAccessRequest {
        pub user: User,
        pub id: WireText,
    }

    pub struct QueryRequest {
        pub user: User,
        /// A find query.
        pub query: WireText,
    }

    pub struct PermissionsRequest {
        pub user: User,
        pub ids: WireText,
    }
}

replies! {
    pub struct Explanation {
        pub role: Option<String>,
        pub roles: Vec<RoleExplanation>,
        pub read: Vec<String>,
        pub update: Vec<String>,
        pub delete: bool,
    }

    pub struct RoleExplanation {
        pub role: String,
        pub matched: bool,
        pub reason: String,
    }

    pub struct QueryExplanation {
        pub hidden_paths: Vec<String>,
        pub roles: Vec<RoleCount>,
        pub notes: Vec<String>,
    }

    /// How many of the stored documents that match have the role.
    pub struct RoleCount {
        pub role: String,
        pub documents: usize,
    }

    /// What the user may do with one visible document.
    pub struct Permitted {
        pub role: Option<String>,
        pub update: Vec<String>,
        pub delete: bool,
        /// Where validators have the last word on `delete`: their lists, as in a verdict, and the document.
        pub for_validators: Option<(Vec<Vec<usize>>, Bytes)>,
    }
}
