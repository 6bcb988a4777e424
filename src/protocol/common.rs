//! What the requests and replies of all operations are made of.

use crate::error::Error;
use crate::value::wire::decode;
use crate::value::{Origin, Value};
use bson::spec::BinarySubtype;
use bson::{Binary, Bson};
use serde::Serialize;
use serde::de::{self, Deserialize, Deserializer};
use std::collections::BTreeMap;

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
        decode(&text, Origin::Request).map(WireText).map_err(|error| de::Error::custom(error.message))
    }
}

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
    /// What names a document: its `_id`, or on a sharded collection an array of that and the values of its shard key.
    DocumentKey: "unknown";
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

requests! {
    pub struct NoRequest {}

    /// Who asks, and about which collection.
    pub struct User {
        pub collection: String,
        /// A value for each placeholder that the collection needs.
        pub payload: WireText,
        /// The request may reach any collection, so `payload` is for every placeholder of the policy.
        pub reaches_all: bool,
        /// The reply to `decideComparisons`.
        pub comparisons: String,
        /// The reply to `spellKeys`.
        pub keys: Vec<Option<String>>,
    }

    /// It comes beside each request of a call that goes through a router.
    pub struct Cluster {
        /// By collection: the paths that name a document there, which are `_id` and its shard key, or none if it is not
        /// sharded. They may be out of date, and a collection may be absent.
        pub document_keys: BTreeMap<String, Vec<String>>,
        pub in_transaction: bool,
        /// That of the router: 17 for 6.0, 21 for 7.0 and 25 for 8.0.
        pub wire_version: usize,
    }
}

replies! {
    /// An error for JavaScript to throw, if it comes to that: its code, path and message.
    pub struct Failure(pub &'static str, pub String, pub String);

    /// A search relies on what the text index covers. Once it has begun, the index must still be the one that was listed.
    pub struct TextCheck {
        /// A pipeline that must find nothing, and the error if it does.
        pub language: Option<(Documents, Failure)>,
    }

    /// What the core needs of the database before it can reply.
    #[serde(untagged, rename_all_fields = "camelCase")]
    pub enum Wanted {
        Lookup(Lookup),
        /// Stages that read no stored document and give at least one row, to run with the caller's collation and
        /// variables. The first of their results are enough.
        Evaluation { evaluate: Documents },
        /// The pipeline that gives the `_id`s of some documents that the write chooses, to run with the caller's collation and variables.
        Chosen { chosen: Documents },
        /// The pipeline that reads back what a trial has written.
        Results { results: Documents },
        /// The document that the server inserts when it upserts with this filter, or else this error.
        Upsert { upsert: Doc, without_trial: Failure },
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
