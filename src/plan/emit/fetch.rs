//! Finds documents from the row that has the key sets, or from the row of a caller's join.

use super::key_sets::{joined_path, joining_row, key_set};
use super::partitions::{drop_repeats, key_count, partitions};
use super::rows::{Layout, Rows};
use super::stage::{Join, keep_if, or_empty, replace_with, unwind};
use super::{Emitter, each_of, join_if};
use crate::error::Result;
use crate::expression::keys::part_name;
use crate::expression::{all_of, united, values_at};
use crate::plan::node::{ByKeys, Fetch, FetchBy, KeyLookup, Plan};
use crate::plan::row::{
    self, BATCH, DOCUMENT, FOUND, HAS_KEYS_VARIABLE, HIDING, IDS, KEY_LIST, KEY_SETS, SHOWING,
};
use crate::value::{Value, doc, list};

impl Emitter<'_> {
    pub(super) fn fetch(&self, rows: &mut Rows, fetch: &Fetch) -> Result<()> {
        let Fetch { collection, by, documents, lookup, may_repeat } = fetch;
        let lookup = *lookup;
        let documents = self.rows(documents)?;
        let by_keys = if let FetchBy::Keys(by) = by { Some(by) } else { None };
        // A document can have a key in each of two slices, but it has only one `_id`.
        let repeatable =
            by_keys.and_then(|by| by.field.as_deref()).filter(|field| *field != "_id" && !may_repeat);
        let (cutting, on) = match by {
            FetchBy::Nothing => (Vec::new(), None),
            FetchBy::Keys(by @ ByKeys { field: None, .. }) => {
                (vec![keep_if(doc! { "$size" => keys_of(by) })], None)
            }
            FetchBy::Keys(by @ ByKeys { field: Some(field), .. }) => (
                partitions(keys_of(by), repeatable.map_or(KeyLookup::Linear, |_| lookup), false),
                Some((KEY_LIST.to_owned(), field.as_str())),
            ),
            FetchBy::Ids => (
                partitions(row::read(IDS).into(), KeyLookup::Linear, false),
                Some((KEY_LIST.to_owned(), "_id")),
            ),
            FetchBy::Join { local, foreign } => (Vec::new(), Some((joined_path(local), foreign.as_str()))),
        };
        let on = on.as_ref().map(|(local, foreign)| (local.as_str(), *foreign));
        let layout = Layout::Keyed {
            lookup,
            sole: by_keys.and_then(ByKeys::sole_relation),
            of_groups: documents.layout == Layout::Groups,
        };
        let join = Join::new(collection, on, documents.stages, DOCUMENT).stage();
        rows.reshape(cutting.into_iter().chain([join, unwind(row::read(DOCUMENT))]), layout);
        let repeats = repeatable.map(|field| drop_repeats(&rows.prefix(), field, lookup));
        rows.stages.extend(repeats);
        Ok(())
    }

    pub(super) fn collect_ids(
        &self,
        collection: &str,
        by: Option<&ByKeys>,
        documents: &Plan,
        sort_can_fail: bool,
        unless_sifted: bool,
    ) -> Result<Vec<Value>> {
        let mut finding = self.stages(documents)?;
        // In a view or a time series, `_id` can be missing. Null then joins to all that lack it.
        finding
            .push(doc! { "$project" => doc! { "_id" => doc! { "$ifNull" => list!["$_id", Value::Null] } } });
        let found_ids = row::read(&format!("{FOUND}._id"));
        let earlier = or_empty(row::read(IDS));
        let with_ids = |ids| {
            replace_with(doc! { KEY_SETS => row::read(KEY_SETS), BATCH => row::read(BATCH), IDS => ids })
        };
        let Some((by, field)) = by.and_then(|by| Some((by, by.field.as_deref()?))) else {
            let find = |into| Join::new(collection, None, finding, into).stage();
            let is_unsifted = unless_sifted.then(|| doc! { "$not" => row::read(BATCH) });
            let find =
                match all_of(is_unsifted.into_iter().chain(by.map(|by| doc! { "$size" => keys_of(by) }))) {
                    Value::Bool(true) => find(FOUND),
                    runs => join_if(runs, collection, each_of(find(DOCUMENT))),
                };
            return Ok(vec![find, with_ids(doc! { "$setUnion" => list![earlier, found_ids] })]);
        };

        let join = |stages| Join::new(collection, Some((KEY_LIST, field)), stages, FOUND);
        let find = if sort_can_fail {
            // With no keys, the row is kept by joining to a stand-in, whose documents must not be sorted.
            let only_with_keys = doc! { "$match" => doc! { "$expr" => format!("$${HAS_KEYS_VARIABLE}") } };
            join([vec![only_with_keys], finding].concat())
                .with_variable(HAS_KEYS_VARIABLE, doc! { "$toBool" => key_count() })
        } else {
            join(finding)
        };
        let rejoin = doc! { "$group" => doc! {
            "_id" => Value::Null,
            KEY_SETS => doc! { "$first" => row::read(KEY_SETS) },
            BATCH => doc! { "$first" => row::read(BATCH) },
            IDS => doc! { "$first" => row::read(IDS) },
            FOUND => doc! { "$push" => doc! { "$cond" => list![key_count(), found_ids, list![]] } },
        } };
        let ids = united(earlier, row::read(FOUND).into());
        let keys = if unless_sifted {
            doc! { "$cond" => list![row::read(BATCH), list![], keys_of(by)] }
        } else {
            keys_of(by)
        };
        Ok([partitions(keys, KeyLookup::Linear, true), vec![find.stage(), rejoin, with_ids(ids)]].concat())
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
        let all_hiding = [
            joining_row(),
            vec![doc! { "$match" => doc! { "$expr" => is_null } }],
            each_of(Join::new(collection, None, self.stages(hiding)?, DOCUMENT).stage()),
        ];
        let both = vec![
            Join::new(collection, Some((&local, foreign)), self.stages(showing)?, SHOWING).stage(),
            Join::new(collection, None, all_hiding.concat(), HIDING).stage(),
        ];
        let together = doc! { "$concatArrays" => list![row::read(SHOWING), row::read(HIDING)] };
        Ok([joining_row(), both, each_of(replace_with(doc! { DOCUMENT => together }))].concat())
    }
}

fn keys_of(by: &ByKeys) -> Value {
    match by.sole_relation() {
        Some(id) => key_set(id).into(),
        None => {
            let part = if by.is_partial { format!(".{}", part_name(0)) } else { String::new() };
            doc! { "$setUnion" => by.relations.iter().map(|id| key_set(*id) + &part).collect::<Value>() }
        }
    }
}
