//! Writes.

use super::common::*;
use super::read::PreflightCommand;
use super::server_errors::Redaction;
use crate::mask::Mask;

requests! {
    /// Its one row is a document, to which they are applied in turn.
    pub struct MasksRequest {
        pub masks: Vec<Mask>,
    }

    pub struct StampRequest {
        pub user: User,
        pub now: WireText,
        pub into: Unstamped,
    }

    #[serde(tag = "kind")]
    pub enum Unstamped {
        /// `names` are its root fields, or at least those that have a stamp's name.
        NewDocument { names: Vec<String> },
        Replacement,
        Update { update: WireText },
    }

    pub struct WriteRequest {
        pub user: User,
        pub change: WriteChange,
        pub cardinality: Cardinality,
        /// The filter, the sort and the projection, as a find query.
        pub query: WireText,
        pub hint: WireText,
        /// What `listIndexes` gave. Null where it cannot be asked, and undefined where it has not been.
        pub indexes: WireText,
        /// They were listed during this call.
        pub has_fresh_indexes: bool,
        pub is_collated: bool,
        pub isolation: Isolation,
        /// As [`super::GuardedRead::keys`]. Undefined where no preflight may be sent.
        pub keys: WireText,
    }

    #[serde(tag = "kind", rename_all_fields = "camelCase")]
    pub enum WriteChange {
        Update {
            /// Operators or a pipeline.
            update: WireText,
            array_filters: WireText,
            /// The update's `$push`, without the defaults that the application's schema has put into the new elements.
            pushed_by_user: Option<WireText>,
            is_upsert: bool,
        },
        Replace { replacement: WireText, is_upsert: bool },
        Delete,
    }

    #[serde(tag = "kind", rename_all_fields = "camelCase")]
    pub enum Cardinality {
        One { returns: Returns },
        Many {
            /// The [`DocumentKey`]s of the documents to check again, out of all that the filter matches.
            only: Option<WireText>,
            /// Documents are written while the cursor that gives them is still open.
            is_streamed: bool,
        },
    }

    /// Which state of the document goes back to the caller.
    #[derive(Clone, Copy, PartialEq)]
    pub enum Returns {
        Nothing,
        Before,
        After,
    }

    /// What keeps a document as it was checked until it is written.
    #[derive(Clone, Copy, PartialEq)]
    pub enum Isolation {
        Preconditions,
        /// Other writers keep changing the documents. Results that decide no role are left to a trial, and need none.
        FewestPreconditions,
        /// Preconditions too, since the caller's own code can write in it.
        CallersTransaction,
        OwnTransaction,
    }

    pub struct PlanWithDataRequest {
        pub write: WriteRequest,
        /// The user's keys may be fetched, and written into a direct statement.
        pub may_list_keys: bool,
    }

    /// Its rows are `{ _id }`, one for each new document.
    pub struct DuplicatesRequest {
        pub user: User,
        /// The server has given the collection's shard key during this very call, or cannot be asked.
        pub has_fresh_key: bool,
        /// This look is from outside the call's transaction, which may have deleted what the user may delete.
        pub spares_deletable: bool,
    }

    pub struct CheckRequest {
        pub write: WriteRequest,
        pub phase: Phase,
    }

    #[derive(Clone, Copy, PartialEq)]
    pub enum Phase {
        /// The rows are from the plan's `select`.
        Selected,
        /// The rows were read by the plan's `by_id` alone, so the write may not choose them.
        ReadById,
        /// A trial's statements have run, in a transaction that is still open.
        Written,
        /// A unique index has refused them. The answer about their results is that error's `keyPattern` and `keyValue`.
        DuplicateKey,
    }
}

impl WriteRequest {
    pub fn in_transaction(&self) -> bool {
        matches!(self.isolation, Isolation::CallersTransaction | Isolation::OwnTransaction)
    }

    pub fn is_many(&self) -> bool {
        matches!(self.cardinality, Cardinality::Many { .. })
    }

    pub fn is_streamed(&self) -> bool {
        matches!(self.cardinality, Cardinality::Many { is_streamed: true, .. })
    }

    pub fn returns(&self) -> Returns {
        if let Cardinality::One { returns } = self.cardinality { returns } else { Returns::Nothing }
    }

    pub fn is_upsert(&self) -> bool {
        matches!(
            self.change,
            WriteChange::Update { is_upsert: true, .. } | WriteChange::Replace { is_upsert: true, .. }
        )
    }
}

replies! {
    pub struct Stamped {
        /// The stamps that it gets, by where the config lists them.
        pub create: Doc,
        pub update: Doc,
        /// An update with them in it. A malformed one stays as it is, for its plan to report.
        pub stamped_update: Option<Doc>,
    }

    /// Why a write is refused for one document.
    #[serde(tag = "type")]
    pub enum Issue {
        Document { issue: &'static str },
        Field { field: String, issue: &'static str },
    }

    pub struct CheckedInserts {
        pub verdicts: Vec<InsertVerdict>,
        pub key_values: KeyValues,
    }

    /// For a policy that is not strict: the key paths at which new documents have a single value, and an array.
    #[derive(Default)]
    pub struct KeyValues {
        pub single: Vec<String>,
        pub array: Vec<String>,
    }

    pub struct InsertVerdict {
        /// The one that allows or refuses it, if the document has any.
        pub role: Option<String>,
        /// If it has issues all the same, only its keys are at fault.
        pub may_create: bool,
        pub issues: Vec<Issue>,
        /// Lists of roles. In each, the validator of one must agree.
        pub validators: Vec<Vec<usize>>,
    }

    #[serde(tag = "status")]
    pub enum Duplicates {
        /// It must be asked again, with a fresh shard key.
        NeedsKey,
        /// The rows whose `_id` a stored document has, or an earlier row.
        Found { rows: Vec<usize> },
    }

    #[serde(tag = "status")]
    pub enum PlannedWrite {
        /// It must be planned again, with a fresh list of indexes.
        NeedsIndexes,
        /// It may need no check, given the data of its slots or the user's keys: see `plan_with_data`.
        NeedsData,
        /// It needs no check if the user's keys are few.
        NeedsKeys(PreflightCommand),
        Ready { plan: Box<WritePlan> },
    }

    pub struct WritePlan {
        pub matching: Matching,
        /// For a write that returns a document.
        pub projection: Option<PlannedProjection>,
        pub redaction: Redaction,
        /// It sets a hidden stamp, whose stored value the true count of modified documents would tell.
        pub counts_matched_as_modified: bool,
        /// Only the server can tell whether the update is well-formed, so it must see it even if nothing matches.
        pub may_be_malformed: bool,
        pub by_id: Option<ById>,
        /// On a cluster: a filter that matches nothing, and leads a router to the shards of its documents.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[cfg_attr(test, ts(optional))]
        pub routing: Option<Doc>,
    }

    /// How a write finds its documents.
    #[serde(tag = "kind")]
    pub enum Matching {
        /// By one statement, which says all that the roles ask.
        Direct { direct: DirectStatement },
        /// By a read, whose documents are then checked.
        Checked { select: Select },
        /// By the statement for the roles that need no check, and by the read if that matches nothing.
        DirectThenChecked { direct: DirectStatement, select: Select },
        /// It cannot match any.
        Nothing,
    }

    pub struct DirectStatement {
        pub filter: Doc,
        pub hint: Option<IndexHint>,
        /// The filter fails at its first document if the collection has a collation.
        pub tests_collation: bool,
        /// A collation could make it match nothing where it should, and it would then not fail.
        pub may_lose_matches: bool,
        /// It stands in for a check, so its errors tell as much as they would after one.
        pub lists_keys: bool,
    }

    pub struct Select {
        pub pipeline: Documents,
        pub hint: Option<IndexHint>,
        pub text_check: Option<TextCheck>,
    }

    /// The filter names one document, and its statement can carry the rest. So it can be read along with others.
    pub struct ById {
        pub id: Id,
        pub is_whole_filter: bool,
        /// What the caller's filter says of the shard key.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[cfg_attr(test, ts(optional))]
        pub on_shard_key: Option<Doc>,
    }

    #[serde(tag = "kind")]
    pub enum PlannedProjection {
        Plain { mask: Mask },
        /// `start` gives a row to run `stages` on.
        Computed { start: Documents, stages: Documents },
    }

    /// For the first of the rows that were given, or all of them.
    pub struct CheckedWrite {
        /// Null for a row that the write does not choose.
        pub verdicts: Vec<Option<Verdict>>,
        pub statements: Vec<PlannedStatement>,
        /// Some verdicts await a trial. This is the error for where there can be none.
        pub without_trial: Option<Failure>,
        /// For a policy that is not strict: the key paths at which an array takes the place of a single value.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[cfg_attr(test, ts(optional))]
        pub new_arrays: Option<Vec<String>>,
    }

    pub struct Verdict {
        pub id: DocumentKey,
        /// The one that allows or refuses it.
        pub role: Option<String>,
        pub issues: Vec<Issue>,
        /// Lists of roles. In each, the validator of one must agree.
        pub validators: Vec<Vec<usize>>,
        /// It is not final until the server has worked out the result.
        pub awaits_trial: bool,
        /// The mask of the returned document, if the user may see it.
        pub mask: Option<Mask>,
        /// What the caller's projection is tried on.
        pub preview: Option<Doc>,
        pub for_schema: Option<SchemaInput>,
    }

    pub struct SchemaInput {
        pub touched: Vec<String>,
        /// The touched root fields that remain, apart from those that are set whole.
        pub changed: Bytes,
        /// The touched root fields that have hidden parts, none of which it writes.
        pub partly_kept: Vec<String>,
        /// The user's mask.
        pub shown: Mask,
    }

    /// Documents that passed the check, and the conditions under which they did.
    pub struct PlannedStatement {
        /// Places in the list of verdicts.
        pub rows: Vec<usize>,
        pub conditions: Documents,
        pub replacement: Option<Replacement>,
        /// Its preconditions would not fit in a command. Only a transaction can keep its document as it was checked.
        pub needs_transaction: bool,
        /// It must be sent as one for many, though it names one document.
        pub is_for_many: bool,
    }

    pub struct Replacement {
        /// The update to send.
        pub update: Doc,
        /// What it changes, as `$set` and `$unset`, for the schema and the validator.
        pub difference: Doc,
        /// It leaves the document as it is, but the caller's own would count as a change: its result does not start with `_id`.
        pub counts_as_modified: bool,
    }
}

impl Issue {
    pub fn of_field(field: &str, issue: &'static str) -> Issue {
        Issue::Field { field: field.to_owned(), issue }
    }
}
