//! Tests a batch of documents with one `$lookup` for each relation.
//!
//! Where some documents were not probed, an [`UNPROBED`] entry stands for them. It passes every test, so it is in the
//! result unless enough documents came before it. A result that has one is no answer.

use super::Emitter;
use super::key_sets::{collect, key_set};
use super::stage::{first, join, join_with, keep_if, regroup, replace_with, set, unwind};
use crate::error::{Error, Result};
use crate::expression::keys::{keys_among, keys_at};
use crate::expression::{all_of, concatenated, flattened, if_else, if_null, or_empty, size};
use crate::filter::{Filter, RelationId};
use crate::plan::node::{BatchProbe, BatchTargets, Fetch};
use crate::plan::row::{
    self, BATCH, COMPLETE, DOCUMENT, FOUND, ID, IDS, KEY, KEY_LIST, KEY_SETS, LISTS, UNINDEXED, UNPROBED,
};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// For a whole batch, counted twice for each relation. Its keys then fit in one query, and all that is found
/// fits in one reply. A document that takes more than its share is not probed.
const MOST_BYTES: u64 = 12_000_000;

impl Emitter<'_> {
    /// Stages that turn one row into a row of key sets. Those have only the batch's keys, and the row also
    /// has the `_id`s of the documents that pass.
    pub(super) fn batch_key_sets(&self, fetch: &Fetch, batch: &BatchProbe) -> Result<Vec<Value>> {
        let found = |field: &str, inner: &str| or_empty(first(FOUND, &format!("{field}.{inner}")));
        let keys = |id| (row::keys(id), fetch.lookup_of(id).prepare(found(KEY_SETS, &row::keys(id))));
        let row = doc! {
            KEY_SETS => Value::object(batch.probes.iter().map(|(id, _)| keys(*id))),
            IDS => doc! { "$setUnion" => list![found(BATCH, ID)] },
            BATCH => or_empty(first(FOUND, BATCH)),
            COMPLETE => doc! { "$not" => has_unprobed(found(BATCH, UNPROBED)) },
        };
        Ok(vec![join(&fetch.collection, None, self.batch_probe(batch)?, FOUND), replace_with(row)])
    }

    pub(super) fn batch_preflight(&self, batch: &BatchProbe, rechecked: &[RelationId]) -> Result<Vec<Value>> {
        let mut lists = vec![of_entries(ID)];
        lists.extend(batch.probes.iter().map(|(id, _)| key_set(*id).into()));
        lists.extend(rechecked.iter().map(|id| flattened(list![], of_entries(&row::keys(*id)))));
        let answer = if_else(has_unprobed(of_entries(UNPROBED)), doc! {}, doc! { LISTS => lists });
        Ok(self.batch_probe(batch)?.into_iter().chain([replace_with(answer)]).collect())
    }

    /// Stages that give one row or none: the entries that pass, and as key sets those of their keys that the user holds.
    fn batch_probe(&self, batch: &BatchProbe) -> Result<Vec<Value>> {
        if !batch.condition.relations().is_subset(&batch.probes.iter().map(|(id, _)| *id).collect()) {
            return Err(Error::internal("a batch is tested for a relation that is not probed"));
        }
        let mut stages = [self.stages(&batch.documents)?, self.entries(batch)].concat();
        let (mut sets, mut missed) = (Vec::new(), Vec::new());
        for (id, targets) in &batch.probes {
            let (joining, held) = self.held_in_batch(*id, targets)?;
            stages.extend(joining);
            sets.push((row::keys(*id), batch.key_lookup.prepare(held)));
            if let BatchTargets::Related(_) = targets {
                let entries = format!("{}.{BATCH}", row::target(*id));
                missed.push(has_unprobed(or_empty(first(&entries, UNPROBED))));
            }
        }
        let mut entries = Value::from(row::read(BATCH));
        if !missed.is_empty() {
            entries = if_else(doc! { "$or" => missed }, list![unprobed()], entries);
        }
        stages.push(replace_with(doc! { KEY_SETS => Value::Doc(sets), BATCH => entries }));
        Ok([stages, keep_passing(batch)].concat())
    }

    /// From documents to one row, with an entry for each.
    fn entries(&self, batch: &BatchProbe) -> Vec<Value> {
        let ids = || batch.probes.iter().map(|(id, _)| *id);
        let copy =
            |roots: &BTreeSet<&str>| Value::object(roots.iter().map(|root| (*root, row::read(root).into())));
        let kept = &batch.condition.roots() | &batch.kept_root.as_deref().into_iter().collect();
        let others =
            ["_id"].into_iter().chain(batch.condition.tells_missing_from_null().then_some(UNINDEXED));
        let read = &kept | &ids().flat_map(|id| self.relation(id).local_roots()).chain(others).collect();
        // In a server-side view or a time series, `_id` can be missing. Null then joins to all that lack it.
        let id = (ID.to_owned(), if_null("$_id", Value::Null));
        let document = (!kept.is_empty()).then(|| (DOCUMENT.to_owned(), copy(&kept)));
        let keys = ids().map(|id| (row::keys(id), self.own_keys(id, "")));
        let entry = Value::object([id].into_iter().chain(document).chain(keys));
        let share = MOST_BYTES / (2 * batch.probes.len() as u64 * batch.size.bound()).max(1);
        let fits = doc! { "$lt" => list![doc! { "$bsonSize" => copy(&read) }, share] };
        let fits = all_of([fits].into_iter().chain(ids().map(|id| self.are_spelled_out(id, ""))));

        let all = &row::read(BATCH);
        let is_full = doc! { "$gte" => list![size(all), batch.size] };
        let when_full = match batch.enough {
            Some(_) => concatenated(all, list![unprobed()]),
            None => list![unprobed()],
        };
        vec![
            regroup(&[], BATCH, if_else(fits, entry, unprobed())),
            replace_with(doc! { BATCH => if_else(is_full, when_full, all) }),
        ]
    }

    /// The stages that look up a batch's targets, and the keys that they show to be held.
    fn held_in_batch(&self, id: RelationId, targets: &BatchTargets) -> Result<(Vec<Value>, Value)> {
        let (relation, into) = (self.relation(id), &row::target(id));
        let (from, field) = (&relation.target, relation.target_path());
        let asked = flattened(list![], of_entries(&row::keys(id)));
        let joined = self.joined_keys(id, &(row::inside(BATCH) + &row::keys(id)));
        let on = relation.pairs.first().map(|pair| (joined.as_str(), pair.target.as_str()));
        let mut stages = match targets {
            BatchTargets::Local(plan) if relation.tree().is_some() => {
                let asked = doc! { "$setUnion" => list![asked] };
                let climbing = self.held_in_tree(id, plan, asked, &Filter::TRUE, into)?;
                return Ok((climbing, row::read(into).into()));
            }
            BatchTargets::Local(plan) => self.stages(plan)?,
            BatchTargets::Related(batch) => {
                let passed = format!("{into}.{BATCH}");
                let held = match field.ok_or_else(|| Error::internal("the key of a hop is not one field"))? {
                    "_id" => keys_among(or_empty(first(&passed, ID)), "_id"),
                    field => keys_at("", &format!("{passed}.{DOCUMENT}.{field}")),
                };
                return Ok((vec![join(from, on, self.batch_probe(batch)?, into)], held));
            }
        };
        let held = or_empty(first(into, KEY_LIST));
        if field == Some("_id") {
            stages.push(collect("$push", "_id"));
            return Ok((vec![join(from, on, stages, into)], keys_among(held, "_id")));
        }
        // A target can have many more keys than were asked about.
        let wanted = doc! { "$setIntersection" => list![self.target_values(id, ""), "$$asked"] };
        stages.extend(on.is_none().then(|| doc! { "$limit" => 1 }));
        stages.extend([
            replace_with(doc! { KEY => wanted }),
            unwind(row::read(KEY)),
            collect("$addToSet", KEY),
        ]);
        Ok((vec![join_with(from, on, ("asked", asked), stages, into)], held))
    }

    /// Keeps the documents whose keys are all among these.
    pub(super) fn recheck(&self, asked: &[(RelationId, Value)]) -> Value {
        let was_asked = |(id, keys): &(RelationId, Value)| {
            doc! { "$setIsSubset" => list![self.own_keys(*id, ""), doc! { "$literal" => keys }] }
        };
        keep_if(doc! { "$and" => asked.iter().map(was_asked).collect::<Value>() })
    }
}

/// Leaves a row only the entries that pass, up to enough of them.
fn keep_passing(batch: &BatchProbe) -> Vec<Value> {
    let holds = |entry: &str, id| {
        batch.key_lookup.finds(or_empty(format!("{entry}.{}", row::keys(id))), &key_set(id), None)
    };
    let all = &row::read(BATCH);
    if let Some(passes) =
        batch.condition.to_expression(&format!("$one.{DOCUMENT}."), &|id| holds("$$one", id))
    {
        let stays = doc! { "$or" => list![format!("$$one.{UNPROBED}"), passes] };
        let mut kept = doc! { "$filter" => doc! { "input" => all, "as" => "one", "cond" => stays } };
        if let Some(enough) = batch.enough {
            kept = doc! { "$slice" => list![kept, enough.scaled(1, 0, batch.size.bound() + 1)] };
        }
        return vec![set(BATCH, kept)];
    }
    // Only a query can decide the condition, so each entry becomes a row for it.
    let marks = batch.probes.iter().map(|(id, _)| (row::mark(*id), holds(all, *id)));
    let passes =
        batch.condition.to_query_under(&format!("{BATCH}.{DOCUMENT}."), &|id| doc! { row::mark(id) => true });
    let mut stages = vec![
        unwind(all),
        doc! { "$set" => Value::object(marks) },
        doc! { "$match" => doc! { "$or" => list![doc! { format!("{BATCH}.{UNPROBED}") => true }, passes] } },
    ];
    stages.extend(batch.enough.map(|enough| doc! { "$limit" => enough }));
    stages.push(regroup(&[KEY_SETS], BATCH, all.into()));
    stages
}

/// The array of one field of each entry of the row's batch.
pub fn of_entries(field: &str) -> Value {
    format!("${BATCH}.{field}").into()
}

fn unprobed() -> Value {
    doc! { UNPROBED => true }
}

/// `values` are the entries' [`UNPROBED`].
fn has_unprobed(values: Value) -> Value {
    doc! { "$in" => list![true, values] }
}
