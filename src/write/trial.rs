//! Takes the results that our copy of the update operators is in doubt about from the server.
//!
//! JavaScript makes the write in a transaction and asks for the check again. It commits only if that passes.

use super::Write;
use super::effect::Row;
use super::places::set;
use super::transfer::assume_no_role;
use crate::access::lookups::{Lookups, Step};
use crate::error::{Error, Result};
use crate::judge::stored::{Stored, document_budget};
use crate::path;
use crate::protocol::{Phase, Wanted};
use crate::value::order::compare;
use crate::value::slots::{read_documents, split_documents};
use crate::value::{Value, doc};
use bson::{Bson, Document};
use std::collections::BTreeSet;

impl Write<'_> {
    pub(super) fn is_after_trial(&self) -> bool {
        matches!(self.phase, Phase::Written | Phase::DuplicateKey)
    }

    /// For the rows that await a trial.
    pub(super) fn take_results(&self, rows: &mut [&mut Row], lookups: &mut Lookups) -> Step<()> {
        let ids: Value = rows.iter().map(|row| Value::from(row.id())).collect();
        let roots: BTreeSet<&str> =
            rows.iter().flat_map(|row| row.effect.doubtful_roots()).chain(["_id"]).collect();
        let results = vec![
            doc! { "$match" => doc! { "_id" => doc! { "$in" => ids } } },
            doc! { "$project" => Value::object(roots.into_iter().map(|root| (root, 1.into()))) },
        ];
        let answer = lookups.ask(vec![Wanted::Results { results: results.into() }])?[0];
        if self.phase == Phase::DuplicateKey {
            let duplicate = read_documents(answer)?.pop().unwrap_or_default();
            rows.iter_mut().for_each(|row| self.take_clash(row, &duplicate));
            return Ok(());
        }
        let mut results = Vec::new();
        for raw in split_documents(answer)? {
            results.push((Stored::new(raw)?.get("_id")?.unwrap_or(Bson::Null), raw));
        }
        results.sort_by(|(a, _), (b, _)| compare(a, b));
        for row in rows {
            let found = results.binary_search_by(|(other, _)| compare(other, row.id()));
            let found = found.map_err(|_| Error::internal("a trial has lost a document"))?;
            take_result(row, &Stored::new(results[found].1)?)?;
        }
        Ok(())
    }

    /// A write that would be refused must not learn which keys another tenant has taken. So it is judged as the update
    /// that sets the key outright: if the user may make that one, they could have had the same error from it.
    fn take_clash(&self, row: &mut Row, duplicate: &Document) {
        let doubtful: BTreeSet<String> = row.effect.doubtful_roots().map(str::to_owned).collect();
        match with_key(std::mem::take(&mut row.effect.after), duplicate, &|root| doubtful.contains(root)) {
            Some(after) => row.effect.after = after,
            None if row.effect.affects_role() => assume_no_role(row),
            None => {}
        }
    }
}

fn take_result(row: &mut Row, result: &Stored) -> Result<()> {
    let doubtful: BTreeSet<String> = row.effect.doubtful_roots().map(str::to_owned).collect();
    let known =
        std::mem::take(&mut row.effect.after).into_iter().filter(|(root, _)| !doubtful.contains(root));
    row.effect.after = known.collect();
    result.read_into(&mut row.effect.after, doubtful.iter().map(String::as_str))
}

/// The document, with a duplicate key's values in the root fields that are `open`. Nothing where they cannot be put there.
pub(super) fn with_key(
    document: Document,
    duplicate: &Document,
    open: &dyn Fn(&str) -> bool,
) -> Option<Document> {
    let (pattern, values) =
        (duplicate.get_document("keyPattern").ok()?, duplicate.get_document("keyValue").ok()?);
    let mut document = Bson::Document(document);
    for field in pattern.keys().filter(|field| open(path::root(field))) {
        let parts: Vec<&str> = field.split('.').collect();
        set(&mut document, &parts, values.get(field)?.clone(), &document_budget(), &|why| {
            Error::internal(why)
        })
        .ok()?;
    }
    if let Bson::Document(document) = document { Some(document) } else { None }
}
