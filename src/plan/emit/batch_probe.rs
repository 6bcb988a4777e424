//! Judges a batch of candidates, and makes use of those that pass.
//!
//! Where some were not judged, a gap stands among them. It passes every test, so it is in the result unless enough
//! candidates came before it. A result with a gap is no answer.

use super::Emitter;
use super::key_sets::{collect, key_set};
use super::rows::{Layout, Rows};
use super::stage::{Join, first, keep_if, or_empty, replace_with, unwind};
use crate::error::{Error, Result};
use crate::expression::keys::{keys_among, keys_at};
use crate::expression::{all_of, flattened};
use crate::filter::{Filter, RelationId};
use crate::plan::node::{BatchProbe, KeyLookup, Plan, Probe};
use crate::plan::row::{
    self, BATCH, COMPLETE, DOCUMENT, FOUND, ID, IDS, KEY, KEY_LIST, KEY_SETS, LISTS, UNPROBED,
};
use crate::value::{Value, doc, list};
use std::collections::BTreeSet;

/// Of a whole batch, for each relation twice: so its keys fit in one query, and all that is found in one reply. A candidate
/// that takes more than its share is a gap.
const MOST_BYTES: u64 = 12_000_000;

impl Emitter<'_> {
    pub(super) fn sift(&self, sift: &BatchProbe) -> Result<Vec<Value>> {
        let mut stages = self.batch(sift);
        let (mut sets, mut gaps) = (Vec::new(), Vec::new());
        for probe in &sift.probes {
            let (join, held, has_gap) = self.held_among(probe)?;
            stages.extend(join);
            sets.push((row::keys(probe.relation), sift.lookup.prepare(held)));
            gaps.extend(has_gap);
        }
        let judged = match gaps.is_empty() {
            true => row::read(BATCH).into(),
            false => doc! { "$cond" => list![doc! { "$or" => gaps }, list![gap()], row::read(BATCH)] },
        };
        stages.push(replace_with(doc! { KEY_SETS => Value::Doc(sets), BATCH => judged }));
        Ok([stages, keep_passing(sift)].concat())
    }

    /// From documents to one row of candidates.
    fn batch(&self, sift: &BatchProbe) -> Vec<Value> {
        let ids = || sift.probes.iter().map(|probe| probe.relation);
        let copy =
            |roots: &BTreeSet<&str>| Value::object(roots.iter().map(|root| (*root, row::read(root).into())));
        let kept = &sift.condition.roots() | &sift.roots.iter().map(String::as_str).collect();
        let read = &kept | &ids().flat_map(|id| self.relation(id).local_roots()).chain(["_id"]).collect();
        // In a server-side view or a time series, `_id` can be missing. Null then joins to all that lack it.
        let id = (ID.to_owned(), doc! { "$ifNull" => list!["$_id", Value::Null] });
        let document = (!kept.is_empty()).then(|| (DOCUMENT.to_owned(), copy(&kept)));
        let keys = ids().map(|id| (row::keys(id), self.own_keys(id, "")));
        let candidate = Value::object([id].into_iter().chain(document).chain(keys));
        let fits = doc! { "$lt" => list![doc! { "$bsonSize" => copy(&read) }, MOST_BYTES / (2 * sift.probes.len() as u64 * sift.batch.bound()).max(1)] };
        let fits = all_of([fits].into_iter().chain(ids().map(|id| self.are_spelled_out(id, ""))));

        let all = || Value::from(row::read(BATCH));
        let is_full = doc! { "$gte" => list![doc! { "$size" => all() }, sift.batch] };
        let when_full = match sift.enough {
            Some(_) => doc! { "$concatArrays" => list![all(), list![gap()]] },
            None => list![gap()],
        };
        vec![
            doc! { "$group" => doc! { "_id" => Value::Null, BATCH => doc! { "$push" => doc! { "$cond" => list![fits, candidate, gap()] } } } },
            replace_with(doc! { BATCH => doc! { "$cond" => list![is_full, when_full, all()] } }),
        ]
    }

    /// The stages that look up a batch's targets; the keys that they show to be held; and whether they may have missed some.
    fn held_among(
        &self,
        Probe { relation: id, targets }: &Probe,
    ) -> Result<(Vec<Value>, Value, Option<Value>)> {
        let (relation, into) = (self.relation(*id), row::target(*id));
        let (field, asked) = (relation.target_path(), row::inside(BATCH) + &row::keys(*id));
        let all_asked = || flattened(list![], row::read(&asked).into());
        if relation.tree().is_some() {
            let asked = doc! { "$setUnion" => list![all_asked()] };
            return Ok((
                self.held_in_tree(*id, targets, asked, &Filter::TRUE, &into)?,
                row::read(&into).into(),
                None,
            ));
        }
        let Rows { mut stages, layout } = self.rows(targets)?;
        let joined = self.joined_keys(*id, &asked);
        let on = relation.pairs.first().map(|pair| (joined.as_str(), pair.target.as_str()));
        let join = |stages| Join::new(&relation.target, on, stages, &into);
        if layout == Layout::Sifted {
            let passed = format!("{into}.{BATCH}");
            let held =
                match field.ok_or_else(|| Error::internal("a key of sifted targets is not one field"))? {
                    "_id" => keys_among(or_empty(first(&passed, ID)), "_id"),
                    field => keys_at("", &format!("{passed}.{DOCUMENT}.{field}")),
                };
            return Ok((vec![join(stages).stage()], held, Some(has_gap(or_empty(first(&passed, UNPROBED))))));
        }
        let held = or_empty(first(&into, KEY_LIST));
        if field == Some("_id") {
            stages.push(collect("$push", "_id"));
            return Ok((vec![join(stages).stage()], keys_among(held, "_id"), None));
        }
        // A target can have many more keys than were asked about.
        let wanted = doc! { "$setIntersection" => list![self.target_values(*id), "$$asked"] };
        stages.extend(on.is_none().then(|| doc! { "$limit" => 1 }));
        stages.extend([
            replace_with(doc! { KEY => wanted }),
            unwind(row::read(KEY)),
            collect("$addToSet", KEY),
        ]);
        Ok((vec![join(stages).with_variable("asked", all_asked()).stage()], held, None))
    }

    pub(super) fn try_candidates(
        &self,
        collection: &str,
        candidates: &Plan,
        sets: &[(RelationId, KeyLookup)],
    ) -> Result<Vec<Value>> {
        let set = |(id, lookup): &(RelationId, KeyLookup)| {
            (
                row::keys(*id),
                lookup.prepare(or_empty(first(FOUND, &format!("{KEY_SETS}.{}", row::keys(*id))))),
            )
        };
        let passed = |field: &str| or_empty(first(FOUND, &format!("{BATCH}.{field}")));
        let row = doc! {
            KEY_SETS => Value::object(sets.iter().map(set)),
            IDS => doc! { "$setUnion" => list![passed(ID)] },
            BATCH => or_empty(first(FOUND, BATCH)),
            COMPLETE => doc! { "$not" => has_gap(passed(UNPROBED)) },
        };
        Ok(vec![Join::new(collection, None, self.stages(candidates)?, FOUND).stage(), replace_with(row)])
    }

    pub(super) fn keep_sifted(&self, rows: &Rows, relations: &[(RelationId, Option<Value>)]) -> Value {
        let is_sifted = |(id, given): &(RelationId, Option<Value>)| {
            let keys = self.own_keys(*id, &rows.prefix());
            match given {
                Some(sifted) => doc! { "$setIsSubset" => list![keys, doc! { "$literal" => sifted }] },
                None => doc! { "$in" => list![keys, row::read(&format!("{BATCH}.{}", row::keys(*id)))] },
            }
        };
        let all = doc! { "$and" => relations.iter().map(is_sifted).collect::<Value>() };
        keep_if(match rows.layout {
            Layout::Keyed { .. } => doc! { "$cond" => list![row::read(BATCH), all, true] },
            _ => all,
        })
    }
}

/// Leaves a row only the gaps and the candidates that pass, up to enough of them.
fn keep_passing(sift: &BatchProbe) -> Vec<Value> {
    let holds = |candidate: &str, id| {
        sift.lookup.finds(or_empty(format!("{candidate}.{}", row::keys(id))), &key_set(id), None)
    };
    let all = || row::read(BATCH);
    if let Some(passes) = sift.condition.to_expression(&format!("$one.{DOCUMENT}."), &|id| holds("$$one", id))
    {
        let stays = doc! { "$or" => list![format!("$$one.{UNPROBED}"), passes] };
        let kept = doc! { "$filter" => doc! { "input" => all(), "as" => "one", "cond" => stays } };
        let kept = sift.enough.map_or(
            kept.clone(),
            |enough| doc! { "$slice" => list![kept, enough.scaled(1, 0, sift.batch.bound() + 1)] },
        );
        return vec![doc! { "$set" => doc! { BATCH => kept } }];
    }
    let flags = sift.probes.iter().map(|probe| (row::flag(probe.relation), holds(&all(), probe.relation)));
    let passes =
        sift.condition.to_query_under(&format!("{BATCH}.{DOCUMENT}."), &|id| doc! { row::flag(id) => true });
    let judging = [
        unwind(all()),
        doc! { "$set" => Value::object(flags) },
        doc! { "$match" => doc! { "$or" => list![doc! { format!("{BATCH}.{UNPROBED}") => true }, passes] } },
    ];
    let together = doc! { "$group" => doc! {
        "_id" => Value::Null,
        KEY_SETS => doc! { "$first" => row::read(KEY_SETS) },
        BATCH => doc! { "$push" => all() },
    } };
    judging
        .into_iter()
        .chain(sift.enough.map(|enough| doc! { "$limit" => enough }))
        .chain([together])
        .collect()
}

pub fn report(held: &[RelationId], checked: &[RelationId]) -> Value {
    let of_candidates = |field: &str| row::read(&format!("{BATCH}.{field}"));
    let lists = [of_candidates(ID).into()]
        .into_iter()
        .chain(held.iter().map(|id| key_set(*id).into()))
        .chain(checked.iter().map(|id| flattened(list![], of_candidates(&row::keys(*id)).into())));
    let row = doc! { LISTS => lists.collect::<Value>() };
    replace_with(doc! { "$cond" => list![has_gap(of_candidates(UNPROBED).into()), doc! {}, row] })
}

fn gap() -> Value {
    doc! { UNPROBED => true }
}

fn has_gap(gaps: Value) -> Value {
    doc! { "$in" => list![true, gaps] }
}
