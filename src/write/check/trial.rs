//! Takes from the server the results that the core's copy of the update operators cannot work out.
//!
//! JavaScript makes the write in a transaction and asks for the check again. It commits only if that passes.

use super::document_key::equal_to;
use super::row::{Row, without};
use super::transfer::assume_no_role;
use crate::access::lookups::{Lookups, Step};
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::judge::stored::{Stored, document_budget};
use crate::path;
use crate::plan::inline::keep_roots;
use crate::plan::row::UNINDEXED;
use crate::protocol::{Phase, Wanted};
use crate::value::doc;
use crate::value::order::{ValueMap, equal};
use crate::value::slots::{read_documents, split_documents};
use crate::write::update::paths::{into_document, set, split};
use crate::write::{Write, has_id_in};
use bson::{Bson, Document};

impl Write<'_> {
    /// For the rows that await a trial.
    pub(super) fn take_results(&self, rows: Vec<&mut Row>, lookups: &mut Lookups) -> Step<()> {
        let ids = has_id_in(rows.iter().map(|row| row.id()));
        let routing = rows.first().map(|first| kept_shard_key(first));
        let routing = routing.filter(|first| rows.iter().all(|row| kept_shard_key(row) == *first));
        let unresolved = rows.iter().flat_map(|row| &row.effect.unresolved).map(String::as_str);
        let shard_roots = self.shard_key.iter().map(|field| path::root(field));
        let results = vec![
            doc! { "$match" => Filter::and([ids, equal_to(&routing.unwrap_or_default())]).to_query() },
            keep_roots(unresolved.chain(shard_roots).chain([UNINDEXED])),
        ];
        let answer = lookups.ask(vec![Wanted::Results { results: results.into() }])?[0];
        if self.phase == Phase::DuplicateKey {
            let duplicate = read_documents(answer)?.pop().unwrap_or_default();
            rows.into_iter().for_each(|row| take_duplicate_key(row, &duplicate));
            return Ok(());
        }
        let read = |raw| {
            let stored = Stored::new(raw)?;
            Ok((stored.get("_id")?.unwrap_or(Bson::Null), (self.shard_key_of(&stored)?, raw)))
        };
        let results: ValueMap<_, _> =
            split_documents(answer)?.into_iter().map(read).collect::<Result<_>>()?;
        for row in rows {
            let kept = kept_shard_key(row);
            let mut found = results.get(row.id()).filter(|(key, _)| {
                kept.iter().all(|(field, value)| key.get(field).is_some_and(|other| equal(other, value)))
            });
            let (_, raw) = found.next().ok_or_else(|| Error::internal("a trial has lost a document"))?;
            if found.count() > 0 {
                let message = "only the server can work out this update, and its result cannot be told from another \
                    document with the same _id; set the new values outright";
                return Err(Code::UnsafeQuery.at("update", message).into());
            }
            row.effect.after = without(std::mem::take(&mut row.effect.after), &row.effect.unresolved);
            Stored::new(raw)?.read_into(&mut row.effect.after, &row.effect.unresolved)?;
        }
        Ok(())
    }
}

/// The values of the shard key that the write leaves alone.
fn kept_shard_key(Row { shard_key, effect, .. }: &Row) -> Document {
    shard_key.clone().into_iter().filter(|(field, _)| !effect.touched.contains(path::root(field))).collect()
}

/// A write that would be refused must not learn which keys another tenant has taken. So it is judged as the update
/// that sets the key outright: if the user may make that one, they could have had the same error from it.
fn take_duplicate_key(row: &mut Row, duplicate: &Document) {
    let after = std::mem::take(&mut row.effect.after);
    match with_duplicate_key(after, duplicate, |root| row.effect.unresolved.contains(root)) {
        Some(after) => row.effect.after = after,
        None if row.effect.affects_role => assume_no_role(row),
        None => {}
    }
}

/// The document, with the values of a duplicate key error in the `open` root fields. Nothing where they
/// cannot be put there.
pub fn with_duplicate_key(
    document: Document,
    error: &Document,
    open: impl Fn(&str) -> bool,
) -> Option<Document> {
    let (pattern, values) = (error.get_document("keyPattern").ok()?, error.get_document("keyValue").ok()?);
    let mut document = Bson::Document(document);
    for field in pattern.keys().filter(|field| open(path::root(field))) {
        let value = values.get(field)?.clone();
        set(&mut document, &split(field), value, &document_budget(), &|why| Error::internal(why)).ok()?;
    }
    Some(into_document(document))
}
