//! Checks a config once, and refuses whatever it does not know: a typo must never widen access.

use super::lint::ignored_codes;
use super::modes::{self, Modes, function};
use super::parse_relation::relation;
use super::permissions::{self, Permissions};
use super::properties::*;
use super::stamps::Stamps;
use super::thresholds::Thresholds;
use super::unknowns::OnUnknown;
use super::variant::Variant;
use super::{Collection, Needs, Policy, Relation, Role, UpdateValidator, chains};
use crate::error::{Result, child};
use crate::filter::Filter;
use crate::filter::parse::role_filter;
use crate::filter::symbols::Symbols;
use crate::path;
use crate::value::{EMPTY, Value, doc};
use bson::Bson;
use std::collections::BTreeMap;

/// With the limit on relations in `chains`, this keeps every plan under the server's 1,000 stages.
const MOST_ROLES: usize = 500;
/// Each can take a plan three stages more.
const MOST_UNITED_ROLES: usize = 100;
const FLAGS: &str = "AccessPermissions flags, a whole number from 0 to 7";

impl Policy {
    /// `config` is `{ collections, options, thresholds, symbolKeys }`, and perhaps a [`Variant`]'s properties. Each `schema` in it has been replaced by
    /// `{ keys, knownKeys }`. A field that `keys` lacks is refused, and one that only `knownKeys` lacks is warned of.
    pub(crate) fn parse(config: &Value, constants: Vec<Bson>) -> Result<Policy> {
        let known = [&["accessDefaults", "debugging", "strict", "payload"][..], &modes::OPTIONS].concat();
        let options = Object::new(config.get("options").unwrap_or(&EMPTY), "", &known)?;
        // Taken so that Mongalayer's options can be passed as they are. It has no effect.
        options.optional("debugging", boolean)?;
        let defaults = options.object("accessDefaults", &["document", "delete"])?;
        let is_strict = options.optional("strict", boolean)?.unwrap_or(false);
        let Modes { reports_by_default, reports_unlisted } = Modes::parse(&options)?;
        let given = config.get("collections").unwrap_or(&Value::Undefined);
        let given = given.as_doc().ok_or_else(|| given.mismatch(INVALID, "", "an object of collections"))?;
        let variant = Variant::parse(config, given.iter().map(|(name, _)| name).collect())?;
        let mut parser = Parser {
            constants: &constants,
            default_document: defaults.optional("document", flags)?.unwrap_or(permissions::READ),
            default_delete: defaults.optional("delete", boolean)?.unwrap_or(false),
            reports_by_default,
            variant: &variant,
            symbols: Symbols::default(),
        };
        let mut collections = BTreeMap::new();
        for (name, collection) in given {
            collections.insert(name.clone(), parser.collection(name, collection)?);
        }
        for name in variant.open.iter().filter(|_| reports_unlisted) {
            if !collections.contains_key(name) {
                let unlisted = doc! { "access" => Value::Array(Vec::new()), "mode" => "report" };
                collections.insert(name.clone(), parser.collection(name, &unlisted)?);
            }
        }
        collections.values_mut().for_each(|one| one.is_open = variant.opens(one));
        let thresholds = Thresholds::parse(config.get("thresholds"));
        let symbol_keys =
            config.get("symbolKeys").map(|places| strings(places, "")).transpose()?.unwrap_or_default();
        let mut policy = Policy {
            collections,
            symbols: parser.symbols,
            constants,
            thresholds,
            is_strict,
            reports_unlisted,
            symbol_keys,
        };
        chains::link(&mut policy)?;
        Ok(policy)
    }
}

struct Parser<'c> {
    constants: &'c [Bson],
    default_document: u8,
    default_delete: bool,
    reports_by_default: bool,
    variant: &'c Variant<'c>,
    symbols: Symbols,
}

impl Parser<'_> {
    fn collection(&mut self, name: &str, written: &Value) -> Result<Collection> {
        collection_name(&name.into(), name)?;
        let known = ["schema", "access", "stamps", "combine", "arrays", "atomic", "shardKey", "lint", "mode"];
        let config = Object::new(written, name, &known)?;
        let schema = config.object("schema", &["keys", "knownKeys"])?;
        let keys = schema.optional("keys", lists_by_path)?.unwrap_or_default();
        let known_keys = schema.optional("knownKeys", lists_by_path)?.unwrap_or_default();
        let at = child(name, "access");
        let given = config.required("access", |value, at| {
            value.as_array().ok_or_else(|| value.mismatch(INVALID, at, "an array of roles"))
        })?;
        let is_united = config.choice("combine", [("first", false), ("union", true)])?.unwrap_or(false);
        let most = if is_united { MOST_UNITED_ROLES } else { MOST_ROLES };
        if given.len() > most {
            return Err(INVALID.at(&at, format!("a collection can have at most {most} roles")));
        }
        let stamps = Stamps::parse(&config, &keys, &mut self.symbols)?;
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
            let defaults = self.role(&doc! { "role" => "default" }, &at, &keys, &stamps, false)?;
            roles.push(Role { name: None, ..defaults });
        }
        self.variant.trust(name, &mut roles, |path, at| field_path(path, at, &keys))?;
        let mut named = Permissions::default();
        roles.iter().for_each(|role| named.unite(&role.permissions));
        Ok(Collection {
            name: name.to_owned(),
            written: written.clone(),
            ignored_codes: ignored_codes(&config)?,
            roles,
            is_reported: modes::is_reported(&config)?.unwrap_or(self.reports_by_default),
            is_open: false,
            stamps,
            arrays: config.optional("arrays", array_paths)?.unwrap_or_default(),
            is_atomic: config.optional("atomic", boolean)?.unwrap_or(true),
            shard_key: config.optional("shardKey", |value, at| shard_key(value, at, &keys))?,
            has_schema: written.get("schema").is_some(),
            schema_keys: known_keys.get("").cloned(),
            plain_schema_keys: keys.get("").cloned(),
            nested_schema_keys: known_keys.into_iter().filter(|(at, _)| !at.is_empty()).collect(),
            named,
            granting: BTreeMap::new(),
            needs: Needs::default(),
            key_paths: Default::default(),
        })
    }

    fn role(
        &mut self,
        written: &Value,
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
        let config = Object::new(written, at, &known)?;
        let on_unknown =
            config.choice("onUnknown", [("skip", OnUnknown::Skip), ("apply", OnUnknown::Apply)])?;
        let name = config.required("role", string)?;
        let filter = self.filter(&config, "filter", None)?.unwrap_or(Filter::TRUE);
        let document = config.optional("document", flags)?.unwrap_or(self.default_document);
        let fields = config.optional("fields", |value, at| field_flags(value, at, keys, document))?;
        let permissions = stamps.protecting(document, fields.unwrap_or_default());
        // A default must not turn a ban into a role that only deletes, and so bans nobody.
        let deletes_by_default =
            self.default_delete && (!is_united || permissions.allows_any(permissions::ALL));
        let validators = config.object("validators", &["create", "update", "delete"])?;
        let relations = config.optional("collection", |value, at| self.relations(value, at, keys))?.unwrap_or_default();
        Ok(Role {
            name: Some(name),
            at: at.to_owned(),
            filter,
            relations,
            lists_relations: written.get("collection").and_then(Value::as_array).is_some(),
            is_united,
            on_unknown,
            after: self.filter(&config, "after", Some("$$OLD"))?,
            mask: permissions.mask(),
            permissions,
            can_delete: config.optional("delete", boolean)?.unwrap_or(deletes_by_default),
            allows_transfer: config.optional("allowTransfer", boolean)?.unwrap_or(false),
            has_create_validator: validators.optional("create", function)?.is_some(),
            has_delete_validator: validators.optional("delete", function)?.is_some(),
            update_validator: validators.optional("update", |value, at| update_validator(value, at, keys))?,
            ignored_codes: ignored_codes(&config)?,
        })
    }

    fn relations(
        &mut self,
        config: &Value,
        at: &str,
        keys: SchemaKeys,
    ) -> Result<Vec<Relation>> {
        let mut one = |config: &Value, at: &str| {
            relation(config, at, keys, |filter, at| {
                role_filter(filter, at, None, &mut self.symbols, self.constants)
            })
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

    fn filter(&mut self, config: &Object, key: &str, outer: Option<&str>) -> Result<Option<Filter>> {
        config.optional(key, |value, at| role_filter(value, at, outer, &mut self.symbols, self.constants))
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
    require_path(field, at)?;
    let fault = match field.split_once('.') {
        Some(_) if path::has_numeric_part(field) => {
            "a dotted path cannot have a numeric part here; it reaches every element of an array"
        }
        Some(_) if field.contains(".$") => "no part of a field path can start with $",
        Some(("_id", _)) => "_id always comes whole, so a part of it cannot be named",
        Some(_) if field.split('.').count() > MOST_PARTS => "a path can have at most 8 parts here",
        _ => return require_in_schema(field, at, keys),
    };
    Err(INVALID.at(at, fault))
}

fn update_validator(config: &Value, at: &str, keys: SchemaKeys) -> Result<UpdateValidator> {
    let update = Object::new(config, at, &["validatorFields", "validator"])?;
    update.required("validator", function)?;
    // A dotted path gives its whole root field, so a typo further down keeps nothing from the validator.
    let root = |name: &String, at: &str| {
        require_path(name, at)?;
        require_in_schema(path::root(name), at, keys)?;
        Ok(path::root(name).to_owned())
    };
    let fields = update.optional("validatorFields", |names, at| each(&strings(names, at)?, at, root))?;
    Ok(UpdateValidator { fields })
}

fn array_paths(value: &Value, at: &str) -> Result<Vec<String>> {
    each(&strings(value, at)?, at, |path, at| require_path(path, at).map(|()| path.clone()))
}

fn shard_key(value: &Value, at: &str, keys: SchemaKeys) -> Result<Vec<String>> {
    let expected = "a key as shardCollection takes it, such as { tenant: 1, _id: 1 }";
    let fields = value.as_doc().filter(|fields| !fields.is_empty());
    let field = |(name, kind): &(String, Value)| {
        let at = &child(at, name);
        if kind.as_integer() != Some(1) && kind.as_str() != Some("hashed") {
            return Err(kind.mismatch(INVALID, at, "1 or \"hashed\""));
        }
        require_path(name, at)?;
        require_in_schema(if path::root(name) == "_id" { "_id" } else { name }, at, keys)?;
        Ok(name.clone())
    };
    fields.ok_or_else(|| value.mismatch(INVALID, at, expected))?.iter().map(field).collect()
}

fn lists_by_path(value: &Value, at: &str) -> Result<BTreeMap<String, Vec<String>>> {
    let lists = value.as_doc().ok_or_else(|| value.mismatch(INVALID, at, "an object"))?;
    let names =
        |list: &Value| list.scalars().into_iter().filter_map(Value::as_str).map(str::to_owned).collect();
    Ok(lists.iter().map(|(path, list)| (path.clone(), names(list))).collect())
}

fn flags(value: &Value, at: &str) -> Result<u8> {
    let all = i64::from(permissions::ALL);
    // `~Update` is negative. -1 would grant everything, and is what `~` makes of a mistyped name.
    let given = value.as_integer().filter(|n| (!all..=all).contains(n) && *n != -1);
    given.and_then(|n| u8::try_from(n & all).ok()).ok_or_else(|| value.mismatch(INVALID, at, FLAGS))
}
