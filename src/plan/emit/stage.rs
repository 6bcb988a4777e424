//! Single stages, and short runs of them, that know nothing of plans.

use crate::filter::Filter;
use crate::value::{Fields, MAX_SAFE_INTEGER, Value, doc, list};

pub fn replace_with(expression: impl Into<Value>) -> Value {
    doc! { "$replaceWith" => expression.into() }
}

pub fn unwind(path: impl Into<Value>) -> Value {
    doc! { "$unwind" => path.into() }
}

/// A `$match` by an expression. Unlike `$match`, it does not serialize the fields that it reads.
pub fn keep_if(test: Value) -> Value {
    doc! { "$redact" => doc! { "$cond" => list![test, "$$KEEP", "$$PRUNE"] } }
}

/// A field of the first document that a `$lookup` has put into `found`.
pub fn first(found: &str, field: &str) -> Value {
    doc! { "$first" => format!("${found}.{field}") }
}

pub fn or_empty(array: impl Into<Value>) -> Value {
    doc! { "$ifNull" => list![array.into(), list![]] }
}

pub fn only_ids() -> Value {
    doc! { "$project" => doc! { "_id" => 1 } }
}

/// One row to look things up from, by a single index key. An empty collection gives none, and then there is
/// nothing to find. It is allowed in transactions and inside `$lookup`, unlike `$unionWith`.
pub fn seed() -> Vec<Value> {
    vec![doc! { "$sort" => doc! { "_id" => 1 } }, doc! { "$limit" => 1 }, only_ids()]
}

/// One row, even from an empty collection. `$documents` would need a privilege on the whole database.
pub fn one_row() -> Vec<Value> {
    vec![
        doc! { "$match" => Filter::FALSE.to_query() },
        doc! { "$facet" => doc! { "none" => list![doc! { "$limit" => 1 }] } },
    ]
}

/// The optimizer moves a `$match` ahead of most stages. It can never move one ahead of a `$limit`.
pub fn barrier() -> Value {
    doc! { "$limit" => MAX_SAFE_INTEGER }
}

/// The optimizer copies only plain tests of fields ahead of a `$redact`. Those cannot fail, and stop at a mask.
pub fn barrier_without_limit() -> Value {
    doc! { "$redact" => "$$KEEP" }
}

/// A `$lookup` stage.
pub struct Join<'a> {
    pub from: &'a str,
    /// `localField` and `foreignField`.
    pub on: Option<(&'a str, &'a str)>,
    pub variables: Fields,
    pub pipeline: Option<Vec<Value>>,
    pub into: &'a str,
}

impl<'a> Join<'a> {
    pub fn new(from: &'a str, on: Option<(&'a str, &'a str)>, pipeline: Vec<Value>, into: &'a str) -> Self {
        Join { from, on, variables: Fields::new(), pipeline: Some(pipeline), into }
    }

    pub fn with_variable(mut self, name: &str, value: impl Into<Value>) -> Self {
        self.variables.push((name.to_owned(), value.into()));
        self
    }

    pub fn stage(self) -> Value {
        let mut fields = vec![("from", Value::from(self.from))];
        fields.extend(
            self.on.into_iter().flat_map(|(local, foreign)| {
                [("localField", local.into()), ("foreignField", foreign.into())]
            }),
        );
        fields.extend((!self.variables.is_empty()).then_some(("let", Value::Doc(self.variables))));
        fields.extend(self.pipeline.map(|stages| ("pipeline", stages.into())));
        fields.push(("as", self.into.into()));
        doc! { "$lookup" => Value::object(fields) }
    }
}
