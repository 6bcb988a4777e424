//! Checks a config once, and refuses whatever it does not know: a typo must never widen access.

use super::field_rules::{field_path, flags};
use super::lint::ignored_codes;
use super::parse_relation::references;
use super::parse_role::{AccessDefaults, RoleParser};
use super::permissions::{Permissions, READ};
use super::properties::*;
use super::stamps::Stamps;
use super::thresholds::Thresholds;
use super::{Collection, Needs, Policy, chains};
use crate::error::{Result, child, unknown};
use crate::filter::parse::RoleSyntax;
use crate::filter::symbols::{Keys, Symbols};
use crate::path;
use crate::value::{EMPTY, Fields, Value, doc, list};
use bson::Bson;
use std::collections::BTreeMap;
use std::sync::Arc;

/// With the limit on relations in `chains`, this keeps every plan under the server's 1,000 stages.
const MOST_ROLES: usize = 500;
/// Each can take a plan three stages more.
const MOST_UNITED_ROLES: usize = 100;

const MODES: [(&str, bool); 2] = [("enforce", false), ("report", true)];

impl Policy {
    /// Each `schema` in `config` has been replaced by `{ keys, knownKeys }`. A field that `keys` lacks is refused, and
    /// one that only `knownKeys` lacks is warned of.
    ///
    /// For a guard's variant of the policy, JavaScript compiles the config again with `trusting` or `open`.
    pub(crate) fn parse(config: &Value, constants: Vec<Bson>) -> Result<Policy> {
        let of_access = ["accessDefaults", "debugging", "strict", "payload"];
        let of_reports = ["mode", "unlisted", "sample", "subject", "onDecision", "candidate"];
        let known = [&of_access[..], &of_reports].concat();
        let options = Object::new(config.get("options").unwrap_or(&EMPTY), "", &known)?;
        // Taken so that Mongalayer's options can be passed as they are. It has no effect.
        options.optional("debugging", boolean)?;
        let defaults = options.object("accessDefaults", &["document", "delete"])?;
        let is_strict = options.or_default("strict", boolean)?;
        // JavaScript keeps these three. It gives true for a `candidate` that is a policy.
        options.optional("subject", function)?;
        options.optional("onDecision", function)?;
        options.optional("candidate", |value, at| match value {
            Value::Bool(true) => Ok(()),
            _ => Err(INVALID.at(at, "expected what compile() gives")),
        })?;
        let reports_by_default = options.choice("mode", MODES)?.unwrap_or(false);
        let reports_unlisted =
            options.choice("unlisted", [("refuse", false), ("report", true)])?.unwrap_or(false);
        let given = config.get("collections").unwrap_or(&Value::Undefined);
        let given = given.as_doc().ok_or_else(|| given.mismatch(INVALID, "", "an object of collections"))?;
        let trusting = trusting(config.get("trusting").unwrap_or(&EMPTY), given)?;
        let list_at = |key, at| config.get(key).map_or(Ok(Vec::new()), |list| strings(list, at));
        let open = list_at("open", "open")?;
        let mut parser = Parser {
            syntax: RoleSyntax { symbols: Symbols::default(), constants: &constants, is_strict },
            trusting,
            open: &open,
            defaults: AccessDefaults {
                document: defaults.optional("document", flags)?.unwrap_or(READ),
                delete: defaults.or_default("delete", boolean)?,
            },
            reports_by_default,
        };
        let unlisted = doc! { "access" => list![], "mode" => "report" };
        let added = open.iter().filter(|_| reports_unlisted).map(|name| (name, &unlisted));
        let mut collections = BTreeMap::new();
        for (name, written) in given.iter().map(|(name, written)| (name, written)).chain(added) {
            if !collections.contains_key(name) {
                collections.insert(name.clone(), Arc::new(parser.collection(name, written)?));
            }
        }
        let mut policy = Policy {
            collections,
            symbols: parser.syntax.symbols.into(),
            constants: constants.into(),
            thresholds: Thresholds::parse(config.get("thresholds")),
            is_strict,
            reports_unlisted,
            symbol_keys: list_at("symbolKeys", "")?,
        };
        chains::link(&mut policy)?;
        Ok(policy)
    }
}

struct Parser<'c> {
    syntax: RoleSyntax<'c>,
    /// By collection: the paths that the backend's own code sets.
    trusting: BTreeMap<&'c str, &'c Value>,
    /// The collections that an enforced read may join as they are, if they are not enforced themselves.
    open: &'c [String],
    defaults: AccessDefaults,
    /// For a collection that has no `mode` of its own.
    reports_by_default: bool,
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
        let keys = schema.or_default("keys", lists_by_path)?;
        let known_keys = schema.or_default("knownKeys", lists_by_path)?;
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
        // The role that stands for `access: []` has the defaults, however roles are combined.
        let is_united = is_united && !given.is_empty();
        let (syntax, defaults) = (&mut self.syntax, self.defaults);
        let mut roles =
            RoleParser { syntax, keys: &keys, stamps: &stamps, defaults, is_united }.roles(given, &at)?;
        if let Some(paths) = self.trusting.get(name) {
            let trusted =
                checked_strings(paths, &child("trusting", name), |path, at| field_path(path, at, &keys))?;
            for role in roles.iter_mut().filter(|role| !role.restricts()) {
                role.field_rules.trusted = trusted.clone();
                role.settle_permissions(&Keys::new());
            }
        }
        let ignored_codes = ignored_codes(&config)?;
        let is_reported = config.choice("mode", MODES)?.unwrap_or(self.reports_by_default);
        Ok(Collection {
            name: name.to_owned(),
            written: written.clone().into(),
            ignored_codes,
            roles,
            is_reported,
            is_open: is_reported && self.open.iter().any(|open| open == name),
            stamps,
            arrays: config.or_default("arrays", |paths, at| checked_strings(paths, at, require_path))?,
            is_atomic: config.optional("atomic", boolean)?.unwrap_or(true),
            shard_key: config.optional("shardKey", |value, at| shard_key(value, at, &keys))?,
            references: config.or_default("references", |value, at| references(value, at, &keys))?,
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

fn trusting<'v>(value: &'v Value, collections: &Fields) -> Result<BTreeMap<&'v str, &'v Value>> {
    let names = || collections.iter().map(|(name, _)| name);
    entries(value, "trusting", "an object of collections and their paths", |name, paths, at| {
        let is_known = names().any(|known| known == name);
        is_known.then_some((name, paths)).ok_or_else(|| INVALID.at(at, unknown("collection", name, names())))
    })
}

fn shard_key(value: &Value, at: &str, keys: SchemaKeys) -> Result<Vec<String>> {
    let wanted = "a key as shardCollection takes it, such as { tenant: 1, _id: 1 }";
    if *value == EMPTY {
        return Err(value.mismatch(INVALID, at, wanted));
    }
    entries(value, at, wanted, |name, kind, at| {
        if kind.as_integer() != Some(1) && kind.as_str() != Some("hashed") {
            return Err(kind.mismatch(INVALID, at, "1 or \"hashed\""));
        }
        require_path(name, at)?;
        require_in_schema(if path::root(name) == "_id" { "_id" } else { name }, at, keys)?;
        Ok(name.to_owned())
    })
}

fn lists_by_path(value: &Value, at: &str) -> Result<BTreeMap<String, Vec<String>>> {
    entries(value, at, "an object", |path, list, _| {
        let names = list.scalars().into_iter().filter_map(Value::as_str).map(str::to_owned);
        Ok((path.to_owned(), names.collect()))
    })
}
