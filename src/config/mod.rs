//! The checked form of a policy's config.

mod chains;
pub mod key_paths;
pub mod lint;
mod modes;
mod parse;
mod parse_relation;
pub mod permissions;
mod properties;
mod relation;
pub mod stamps;
pub mod thresholds;
pub mod unknowns;
mod variant;
pub mod visibility;

use crate::error::{Code, Result, unknown};
use crate::filter::Filter;
use crate::filter::symbols::Symbols;
use crate::mask::Mask;
use crate::path;
use crate::value::Value;
use bson::Bson;
use permissions::{ALL, Permissions};
pub use relation::{Pair, Relation};
use std::collections::{BTreeMap, BTreeSet};
use unknowns::OnUnknown;

#[derive(Debug)]
pub struct Policy {
    pub(crate) collections: BTreeMap<String, Collection>,
    pub(crate) symbols: Symbols,
    /// The data behind the config's slots.
    pub(crate) constants: Vec<Bson>,
    pub(crate) thresholds: thresholds::Thresholds,
    /// It has the safe defaults that an older program may not expect.
    pub(crate) is_strict: bool,
    /// The guard lets through the collections that it does not name.
    pub(crate) reports_unlisted: bool,
    /// The places of the objects that had a JavaScript symbol as a key.
    pub(crate) symbol_keys: Vec<String>,
}

#[derive(Debug)]
pub struct Collection {
    pub name: String,
    /// Its config as it was written, for the lint. Parsing folds away parts of a filter, and the mistakes in them.
    pub written: Value,
    /// The warnings that it does not want, for any of its roles either.
    pub ignored_codes: BTreeSet<&'static str>,
    /// Never empty: `access: []` stands as one nameless role.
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
    key_paths: std::sync::OnceLock<key_paths::KeyPaths>,
}

/// Placeholders and comparisons, by their place in the policy's [`Symbols`].
#[derive(Clone, Debug, Default)]
pub struct Needs {
    pub placeholders: BTreeSet<usize>,
    pub comparisons: BTreeSet<usize>,
    /// Some filter has `$$NOW`.
    pub reads_clock: bool,
}

#[derive(Debug)]
pub struct Role {
    pub name: Option<String>,
    /// Its place in the config, such as `assets.access[1]`.
    pub at: String,
    pub filter: Filter,
    /// All must hold.
    pub relations: Vec<Relation>,
    /// The config has them as a list.
    pub lists_relations: bool,
    /// Its collection has `combine: "union"`.
    pub is_united: bool,
    /// `None` where the config does not say, which skips.
    pub on_unknown: Option<OnUnknown>,
    /// What an updated document must pass, in place of getting a role that could make the update.
    pub after: Option<Filter>,
    pub permissions: Permissions,
    /// What its permissions let it read.
    pub mask: Mask,
    pub can_delete: bool,
    pub allows_transfer: bool,
    pub has_create_validator: bool,
    pub has_delete_validator: bool,
    pub update_validator: Option<UpdateValidator>,
    /// The warnings that it does not want.
    pub ignored_codes: BTreeSet<&'static str>,
}

#[derive(Debug)]
pub struct UpdateValidator {
    /// The root fields that it is given. `None` is the whole document.
    pub fields: Option<Vec<String>>,
}

impl Needs {
    /// By placeholder, from a list that has a value for each in turn.
    pub fn values_in<'v>(&self, payload: &'v Value) -> BTreeMap<usize, &'v Value> {
        self.placeholders.iter().copied().zip(payload.as_array().unwrap_or_default()).collect()
    }
}

impl Policy {
    pub(crate) fn collection(&self, name: &str, at: &str) -> Result<&Collection> {
        self.collections.get(name).ok_or_else(|| {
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
            reads_clock: self.reads_clock(),
        }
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
            true => role.is_ban() || relation.accepts(role),
            false => *index <= last,
        };
        roles.iter().enumerate().filter(decides).map(|(_, role)| role).collect()
    }
}

impl Collection {
    pub fn is_united(&self) -> bool {
        self.roles.iter().any(|role| role.is_united)
    }

    pub fn shown_by_all(&self) -> Mask {
        let granting = self.roles.iter().filter(|role| !role.is_ban());
        granting.fold(Mask::EVERYTHING, |shown, role| shown.intersection(&role.mask))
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
        relation
            .pairs
            .iter()
            .filter_map(|pair| self.granting.get(&pair.local))
            .flatten()
            .map(String::as_str)
            .collect()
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

impl Role {
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or("(default)")
    }

    /// The root fields of the document that decide whether it holds.
    pub fn roots(&self) -> BTreeSet<&str> {
        let mut roots = self.filter.roots();
        roots.extend(self.relations.iter().flat_map(Relation::local_roots));
        roots
    }

    /// The root fields that its `after` reads, of the changed document or of the old one.
    pub fn after_roots(&self) -> BTreeSet<&str> {
        let roots = |after| Filter::outer_paths(after).into_iter().map(path::root).chain(Filter::roots(after));
        self.after.iter().flat_map(roots).collect()
    }

    /// Whether a document that it updates must still get a role that could have made the update.
    pub fn must_get_role(&self) -> bool {
        !self.allows_transfer && self.after.is_none()
    }

    /// Whether it grants nothing at all.
    pub fn is_ban(&self) -> bool {
        !self.can_delete && !self.permissions.allows_any(ALL)
    }

    /// Each with its place in the config.
    pub fn placed_relations(&self) -> impl Iterator<Item = (String, &Relation)> {
        let place = |index| if self.lists_relations { format!("[{index}]") } else { String::new() };
        self.relations
            .iter()
            .enumerate()
            .map(move |(index, one)| (format!("{}.collection{}", self.at, place(index)), one))
    }
}
