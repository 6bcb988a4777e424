//! Two shards can hold the same `_id`, so a document on a cluster is named by its shard key too.

use super::row::Row;
use crate::access::sharding::Release;
use crate::error::Result;
use crate::filter::{Comparator, Filter, Test};
use crate::judge::stored::{Stored, holds_text};
use crate::path;
use crate::write::{Change, Write};
use bson::{Bson, Document};

impl Write<'_> {
    /// Its value at each path of the shard key. A missing one is null, as it is to the router.
    pub(super) fn shard_key_of(&self, stored: &Stored) -> Result<Document> {
        let mut values = Document::new();
        for field in &self.shard_key {
            let mut parts = field.split('.');
            let root = stored.get_if_small(parts.next().unwrap_or_default())?.unwrap_or(Bson::Null);
            let value = parts.fold(root, |holder, part| match holder {
                Bson::Document(mut fields) => fields.remove(part).unwrap_or(Bson::Null),
                Bson::Array(_) => holder,
                _ => Bson::Null,
            });
            // No shard key has an array, so the key that was given is not the collection's.
            values.extend(value.as_array().is_none().then(|| (field.to_string(), value)));
        }
        Ok(values)
    }

    /// Under a collation, a router finds no shard by text, and sends a statement to all by its `_id`. Before
    /// 8.0 it crashes if that statement moves its document. As a statement for many, the same is refused with
    /// an error.
    pub(super) fn could_crash_router(&self, row: &Row) -> bool {
        let (sharding, name) = (self.access.sharding, &self.collection.name);
        let may_change = |field: &&str| match self.change {
            Change::Replace(_) => row.effect.touched.contains(path::root(field)),
            _ => self.may_touch(field),
        };
        let may_move_by_text = match sharding.is_sharded(name) {
            None if self.shard_key.is_empty() => true,
            _ => row.shard_key.values().any(holds_text) && self.shard_key.iter().any(may_change),
        };
        self.access.is_collated && sharding.is_before(Release::V8) && !self.is_delete() && may_move_by_text
    }

    /// See [`crate::protocol::DocumentKey`].
    pub(super) fn document_key(&self, row: &Row) -> Bson {
        let values = self.shard_key.iter().map(|field| row.shard_key.get(field).unwrap_or(&Bson::Null));
        match self.shard_key.is_empty() {
            true => row.id().clone(),
            false => Bson::Array([row.id()].into_iter().chain(values).cloned().collect()),
        }
    }
}

/// Holds for the documents that have these values, by their paths.
pub fn equal_to(values: &Document) -> Filter {
    let equals = |value: &Bson| Test::Compare(Comparator::Eq, value.into());
    Filter::and(values.iter().map(|(field, value)| Filter::field(field, equals(value))))
}
