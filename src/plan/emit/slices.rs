//! Cuts a key set into slices that each fit one query.

use super::stage::{keep_if, unwind};
use crate::expression::keys::are_object_ids;
use crate::expression::{bind, values_at};
use crate::plan::node::Search;
use crate::plan::row::{self, KEY_LIST, SLICING};
use crate::value::{Value, doc, list};

/// The size of the `$in` that one slice becomes: half of what a query may be.
const SLICE_BYTES: i32 = 8_000_000;
/// An ObjectId as an element of a long array.
const OBJECT_ID_BYTES: i32 = 26;

/// Stages that turn one row into one for each slice of `keys`, with the slice as its key list. With no keys
/// there is no row, unless `keeps_row`; then there is one whose [`key_count`] is 0.
pub fn slices(keys: Value, search: Search, keeps_row: bool) -> Vec<Value> {
    let count = || doc! { "$size" => "$$all" };
    let size = doc! { "$bsonSize" => doc! { "element" => "$$this" } };
    let widest = doc! { "$max" => doc! { "$map" => doc! { "input" => "$$all", "in" => size } } };
    let widest = doc! { "$cond" => list![are_object_ids("$$all"), OBJECT_ID_BYTES, widest] };
    let length =
        doc! { "$ceil" => doc! { "$divide" => list![SLICE_BYTES, doc! { "$max" => list![widest, 1] }] } };
    let all = match search {
        Search::Linear => "$$all".into(),
        Search::Binary => {
            let has_several = doc! { "$gt" => list![count(), "$$length"] };
            doc! { "$cond" => list![has_several, search.prepare("$$all".into()), "$$all"] }
        }
    };
    let mut end = count();
    let mut slice = doc! { "$slice" => list![slicing("all"), slicing("at"), slicing("length")] };
    if keeps_row {
        end = doc! { "$max" => list![end, 1] };
        // An empty list would join to every document that lacks the field; any one value is cheaper.
        slice = doc! { "$cond" => list![key_count(), slice, false] };
    }
    let cuts =
        doc! { "all" => all, "length" => "$$length", "at" => doc! { "$range" => list![0, end, "$$length"] } };
    vec![
        doc! { "$set" => doc! { SLICING => bind("all", keys, bind("length", length, cuts)) } },
        unwind(slicing("at")),
        doc! { "$set" => doc! { KEY_LIST => slice } },
    ]
}

/// Drops a document that an earlier slice has fetched too, by another of its keys.
pub fn drop_repeats(prefix: &str, field: &str, search: Search) -> Value {
    let is_repeat = doc! { "$and" => list![slicing("at"), search.finds(values_at(prefix, field), &slicing("all"), Some(&slicing("at")))] };
    keep_if(doc! { "$not" => is_repeat })
}

/// The number of keys in all the slices.
pub fn key_count() -> Value {
    doc! { "$size" => slicing("all") }
}

fn slicing(part: &str) -> String {
    row::read(&format!("{SLICING}.{part}"))
}
