//! The checked form of a policy's config.

mod chains;
pub mod field_rules;
pub mod key_paths;
pub mod lint;
mod parse;
mod parse_relation;
mod parse_role;
pub mod permissions;
mod properties;
mod relation;
mod role;
pub mod stamps;
pub mod thresholds;
pub mod unknowns;
pub mod visibility;

use crate::error::{Code, Result, unknown};
use crate::filter::symbols::{Keys, Symbols};
use crate::mask::Mask;
use crate::value::Value;
use bson::Bson;
use permissions::Permissions;
pub use relation::{KeyShape, Pair, Relation};
pub use role::{Denial, ELEMENTS, Role, UpdateValidator};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};
use unknowns::OnUnknown;

#[derive(Clone, Debug)]
pub struct Policy {
    pub(crate) collections: BTreeMap<String, Arc<Collection>>,
    pub(crate) symbols: Arc<Symbols>,
    /// The data behind the config's slots.
    pub(crate) constants: Arc<[Bson]>,
    pub(crate) thresholds: thresholds::Thresholds,
    /// It has the safe defaults that an older program may not expect.
    pub(crate) is_strict: bool,
    /// The guard lets through the collections that it does not name.
    pub(crate) reports_unlisted: bool,
    /// The places of the objects that had a JavaScript symbol as a key.
    pub(crate) symbol_keys: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct Collection {
    pub name: String,
    /// Its config as it was written, for the lint. Parsing folds away parts of a filter, and the mistakes in them.
    pub written: Arc<Value>,
    /// The warnings that it does not want, for any of its roles either.
    pub ignored_codes: BTreeSet<&'static str>,
    /// Never empty: `access: []` stands as one nameless role. Those that [`Role::denying`] made come last.
    pub roles: Vec<Role>,
    /// The guard only reports what its roles would do.
    pub is_reported: bool,
    /// Reads see all of it. Its roles still decide the `targetRoles` of others.
    pub is_open: bool,
    pub stamps: stamps::Stamps,
    /// The key paths at which the config says that an array is meant.
    pub arrays: Vec<String>,
    /// An `updateMany` under a relation is all or nothing, even where one statement could say it.
    pub is_atomic: bool,
    /// The paths of its shard key, where the config states that.
    pub shard_key: Option<Vec<String>>,
    /// Each leads from a path to the `_id` of a document that the writer must be able to read.
    pub references: Vec<Relation>,
    pub has_verify: bool,
    pub has_schema: bool,
    /// The schema's root fields, where it shows them.
    pub schema_keys: Option<Vec<String>>,
    /// The same, only for a plain object schema, which changes no document before it validates it.
    pub plain_schema_keys: Option<Vec<String>>,
    /// The fields of the schema's nested objects, by their paths.
    pub nested_schema_keys: BTreeMap<String, Vec<String>>,
    /// Every field that some role names, with the flags that any gives it.
    pub named: Permissions,
    /// By each field that is the `targetField` of some relation: the root fields that decide whom a document grants access.
    pub granting: BTreeMap<String, BTreeSet<String>>,
    /// What binding its roles needs, those that it reaches by `targetRoles` included.
    pub needs: Needs,
    /// Made when first asked for, by [`key_paths::KeyPaths::of`].
    key_paths: Arc<OnceLock<key_paths::KeyPaths>>,
}

/// Placeholders and comparisons, by their place in the policy's [`Symbols`].
#[derive(Clone, Debug, Default)]
pub struct Needs {
    pub placeholders: BTreeSet<usize>,
    pub comparisons: BTreeSet<usize>,
    /// Those of the placeholders that paths take keys from.
    pub keys: BTreeSet<usize>,
    /// Some filter has `$$NOW`.
    pub reads_clock: bool,
}

impl Needs {
    /// `given` has the keys in the order of their placeholders. Those that it lacks count as null.
    pub fn keys_in(&self, given: &[Option<String>]) -> Keys {
        self.keys.iter().copied().zip(given.iter().cloned().chain(std::iter::repeat(None))).collect()
    }

    /// `payload` lists the values in the order of their placeholders.
    pub fn values_in<'v>(&self, payload: &'v Value) -> BTreeMap<usize, &'v Value> {
        self.placeholders.iter().copied().zip(payload.as_array().unwrap_or_default()).collect()
    }
}

impl Policy {
    pub(crate) fn collection(&self, name: &str, at: &str) -> Result<&Collection> {
        self.collections.get(name).map(Arc::as_ref).ok_or_else(|| {
            let problem = unknown("collection", name, self.collections.keys());
            Code::UnknownCollection.at(at, format!("the policy does not cover it: {problem}"))
        })
    }

    /// Whether a guard lets its user write the collection without any rule.
    pub(crate) fn lets_through(&self, name: &str) -> bool {
        self.collections.get(name).map_or(self.reports_unlisted, |collection| collection.is_reported)
    }

    /// For a request that may reach any collection.
    pub(crate) fn every_need(&self) -> Needs {
        Needs {
            placeholders: (0..self.symbols.placeholders.len()).collect(),
            comparisons: (0..self.symbols.comparisons.len()).collect(),
            keys: self.collections.values().flat_map(|collection| &collection.needs.keys).copied().collect(),
            reads_clock: self.reads_clock(),
        }
    }

    /// The same policy with one payload's keys in its paths, which are then names like any other.
    pub(crate) fn with_keys(&self, keys: &Keys) -> Policy {
        let mut policy = self.clone();
        for collection in policy.collections.values_mut() {
            if collection.roles.iter().flat_map(|role| &role.keys).any(|index| keys.contains_key(index)) {
                // The key paths are cached for every user, so they are made before any key is filled in.
                key_paths::KeyPaths::of(self, collection);
                let collection = Arc::make_mut(collection);
                let with_keys = collection.roles.iter_mut().filter(|role| !role.keys.is_empty());
                with_keys.for_each(|role| role.fill_keys(keys));
                collection.note_named();
            }
        }
        policy
    }

    /// The collections that a call on this one can read, for its roles or its references.
    pub(crate) fn looked_up<'p>(&'p self, collection: &'p Collection) -> BTreeSet<&'p str> {
        let referred = collection.references.iter().filter_map(|one| self.collections.get(&one.target));
        let of_references =
            referred.flat_map(|target| self.targets(&target.roles).into_iter().chain([target.name.as_str()]));
        self.targets(&collection.roles).into_iter().chain(of_references).collect()
    }

    pub(crate) fn reads_clock(&self) -> bool {
        self.collections.values().any(|collection| collection.needs.reads_clock)
    }

    /// The collections that deciding these roles reads, at any hop.
    pub(crate) fn targets<'p>(&'p self, roles: impl IntoIterator<Item = &'p Role>) -> BTreeSet<&'p str> {
        let reached = |relation: &'p Relation| {
            self.targets(self.deciding_roles(relation)).into_iter().chain([relation.target.as_str()])
        };
        roles.into_iter().flat_map(|role| &role.relations).flat_map(reached).collect()
    }

    pub(crate) fn relations(&self) -> impl Iterator<Item = &Relation> {
        self.collections.values().flat_map(|collection| &collection.roles).flat_map(|role| &role.relations)
    }

    /// The target's roles that decide whether a relation's `targetRoles` holds: those named, and all that can take a
    /// document from them. Empty for a relation without `targetRoles`.
    pub(crate) fn deciding_roles(&self, relation: &Relation) -> Vec<&Role> {
        let roles = self.collections.get(&relation.target).map_or(&[][..], |target| &target.roles);
        let Some(last) = roles.iter().rposition(|role| relation.accepts(role)) else { return Vec::new() };
        let decides = |(index, role): &(usize, &Role)| match role.is_united {
            true => role.is_ban || relation.accepts(role),
            false => *index <= last,
        };
        roles.iter().enumerate().filter(decides).map(|(_, role)| role).collect()
    }
}

impl Collection {
    pub fn is_united(&self) -> bool {
        self.roles.iter().any(|role| role.is_united)
    }

    pub fn denials(&self) -> impl Iterator<Item = &Denial> + Clone {
        self.roles.iter().filter_map(|role| role.denial.as_ref())
    }

    /// What every granting role shows, whatever the payload's keys.
    pub fn shown_by_all(&self) -> Mask {
        let nulls = self.needs.keys_in(&[]);
        let mut roles = self.roles.clone();
        roles.iter_mut().for_each(|role| role.settle_permissions(&nulls));
        let denials = roles.iter().filter_map(|role| role.denial.as_ref());
        let granting = roles.iter().filter(|role| !role.restricts());
        granting.fold(Mask::EVERYTHING, |shown, role| shown.intersection(&role.without(denials.clone()).mask))
    }

    /// Whether JavaScript is to be told the result of an update.
    pub fn needs_result(&self) -> bool {
        self.has_schema
            || self.roles.iter().flat_map(|role| &role.update_validator).any(|one| one.wants_result)
    }

    fn note_named(&mut self) {
        let mut named = Permissions::default();
        self.roles.iter().for_each(|role| named.unite(&role.permissions));
        self.denials().for_each(|denial| named.combine(&denial.permissions, |granted, _| granted));
        self.named = named;
    }

    /// Whether a role's permission to update the root field counts for anything.
    pub fn may_be_updated(&self, root: &str) -> bool {
        root != "_id" && !self.stamps.sets_on_update(root)
    }

    /// For a warning that is about no one role, so that any can silence it.
    pub fn ignores(&self, code: &str) -> bool {
        self.ignored_codes.contains(code) || self.roles.iter().any(|role| role.ignored_codes.contains(code))
    }

    /// Where a `localField` of the relation also grants access: the root fields that decide to whom. Otherwise none.
    pub fn granting_roots(&self, relation: &Relation) -> BTreeSet<&str> {
        let by_field = relation.pairs.iter().filter_map(|pair| self.granting.get(&pair.local));
        by_field.flatten().map(String::as_str).collect()
    }

    /// The root fields of a document that decide whether the role holds, also where it is its own target.
    pub fn roots_of<'r>(&'r self, role: &'r Role) -> BTreeSet<&'r str> {
        let own = |role: &'r Role| role.relations.iter().filter(|relation| relation.target == self.name);
        let roots = |role: &'r Role| own(role).flat_map(Relation::target_roots).chain(role.roots());
        // `onUnknown: "apply"` passes down through `targetRoles`, so roles that the payload rules out can still decide.
        let passes_on =
            role.on_unknown() == OnUnknown::Apply && own(role).any(|one| one.target_roles.is_some());
        if passes_on { self.roles.iter().flat_map(roots).collect() } else { roots(role).collect() }
    }

    /// The stored root fields that the role's update validator is given: `Some(None)` for all of them. As in
    /// Mongalayer, a validator that names its fields also gets those that the others name.
    pub fn validator_fields(&self, role: &Role) -> Option<Option<BTreeSet<&str>>> {
        let validators = self.roles.iter().filter_map(|role| role.update_validator.as_ref());
        let named = || validators.filter_map(|v| v.fields.as_ref()).flatten().map(String::as_str).collect();
        role.update_validator.as_ref().map(|own| own.fields.is_some().then(named))
    }
}
