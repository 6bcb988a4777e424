//! What an upsert takes from its filter: the fields that the filter sets equal to one value.
//!
//! This reads the filter as given. The server simplifies filters too, but not as the parser here does.

use super::paths::{into_document, set, split};
use super::refuse_overlap;
use crate::budget::Budget;
use crate::error::{Code, Error, Result, child};
use crate::filter::parse::operators;
use crate::judge::stored::holds_text;
use crate::path;
use crate::value::order::equal;
use crate::value::slots::Slots;
use crate::value::{Kind, Value};
use bson::{Bson, Document};

type Equality<'f> = (&'f str, Bson);

pub struct Equalities<'f> {
    slots: Slots<'f>,
    is_collated: bool,
    found: Vec<Equality<'f>>,
}

impl<'f> Equalities<'f> {
    pub fn new(slots: Slots<'f>, is_collated: bool) -> Self {
        Equalities { slots, is_collated, found: Vec::new() }
    }

    /// A replacement takes only `_id`.
    pub fn into_document(mut self, is_replacement: bool, budget: &Budget) -> Result<Document> {
        let fails = |field: &str, reason: &str| Code::InvalidQuery.at(&child("filter", field), reason);
        if is_replacement {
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

    pub fn add_filter(&mut self, filter: &'f Value) -> Result<()> {
        filter.as_doc().into_iter().flatten().try_for_each(|(key, condition)| self.add_clause(key, condition))
    }

    pub fn add_clause(&mut self, key: &'f str, condition: &'f Value) -> Result<()> {
        match (key, condition.as_array().unwrap_or_default()) {
            ("$and", parts) | ("$or", parts @ [_]) => parts.iter().try_for_each(|part| self.add_filter(part)),
            ("$or", parts) if self.may_collapse(parts)? => Err(needs_server("this $or")),
            _ if key.starts_with('$') => Ok(()),
            _ => self.add_field(key, condition),
        }
    }

    fn add_field(&mut self, field: &'f str, condition: &Value) -> Result<()> {
        let is_value = |value: &Value| !value.is_kind(Kind::Regex) && operators(value).is_none();
        if is_value(condition) {
            self.found.push((field, self.slots.resolve(condition)?));
        }
        for (operator, operand) in operators(condition).into_iter().flatten() {
            let items = operand.as_array().unwrap_or_default();
            let listed = || {
                self.slots.resolve_all(&Vec::from_iter(items.iter().filter(|item| is_value(item)).cloned()))
            };
            let values = match operator.as_str() {
                "$eq" => vec![self.slots.resolve(operand)?],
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
        if !are_equal && self.is_collated && values.iter().all(holds_text) {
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
            let mut own = Equalities::new(self.slots, self.is_collated);
            own.add_filter(branch)?;
            own.found.sort_by_key(|(field, _)| *field);
            has_equality |= !own.found.is_empty();
            lasting.extend((!may_be_false(branch)).then_some(own.found));
        }
        let is_alike = |(field, a): &Equality, (other, b): &Equality| {
            field == other && (equal(a, b) || (self.is_collated && holds_text(a)))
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
