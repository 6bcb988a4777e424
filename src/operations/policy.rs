//! Questions about a policy, which need no database.

use super::Context;
use crate::access::lookups::Step;
use crate::advice;
use crate::advice::hidden_paths::PossibleRoles;
use crate::config::key_paths::KeyPaths;
use crate::config::{Collection, Policy, Relation, Role};
use crate::error::Code;
use crate::filter::Filter;
use crate::path;
use crate::protocol::*;
use crate::write::duplicates;
use itertools::Itertools;
use std::collections::BTreeSet;

impl<'a> Context<'a> {
    pub(super) fn summary(&self, _: &NoRequest) -> Step<PolicySummary> {
        let owned = |names: BTreeSet<&str>| names.into_iter().map(str::to_owned).collect();
        let summary = |collection: &Collection| CollectionSummary {
            name: collection.name.clone(),
            placeholders: collection.needs.placeholders.iter().copied().collect(),
            compares: !collection.needs.comparisons.is_empty(),
            has_keys: !collection.needs.keys.is_empty(),
            roots: {
                let key_paths = KeyPaths::of(self.policy, collection);
                let of_roles = collection.roles.iter().flat_map(|role| collection.roots_of(role));
                let of_elements = collection.roles.iter().flat_map(Role::element_roots);
                let of_references = collection.references.iter().flat_map(Relation::local_roots);
                owned(of_roles.chain(of_elements).chain(of_references).chain(key_paths.names()).collect())
            },
            nested_roots: collection.named.nested_roots().map(str::to_owned).collect(),
            field_names: owned(collection.named.paths().into_iter().flatten().chain(["_id"]).collect()),
            spelled_paths: spelled_paths(self.policy, collection),
            role_names: collection.roles.iter().map(|role| role.name.clone()).collect(),
            is_reported: collection.is_reported,
            stamped_on_create: collection.stamps.create.iter().map(|(name, _)| name.clone()).collect(),
            stamped_on_update: collection.stamps.update.iter().map(|(name, _)| name.clone()).collect(),
            reads_itself: self.policy.looked_up(collection).contains(collection.name.as_str()),
            targets: owned(self.policy.looked_up(collection)),
            is_named_by_id: !duplicates::keys_by_id(self.policy, collection).is_empty(),
            warns_of_arrays: !collection.ignores("ARRAY_AT_KEY"),
            validator_fields: collection
                .roles
                .iter()
                .map(|role| collection.validator_fields(role).flatten().map(owned))
                .collect(),
        };
        Ok(PolicySummary {
            placeholders: self.policy.symbols.placeholders.clone(),
            collections: self.policy.collections.values().map(|one| summary(one)).collect(),
            is_strict: self.policy.is_strict,
            reports_unlisted: self.policy.reports_unlisted,
        })
    }

    pub(super) fn indexes(&self, _: &NoRequest) -> Step<Vec<IndexAdvice>> {
        Ok(advice::indexes::indexes(self.policy))
    }

    pub(super) fn lint(&self, _: &NoRequest) -> Step<Vec<Warning>> {
        Ok(advice::lint::lint(self.policy))
    }

    /// JavaScript knows the names, and asks only for the error.
    pub(super) fn find_collection(
        &self,
        CollectionRequest { name: WireText(name) }: &CollectionRequest,
    ) -> Step<String> {
        let wrong = || name.mismatch(Code::InvalidQuery, "collection", "the name of a collection");
        Ok(self.policy.collection(name.as_str().ok_or_else(wrong)?, "collection")?.name.clone())
    }

    pub(super) fn shard_key(&self, request: &ShardKeyRequest) -> Step<Vec<String>> {
        Ok(self.sharding().shard_key(&request.collection).into_iter().map(str::to_owned).collect())
    }

    pub(super) fn decide_comparisons(&'a self, user: &'a User) -> Step<String> {
        let (_, needs, payload) = self.payload(user)?;
        Ok(payload.decide(&needs.comparisons, self.slots)?)
    }

    /// For each placeholder that a path takes a key from: that key, unless it is null or faulty.
    pub(super) fn spell_keys(&'a self, user: &'a User) -> Step<Vec<Option<String>>> {
        let (_, needs, payload) = self.payload(user)?;
        Ok(needs.keys.iter().map(|index| payload.key(*index, self.slots)).collect())
    }

    /// The indexes of the roles that the payload leaves possible.
    pub(super) fn live_roles(&'a self, user: &'a User) -> Step<Vec<usize>> {
        let (collection, mut access) = self.access(user, false)?;
        Ok(access.roles(collection)?.iter().positions(|bound| bound.filter != Filter::FALSE).collect())
    }

    pub(super) fn hideable_paths(&'a self, request: &HideablePathsRequest) -> Step<HideablePaths> {
        let collection = self.keyed_collection(&request.collection, &request.keys)?;
        Ok(PossibleRoles::new(collection, request.roles.as_deref()).hideable(&request.schema_paths))
    }

    pub(super) fn path_rules(&'a self, request: &PathRulesRequest) -> Step<PathRules> {
        let collection = self.keyed_collection(&request.collection, &request.keys)?;
        Ok(PossibleRoles::new(collection, request.roles.as_deref()).rules(&request.path, &request.present))
    }
}

fn spelled_paths(policy: &Policy, collection: &Collection) -> Vec<String> {
    let of_roles = collection.roles.iter().flat_map(|role| collection.roots_of(role));
    let roots = of_roles.chain(collection.stamps.all().map(|(name, _)| name.as_str())).chain(["_id"]);
    let nested = collection.nested_schema_keys.iter();
    roots
        .map(str::to_owned)
        .chain(collection.named.paths().into_iter().map(|parts| parts.join(".")))
        .chain(collection.references.iter().map(|one| one.pairs[0].local.clone()))
        .chain(collection.roles.iter().flat_map(|role| &role.elements).map(|(field, _)| field.clone()))
        .map(|field| policy.symbols.written(&field))
        .chain(collection.schema_keys.iter().flatten().cloned())
        .chain(nested.flat_map(|(holder, keys)| keys.iter().map(|key| path::join(holder, key))))
        .sorted()
        .dedup()
        .collect()
}
