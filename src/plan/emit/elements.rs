//! Reaches into the arrays of the user's view, for what `find` and `distinct` can do and no one stage can.

use super::stage::{first, give_up_unless, keep_if, one_row, replace_with, set, unwind};
use crate::expression::{if_else, is_array, is_object, mapped, size};
use crate::filter::{Filter, Test};
use crate::path;
use crate::plan::row::{self, DOCUMENT, ELEMENT, FOUND};
use crate::value::{Value, doc, list};

/// Stages that wrap each document, and find the first of `items` that passes `condition` once `shaping` has run. Only a
/// query can test elements as `find` does, so a sub-pipeline is given them as documents. `items` reads `root` as `$$items`.
/// It names no `collection` that may be sharded: that would go to every shard for each document, and fail in a transaction.
fn find_element(
    collection: Option<&str>,
    root: &str,
    items: Value,
    shaping: Option<Value>,
    condition: Filter,
) -> Vec<Value> {
    let mut picking = collection.map_or(vec![doc! { "$documents" => list![doc! {}] }], |_| one_row());
    picking.extend([replace_with(doc! { ELEMENT => items }), unwind(row::read(ELEMENT))]);
    picking.extend(shaping);
    picking.extend([doc! { "$match" => condition.to_query() }, doc! { "$limit" => 1 }]);
    let from = collection.map(|name| ("from", name.into()));
    let rest =
        [("let", doc! { "items" => row::read(root) }), ("pipeline", picking.into()), ("as", FOUND.into())];
    let find = doc! { "$lookup" => Value::object(from.into_iter().chain(rest)) };
    vec![replace_with(doc! { DOCUMENT => "$$ROOT" }), find]
}

/// The projection `$elemMatch`. In an inclusion, `find` puts the field last.
pub fn first_match(collection: Option<&str>, field: &str, test: Test, goes_last: bool) -> Vec<Value> {
    let root = path::root(field);
    let field = row::inside(DOCUMENT) + root;
    let each_alone = mapped(if_else(is_array("$$items"), "$$items", list![]), list!["$$this"]);
    let mut stages = find_element(collection, &field, each_alone, None, Filter::field(ELEMENT, test));
    let element = first(FOUND, ELEMENT);
    // `$set` would put even a field that has been unset back in its old place.
    stages.extend(match goes_last {
        true => [
            doc! { "$unset" => field },
            replace_with(doc! { "$mergeObjects" => list![row::read(DOCUMENT), doc! { root => element }] }),
        ],
        false => [set(field, element), replace_with(row::read(DOCUMENT))],
    });
    stages
}

/// Leaves, of the first array on the path `field`, only the first element that passes `condition` alone.
pub fn only_matching(collection: Option<&str>, field: &str, condition: Filter) -> Vec<Value> {
    const NO_MATCH: &str = "the positional projection found no element of an array that matches the filter";
    let parts: Vec<&str> = field.split('.').collect();
    let root = row::inside(DOCUMENT) + parts[0];
    let as_document = replace_with(doc! { parts[0] => row::read(ELEMENT) });
    let finding =
        find_element(collection, &root, each_narrowed("$$items", &parts[1..]), Some(as_document), condition);
    let ends_in_array = |end: usize| is_array(&format!("${DOCUMENT}.{}", parts[..end].join(".")));
    let has_array = doc! { "$or" => (1..=parts.len()).map(ends_in_array).collect::<Value>() };
    // `find` fails too. It must not be constant, or it would fail before any document is read.
    let is_found = if_else(&has_array, size(row::read(FOUND)), true);
    let picking = vec![
        keep_if(doc! { "$toInt" => if_else(is_found, "1", NO_MATCH) }),
        set(&root, if_else(has_array, first(FOUND, parts[0]), row::read(&root))),
        replace_with(row::read(DOCUMENT)),
    ];
    [finding, picking].concat()
}

/// The value at `reference` once for each element of the first array at it or `below` it, with only that element.
fn each_narrowed(reference: &str, below: &[&str]) -> Value {
    let deeper = below.split_first().map_or(list![], |(part, rest)| {
        let changed = doc! { "$mergeObjects" => list![reference, doc! { part => "$$this" }] };
        let narrowed = mapped(each_narrowed(&format!("{reference}.{part}"), rest), changed);
        if_else(is_object(reference), narrowed, list![])
    });
    if_else(is_array(reference), mapped(reference, list!["$$this"]), deeper)
}

/// Tentative stages that leave one document for each value of a root field, which the server finds by one index key each.
/// Null would also stand for documents that lack the field.
pub fn one_for_each(field: &str) -> Vec<Value> {
    vec![
        doc! { "$group" => doc! { "_id" => row::read(field) } },
        give_up_unless(doc! { "$gt" => list!["$_id", Value::Null] }),
        replace_with(doc! { field => "$_id" }),
    ]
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
        let next = if_else(is_array(&value), in_array, format!("{value}.{part}"));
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
