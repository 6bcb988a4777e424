//! Single stages and short runs of them, that know nothing of plans.

use crate::filter::Filter;
use crate::plan::row::{self, DOCUMENT};
use crate::value::{Fields, MAX_SAFE_INTEGER, Value, doc, list};
use itertools::chain;

pub fn replace_with(expression: impl Into<Value>) -> Value {
    doc! { "$replaceWith" => expression.into() }
}

pub fn unwind(path: impl Into<Value>) -> Value {
    doc! { "$unwind" => path.into() }
}

pub fn set(field: impl ToString, expression: impl Into<Value>) -> Value {
    doc! { "$set" => doc! { field => expression.into() } }
}

pub fn match_if(test: Value) -> Value {
    doc! { "$match" => doc! { "$expr" => test } }
}

/// The same. Unlike `$match`, it does not serialize the fields that it reads.
pub fn keep_if(test: Value) -> Value {
    doc! { "$redact" => doc! { "$cond" => list![test, "$$KEEP", "$$PRUNE"] } }
}

/// Fails a tentative pipeline, which the guard then replaces. The test must not be constant.
pub fn give_up_unless(test: Value) -> Value {
    const WORDS: &str = "rolepipe: the quick plan does not fit this read, which is now sent another way";
    keep_if(doc! { "$toInt" => doc! { "$cond" => list![test, "1", WORDS] } })
}

/// A field of the first document that a `$lookup` has put into `found`.
pub fn first(found: &str, field: &str) -> Value {
    doc! { "$first" => format!("${found}.{field}") }
}

pub fn only_ids() -> Value {
    doc! { "$project" => doc! { "_id" => 1 } }
}

/// Makes one row of all, which agree in the fields `shared`. It lists `each` of them `into` an array.
pub fn regroup(shared: &[&str], into: &str, each: Value) -> Value {
    let shared = shared.iter().map(|field| (*field, doc! { "$first" => row::read(field) }));
    let fields = chain!([("_id", Value::Null)], shared, [(into, doc! { "$push" => each })]);
    doc! { "$group" => Value::object(fields) }
}

/// One row to look things up from, by a single index key. An empty collection gives none, and then there is
/// nothing to find. It is allowed in transactions and inside `$lookup`, unlike `$unionWith`.
/// The same goes for the documents that pass `routing`.
pub fn seed(routing: &Filter) -> Vec<Value> {
    let first = match routing {
        Filter::Const(true) => doc! { "$sort" => doc! { "_id" => 1 } },
        _ => doc! { "$match" => routing.to_query() },
    };
    vec![first, doc! { "$limit" => 1 }, only_ids()]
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

/// The `localField` and `foreignField` of a `$lookup`.
type On<'a> = Option<(&'a str, &'a str)>;

pub fn join(from: &str, on: On, pipeline: Vec<Value>, into: &str) -> Value {
    join_stage(from, on, Fields::new(), Some(pipeline), into)
}

pub fn join_with(from: &str, on: On, variable: (&str, Value), pipeline: Vec<Value>, into: &str) -> Value {
    join_stage(from, on, vec![(variable.0.to_owned(), variable.1)], Some(pipeline), into)
}

pub fn join_stage(from: &str, on: On, variables: Fields, pipeline: Option<Vec<Value>>, into: &str) -> Value {
    let mut fields = vec![("from", Value::from(from))];
    if let Some((local, foreign)) = on {
        fields.extend([("localField", local.into()), ("foreignField", foreign.into())]);
    }
    fields.extend((!variables.is_empty()).then_some(("let", Value::Doc(variables))));
    fields.extend(pipeline.map(|stages| ("pipeline", stages.into())));
    fields.push(("as", into.into()));
    doc! { "$lookup" => Value::object(fields) }
}

/// Runs a stage that leaves an array in the row's document field, and gives each element as a row.
pub fn each_of(stage: Value) -> Vec<Value> {
    vec![stage, unwind(row::read(DOCUMENT)), replace_with(row::read(DOCUMENT))]
}
