//! The document that an upsert inserts when it finds none.

use super::apply::{Applier, set};
use super::update::refuse_overlap;
use super::{Change, Write};
use crate::error::{Code, Error, Result, child};
use crate::filter::{Filter, Test};
use crate::value::Value;
use crate::value::order::equal;
use bson::{Bson, Document};

impl Write<'_> {
    pub fn upserted(&self) -> Result<Document> {
        let mut start = self.filter_equalities()?;
        let id = start.remove("_id");
        let with_id = |rest: Document| {
            id.iter().map(|id| ("_id".to_owned(), id.clone())).chain(rest).collect::<Document>()
        };
        let document = match &self.change {
            Change::Update(update) => {
                let applier = Applier { update, filter: &Filter::TRUE, slots: self.slots };
                applier.apply(&with_id(start), update.operations.iter())?
            }
            Change::Replace(fields) => {
                let field = |(name, value): &(String, Value)| Ok((name.clone(), self.slots.resolve(value)?));
                with_id(fields.iter().map(field).collect::<Result<_>>()?)
            }
            Change::Delete => return Err(Error::internal("a delete cannot upsert")),
        };
        if id.is_some_and(|id| !document.get("_id").is_some_and(|new| equal(new, &id))) {
            return Err(
                Code::InvalidQuery.at("update", "an upsert cannot change the _id that its filter gives")
            );
        }
        Ok(document)
    }

    /// The fields that the filter sets equal to one value.
    fn filter_equalities(&self) -> Result<Document> {
        let equalities = self.read.filter.conjuncts().iter().filter_map(|part| match part {
            Filter::Field(field, Test::All(values)) => Some((field, values.as_array()?)),
            Filter::Field(field, test) => Some((field, test.listed_values()?)),
            _ => None,
        });
        let mut equalities: Vec<_> = equalities.filter(|(_, values)| values.len() == 1).collect();
        equalities.sort_by_key(|(field, _)| *field);
        refuse_overlap(equalities.iter().map(|(field, _)| field.as_str()), "filter")?;
        let mut document = Bson::Document(Document::new());
        for (field, values) in equalities {
            set(&mut document, &field.split('.').collect::<Vec<_>>(), self.slots.resolve(&values[0])?)
                .map_err(|reason| Code::InvalidQuery.at(&child("filter", field), reason))?;
        }
        Ok(document.as_document().cloned().unwrap_or_default())
    }
}
