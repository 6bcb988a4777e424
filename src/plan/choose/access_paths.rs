//! Splits a choice of documents into parts that an index can serve one at a time.

use crate::access::Access;
use crate::access::cases::{self, Case, first_match};
use crate::filter::{Filter, RelationId};
use crate::plan::node::ByKeys;

/// One way into the collection. Every document that it finds is chosen, and every chosen document is
/// found by some access path.
pub struct AccessPath {
    /// Without keys, it goes by `filter` alone.
    pub by: Option<ByKeys>,
    /// What else its documents pass. Any relation left in it turns documents away.
    pub filter: Filter,
}

impl AccessPath {
    pub fn relations(&self) -> impl Iterator<Item = RelationId> {
        self.by.iter().flat_map(|by| by.relations.iter().copied())
    }

    /// The relation that holds for every document that it finds, if one does.
    pub fn sole_relation(&self) -> Option<RelationId> {
        self.by.as_ref()?.sole_relation()
    }

    pub fn field(&self) -> Option<&str> {
        self.by.as_ref()?.field.as_deref()
    }

    pub fn has_key(&self) -> Filter {
        if self.by.is_some() { Filter::or(self.relations().map(Filter::Related)) } else { Filter::TRUE }
    }

    /// Holds for exactly its documents.
    pub fn finds(&self) -> Filter {
        Filter::and([self.has_key(), self.filter.clone()])
    }
}

pub fn access_paths(access: &Access, cases: &[Case]) -> Vec<AccessPath> {
    // A role that takes every document reads them all anyway.
    if cases.iter().any(Case::always_holds) {
        return vec![AccessPath { by: None, filter: cases::condition(cases) }];
    }
    let mut paths: Vec<AccessPath> = Vec::new();
    let mut seen = Vec::new();
    for relation in cases.iter().filter(|case| case.admits()).map(|case| case.relation) {
        if seen.contains(&relation) {
            continue;
        }
        seen.push(relation);
        let by = relation.map(|id| ByKeys::of(id, access.relation(id).config));
        let in_full = relation.filter(|_| by.as_ref().is_some_and(|by| by.is_partial)).map(Filter::Related);
        let path =
            AccessPath { by, filter: Filter::and([filter_for(cases, relation)].into_iter().chain(in_full)) };
        let way = |path: &AccessPath| path.by.as_ref().map(|by| (by.field.clone(), by.is_partial));
        let same = paths.iter_mut().find(|other| way(other) == way(&path) && other.filter == path.filter);
        match same.and_then(|same| same.by.as_mut()) {
            Some(shared) => shared.relations.extend(relation),
            None => paths.push(path),
        }
    }
    paths
}

/// What the cases with this relation ask of a document, once the relation holds.
fn filter_for(cases: &[Case], relation: Option<RelationId>) -> Filter {
    let is_own = |case: &Case| case.relation == relation;
    // Another case matters only where it could turn away what these would admit.
    let is_as_generous = |other: &Case| {
        other.then == Filter::TRUE
            || cases.iter().filter(|c| is_own(c) && c.admits()).all(|own| own.then == other.then)
    };
    first_match(cases.iter().filter_map(|case| match case {
        _ if is_own(case) => Some((case.when.clone(), case.then.clone())),
        _ if is_as_generous(case) => None,
        _ => Some((case.holds(), Filter::FALSE)),
    }))
}
