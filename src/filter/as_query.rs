//! Writes the filter tree as a query document, which the server reads exactly as `find` would.

use super::{Comparator, Filter, RelationId, Test};
use crate::expression::reads::rebase;
use crate::value::{Fields, Kind, Value, doc, list};
use itertools::Itertools;

impl Filter {
    /// For a filter without relations.
    pub fn to_query(&self) -> Value {
        self.to_query_under("", &|_| Value::Undefined)
    }

    /// For a caller. Under `$and`, a condition that they add on the same field cannot replace this one.
    pub fn to_enclosed_query(&self) -> Value {
        if *self == Filter::TRUE {
            doc! {}
        } else {
            doc! { "$and" => list![self.to_query()] }
        }
    }

    /// The query for rows that hold the document under `prefix`, which is empty or ends with a dot. `related`
    /// gives the query for a relation.
    pub fn to_query_under(&self, prefix: &str, related: &dyn Fn(RelationId) -> Value) -> Value {
        self.query(prefix, related, false)
    }

    fn query(&self, prefix: &str, related: &dyn Fn(RelationId) -> Value, is_in_nor: bool) -> Value {
        let each = |parts: &[Filter], is_in_nor| {
            parts.iter().map(|part| part.query(prefix, related, is_in_nor)).collect::<Vec<_>>()
        };
        match self {
            Filter::Const(true) => doc! {},
            // Unlike `$expr: false`, this is answered from the index on every server version.
            Filter::Const(false) => doc! { "_id" => doc! { "$in" => list![] } },
            Filter::And(parts) => merge(each(parts, is_in_nor)),
            Filter::Or(parts) => doc! { "$or" => each(parts, is_in_nor) },
            Filter::Not(inner) => match &**inner {
                Filter::Or(parts) => doc! { "$nor" => each(parts, true) },
                other => doc! { "$nor" => list![other.query(prefix, related, true)] },
            },
            Filter::Field(path, Test::Compare(Comparator::Eq, value)) if is_plain(value) => {
                doc! { format!("{prefix}{path}") => value }
            }
            Filter::Field(path, test) => {
                doc! { format!("{prefix}{path}") => Value::Doc(test.to_operators()) }
            }
            // MongoDB 8.0 tries a multikey index for a negated comparison, and fails. It does not look into a `$not`.
            Filter::Fields(comparison) if is_in_nor => {
                let not = |test: Value| doc! { "$not" => list![test] };
                doc! { "$expr" => not(not(comparison.to_expression(prefix))) }
            }
            Filter::Fields(comparison) => doc! { "$expr" => comparison.to_expression(prefix) },
            Filter::Related(id) => related(*id),
            Filter::Opaque(opaque) if opaque.operator == "$expr" => {
                doc! { "$expr" => rebase(&opaque.operand, prefix) }
            }
            Filter::Opaque(opaque) => doc! { opaque.operator => &opaque.operand },
            // The wire refuses to carry this, so an unbound filter cannot reach the server.
            Filter::Comparison(_) | Filter::IfKnown(_) => Value::Undefined,
        }
    }
}

/// Whether the server reads `{ field: value }` as an equality.
fn is_plain(value: &Value) -> bool {
    !matches!(value, Value::Doc(_) | Value::Stored(_))
        && !value.is_kind(Kind::Regex)
        && !value.is_kind(Kind::Syntax)
}

/// One document where no key repeats, else `$and`.
fn merge(queries: Vec<Value>) -> Value {
    let mut keys = queries.iter().filter_map(Value::as_doc).flatten().map(|(key, _)| key);
    if queries.iter().any(|query| query.as_doc().is_none()) || !keys.all_unique() {
        return doc! { "$and" => queries };
    }
    let fields = |query| if let Value::Doc(fields) = query { fields } else { Vec::new() };
    Value::Doc(queries.into_iter().flat_map(fields).collect())
}

impl Test {
    pub fn operator(&self) -> &str {
        match self {
            Test::Compare(comparator, _) => comparator.operator(),
            Test::Ne(_) => "$ne",
            Test::In(_) => "$in",
            Test::Nin(_) => "$nin",
            Test::All(_) | Test::AllMatch(_) => "$all",
            Test::Size(_) => "$size",
            Test::Bits(bits, _) => bits.operator(),
            Test::Exists(_) => "$exists",
            Test::ElementWith(_) | Test::ElementIs(_) => "$elemMatch",
            Test::Not(_) => "$not",
            Test::Literal(test) => &test.operators[0].0,
            Test::Other(fields) => fields.first().map_or("", |(operator, _)| operator),
        }
    }

    pub fn to_operators(&self) -> Fields {
        let operand = match self {
            Test::Compare(_, value)
            | Test::Ne(value)
            | Test::In(value)
            | Test::Nin(value)
            | Test::All(value)
            | Test::Size(value)
            | Test::Bits(_, value)
            | Test::Exists(value) => value.clone(),
            Test::AllMatch(tests) => tests.iter().map(|test| Value::Doc(test.to_operators())).collect(),
            Test::ElementWith(filter) => filter.to_query(),
            Test::ElementIs(tests) | Test::Not(tests) => {
                Value::Doc(tests.iter().flat_map(Test::to_operators).collect())
            }
            Test::Literal(test) => return test.operators.clone(),
            Test::Other(fields) => return fields.clone(),
        };
        vec![(self.operator().to_owned(), operand)]
    }
}
