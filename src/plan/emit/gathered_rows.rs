//! A caller's join whose relations are decided once for all of its rows. The server parses a `$lookup`'s pipeline anew
//! for each row, so that must not have lookups of its own.

use super::Emitter;
use super::stage::{give_up_unless, join_with, keep_if, replace_with, unwind};
use crate::error::{Error, Result};
use crate::expression::{bind, flattened, if_else, mapped, size, values_at};
use crate::plan::node::{Fetch, FetchBy, Plan};
use crate::plan::row::{self, DOCUMENT, FOUND, JOINED, KEY_SETS, KEY_SETS_VARIABLE};
use crate::value::{Value, doc, list};

/// The server serializes the key sets for each row.
const MOST_KEY_BYTES: i32 = 128_000;

impl Emitter<'_> {
    /// `view` starts with `fetch`. `into` is a root field. `unwinding` is the operand of the `$unwind` that opens `into`, if one follows.
    pub(super) fn join_gathered_rows(
        &self,
        (fetch, view): (&Fetch, &Plan),
        local: &str,
        into: &str,
        unwinding: Option<&Value>,
    ) -> Result<Vec<Value>> {
        let FetchBy::GatheredRows(foreign) = &fetch.by else {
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
            doc! { "$set" => doc! { JOINED => joined } },
        ];
        let (local, variable) = (row::inside(DOCUMENT) + local, (KEY_SETS_VARIABLE, key_sets.into()));
        let mut joining = vec![
            give_up_unless(doc! { "$lte" => list![doc! { "$bsonSize" => key_sets }, MOST_KEY_BYTES] }),
            unwind(rows),
            join_with(&fetch.collection, Some((&local, foreign)), variable, self.stages(view)?, FOUND),
        ];
        // Next to its `$lookup`, it lifts the limit on what one row joins. The caller's own then finds no array.
        joining.extend(unwinding.map(|given| {
            let settings = given.as_doc().into_iter().flatten().filter(|(key, _)| key != "path").cloned();
            unwind(Value::object(settings.chain([("path".to_owned(), row::read(FOUND).into())])))
        }));
        joining.push(doc! { "$set" => doc! { row::inside(DOCUMENT) + into => row::read(FOUND) } });
        joining.push(replace_with(rows));
        Ok([gathering, self.key_sets(fetch, (DOCUMENT, rows.into()))?, joining].concat())
    }
}
