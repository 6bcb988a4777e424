//! What a user may do with one document, by the roles that it has.

use crate::access::BoundRole;
use crate::config::permissions::{Permissions, READ, UPDATE};
use crate::config::{Collection, Denial, Role};
use crate::filter::Filter;
use crate::mask::Mask;
use crate::protocol::Grants;
use itertools::Itertools;

pub struct EffectiveRoles<'a> {
    /// Each with its index. There is at most one, unless the collection unites its roles.
    pub held: Vec<(usize, &'a Role)>,
    /// Those that hold too, and take away from these.
    pub denying: Vec<(usize, &'a Denial)>,
    /// What is left.
    pub permissions: Permissions,
    pub mask: Mask,
}

impl<'a> EffectiveRoles<'a> {
    /// For a document for which the roles with these indexes, in order, hold.
    pub fn among(roles: &[BoundRole<'a>], matched: &[usize]) -> Self {
        let each = matched.iter().map(|index| (*index, roles[*index].role));
        let mut held: Vec<_> = each.clone().filter(|(_, role)| role.denial.is_none()).collect();
        if let Some(only) = held.iter().find(|(_, role)| !role.is_united || role.is_ban) {
            held = vec![*only];
        }
        let first = held.first().map_or(0, |(index, _)| *index);
        let denying = each.filter_map(|(index, role)| Some((index, role.denial.as_ref()?)));
        let denying: Vec<_> = denying.filter(|(_, denial)| denial.from <= first).collect();
        let mut permissions = Permissions::default();
        held.iter().for_each(|(_, role)| permissions.unite(&role.permissions));
        denying.iter().for_each(|(_, denial)| permissions.subtract(&denial.permissions));
        EffectiveRoles { held, denying, mask: permissions.mask(), permissions }
    }

    pub fn denials(&self) -> impl Iterator<Item = &'a Denial> {
        self.denying.iter().map(|(_, denial)| *denial)
    }

    /// `names` are the document's root fields.
    pub fn grants(&self, collection: &Collection, names: &[&str]) -> Grants {
        let read = names.iter().copied().filter(|name| self.can_read() && !self.mask.hides(name));
        let listed = self.listed_roots(collection, names.iter().copied());
        let update = listed.filter(|name| self.permissions.allows_in(UPDATE, name));
        Grants {
            role: self.name(),
            read: read.map(str::to_owned).collect(),
            update: update.map(str::to_owned).collect(),
            delete: self.can_delete(),
        }
    }

    pub fn roles(&self) -> impl Iterator<Item = &'a Role> {
        self.held.iter().map(|(_, role)| *role)
    }

    pub fn indexes(&self) -> Vec<usize> {
        let denying = self.denying.iter().map(|(index, _)| *index);
        self.held.iter().map(|(index, _)| *index).chain(denying).collect()
    }

    /// The indexes of the roles that pass.
    pub fn those(&self, test: impl Fn(usize, &Role) -> bool) -> Vec<usize> {
        self.held.iter().filter(|(index, role)| test(*index, role)).map(|(index, _)| *index).collect()
    }

    /// The roles that would override these if they held: earlier ones, or bans under a union, and those that
    /// would deny more.
    fn overriding<'r, 'b>(&self, roles: &'r [BoundRole<'b>]) -> impl Iterator<Item = &'r BoundRole<'b>> {
        let first = self.held.first().map_or(roles.len(), |(index, _)| *index);
        let overrides = move |(index, BoundRole { role, filter, .. }): &(usize, &BoundRole)| {
            *filter != Filter::FALSE
                && match &role.denial {
                    Some(denial) => {
                        denial.from <= first && self.denying.iter().all(|(holding, _)| holding != index)
                    }
                    None if role.is_united => role.is_ban,
                    None => *index < first,
                }
        };
        roles.iter().enumerate().filter(overrides).map(|(_, bound)| bound)
    }

    /// Its own roles, and those that could override them.
    pub fn deciding<'r, 'b>(&self, roles: &'r [BoundRole<'b>]) -> impl Iterator<Item = &'r BoundRole<'b>> {
        self.overriding(roles).chain(self.held.iter().map(|(index, _)| &roles[*index]))
    }

    /// Holds for the documents that have at least these roles.
    pub fn condition(&self, roles: &[BoundRole]) -> Filter {
        let own = self.held.iter().map(|(index, _)| roles[*index].holds());
        Filter::and(own.chain([Filter::or(self.overriding(roles).map(BoundRole::holds)).negated()]))
    }

    /// What is shown of the document, unless that is nothing.
    pub fn visible_mask(&self) -> Option<&Mask> {
        self.can_read().then_some(&self.mask)
    }

    pub fn name(&self) -> Option<String> {
        self.roles().next()?.name.clone()
    }

    /// The name of the first role that `allows` something. If none does, the first of all has refused it.
    pub fn deciding_name(&self, allows: impl Fn(usize, &Role) -> bool) -> Option<String> {
        let allowing = self.held.iter().find(|(index, role)| allows(*index, role));
        allowing.or(self.held.first())?.1.name.clone()
    }

    pub fn can_read(&self) -> bool {
        self.permissions.allows_any(READ)
    }

    /// A delete matches its documents through the view, so it never finds an invisible one.
    pub fn can_delete(&self) -> bool {
        self.can_read()
            && !self.denials().any(|denial| denial.delete)
            && self.roles().any(|role| role.can_delete)
    }

    /// The root fields to report on for an update: the document's, and those that the schema or a role names.
    pub fn listed_roots<'n>(
        &'n self,
        collection: &'n Collection,
        names: impl Iterator<Item = &'n str>,
    ) -> impl Iterator<Item = &'n str> {
        let configured = collection.schema_keys.iter().flatten().chain(self.permissions.names());
        names.chain(configured.map(String::as_str)).unique().filter(|name| collection.may_be_updated(name))
    }

    /// `grants` has, for each part of a write, the roles that grant it. Gives the lists in which every role has a
    /// validator, so that one of those must agree.
    pub fn needing_validators(
        &self,
        grants: impl IntoIterator<Item = Vec<usize>>,
        has_validator: fn(&Role) -> bool,
    ) -> Vec<Vec<usize>> {
        let judging = self.those(|_, role| has_validator(role));
        if judging.is_empty() {
            return Vec::new();
        }
        let all_judge = |roles: &Vec<usize>| roles.iter().all(|role| judging.contains(role));
        grants.into_iter().filter(all_judge).sorted().dedup().collect()
    }

    pub fn delete_validators(&self) -> Vec<Vec<usize>> {
        self.needing_validators([self.those(|_, role| role.can_delete)], |role| role.has_delete_validator)
    }
}
