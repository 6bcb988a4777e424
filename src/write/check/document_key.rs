//! Two shards can hold the same `_id`, so a document on a cluster is named by its shard key too.

use super::row::Row;
use crate::error::Result;
use crate::filter::{Comparator, Filter, Test};
use crate::judge::stored::Stored;
use crate::write::Write;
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
    Filter::and(
        values.iter().map(|(field, value)| Filter::field(field, Test::Compare(Comparator::Eq, value.into()))),
    )
}
