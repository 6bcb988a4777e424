#![no_main]

use rolepipe::Policy;
use rolepipe_fuzz::{attempt, check_request, collections, compile, edited, user, write_request};
use serde_json::{Value, json};
use std::sync::LazyLock;

static POLICY: LazyLock<Policy> = LazyLock::new(|| compile(&collections()).expect("the config is valid"));

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((first, edits)) = data.split_first() else { return };
    let update = match first % 6 {
        0 => {
            json!({ "$set": { "a.$[x].b": 1, "owner": "ben" }, "$inc": { "b": "<long>" }, "$currentDate": { "at": true } })
        }
        1 => {
            json!({ "$push": { "a": { "$each": [1], "$position": -1, "$sort": { "b": 1 }, "$slice": 2 } }, "$rename": { "b": "c.d" } })
        }
        2 => json!({ "$pull": { "a": { "b": { "$gt": 0 } } }, "$addToSet": { "x": 1 }, "$mul": { "b": 2 } }),
        3 => {
            json!({ "$unset": { "a.$.b": 1 }, "$pop": { "x": 1 }, "$setOnInsert": { "c.1": 1 }, "$bit": { "b": { "or": 1 } } })
        }
        4 => {
            json!([{ "$set": { "a.b": "$b", "owner": "$$x" } }, { "$unset": ["x"] }, { "$project": { "c": 0 } }])
        }
        _ => json!({ "owner": "ann", "a": [], "b": 3 }),
    };
    let query = json!({ "filter": { "a.b": 1 }, "projection": { "n": { "$size": "$x" } } });
    let Some(input) =
        edited(edits, json!({ "update": update, "query": query, "arrayFilters": [{ "x.b": 1 }] }))
    else {
        return;
    };
    let row = bson::doc! { "d": { "_id": 1, "owner": "ann", "a": [{ "b": 1 }, { "b": [2] }, 3], "b": 0, "x": [1] }, "r0": false, "r1": false };
    let given = |name| input.get(name).unwrap_or(&Value::Null);
    let change = match first % 6 {
        5 => json!({ "kind": "replace", "replacement": given("update"), "isUpsert": false }),
        _ => rolepipe_fuzz::update(given("update"), given("arrayFilters")),
    };
    let write = json!({
        "change": change, "cardinality": { "kind": "one", "returns": "after" }, "query": given("query"),
        "isCollated": first % 7 == 0,
    });
    let write = write_request(user(&json!([["ann"], "ann"])), write);
    attempt(&POLICY, Policy::plan_write, &write, &[]);
    for operation in [Policy::check_write, Policy::upserted] {
        attempt(&POLICY, operation, &check_request(&write), std::slice::from_ref(&row));
    }
});
