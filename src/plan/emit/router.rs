//! Ways round two faults of routers.

use crate::filter::Filter;
use crate::value::{Value, doc, list};

/// For the stage before a sort. On 8.0, a router fails a pipeline that sorts what a bare `{ _id: value }` finds.
pub fn spell_out_id(stage: &mut Value) {
    if let Some([(field, value)]) = stage.get("$match").and_then(Value::as_doc).map(Vec::as_slice)
        && field == "_id"
        && value.as_doc().is_none()
    {
        *stage = doc! { "$match" => doc! { "_id" => doc! { "$eq" => value } } };
    }
}

/// On 6.0, a router crashes when it runs a lookup of a sharded collection whose pipeline looks up an
/// unsharded one. Where `stages` could do that, this gives a last stage that adds no document, and that only
/// a shard can run. The lookups then run there too. `is_sharded` gives nothing where that is not known.
pub fn keeping_lookups_on_shards(
    stages: &[Value],
    is_sharded: &dyn Fn(&str) -> Option<bool>,
) -> Option<Value> {
    let unsharded = unsharded_below_sharded(stages, false, is_sharded)?;
    let nothing = list![doc! { "$match" => Filter::FALSE.to_query() }];
    Some(doc! { "$unionWith" => doc! { "coll" => unsharded, "pipeline" => nothing } })
}

fn unsharded_below_sharded<'s>(
    stages: &'s [Value],
    is_below: bool,
    is_sharded: &dyn Fn(&str) -> Option<bool>,
) -> Option<&'s str> {
    let within =
        |pipeline: &'s Value, is_below| unsharded_below_sharded(pipeline.as_array()?, is_below, is_sharded);
    stages.iter().find_map(|stage| {
        if let Some(facets) = stage.get("$facet") {
            return facets.as_doc()?.iter().find_map(|(_, pipeline)| within(pipeline, is_below));
        }
        let lookup = stage.get("$lookup").or(stage.get("$graphLookup"))?;
        let from = lookup.get("from")?.as_str()?;
        match is_sharded(from) {
            None | Some(false) if is_below => Some(from),
            known => within(lookup.get("pipeline")?, known != Some(false)),
        }
    })
}
