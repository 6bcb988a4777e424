//! Checks a config once, and refuses whatever it does not know: a typo must never widen access.

use super::field_rules::{field_path, flags};
use super::lint::ignored_codes;
use super::modes::{self, Modes, function};
use super::parse_relation::references;
use super::parse_role::RoleParser;
use super::permissions::{self, Permissions};
use super::properties::*;
use super::stamps::Stamps;
use super::thresholds::Thresholds;
use super::variant::Variant;
use super::{Collection, Needs, Policy, Role, chains};
use crate::error::{Result, child};
use crate::filter::parse::RoleSyntax;
use crate::filter::symbols::Symbols;
use crate::path;
use crate::value::{EMPTY, Value, doc};
use bson::Bson;
use std::collections::BTreeMap;
use std::sync::Arc;

/// With the limit on relations in `chains`, this keeps every plan under the server's 1,000 stages.
const MOST_ROLES: usize = 500;
/// Each can take a plan three stages more.
const MOST_UNITED_ROLES: usize = 100;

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
            syntax: RoleSyntax { symbols: Symbols::default(), constants: &constants, is_strict },
            default_document: defaults.optional("document", flags)?.unwrap_or(permissions::READ),
            default_delete: defaults.optional("delete", boolean)?.unwrap_or(false),
            reports_by_default,
            variant: &variant,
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
            collections: collections.into_iter().map(|(name, one)| (name, Arc::new(one))).collect(),
            symbols: parser.syntax.symbols.into(),
            constants: constants.into(),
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
    syntax: RoleSyntax<'c>,
    default_document: u8,
    default_delete: bool,
    reports_by_default: bool,
    variant: &'c Variant<'c>,
}

impl Parser<'_> {
    fn collection(&mut self, name: &str, written: &Value) -> Result<Collection> {
        collection_name(&name.into(), name)?;
        let known = [
            "schema",
            "access",
            "stamps",
            "combine",
            "arrays",
            "atomic",
            "shardKey",
            "lint",
            "mode",
            "references",
            "verify",
        ];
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
        let stamps = Stamps::parse(&config, &keys, &mut self.syntax.symbols)?;
        let (default_document, default_delete) = (self.default_document, self.default_delete);
        let mut parser = RoleParser {
            syntax: &mut self.syntax,
            keys: &keys,
            stamps: &stamps,
            default_document,
            default_delete,
            is_united,
        };
        let (mut roles, mut denying): (Vec<Role>, Vec<Role>) = Default::default();
        for (index, role) in given.iter().enumerate() {
            let (role, denial) = parser.role(role, &format!("{at}[{index}]"))?;
            if roles.iter().any(|earlier| earlier.name == role.name) {
                return Err(INVALID
                    .at(&child(&role.at, "role"), format!("the name \"{}\" is used twice", role.label())));
            }
            roles.push(role);
            denying.extend(denial);
        }
        if roles.is_empty() {
            let (defaults, _) =
                RoleParser { is_united: false, ..parser }.role(&doc! { "role" => "default" }, &at)?;
            roles.push(Role { name: None, ..defaults });
        }
        roles.append(&mut denying);
        self.variant.trust(name, &mut roles, |path, at| field_path(path, at, &keys))?;
        Ok(Collection {
            name: name.to_owned(),
            written: written.clone().into(),
            ignored_codes: ignored_codes(&config)?,
            roles,
            is_reported: modes::is_reported(&config)?.unwrap_or(self.reports_by_default),
            is_open: false,
            stamps,
            arrays: config.optional("arrays", array_paths)?.unwrap_or_default(),
            is_atomic: config.optional("atomic", boolean)?.unwrap_or(true),
            shard_key: config.optional("shardKey", |value, at| shard_key(value, at, &keys))?,
            references: config
                .optional("references", |value, at| references(value, at, &keys))?
                .unwrap_or_default(),
            has_verify: config.optional("verify", function)?.is_some(),
            has_schema: written.get("schema").is_some(),
            schema_keys: known_keys.get("").cloned(),
            plain_schema_keys: keys.get("").cloned(),
            nested_schema_keys: known_keys.into_iter().filter(|(at, _)| !at.is_empty()).collect(),
            named: Permissions::default(),
            granting: BTreeMap::new(),
            needs: Needs::default(),
            key_paths: Default::default(),
        })
    }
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
