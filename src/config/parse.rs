//! Checks a config once, and refuses whatever it does not know: a typo must never widen access.

use super::lint::ignored_codes;
use super::parse_relation::relation;
use super::permissions::{self, Permissions};
use super::properties::*;
use super::stamps::{self, Stamps};
use super::thresholds::Thresholds;
use super::{Collection, Needs, Policy, Relation, Role, UpdateValidator, chains};
use crate::error::{Result, child, unknown};
use crate::filter::Filter;
use crate::filter::bind::OnUnknown;
use crate::filter::parse::role_filter;
use crate::filter::symbols::Symbols;
use crate::path;
use crate::value::Value;
use bson::Bson;
use std::collections::{BTreeMap, BTreeSet};

/// With the limit on relations in `chains`, this keeps every plan under the server's 1,000 stages.
const MOST_ROLES: usize = 500;
/// Each can take a plan three stages more.
const MOST_UNITED_ROLES: usize = 100;
const FLAGS: &str = "AccessPermissions flags, a whole number from 0 to 7";

impl Policy {
    /// `config` is `{ collections, options, thresholds, symbolKeys }`. Each `schema` in it has been replaced by
    /// `{ keys, knownKeys }`. A field that `keys` lacks is refused, and one that only `knownKeys` lacks is warned of.
    pub(crate) fn parse(config: &Value, constants: Vec<Bson>) -> Result<Policy> {
        let (defaults, is_strict) = options(config.get("options"))?;
        let mut parser = Parser { constants: &constants, defaults, symbols: Symbols::default() };
        let given = config.get("collections").unwrap_or(&Value::Undefined);
        let given = given.as_doc().ok_or_else(|| given.mismatch(INVALID, "", "an object of collections"))?;
        let mut collections = BTreeMap::new();
        for (name, collection) in given {
            collections.insert(name.clone(), parser.collection(name, collection)?);
        }
        let thresholds = Thresholds::parse(config.get("thresholds"));
        let symbol_keys =
            config.get("symbolKeys").map(|places| strings(places, "")).transpose()?.unwrap_or_default();
        let mut policy =
            Policy { collections, symbols: parser.symbols, constants, thresholds, is_strict, symbol_keys };
        chains::link(&mut policy)?;
        Ok(policy)
    }
}

struct Defaults {
    document: u8,
    can_delete: bool,
}

/// The defaults of roles, and `strict`.
fn options(options: Option<&Value>) -> Result<(Defaults, bool)> {
    let mut defaults = Defaults { document: permissions::READ, can_delete: false };
    let Some(options) = options else { return Ok((defaults, false)) };
    let options = Object::new(options, "", &["accessDefaults", "debugging", "strict"])?;
    // Taken so that Mongalayer's options can be passed as they are. It has no effect.
    options.optional("debugging", boolean)?;
    if let Some(given) = options.object("accessDefaults", &["document", "delete"])? {
        defaults.document = given.optional("document", flags)?.unwrap_or(defaults.document);
        defaults.can_delete = given.optional("delete", boolean)?.unwrap_or(defaults.can_delete);
    }
    Ok((defaults, options.optional("strict", boolean)?.unwrap_or(false)))
}

struct Parser<'c> {
    constants: &'c [Bson],
    defaults: Defaults,
    symbols: Symbols,
}

impl Parser<'_> {
    fn collection(&mut self, name: &str, written: &Value) -> Result<Collection> {
        collection_name(&name.into(), name)?;
        let known = ["schema", "access", "stamps", "combine", "arrays", "atomic", "lint"];
        let config = Object::new(written, name, &known)?;
        let schema = config.object("schema", &["keys", "knownKeys"])?;
        let lists = |key| {
            let given = schema.as_ref().map(|schema| schema.optional(key, lists_by_path));
            Result::<_>::Ok(given.transpose()?.flatten().unwrap_or_default())
        };
        let (keys, known_keys) = (lists("keys")?, lists("knownKeys")?);
        let at = child(name, "access");
        let given = config.required("access", |value, at| {
            value.as_array().ok_or_else(|| value.mismatch(INVALID, at, "an array of roles"))
        })?;
        let is_united = config.optional("combine", is_union)?.unwrap_or(false);
        let most = if is_united { MOST_UNITED_ROLES } else { MOST_ROLES };
        if given.len() > most {
            return Err(INVALID.at(&at, format!("a collection can have at most {most} roles")));
        }
        let stamps = self.stamps(&config, &keys)?;
        let mut roles: Vec<Role> = Vec::new();
        for (index, role) in given.iter().enumerate() {
            let role = self.role(role, &format!("{at}[{index}]"), &keys, &stamps, is_united)?;
            if roles.iter().any(|earlier| earlier.name == role.name) {
                return Err(INVALID
                    .at(&child(&role.at, "role"), format!("the name \"{}\" is used twice", role.label())));
            }
            roles.push(role);
        }
        if roles.is_empty() {
            roles.push(self.default_role(&at, &stamps));
        }
        let mut named = Permissions::default();
        roles.iter().for_each(|role| named.unite(&role.permissions));
        Ok(Collection {
            name: name.to_owned(),
            written: written.clone(),
            ignored_codes: ignored_codes(&config)?,
            roles,
            stamps,
            arrays: config.optional("arrays", array_paths)?.unwrap_or_default(),
            is_atomic: config.optional("atomic", boolean)?.unwrap_or(true),
            has_schema: schema.is_some(),
            schema_keys: known_keys.get("").cloned(),
            plain_schema_keys: keys.get("").cloned(),
            nested_schema_keys: known_keys.into_iter().filter(|(at, _)| !at.is_empty()).collect(),
            named,
            granting: BTreeMap::new(),
            needs: Needs::default(),
        })
    }

    fn stamps(&mut self, collection: &Object, keys: SchemaKeys) -> Result<Stamps> {
        let Some(config) = collection.object("stamps", &["create", "update"])? else {
            return Ok(Stamps::default());
        };
        let mut fields = |key| {
            let parse = |value, at: &str| {
                stamps::parse_fields(value, at, &mut self.symbols, |name, at| root_field(name, at, keys))
            };
            config.optional(key, parse).map(Option::unwrap_or_default)
        };
        Ok(Stamps { create: fields("create")?, update: fields("update")? })
    }

    fn default_role(&self, at: &str, stamps: &Stamps) -> Role {
        let permissions = stamps.protecting(self.defaults.document, BTreeMap::new());
        Role {
            name: None,
            at: at.to_owned(),
            filter: Filter::TRUE,
            relations: Vec::new(),
            lists_relations: false,
            is_united: false,
            on_unknown: None,
            after: None,
            mask: permissions.mask(),
            permissions,
            can_delete: self.defaults.can_delete,
            allows_transfer: false,
            has_create_validator: false,
            has_delete_validator: false,
            update_validator: None,
            ignored_codes: BTreeSet::new(),
        }
    }

    fn role(
        &mut self,
        config: &Value,
        at: &str,
        keys: SchemaKeys,
        stamps: &Stamps,
        is_united: bool,
    ) -> Result<Role> {
        let known = [
            "role",
            "filter",
            "collection",
            "document",
            "fields",
            "delete",
            "allowTransfer",
            "validators",
            "onUnknown",
            "after",
            "lint",
        ];
        let config = Object::new(config, at, &known)?;
        let on_unknown = config.optional("onUnknown", on_unknown)?;
        let name = config.required("role", string)?;
        let filter = self.filter(&config, "filter")?.unwrap_or(Filter::TRUE);
        let document = config.optional("document", flags)?.unwrap_or(self.defaults.document);
        let fields = config.optional("fields", |value, at| field_flags(value, at, keys, document))?;
        let permissions = stamps.protecting(document, fields.unwrap_or_default());
        // A default must not turn a ban into a role that only deletes, and so bans nobody.
        let deletes_by_default =
            self.defaults.can_delete && (!is_united || permissions.allows_any(permissions::ALL));
        let validators = config.object("validators", &["create", "update", "delete"])?;
        let has_validator = |key| {
            Result::<_>::Ok(
                validators.as_ref().map(|all| all.optional(key, function)).transpose()?.flatten().is_some(),
            )
        };
        let relations =
            |value, at: &str| self.relations(value, at, keys, on_unknown.unwrap_or(OnUnknown::Skip));
        let relations = config.optional("collection", relations)?.unwrap_or_default();
        Ok(Role {
            name: Some(name),
            at: at.to_owned(),
            filter,
            relations,
            lists_relations: config
                .optional("collection", |value, _| Ok(value.as_array()))?
                .flatten()
                .is_some(),
            is_united,
            on_unknown,
            after: self.filter(&config, "after")?,
            mask: permissions.mask(),
            permissions,
            can_delete: config.optional("delete", boolean)?.unwrap_or(deletes_by_default),
            allows_transfer: config.optional("allowTransfer", boolean)?.unwrap_or(false),
            has_create_validator: has_validator("create")?,
            has_delete_validator: has_validator("delete")?,
            update_validator: validators
                .as_ref()
                .map(|all| update_validator(all, keys))
                .transpose()?
                .flatten(),
            ignored_codes: ignored_codes(&config)?,
        })
    }

    fn relations(
        &mut self,
        config: &Value,
        at: &str,
        keys: SchemaKeys,
        on_unknown: OnUnknown,
    ) -> Result<Vec<Relation>> {
        let mut one = |config, at: &str| {
            relation(config, at, keys, on_unknown, |filter, at| {
                role_filter(filter, at, &mut self.symbols, self.constants)
            })
        };
        match config.as_array() {
            None => Ok(vec![one(config, at)?]),
            Some([]) => {
                Err(INVALID
                    .at(at, "expected at least one relation, since an empty list would hold for everyone"))
            }
            Some(items) => {
                items.iter().enumerate().map(|(index, item)| one(item, &format!("{at}[{index}]"))).collect()
            }
        }
    }

    fn filter(&mut self, config: &Object, key: &str) -> Result<Option<Filter>> {
        config.optional(key, |value, at| role_filter(value, at, &mut self.symbols, self.constants))
    }
}

fn field_flags(config: &Value, at: &str, keys: SchemaKeys, document: u8) -> Result<BTreeMap<String, u8>> {
    let fields = config.as_doc().ok_or_else(|| config.mismatch(INVALID, at, "an object of permissions"))?;
    let mut by_path = BTreeMap::new();
    for (name, value) in fields {
        let at = child(at, name);
        field_path(name, &at, keys)?;
        if *value != Value::Undefined {
            by_path.insert(name.clone(), flags(value, &at)?);
        }
    }
    // A mistyped `AccessPermissions.None` is `undefined` too, so that passes only where it comes to the same.
    let given = Permissions::new(document, &by_path);
    let is_granted = |name: &str| given.flags_at(&name.split('.').collect::<Vec<_>>()) != 0;
    match fields.iter().find(|(name, value)| *value == Value::Undefined && is_granted(name)) {
        Some((name, value)) => Err(value.mismatch(INVALID, &child(at, name), FLAGS)),
        None => Ok(by_path),
    }
}

fn field_path(field: &str, at: &str, keys: SchemaKeys) -> Result<()> {
    let below = field.split_once('.').map(|(_, below)| below);
    let fault = path::fault(field).or(below.and_then(|below| match () {
        _ if path::has_numeric_part(field) => {
            Some("a dotted path cannot have a numeric part here; it reaches every element of an array")
        }
        _ if below.split('.').any(|part| part.starts_with('$')) => {
            Some("no part of a field path can start with $")
        }
        _ if path::root(field) == "_id" => Some("_id always comes whole, so a part of it cannot be named"),
        _ if field.split('.').count() > MOST_PARTS => Some("a path can have at most 8 parts here"),
        _ => None,
    }));
    fault.map_or_else(|| require_in_schema(field, at, keys), |fault| Err(INVALID.at(at, fault)))
}

fn update_validator(config: &Object, keys: SchemaKeys) -> Result<Option<UpdateValidator>> {
    let Some(update) = config.object("update", &["validatorFields", "validator"])? else { return Ok(None) };
    update.required("validator", function)?;
    // A dotted path gives its whole root field, so a typo further down keeps nothing from the validator.
    let root = |(index, name): (usize, &String)| {
        let at = format!("{}.validatorFields[{index}]", update.at);
        let root = path::root(name);
        path::fault(name).map_or_else(|| root_field(root, &at, keys), |fault| Err(INVALID.at(&at, fault)))?;
        Ok(root.to_owned())
    };
    let names = update.optional("validatorFields", strings)?;
    let fields = names.map(|names| names.iter().enumerate().map(root).collect::<Result<_>>()).transpose()?;
    Ok(Some(UpdateValidator { fields }))
}

fn root_field(name: &str, at: &str, keys: SchemaKeys) -> Result<()> {
    match path::fault(name) {
        Some(fault) => Err(INVALID.at(at, fault)),
        None if name.contains('.') => {
            Err(INVALID.at(at, "only root fields can be named here, not dotted paths"))
        }
        None => require_in_schema(name, at, keys),
    }
}

fn array_paths(value: &Value, at: &str) -> Result<Vec<String>> {
    let paths = strings(value, at)?;
    match paths.iter().enumerate().find_map(|(index, one)| Some((index, path::fault(one)?))) {
        Some((index, fault)) => Err(INVALID.at(&format!("{at}[{index}]"), fault)),
        None => Ok(paths),
    }
}

fn lists_by_path(value: &Value, at: &str) -> Result<BTreeMap<String, Vec<String>>> {
    let names = |list: &Value| {
        list.as_array().into_iter().flatten().filter_map(Value::as_str).map(str::to_owned).collect()
    };
    let lists = value.as_doc().ok_or_else(|| value.mismatch(INVALID, at, "an object"))?;
    Ok(lists.iter().map(|(path, list)| (path.clone(), names(list))).collect())
}

fn on_unknown(value: &Value, at: &str) -> Result<OnUnknown> {
    match string(value, at)?.as_str() {
        "skip" => Ok(OnUnknown::Skip),
        "apply" => Ok(OnUnknown::Apply),
        other => Err(INVALID.at(at, unknown("choice", other, ["skip", "apply"]))),
    }
}

fn is_union(value: &Value, at: &str) -> Result<bool> {
    match string(value, at)?.as_str() {
        "first" => Ok(false),
        "union" => Ok(true),
        other => Err(INVALID.at(at, unknown("choice", other, ["first", "union"]))),
    }
}

fn function(value: &Value, at: &str) -> Result<()> {
    if *value == Value::Function { Ok(()) } else { Err(value.mismatch(INVALID, at, "a function")) }
}

fn flags(value: &Value, at: &str) -> Result<u8> {
    let all = i64::from(permissions::ALL);
    // `~Update` is negative. -1 would grant everything, and is what `~` makes of a mistyped name.
    let given = value.as_integer().filter(|n| (!all..=all).contains(n) && *n != -1);
    given.and_then(|n| u8::try_from(n & all).ok()).ok_or_else(|| value.mismatch(INVALID, at, FLAGS))
}
