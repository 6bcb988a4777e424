//! The keys that a lookup has found the user to hold under one relation.

use crate::access::BoundRelation;
use crate::error::Result;
use crate::filter::evaluate::Matcher;
use crate::value::order::compare;
use crate::value::slots::Slots;
use bson::{Bson, Document};
use std::borrow::Cow;

pub struct HeldKeys<'h> {
    relation: &'h BoundRelation<'h>,
    /// In order: each as a document would have it, and whole.
    keys: Vec<(Cow<'h, Bson>, &'h Bson)>,
}

impl<'h> HeldKeys<'h> {
    /// Each row is `{ _id: key }`.
    pub fn new(relation: &'h BoundRelation<'h>, rows: impl Iterator<Item = &'h Document>) -> Self {
        let shared = |key: &'h Bson| match key.as_document().filter(|_| relation.correlation.is_some()) {
            Some(parts) => Cow::Owned(Bson::Document(
                parts.clone().into_iter().take(relation.config.pairs.len()).collect(),
            )),
            None => Cow::Borrowed(key),
        };
        let mut keys: Vec<_> = rows.filter_map(|row| row.get("_id")).map(|key| (shared(key), key)).collect();
        keys.sort_by(|a, b| compare(&a.0, &b.0));
        HeldKeys { relation, keys }
    }

    /// Those of a document's keys by which the relation holds, and the others.
    pub fn partition(
        &self,
        keys: Vec<Bson>,
        document: &Document,
        slots: Slots,
    ) -> Result<(Vec<Bson>, Vec<Bson>)> {
        let correlation = self.relation.correlation.as_ref();
        let matcher =
            correlation.map(|one| Matcher::new(&one.on_key.with_outer(document), slots)).transpose()?;
        let passes = |whole: &Bson| {
            matcher
                .as_ref()
                .is_none_or(|matcher| whole.as_document().is_some_and(|parts| matcher.matches(parts)))
        };
        Ok(keys.into_iter().partition(|key| {
            let start = self.keys.partition_point(|(held, _)| compare(held, key).is_lt());
            self.keys[start..]
                .iter()
                .take_while(|(held, _)| compare(held, key).is_eq())
                .any(|(_, whole)| passes(whole))
        }))
    }
}
