//! Checks one role.

use super::field_rules::{FieldRules, Meaning, flags, plain_path};
use super::lint::ignored_codes;
use super::modes::function;
use super::parse_relation::relation;
use super::permissions::{ALL, READ};
use super::properties::*;
use super::stamps::Stamps;
use super::unknowns::OnUnknown;
use super::{Denial, ELEMENTS, Relation, Role, UpdateValidator};
use crate::error::{Result, child};
use crate::filter::Filter;
use crate::filter::parse::RoleSyntax;
use crate::filter::symbols::Keys;
use crate::path;
use crate::value::Value;

#[rustfmt::skip]
const PROPERTIES: [&str; 13] = [
    "role", "filter", "collection", "document", "fields", "delete", "allowTransfer", "validators", "onUnknown", "after", "lint",
    "deny", "elements",
];

/// For the roles of one collection.
pub struct RoleParser<'p, 'c> {
    pub syntax: &'p mut RoleSyntax<'c>,
    pub keys: SchemaKeys<'p>,
    pub stamps: &'p Stamps,
    pub default_document: u8,
    pub default_delete: bool,
    pub is_united: bool,
}

impl RoleParser<'_, '_> {
    /// One that both grants and denies becomes two.
    pub fn role(&mut self, written: &Value, at: &str) -> Result<(Role, Option<Role>)> {
        let config = Object::new(written, at, &PROPERTIES)?;
        let on_unknown =
            config.choice("onUnknown", [("skip", OnUnknown::Skip), ("apply", OnUnknown::Apply)])?;
        let name = config.required("role", string)?;
        let filter = config.optional("filter", |value, at| self.syntax.filter(value, at, None))?;
        let denial = config.optional("deny", |value, at| self.denial(value, at))?;
        let by_default = if denial.is_some() { 0 } else { self.default_document };
        let field_rules =
            self.field_rules(&config, by_default, Meaning::Grants)?.protecting(self.stamps.set_once());
        let permissions = field_rules.permissions(&Keys::new());
        // A default must not turn a ban into a role that only deletes, and so bans nobody.
        let deletes_by_default =
            self.default_delete && denial.is_none() && (!self.is_united || permissions.allows_any(ALL));
        let can_delete = config.optional("delete", boolean)?.unwrap_or(deletes_by_default);
        let grants = can_delete || permissions.allows_any(ALL);
        let validators = config.object("validators", &["create", "update", "delete"])?;
        let relations =
            config.optional("collection", |value, at| self.relations(value, at))?.unwrap_or_default();
        let with_keys_known =
            |own: Filter| Filter::and([own].into_iter().chain(relations.iter().map(Relation::key_is_known)));
        let mut role = Role {
            name: Some(name),
            at: at.to_owned(),
            filter: with_keys_known(filter.unwrap_or(Filter::TRUE)),
            after: config
                .optional("after", |value, at| self.syntax.filter(value, at, Some("$$OLD")))?
                .map(with_keys_known),
            relations,
            lists_relations: written.get("collection").and_then(Value::as_array).is_some(),
            is_united: self.is_united,
            on_unknown,
            elements: config.optional("elements", |value, at| self.elements(value, at))?.unwrap_or_default(),
            field_rules,
            mask: permissions.mask(),
            permissions,
            can_delete,
            is_ban: !grants && denial.is_none(),
            denial: None,
            allows_transfer: config.optional("allowTransfer", boolean)?.unwrap_or(false),
            has_create_validator: validators.optional("create", function)?.is_some(),
            has_delete_validator: validators.optional("delete", function)?.is_some(),
            update_validator: validators
                .optional("update", |value, at| update_validator(value, at, self.keys))?,
            ignored_codes: ignored_codes(&config)?,
            keys: Default::default(),
        };
        let is_hidden = |field: &str| role.permissions.at(field).flags & READ == 0;
        if let Some((field, _)) = role.elements.iter().find(|(field, _)| is_hidden(field)) {
            let message = "the role must be able to read the field, or a refusal would tell what is in it";
            return Err(INVALID.at(&child(&child(at, "elements"), field), message));
        }
        let in_fields =
            denial.iter().flat_map(|denial| denial.field_rules.placeholders()).chain(role.field_keys());
        role.keys = role
            .conditions()
            .chain(role.write_conditions())
            .flat_map(Filter::keys)
            .chain(in_fields)
            .collect();
        Ok(match denial {
            Some(denial) if !grants => (Role { denial: Some(denial), ..role }, None),
            denial => (role.clone(), denial.map(|denial| role.denying(denial))),
        })
    }

    fn field_rules(&mut self, config: &Object, by_default: u8, meaning: Meaning) -> Result<FieldRules> {
        let rules =
            FieldRules::throughout(config.optional("document", flags)?.unwrap_or(by_default), meaning);
        let RoleSyntax { symbols, is_strict, .. } = &mut self.syntax;
        let with_fields = config.optional("fields", |value, at| {
            rules.clone().with_fields(value, at, self.keys, symbols, *is_strict)
        })?;
        Ok(with_fields.unwrap_or(rules))
    }

    fn denial(&mut self, written: &Value, at: &str) -> Result<Denial> {
        if !self.is_united {
            return Err(INVALID.at(
                at,
                "it needs combine: \"union\". Otherwise put a role that grants less before the others",
            ));
        }
        let config = Object::new(written, at, &["document", "fields", "delete"])?;
        // A mistyped `AccessPermissions.Update` is `undefined`, and would deny nothing.
        if let Some((key, value)) =
            written.as_doc().into_iter().flatten().find(|(_, value)| *value == Value::Undefined)
        {
            value.require_usable(INVALID, &child(at, key))?;
        }
        let delete = config.optional("delete", boolean)?.unwrap_or(false);
        let denial = Denial::new(self.field_rules(&config, 0, Meaning::Denies)?, delete, 0);
        match delete || denial.permissions.allows_any(ALL) {
            true => Ok(denial),
            false => Err(INVALID.at(at, "it takes nothing away. Name the flags to deny, or delete: true")),
        }
    }

    fn relations(&mut self, config: &Value, at: &str) -> Result<Vec<Relation>> {
        let mut one = |config: &Value, at: &str| {
            relation(config, at, self.keys, |filter, at| self.syntax.filter(filter, at, Some("$$DOC")))
        };
        match config.as_array() {
            None => Ok(vec![one(config, at)?]),
            Some([]) => {
                Err(INVALID
                    .at(at, "expected at least one relation, since an empty list would hold for everyone"))
            }
            Some(items) => each(items, at, one),
        }
    }

    fn elements(&mut self, config: &Value, at: &str) -> Result<Vec<(String, Filter)>> {
        let paths = config.as_doc().ok_or_else(|| config.mismatch(INVALID, at, "an object of paths"))?;
        let one = |(field, rule): &(String, Value)| {
            let at = &child(at, field);
            plain_path(field, at, self.keys)?;
            let test = Object::new(rule, at, &["write"])?
                .required("write", |value, at| self.syntax.element_test(value, at))?;
            Ok((field.clone(), Filter::field(ELEMENTS, test)))
        };
        paths.iter().map(one).collect()
    }
}

fn update_validator(config: &Value, at: &str, keys: SchemaKeys) -> Result<UpdateValidator> {
    let update = Object::new(config, at, &["validatorFields", "validator", "result"])?;
    update.required("validator", function)?;
    // A dotted path gives its whole root field, so a typo further down keeps nothing from the validator.
    let root = |name: &String, at: &str| {
        require_path(name, at)?;
        require_in_schema(path::root(name), at, keys)?;
        Ok(path::root(name).to_owned())
    };
    let fields = update.optional("validatorFields", |names, at| each(&strings(names, at)?, at, root))?;
    Ok(UpdateValidator { fields, wants_result: update.optional("result", boolean)?.unwrap_or(false) })
}
