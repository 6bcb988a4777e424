//! The fields that relations match, and how to learn the types of their keys. Values of two types are never equal.

use crate::config::Policy;
use crate::expression::keys::keys_at;
use crate::expression::{if_else, mapped};
use crate::plan::emit::stage::{replace_with, unwind};
use crate::plan::row::{self, COUNT, KEY};
use crate::protocol::{KeyField, KeyPair};
use crate::value::{doc, list};

pub fn pairs(policy: &Policy) -> Vec<KeyPair> {
    let mut pairs = Vec::new();
    for collection in policy.collections.values() {
        for (at, relation) in collection.roles.iter().flat_map(|role| role.placed_relations()) {
            let to_target = relation.pairs.iter().map(|pair| (&collection.name, &*pair.local, &*pair.target));
            let to_parent = relation.tree().map(|(key, parent)| (&relation.target, parent, key));
            pairs.extend(to_target.chain(to_parent).map(|(source, local, target)| KeyPair {
                path: at.clone(),
                fields: (key_field(source, local), key_field(&relation.target, target)),
            }));
        }
    }
    pairs
}

fn key_field(collection: &str, field: &str) -> KeyField {
    let name = if_else(doc! { "$isNumber" => "$$this" }, "number", doc! { "$type" => "$$this" });
    let types = vec![
        replace_with(doc! { KEY => doc! { "$setUnion" => list![mapped(keys_at("", field), name)] } }),
        unwind(row::read(KEY)),
        doc! { "$group" => doc! { "_id" => row::read(KEY), COUNT => doc! { "$sum" => 1 } } },
        doc! { "$sort" => doc! { "_id" => 1 } },
    ];
    KeyField { collection: collection.to_owned(), field: field.to_owned(), types: types.into() }
}
