//! The checked form of a policy's config.

mod chains;
pub mod mask;
mod parse;
pub mod permissions;
pub mod sight;
pub mod stamps;
pub mod thresholds;

use crate::error::{Code, Result, unknown};
use crate::filter::Filter;
use crate::filter::bind::OnUnknown;
use crate::filter::symbols::Symbols;
use bson::Bson;
use mask::Mask;
use permissions::Permissions;
use std::collections::{BTreeMap, BTreeSet};

#[derive(Debug)]
pub struct Policy {
    pub(crate) collections: BTreeMap<String, Collection>,
    pub(crate) symbols: Symbols,
    /// The data behind the config's slots.
    pub(crate) constants: Vec<Bson>,
    pub(crate) thresholds: thresholds::Thresholds,
}

#[derive(Debug)]
pub struct Collection {
    pub name: String,
    /// Never empty: `access: []` stands as one nameless role.
    pub roles: Vec<Role>,
    pub stamps: stamps::Stamps,
    pub has_schema: bool,
    /// The schema's root fields, where it shows them.
    pub schema_keys: Option<Vec<String>>,
    /// Every field that some role names, with the flags that any gives it.
    pub named: Permissions,
    /// What binding its roles needs, those that it reaches by `targetRoles` included.
    pub needs: Needs,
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
    pub relation: Option<Relation>,
    /// `None` where the config does not say, which skips.
    pub on_unknown: Option<OnUnknown>,
    /// What an updated document must pass, in place of getting a role that could make the update.
    pub after: Option<Filter>,
    pub permissions: Permissions,
    /// That of its permissions.
    pub mask: Mask,
    pub can_delete: bool,
    pub allows_transfer: bool,
    /// Where its relation's `localField` is also the `targetField` of some relation: the root fields that decide
    /// whom a document grants access. Otherwise empty.
    pub granting_roots: BTreeSet<String>,
    pub update_validator: Option<UpdateValidator>,
}

#[derive(Debug)]
pub struct UpdateValidator {
    /// The root fields that it is given. `None` is the whole document.
    pub fields: Option<Vec<String>>,
}

#[derive(Debug, PartialEq)]
pub struct Relation {
    pub target: String,
    pub target_filter: Filter,
    /// Its role's.
    pub on_unknown: OnUnknown,
    /// `targetField`, under `targetFieldArrayPath`.
    pub target_path: String,
    pub local_path: String,
    pub target_roles: Option<Vec<String>>,
}

impl Policy {
    pub(crate) fn collection(&self, name: &str, at: &str) -> Result<&Collection> {
        self.collections.get(name).ok_or_else(|| {
            let problem = unknown("collection", name, self.collections.keys());
            Code::UnknownCollection.at(at, format!("the policy does not cover it: {problem}"))
        })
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

    /// Whether deciding these roles reads `collection`, at any hop.
    pub(crate) fn reads(&self, roles: &[Role], collection: &str) -> bool {
        let mut relations = roles.iter().filter_map(|role| role.relation.as_ref());
        relations.any(|relation| {
            relation.target == collection || self.reads(self.deciding_roles(relation), collection)
        })
    }

    /// The target's roles that decide whether a relation's `targetRoles` holds: the last one named, and
    /// all before it. Empty for a relation without `targetRoles`.
    pub(crate) fn deciding_roles(&self, relation: &Relation) -> &[Role] {
        let roles = self.collections.get(&relation.target).map_or(&[][..], |target| &target.roles);
        let last = roles.iter().rposition(|role| relation.accepts(role));
        &roles[..last.map_or(0, |index| index + 1)]
    }
}

impl Collection {
    /// The root fields of a document that decide whether the role holds, also where it is its own target.
    pub fn roots_of<'r>(&self, role: &'r Role) -> BTreeSet<&'r str> {
        let own = role.relation.iter().filter(|relation| relation.target == self.name);
        own.flat_map(Relation::target_roots).chain(role.roots()).collect()
    }

    /// The stored root fields that the role's update validator is given: `Some(None)` for all of them. As in
    /// Mongalayer, a validator that names its fields also gets those that the others name.
    pub fn validator_fields(&self, role: &Role) -> Option<Option<BTreeSet<&str>>> {
        let validators = self.roles.iter().filter_map(|role| role.update_validator.as_ref());
        let named = || validators.filter_map(|v| v.fields.as_ref()).flatten().map(String::as_str).collect();
        role.update_validator.as_ref().map(|own| own.fields.is_some().then(named))
    }
}

impl Relation {
    /// The root fields of a target that decide whether it qualifies, its own role aside.
    pub fn target_roots(&self) -> BTreeSet<&str> {
        let mut roots = self.target_filter.roots();
        roots.insert(crate::path::root(&self.target_path));
        roots
    }

    /// Whether `targetRoles` names this role of the target.
    pub fn accepts(&self, role: &Role) -> bool {
        self.target_roles.iter().flatten().any(|name| Some(name) == role.name.as_ref())
    }
}

impl Role {
    pub fn label(&self) -> &str {
        self.name.as_deref().unwrap_or("(default)")
    }

    pub fn on_unknown(&self) -> OnUnknown {
        self.on_unknown.unwrap_or(OnUnknown::Skip)
    }

    /// The root fields of the document that decide whether it holds.
    pub fn roots(&self) -> BTreeSet<&str> {
        let mut roots = self.filter.roots();
        roots.extend(self.relation.iter().map(|relation| crate::path::root(&relation.local_path)));
        roots
    }
}
