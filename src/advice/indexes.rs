//! The indexes that the plans need.

use crate::config::{Pair, Policy, Role};
use crate::filter::fields::How;
use crate::filter::{Filter, Test};
use crate::path::ANY;
use crate::protocol::{Doc, IndexAdvice};
use crate::value::Value;

struct Index<'a> {
    collection: &'a str,
    fields: Vec<String>,
    reason: String,
}

pub fn indexes(policy: &Policy) -> Vec<IndexAdvice> {
    let mut wanted = Vec::new();
    for collection in policy.collections.values() {
        collection.roles.iter().for_each(|role| wanted.extend(for_role(&collection.name, role)));
    }
    wanted.retain(|index| index.fields[0] != "_id");
    let is_redundant = |(position, index): &(usize, &Index)| {
        wanted.iter().enumerate().any(|(other_position, other)| {
            let is_preferred = other.fields.len() > index.fields.len() || other_position < *position;
            other.collection == index.collection && other.fields.starts_with(&index.fields) && is_preferred
        })
    };
    let entry = |(_, index): (usize, &Index)| {
        let key = Value::Doc(index.fields.iter().map(|field| (field.to_string(), 1.into())).collect());
        IndexAdvice { collection: index.collection.to_owned(), key: Doc(key), reason: index.reason.clone() }
    };
    wanted.iter().enumerate().filter(|index| !is_redundant(index)).map(entry).collect()
}

/// Each index has one field, or that and one which can be no array: an index on two arrays would make the server refuse writes.
fn for_role<'a>(collection: &'a str, role: &'a Role) -> Vec<Index<'a>> {
    let mut wanted = Vec::new();
    let mut want = |collection, fields, purpose: &str| {
        wanted.push(Index { collection, fields, reason: format!("{purpose}, for {} ({role})", role.at) })
    };
    if role.denial.is_none()
        && role.relations.iter().all(|relation| relation.pairs.is_empty() || relation.is_absent)
    {
        for field in index_fields(&role.filter) {
            want(collection, vec![field], "finds the documents that pass the filter");
        }
    }
    for relation in &role.relations {
        let covering = relation.target_path().filter(|key| *key == "_id").map(str::to_owned);
        for field in index_fields(&relation.target_filter) {
            let covering = covering.clone().filter(|_| !field.ends_with("$**"));
            let fields = [field].into_iter().chain(covering).collect();
            want(&relation.target, fields, "finds the targets that pass targetFilter");
        }
        if let Some(Pair { local, target }) = relation.pairs.first() {
            let range = relation.correlation.iter().flat_map(Filter::conjuncts).find_map(ranged_field);
            if !relation.is_absent {
                want(
                    collection,
                    [local.clone()].into_iter().chain(range).collect(),
                    "finds the documents by the user's keys",
                );
            }
            want(&relation.target, vec![target.clone()], "finds the targets of one document");
        }
        if let Some(parent) = &relation.parent_path {
            want(&relation.target, vec![parent.clone()], "finds the children of a target");
        }
    }
    wanted
}

/// The field of the document that a part of a correlation bounds.
fn ranged_field(part: &Filter) -> Option<String> {
    let Filter::IfKnown(parts) = part else { return None };
    let Filter::Fields(comparison) = &parts[1] else { return None };
    match (comparison.how, &comparison.left, &comparison.right) {
        (How::Order(_), Value::Outer(field), _) | (How::Order(_), _, Value::Outer(field)) => {
            Some(field.clone())
        }
        _ => None,
    }
}

/// Fields whose indexes together find every document that passes the filter. The server chooses among them.
fn index_fields(filter: &Filter) -> Vec<String> {
    match filter {
        Filter::Field(field, Test::ElementWith(inner)) => index_fields(&inner.under(field)),
        Filter::Field(field, _) => {
            vec![field.find(ANY).map_or(field.clone(), |key| format!("{}$**", &field[..key]))]
        }
        Filter::IfKnown(parts) => index_fields(&parts[1]),
        Filter::Fields(comparison)
            if matches!(comparison.how, How::Equal | How::Compare(_) | How::Order(_))
                && comparison.fields().count() == 1
                && ![&comparison.left, &comparison.right].into_iter().any(computes_on_field) =>
        {
            comparison.fields().map(str::to_owned).collect()
        }
        Filter::Or(branches) => branches.iter().flat_map(fields_for_branch).collect(),
        Filter::And(parts) => {
            let best = parts.iter().rev().max_by_key(|part| selectivity(part));
            best.map_or_else(Vec::new, index_fields).into_iter().chain(fields_for_ors(filter)).collect()
        }
        _ => Vec::new(),
    }
}

fn computes_on_field(operand: &Value) -> bool {
    matches!(operand, Value::Operation(..)) && operand.contains(&|part| matches!(part, Value::Field(_)))
}

/// One broad branch spoils the whole `$or`, so no guess is made between parts that look alike.
fn fields_for_branch(branch: &Filter) -> Vec<String> {
    let best = branch.conjuncts().iter().filter(|part| selectivity(part) == selectivity(branch));
    best.flat_map(index_fields).chain(fields_for_ors(branch)).collect()
}

/// For each `$or` that must hold, and that indexes can serve. What stands beside it may hold for most documents.
fn fields_for_ors(filter: &Filter) -> Vec<String> {
    match filter {
        Filter::Field(field, Test::ElementWith(inner)) => fields_for_ors(&inner.under(field)),
        Filter::And(parts) => parts.iter().flat_map(fields_for_ors).collect(),
        Filter::Or(_) if can_use_indexes(filter) => index_fields(filter),
        _ => Vec::new(),
    }
}

fn can_use_indexes(filter: &Filter) -> bool {
    match filter {
        // A branch that the payload decides is gone before the server sees it.
        Filter::Or(branches) => {
            branches.iter().all(|branch| branch.roots().is_empty() || can_use_indexes(branch))
        }
        Filter::And(parts) => parts.iter().any(can_use_indexes),
        other => !index_fields(other).is_empty(),
    }
}

/// A guess: an equality with the payload picks out one user's documents, and a negation picks out none.
fn selectivity(filter: &Filter) -> u8 {
    let has_placeholder = |value: &Value| value.contains(&|part| matches!(part, Value::Placeholder(_)));
    match filter {
        Filter::Field(field, Test::Compare(..) | Test::In(_)) if field.contains(ANY) => 5,
        Filter::Field(_, Test::Ne(_) | Test::Nin(_) | Test::Not(_) | Test::Exists(_) | Test::Size(_)) => 1,
        Filter::Field(_, test) => {
            let is_equality = test.listed_values().is_some() || matches!(test, Test::In(_) | Test::All(_));
            2 + u8::from(is_equality) + 2 * u8::from(has_placeholder(&Value::Doc(test.to_operators())))
        }
        Filter::IfKnown(parts) => selectivity(&parts[1]),
        Filter::Or(parts) => parts.iter().map(selectivity).min().unwrap_or(0),
        Filter::And(parts) => parts.iter().map(selectivity).max().unwrap_or(0),
        _ => 0,
    }
}
