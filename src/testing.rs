//! Builds the core's own values from JSON, for unit tests.

use crate::access::Access;
use crate::access::sharding::Sharding;
use crate::budget::Budget;
use crate::config::{Collection, Policy};
use crate::filter::Filter;
use crate::filter::parse::caller_filter;
use crate::filter::payload::Payload;
use crate::value::Value;
pub use crate::value::slots::NO_SLOTS;
use serde_json::{Value as Json, json};

/// `"<function>"` stands for one.
pub fn value(json: &Json) -> Value {
    match json {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(*flag),
        Json::Number(number) => Value::Number(number.as_f64().unwrap()),
        Json::String(text) if text == "<function>" => Value::Function,
        Json::String(text) => text.into(),
        Json::Array(items) => items.iter().map(value).collect(),
        Json::Object(fields) => Value::object(fields.iter().map(|(key, field)| (key, value(field)))),
    }
}

pub fn document(json: &Json) -> bson::Document {
    NO_SLOTS.resolve(&value(json)).unwrap().as_document().unwrap().clone()
}

pub fn filter(json: Json) -> Filter {
    caller_filter(&value(&json), "filter").unwrap()
}

/// A relation from `field` to the `_id` of a project that the user owns.
pub fn owned_project(field: &str) -> Json {
    json!({ "target": "projects", "targetFilter": { "owner": "%%id" }, "targetField": "_id", "localField": field })
}

/// Gives `run` the collection `assets` with these rules, as it stands for this flat payload.
pub fn with_access<T>(
    rules: Json,
    payload: Json,
    run: impl for<'a> FnOnce(Access<'a>, &'a Collection) -> T,
) -> T {
    let policy = Policy::parse(&value(&json!({ "collections": { "assets": rules } })), Vec::new()).unwrap();
    let names = policy.symbols.placeholders.iter();
    let values: Vec<Value> = names.map(|name| payload.get(name).map_or(Value::Undefined, value)).collect();
    let budget = Budget::for_plan();
    let mut payload = Payload::new(&policy.symbols, values.iter().enumerate().collect(), &budget);
    let comparisons = policy.every_need().comparisons;
    payload.set_comparisons(&comparisons, &payload.decide(&comparisons, NO_SLOTS).unwrap());
    run(
        Access::new(&policy, payload, false, Sharding { policy: &policy, cluster: None }),
        &policy.collections["assets"],
    )
}
