#![no_main]

use rolepipe::Policy;
use rolepipe_fuzz::{attempt, collections, compile, edited, user};
use serde_json::json;
use std::sync::LazyLock;

static POLICY: LazyLock<Policy> = LazyLock::new(|| compile(&collections()).expect("the config is valid"));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((first, edits)) = data.split_first() else { return };
    let filter = json!({ "a": { "$gt": 1 }, "$or": [{ "b": { "$in": [1, "<regex>"] } }, { "$expr": { "$eq": ["$x", 1] } }] });
    let query = match first % 4 {
        0 => {
            json!({ "filter": filter, "sort": { "b": 1 }, "skip": 1, "limit": 2, "projection": { "a.b": { "$slice": [1, 2] }, "x": { "$elemMatch": { "b": 1 } } } })
        }
        1 => {
            json!({ "filter": { "x": { "$near": { "$geometry": { "type": "Point" }, "$maxDistance": 1 } } } })
        }
        2 => {
            json!([{ "$match": filter }, { "$sort": { "x": 1 } }, { "$limit": 1 }, { "$facet": { "a": [{ "$lookup": { "from": "assets", "localField": "b", "foreignField": "b", "let": { "v": "$a" }, "pipeline": [{ "$count": "n" }], "as": "x" } }] } }])
        }
        _ => {
            json!([{ "$geoNear": { "near": [0, 0], "key": "x", "distanceField": "a" } }, { "$unionWith": { "coll": "assets", "pipeline": [{ "$graphLookup": { "from": "projects", "startWith": "$a" } }] } }])
        }
    };
    let given = json!({ "query": query, "options": { "strategy": "auto" }, "key": "a.0.b", "indexes": [{ "key": { "a": 1, "b": -1 }, "unique": true }], "payload": [["ann"], "ann"] });
    let Some(input) = edited(edits, given) else { return };
    let mut user = user(&json!(input.get("payload")));
    user["reachesAll"] = json!(true);
    let read = json!({ "user": user, "query": input.get("query"), "options": input.get("options") });
    for operation in [Policy::pipeline, Policy::explain_plan] {
        attempt(&POLICY, operation, &read, &[]);
    }
    let gives = ["documents", "count", "distinct"][usize::from(first / 4 % 3)];
    let batch = if first / 12 % 2 == 0 { json!([]) } else { json!("<undefined>") };
    for (keys, batch) in
        [(json!([]), json!(null)), (json!([[], false]), json!(null)), (json!([false]), batch)]
    {
        let request = json!({
            "read": read, "gives": gives, "field": input.get("key"), "indexes": input.get("indexes"),
            "hasFreshIndexes": first % 3 == 0, "hint": { "a": 1 }, "mayPreflight": true, "keys": keys, "batch": batch, "expectsNoKeys": first % 5 == 0,
        });
        attempt(&POLICY, Policy::next_command, &request, &[]);
    }
});
