//! What is known of how collections are sharded. It may be wrong, so it leads commands to their shards and tells
//! documents apart, and never decides who has a role.

use crate::config::Policy;
use crate::filter::{Filter, Test};
use crate::path;
use crate::protocol::Cluster;

/// Each has the number of its wire version.
pub enum Release {
    V7 = 21,
    V8 = 25,
}

#[derive(Clone, Copy)]
pub struct Sharding<'a> {
    pub policy: &'a Policy,
    /// Absent on a replica set, and for `pipeline()`, which cannot ask.
    pub cluster: Option<&'a Cluster>,
}

impl<'a> Sharding<'a> {
    /// Before 8.0, a `$lookup` or a `$graphLookup` in a transaction may not name a sharded collection. To find out by
    /// trying would end the transaction.
    pub fn allows_joins(self) -> bool {
        !self.cluster.is_some_and(|cluster| cluster.in_transaction)
    }

    /// Whether the call goes through a router that is older than this release.
    pub fn is_before(self, release: Release) -> bool {
        self.cluster.is_some_and(|cluster| cluster.wire_version < release as usize)
    }

    /// Nothing until the router has told.
    pub fn is_sharded(self, collection: &str) -> Option<bool> {
        self.cluster?.document_keys.get(collection).map(|paths| !paths.is_empty())
    }

    /// The shard key as the server has given it, without the paths in `_id`.
    pub fn learned_key(self, collection: &str) -> Option<Vec<&'a str>> {
        self.cluster?.document_keys.get(collection).map(|paths| beside_id(paths))
    }

    /// The same, or else as the config states it. Nothing where the collection is not taken to be on a cluster.
    fn known_key(self, collection: &str) -> Option<Vec<&'a str>> {
        let stated = || self.policy.collections.get(collection)?.shard_key.as_deref().map(beside_id);
        self.learned_key(collection).or_else(stated).or(self.cluster.map(|_| Vec::new()))
    }

    pub fn may_be_sharded(self, collection: &str) -> bool {
        self.known_key(collection).is_some()
    }

    /// False where that is not known.
    pub fn is_unsharded(self, collection: &str) -> bool {
        self.cluster.is_none() || self.is_sharded(collection) == Some(false)
    }

    /// The paths that name a document together with its `_id`.
    pub fn shard_key(self, collection: &str) -> Vec<&'a str> {
        self.cluster.and(self.known_key(collection)).unwrap_or_default()
    }

    /// What `filter` implies of the shard key and `_id`, which is all that a router goes by.
    pub fn routing(self, collection: &str, filter: &Filter) -> Filter {
        let Some(key) = self.known_key(collection) else { return Filter::TRUE };
        bounds_on(filter, |field| path::root(field) == "_id" || key.contains(&field))
    }
}

/// The equalities, lists and ranges that `filter` implies of some fields.
pub fn bounds_on(filter: &Filter, is_meant: impl Fn(&str) -> bool) -> Filter {
    filter.implied(&|leaf| {
        matches!(leaf, Filter::Field(field, test)
            if is_meant(field) && (matches!(test, Test::Compare(..)) || test.listed_values().is_some()))
    })
}

fn beside_id(paths: &[String]) -> Vec<&str> {
    paths.iter().map(String::as_str).filter(|field| path::root(field) != "_id").collect()
}
