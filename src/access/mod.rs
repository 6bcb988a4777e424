//! A policy's roles as they stand for one payload.

pub mod action;
pub mod cases;
pub mod correlation;
mod grants;
pub mod lookups;
pub mod sharding;
#[cfg(test)]
mod tests;

use crate::config::permissions::READ;
use crate::config::unknowns::Passed;
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::Result;
use crate::filter::bind::Unknowns;
use crate::filter::payload::Payload;
use crate::filter::{Filter, RelationId};
use crate::value::Value;
use bson::Document;
use cases::Case;
use correlation::Correlation;
use sharding::Sharding;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub struct Access<'a> {
    pub policy: &'a Policy,
    pub payload: Payload<'a>,
    /// The server may compare strings under a collation, and the roles must stay exact.
    pub is_collated: bool,
    pub sharding: Sharding<'a>,
    relations: Vec<BoundRelation<'a>>,
    /// Each relation that has been bound, with what was passed down to it.
    ids: Vec<(&'a Relation, Passed, RelationId)>,
    roles: BTreeMap<&'a str, Rc<[BoundRole<'a>]>>,
}

pub struct BoundRole<'a> {
    pub role: &'a Role,
    /// False too when no target can satisfy one of the role's relations.
    pub filter: Filter,
    /// The relations that must find a target. The best one to find documents by comes first.
    pub relations: Vec<RelationId>,
    /// The relations that must find none.
    pub absent: Vec<RelationId>,
    /// What `filter` was bound with.
    pub unknowns: Unknowns,
    /// The relations that decide its `targetRoles` for a document that is its own target.
    own_target_relations: BTreeSet<RelationId>,
}

pub struct BoundRelation<'a> {
    pub config: &'a Relation,
    pub target_filter: Filter,
    pub correlation: Option<Correlation>,
    /// What `target_filter` was bound with.
    pub unknowns: Unknowns,
    /// The target's roles that decide `targetRoles`.
    pub target_roles: Rc<[BoundRole<'a>]>,
    /// Admits the targets whose own role `targetRoles` names: all of them, without `targetRoles`.
    pub target_cases: Vec<Case>,
}

impl<'a> Access<'a> {
    pub fn new(policy: &'a Policy, payload: Payload<'a>, is_collated: bool, sharding: Sharding<'a>) -> Self {
        Access {
            policy,
            payload,
            is_collated,
            sharding,
            relations: Vec::new(),
            ids: Vec::new(),
            roles: BTreeMap::new(),
        }
    }

    /// Every role is bound, reachable or not, so a faulty payload fails whatever the query.
    pub fn roles(&mut self, collection: &'a Collection) -> Result<Rc<[BoundRole<'a>]>> {
        if let Some(bound) = self.roles.get(collection.name.as_str()) {
            return Ok(bound.clone());
        }
        let bind = |role| {
            let bound = self.bind_role(role, Passed::default())?;
            let own_target_relations =
                self.own_target_relations(&Vec::from_iter(bound.looked_up()), &collection.name);
            Ok(BoundRole { own_target_relations, ..bound })
        };
        let bound: Rc<[_]> = collection.roles.iter().map(bind).collect::<Result<_>>()?;
        self.roles.insert(&collection.name, bound.clone());
        Ok(bound)
    }

    /// It holds for the targets that the user can read, through one of the reference's `targetRoles` if it has any.
    pub fn reference(&mut self, config: &'a Relation) -> Result<RelationId> {
        let mut bound = self.bound_relation(config, &config.target, Passed::OF_GRANT)?;
        let readable =
            cases::admitting(&self.roles(self.policy.collection(&config.target, "references")?)?, can_read);
        let narrowed =
            |case: Case| Case { then: Filter::and([case.then.clone(), cases::condition(&readable)]), ..case };
        bound.target_cases = cases::pruned(bound.target_cases.into_iter().map(narrowed));
        self.relations.push(bound);
        Ok(RelationId(self.relations.len() - 1))
    }

    pub fn relation(&self, id: RelationId) -> &BoundRelation<'a> {
        &self.relations[id.0]
    }

    /// Holds for the documents that have one of these keys of the relation, whatever the collation.
    pub fn has_one_of(&self, id: RelationId, keys: Vec<Value>, at: &str) -> Result<Filter> {
        let BoundRelation { config, correlation, .. } = self.relation(id);
        let filter = match correlation {
            Some(correlation) => correlation.has_one_of(&config.pairs, &keys),
            None => config.has_one_of(keys),
        };
        if self.is_collated { filter.exact(at) } else { Ok(filter) }
    }

    /// Charges for a plan of these cases, which spells out the payload's values and a query of this weight
    /// once for each way into the collection. What the config alone adds is bounded when it is compiled.
    pub fn spend_on_plan(&self, cases: &[Case], query_weight: usize) -> Result<()> {
        let copies = 1 + 2 * cases::relations(cases).len();
        self.payload.budget.spend((query_weight + self.payload.bound_weight.get()) * copies)
    }

    /// Whether looking the relation up reads `collection`, at any hop.
    pub fn reaches(&self, id: RelationId, collection: &str) -> bool {
        let relation = self.relation(id);
        relation.config.target == collection
            || cases::relations(&relation.target_cases).into_iter().any(|next| self.reaches(next, collection))
    }

    fn bind(&self, filter: &Filter, unknowns: Unknowns, at: &str) -> Result<Filter> {
        let bound = self.payload.bind(filter, unknowns)?;
        if self.is_collated { bound.exact(at) } else { Ok(bound) }
    }

    fn own_target_relations(&self, relations: &[RelationId], collection: &str) -> BTreeSet<RelationId> {
        let own = relations.iter().map(|id| self.relation(*id)).filter(|one| one.config.target == collection);
        let next: Vec<_> = own.flat_map(|one| cases::relations(&one.target_cases)).collect();
        if next.is_empty() {
            return BTreeSet::new();
        }
        self.own_target_relations(&next, collection).into_iter().chain(next).collect()
    }

    fn bind_role(&mut self, role: &'a Role, passed: Passed) -> Result<BoundRole<'a>> {
        role.keys.iter().try_for_each(|index| self.payload.require_key(*index))?;
        let (unknowns, passed) = role.in_chain(passed);
        let filter = self.bind(&role.filter, unknowns, &role.at)?;
        let all = role
            .relations
            .iter()
            .map(|one| self.bind_relation(one, role, passed))
            .collect::<Result<Vec<_>>>()?;
        let (mut absent, mut relations): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|id| self.relation(*id).config.is_absent);
        relations.sort_by_key(|id| self.relation(*id).config.pairs.is_empty());
        let has_no_target = |id: &RelationId| {
            let relation = self.relation(*id);
            relation.target_filter == Filter::FALSE || relation.target_cases.is_empty()
        };
        absent.retain(|id| !has_no_target(id));
        let filter = if relations.iter().any(has_no_target) { Filter::FALSE } else { filter };
        Ok(BoundRole { role, filter, relations, absent, unknowns, own_target_relations: BTreeSet::new() })
    }

    /// Roles that spell the same relation share it where it means the same, so that a plan looks it up once.
    fn bind_relation(&mut self, config: &'a Relation, role: &Role, passed: Passed) -> Result<RelationId> {
        if let Some((.., id)) = self.ids.iter().find(|known| known.0 == config && known.1 == passed) {
            return Ok(*id);
        }
        let bound = self.bound_relation(config, &role.at, passed)?;
        let id =
            RelationId(self.relations.iter().position(|known| known.means(&bound)).unwrap_or_else(|| {
                self.relations.push(bound);
                self.relations.len() - 1
            }));
        self.ids.push((config, passed, id));
        Ok(id)
    }

    fn bound_relation(
        &mut self,
        config: &'a Relation,
        at: &str,
        passed: Passed,
    ) -> Result<BoundRelation<'a>> {
        let unknowns = config.unknowns(passed);
        let mut target_filter = self.bind(&config.target_filter, unknowns, at)?;
        let correlation =
            config.correlation.as_ref().map(|filter| self.bind(filter, unknowns, at)).transpose()?;
        if correlation == Some(Filter::FALSE) {
            target_filter = Filter::FALSE;
        }
        let correlation = correlation.map(|filter| Correlation::new(filter, config.pairs.len()));
        let deciding = self.policy.deciding_roles(config);
        let bind_deciding = |role: &'a Role| self.bind_role(role, config.passed_to(role, passed));
        let target_roles: Rc<[_]> = deciding.into_iter().map(bind_deciding).collect::<Result<_>>()?;
        let target_cases = match config.target_roles {
            None => vec![Case::EVERYONE],
            Some(_) => cases::having(&target_roles, |role| config.accepts(role)),
        };
        Ok(BoundRelation { config, target_filter, correlation, unknowns, target_roles, target_cases })
    }
}

impl BoundRelation<'_> {
    fn means(&self, other: &Self) -> bool {
        let mut roles = self.target_roles.iter().zip(other.target_roles.iter());
        self.config == other.config
            && self.unknowns.in_payload == other.unknowns.in_payload
            && (&self.target_filter, &self.correlation) == (&other.target_filter, &other.correlation)
            && roles.all(|(own, other)| own.holds() == other.holds())
    }

    /// Holds for the targets that share a key with the document, and pass what reads `$$DOC`.
    pub fn links_to(&self, document: &Document) -> Filter {
        let correlated =
            self.correlation.iter().map(|correlation| correlation.on_target.with_outer(document));
        Filter::and([self.config.links_to(document)].into_iter().chain(correlated))
    }
}

impl BoundRole<'_> {
    /// Each relation, with whether it must find a target.
    pub fn wanted(&self) -> impl Iterator<Item = (RelationId, bool)> + Clone {
        self.relations.iter().map(|id| (*id, true)).chain(self.absent.iter().map(|id| (*id, false)))
    }

    pub fn looked_up(&self) -> impl Iterator<Item = RelationId> {
        self.wanted().map(|(id, _)| id)
    }

    pub fn holds(&self) -> Filter {
        let test = |(id, finds)| if finds { Filter::Related(id) } else { Filter::Related(id).negated() };
        Filter::and([self.filter.clone()].into_iter().chain(self.wanted().map(test)))
    }
}

/// The roles for no payload in particular. Each holds where the [`Filter::Comparison`] with its index does.
pub fn unbound<'a>(roles: impl IntoIterator<Item = &'a Role>) -> Vec<BoundRole<'a>> {
    let unbound = |(index, role): (usize, &'a Role)| BoundRole {
        role,
        filter: Filter::Comparison(index),
        relations: Vec::new(),
        absent: Vec::new(),
        unknowns: role.in_chain(Passed::default()).0,
        own_target_relations: BTreeSet::new(),
    };
    roles.into_iter().enumerate().map(unbound).collect()
}

/// The roles that the payload has not ruled out.
pub fn live<'r, 'a>(roles: &'r [BoundRole<'a>]) -> impl Iterator<Item = &'r BoundRole<'a>> {
    roles.iter().filter(|bound| bound.filter != Filter::FALSE)
}

pub fn can_read(role: &Role) -> bool {
    role.permissions.allows_any(READ)
}

pub fn relations(roles: &[BoundRole]) -> BTreeSet<RelationId> {
    live(roles)
        .flat_map(|bound| bound.looked_up().chain(bound.own_target_relations.iter().copied()))
        .collect()
}
