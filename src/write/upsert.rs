//! The document that an upsert inserts when it finds none.

use super::effect::as_doubt;
use super::pipeline::Pipeline;
use super::places::set;
use super::trial::with_key;
use super::update::{Operation, Operator, refuse_overlap};
use super::{Change, Write};
use crate::access::lookups::{Lookups, Step};
use crate::budget::Budget;
use crate::error::{Code, Error, Result, child};
use crate::filter::Filter;
use crate::filter::parse::operators;
use crate::judge::stored::{Stored, document_budget, holds_text};
use crate::path;
use crate::protocol::{Doc, Phase, Wanted};
use crate::value::order::equal;
use crate::value::slots::read_documents;
use crate::value::{Fields, Kind, Value, doc, list};
use bson::{Bson, Document};

type Equality<'f> = (&'f str, Bson);

impl Write<'_> {
    pub fn upserted(&self, lookups: &mut Lookups) -> Step<Document> {
        let doubt = match (self.work_out_upsert(), &self.change) {
            (Ok(start), Change::Pipeline(pipeline)) => {
                match self.evaluated_upsert(pipeline, start, lookups)? {
                    Ok(document) => return Ok(document),
                    Err(error) => error,
                }
            }
            (Ok(document), _) => return Ok(document),
            (Err(error), _) => as_doubt(error, false)?,
        };
        // No `_id` lies above MaxKey, so the server inserts, and looks at no document.
        let matches_none = doc! { "_id" => doc! { "$gt" => &Bson::MaxKey } };
        let upsert = Doc(doc! { "$and" => list![self.given_filter, matches_none] });
        let answers = lookups.ask(vec![Wanted::Upsert { upsert, without_trial: doubt.clone().into() }])?;
        if self.phase == Phase::DuplicateKey {
            let duplicate = read_documents(answers[0])?.pop().unwrap_or_default();
            return Ok(with_key(self.known_part_of_upsert(), &duplicate, &|_| true).unwrap_or_default());
        }
        let inserted = read_documents(answers[0])?.pop().filter(|_| !self.is_invalid_upsert());
        let mut inserted = inserted.ok_or(doubt)?;
        // An `_id` that the server made up needs no permission, so it is left to JavaScript as usual.
        let names_id =
            |part: &Value| part.as_doc().into_iter().flatten().any(|(key, _)| path::root(key) == "_id");
        let sets_id = match &self.change {
            Change::Update(update) => {
                update.operations.iter().any(|operation| path::root(operation.path) == "_id")
            }
            Change::Replace(fields) => fields.iter().any(|(name, _)| name == "_id"),
            Change::Pipeline(pipeline) => pipeline.named.as_ref().is_none_or(|named| named.contains("_id")),
            Change::Delete => false,
        };
        if !sets_id && !self.given_filter.contains(&names_id) {
            inserted.remove("_id");
        }
        Ok(inserted)
    }

    /// The server refuses it, even where a document matches.
    pub(super) fn is_invalid_upsert(&self) -> bool {
        self.request.is_upsert() && self.given_filter.contains(&|part| part.get("$expr").is_some())
    }

    fn work_out_upsert(&self) -> Result<Document> {
        if self.is_invalid_upsert() {
            return Err(Code::InvalidQuery.at("filter.$expr", "the filter of an upsert cannot have $expr"));
        }
        let budget = document_budget();
        let mut equalities = Vec::new();
        self.find_equalities(self.given_filter, &mut equalities)?;
        let start = self.filter_document(equalities, &budget)?;
        let id = start.get("_id").cloned();
        let document = match &self.change {
            Change::Update(update) => {
                let operations: Vec<_> = update.operations.iter().collect();
                self.applier(update, &Filter::TRUE, &budget).apply(&start, &operations)?
            }
            Change::Replace(fields) => self.replaced_upsert(start, fields)?,
            Change::Pipeline(_) => start,
            Change::Delete => return Err(Error::internal("a delete cannot upsert")),
        };
        with_valid_id(document, id)
    }

    /// The inner error is for a result that the server would not insert.
    fn evaluated_upsert(
        &self,
        pipeline: &Pipeline,
        start: Document,
        lookups: &mut Lookups,
    ) -> Step<Result<Document>> {
        let id = start.get("_id").cloned();
        let result = pipeline.results(vec![start], lookups)?.pop();
        let result = Stored::new(result.ok_or_else(|| Error::internal("a pipeline gave no result"))?)?;
        let mut document = Document::new();
        result.read_into(&mut document, result.names.iter().copied())?;
        if let Some(id) = id.as_ref().filter(|_| !document.contains_key("_id")) {
            document.insert("_id", id);
        }
        Ok(with_valid_id(document, id))
    }

    /// What the new document has whatever the doubt: the filter's plain equalities, and the values that are set.
    fn known_part_of_upsert(&self) -> Document {
        let mut equalities = Vec::new();
        for (key, condition) in self.given_filter.as_doc().into_iter().flatten() {
            self.clause_equalities(key, condition, &mut equalities).ok();
        }
        let budget = document_budget();
        let start = self.filter_document(equalities, &budget).unwrap_or_default();
        let known = match &self.change {
            Change::Update(update) => {
                let is_set = |o: &&Operation| matches!(o.operator, Operator::Set | Operator::SetOnInsert);
                let operations: Vec<_> = update.operations.iter().filter(is_set).collect();
                self.applier(update, &Filter::TRUE, &budget).apply(&start, &operations).ok()
            }
            Change::Replace(fields) => self.replaced_upsert(start.clone(), fields).ok(),
            _ => None,
        };
        known.unwrap_or(start)
    }

    fn replaced_upsert(&self, start: Document, fields: &Fields) -> Result<Document> {
        let field = |(name, value): &(String, Value)| Ok((name.clone(), self.slots.resolve(value)?));
        start.into_iter().map(Ok).chain(fields.iter().map(field)).collect()
    }

    /// The fields that the filter sets equal to one value. A replacement takes only `_id` from it.
    fn filter_document(&self, mut equalities: Vec<Equality>, budget: &Budget) -> Result<Document> {
        if matches!(self.change, Change::Replace(_)) {
            equalities.retain(|(field, _)| path::root(field) == "_id");
            if let Some((field, _)) = equalities.iter().find(|(field, _)| *field != "_id") {
                return Err(
                    Code::InvalidQuery.at(&child("filter", field), "a replacement needs the whole _id")
                );
            }
        }
        equalities.sort_by_key(|(field, _)| *field);
        refuse_overlap(equalities.iter().map(|(field, _)| *field), "filter")?;
        let mut document = Bson::Document(Document::new());
        for (field, value) in equalities {
            let fails = |reason: &str| Code::InvalidQuery.at(&child("filter", field), reason);
            set(&mut document, &field.split('.').collect::<Vec<_>>(), value, budget, &fails)?;
        }
        Ok(if let Bson::Document(document) = document { document } else { Document::new() })
    }

    /// It reads the filter as given. The server simplifies filters too, but not as the parser here does.
    fn find_equalities<'f>(&self, filter: &'f Value, found: &mut Vec<Equality<'f>>) -> Result<()> {
        let mut clauses = filter.as_doc().into_iter().flatten();
        clauses.try_for_each(|(key, condition)| self.clause_equalities(key, condition, found))
    }

    fn clause_equalities<'f>(
        &self,
        key: &'f str,
        condition: &'f Value,
        found: &mut Vec<Equality<'f>>,
    ) -> Result<()> {
        match (key, condition.as_array().unwrap_or_default()) {
            ("$and", parts) | ("$or", parts @ [_]) => {
                parts.iter().try_for_each(|part| self.find_equalities(part, found))
            }
            ("$or", parts) if self.may_collapse(parts)? => Err(is_unknown("this $or")),
            _ if key.starts_with('$') => Ok(()),
            _ => self.field_equalities(key, condition, found),
        }
    }

    fn field_equalities<'f>(
        &self,
        field: &'f str,
        condition: &Value,
        found: &mut Vec<Equality<'f>>,
    ) -> Result<()> {
        let is_value = |value: &&Value| !value.is_kind(Kind::Regex) && operators(value).is_none();
        if is_value(&condition) {
            found.push((field, self.slots.resolve(condition)?));
        }
        for (operator, operand) in operators(condition).into_iter().flatten() {
            let items = operand.as_array().unwrap_or_default();
            let listed =
                || self.slots.resolve_all(&items.iter().filter(is_value).cloned().collect::<Vec<_>>());
            let values = match operator.as_str() {
                "$eq" => vec![self.slots.resolve(operand)?],
                "$all" if items.is_empty() => return Err(is_unknown("an empty $all")),
                "$all" => listed()?,
                "$in" if items.iter().all(|item| is_value(&item)) => {
                    self.only_value(listed()?)?.into_iter().collect()
                }
                _ => continue,
            };
            found.extend(values.into_iter().map(|value| (field, value)));
        }
        Ok(())
    }

    /// The first of the values, if they are all equal.
    fn only_value(&self, values: Vec<Bson>) -> Result<Option<Bson>> {
        let are_equal = values.windows(2).all(|pair| equal(&pair[0], &pair[1]));
        if !are_equal && self.access.is_collated && values.iter().all(holds_text) {
            return Err(is_unknown("an $in of strings under a collation"));
        }
        Ok(values.into_iter().next().filter(|_| are_equal))
    }

    /// Whether the server might reduce an `$or` to one branch: it merges equal ones, and drops one that
    /// it knows to be false. Two branches with different equalities always stay.
    fn may_collapse(&self, branches: &[Value]) -> Result<bool> {
        let is_empty_list = |part: &Value| part.as_array().is_some_and(<[Value]>::is_empty);
        let may_be_false =
            |branch: &Value| branch.contains(&|part| is_empty_list(part) || part.get("$nor").is_some());
        let mut lasting = Vec::new();
        let mut has_equality = false;
        for branch in branches {
            let mut found = Vec::new();
            self.find_equalities(branch, &mut found)?;
            found.sort_by_key(|(field, _)| *field);
            has_equality |= !found.is_empty();
            lasting.extend((!may_be_false(branch)).then_some(found));
        }
        let is_alike = |(field, a): &Equality, (other, b): &Equality| {
            field == other && (equal(a, b) || (self.access.is_collated && holds_text(a)))
        };
        let are_alike = |pair: &[Vec<Equality>]| {
            pair[0].len() == pair[1].len() && pair[0].iter().zip(&pair[1]).all(|(a, b)| is_alike(a, b))
        };
        Ok(has_equality && lasting.windows(2).all(are_alike))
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

fn is_unknown(part: &str) -> Error {
    let message =
        format!("what the server takes for the new document from a filter with {part} cannot be worked out");
    Code::UnknownOutcome.at("filter", message)
}
