//! Reads.

use super::common::*;

requests! {
    pub struct VariablesRequest {
        pub variables: WireText,
    }

    pub struct ReadRequest {
        pub user: User,
        /// A find query or an array of stages.
        pub query: WireText,
        pub options: WireText,
    }

    #[derive(Clone, Copy, PartialEq)]
    pub enum Gives {
        Documents,
        Count,
        Distinct,
        /// A count of the whole view.
        Estimate,
    }

    /// A cheap way to learn what the user's relations allow. A guarded read sends it ahead, as a preflight.
    #[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
    pub enum FastPath {
        FewKeys,
        BatchProbe,
    }

    pub struct GuardedRead {
        pub read: ReadRequest,
        pub gives: Gives,
        /// That of a `distinct`.
        pub field: WireText,
        /// As [`super::WriteRequest::indexes`].
        pub indexes: WireText,
        pub has_fresh_indexes: bool,
        pub hint: WireText,
        /// The read may send more than one command.
        pub may_preflight: bool,
        /// The last one that was sent.
        pub preflight: Option<FastPath>,
        /// Its lists, if they are an answer.
        pub answer: WireText,
        /// Present if the caller has asked for them: the reply to `prefilters`, once there is one.
        pub prefilters: Option<WireText>,
    }

    pub struct AccessFilterRequest {
        pub user: User,
        pub action: WireText,
        pub is_collated: bool,
    }
}

replies! {
    /// What a guarded read is to send next.
    #[serde(tag = "send", rename_all_fields = "camelCase")]
    pub enum NextCommand {
        ListIndexes,
        Preflight(PreflightCommand),
        /// It gives the read's result, or else a sentinel that says that the preflight had no answer.
        PreflightAndRead { kind: FastPath, pipeline: Documents },
        Pipeline { pipeline: Documents, hint: Option<IndexHint>, text_check: Option<TextCheck> },
        /// The user sees every document, so the server's own estimate is theirs.
        Estimate,
        /// The result is empty.
        Nothing,
    }

    /// It gives a row, which has `lists` if it is an answer. No row is an answer in which all are empty.
    pub struct PreflightCommand {
        pub kind: FastPath,
        pub lookup: Lookup,
        pub is_on_target: bool,
    }

    pub struct AccessFilter {
        pub filter: Doc,
        /// A collation could change what it matches.
        pub compares_text: bool,
    }
}
