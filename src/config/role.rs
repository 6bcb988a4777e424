//! One role of a collection.

use super::Relation;
use super::field_rules::{FieldRules, Meaning};
use super::permissions::{CREATE, Permissions, UPDATE};
use super::unknowns::OnUnknown;
use crate::filter::Filter;
use crate::filter::symbols::Keys;
use crate::mask::Mask;
use crate::path;
use std::collections::BTreeSet;

/// The field at which the filter of [`Role::elements`] finds an array of one element.
pub const ELEMENTS: &str = "e";

#[derive(Clone, Debug)]
pub struct Role {
    /// The role of `access: []` has none, and nor has one that [`Role::denying`] made.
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
    /// By path: what each element that it writes there must pass.
    pub elements: Vec<(String, Filter)>,
    pub field_rules: FieldRules,
    pub permissions: Permissions,
    /// What its permissions let it read.
    pub mask: Mask,
    pub can_delete: bool,
    /// It grants nothing at all, whatever the payload, and has no `deny`.
    pub is_ban: bool,
    /// A role that has this grants nothing.
    pub denial: Option<Denial>,
    pub allows_transfer: bool,
    pub has_create_validator: bool,
    pub has_delete_validator: bool,
    pub update_validator: Option<UpdateValidator>,
    /// The warnings that it does not want.
    pub ignored_codes: BTreeSet<&'static str>,
    /// The placeholders that its paths take keys from.
    pub keys: BTreeSet<usize>,
}

/// What a role takes away, where it holds.
#[derive(Clone, Debug)]
pub struct Denial {
    pub field_rules: FieldRules,
    pub permissions: Permissions,
    pub delete: bool,
    /// It takes from the roles from this index on.
    pub from: usize,
}

#[derive(Clone, Debug)]
pub struct UpdateValidator {
    /// The root fields that it is given. `None` is the whole document.
    pub fields: Option<Vec<String>>,
    /// It is also given the document as it would be stored.
    pub wants_result: bool,
}

impl Denial {
    pub fn new(field_rules: FieldRules, delete: bool, from: usize) -> Denial {
        Denial { permissions: field_rules.permissions(&Keys::new()), field_rules, delete, from }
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
        let roots =
            |after| Filter::outer_paths(after).into_iter().map(path::root).chain(Filter::roots(after));
        self.after.iter().flat_map(roots).collect()
    }

    pub fn element_roots(&self) -> impl Iterator<Item = &str> {
        self.elements.iter().map(|(field, _)| path::root(field))
    }

    /// The placeholders that its `fields` take keys from, those of `deny` too.
    pub fn field_keys(&self) -> impl Iterator<Item = usize> {
        let denied = self.denial.iter().flat_map(|denial| denial.field_rules.placeholders());
        denied.chain(self.field_rules.placeholders())
    }

    /// Those that decide whether it holds.
    pub fn conditions(&self) -> impl Iterator<Item = &Filter> {
        [&self.filter].into_iter().chain(self.relations.iter().flat_map(Relation::conditions))
    }

    /// Those that only a write is judged by.
    pub fn write_conditions(&self) -> impl Iterator<Item = &Filter> {
        self.after.iter().chain(self.elements.iter().map(|(_, filter)| filter))
    }

    /// Whether a document that it updates must still get a role that could have made the update.
    pub fn must_get_role(&self) -> bool {
        !self.allows_transfer && self.after.is_none()
    }

    /// Whether it can only take access away: it is a ban, or denies.
    pub fn restricts(&self) -> bool {
        self.is_ban || self.denial.is_some()
    }

    /// Whether it may do something that `other` may not.
    pub fn grants_more(&self, other: &Role) -> bool {
        !other.permissions.covers(&self.permissions) || (self.can_delete && !other.can_delete)
    }

    /// Each with its place in the config.
    pub fn placed_relations(&self) -> impl Iterator<Item = (String, &Relation)> {
        self.relations.iter().enumerate().map(|(index, relation)| match self.lists_relations {
            true => (format!("{}.collection[{index}]", self.at), relation),
            false => (format!("{}.collection", self.at), relation),
        })
    }

    /// A role with the same conditions, which only denies. It is another role because an unknown makes it hold.
    pub(super) fn denying(&self, denial: Denial) -> Role {
        let mut role = Role {
            name: None,
            after: None,
            elements: Vec::new(),
            field_rules: FieldRules::default(),
            can_delete: false,
            denial: Some(denial),
            has_create_validator: false,
            has_delete_validator: false,
            update_validator: None,
            ..self.clone()
        };
        role.settle_permissions(&Keys::new());
        role
    }

    /// What a later role may not do where this one is unknown: all that this one would not allow without a further check.
    pub(super) fn limit(&self, from: usize) -> Denial {
        let checks_elements = !self.elements.is_empty();
        let update = if checks_elements || self.after.is_some() || self.update_validator.is_some() {
            UPDATE
        } else {
            0
        };
        let create = if checks_elements || self.has_create_validator { CREATE } else { 0 };
        let mut field_rules = self.field_rules.clone();
        field_rules.meaning = Meaning::DeniesOthers(update | create);
        Denial::new(field_rules, !self.can_delete || self.has_delete_validator, from)
    }

    pub(super) fn settle_permissions(&mut self, keys: &Keys) {
        self.permissions = self.field_rules.permissions(keys);
        self.mask = self.permissions.mask();
        if let Some(denial) = &mut self.denial {
            denial.permissions = denial.field_rules.permissions(keys);
        }
    }

    pub(super) fn fill_keys(&mut self, keys: &Keys) {
        self.settle_permissions(keys);
        let fill = |filter: &mut Filter| *filter = filter.with_keys(keys);
        fill(&mut self.filter);
        self.after.iter_mut().for_each(fill);
        self.elements.iter_mut().for_each(|(_, filter)| fill(filter));
        for relation in &mut self.relations {
            fill(&mut relation.target_filter);
            relation.correlation.iter_mut().for_each(fill);
        }
    }

    /// The same role, without what these deny.
    pub fn without<'d>(&self, denials: impl Iterator<Item = &'d Denial>) -> Role {
        let mut role = self.clone();
        for denial in denials {
            role.permissions.subtract(&denial.permissions);
            role.can_delete &= !denial.delete;
        }
        role.mask = role.permissions.mask();
        role
    }
}
