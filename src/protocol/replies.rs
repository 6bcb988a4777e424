//! What the core answers.

use super::requests::Survey;
use crate::value::Value;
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
    /// A document's BSON, for JavaScript to read as the application's own client would.
    Bytes: "{ buffer: Uint8Array }";
}

impl From<Vec<Value>> for Documents {
    fn from(documents: Vec<Value>) -> Documents {
        Documents(documents.into())
    }
}

replies! {
    /// What JavaScript must know in order to send no more than is needed.
    pub struct Outline {
        pub placeholders: Vec<String>,
        pub collections: Vec<CollectionOutline>,
    }

    pub struct CollectionOutline {
        pub name: String,
        /// Places in the policy's list.
        pub placeholders: Vec<usize>,
        /// Some `$$` comparison reads them.
        pub compares: bool,
        /// The root fields on which the roles depend.
        pub roots: Vec<String>,
        /// By role: the root fields that its update validator is given, where that is not all of them.
        pub validator_fields: Vec<Option<Vec<String>>>,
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
        Pipeline { pipeline: Documents },
        /// The result is empty.
        Nothing,
    }

    pub struct AccessFilter {
        pub filter: Doc,
        /// A collation could change what it matches.
        pub compares_text: bool,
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

    /// With both a role and issues, the role may create the document, and only its keys are at fault.
    pub struct InsertVerdict {
        pub role: Option<usize>,
        pub issues: Vec<Issue>,
    }

    /// A mask or a plain projection: the dotted paths to keep, or those to drop.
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
        /// Writing one document can change the role of another.
        pub reads_itself: bool,
        /// With the list of indexes, the plan may be a better one.
        pub wants_indexes: bool,
    }

    #[serde(untagged)]
    pub enum PlannedProjection {
        Plain(Paths),
        /// `start` gives a row to run `stages` on.
        Computed { start: Documents, stages: Documents },
    }

    /// What the server's errors may quote.
    pub struct Secrecy {
        /// The fields that every role shows.
        pub shown: Paths,
        /// The update reads a field that `shown` lacks.
        pub touches_hidden: bool,
    }

    /// For the first of the rows that were given, or all of them.
    pub struct CheckedWrite {
        pub verdicts: Vec<Verdict>,
        pub statements: Vec<PlannedStatement>,
    }

    pub struct Verdict {
        pub id: Id,
        pub role: usize,
        pub issues: Vec<Issue>,
        /// The mask of the returned document, if the user may see it.
        pub mask: Option<Paths>,
        /// What the caller's projection is tried on.
        pub trial: Option<Doc>,
        pub for_schema: Option<UpdateOutcome>,
    }

    pub struct UpdateOutcome {
        pub touched: Vec<String>,
        /// The touched root fields that remain, apart from those that are set whole.
        pub changed: Bytes,
        /// The role's mask.
        pub shown: Paths,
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
    }

    /// What the core needs of the database before it can reply.
    #[serde(untagged)]
    pub enum Wanted {
        Lookup(Lookup),
        Rehearsal(Rehearsal),
    }

    pub struct Lookup {
        pub collection: String,
        pub pipeline: Documents,
    }

    pub struct Rehearsal {
        pub rehearse: RehearsedWrite,
        /// The error for where there can be none, as its code, path and message.
        pub doubt: (&'static str, String, String),
        pub may_tell_duplicate: bool,
    }

    #[serde(untagged)]
    pub enum RehearsedWrite {
        /// `roots` are the root fields to read back.
        Update { ids: Vec<Id>, statements: Vec<PlannedStatement>, roots: Vec<String> },
        /// The filter to upsert with.
        Upsert { upsert: Doc },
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
