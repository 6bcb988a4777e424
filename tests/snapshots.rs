//! What the core gives, as text. The tests in `__test__/` prove the same shapes on a server; these show a
//! reviewer what a change does to them. `INSTA_UPDATE=always cargo test` accepts a change.

mod support;

use insta::assert_snapshot;
use rolepipe::{Error, Policy};
use serde_json::{Value as Json, json};
use support::{compile, reply, user, write_request};

fn owner() -> Json {
    let relation = json!({ "target": "projects", "targetFilter": { "owner": "%%id" }, "targetField": "_id", "localField": "projectID" });
    json!({ "role": "owner", "collection": relation, "document": 7 })
}

fn uploader() -> Json {
    json!({ "role": "uploader", "filter": { "uploaderID": "%%id" }, "fields": { "cost": 0 } })
}

fn policy(access: &[Json]) -> Result<Policy, Error> {
    compile(&json!({ "assets": { "access": access } }))
}

fn ann() -> Json {
    user(&json!(["<text>"]))
}

/// The tree and then a stage on each line, or the error.
fn plan(access: &[Json], query: Json) -> String {
    let request = json!({ "user": ann(), "query": query, "options": {} });
    let both = policy(access).and_then(|policy| {
        Ok((
            reply(&policy, Policy::explain_plan, &request, &[])?,
            reply(&policy, Policy::pipeline, &request, &[])?,
        ))
    });
    match both {
        Ok((tree, stages)) => {
            let stages: String =
                stages.as_array().into_iter().flatten().map(|stage| format!("{stage}\n")).collect();
            format!("{}\n{stages}", tree.as_str().unwrap_or_default())
        }
        Err(error) => format!("{} at {}: {}\n", error.code.as_str(), error.path, error.message),
    }
}

fn check(access: &[Json], filter: Json, change: Json, row: bson::Document) -> Result<Json, Error> {
    let write =
        json!({ "query": { "filter": filter }, "change": support::update(&change, &json!("<undefined>")) });
    reply(
        &policy(access)?,
        Policy::check_write,
        &support::check_request(&write_request(ann(), write)),
        &[row],
    )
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
    let join = |foreign| json!([{ "$limit": 5 }, { "$lookup": { "from": "assets", "localField": "a", "foreignField": foreign, "as": "b" } }]);
    assert_snapshot!("join_by_key", plan(&[owner()], join("projectID")));
    assert_snapshot!("join_on_hidden", plan(&[uploader()], join("cost")));
}

#[test]
fn a_filter_on_a_hidden_field_is_decided_before_the_server_sees_it() {
    assert_eq!(
        plan(&[uploader()], json!({ "filter": { "cost": { "$ne": 1 } } })),
        plan(&[uploader()], json!({}))
    );
    assert!(
        plan(&[uploader()], json!({ "filter": { "cost": 1 } })).contains(r#"{"$match":{"_id":{"$in":[]}}}"#)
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
    let check = |update: Json| check(&[owner()], json!({ "version": 3 }), update, row.clone());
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
    let row = bson::doc! { "d": { "_id": 1, "owner": [bson::Bson::Undefined] } };
    assert_eq!(
        check(&[role], json!({}), json!({ "$set": { "a": 1 } }), row).map_err(|error| error.code.as_str()),
        Err("UNSAFE_QUERY")
    );
}

#[test]
fn a_misspelt_or_missing_property_of_a_request_is_an_error() -> Result<(), Error> {
    let policy = policy(&[owner()])?;
    let planned = |request: &Json| {
        reply(&policy, Policy::plan_write, request, &[]).map(drop).map_err(|error| error.message)
    };
    let mut request = write_request(ann(), json!({}));
    assert_eq!(planned(&request), Ok(()));
    request.as_object_mut().map(|properties| properties.remove("isCollated"));
    assert!(planned(&request).is_err_and(|message| message.contains("missing field `isCollated`")));
    request["many"] = json!(true);
    assert!(planned(&request).is_err_and(|message| message.contains("unknown field `many`")));
    Ok(())
}
