#![no_main]

use rolepipe_fuzz::{answer, collections, compile, edited, settled};
use serde_json::json;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut collections = collections();
    collections["projects"]["access"][0]["filter"]["$$in"] = json!(["%%id", "%%ids"]);
    let input = edited(data, json!({ "collections": collections, "payload": [["ann", null], "ann"] }));
    let Some(policy) = input.get("collections").and_then(|given| settled(compile(given))) else { return };
    let mut request = json!({ "operation": "settle", "collection": "assets", "payload": input.get("payload"), "action": "read", "id": 1 });
    request["settled"] = settled(answer(&policy, &request, &[])).into();
    for operation in ["outline", "lint", "indexes", "pipeline", "accessFilter", "explain", "checkInsert"] {
        request["operation"] = json!(operation);
        let row = bson::doc! { "d": { "_id": 1, "a": [{ "b": [1, null] }, [2]], "b": 2, "x": [] }, "fields": ["a"] };
        settled(answer(&policy, &request, &[row]));
    }
});
