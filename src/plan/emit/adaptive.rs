//! Runs the fast paths: one after another inside a pipeline, or one alone as a preflight.

use super::Emitter;
use super::batch_probe::{has_unprobed, of_entries};
use super::key_sets::key_set;
use super::stage::{first, join, join_if, keep_if, or_empty, replace_with, seed, unwind};
use crate::error::Result;
use crate::expression::{flattened, if_else};
use crate::filter::{Filter, RelationId};
use crate::plan::node::{BatchProbe, FastPathPlan, Fetch, FewKeys, Plan};
use crate::plan::row::{
    self, BATCH, COMPLETE, DOCUMENT, FOUND, GAVE_UP, ID, IDS, KEY_LIST, KEY_SETS, LISTS, UNPROBED,
};
use crate::value::{Value, doc, list};

impl Emitter<'_> {
    /// Each step gives a row of key sets. One that is not [`COMPLETE`] is replaced by that of the steps after it.
    pub(super) fn gather_adaptively(&self, fetch: &Fetch) -> Result<Vec<Value>> {
        let prepared = |id, keys| fetch.lookup_of(id).prepare(keys);
        let mut stages = self.key_sets(fetch, (COMPLETE, true.into()))?;
        for fast_path in fetch.fast_paths.iter().rev() {
            let own = match fast_path {
                FastPathPlan::FewKeys(few) => self.few_key_sets(few, &fetch.routing, prepared)?,
                FastPathPlan::BatchProbe(batch) => self.batch_key_sets(fetch, batch)?,
            };
            let otherwise = join_if(doc! { "$not" => row::read(COMPLETE) }, fetch, stages);
            let either = doc! { "$ifNull" => list![doc! { "$first" => row::read(FOUND) }, "$$ROOT"] };
            stages = [own, vec![otherwise, replace_with(either)]].concat();
        }
        // A batch probe is given its one row by the step before it.
        if let Some(FastPathPlan::BatchProbe(_)) = fetch.fast_paths.first() {
            stages.splice(..0, seed(&fetch.routing));
        }
        // The row stays incomplete only if the collection has been emptied meanwhile.
        stages.push(doc! { "$match" => doc! { COMPLETE => true } });
        Ok(stages)
    }

    fn few_key_sets(
        &self,
        sets: &[FewKeys],
        routing: &Filter,
        prepared: impl Fn(RelationId, Value) -> Value,
    ) -> Result<Vec<Value>> {
        let (mut stages, are_few, keys) = self.few_keys(sets, routing)?;
        let set = |(few, keys): (&FewKeys, Value)| (row::keys(few.relation), prepared(few.relation, keys));
        let complete = doc! { KEY_SETS => Value::object(sets.iter().zip(keys).map(set)), COMPLETE => true };
        stages.push(replace_with(if_else(doc! { "$and" => are_few }, complete, doc! { COMPLETE => false })));
        Ok(stages)
    }

    /// The row also names the documents that pass, and its sets have only the keys that those need.
    fn batch_key_sets(&self, fetch: &Fetch, batch: &BatchProbe) -> Result<Vec<Value>> {
        let found = |field: &str, inner: &str| or_empty(first(FOUND, &format!("{field}.{inner}")));
        let set =
            |id: RelationId| (row::keys(id), fetch.lookup_of(id).prepare(found(KEY_SETS, &row::keys(id))));
        let row = doc! {
            KEY_SETS => Value::object(batch.probes.iter().map(|(id, _)| set(*id))),
            IDS => doc! { "$setUnion" => list![found(BATCH, ID)] },
            BATCH => or_empty(first(FOUND, BATCH)),
            COMPLETE => doc! { "$not" => has_unprobed(found(BATCH, UNPROBED)) },
        };
        Ok(vec![join(&fetch.collection, None, self.batch_probe(batch)?, FOUND), replace_with(row)])
    }

    /// The keys of a single relation are read from its [`FewKeys::start`], with no `$lookup`.
    pub(super) fn preflight(
        &self,
        fast_path: &FastPathPlan,
        rechecked: &[RelationId],
        routing: &Filter,
    ) -> Result<Vec<Value>> {
        let (mut stages, row) = match fast_path {
            FastPathPlan::FewKeys(sets) => {
                let (stages, are_few, keys) = match &sets[..] {
                    [only] => self.few_keys_on_target(only)?,
                    several => self.few_keys(several, routing)?,
                };
                let lists =
                    are_few.into_iter().zip(keys).map(|(are_few, keys)| if_else(are_few, keys, false));
                (stages, doc! { LISTS => lists.collect::<Value>() })
            }
            FastPathPlan::BatchProbe(batch) => {
                let mut lists = vec![of_entries(ID)];
                lists.extend(batch.probes.iter().map(|(id, _)| key_set(*id).into()));
                lists.extend(rechecked.iter().map(|id| flattened(list![], of_entries(&row::keys(*id)))));
                (
                    self.batch_probe(batch)?,
                    if_else(has_unprobed(of_entries(UNPROBED)), doc! {}, doc! { LISTS => lists }),
                )
            }
        };
        stages.push(replace_with(row));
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
        let mut stages = self.few_key_sets(std::slice::from_ref(few), &Filter::TRUE, |_, keys| keys)?;
        stages.extend([
            // The stand-in key keeps the row. What it finds is replaced by the sentinel.
            replace_with(doc! { COMPLETE => is_complete, KEY_LIST => if_else(is_complete, key_set(few.relation), list![false]) }),
            doc! { "$match" => doc! { KEY_LIST => doc! { "$ne" => list![] } } },
            join(collection, Some(on), self.stages(documents)?, DOCUMENT),
            unwind(doc! { "path" => document, "preserveNullAndEmptyArrays" => true }),
            keep_if(doc! { "$or" => list![doc! { "$not" => is_complete }, document] }),
            replace_with(if_else(is_complete, document, doc! { GAVE_UP => true })),
        ]);
        Ok(stages)
    }
}
