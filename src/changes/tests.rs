//! What no server here can be made to send.

use super::event::Event;
use crate::error::{Code, Result};
use crate::mask::Mask;
use crate::protocol::{ChangesRequest, User, WireText};
use crate::value::Value;
use bson::{RawDocumentBuf, rawdoc};

fn seen(key: RawDocumentBuf, hidden: &str) -> Result<Option<RawDocumentBuf>> {
    let row = rawdoc! {
        "_id": { "_data": "82" },
        "operationType": "insert",
        "documentKey": key,
        "fullDocument": { "_id": 1, "region": "eu", "cost": 5 },
        "ofALaterServer": { "cost": 5 },
    };
    let (collection, comparisons) = Default::default();
    let user = User {
        collection,
        payload: WireText(Value::Null),
        reaches_all: false,
        comparisons,
        keys: Vec::new(),
    };
    let mask = Mask::new(true, [(hidden.to_owned(), Mask::new(false, []))]);
    let request = ChangesRequest { user, wants_before: false, wants_after: false };
    Event::read(&row)?.seen_through([None, Some(&mask)], &request)
}

#[test]
fn an_event_keeps_a_shown_shard_key_and_no_unknown_field() {
    let expected = rawdoc! {
        "_id": { "_data": "82" },
        "operationType": "insert",
        "documentKey": { "region": "eu", "_id": 1 },
        "fullDocument": { "_id": 1, "region": "eu" },
    };
    assert_eq!(seen(rawdoc! { "region": "eu", "_id": 1 }, "cost"), Ok(Some(expected)));
}

#[test]
fn a_hidden_shard_key_is_refused() {
    let result = seen(rawdoc! { "region": "eu", "_id": 1 }, "region");
    assert_eq!(result.map_err(|error| error.code), Err(Code::UnsafeQuery));
}
