//! Finds the `_id`s that a new document must not take, because roles already depend on them.

use super::permitted::can_be_id;
use crate::access::Access;
use crate::access::cases::{self, Case};
use crate::access::lookups::{Lookups, Step};
use crate::config::{Collection, Pair, Policy};
use crate::error::Result;
use crate::expression::keys::{can_be_key, keys_at};
use crate::filter::Filter;
use crate::judge::in_batches;
use crate::judge::stored::ids_of;
use crate::plan::emit::stage::{replace_with, unwind};
use crate::plan::row::{self, KEY};
use crate::plan::{Node, Planner, Selection, emit};
use crate::protocol::{Duplicates, DuplicatesRequest};
use crate::value::order::repeats;
use crate::value::{Value, doc};
use crate::write::has_id_in;
use bson::Bson;
use itertools::Itertools;
use std::collections::BTreeSet;

/// The collection's paths in each relation that relies on its `_id`s to be unique.
pub fn keys_by_id<'p>(policy: &'p Policy, collection: &Collection) -> Vec<Vec<&'p str>> {
    let mut keys = Vec::new();
    for source in policy.collections.values() {
        let is_source = source.name == collection.name;
        for relation in source.roles.iter().flat_map(|role| &role.relations) {
            let paths = |side: fn(&Pair) -> &str| relation.pairs.iter().map(side).collect::<Vec<_>>();
            let (local, target) = (paths(|pair| &pair.local), paths(|pair| &pair.target));
            // The check of a document that can be its own target tells it from the others by `_id`.
            let is_by_id = relation.target == collection.name && (is_source || target.contains(&"_id"));
            keys.extend(is_by_id.then_some(target));
            keys.extend((is_source && local.contains(&"_id")).then_some(local));
        }
    }
    keys
}

/// On a cluster, `_id` is unique only within each shard. A second document with the `_id` of a target would give its
/// owner the roles that depend on the first. So where roles rely on `_id`, a new one is looked for on every shard.
pub fn find<'a>(
    mut access: Access<'a>,
    collection: &'a Collection,
    request: &DuplicatesRequest,
    ids: &[Bson],
    lookups: &mut Lookups,
) -> Step<Duplicates> {
    let sharding = access.sharding;
    let keys = keys_by_id(sharding.policy, collection);
    // Two documents with one shard key and one `_id` would be on one shard, which refuses the second.
    let covers = |shard_key: Vec<&str>| {
        !shard_key.is_empty() && keys.iter().all(|key| shard_key.iter().all(|field| key.contains(field)))
    };
    if !request.has_fresh_key && covers(sharding.shard_key(&collection.name)) {
        return Ok(Duplicates::NeedsKey);
    }
    if sharding.learned_key(&collection.name).is_some_and(covers) {
        return Ok(Duplicates::Found { rows: Vec::new() });
    }
    let spared = match request.spares_deletable {
        true => cases::condition(&cases::deletable(&access.roles(collection)?, |_| true)),
        false => Filter::FALSE,
    };
    let query = |batch: Vec<&Bson>| {
        let cases = vec![Case { then: spared.clone().negated(), ..Case::EVERYONE }];
        let plan =
            Planner::nested(&access).scanning(&Selection::new(&collection.name, has_id_in(batch), cases));
        Ok((collection.name.as_str(), emit::stages(&plan.then(Node::Ids), &access)?))
    };
    let batches = in_batches(ids.iter().filter(|id| can_be_id(id)).collect(), usize::MAX);
    let queries = batches.into_iter().map(query).collect::<Result<_>>()?;
    let stored: Vec<Bson> = lookups.run(queries)?.into_iter().flat_map(ids_of).collect();
    Ok(Duplicates::Found { rows: repeats(ids, &stored).into_iter().positions(|is_taken| is_taken).collect() })
}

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

/// Those of `ids` that stored documents name through a relation, so that a new target would inherit those documents.
/// It makes no difference whether a target has one now: that could be deleted before the insert.
pub fn named_among<'i>(
    access: &Access,
    collection: &Collection,
    ids: impl Iterator<Item = &'i Bson>,
    lookups: &mut Lookups,
) -> Step<Vec<Bson>> {
    let references = references(access.policy, &collection.name);
    let ids = ids.filter(|id| !references.is_empty() && can_be_key(id));
    let mut queries = Vec::new();
    for batch in in_batches(ids.collect(), usize::MAX) {
        let listed: Value = batch.iter().copied().collect();
        let is_listed = |field: &str| doc! { "$match" => doc! { field => doc! { "$in" => &listed } } };
        for (source, field) in &references {
            let own_keys = replace_with(doc! { KEY => keys_at("", field) });
            let mut stages = vec![is_listed(field), own_keys, unwind(row::read(KEY)), is_listed(KEY)];
            // A router that stops early would abort the transaction.
            if batch.len() == 1 && access.sharding.allows_joins() {
                stages.push(doc! { "$limit" => 1 });
            }
            stages.push(doc! { "$group" => doc! { "_id" => row::read(KEY) } });
            queries.push((*source, stages));
        }
    }
    Ok(lookups.run(queries)?.into_iter().flat_map(ids_of).collect())
}
