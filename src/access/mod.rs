//! A policy's roles as they stand for one payload.

pub mod action;
pub mod cases;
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
use cases::Case;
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
    /// The best one to find documents by comes first.
    pub relations: Vec<RelationId>,
    /// What `filter` was bound with.
    pub unknowns: Unknowns,
    /// The relations that decide its `targetRoles` for a document that is its own target.
    own_target_relations: BTreeSet<RelationId>,
}

pub struct BoundRelation<'a> {
    pub config: &'a Relation,
    pub target_filter: Filter,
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
            let own_target_relations = self.own_target_relations(&bound.relations, &collection.name);
            Ok(BoundRole { own_target_relations, ..bound })
        };
        let bound: Rc<[_]> = collection.roles.iter().map(bind).collect::<Result<_>>()?;
        self.roles.insert(&collection.name, bound.clone());
        Ok(bound)
    }

    pub fn relation(&self, id: RelationId) -> &BoundRelation<'a> {
        &self.relations[id.0]
    }

    /// Holds for the documents that have one of these keys of the relation, whatever the collation.
    pub fn has_one_of(&self, id: RelationId, keys: Vec<Value>, at: &str) -> Result<Filter> {
        let filter = self.relation(id).config.has_one_of(keys);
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

    fn bind(&self, filter: &Filter, unknowns: Unknowns, role: &Role) -> Result<Filter> {
        let bound = self.payload.bind(filter, unknowns)?;
        if self.is_collated { bound.exact(&role.at) } else { Ok(bound) }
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
        let (unknowns, passed) = role.in_chain(passed);
        let filter = self.bind(&role.filter, unknowns, role)?;
        let mut relations = role
            .relations
            .iter()
            .map(|one| self.bind_relation(one, role, passed))
            .collect::<Result<Vec<_>>>()?;
        relations.sort_by_key(|id| self.relation(*id).config.pairs.is_empty());
        let has_no_target = relations
            .iter()
            .map(|id| self.relation(*id))
            .any(|relation| relation.target_filter == Filter::FALSE || relation.target_cases.is_empty());
        let filter = if has_no_target { Filter::FALSE } else { filter };
        Ok(BoundRole { role, filter, relations, unknowns, own_target_relations: BTreeSet::new() })
    }

    /// Roles that spell the same relation share it where it means the same, so that a plan looks it up once.
    fn bind_relation(
        &mut self,
        config: &'a Relation,
        role: &Role,
        passed: Passed,
    ) -> Result<RelationId> {
        if let Some((.., id)) = self.ids.iter().find(|known| known.0 == config && known.1 == passed) {
            return Ok(*id);
        }
        let unknowns = config.unknowns(passed);
        let target_filter = self.bind(&config.target_filter, unknowns, role)?;
        let deciding = self.policy.deciding_roles(config);
        let bind_deciding = |role: &'a Role| self.bind_role(role, config.passed_to(role, passed));
        let target_roles: Rc<[_]> = deciding.into_iter().map(bind_deciding).collect::<Result<_>>()?;
        let target_cases = match config.target_roles {
            None => vec![Case::EVERYONE],
            Some(_) => cases::unmasked(cases::admitting(&target_roles, |role| config.accepts(role))),
        };
        let bound = BoundRelation { config, target_filter, unknowns, target_roles, target_cases };
        let id =
            RelationId(self.relations.iter().position(|known| known.means(&bound)).unwrap_or_else(|| {
                self.relations.push(bound);
                self.relations.len() - 1
            }));
        self.ids.push((config, passed, id));
        Ok(id)
    }
}

impl BoundRelation<'_> {
    fn means(&self, other: &Self) -> bool {
        let mut roles = self.target_roles.iter().zip(other.target_roles.iter());
        self.config == other.config
            && self.target_filter == other.target_filter
            && roles.all(|(own, other)| own.filter == other.filter && own.relations == other.relations)
    }
}

impl BoundRole<'_> {
    pub fn holds(&self) -> Filter {
        Filter::and(
            [self.filter.clone()].into_iter().chain(self.relations.iter().copied().map(Filter::Related)),
        )
    }
}

/// The roles for no payload in particular. Each holds where the [`Filter::Comparison`] with its index does.
pub fn unbound<'a>(roles: impl IntoIterator<Item = &'a Role>) -> Vec<BoundRole<'a>> {
    let unbound = |(index, role): (usize, &'a Role)| BoundRole {
        role,
        filter: Filter::Comparison(index),
        relations: Vec::new(),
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
    live(roles).flat_map(|bound| bound.relations.iter().chain(&bound.own_target_relations)).copied().collect()
}
