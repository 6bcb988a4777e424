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

    pub struct GuardedRead {
        pub read: ReadRequest,
        pub gives: Gives,
        /// The guard refuses every write.
        pub is_read_only: bool,
        /// That of a `distinct`.
        pub field: WireText,
        /// As [`super::WriteRequest::indexes`].
        pub indexes: WireText,
        pub has_fresh_indexes: bool,
        pub hint: WireText,
        /// The read may send more than one command.
        pub may_preflight: bool,
        /// By the number of a relation: the list that a preflight has given, false where the keys are many, or else null.
        /// What is remembered of an earlier call may make one false.
        pub keys: WireText,
        /// Present once a batch probe has been tried, or is remembered to be of no use: its lists, if it had an answer.
        pub batch: Option<WireText>,
        /// The read may be sent as a pipeline that is replaced if it fails.
        pub may_be_tentative: bool,
        /// An earlier call has found nothing.
        pub expects_no_keys: bool,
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
        PreflightAndRead { relations: Vec<usize>, pipeline: Documents },
        /// If a tentative one fails before its first document, the read is to be planned again without that.
        Pipeline { pipeline: Documents, hint: Option<IndexHint>, text_check: Option<TextCheck>, is_tentative: bool },
        /// The user sees every document, so the server's own estimate is theirs.
        Estimate,
        /// The result is empty.
        Nothing,
    }

    /// It gives a row with `lists`. No row means that each is empty, unless it asks about several relations: it has then
    /// had no document to start from, and has not looked.
    pub struct PreflightCommand {
        /// Those whose keys it asks for. A batch probe has none.
        pub relations: Vec<usize>,
        pub lookup: Lookup,
        pub is_on_target: bool,
    }

    pub struct AccessFilter {
        pub filter: Doc,
        /// A collation could change what it matches.
        pub compares_text: bool,
    }
}
