//! A pipeline under construction, and the form of the rows that leave it.
//!
//! While a plan needs fields of its own, a row is `{ d: document, r0: flag, ... }`. So no helper can
//! overwrite a field of the user's, or be overwritten by one.

use super::Output;
use super::masking::Views;
use super::window::Window;
use crate::filter::as_query::relation_flag;
use crate::filter::{Filter, RelationId};
use crate::value::{Fields, MAX_SAFE_INTEGER, Value, doc, list};
use std::collections::BTreeSet;

#[derive(Default)]
pub struct Rows {
    pub stages: Vec<Value>,
    pub is_wrapped: bool,
    /// The relations whose flags each row carries.
    pub flags: BTreeSet<RelationId>,
}

impl Rows {
    pub fn prefix(&self) -> &'static str {
        if self.is_wrapped { "d." } else { "" }
    }

    pub fn document(&self) -> &'static str {
        if self.is_wrapped { "$d" } else { "$$ROOT" }
    }

    pub fn keep(&mut self, filter: &Filter) {
        if *filter != Filter::TRUE {
            self.stages.push(doc! { "$match" => filter.to_query_under(self.prefix()) });
        }
    }

    pub fn window(&mut self, window: &Window) {
        self.stages.extend(window.stages(self.prefix()));
    }

    /// Adds helper fields, whose expressions are written for the rows as they are now.
    pub fn add(&mut self, mut fields: Fields) {
        if !self.is_wrapped {
            fields.insert(0, ("d".to_owned(), "$$ROOT".into()));
            self.stages.push(replace_with(Value::Doc(fields)));
        } else if !fields.is_empty() {
            self.stages.push(doc! { "$set" => Value::Doc(fields) });
        }
        self.is_wrapped = true;
    }

    /// The stages, ending in the stored documents.
    pub fn into_documents(mut self) -> Vec<Value> {
        if self.is_wrapped {
            self.stages.push(replace_with("$d"));
        }
        self.stages
    }

    pub(super) fn finish(mut self, views: &Views, output: &Output) -> Vec<Value> {
        match output {
            Output::Count => self.stages.push(sum(1)),
            Output::Documents if views.hides_nothing() => return self.into_documents(),
            Output::Documents => {
                let masked = views.expression(&mut self);
                self.stages.push(replace_with(masked));
            }
            Output::Facts { relations, with_view } => {
                let view = with_view.then(|| ("v".to_owned(), views.expression(&mut self)));
                let flags = relations
                    .iter()
                    .map(|id| (relation_flag(*id), format!("${}", relation_flag(*id)).into()));
                let fields = [("d".to_owned(), self.document().into())].into_iter().chain(flags).chain(view);
                self.stages.push(replace_with(Value::Doc(fields.collect())));
            }
        }
        self.stages
    }
}

pub fn replace_with(expression: impl Into<Value>) -> Value {
    doc! { "$replaceWith" => expression.into() }
}

/// A `$match` by an expression. Unlike `$match`, it does not serialize the fields that it reads.
pub fn keep_if(test: Value) -> Value {
    doc! { "$redact" => doc! { "$cond" => list![test, "$$KEEP", "$$PRUNE"] } }
}

/// One row, `{ n }`, that adds up `each` of every row.
pub fn sum(each: impl Into<Value>) -> Value {
    doc! { "$group" => doc! { "_id" => Value::Null, "n" => doc! { "$sum" => each.into() } } }
}

/// One empty row to look things up from, by a single index key. An empty collection gives none, and then
/// there is nothing to find. It is allowed in transactions and inside `$lookup`, unlike `$unionWith`.
pub fn seed() -> Vec<Value> {
    vec![
        doc! { "$sort" => doc! { "_id" => 1 } },
        doc! { "$limit" => 1 },
        doc! { "$project" => doc! { "_id" => 1 } },
    ]
}

/// One row, even from an empty collection. `$documents` would need a privilege on the whole database.
pub fn one_row() -> Vec<Value> {
    vec![
        doc! { "$match" => Filter::FALSE.to_query() },
        doc! { "$facet" => doc! { "none" => list![doc! { "$limit" => 1 }] } },
    ]
}

/// The optimizer moves a `$match` ahead of most stages, where it could fail on a hidden document and quote
/// it. It can never move one ahead of a `$limit`.
pub fn barrier() -> Value {
    doc! { "$limit" => MAX_SAFE_INTEGER }
}

/// A `$lookup`, by `(localField, foreignField)` where `on` gives them.
pub fn lookup(from: &str, on: Option<(&str, &str)>, pipeline: Vec<Value>, into: &str) -> Value {
    let fields =
        on.into_iter().flat_map(|(local, foreign)| [("localField", local), ("foreignField", foreign)]);
    let names = [("from", from)].into_iter().chain(fields).map(|(key, name)| (key.to_owned(), name.into()));
    let rest = [("pipeline".to_owned(), pipeline.into()), ("as".to_owned(), into.into())];
    doc! { "$lookup" => Value::Doc(names.chain(rest).collect()) }
}

/// The same `$lookup`, with a variable for its pipeline.
pub fn with_variable(lookup: Value, name: &str, value: Value) -> Value {
    let mut fields = lookup.get("$lookup").and_then(Value::as_doc).cloned().unwrap_or_default();
    fields.push(("let".to_owned(), doc! { name => value }));
    doc! { "$lookup" => Value::Doc(fields) }
}

/// The same documents, with `stages` run inside a `$lookup`.
///
/// MongoDB 6.0.5 crashes when it explains, with `executionStats`, a `$unionWith` whose own stages reshape
/// documents and then group or limit them. One level down, they do no harm.
pub fn enclosed(collection: &str, stages: Vec<Value>) -> Vec<Value> {
    if !stages.iter().any(|stage| stage.get("$replaceWith").is_some()) {
        return stages;
    }
    [seed(), vec![lookup(collection, None, stages, "d"), doc! { "$unwind" => "$d" }, replace_with("$d")]]
        .concat()
}
