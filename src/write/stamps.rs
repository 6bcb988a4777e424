//! Which stamps a write gets, and where they go in an update.

use crate::config::stamps::{Stamps, filled};
use crate::error::Result;
use crate::filter::payload::Payload;
use crate::path;
use crate::protocol::{Doc, StampRequest, Stamped, Unstamped};
use crate::value::{Fields, Value, doc};

pub fn stamp(stamps: &Stamps, payload: &Payload, request: &StampRequest) -> Result<Stamped> {
    let (create, update) = match &request.into {
        // It gets an update's stamp only in place of a value that its caller gave.
        Unstamped::NewDocument { names } => (
            stamps.create.clone(),
            stamps.update.iter().filter(|(name, _)| names.contains(name)).cloned().collect(),
        ),
        _ => (Fields::new(), stamps.update.clone()),
    };
    let (update, create) =
        (filled(&update, payload, &request.now.0)?, filled(&create, payload, &request.now.0)?);
    let stamped_update = match (&request.into, update.as_doc()) {
        (Unstamped::Update { update }, Some(fields)) => with_stamps(&update.0, fields).map(Doc),
        _ => None,
    };
    Ok(Stamped { create: Doc(create), update: Doc(update), stamped_update })
}

/// Nothing for a malformed update.
fn with_stamps(update: &Value, stamps: &Fields) -> Option<Value> {
    if update.first_unusable().is_some() {
        return None;
    }
    if let Some(stages) = update.as_array().filter(|stages| !stages.is_empty()) {
        let literals = stamps.iter().map(|(name, value)| (name, doc! { "$literal" => value }));
        return Some(stages.iter().cloned().chain([doc! { "$set" => Value::object(literals) }]).collect());
    }
    let mut groups = update.as_doc().filter(|groups| !groups.is_empty())?.clone();
    groups.extend(update.get("$set").is_none().then(|| ("$set".to_owned(), doc! {})));
    for (operator, group) in &mut groups {
        let Value::Doc(fields) = group else { return None };
        // Dropping a rename would leave its source in place. It conflicts with the stamp instead.
        fields.retain(|(field, _)| {
            operator == "$rename" || stamps.iter().all(|(name, _)| name != path::root(field))
        });
        fields.extend(stamps.iter().filter(|_| operator == "$set").cloned());
    }
    Some(Value::Doc(groups))
}
