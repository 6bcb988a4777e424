//! The `_id`s that stored documents name through a relation. A new target with one of them would inherit those documents.

use crate::access::Access;
use crate::access::lookups::{Lookups, Step};
use crate::config::{Collection, Policy};
use crate::expression::keys::{can_be_key, keys_at};
use crate::judge::in_batches;
use crate::judge::stored::ids_of;
use crate::plan::emit::stage::{replace_with, unwind};
use crate::plan::row::{self, KEY};
use crate::value::{Value, doc};
use bson::Bson;
use std::collections::BTreeSet;

/// Each collection and path at which a document names an `_id` of `target`.
fn references<'p>(policy: &'p Policy, target: &'p str) -> BTreeSet<(&'p str, &'p str)> {
    let mut found = BTreeSet::new();
    for source in policy.collections.values() {
        let relations = source.roles.iter().flat_map(|role| &role.relations);
        for relation in relations.filter(|relation| relation.target == target && !relation.is_absent) {
            // The other fields of a key do not count, since the new target could change them afterwards.
            for pair in relation.pairs.iter().filter(|pair| pair.target == "_id") {
                found.insert((source.name.as_str(), pair.local.as_str()));
                found.extend(relation.parent_path.as_deref().map(|parent| (target, parent)));
            }
        }
    }
    // The unique index on `_id` refuses that one.
    found.remove(&(target, "_id"));
    found
}

/// Those of `ids` that are named. It makes no difference whether a target has one now: that could be deleted before the insert.
pub fn named_among<'i>(
    access: &Access,
    collection: &Collection,
    ids: impl Iterator<Item = &'i Bson>,
    lookups: &mut Lookups,
) -> Step<Vec<Bson>> {
    let references = references(access.policy, &collection.name);
    if references.is_empty() {
        return Ok(Vec::new());
    }
    let mut queries = Vec::new();
    for batch in in_batches(ids.filter(|id| can_be_key(id)).collect(), usize::MAX) {
        let listed: Value = batch.iter().copied().collect();
        let is_listed = |field: &str| doc! { "$match" => doc! { field => doc! { "$in" => &listed } } };
        for (source, field) in &references {
            let mut stages = vec![is_listed(field)];
            stages.extend([replace_with(doc! { KEY => keys_at("", field) }), unwind(row::read(KEY))]);
            stages.push(is_listed(KEY));
            // A router that stops early would abort the transaction.
            stages
                .extend((batch.len() == 1 && access.sharding.allows_joins()).then(|| doc! { "$limit" => 1 }));
            stages.push(doc! { "$group" => doc! { "_id" => row::read(KEY) } });
            queries.push((*source, stages));
        }
    }
    Ok(lookups.run(queries)?.into_iter().flat_map(ids_of).collect())
}
