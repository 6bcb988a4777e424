#![no_main]

use rolepipe::Policy;
use rolepipe_fuzz::{accepted, attempt, collections, compile, edited, reply, user};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut collections = collections();
    collections["projects"]["access"][0]["filter"]["$$in"] = json!(["%%id", "%%ids"]);
    collections["projects"]["access"][0]["filter"]["$$ne"] = json!(["$a", "%%id"]);
    let Some(input) = edited(data, json!({ "collections": collections, "payload": [["ann", null], "ann"] }))
    else {
        return;
    };
    let Some(policy) = input.get("collections").and_then(|given| accepted(compile(given))) else { return };
    let mut user = user(&json!(input.get("payload")));
    user["comparisons"] =
        accepted(reply(&policy, Policy::decide_comparisons, &user, &[])).unwrap_or(json!(""));
    let row =
        [bson::doc! { "d": { "_id": 1, "a": [{ "b": [1, null] }, [2]], "b": 2, "x": [] }, "fields": ["a"] }];
    for operation in [Policy::summary, Policy::lint, Policy::indexes] {
        attempt(&policy, operation, &json!({}), &[]);
    }
    for collated in [false, true] {
        attempt(
            &policy,
            Policy::pipeline,
            &json!({ "user": user, "query": {}, "options": { "collated": collated } }),
            &[],
        );
        attempt(
            &policy,
            Policy::access_filter,
            &json!({ "user": user, "action": "read", "isCollated": collated }),
            &[],
        );
    }
    attempt(&policy, Policy::explain_access, &json!({ "user": user, "id": 1 }), &[]);
    attempt(&policy, Policy::check_insert, &user, &row);
    attempt(&policy, Policy::mask_of_new, &user, &row);
});
