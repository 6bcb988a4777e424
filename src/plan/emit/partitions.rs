//! Cuts a key set into slices that each fit one query.

use super::stage::{keep_if, unwind};
use crate::expression::keys::are_object_ids;
use crate::expression::{bind, values_at};
use crate::plan::node::KeyLookup;
use crate::plan::row::{self, KEY_LIST, PARTITIONS};
use crate::value::{Value, doc, list};

/// The size of the `$in` that one slice becomes: half of what a query may be.
const PARTITION_BYTES: i32 = 8_000_000;
/// An ObjectId as an element of a long array.
const OBJECT_ID_BYTES: i32 = 26;

/// Stages that turn one row into one for each slice of `keys`, with the slice as its key list. With no keys
/// there is no row, unless `keeps_row`; then there is one whose [`key_count`] is 0.
pub fn partitions(keys: Value, lookup: KeyLookup, keeps_row: bool) -> Vec<Value> {
    let count = || doc! { "$size" => "$$all" };
    let size = doc! { "$bsonSize" => doc! { "element" => "$$this" } };
    let widest = doc! { "$max" => doc! { "$map" => doc! { "input" => "$$all", "in" => size } } };
    let widest = doc! { "$cond" => list![are_object_ids("$$all"), OBJECT_ID_BYTES, widest] };
    let length =
        doc! { "$ceil" => doc! { "$divide" => list![PARTITION_BYTES, doc! { "$max" => list![widest, 1] }] } };
    let all = match lookup {
        KeyLookup::Linear => "$$all".into(),
        KeyLookup::Binary => {
            let has_several = doc! { "$gt" => list![count(), "$$length"] };
            doc! { "$cond" => list![has_several, lookup.prepare("$$all".into()), "$$all"] }
        }
    };
    let mut end = count();
    let mut partition =
        doc! { "$slice" => list![partitioning("all"), partitioning("at"), partitioning("length")] };
    if keeps_row {
        end = doc! { "$max" => list![end, 1] };
        // An empty list would join to every document that lacks the field; any one value is cheaper.
        partition = doc! { "$cond" => list![key_count(), partition, false] };
    }
    let cuts =
        doc! { "all" => all, "length" => "$$length", "at" => doc! { "$range" => list![0, end, "$$length"] } };
    vec![
        doc! { "$set" => doc! { PARTITIONS => bind("all", keys, bind("length", length, cuts)) } },
        unwind(partitioning("at")),
        doc! { "$set" => doc! { KEY_LIST => partition } },
    ]
}

/// Drops a document that an earlier slice has fetched too, by another of its keys.
pub fn drop_repeats(prefix: &str, field: &str, lookup: KeyLookup) -> Value {
    let is_repeat = doc! { "$and" => list![partitioning("at"), lookup.finds(values_at(prefix, field), &partitioning("all"), Some(&partitioning("at")))] };
    keep_if(doc! { "$not" => is_repeat })
}

/// The number of keys in all the slices.
pub fn key_count() -> Value {
    doc! { "$size" => partitioning("all") }
}

fn partitioning(part: &str) -> String {
    row::read(&format!("{PARTITIONS}.{part}"))
}
