//! Gathers a relation's keys only while they are few. So they need no partitions, and the stages are quick to parse.

use super::Emitter;
use super::key_sets::key_set;
use super::stage::{first, join, keep_if, one_row, only_ids, replace_with, seed, set, unwind};
use super::tree::is_link;
use crate::error::Result;
use crate::expression::keys::{keys_among, only_keys};
use crate::expression::{all_of, concatenated, filtered, flattened, if_else, is_array, or_empty, size};
use crate::filter::{Filter, RelationId};
use crate::plan::node::{FewKeys, KeyLookup, Plan};
use crate::plan::row::{
    self, COMPLETE, DOCUMENT, FOUND, FRONTIER, GAVE_UP, KEY, KEY_LIST, KEY_SETS, LISTS, OPEN, WEIGHT,
};
use crate::value::{Value, doc, list};

/// Keys are weighed in targets, and this many bytes of them weigh as much as one. Few keys then fit in one query, and
/// those of all relations in one reply.
const BYTES_PER_TARGET: u64 = 160;
/// For all the targets that are read before their weight is known. A target that takes more than its share
/// makes the keys count as many.
const MOST_BYTES: u64 = 16_000_000;

impl Emitter<'_> {
    /// Stages that give a row of key sets, which is [`COMPLETE`] if the keys of each are few.
    pub(super) fn few_key_sets(
        &self,
        sets: &[FewKeys],
        routing: &Filter,
        lookup_of: impl Fn(RelationId) -> KeyLookup,
    ) -> Result<Vec<Value>> {
        let mut stages = self.weigh_each(sets, routing)?;
        let (are_few, keys): (Vec<_>, Vec<_>) = sets.iter().map(|few| self.found(few)).unzip();
        let field =
            |(few, keys): (&FewKeys, _)| (row::keys(few.relation), lookup_of(few.relation).prepare(keys));
        let complete = doc! { KEY_SETS => Value::object(sets.iter().zip(keys).map(field)), COMPLETE => true };
        stages.push(replace_with(if_else(doc! { "$and" => are_few }, complete, doc! { COMPLETE => false })));
        Ok(stages)
    }

    /// The keys of a single relation are read from its [`FewKeys::start`], with no `$lookup`.
    pub(super) fn keys_preflight(&self, sets: &[FewKeys], routing: &Filter) -> Result<Vec<Value>> {
        let (mut stages, answers) = match sets {
            [only] => {
                let answer = (is_few(row::read(WEIGHT), only), self.keys_of(only, row::read(KEY_LIST)));
                (self.weighed(only)?, vec![answer])
            }
            _ => (self.weigh_each(sets, routing)?, sets.iter().map(|few| self.found(few)).collect()),
        };
        let lists: Value = answers.into_iter().map(|(are_few, keys)| if_else(are_few, keys, false)).collect();
        stages.push(replace_with(doc! { LISTS => lists }));
        Ok(stages)
    }

    /// Few keys need no partitions, so one `$lookup` can hold the whole read.
    pub(super) fn fetch_if_few(
        &self,
        collection: &str,
        few: &FewKeys,
        documents: &Plan,
    ) -> Result<Vec<Value>> {
        let (is_complete, document) = (&row::read(COMPLETE), &row::read(DOCUMENT));
        let on = (KEY_LIST, self.local_path(few.relation)?);
        let mut stages =
            self.few_key_sets(std::slice::from_ref(few), &Filter::TRUE, |_| KeyLookup::Linear)?;
        // A dummy key keeps the row. What it finds is replaced by the sentinel.
        let keys = if_else(is_complete, key_set(few.relation), list![false]);
        stages.extend([
            replace_with(doc! { COMPLETE => is_complete, KEY_LIST => keys }),
            doc! { "$match" => doc! { KEY_LIST => doc! { "$ne" => list![] } } },
            join(collection, Some(on), self.stages(documents)?, DOCUMENT),
            unwind(doc! { "path" => document, "preserveNullAndEmptyArrays" => true }),
            keep_if(doc! { "$or" => list![doc! { "$not" => is_complete }, document] }),
            replace_with(if_else(is_complete, document, doc! { GAVE_UP => true })),
        ]);
        Ok(stages)
    }

    /// Stages that give one row, with a `$lookup` of each relation's keys and their weight.
    fn weigh_each(&self, sets: &[FewKeys], routing: &Filter) -> Result<Vec<Value>> {
        // A preflight runs under the simple collation, which a collated index on `_id` does not serve.
        let mut stages = match self.access.is_collated {
            true if *routing == Filter::TRUE => one_row(),
            true => [seed(routing), one_row()].concat(),
            false => seed(routing),
        };
        for few in sets {
            stages.push(join(few.start(self.access), None, self.weighed(few)?, &row::keys(few.relation)));
        }
        Ok(stages)
    }

    /// Two expressions on the row of [`Emitter::weigh_each`]: whether the relation's keys are few, and the keys.
    fn found(&self, few: &FewKeys) -> (Value, Value) {
        let found = |field| first(&row::keys(few.relation), field);
        // With no row the weight is missing, which is less than any number.
        (is_few(found(WEIGHT), few), self.keys_of(few, or_empty(found(KEY_LIST))))
    }

    /// Stages that give the values at `targetField` and their weight, or no row.
    fn weighed(&self, few: &FewKeys) -> Result<Vec<Value>> {
        let own = [self.stages(&few.targets)?, self.weigh(few)].concat();
        let Some(hop) = &few.through else { return Ok([own, self.descending(few)].concat()) };
        let is_hop_few = &is_few(row::read(WEIGHT), hop);
        // An empty list would join to every target that lacks the field. What the dummy key finds is not used.
        let keys = if_else(is_hop_few, self.keys_of(hop, row::read(KEY_LIST)), list![false]);
        // Each hop has a limit of its own, so their weights are not added.
        let weight = if_else(is_hop_few, first(FOUND, WEIGHT), few.too_many);
        let on = (KEY_LIST, self.local_path(hop.relation)?);
        let through = vec![
            set(KEY_LIST, keys),
            doc! { "$match" => doc! { KEY_LIST => doc! { "$ne" => list![] } } },
            join(&self.relation(few.relation).target, Some(on), own, FOUND),
            replace_with(doc! { KEY_LIST => or_empty(first(FOUND, KEY_LIST)), WEIGHT => weight }),
        ];
        Ok([self.weighed(hop)?, through].concat())
    }

    fn keys_of(&self, few: &FewKeys, values: impl Into<Value>) -> Value {
        let values = values.into();
        match self.relation(few.relation).target_path() {
            Some("_id") => keys_among(values, "_id"),
            // The arrays stay beside their elements, since an array is no key anyway.
            Some(_) => only_keys(flattened(&values, filtered(&values, is_array("$$this")))),
            None => flattened(list![], values),
        }
    }

    /// For a tree: stages that add the descendants to a weighed row, level by level. If more can follow, they are too many.
    fn descending(&self, few: &FewKeys) -> Vec<Value> {
        let relation = self.relation(few.relation);
        let Some((key, parent)) = relation.tree() else { return Vec::new() };
        let grown = |known: Value, new: Value, weight: Value| {
            let is_open = all_of([size("$$new"), is_few("$$weight", few)]);
            // An empty list would join to every root. What the dummy key finds is not used.
            let last = if_else(&is_open, "$$new", list![false]);
            let keys = concatenated(known, "$$new");
            let row = doc! { KEY_LIST => keys, WEIGHT => "$$weight", OPEN => is_open, FRONTIER => last };
            let variables = doc! { "new" => new, "weight" => weight };
            replace_with(doc! { "$let" => doc! { "vars" => variables, "in" => row } })
        };
        let [known, weight, is_open] = &[KEY_LIST, WEIGHT, OPEN].map(row::read);
        let children = |stages| join(&relation.target, Some((FRONTIER, parent)), stages, FOUND);
        let links = vec![doc! { "$match" => is_link(key, parent) }, doc! { "$limit" => few.too_many }];
        let found = self.keys_of(few, or_empty(first(FOUND, KEY_LIST)));
        let new = if_else(is_open, doc! { "$setDifference" => list![found, known] }, list![]);
        let sum = if_else(is_open, doc! { "$sum" => list![weight, first(FOUND, WEIGHT)] }, weight);
        let level = [children([links, self.weigh(few)].concat()), grown(known.into(), new, sum)];
        let start = grown(list![], self.keys_of(few, known), weight.into());
        let goes_on = all_of([is_open.into(), size(row::read(FOUND))]);
        let end = [
            children(vec![doc! { "$limit" => 1 }, only_ids()]),
            replace_with(doc! { KEY_LIST => known, WEIGHT => if_else(goes_on, few.too_many, weight) }),
        ];
        [start].into_iter().chain((0..few.levels).flat_map(|_| level.clone())).chain(end).collect()
    }

    /// Each target weighs at least 1, so targets that reach the limit are too many.
    fn weigh(&self, few: &FewKeys) -> Vec<Value> {
        let bytes = &doc! { "$bsonSize" => "$$ROOT" };
        let weight = doc! { "$max" => list![doc! { "$divide" => list![bytes, BYTES_PER_TARGET] }, 1] };
        let group = |keys, weight| {
            let sum = doc! { "$sum" => weight };
            doc! { "$group" => doc! { "_id" => Value::Null, KEY_LIST => keys, WEIGHT => sum } }
        };
        let mut stages = match self.relation(few.relation).target_path() {
            Some("_id") => return vec![only_ids(), group(doc! { "$push" => "$_id" }, weight)],
            Some(field) if !field.contains('.') => vec![replace_with(doc! { KEY => row::read(field) })],
            _ => self.target_keys(few.relation),
        };
        let fits = &doc! { "$lt" => list![bytes, MOST_BYTES / few.too_many.bound()] };
        let keys = doc! { "$addToSet" => if_else(fits, row::read(KEY), list![]) };
        stages.push(group(keys, if_else(fits, weight, few.too_many)));
        stages
    }
}

fn is_few(weight: impl Into<Value>, few: &FewKeys) -> Value {
    doc! { "$lt" => list![weight.into(), few.too_many] }
}
