//! Tests a document's keys against a key set that its row carries.

use crate::expression::{any, bind, if_else, reduced, size};
use crate::plan::node::KeyLookup;
use crate::value::{Value, doc, list};

/// A binary search ends in a scan of this many keys, which is faster than its last steps.
const SCANNED_KEYS: i32 = 32;
/// Enough for 8 million keys, more than the server can gather.
const STEPS: i32 = 18;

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
    let steps = doc! { "$slice" => list![doc! { "$literal" => all_steps }, doc! { "$subtract" => list![0, halvings] }] };
    let next = || doc! { "$add" => list!["$$value", "$$this"] };
    let is_at_or_after = doc! { "$gte" => list![doc! { "$arrayElemAt" => list![keys, next()] }, "$$key"] };
    let step = if_else(is_at_or_after, next(), "$$value");
    reduced(steps, 0.into(), step)
}
