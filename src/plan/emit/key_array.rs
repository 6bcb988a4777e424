//! Works on a key set that a row carries: searches it, and cuts it into partitions that each fit one query.

use super::stage::{keep_if, set, unwind};
use crate::expression::keys::are_object_ids;
use crate::expression::{all_of, any, bind, if_else, mapped, reduced, size, values_at};
use crate::plan::node::KeyLookup;
use crate::plan::row::{KEY_LIST, PARTITIONS};
use crate::value::{Value, doc, list};

/// A binary search ends in a scan of this many keys, which is faster than its last steps.
const SCANNED_KEYS: i32 = 32;
/// Enough for 8 million keys, more than the server can gather.
const STEPS: i32 = 18;
/// The size of the `$in` that one partition becomes: half of what a query may be.
const PARTITION_BYTES: i32 = 8_000_000;
/// An ObjectId as an element of a long array.
const OBJECT_ID_BYTES: i32 = 26;

impl KeyLookup {
    /// The keys in the order that this lookup needs.
    pub fn prepare(self, keys: Value) -> Value {
        match self {
            KeyLookup::Linear => keys,
            KeyLookup::Binary => doc! { "$sortArray" => doc! { "input" => keys, "sortBy" => -1 } },
        }
    }

    /// Whether the array `values` has one of the prepared `keys`: or, with `before`, one of that many at their front.
    pub fn finds(self, values: Value, keys: &str, before: Option<&str>) -> Value {
        // `$indexOfArray` copies its array on every call, so it is never given a long one many times.
        let is_among = |keys: Value, end: Option<Value>| match end {
            Some(end) => {
                doc! { "$gte" => list![doc! { "$indexOfArray" => list![keys, "$$this", 0, end] }, 0] }
            }
            None => doc! { "$in" => list!["$$this", keys] },
        };
        let is_there = match self {
            KeyLookup::Linear => is_among(keys.into(), before.map(Value::from)),
            KeyLookup::Binary => {
                let block = doc! { "$slice" => list![keys, "$$from", SCANNED_KEYS] };
                let end = before
                    .map(|end| doc! { "$max" => list![0, doc! { "$subtract" => list![end, "$$from"] }] });
                bind("from", bind("key", "$$this", block_start(keys)), is_among(block, end))
            }
        };
        any(values, is_there)
    }
}

/// Where the block that would hold `$$key` starts in a descending array. Past the end, `$arrayElemAt` gives
/// a missing value, which is less than any key; so a step never leaves the array.
fn block_start(keys: &str) -> Value {
    let blocks = doc! { "$max" => list![1, doc! { "$divide" => list![size(keys), SCANNED_KEYS] }] };
    let halvings = doc! { "$ceil" => doc! { "$log" => list![blocks, 2] } };
    let all_steps: Value = (0..STEPS).rev().map(|power| SCANNED_KEYS << power).collect();
    let from_end = doc! { "$subtract" => list![0, halvings] };
    let steps = doc! { "$slice" => list![doc! { "$literal" => all_steps }, from_end] };
    let next = || doc! { "$add" => list!["$$value", "$$this"] };
    let is_at_or_after = doc! { "$gte" => list![doc! { "$arrayElemAt" => list![keys, next()] }, "$$key"] };
    let step = if_else(is_at_or_after, next(), "$$value");
    reduced(steps, 0.into(), step)
}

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
        set(PARTITIONS, bind("all", keys, bind("length", length, cuts))),
        unwind(partitioning("at")),
        set(KEY_LIST, partition),
    ]
}

/// Drops a document that an earlier partition has fetched too, by another of its keys.
pub fn drop_repeats(prefix: &str, field: &str, key_lookup: KeyLookup) -> Value {
    let start = &partitioning("at");
    let has_earlier_key = key_lookup.finds(values_at(prefix, field), &partitioning("all"), Some(start));
    keep_if(doc! { "$not" => all_of([start.into(), has_earlier_key]) })
}

/// The number of keys in all the partitions.
pub fn key_count() -> Value {
    size(partitioning("all"))
}

fn partitioning(part: &str) -> String {
    format!("${PARTITIONS}.{part}")
}
