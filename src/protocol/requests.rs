//! What JavaScript asks.

use crate::value::wire::decode;
use crate::value::{Origin, Value};
use serde::de::{Deserialize, Deserializer, Error};

/// A value as the user gave it, in wire text. Nothing about it has been checked.
#[cfg_attr(test, derive(ts_rs::TS), ts(type = "string"))]
pub struct WireText(pub Value);

impl WireText {
    /// `undefined` counts as absent.
    pub fn get(&self) -> Option<&Value> {
        Some(&self.0).filter(|value| !matches!(value, Value::Undefined))
    }
}

impl<'de> Deserialize<'de> for WireText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        decode(&text, Origin::Request).map(WireText).map_err(|error| D::Error::custom(error.message))
    }
}

requests! {
    pub struct NoRequest {}

    pub struct CollectionRequest {
        pub name: WireText,
    }

    /// Who asks, and about which collection.
    pub struct User {
        pub collection: String,
        /// A value for each placeholder that the collection needs.
        pub payload: WireText,
        /// The request may reach any collection, so `payload` is for every placeholder of the policy.
        pub reaches_all: bool,
        /// The reply to `decideComparisons`.
        pub outcomes: String,
    }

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

    /// A command that a guarded read sends ahead, to learn which documents the user's relations allow.
    #[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
    pub enum Survey {
        FewKeys,
        Candidates,
    }

    pub struct GuardedRead {
        pub read: ReadRequest,
        pub gives: Gives,
        /// That of a `distinct`.
        pub field: WireText,
        /// As [`WriteRequest::indexes`].
        pub indexes: WireText,
        pub has_fresh_indexes: bool,
        pub hint: WireText,
        /// The read may send more than one command.
        pub may_survey: bool,
        /// The last one that was sent.
        pub survey: Option<Survey>,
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

    pub struct ExplainAccessRequest {
        pub user: User,
        pub id: WireText,
    }

    pub struct WatchRequest {
        pub user: User,
        pub stages: WireText,
    }

    /// The rows are events.
    pub struct ChangesRequest {
        pub user: User,
        /// An event is to have `fullDocumentBeforeChange`.
        pub wants_before: bool,
        /// An update is to have `fullDocument`.
        pub wants_after: bool,
    }

    pub struct PermissionsRequest {
        pub user: User,
        pub ids: WireText,
    }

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
