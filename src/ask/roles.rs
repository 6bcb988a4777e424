//! For which users each role holds on a document, through its relations and their chains.
//!
//! It must give what [`crate::access::Access`] gives for each of those users.

use super::invert::Inverter;
use super::reached::{Hop, Level};
use super::users::{either, spelled_out};
use crate::access::{cases, unbound};
use crate::budget::{Budget, Weigh};
use crate::config::unknowns::Passed;
use crate::config::{Policy, Relation, Role};
use crate::error::{Error, Result};
use crate::filter::{Filter, RelationId};
use crate::value::slots::Slots;
use itertools::Itertools;
use std::collections::BTreeMap;
use std::rc::Rc;

/// A lighter condition is copied to each document that depends on it, where it can merge with others.
const HEAVIEST_COPIED: usize = 200;

/// A hop, what was passed down to it, and the resulting condition for each of its documents.
type Followed<'a> = (&'a Hop<'a>, Passed, Rc<[Filter]>);

pub struct Holders<'a> {
    policy: &'a Policy,
    inverter: Inverter<'a>,
    /// Heavy conditions, for which a [`Filter::Related`] stands until the end. Thousands of rows can depend on one.
    shared: Vec<Filter>,
    followed: Vec<Followed<'a>>,
    budget: Budget,
}

/// `condition` is one of [`unbound`] roles, and `holds` gives the users for whom each of those holds.
pub fn for_users(condition: &Filter, holds: impl Fn(usize) -> Filter) -> Filter {
    condition
        .substitute(&|leaf| if let Filter::Comparison(index) = leaf { Some(holds(*index)) } else { None })
}

impl<'a> Holders<'a> {
    pub fn new(policy: &'a Policy, paths: &'a BTreeMap<usize, String>, slots: Slots<'a>) -> Self {
        let inverter = Inverter { symbols: &policy.symbols, paths, slots };
        let budget =
            Budget::new(20_000_000, "too many different conditions decide who has a role on this document");
        Holders { policy, inverter, shared: Vec::new(), followed: Vec::new(), budget }
    }

    /// A condition for each role, on the level's first document.
    pub fn of_each(&mut self, level: &'a Level<'a>, roles: &[Role]) -> Result<Vec<Filter>> {
        roles.iter().map(|role| Ok(self.of_role(level, role, Passed::default())?.swap_remove(0))).collect()
    }

    /// As the server can run it.
    pub fn finished(&self, condition: &Filter) -> Result<Filter> {
        Ok(spelled_out(&self.expanded(condition)?))
    }

    fn expanded(&self, condition: &Filter) -> Result<Filter> {
        self.budget.spend(condition.weight())?;
        let each =
            |parts: &[Filter]| parts.iter().map(|part| self.expanded(part)).collect::<Result<Vec<_>>>();
        Ok(match condition {
            _ if condition.is_local() => condition.clone(),
            Filter::And(parts) => Filter::and(each(parts)?),
            Filter::Or(parts) => either(each(parts)?),
            Filter::Not(inner) => self.expanded(inner)?.negated(),
            Filter::Related(id) => self.expanded(&self.shared[id.0])?,
            other => other.clone(),
        })
    }

    /// A condition for each of the level's documents.
    fn of_role(&mut self, level: &'a Level<'a>, role: &Role, passed: Passed) -> Result<Vec<Filter>> {
        let (unknowns, passed) = role.in_chain(passed);
        let of_relation = |relation| self.of_relation(level, relation, passed);
        let related: Vec<Rc<[Filter]>> = role.relations.iter().map(of_relation).try_collect()?;
        let holds = |(place, document): (usize, _)| {
            let passes = self.inverter.filter(&role.filter, document, unknowns)?;
            Ok(Filter::and([passes].into_iter().chain(related.iter().map(|each| each[place].clone()))))
        };
        level.documents.iter().enumerate().map(holds).collect()
    }

    fn of_relation(&mut self, level: &'a Level, relation: &Relation, passed: Passed) -> Result<Rc<[Filter]>> {
        let hop = level.hops.iter().find(|hop| hop.relation == relation);
        let hop = hop.ok_or_else(|| Error::internal("a relation was not followed"))?;
        let is_same = |known: &&Followed<'a>| std::ptr::eq(known.0, hop) && known.1 == passed;
        if let Some((.., known)) = self.followed.iter().find(is_same) {
            return Ok(known.clone());
        }
        let (qualifying, unknowns) = (self.of_targets(hop, passed)?, relation.unknowns(passed));
        let mut by_places: BTreeMap<&[usize], Filter> = BTreeMap::new();
        let mut related = Vec::new();
        for (document, places) in level.documents.iter().zip(&hop.links) {
            if relation.correlation.is_some() || !by_places.contains_key(&places[..]) {
                self.budget.spend(places.iter().map(|place| qualifying[*place].weight()).sum())?;
                let correlation =
                    relation.correlation.as_ref().map_or(Filter::TRUE, |filter| filter.with_outer(document));
                let for_document = |place: &usize| {
                    let passes =
                        self.inverter.filter(&correlation, &hop.targets.documents[*place], unknowns)?;
                    Ok(Filter::and([qualifying[*place].clone(), passes]))
                };
                let has_target = either(places.iter().map(for_document).collect::<Result<Vec<_>>>()?);
                by_places.insert(
                    places,
                    self.share(if relation.is_absent { has_target.negated() } else { has_target }),
                );
            }
            related.push(by_places[&places[..]].clone());
        }
        let related: Rc<[Filter]> = related.into();
        self.followed.push((hop, passed, related.clone()));
        Ok(related)
    }

    /// For each target: for whom it passes `targetFilter`, and has one of `targetRoles`.
    fn of_targets(
        &mut self,
        Hop { relation, targets, .. }: &'a Hop<'a>,
        passed: Passed,
    ) -> Result<Vec<Filter>> {
        let deciding = self.policy.deciding_roles(relation);
        let by_role =
            deciding.iter().map(|role| self.of_role(targets, role, relation.passed_to(role, passed)));
        let by_role = by_role.collect::<Result<Vec<_>>>()?;
        let is_accepted = match relation.target_roles {
            None => Filter::TRUE,
            Some(_) => cases::condition(&cases::having(&unbound(deciding), |role| relation.accepts(role))),
        };
        let unknowns = relation.unknowns(passed);
        let qualifies = |(place, target): (usize, _)| {
            let has_role = for_users(&is_accepted, |role| Filter::clone(&by_role[role][place]));
            Ok(Filter::and([self.inverter.filter(&relation.target_filter, target, unknowns)?, has_role]))
        };
        targets.documents.iter().enumerate().map(qualifies).collect()
    }

    fn share(&mut self, condition: Filter) -> Filter {
        if condition.weight() <= HEAVIEST_COPIED {
            return condition;
        }
        self.shared.push(condition);
        Filter::Related(RelationId(self.shared.len() - 1))
    }
}
