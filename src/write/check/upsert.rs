//! The document that an upsert inserts when it finds none.

use super::operators::unless_final;
use super::trial::with_duplicate_key;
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
use crate::value::{Kind, Value, doc, list};
use crate::write::update::paths::{into_document, set, split};
use crate::write::update::{Operation, Operator, refuse_overlap};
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
        worked_out.or_else(|error| self.upserted_in_trial(unless_final(error, false)?, lookups))
    }

    /// Has the server insert it in a transaction. `error` is what the caller gets if there can be none.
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
        let (mut equalities, budget) = (Equalities { write: self, found: Vec::new() }, document_budget());
        equalities.add_filter(self.given_filter())?;
        let start = equalities.into_document(&budget)?;
        let id = start.get("_id").cloned();
        with_valid_id(self.applied_to_new(start, &budget, |_| true)?, id)
    }

    /// What the new document has whatever the server decides: the filter's plain equalities, and the values
    /// that are set.
    fn known_part_of_upsert(&self) -> Document {
        let (mut equalities, budget) = (Equalities { write: self, found: Vec::new() }, document_budget());
        for (key, condition) in self.given_filter().as_doc().into_iter().flatten() {
            equalities.add_clause(key, condition).ok();
        }
        let start = equalities.into_document(&budget).unwrap_or_default();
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

type Equality<'f> = (&'f str, Bson);

/// The fields that an upsert's filter sets equal to one value. They are read from the filter as given: the server
/// simplifies filters too, but not as the parser here does.
struct Equalities<'f> {
    write: &'f Write<'f>,
    found: Vec<Equality<'f>>,
}

impl<'f> Equalities<'f> {
    /// A replacement takes only `_id`.
    fn into_document(mut self, budget: &Budget) -> Result<Document> {
        let fails = |field: &str, reason: &str| Code::InvalidQuery.at(&child("filter", field), reason);
        if let Change::Replace(_) = self.write.change {
            self.found.retain(|(field, _)| path::root(field) == "_id");
            if let Some((field, _)) = self.found.iter().find(|(field, _)| *field != "_id") {
                return Err(fails(field, "a replacement needs the whole _id"));
            }
        }
        self.found.sort_by_key(|(field, _)| *field);
        refuse_overlap(self.found.iter().map(|(field, _)| *field), "filter")?;
        let mut document = Bson::Document(Document::new());
        for (field, value) in self.found {
            set(&mut document, &split(field), value, budget, &|reason| fails(field, reason))?;
        }
        Ok(into_document(document))
    }

    fn add_filter(&mut self, filter: &'f Value) -> Result<()> {
        filter.as_doc().into_iter().flatten().try_for_each(|(key, condition)| self.add_clause(key, condition))
    }

    fn add_clause(&mut self, key: &'f str, condition: &'f Value) -> Result<()> {
        match (key, condition.as_array().unwrap_or_default()) {
            ("$and", parts) | ("$or", parts @ [_]) => parts.iter().try_for_each(|part| self.add_filter(part)),
            ("$or", parts) if self.may_collapse(parts)? => Err(needs_server("this $or")),
            _ if key.starts_with('$') => Ok(()),
            _ => self.add_field(key, condition),
        }
    }

    fn add_field(&mut self, field: &'f str, condition: &Value) -> Result<()> {
        let is_value = |value: &Value| !value.is_kind(Kind::Regex) && operators(value).is_none();
        let slots = self.write.slots;
        if is_value(condition) {
            self.found.push((field, slots.resolve(condition)?));
        }
        for (operator, operand) in operators(condition).into_iter().flatten() {
            let items = operand.as_array().unwrap_or_default();
            let listed =
                || slots.resolve_all(&Vec::from_iter(items.iter().filter(|one| is_value(one)).cloned()));
            let values = match operator.as_str() {
                "$eq" => vec![slots.resolve(operand)?],
                "$all" if items.is_empty() => return Err(needs_server("an empty $all")),
                "$all" => listed()?,
                "$in" if items.iter().all(is_value) => Vec::from_iter(self.only_value(listed()?)?),
                _ => continue,
            };
            self.found.extend(values.into_iter().map(|value| (field, value)));
        }
        Ok(())
    }

    /// The first of the values, if they are all equal.
    fn only_value(&self, values: Vec<Bson>) -> Result<Option<Bson>> {
        let are_equal = values.windows(2).all(|pair| equal(&pair[0], &pair[1]));
        if !are_equal && self.write.access.is_collated && values.iter().all(holds_text) {
            return Err(needs_server("an $in of strings under a collation"));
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
            let mut own = Equalities { write: self.write, found: Vec::new() };
            own.add_filter(branch)?;
            own.found.sort_by_key(|(field, _)| *field);
            has_equality |= !own.found.is_empty();
            lasting.extend((!may_be_false(branch)).then_some(own.found));
        }
        let is_alike = |(field, a): &Equality, (other, b): &Equality| {
            field == other && (equal(a, b) || (self.write.access.is_collated && holds_text(a)))
        };
        let are_alike = |pair: &[Vec<Equality>]| {
            pair[0].len() == pair[1].len() && pair[0].iter().zip(&pair[1]).all(|(a, b)| is_alike(a, b))
        };
        Ok(has_equality && lasting.windows(2).all(are_alike))
    }
}

fn needs_server(part: &str) -> Error {
    let message =
        format!("what the server takes for the new document from a filter with {part} cannot be worked out");
    Code::UnknownOutcome.at("filter", message)
}
