//! Writes.

use super::common::*;
use crate::mask::Mask;

requests! {
    #[derive(Clone, Copy, PartialEq)]
    pub enum Occasion {
        Create,
        Update,
    }

    pub struct StampsRequest {
        pub user: User,
        pub occasion: Occasion,
        pub now: WireText,
    }

    #[derive(Clone, Copy, PartialEq)]
    pub enum WriteKind {
        Update,
        Replace,
        Delete,
    }

    /// Which state of the document goes back to the caller.
    #[derive(Clone, Copy, PartialEq)]
    pub enum Returns {
        Nothing,
        Before,
        After,
    }

    /// How far a write has come whose result the server works out.
    #[derive(Clone, Copy, PartialEq)]
    pub enum Trial {
        NotMade,
        /// Its statements have run, in a transaction that is still open.
        Made,
        /// A unique index has refused them. The answer about their results is that error's `keyPattern` and `keyValue`.
        Clashed,
    }

    pub struct WriteRequest {
        pub user: User,
        pub kind: WriteKind,
        /// The filter, the sort and the projection, as a find query.
        pub query: WireText,
        /// The update, its pipeline, or the replacement.
        pub update: WireText,
        pub array_filters: WireText,
        /// The update with only its `$push`, and without the defaults that the application's schema has put into the new elements.
        pub pushed_by_user: Option<WireText>,
        /// What `listIndexes` gave. Null where it cannot be asked, and undefined where it has not been.
        pub indexes: WireText,
        /// They were listed during this call.
        pub has_fresh_indexes: bool,
        pub hint: WireText,
        pub returns: Returns,
        pub is_many: bool,
        pub is_upsert: bool,
        pub is_collated: bool,
        pub in_transaction: bool,
        /// Documents are written while the cursor that gives them is still open.
        pub is_streamed: bool,
        /// The rows are read and written in one transaction of ours, so no statement need say what was checked.
        pub is_isolated: bool,
        /// The rows were read by their `_id` alone, for the plan's `by_id`.
        pub is_read_by_id: bool,
        /// Other writers keep changing the documents. Results that decide no role are left to the server, and not pinned.
        pub is_contended: bool,
        pub trial: Trial,
        /// The `_id`s of the documents to check again, out of a write to many.
        pub only: Option<WireText>,
    }
}

replies! {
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
        /// If it has issues all the same, only its keys are at fault.
        pub may_create: bool,
        pub issues: Vec<Issue>,
        /// Lists of roles. In each, the validator of one must agree.
        pub validators: Vec<Vec<usize>>,
    }

    /// A plain projection: the dotted paths to keep, or those to drop.
    pub struct Paths {
        pub keeps: bool,
        pub paths: Vec<String>,
    }

    pub struct WritePlan {
        /// The filter of the documents that can be written without a read.
        pub direct: Option<Doc>,
        /// Under a collation, `direct` could match nothing where it should, and then would not fail.
        pub direct_may_miss: bool,
        /// The pipeline of the documents to check, unless `direct` is the whole write.
        pub select: Option<Documents>,
        /// For a write that returns a document.
        pub projection: Option<PlannedProjection>,
        /// Absent where no field is hidden from the user.
        pub secrecy: Option<Secrecy>,
        /// The write must be planned again, with a fresh list of indexes.
        pub wants_indexes: bool,
        /// It may need no check, if it is planned again by `planWithKeys`.
        pub wants_keys: bool,
        /// It may need no check, if it is planned again with the data of its slots.
        pub wants_values: bool,
        pub direct_hint: Option<IndexHint>,
        pub select_hint: Option<IndexHint>,
        pub text_check: Option<TextCheck>,
        /// Only the server can tell whether the update is well-formed, so it must see it even if nothing matches.
        pub may_be_malformed: bool,
        pub by_id: Option<ById>,
    }

    /// The filter names one document, and its statement can carry the rest. So it can be read along with others.
    pub struct ById {
        pub id: Id,
        pub is_whole_filter: bool,
    }

    #[serde(untagged)]
    pub enum PlannedProjection {
        Plain(Paths),
        /// `start` gives a row to run `stages` on.
        Computed { start: Documents, stages: Documents },
    }

    /// What the server's errors and counts may tell.
    pub struct Secrecy {
        /// The fields that every role shows.
        pub shown: Mask,
        /// The update reads a field that `shown` lacks.
        pub touches_hidden: bool,
        /// It sets a stamp that `shown` lacks. Each match must count as modified, or the count would tell the stored value.
        pub hides_stamp: bool,
    }

    /// For the first of the rows that were given, or all of them.
    pub struct CheckedWrite {
        /// Null for a row that the write does not choose.
        pub verdicts: Vec<Option<Verdict>>,
        pub statements: Vec<PlannedStatement>,
        /// Some verdicts await a trial. This is the error for where there can be none.
        pub doubt: Option<Failure>,
        /// For a policy that is not strict: the key paths at which an array takes the place of a single value.
        #[serde(skip_serializing_if = "Option::is_none")]
        #[cfg_attr(test, ts(optional))]
        pub new_arrays: Option<Vec<String>>,
    }

    pub struct Verdict {
        pub id: Id,
        pub issues: Vec<Issue>,
        /// Lists of roles. In each, the validator of one must agree.
        pub validators: Vec<Vec<usize>>,
        /// It is not final until the server has worked out the result.
        pub awaits_trial: bool,
        /// The mask of the returned document, if the user may see it.
        pub mask: Option<Mask>,
        /// What the caller's projection is tried on.
        pub preview: Option<Doc>,
        pub for_schema: Option<UpdateOutcome>,
    }

    pub struct UpdateOutcome {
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
        /// Its pins would not fit in a command. Only a transaction can keep its document as it was checked.
        pub needs_transaction: bool,
    }

    pub struct Replacement {
        /// The update to send.
        pub update: Doc,
        /// What it changes, as `$set` and `$unset`, for the schema and the validator.
        pub difference: Doc,
        /// It leaves the document as it is, but the caller's own would count as a change: its result does not start with `_id`.
        pub is_counted_though_idle: bool,
    }
}

impl Issue {
    pub fn of_field(field: &str, issue: &'static str) -> Issue {
        Issue::Field { field: field.to_owned(), issue }
    }
}

impl Paths {
    pub fn new<'p>(keeps: bool, paths: impl IntoIterator<Item = &'p str>) -> Paths {
        Paths { keeps, paths: paths.into_iter().map(str::to_owned).collect() }
    }
}
