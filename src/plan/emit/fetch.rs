//! Finds documents from the row that has the key sets, or from the row of a caller's join.

use super::Emitter;
use super::key_sets::{joined_path, joining_row, key_set};
use super::partitions::{drop_repeats, key_count, partitions};
use super::rows::{Layout, Rows};
use super::stage::{each_of, join, join_if, join_with, keep_if, match_if, or_empty, replace_with, unwind};
use crate::error::Result;
use crate::expression::keys::part_name;
use crate::expression::{all_of, if_else, size, united, values_at};
use crate::plan::node::{ByKeys, CollectIds, Fetch, FetchBy, KeyLookup, Plan};
use crate::plan::row::{
    self, BATCH, DOCUMENT, FOUND, HAS_KEYS_VARIABLE, HIDING, IDS, KEY_LIST, KEY_SETS, SHOWING,
};
use crate::value::{Value, doc, list};

impl Emitter<'_> {
    pub(super) fn fetch(&self, rows: &mut Rows, fetch: &Fetch) -> Result<()> {
        let &Fetch { ref collection, ref by, ref documents, key_lookup, may_repeat } = fetch;
        let documents = self.rows(documents)?;
        let by_keys = if let FetchBy::Keys(by) = by { Some(by) } else { None };
        // A document can have a key in each of two partitions, but it has only one `_id`.
        let repeatable =
            by_keys.and_then(|by| by.field.as_deref()).filter(|field| *field != "_id" && !may_repeat);
        let order = repeatable.map_or(KeyLookup::Linear, |_| key_lookup);
        let find = |on: Option<(&str, &str)>| join(collection, on, documents.stages, DOCUMENT);
        let cut = |keys, finding| [partitions(keys, order, false), vec![finding]].concat();
        let stages = match by {
            FetchBy::Nothing => vec![find(None)],
            FetchBy::Keys(by @ ByKeys { field: None, .. }) => vec![keep_if(size(keys_of(by))), find(None)],
            FetchBy::Keys(by @ ByKeys { field: Some(field), .. }) => {
                cut(keys_of(by), find(Some((KEY_LIST, field))))
            }
            FetchBy::Ids => cut(row::read(IDS).into(), find(Some((KEY_LIST, "_id")))),
            FetchBy::Join(local, foreign) => vec![find(Some((&joined_path(local), foreign)))],
        };
        rows.reshape(stages, Layout::Keyed { key_lookup, sole: by_keys.and_then(ByKeys::sole_relation) });
        rows.are_counts = documents.are_counts;
        rows.push(unwind(row::read(DOCUMENT)));
        rows.extend(repeatable.map(|field| drop_repeats(&rows.prefix(), field, key_lookup)));
        Ok(())
    }

    pub(super) fn collect_ids(&self, collect: &CollectIds) -> Result<Vec<Value>> {
        let CollectIds { collection, by, documents, sort_can_fail, follows_batch } = collect;
        let mut finding = self.stages(documents)?;
        // In a view or a time series, `_id` can be missing. Null then joins to all that lack it.
        finding
            .push(doc! { "$project" => doc! { "_id" => doc! { "$ifNull" => list!["$_id", Value::Null] } } });
        let found_ids = row::read(&format!("{FOUND}._id"));
        let earlier = or_empty(row::read(IDS));
        let with_ids = |ids| {
            replace_with(doc! { KEY_SETS => row::read(KEY_SETS), BATCH => row::read(BATCH), IDS => ids })
        };
        let Some(by @ ByKeys { field: Some(field), .. }) = by else {
            let has_no_batch = follows_batch.then(|| doc! { "$not" => row::read(BATCH) });
            let find = match all_of(has_no_batch.into_iter().chain(by.as_ref().map(|by| size(keys_of(by))))) {
                Value::Bool(true) => join(collection, None, finding, FOUND),
                runs => join_if(runs, collection, each_of(join(collection, None, finding, DOCUMENT))),
            };
            return Ok(vec![find, with_ids(doc! { "$setUnion" => list![earlier, found_ids] })]);
        };

        let on = Some((KEY_LIST, field.as_str()));
        let find = if *sort_can_fail {
            // With no keys, the row is kept by joining to a stand-in, whose documents must not be sorted.
            finding.insert(0, match_if(format!("$${HAS_KEYS_VARIABLE}").into()));
            join_with(collection, on, (HAS_KEYS_VARIABLE, doc! { "$toBool" => key_count() }), finding, FOUND)
        } else {
            join(collection, on, finding, FOUND)
        };
        let rejoin = doc! { "$group" => doc! {
            "_id" => Value::Null,
            KEY_SETS => doc! { "$first" => row::read(KEY_SETS) },
            BATCH => doc! { "$first" => row::read(BATCH) },
            IDS => doc! { "$first" => row::read(IDS) },
            FOUND => doc! { "$push" => if_else(key_count(), found_ids, list![]) },
        } };
        let ids = united(earlier, row::read(FOUND));
        let keys = if *follows_batch { if_else(row::read(BATCH), list![], keys_of(by)) } else { keys_of(by) };
        Ok([partitions(keys, KeyLookup::Linear, true), vec![find, rejoin, with_ids(ids)]].concat())
    }

    pub(super) fn join_on_hidden(
        &self,
        collection: &str,
        (local, foreign): (&str, &str),
        showing: &Plan,
        hiding: &Plan,
    ) -> Result<Vec<Value>> {
        let local = joined_path(local);
        let values = values_at("", &local);
        let is_null = doc! { "$or" => list![doc! { "$in" => list![Value::Null, &values] }, doc! { "$eq" => list![values, list![]] }] };
        let each_hiding = each_of(join(collection, None, self.stages(hiding)?, DOCUMENT));
        let both = vec![
            join(collection, Some((&local, foreign)), self.stages(showing)?, SHOWING),
            join(collection, None, [joining_row(), vec![match_if(is_null)], each_hiding].concat(), HIDING),
        ];
        let together = doc! { "$concatArrays" => list![row::read(SHOWING), row::read(HIDING)] };
        Ok([joining_row(), both, each_of(replace_with(doc! { DOCUMENT => together }))].concat())
    }
}

fn keys_of(by: &ByKeys) -> Value {
    if let Some(id) = by.sole_relation() {
        return key_set(id).into();
    }
    let part = if by.is_partial { format!(".{}", part_name(0)) } else { String::new() };
    doc! { "$setUnion" => by.relations.iter().map(|id| key_set(*id) + &part).collect::<Value>() }
}
