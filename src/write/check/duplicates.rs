//! On a cluster, `_id` is unique only within each shard. A second document with the `_id` of a target would give its
//! owner the roles that hang on the first. So where roles rely on `_id`, a new one is looked for on every shard.

use super::permitted::can_be_id;
use crate::access::Access;
use crate::access::cases::{self, Case};
use crate::access::lookups::{Lookups, Step};
use crate::config::{Collection, Pair, Policy};
use crate::error::Result;
use crate::filter::Filter;
use crate::judge::in_batches;
use crate::judge::stored::ids_of;
use crate::plan::{Node, Planner, Selection, emit};
use crate::protocol::{Duplicates, DuplicatesRequest};
use crate::value::order::ValueSet;
use crate::write::has_id_in;
use bson::Bson;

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
    let distinct: ValueSet = ids.iter().collect();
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
    let mut is_taken = vec![false; distinct.values().len()];
    let mut take =
        |id: &Bson| distinct.position(id).is_some_and(|at| std::mem::replace(&mut is_taken[at], true));
    stored.iter().for_each(|id| _ = take(id));
    Ok(Duplicates::Found { rows: (0..ids.len()).filter(|row| take(&ids[*row])).collect() })
}
