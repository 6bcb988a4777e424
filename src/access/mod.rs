//! A policy's roles as they stand for one payload.

pub mod cases;
pub mod lookups;
pub mod standing;
#[cfg(test)]
mod tests;

use crate::config::permissions::READ;
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::Result;
use crate::filter::bind::OnUnknown;
use crate::filter::payload::Payload;
use crate::filter::{Filter, RelationId};
use cases::Case;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub struct Access<'a> {
    pub policy: &'a Policy,
    pub payload: Payload<'a>,
    /// The server may compare strings under a collation, and the roles must stay exact.
    pub is_collated: bool,
    relations: Vec<BoundRelation<'a>>,
    roles: BTreeMap<&'a str, Rc<[BoundRole<'a>]>>,
}

pub struct BoundRole<'a> {
    pub role: &'a Role,
    /// False too when no target can satisfy one of the role's relations.
    pub filter: Filter,
    /// The best one to find documents by comes first.
    pub relations: Vec<RelationId>,
}

pub struct BoundRelation<'a> {
    pub config: &'a Relation,
    pub target_filter: Filter,
    /// Admits the targets whose own role `targetRoles` names: all of them, without `targetRoles`.
    pub target_cases: Vec<Case>,
}

impl<'a> Access<'a> {
    pub fn new(policy: &'a Policy, payload: Payload<'a>, is_collated: bool) -> Self {
        Access { policy, payload, is_collated, relations: Vec::new(), roles: BTreeMap::new() }
    }

    /// Every role is bound, reachable or not, so a faulty payload fails whatever the query.
    pub fn roles(&mut self, collection: &'a Collection) -> Result<Rc<[BoundRole<'a>]>> {
        if let Some(bound) = self.roles.get(collection.name.as_str()) {
            return Ok(bound.clone());
        }
        let bound: Rc<[_]> = self.bind_roles(&collection.roles)?.into();
        self.roles.insert(&collection.name, bound.clone());
        Ok(bound)
    }

    pub fn relation(&self, id: RelationId) -> &BoundRelation<'a> {
        &self.relations[id.0]
    }

    pub fn bind_roles(&mut self, roles: impl IntoIterator<Item = &'a Role>) -> Result<Vec<BoundRole<'a>>> {
        roles.into_iter().map(|role| self.bind_role(role)).collect()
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

    fn bind(&self, filter: &Filter, on_unknown: OnUnknown, role: &Role) -> Result<Filter> {
        let bound = self.payload.bind(filter, on_unknown)?;
        if self.is_collated { bound.exact(&role.at) } else { Ok(bound) }
    }

    fn bind_role(&mut self, role: &'a Role) -> Result<BoundRole<'a>> {
        let filter = self.bind(&role.filter, role.on_unknown(), role)?;
        let mut relations =
            role.relations.iter().map(|one| self.bind_relation(one, role)).collect::<Result<Vec<_>>>()?;
        relations.sort_by_key(|id| self.relation(*id).config.pairs.is_empty());
        let has_no_target = relations
            .iter()
            .map(|id| self.relation(*id))
            .any(|relation| relation.target_filter == Filter::FALSE || relation.target_cases.is_empty());
        Ok(BoundRole { role, filter: if has_no_target { Filter::FALSE } else { filter }, relations })
    }

    /// Roles that spell the same relation share it, so that a plan looks it up once.
    fn bind_relation(&mut self, config: &'a Relation, role: &Role) -> Result<RelationId> {
        if let Some(index) = self.relations.iter().position(|bound| bound.config == config) {
            return Ok(RelationId(index));
        }
        let target_filter = self.bind(&config.target_filter, config.on_unknown, role)?;
        let target_cases = match config.target_roles {
            None => vec![Case::EVERYONE],
            Some(_) => {
                let roles = self.bind_roles(self.policy.deciding_roles(config))?;
                cases::unmasked(cases::admitting(&roles, |role| config.accepts(role)))
            }
        };
        self.relations.push(BoundRelation { config, target_filter, target_cases });
        Ok(RelationId(self.relations.len() - 1))
    }
}

impl BoundRole<'_> {
    pub fn holds(&self) -> Filter {
        Filter::and(
            [self.filter.clone()].into_iter().chain(self.relations.iter().copied().map(Filter::Related)),
        )
    }
}

/// The roles that the payload has not ruled out.
pub fn live<'r, 'a>(roles: &'r [BoundRole<'a>]) -> impl Iterator<Item = &'r BoundRole<'a>> {
    roles.iter().filter(|bound| bound.filter != Filter::FALSE)
}

pub fn can_read(role: &Role) -> bool {
    role.permissions.allows_any(READ)
}

pub fn relations(roles: &[BoundRole]) -> BTreeSet<RelationId> {
    live(roles).flat_map(|bound| &bound.relations).copied().collect()
}
