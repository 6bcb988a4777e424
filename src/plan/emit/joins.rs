//! The caller's joins that the server cannot match by itself.

use super::Emitter;
use super::key_sets::{joined_path, joining_row};
use super::stage::{each_of, give_up_unless, join, join_with, keep_if, match_if, replace_with, set, unwind};
use crate::error::{Error, Result};
use crate::expression::{any_of, bind, concatenated, flattened, if_else, mapped, size, values_at};
use crate::filter::Filter;
use crate::plan::node::{Fetch, FetchBy, Node, Plan};
use crate::plan::row::{self, DOCUMENT, FOUND, HIDING, JOINED, KEY_SETS, KEY_SETS_VARIABLE, SHOWING};
use crate::value::{Value, doc, list};

/// The server serializes the key sets for each row.
const MOST_KEY_BYTES: i32 = 128_000;

impl Emitter<'_> {
    /// Decides the relations once for all rows. The server parses a `$lookup`'s pipeline anew for each row, so that must not
    /// have lookups of its own. `into` is a root field.
    pub(super) fn join_gathered_rows(
        &self,
        view: &Plan,
        local: &str,
        into: &str,
        unwinding: Option<&Value>,
    ) -> Result<Vec<Value>> {
        let [Node::Fetch(fetch @ Fetch { by: FetchBy::GatheredRows(foreign), .. }), ..] = &view.nodes[..]
        else {
            return Err(Error::internal("a join's view does not start from its rows"));
        };
        let most = self.access.policy.thresholds.gathered_rows;
        let (rows, key_sets) = (&row::read(DOCUMENT), &row::read(KEY_SETS));
        // A row without a value joins to null.
        let values =
            bind("own", values_at("$row.", local), if_else(size("$$own"), "$$own", list![Value::Null]));
        let joined = flattened(list![], mapped(rows, bind("row", "$$this", values)));
        let gathering = vec![
            doc! { "$limit" => most + 1 },
            doc! { "$facet" => doc! { DOCUMENT => list![doc! { "$limit" => most + 1 }] } },
            give_up_unless(doc! { "$lte" => list![size(rows), most] }),
            keep_if(size(rows)),
            set(JOINED, joined),
        ];
        let (local, variable) = (row::inside(DOCUMENT) + local, (KEY_SETS_VARIABLE, key_sets.into()));
        let mut joining = vec![
            give_up_unless(doc! { "$lte" => list![doc! { "$bsonSize" => key_sets }, MOST_KEY_BYTES] }),
            unwind(rows),
            join_with(&fetch.collection, Some((&local, foreign)), variable, self.stages(view)?, FOUND),
        ];
        // An `$unwind` right after a `$lookup` lifts the size limit on what one row joins. The caller's own
        // `$unwind` then finds no array.
        joining.extend(unwinding.map(|given| {
            let settings = given.as_doc().into_iter().flatten().filter(|(key, _)| key != "path").cloned();
            unwind(Value::object(settings.chain([("path".to_owned(), row::read(FOUND).into())])))
        }));
        joining.push(set(row::inside(DOCUMENT) + into, row::read(FOUND)));
        joining.push(replace_with(rows));
        Ok([gathering, self.key_sets(fetch, (DOCUMENT, rows.into()))?, joining].concat())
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
        let has_null = doc! { "$in" => list![Value::Null, &values] };
        let is_null = any_of([has_null, doc! { "$eq" => list![values, list![]] }]);
        let each_hiding = each_of(join(collection, None, self.stages(hiding)?, DOCUMENT));
        let joining_null = [joining_row(&Filter::TRUE), vec![match_if(is_null)], each_hiding].concat();
        let both = vec![
            join(collection, Some((&local, foreign)), self.stages(showing)?, SHOWING),
            join(collection, None, joining_null, HIDING),
        ];
        let together = concatenated(row::read(SHOWING), row::read(HIDING));
        Ok([joining_row(&Filter::TRUE), both, each_of(replace_with(doc! { DOCUMENT => together }))].concat())
    }
}
