//! What the core gives, as text. The tests in `__test__/` prove the same shapes on a server; these show a
//! reviewer what a change does to them. `INSTA_UPDATE=always cargo test` accepts a change.

mod support;

use insta::assert_snapshot;
use rolepipe::Error;
use serde_json::{Value as Json, json};
use support::{answer, compile};

fn owner() -> Json {
    let relation = json!({ "target": "projects", "targetFilter": { "owner": "%%id" }, "targetField": "_id", "localField": "projectID" });
    json!({ "role": "owner", "collection": relation, "document": 7 })
}

fn uploader() -> Json {
    json!({ "role": "uploader", "filter": { "uploaderID": "%%id" }, "fields": { "cost": 0 } })
}

fn reply(access: &[Json], mut request: Json, rows: &[bson::Document]) -> Result<Json, Error> {
    request["collection"] = json!("assets");
    request["payload"] = json!(["ann"]);
    answer(&compile(&json!({ "assets": { "access": access } }))?, &request, rows)
}

/// A stage or an error on each line.
fn plan(access: &[Json], query: Json) -> String {
    match reply(access, json!({ "operation": "pipeline", "query": query }), &[]) {
        Ok(stages) => stages.as_array().into_iter().flatten().map(|stage| format!("{stage}\n")).collect(),
        Err(error) => format!("{} at {}: {}\n", error.code.as_str(), error.path, error.message),
    }
}

#[test]
fn plan_shapes() {
    let page = || json!({ "sort": { "createdAt": -1 }, "limit": 20 });
    assert_snapshot!("local_role", plan(&[uploader()], page()));
    assert_snapshot!("per_document", plan(&[owner()], json!({ "filter": { "_id": 1 } })));
    assert_snapshot!("from_target", plan(&[owner()], page()));
    assert_snapshot!("narrowed_keys", plan(&[owner()], json!({ "filter": { "projectID": 1 } })));
    assert_snapshot!("through_ids", plan(&[owner(), uploader()], page()));
    assert_snapshot!("union", plan(&[owner(), uploader()], json!({})));
    assert_snapshot!("count", plan(&[owner()], json!([{ "$count": "n" }])));
}

#[test]
fn a_filter_on_a_hidden_field_is_settled_before_the_server_sees_it() {
    assert_eq!(
        plan(&[uploader()], json!({ "filter": { "cost": { "$ne": 1 } } })),
        plan(&[uploader()], json!({}))
    );
    assert!(
        plan(&[uploader()], json!({ "filter": { "cost": 1 } }))
            .starts_with(r#"{"$match":{"_id":{"$in":[]}}}"#)
    );
}

#[test]
fn error_messages() {
    let role = |filter: Json| [json!({ "role": "r", "filter": filter })];
    let messages = [
        plan(&[json!({ "role": "r", "feilds": {} })], json!({})),
        plan(&role(json!({ "a": { "$gtee": 1 } })), json!({})),
        plan(&role(json!({ "a": "<undefined>" })), json!({})),
        plan(&role(json!({ "a": { "$in": "%%ids" } })), json!({})),
        plan(&role(json!({ "a": "%%id", "b": "%%team" })), json!({})),
        plan(&[uploader()], json!({ "filter": { "$text": { "$search": "a" } } })),
        plan(&[owner()], json!([{ "$merge": "copy" }])),
        plan(&[owner()], json!([{ "$unionWith": "asset" }])),
    ];
    assert_snapshot!(messages.concat());
}

#[test]
fn a_write_statement_carries_what_was_checked() -> Result<(), Error> {
    let row = bson::doc! { "d": { "_id": 1, "projectID": "p1" }, "r0": true };
    let check = |update: Json| {
        let request =
            json!({ "operation": "checkWrite", "query": { "filter": { "version": 3 } }, "update": update });
        reply(&[owner()], request, std::slice::from_ref(&row))
    };
    assert_snapshot!(format!(
        "{}\n{}",
        check(json!({ "$inc": { "version": 1 } }))?,
        check(json!({ "$set": { "projectID": "p2" } }))?
    ));
    Ok(())
}

#[test]
fn a_check_does_not_guess_what_the_server_makes_of_undefined() {
    let role = json!({ "role": "r", "filter": { "owner": null }, "document": 7 });
    let request = json!({ "operation": "checkWrite", "update": { "$set": { "a": 1 } } });
    let row = bson::doc! { "d": { "_id": 1, "owner": [bson::Bson::Undefined] } };
    assert_eq!(reply(&[role], request, &[row]).map_err(|error| error.code.as_str()), Err("UNKNOWN_OUTCOME"));
}
