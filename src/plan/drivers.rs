//! Splits a choice of documents into parts that an index can serve one at a time.

use crate::access::Access;
use crate::access::cases::{self, Case, first_match};
use crate::filter::{Filter, RelationId};

/// One way into the collection. Every document that it finds is chosen, and every chosen document is
/// found by some driver.
pub struct Driver<'a> {
    /// The relations whose keys it fetches by. With none, it goes by `filter` alone.
    pub relations: Vec<RelationId>,
    /// The `localField` that they share.
    pub local_path: Option<&'a str>,
    /// What else its documents pass. Any relation left in it turns documents away.
    pub filter: Filter,
}

impl Driver<'_> {
    /// The relation that holds for every document that it finds, if one does.
    pub fn certain(&self) -> Option<RelationId> {
        if let [only] = self.relations[..] { Some(only) } else { None }
    }

    pub fn finds(&self) -> Filter {
        let by_key = self.local_path.map(|_| Filter::or(self.relations.iter().copied().map(Filter::Related)));
        Filter::and(by_key.into_iter().chain([self.filter.clone()]))
    }
}

pub fn drivers<'a>(access: &'a Access, cases: &[Case]) -> Vec<Driver<'a>> {
    // A role that takes every document reads them all anyway.
    if cases.iter().any(Case::always_holds) {
        return vec![Driver { relations: Vec::new(), local_path: None, filter: cases::condition(cases) }];
    }
    let mut drivers: Vec<Driver> = Vec::new();
    let mut seen = Vec::new();
    for relation in cases.iter().filter(|case| case.admits()).map(|case| case.relation) {
        if seen.contains(&relation) {
            continue;
        }
        seen.push(relation);
        let filter = filter_for(cases, relation);
        let local_path = relation.map(|id| access.relation(id).config.local_path.as_str());
        match drivers.iter_mut().find(|driver| driver.local_path == local_path && driver.filter == filter) {
            Some(same) => same.relations.extend(relation),
            None => drivers.push(Driver { relations: relation.into_iter().collect(), local_path, filter }),
        }
    }
    drivers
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
