//! The stored documents of a tree that have some keys, or lie above those.

use super::held_keys::{TREE_KEYS_PER_LOOKUP, in_batches};
use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::expression::keys::is_key;
use crate::expression::{any, any_of, negation, values_at};
use crate::plan::emit::stage::{one_row, replace_with, unwind};
use crate::plan::inline::tree::{Links, follow};
use crate::plan::row::{self, IDS, KEY, LINKS};
use crate::value::order::{ValueMap, ValueSet};
use crate::value::{Value, doc, list};
use bson::{Bson, Document};

/// For each key, their `_id`s.
pub fn ancestors(
    keys: ValueSet,
    target: &str,
    (key, parent): (&str, &str),
    access: &Access,
    lookups: &mut Lookups,
) -> Step<ValueMap<Bson, Vec<Bson>>> {
    // The search would follow a null to every document without a key, and a regular expression to all that match it.
    let is_followed = any_of([doc! { "$eq" => list!["$$this", Value::Null] }, is_key("$$this")]);
    let is_link = doc! {
        key => doc! { "$ne" => Value::Null },
        "$expr" => negation(any(values_at("", parent), negation(is_followed))),
    };
    if !access.sharding.allows_joins() {
        let keys: Vec<Bson> = keys.values().iter().copied().cloned().collect();
        let found = follow(target, (parent, key), &is_link, &keys, usize::MAX, lookups)?;
        let links = Links::new(&found, (parent, key));
        let ids = |key| links.reached_from(vec![key]).into_iter().filter_map(|link| link.get("_id").cloned());
        return Ok(keys.iter().map(|key| (key.clone(), ids(key).collect())).collect());
    }
    let search = doc! {
        "from" => target,
        "startWith" => row::read(KEY),
        "connectFromField" => parent,
        "connectToField" => key,
        "restrictSearchWithMatch" => is_link,
        "as" => LINKS,
    };
    let query = |keys: Vec<&Bson>| {
        let each = vec![
            replace_with(doc! { KEY => doc! { "$literal" => keys.into_iter().collect::<Value>() } }),
            unwind(row::read(KEY)),
            doc! { "$graphLookup" => &search },
            replace_with(doc! { KEY => row::read(KEY), IDS => format!("${LINKS}._id") }),
        ];
        (target, [one_row(), each].concat())
    };
    let answers = lookups.run(in_batches(keys, TREE_KEYS_PER_LOOKUP).into_iter().map(query).collect())?;
    let entry = |row: &Document| row.get(KEY).cloned().zip(row.get_array(IDS).ok().cloned());
    Ok(answers.iter().flatten().filter_map(entry).collect())
}
