//! The document that an upsert inserts when it finds none.

use super::operators::unless_final;
use super::trial::with_duplicate_key;
use crate::access::lookups::{Lookups, Step};
use crate::budget::Budget;
use crate::error::{Code, Error, Result};
use crate::filter::Filter;
use crate::judge::stored::{Stored, document_budget};
use crate::path;
use crate::protocol::{Doc, Phase, Wanted};
use crate::value::order::equal;
use crate::value::slots::read_documents;
use crate::value::{Value, doc, list};
use crate::write::update::upsert_filter::Equalities;
use crate::write::update::{Operation, Operator};
use crate::write::{Change, Write};
use bson::{Bson, Document};

impl Write<'_> {
    pub fn upserted(&self, lookups: &mut Lookups) -> Step<Document> {
        let mut worked_out = self.work_out_upsert();
        if let (Ok(start), Change::Pipeline(pipeline)) = (&mut worked_out, &self.change) {
            let id = start.get("_id").cloned();
            let result = pipeline.results(vec![std::mem::take(start)], lookups)?.pop();
            let result = Stored::new(result.ok_or_else(|| Error::internal("a pipeline gave no result"))?)?;
            let mut document = result.read_fields(result.names())?;
            if let Some(id) = id.as_ref().filter(|_| !document.contains_key("_id")) {
                document.insert("_id", id);
            }
            worked_out = with_valid_id(document, id);
        }
        match worked_out {
            Ok(document) => Ok(document),
            Err(error) => self.upserted_in_trial(unless_final(error, false)?, lookups),
        }
    }

    /// `error` is for where there can be no trial.
    fn upserted_in_trial(&self, error: Error, lookups: &mut Lookups) -> Step<Document> {
        // No `_id` lies above MaxKey, so the server inserts, and looks at no document.
        let matches_none = doc! { "_id" => doc! { "$gt" => &Bson::MaxKey } };
        let upsert = Doc(doc! { "$and" => list![self.given_filter(), matches_none] });
        let answers = lookups.ask(vec![Wanted::Upsert { upsert, without_trial: error.clone().into() }])?;
        let answer = read_documents(answers[0])?.pop();
        if self.phase == Phase::DuplicateKey {
            let known = self.known_part_of_upsert();
            return Ok(with_duplicate_key(known, &answer.unwrap_or_default(), |_| true).unwrap_or_default());
        }
        let mut inserted = answer.filter(|_| !self.is_invalid_upsert()).ok_or(error)?;
        // An `_id` that the server made up needs no permission, so it is left to JavaScript as usual.
        let names_id =
            |part: &Value| part.as_doc().into_iter().flatten().any(|(key, _)| path::root(key) == "_id");
        let sets_id = match &self.change {
            Change::Update(update) => update.operations.iter().any(|one| path::root(one.path) == "_id"),
            Change::Replace(fields) => fields.iter().any(|(name, _)| name == "_id"),
            _ => self.may_touch("_id"),
        };
        if !sets_id && !self.given_filter().contains(&names_id) {
            inserted.remove("_id");
        }
        Ok(inserted)
    }

    fn work_out_upsert(&self) -> Result<Document> {
        if self.is_invalid_upsert() {
            return Err(Code::InvalidQuery.at("filter.$expr", "the filter of an upsert cannot have $expr"));
        }
        let (mut equalities, budget) =
            (Equalities::new(self.slots, self.access.is_collated), document_budget());
        equalities.add_filter(self.given_filter())?;
        let start = equalities.into_document(matches!(self.change, Change::Replace(_)), &budget)?;
        let id = start.get("_id").cloned();
        with_valid_id(self.applied_to_new(start, &budget, |_| true)?, id)
    }

    /// What the new document has whatever the server decides: the filter's plain equalities, and the values that are set.
    fn known_part_of_upsert(&self) -> Document {
        let (mut equalities, budget) =
            (Equalities::new(self.slots, self.access.is_collated), document_budget());
        for (key, condition) in self.given_filter().as_doc().into_iter().flatten() {
            equalities.add_clause(key, condition).ok();
        }
        let is_replacement = matches!(self.change, Change::Replace(_));
        let start = equalities.into_document(is_replacement, &budget).unwrap_or_default();
        let is_set = |one: &&Operation| matches!(one.operator, Operator::Set | Operator::SetOnInsert);
        self.applied_to_new(start.clone(), &budget, is_set).unwrap_or(start)
    }

    /// Applies the replacement, or the `wanted` operations. A pipeline is left to the server.
    fn applied_to_new(
        &self,
        start: Document,
        budget: &Budget,
        wanted: fn(&&Operation) -> bool,
    ) -> Result<Document> {
        match &self.change {
            Change::Update(update) => {
                let operations: Vec<_> = update.operations.iter().filter(wanted).collect();
                self.applier(update, &Filter::TRUE, budget).apply(&start, &operations)
            }
            Change::Replace(fields) => {
                let field = |(name, value): &(String, Value)| Ok((name.clone(), self.slots.resolve(value)?));
                start.into_iter().map(Ok).chain(fields.iter().map(field)).collect()
            }
            Change::Pipeline(_) => Ok(start),
            Change::Delete => Err(Error::internal("a delete cannot upsert")),
        }
    }
}

/// `given` is the `_id` of the filter.
fn with_valid_id(document: Document, given: Option<Bson>) -> Result<Document> {
    if document.get("_id").is_some_and(|id| matches!(id, Bson::Array(_) | Bson::RegularExpression(_))) {
        return Err(Code::InvalidQuery.at("update", "an _id cannot be an array or a regular expression"));
    }
    if given.is_some_and(|id| !document.get("_id").is_some_and(|new| equal(new, &id))) {
        return Err(Code::InvalidQuery.at("update", "an upsert cannot change the _id that its filter gives"));
    }
    Ok(document)
}
