//! Checks the roles of a collection.

use super::field_rules::{FieldRules, Meaning, flags, plain_path};
use super::lint::ignored_codes;
use super::parse_relation::relations;
use super::permissions::{ALL, READ};
use super::properties::*;
use super::stamps::Stamps;
use super::unknowns::OnUnknown;
use super::{Denial, ELEMENTS, Relation, Role, UpdateValidator};
use crate::error::{Result, child, each};
use crate::filter::Filter;
use crate::filter::parse::RoleSyntax;
use crate::filter::symbols::Keys;
use crate::path;
use crate::value::{Value, doc};

#[rustfmt::skip]
const PROPERTIES: [&str; 13] = [
    "role", "filter", "collection", "document", "fields", "delete", "allowTransfer", "validators", "onUnknown", "after", "lint",
    "deny", "elements",
];

#[derive(Clone, Copy)]
pub struct AccessDefaults {
    pub document: u8,
    pub delete: bool,
}

pub struct RoleParser<'p, 'c> {
    pub syntax: &'p mut RoleSyntax<'c>,
    pub keys: SchemaKeys<'p>,
    pub stamps: &'p Stamps,
    pub defaults: AccessDefaults,
    pub is_united: bool,
}

impl RoleParser<'_, '_> {
    /// One that both grants and denies becomes two, and those second halves come last.
    pub fn roles(&mut self, given: &[Value], at: &str) -> Result<Vec<Role>> {
        if given.is_empty() {
            let (defaults, _) = self.role(&doc! { "role" => "default" }, at)?;
            return Ok(vec![Role { name: None, ..defaults }]);
        }
        let (mut roles, mut denying) = (Vec::<Role>::new(), Vec::new());
        for (index, written) in given.iter().enumerate() {
            let (role, denial) = self.role(written, &format!("{at}[{index}]"))?;
            if roles.iter().any(|earlier| earlier.name == role.name) {
                let message = format!("the name \"{}\" is used twice", role.label());
                return Err(INVALID.at(&child(&role.at, "role"), message));
            }
            roles.push(role);
            denying.extend(denial);
        }
        roles.append(&mut denying);
        Ok(roles)
    }

    fn role(&mut self, written: &Value, at: &str) -> Result<(Role, Option<Role>)> {
        let config = Object::new(written, at, &PROPERTIES)?;
        let on_unknown =
            config.choice("onUnknown", [("skip", OnUnknown::Skip), ("apply", OnUnknown::Apply)])?;
        let name = config.required("role", string)?;
        let filter = config.optional("filter", |value, at| self.syntax.filter(value, at, None))?;
        let denial = config.optional("deny", |value, at| self.denial(value, at))?;
        let by_default = if denial.is_some() { 0 } else { self.defaults.document };
        let field_rules =
            self.field_rules(&config, by_default, Meaning::Grants)?.protecting(self.stamps.set_once());
        let permissions = field_rules.permissions(&Keys::new());
        // A default must not turn a ban into a role that only deletes, and so bans nobody.
        let deletes_by_default =
            self.defaults.delete && denial.is_none() && (!self.is_united || permissions.allows_any(ALL));
        let can_delete = config.optional("delete", boolean)?.unwrap_or(deletes_by_default);
        let grants = can_delete || permissions.allows_any(ALL);
        let validators = config.object("validators", &["create", "update", "delete"])?;
        let relations =
            config.or_default("collection", |value, at| relations(value, at, self.keys, self.syntax))?;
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
            elements: config.or_default("elements", |value, at| self.elements(value, at))?,
            field_rules,
            mask: permissions.mask(),
            permissions,
            can_delete,
            is_ban: !grants && denial.is_none(),
            denial: None,
            allows_transfer: config.or_default("allowTransfer", boolean)?,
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
        let in_filters = role.conditions().chain(role.write_conditions()).flat_map(Filter::keys);
        let in_denial = denial.iter().flat_map(|denial| denial.field_rules.placeholders());
        role.keys = in_filters.chain(in_denial).chain(role.field_keys()).collect();
        Ok(match denial {
            Some(denial) if !grants => (Role { denial: Some(denial), ..role }, None),
            denial => (role.clone(), denial.map(|denial| role.denying(denial))),
        })
    }

    fn field_rules(&mut self, config: &Object, by_default: u8, meaning: Meaning) -> Result<FieldRules> {
        let mut rules =
            FieldRules::throughout(config.optional("document", flags)?.unwrap_or(by_default), meaning);
        config.optional("fields", |value, at| rules.add_fields(value, at, self.keys, self.syntax))?;
        Ok(rules)
    }

    fn denial(&mut self, written: &Value, at: &str) -> Result<Denial> {
        if !self.is_united {
            let message =
                "it needs combine: \"union\". Otherwise put a role that grants less before the others";
            return Err(INVALID.at(at, message));
        }
        let config = Object::new(written, at, &["document", "fields", "delete"])?;
        // A mistyped `AccessPermissions.Update` is `undefined`, and would deny nothing.
        for (key, value) in
            written.as_doc().into_iter().flatten().filter(|(_, value)| *value == Value::Undefined)
        {
            value.require_usable(INVALID, &child(at, key))?;
        }
        let delete = config.or_default("delete", boolean)?;
        let denial = Denial::new(self.field_rules(&config, 0, Meaning::Denies)?, delete, 0);
        match delete || denial.permissions.allows_any(ALL) {
            true => Ok(denial),
            false => Err(INVALID.at(at, "it takes nothing away. Name the flags to deny, or delete: true")),
        }
    }

    fn elements(&mut self, config: &Value, at: &str) -> Result<Vec<(String, Filter)>> {
        entries(config, at, "an object of paths", |field, rule, at| {
            plain_path(field, at, self.keys)?;
            let rule = Object::new(rule, at, &["write"])?;
            let test = rule.required("write", |value, at| self.syntax.element_test(value, at))?;
            Ok((field.to_owned(), Filter::field(ELEMENTS, test)))
        })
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
    Ok(UpdateValidator { fields, wants_result: update.or_default("result", boolean)? })
}
