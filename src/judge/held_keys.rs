//! Asks the server which of some keys the user holds under a relation.

use super::stored::holding;
use crate::access::lookups::{Lookups, Step};
use crate::access::{Access, BoundRelation};
use crate::filter::{Filter, RelationId};
use crate::plan::{Planner, Strategy, inline};
use crate::value::Value;
use crate::value::order::{ValueMap, ValueSet};
use bson::{Bson, Document};
use std::borrow::Cow;
use std::collections::BTreeMap;

/// A lookup spells its keys out twice, and must stay well under 16 MB.
const KEY_BYTES_PER_LOOKUP: usize = 4_000_000;
/// The ancestors of all the keys of one lookup meet in one row.
pub const TREE_KEYS_PER_LOOKUP: usize = 200;

/// For each relation, a row `{ _id: key }` for each key that the user holds.
pub type HeldKeys = BTreeMap<RelationId, Vec<Document>>;

pub fn held_among<'k>(
    asked: impl Iterator<Item = (RelationId, ValueSet<'k>)>,
    access: &Access,
    lookups: &mut Lookups,
) -> Step<HeldKeys> {
    let planner = Planner { strategy: Strategy::PerDocument, ..Planner::nested(access) };
    let mut plans = Vec::new();
    for (id, keys) in asked {
        let most =
            if access.relation(id).config.tree().is_some() { TREE_KEYS_PER_LOOKUP } else { usize::MAX };
        for batch in in_batches(keys, most) {
            // Each lookup spells its keys out, and each answer may too.
            access.payload.budget.spend(2 * batch.len())?;
            let batch = batch.into_iter().map(Value::from).collect();
            plans.push((id, planner.held_among(id, batch, Filter::TRUE)));
        }
    }
    let ids: Vec<RelationId> = plans.iter().map(|(id, _)| *id).collect();
    let mut held = HeldKeys::new();
    for (id, rows) in ids.into_iter().zip(inline::run(plans, access, lookups)?) {
        held.entry(id).or_default().extend(rows);
    }
    Ok(held)
}

/// The keys of these rows, each under the key that a document would have. A correlated one has further parts.
pub fn by_local_key<'h>(
    relation: &BoundRelation,
    rows: impl Iterator<Item = &'h Document>,
) -> ValueMap<Cow<'h, Bson>, &'h Bson> {
    let local = |key: &'h Bson| match key {
        Bson::Document(parts) if relation.correlation.is_some() => {
            let parts = parts.clone().into_iter().take(relation.config.pairs.len());
            Cow::Owned(Bson::Document(parts.collect()))
        }
        _ => Cow::Borrowed(key),
    };
    rows.filter_map(|row| row.get("_id")).map(|key| (local(key), key)).collect()
}

/// The distinct keys, in lists that each fit one query.
pub fn in_batches(keys: ValueSet<'_>, most: usize) -> Vec<Vec<&Bson>> {
    let mut batches: Vec<Vec<&Bson>> = Vec::new();
    let mut bytes = 0;
    for key in keys.values() {
        let size = holding("0000000", key).to_vec().map_or(0, |bytes| bytes.len());
        bytes += size;
        match batches.last_mut() {
            Some(batch) if bytes <= KEY_BYTES_PER_LOOKUP && batch.len() < most => batch.push(key),
            _ => {
                batches.push(vec![key]);
                bytes = size;
            }
        }
    }
    batches
}
