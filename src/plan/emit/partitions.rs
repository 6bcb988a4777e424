//! Cuts a key set into partitions that each fit one query.

use super::stage::{keep_if, unwind};
use crate::expression::keys::are_object_ids;
use crate::expression::{bind, if_else, mapped, size, values_at};
use crate::plan::node::KeyLookup;
use crate::plan::row::{self, KEY_LIST, PARTITIONS};
use crate::value::{Value, doc, list};

/// The size of the `$in` that one partition becomes: half of what a query may be.
const PARTITION_BYTES: i32 = 8_000_000;
/// An ObjectId as an element of a long array.
const OBJECT_ID_BYTES: i32 = 26;

/// Stages that turn one row into one for each partition of `keys`, with that as its key list. With no keys
/// there is no row, unless `keeps_row`; then there is one whose [`key_count`] is 0.
pub fn partitions(keys: Value, key_lookup: KeyLookup, keeps_row: bool) -> Vec<Value> {
    let widest = doc! { "$max" => mapped("$$all", doc! { "$bsonSize" => doc! { "element" => "$$this" } }) };
    let widest = if_else(are_object_ids("$$all"), OBJECT_ID_BYTES, widest);
    let length =
        doc! { "$ceil" => doc! { "$divide" => list![PARTITION_BYTES, doc! { "$max" => list![widest, 1] }] } };
    let has_several = doc! { "$gt" => list![size("$$all"), "$$length"] };
    let is_sorted = if key_lookup == KeyLookup::Binary { has_several } else { false.into() };
    let all = if_else(is_sorted, key_lookup.prepare("$$all".into()), "$$all");
    let mut end = size("$$all");
    let mut partition =
        doc! { "$slice" => list![partitioning("all"), partitioning("at"), partitioning("length")] };
    if keeps_row {
        end = doc! { "$max" => list![end, 1] };
        // An empty list would join to every document that lacks the field; any one value is cheaper.
        partition = if_else(key_count(), partition, false);
    }
    let cuts =
        doc! { "all" => all, "length" => "$$length", "at" => doc! { "$range" => list![0, end, "$$length"] } };
    vec![
        doc! { "$set" => doc! { PARTITIONS => bind("all", keys, bind("length", length, cuts)) } },
        unwind(partitioning("at")),
        doc! { "$set" => doc! { KEY_LIST => partition } },
    ]
}

/// Drops a document that an earlier partition has fetched too, by another of its keys.
pub fn drop_repeats(prefix: &str, field: &str, key_lookup: KeyLookup) -> Value {
    let is_repeat = doc! { "$and" => list![partitioning("at"), key_lookup.finds(values_at(prefix, field), &partitioning("all"), Some(&partitioning("at")))] };
    keep_if(doc! { "$not" => is_repeat })
}

/// The number of keys in all the partitions.
pub fn key_count() -> Value {
    size(partitioning("all"))
}

fn partitioning(part: &str) -> String {
    row::read(&format!("{PARTITIONS}.{part}"))
}
