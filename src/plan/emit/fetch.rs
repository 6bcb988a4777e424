//! Gathers the user's key sets into one row, and fetches documents from there.

use super::Emitter;
use super::batch_probe::of_entries;
use super::key_array::{drop_repeats, key_count, partitions};
use super::key_sets::{joined_path, joining_row, key_set};
use super::rows::{Layout, Rows};
use super::stage::{
    each_of, join, join_stage, join_with, keep_if, match_if, regroup, replace_with, seed, unwind,
};
use crate::access::correlation::Correlation;
use crate::error::Result;
use crate::expression::keys::part_name;
use crate::expression::{all_of, bind, if_else, if_null, is_array, mapped, or_empty, size, united};
use crate::filter::Comparator;
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeyLookup, Plan};
use crate::plan::row::{
    self, BATCH, BOUND_VARIABLE, COMPLETE, DOCUMENT, FEW_KEYS_VARIABLE, FOUND, HAS_KEYS_VARIABLE, IDS,
    JOINED, KEY_LIST, KEY_SETS, KEY_SETS_VARIABLE, SWITCH_VARIABLE,
};
use crate::value::{Fields, Value, doc, list};
use std::cmp::Ordering;

/// The server serializes a variable, and reads through it for each document.
const MOST_PASSED_KEYS: i32 = 256;
const MOST_PASSED_BYTES: i32 = 64_000;

impl Emitter<'_> {
    pub(super) fn fetch(&self, fetch: &Fetch) -> Result<Rows> {
        let Fetch { collection, by, key_lookup, .. } = fetch;
        let mut stages = self.gather(fetch)?;
        // A document with keys in two partitions is fetched twice. That cannot happen by `_id`, and does no
        // harm where only keys are listed.
        let mut repeatable = None;
        let on = match by {
            FetchBy::GatheredRows(_) => None,
            FetchBy::Keys(by @ ByKeys { field: None, .. }) => {
                stages.extend(has_keys(by).map(keep_if));
                None
            }
            FetchBy::Keys(by @ ByKeys { field: Some(field), .. }) => {
                repeatable = Some(field).filter(|field| *field != "_id" && !fetch.documents.lists_keys());
                let order = repeatable.map_or(KeyLookup::Linear, |_| *key_lookup);
                stages.extend(partitions(keys_of(by), order, false));
                Some((KEY_LIST.to_owned(), field.as_str()))
            }
            FetchBy::Ids { paths, sort_can_fail } => {
                for (by, documents) in paths {
                    stages.extend(self.collect_ids(fetch, by, documents, *sort_can_fail)?);
                }
                stages.extend(partitions(row::read(IDS).into(), KeyLookup::Linear, false));
                Some((KEY_LIST.to_owned(), "_id"))
            }
            FetchBy::Join(local, foreign) => Some((joined_path(local), foreign.as_str())),
        };
        let on = on.as_ref().map(|(local, foreign)| (local.as_str(), *foreign));
        let Rows { stages: documents, are_counts, .. } = self.rows(&fetch.documents)?;
        if let FetchBy::GatheredRows(_) = by {
            let keyed = doc! { DOCUMENT => "$$ROOT", KEY_SETS => format!("$${KEY_SETS_VARIABLE}") };
            stages.extend(documents.into_iter().chain([replace_with(keyed)]));
        } else {
            let (variables, bounds) =
                if let FetchBy::Keys(by) = by { self.bounds(by) } else { Default::default() };
            stages.push(join_stage(collection, on, variables, Some([bounds, documents].concat()), DOCUMENT));
            stages.push(unwind(row::read(DOCUMENT)));
        }

        let sole = by.sole_relation();
        let looked_up = fetch.sets.iter().filter(|set| set.is_looked_up).map(|set| set.relation);
        let layout =
            Layout::Keyed { relations: looked_up.chain(sole).collect(), key_lookup: *key_lookup, sole };
        let mut rows = Rows { stages, layout, are_counts };
        let prefix = &rows.prefix();
        rows.extend(repeatable.map(|field| drop_repeats(prefix, field, *key_lookup)));
        rows.extend(self.drop_changed(fetch, prefix));
        Ok(rows)
    }

    /// Stages that drop a fetched document if it has a key that its key sets were not gathered for.
    fn drop_changed(&self, fetch: &Fetch, prefix: &str) -> Vec<Value> {
        let narrowed = fetch.sets.iter().filter(|set| set.is_rechecked);
        let mut tests: Vec<_> =
            narrowed.map(|set| self.was_asked(set.relation, prefix, fetch.key_lookup)).collect();
        let is_in_batch = |id| doc! { "$in" => list![self.own_keys(id, prefix), of_entries(&row::keys(id))] };
        let in_batch: Vec<Value> = fetch.rechecked().into_iter().map(is_in_batch).collect();
        if !in_batch.is_empty() {
            // The row has no batch if another step gave its keys.
            tests.push(if_else(row::read(BATCH), doc! { "$and" => in_batch }, true));
        }
        tests.into_iter().map(keep_if).collect()
    }

    /// Stages that give the row of the key sets. Each fast path gives such a row, which is replaced by that
    /// of the next step unless it is [`COMPLETE`].
    fn gather(&self, fetch: &Fetch) -> Result<Vec<Value>> {
        let Fetch { routing, few_keys, .. } = fetch;
        let Some(batch) = &fetch.batch else {
            let start = match fetch.by {
                // The enclosing join gathers them.
                FetchBy::GatheredRows(_) => return Ok(Vec::new()),
                FetchBy::Join(..) => joining_row(routing),
                _ => seed(routing),
            };
            return Ok([start, self.key_sets(fetch, (JOINED, row::read(JOINED).into()))?].concat());
        };
        let or_else = |step: Vec<Value>, next| {
            let otherwise = join_if(doc! { "$not" => row::read(COMPLETE) }, fetch, next);
            let either = if_null(doc! { "$first" => row::read(FOUND) }, "$$ROOT");
            [step, vec![otherwise, replace_with(either)]].concat()
        };
        let all_keys = self.key_sets(fetch, (COMPLETE, true.into()))?;
        let from_batch = or_else(self.batch_key_sets(fetch, batch)?, all_keys);
        let mut stages = match few_keys.is_empty() {
            true => seed(routing).into_iter().chain(from_batch).collect(),
            false => or_else(self.few_key_sets(few_keys, routing, |id| fetch.lookup_of(id))?, from_batch),
        };
        // The row stays incomplete only if the collection has been emptied meanwhile.
        stages.push(doc! { "$match" => doc! { COMPLETE => true } });
        Ok(stages)
    }

    /// Variables, and a first stage that reads them: the range that a correlation leaves for the documents that `by` finds.
    fn bounds(&self, by: &ByKeys) -> (Fields, Vec<Value>) {
        let [id] = by.relations[..] else { return Default::default() };
        let bounds = self.access.relation(id).correlation.iter().flat_map(Correlation::bounds);
        let bound = |(index, (field, order, part)): (usize, (&str, Comparator, &str))| {
            let variable = format!("{BOUND_VARIABLE}{index}");
            let end = if order.accepts(Ordering::Greater) { "$min" } else { "$max" };
            let test = doc! { order.operator() => list![row::read(field), format!("$${variable}")] };
            ((variable, doc! { end => format!("{}.{part}", key_set(id)) }), match_if(test))
        };
        bounds.enumerate().map(bound).unzip()
    }

    /// Stages that add the `_id`s of the documents that one access path finds, unless a batch probe has named them.
    fn collect_ids(
        &self,
        fetch: &Fetch,
        by: &ByKeys,
        documents: &Plan,
        sort_can_fail: bool,
    ) -> Result<Vec<Value>> {
        let (collection, follows_batch) = (&fetch.collection, fetch.batch.is_some());
        let mut finding = self.stages(documents)?;
        // In a view or a time series, `_id` can be missing. Null then joins to all that lack it.
        finding.push(doc! { "$project" => doc! { "_id" => if_null("$_id", Value::Null) } });
        let found_ids = format!("${FOUND}._id");
        let earlier = or_empty(row::read(IDS));
        let with_ids = |ids| {
            replace_with(doc! { KEY_SETS => row::read(KEY_SETS), BATCH => row::read(BATCH), IDS => ids })
        };
        let Some(field) = &by.field else {
            let has_no_batch = follows_batch.then(|| doc! { "$not" => row::read(BATCH) });
            let find = match all_of(has_no_batch.into_iter().chain(has_keys(by))) {
                Value::Bool(true) => join(collection, None, finding, FOUND),
                runs => join_if(runs, fetch, each_of(join(collection, None, finding, DOCUMENT))),
            };
            return Ok(vec![find, with_ids(doc! { "$setUnion" => list![earlier, found_ids] })]);
        };

        let on = Some((KEY_LIST, field.as_str()));
        let (mut variables, bounds) = self.bounds(by);
        finding.splice(..0, bounds);
        // The first field of a key can match far more than the whole key, as a tenant does for one team.
        // Testing the other fields here spares a probe for each of those documents.
        if let ([id], true) = (&by.relations[..], by.is_partial) {
            let (all, few) = (&key_set(*id), format!("$${FEW_KEYS_VARIABLE}"));
            let bytes = doc! { "$sum" => mapped(all, doc! { "$bsonSize" => "$$this" }) };
            let at_most = |amount, most| doc! { "$lte" => list![amount, most] };
            let are_few = all_of([at_most(size(all), MOST_PASSED_KEYS), at_most(bytes, MOST_PASSED_BYTES)]);
            variables.push((FEW_KEYS_VARIABLE.to_owned(), if_else(are_few, all, Value::Null)));
            let is_held = self.is_held(*id, "$$held".to_owned(), "", KeyLookup::Linear);
            // As a `$match`, it would run for each document of each plan that the server tries.
            let is_indexed = |stage: &&Value| stage.get("$match").or(stage.get("$sort")).is_some();
            let test = keep_if(if_else(is_array(&few), bind("held", or_empty(&few), is_held), true));
            finding.insert(finding.iter().take_while(is_indexed).count(), test);
        }
        if sort_can_fail {
            // With no keys, the row is kept by joining to a dummy key, whose documents must not be sorted.
            finding.insert(0, match_if(format!("$${HAS_KEYS_VARIABLE}").into()));
            variables.push((HAS_KEYS_VARIABLE.to_owned(), doc! { "$toBool" => key_count() }));
        }
        let find = join_stage(collection, on, variables, Some(finding), FOUND);
        let rejoin = regroup(&[KEY_SETS, BATCH, IDS], FOUND, if_else(key_count(), found_ids, list![]));
        let ids = united(earlier, row::read(FOUND));
        let keys = if follows_batch { if_else(row::read(BATCH), list![], keys_of(by)) } else { keys_of(by) };
        Ok([partitions(keys, KeyLookup::Linear, true), vec![find, rejoin, with_ids(ids)]].concat())
    }
}

/// A `$lookup` that runs `stages` on one row if this row passes `test`, and otherwise finds nothing.
///
/// A `$facet` could skip them for less. But a `$lookup` inside one may not read a time series, nor some server-side views.
fn join_if(test: Value, Fetch { collection, routing, .. }: &Fetch, stages: Vec<Value>) -> Value {
    let stages = [seed(routing), vec![keep_if(format!("$${SWITCH_VARIABLE}").into())], stages].concat();
    join_with(collection, None, (SWITCH_VARIABLE, test), stages, FOUND)
}

/// Nothing where no key is needed.
fn has_keys(by: &ByKeys) -> Option<Value> {
    (!by.is_whole_collection()).then(|| size(keys_of(by)))
}

fn keys_of(by: &ByKeys) -> Value {
    if let Some(id) = by.sole_relation() {
        return key_set(id).into();
    }
    let part = if by.is_partial && by.field.is_some() { format!(".{}", part_name(0)) } else { String::new() };
    doc! { "$setUnion" => by.relations.iter().map(|id| key_set(*id) + &part).collect::<Value>() }
}
