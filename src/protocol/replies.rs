//! What the core answers.

use super::requests::Survey;
use crate::error::Error;
use crate::value::Value;
use bson::spec::BinarySubtype;
use bson::{Binary, Bson};
use serde::Serialize;

macro_rules! values {
    ($($(#[$doc:meta])* $name:ident: $typescript:literal;)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Serialize)]
        #[cfg_attr(test, derive(ts_rs::TS), ts(type = $typescript))]
        pub struct $name(pub Value);
    )*};
}

// JavaScript fills in their slots.
values! {
    Doc: "Document";
    /// Stages or filters.
    Documents: "Document[]";
    Id: "unknown";
    /// An index's name or key.
    IndexHint: "string | Document";
    /// A document's BSON, for JavaScript to read as the application's own client would.
    Bytes: "{ buffer: Uint8Array }";
}

impl From<Vec<Value>> for Documents {
    fn from(documents: Vec<Value>) -> Documents {
        Documents(documents.into())
    }
}

impl From<Vec<u8>> for Bytes {
    fn from(bytes: Vec<u8>) -> Bytes {
        Bytes(Value::from(&Bson::Binary(Binary { subtype: BinarySubtype::Generic, bytes })))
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
        pub shown_by_all: Shown,
        /// The config does not ignore `ARRAY_AT_KEY`.
        pub warns_of_arrays: bool,
        /// By role: the root fields that its update validator is given, where that is not all of them.
        pub validator_fields: Vec<Option<Vec<String>>>,
        /// By role, unless it can read nothing.
        pub role_fields: Vec<Option<RoleFields>>,
    }

    pub struct RoleFields {
        pub read: Shown,
        pub update: Shown,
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

    /// What a guarded read is to send next.
    #[serde(tag = "send", rename_all_fields = "camelCase")]
    pub enum NextCommand {
        ListIndexes,
        /// It gives a row, which has `lists` if it is an answer. No row is an answer in which all are empty.
        Survey { survey: Survey, lookup: Lookup, is_on_target: bool },
        /// It gives the read's result, or else a mark that stands for this survey without an answer.
        Attempt { survey: Survey, pipeline: Documents },
        Pipeline { pipeline: Documents, hint: Option<IndexHint>, text_check: Option<TextCheck> },
        /// The user sees every document, so the server's own estimate is theirs.
        Estimate,
        /// The result is empty.
        Nothing,
    }

    /// A search relies on what the text index covers. Once it has begun, the index must still be the one that was listed.
    pub struct TextCheck {
        /// A pipeline that must find nothing, and the error if it does.
        pub language: Option<(Documents, Failure)>,
    }

    /// An error for JavaScript to throw, if it comes to that: its code, path and message.
    pub struct Failure(pub &'static str, pub String, pub String);

    pub struct AccessFilter {
        pub filter: Doc,
        /// A collation could change what it matches.
        pub compares_text: bool,
    }

    pub struct WatchPlan {
        /// The stages of the change stream. They leave out what the user cannot see under any relation.
        pub on_server: Documents,
        /// Gives a row to put judged events into, and so to run `on_events` on them.
        pub start: Documents,
        /// The caller's own stages.
        pub on_events: Documents,
    }

    pub struct JudgedChanges {
        /// How many of the rows, from the first.
        pub judged: usize,
        /// The row of each event.
        pub sources: Vec<usize>,
        /// An array of what the user gets.
        pub events: Bytes,
    }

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

    /// What the user may do with one visible document.
    pub struct Permitted {
        pub role: Option<String>,
        pub update: Vec<String>,
        pub delete: bool,
        /// Where validators have the last word on `delete`: their lists, as in a verdict, and the document.
        pub for_validators: Option<(Vec<Vec<usize>>, Bytes)>,
    }

    /// A mask, as `src/config/mask.rs` describes it.
    pub struct Shown {
        pub rest: bool,
        pub exceptions: Vec<(String, Shown)>,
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
        pub shown: Shown,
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
        pub mask: Option<Shown>,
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
        pub shown: Shown,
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

    /// What the core needs of the database before it can reply.
    #[serde(untagged)]
    pub enum Wanted {
        Lookup(Lookup),
        /// Stages that read no stored document, to run with the caller's collation and variables. The first of their
        /// results are enough.
        Evaluation { evaluate: Documents },
        /// The pipeline that gives the `_id`s of some documents that the write chooses, to run with the caller's collation and variables.
        Chosen { chosen: Documents },
        /// The pipeline that reads back what a trial has written.
        Results { results: Documents },
        /// The document that the server inserts when it upserts with this filter, or else this error.
        Upsert { upsert: Doc, doubt: Failure },
    }

    pub struct Lookup {
        pub collection: String,
        pub pipeline: Documents,
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        Failure(error.code.as_str(), error.path, error.message)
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
