//! Gathers a relation's keys only while they are few. So they need no slices, and the stages are quick to parse.

use super::Emitter;
use super::key_sets::key_set;
use super::stage::{Join, first, keep_if, one_row, only_ids, or_empty, replace_with, seed, unwind};
use super::tree::is_link;
use crate::error::Result;
use crate::expression::keys::{keys_among, only_keys};
use crate::expression::{flattened, if_else};
use crate::filter::RelationId;
use crate::plan::node::{FewKeys, KeyLookup, Plan};
use crate::plan::row::{
    self, COMPLETE, DOCUMENT, FOUND, GAVE_UP, KEY, KEY_LIST, KEY_SETS, LAST_KEYS, LISTS, OPEN, WEIGHT,
};
use crate::value::{Value, doc, list};

/// Keys are weighed in targets, and this many bytes of them weigh as much as one. Few keys then fit in one query, and
/// those of all relations in one reply.
const BYTES_PER_TARGET: u64 = 160;
/// Of the targets that are read before their weight is known. One that takes more than its share is heavy by itself.
const MOST_BYTES: u64 = 16_000_000;

impl Emitter<'_> {
    pub(super) fn gather_few_keys(&self, sets: &[(FewKeys, KeyLookup)]) -> Result<Vec<Value>> {
        let (stages, is_complete) = self.each_few(sets.iter().map(|(few, _)| few))?;
        let set = |(few, lookup): &(FewKeys, KeyLookup)| {
            (row::keys(few.relation), lookup.prepare(self.found_keys(few)))
        };
        let complete = doc! { KEY_SETS => Value::object(sets.iter().map(set)), COMPLETE => true };
        let row = doc! { "$cond" => list![is_complete, complete, doc! { COMPLETE => false }] };
        Ok([stages, vec![replace_with(row)]].concat())
    }

    pub(super) fn fetch_if_complete(
        &self,
        collection: &str,
        id: RelationId,
        documents: &Plan,
    ) -> Result<Vec<Value>> {
        let is_complete = || row::read(COMPLETE);
        let on = (KEY_LIST, self.local_path(id)?);
        // What the stand-in key finds is replaced by the mark.
        let keys = doc! { "$cond" => list![is_complete(), key_set(id), list![false]] };
        let or_mark = doc! { "$cond" => list![is_complete(), row::read(DOCUMENT), doc! { GAVE_UP => true }] };
        Ok(vec![
            replace_with(doc! { COMPLETE => is_complete(), KEY_LIST => keys }),
            doc! { "$match" => doc! { KEY_LIST => doc! { "$ne" => list![] } } },
            Join::new(collection, Some(on), self.stages(documents)?, DOCUMENT).stage(),
            unwind(doc! { "path" => row::read(DOCUMENT), "preserveNullAndEmptyArrays" => true }),
            keep_if(doc! { "$or" => list![doc! { "$not" => is_complete() }, row::read(DOCUMENT)] }),
            replace_with(or_mark),
        ])
    }

    /// For one relation the stages run on its [`FewKeys::start`], and give no row where there is no key.
    pub(super) fn report_few_keys(&self, sets: &[FewKeys]) -> Result<Vec<Value>> {
        let (stages, is_complete, lists) = match sets {
            [only] => {
                let keys = self.keys_of(only, row::read(KEY_LIST).into());
                (self.weighed(only)?, is_light(row::read(WEIGHT).into(), only), list![keys])
            }
            _ => {
                let (stages, is_complete) = self.each_few(sets.iter())?;
                (stages, is_complete, sets.iter().map(|few| self.found_keys(few)).collect())
            }
        };
        let row = doc! { "$cond" => list![is_complete, doc! { LISTS => lists }, doc! {}] };
        Ok([stages, vec![replace_with(row)]].concat())
    }

    /// Stages that give one row with a field for each relation, and the expression for whether all have few keys.
    fn each_few<'f>(&self, sets: impl Iterator<Item = &'f FewKeys>) -> Result<(Vec<Value>, Value)> {
        // A survey runs under the simple collation, which a collated index on `_id` does not serve.
        let mut stages = if self.access.is_collated { one_row() } else { seed() };
        let mut are_light = Vec::new();
        for few in sets {
            let into = row::keys(few.relation);
            stages
                .push(Join::new(&self.relation(few.start()).target, None, self.weighed(few)?, &into).stage());
            // With no row the weight is missing, which is less than any number.
            are_light.push(is_light(first(&into, WEIGHT), few));
        }
        Ok((stages, doc! { "$and" => are_light }))
    }

    /// Stages that give the values at `targetField` and their weight, or no row.
    fn weighed(&self, few: &FewKeys) -> Result<Vec<Value>> {
        let relation = self.relation(few.relation);
        let own = [self.stages(&few.targets)?, self.weigh(few)].concat();
        let Some(hop) = &few.through else { return Ok([own, self.descending(few)?].concat()) };
        // An empty list would join to every target that lacks the field. A heavy row is given up, whatever it finds.
        let is_hop_light = || is_light(row::read(WEIGHT).into(), hop);
        let keys = list![is_hop_light(), self.keys_of(hop, row::read(KEY_LIST).into()), list![false]];
        let on = (KEY_LIST, self.local_path(hop.relation)?);
        // Each hop has a limit of its own, so one's weight says nothing to the next.
        let weight = doc! { "$cond" => list![is_hop_light(), first(FOUND, WEIGHT), few.too_many] };
        let through = vec![
            doc! { "$set" => doc! { KEY_LIST => doc! { "$cond" => keys } } },
            doc! { "$match" => doc! { KEY_LIST => doc! { "$ne" => list![] } } },
            Join::new(&relation.target, Some(on), own, FOUND).stage(),
            replace_with(doc! { KEY_LIST => or_empty(first(FOUND, KEY_LIST)), WEIGHT => weight }),
        ];
        Ok([self.weighed(hop)?, through].concat())
    }

    fn found_keys(&self, few: &FewKeys) -> Value {
        self.keys_of(few, or_empty(first(&row::keys(few.relation), KEY_LIST)))
    }

    fn keys_of(&self, few: &FewKeys, values: Value) -> Value {
        if self.relation(few.relation).target_path() == Some("_id") {
            return keys_among(values, "_id");
        }
        if self.relation(few.relation).single().is_none() {
            return flattened(list![], values);
        }
        // The arrays stay beside their elements, since an array is no key anyway.
        let arrays =
            doc! { "$filter" => doc! { "input" => &values, "cond" => doc! { "$isArray" => "$$this" } } };
        only_keys(flattened(values, arrays))
    }

    /// For a tree: stages that add the descendants to a weighed row, one level at a time. It is heavy if more can follow.
    fn descending(&self, few: &FewKeys) -> Result<Vec<Value>> {
        let relation = self.relation(few.relation);
        let Some((key, parent)) = relation.tree() else { return Ok(Vec::new()) };
        let grown = |known: Value, new: Value, weight: Value| {
            let is_open =
                doc! { "$and" => list![doc! { "$size" => "$$new" }, is_light("$$weight".into(), few)] };
            // An empty list would join to every root. What the stand-in finds is not used.
            let last = if_else(is_open.clone(), "$$new".into(), list![false]);
            let row = doc! { KEY_LIST => doc! { "$concatArrays" => list![known, "$$new"] }, WEIGHT => "$$weight", OPEN => is_open, LAST_KEYS => last };
            replace_with(
                doc! { "$let" => doc! { "vars" => doc! { "new" => new, "weight" => weight }, "in" => row } },
            )
        };
        let [known, weight, is_open] = [KEY_LIST, WEIGHT, OPEN].map(|field| Value::from(row::read(field)));
        let children = [
            vec![doc! { "$match" => is_link(key, parent) }, doc! { "$limit" => few.too_many }],
            self.weigh(few),
        ]
        .concat();
        let found = self.keys_of(few, or_empty(first(FOUND, KEY_LIST)));
        let level = [
            Join::new(&relation.target, Some((LAST_KEYS, parent)), children, FOUND).stage(),
            grown(
                known.clone(),
                if_else(is_open.clone(), doc! { "$setDifference" => list![found, &known] }, list![]),
                if_else(
                    is_open.clone(),
                    doc! { "$sum" => list![&weight, first(FOUND, WEIGHT)] },
                    weight.clone(),
                ),
            ),
        ];
        let start = grown(list![], self.keys_of(few, known.clone()), weight.clone());
        let goes_on = doc! { "$and" => list![is_open, doc! { "$size" => row::read(FOUND) }] };
        let end = [
            Join::new(
                &relation.target,
                Some((LAST_KEYS, parent)),
                vec![doc! { "$limit" => 1 }, only_ids()],
                FOUND,
            )
            .stage(),
            replace_with(doc! { KEY_LIST => known, WEIGHT => if_else(goes_on, few.too_many.into(), weight) }),
        ];
        Ok([start].into_iter().chain((0..few.levels).flat_map(|_| level.clone())).chain(end).collect())
    }

    /// Each target weighs at least 1, so those that reach the limit are not light.
    fn weigh(&self, few: &FewKeys) -> Vec<Value> {
        let field = self.relation(few.relation).target_path();
        let size = || doc! { "$bsonSize" => "$$ROOT" };
        let mut weight = doc! { "$max" => list![doc! { "$divide" => list![size(), BYTES_PER_TARGET] }, 1] };
        let (only_key, keys) = if field == Some("_id") {
            (only_ids(), doc! { "$push" => "$_id" })
        } else {
            let fits = || doc! { "$lt" => list![size(), MOST_BYTES / few.too_many.bound()] };
            weight = doc! { "$cond" => list![fits(), weight, few.too_many] };
            let value = field
                .filter(|field| !field.contains('.'))
                .map_or_else(|| self.target_values(few.relation), |field| row::read(field).into());
            (
                replace_with(doc! { KEY => value }),
                doc! { "$addToSet" => doc! { "$cond" => list![fits(), row::read(KEY), list![]] } },
            )
        };
        vec![
            only_key,
            doc! { "$group" => doc! { "_id" => Value::Null, KEY_LIST => keys, WEIGHT => doc! { "$sum" => weight } } },
        ]
    }
}

fn is_light(weight: Value, few: &FewKeys) -> Value {
    doc! { "$lt" => list![weight, few.too_many] }
}
