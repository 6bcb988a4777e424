//! Reaches into the arrays of the user's view, for what `find` and `distinct` can do and no one stage can.

use super::stage::{Join, first, keep_if, one_row, replace_with, unwind};
use crate::filter::{Filter, Test};
use crate::path;
use crate::plan::row::{self, DOCUMENT, ELEMENT, FOUND};
use crate::value::{Value, doc, list};

/// Only a query can test elements as `$elemMatch` does, so a sub-pipeline is given them as documents. In an
/// inclusion, `find` puts the field last.
pub fn first_match(collection: &str, field: &str, test: Test, goes_last: bool) -> Vec<Value> {
    let root = path::root(field);
    let field = row::inside(DOCUMENT) + root;
    let items = doc! { "$cond" => list![doc! { "$isArray" => "$$items" }, "$$items", list![]] };
    let each_alone = doc! { "$map" => doc! { "input" => items, "in" => list!["$$this"] } };
    let picking = vec![
        replace_with(doc! { ELEMENT => each_alone }),
        unwind(row::read(ELEMENT)),
        doc! { "$match" => Filter::field(ELEMENT, test).to_query() },
        doc! { "$limit" => 1 },
    ];
    let find = Join::new(collection, None, [one_row(), picking].concat(), FOUND);
    let mut stages = vec![
        replace_with(doc! { DOCUMENT => "$$ROOT" }),
        find.with_variable("items", row::read(&field)).stage(),
    ];
    let element = first(FOUND, ELEMENT);
    // `$set` would put even a field that has been unset back in its old place.
    stages.extend(match goes_last {
        true => [
            doc! { "$unset" => field },
            replace_with(doc! { "$mergeObjects" => list![row::read(DOCUMENT), doc! { root => element }] }),
        ],
        false => [doc! { "$set" => doc! { field => element } }, replace_with(row::read(DOCUMENT))],
    });
    stages
}

/// Leaves, of the first array on the path `field`, only the first element that passes `condition` alone.
pub fn only_matching(collection: &str, field: &str, condition: Filter) -> Vec<Value> {
    const NO_MATCH: &str = "the positional projection found no element of an array that matches the filter";
    let parts: Vec<&str> = field.split('.').collect();
    let root = row::inside(DOCUMENT) + parts[0];
    let picking = vec![
        replace_with(doc! { ELEMENT => each_narrowed("$$items", &parts[1..]) }),
        unwind(row::read(ELEMENT)),
        replace_with(doc! { parts[0] => row::read(ELEMENT) }),
        doc! { "$match" => condition.to_query() },
        doc! { "$limit" => 1 },
    ];
    let find = Join::new(collection, None, [one_row(), picking].concat(), FOUND);
    let is_array =
        |end: usize| doc! { "$isArray" => row::read(&(row::inside(DOCUMENT) + &parts[..end].join("."))) };
    let has_array = doc! { "$or" => (1..=parts.len()).map(is_array).collect::<Value>() };
    // `find` fails too. It must not be constant, or it would fail before any document is read.
    let is_found = doc! { "$cond" => list![&has_array, doc! { "$size" => row::read(FOUND) }, true] };
    let picked = doc! { "$cond" => list![has_array, first(FOUND, parts[0]), row::read(&root)] };
    vec![
        replace_with(doc! { DOCUMENT => "$$ROOT" }),
        find.with_variable("items", row::read(&root)).stage(),
        keep_if(doc! { "$toInt" => doc! { "$cond" => list![is_found, "1", NO_MATCH] } }),
        doc! { "$set" => doc! { root => picked } },
        replace_with(row::read(DOCUMENT)),
    ]
}

/// The value at `reference` once for each element of the first array at it or `below` it, with only that element.
fn each_narrowed(reference: &str, below: &[&str]) -> Value {
    let each = |items: Value, made: Value| doc! { "$map" => doc! { "input" => items, "in" => made } };
    let deeper = below.split_first().map_or(list![], |(part, rest)| {
        let is_object = doc! { "$eq" => list![doc! { "$type" => reference }, "object"] };
        let changed = doc! { "$mergeObjects" => list![reference, doc! { part => "$$this" }] };
        let inner = each(each_narrowed(&format!("{reference}.{part}"), rest), changed);
        doc! { "$cond" => list![is_object, inner, list![]] }
    });
    doc! { "$cond" => list![doc! { "$isArray" => reference }, each(reference.into(), list!["$$this"]), deeper] }
}

/// Stages that give each value at `field` once, as the `distinct` command finds them.
pub fn distinct_values(field: &str) -> Vec<Value> {
    let value = row::read(ELEMENT);
    let mut parts = field.split('.');
    let open = || doc! { "$unwind" => doc! { "path" => &value, "preserveNullAndEmptyArrays" => true } };
    let mut stages = vec![replace_with(doc! { ELEMENT => row::read(parts.next().unwrap_or_default()) })];
    for part in parts {
        let in_array = match path::position(part).filter(|index| *index <= i32::MAX as usize) {
            Some(index) => doc! { "$arrayElemAt" => list![&value, index] },
            None => {
                stages.push(open());
                "$$REMOVE".into()
            }
        };
        let next =
            doc! { "$cond" => list![doc! { "$isArray" => &value }, in_array, format!("{value}.{part}")] };
        stages.push(replace_with(doc! { ELEMENT => next }));
    }
    stages.extend([
        open(),
        doc! { "$match" => doc! { ELEMENT => doc! { "$exists" => true } } },
        doc! { "$group" => doc! { "_id" => &value } },
        doc! { "$sort" => doc! { "_id" => 1 } },
    ]);
    stages
}
