//! The collections that a pipeline reads or writes besides its own, by the bytes that the server will get.

use super::stages::SELF_CONTAINED;
use crate::error::Result;
use crate::value::slots::unreadable;
use bson::{RawBsonRef, RawDocument};
use std::collections::BTreeSet;

/// With [`SELF_CONTAINED`], the stages that are known to name no collection.
#[rustfmt::skip]
const ABOUT_OWN: [&str; 11] = [
    "$match", "$geoNear", "$search", "$searchMeta", "$vectorSearch", "$collStats", "$indexStats", "$planCacheStats",
    "$listSearchIndexes", "$changeStream", "$documents",
];

/// It stands for whatever a stage may read. No collection has such a name.
const ANY: Part = Part::Naming(RawBsonRef::String("$any"));

enum Part<'r> {
    Stages(RawBsonRef<'r>),
    /// Any string in it may be a name.
    Naming(RawBsonRef<'r>),
}

/// `holder` is `{ pipeline }`. A stage that is not known, or that reads another database, gives [`ANY`].
pub fn collections(holder: &RawDocument) -> Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    // Not by recursion: nothing has limited the depth.
    let mut open = Vec::from_iter(holder.get("pipeline").map_err(unreadable)?.map(Part::Stages));
    while let Some(part) = open.pop() {
        match part {
            Part::Naming(RawBsonRef::String(name) | RawBsonRef::Symbol(name)) => {
                names.extend([name.to_owned()])
            }
            Part::Naming(other) => {
                open.extend(fields(other)?.into_iter().map(|(_, value)| Part::Naming(value)))
            }
            Part::Stages(stages) => {
                for (_, stage) in fields(stages)? {
                    for (name, operand) in fields(stage)? {
                        open.extend(parts(name, operand)?);
                    }
                }
            }
        }
    }
    Ok(names)
}

fn parts<'r>(stage: &str, operand: RawBsonRef<'r>) -> Result<Vec<Part<'r>>> {
    let part = |(key, value): (&str, RawBsonRef<'r>)| match key {
        "pipeline" => Some(Part::Stages(value)),
        // The server lets a join read its oplog.
        "from" if value.as_str().is_none() => Some(ANY),
        "db" => Some(ANY),
        // The properties of `$lookup`, `$graphLookup` and `$merge` that cannot name a collection.
        "as" | "localField" | "foreignField" | "let" => None,
        "startWith" | "connectFromField" | "connectToField" | "depthField" | "restrictSearchWithMatch" => {
            None
        }
        "on" | "whenMatched" | "whenNotMatched" => None,
        _ => Some(Part::Naming(value)),
    };
    Ok(match (stage, operand) {
        _ if SELF_CONTAINED.contains(&stage) || ABOUT_OWN.contains(&stage) => Vec::new(),
        ("$facet", _) => fields(operand)?.into_iter().map(|(_, stages)| Part::Stages(stages)).collect(),
        ("$lookup" | "$graphLookup" | "$unionWith" | "$merge", RawBsonRef::Document(_)) => {
            fields(operand)?.into_iter().filter_map(part).collect()
        }
        ("$unionWith" | "$merge" | "$out", _) => vec![Part::Naming(operand)],
        _ => vec![ANY, Part::Naming(operand)],
    })
}

/// The fields of an object or an array. Any other value has none.
fn fields(value: RawBsonRef<'_>) -> Result<Vec<(&str, RawBsonRef<'_>)>> {
    let document = match value {
        RawBsonRef::Document(document) => document,
        RawBsonRef::Array(items) => RawDocument::from_bytes(items.as_bytes()).map_err(unreadable)?,
        _ => return Ok(Vec::new()),
    };
    document.iter().map(|field| field.map(|(key, value)| (key.as_str(), value)).map_err(unreadable)).collect()
}
