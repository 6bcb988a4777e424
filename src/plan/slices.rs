//! Cuts a key set into slices that each fit one query.

use super::rows::keep_if;
use super::search::Search;
use crate::expression::bind;
use crate::expression::keys::are_object_ids;
use crate::value::{Value, doc, list};

/// The size of the `$in` that one slice becomes: half of what a query may be.
const SLICE_BYTES: i32 = 8_000_000;
/// An ObjectId as an element of a long array.
const OBJECT_ID_BYTES: i32 = 26;

/// Stages that turn one row into one for each slice of `keys`, with the slice in `keys`. With no keys
/// there is no row, unless `keeps_row`; then there is one whose `c.all` is empty.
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
    let mut slice = doc! { "$slice" => list!["$c.all", "$c.at", "$c.length"] };
    if keeps_row {
        end = doc! { "$max" => list![end, 1] };
        // An empty list would join to every document that lacks the field; any one value is cheaper.
        slice = doc! { "$cond" => list![doc! { "$size" => "$c.all" }, slice, false] };
    }
    let cuts =
        doc! { "all" => all, "length" => "$$length", "at" => doc! { "$range" => list![0, end, "$$length"] } };
    vec![
        doc! { "$set" => doc! { "c" => bind("all", keys, bind("length", length, cuts)) } },
        doc! { "$unwind" => "$c.at" },
        doc! { "$set" => doc! { "keys" => slice } },
    ]
}

/// Drops a document that an earlier slice has fetched too, by another of its keys.
pub fn drop_repeats(prefix: &str, field: &str, search: Search) -> Value {
    let is_repeat = doc! { "$and" => list!["$c.at", search.finds(prefix, field, "$c.all", Some("$c.at"))] };
    keep_if(doc! { "$not" => is_repeat })
}
