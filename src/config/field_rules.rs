//! A role's `document` and `fields`, and the permissions that they come to with one payload's keys.

use super::permissions::{ALL, CREATE, Permissions, UPDATE};
use super::properties::{INVALID, MOST_PARTS, SchemaKeys, entries, require_in_schema, require_path};
use crate::error::Result;
use crate::filter::keys::{parts_of, written_parts};
use crate::filter::parse::RoleSyntax;
use crate::filter::symbols::{Keys, placeholder_in};
use crate::path::{self, ANY};
use crate::value::Value;
use itertools::{Either, Itertools};
use std::collections::BTreeSet;

const FLAGS: &str = "AccessPermissions flags, a whole number from 0 to 7";

/// By default, they grant nothing.
#[derive(Clone, Debug, Default)]
pub struct FieldRules {
    pub document: u8,
    pub meaning: Meaning,
    rules: Vec<Rule>,
    /// Without `strict`, patterns only take away from what the keys give as literal text.
    literal: Option<Vec<Rule>>,
    /// The root fields that are stamped at creation alone. Only a rule that names one lets it be updated.
    protected: Vec<String>,
    /// The paths that the backend's own code sets.
    pub trusted: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Meaning {
    /// The longest key decides.
    #[default]
    Grants,
    /// Every key adds its flags.
    Denies,
    /// All that the same rules would not grant, and these flags.
    DeniesOthers(u8),
}

#[derive(Clone, Debug)]
struct Rule {
    parts: Vec<String>,
    flags: u8,
}

impl FieldRules {
    pub fn throughout(document: u8, meaning: Meaning) -> FieldRules {
        FieldRules { document, meaning, ..FieldRules::default() }
    }

    /// Adds the keys of a `fields` object.
    pub(super) fn add_fields(
        &mut self,
        config: &Value,
        at: &str,
        keys: SchemaKeys,
        syntax: &mut RoleSyntax,
    ) -> Result<()> {
        let (mut literal, mut undefined) = (Vec::new(), Vec::new());
        entries::<(), ()>(config, at, "an object of permissions", |name, value, at| {
            let parts = parts_of(name, &mut syntax.symbols).into_iter();
            let parts: Vec<_> = parts.map(|part| if part == "*" { ANY.to_owned() } else { part }).collect();
            field_path(&parts.join("."), at, keys)?;
            if *value == Value::Undefined && self.meaning == Meaning::Grants {
                undefined.push((parts, at.to_owned()));
                return Ok(());
            }
            let flags = flags(value, at)?;
            if flags == 0 && self.meaning == Meaning::Denies {
                return Err(
                    INVALID.at(at, "None takes nothing away. Name the flags to deny, as in ReadWrite")
                );
            }
            self.rules.push(Rule { parts, flags });
            literal.push(Rule { parts: name.split('.').map(str::to_owned).collect(), flags });
            Ok(())
        })?;
        // A mistyped `AccessPermissions.None` is `undefined` too, so that passes only where it comes to the same.
        let given =
            if undefined.is_empty() { Permissions::default() } else { self.tree(&literal, &Keys::new()) };
        if let Some((_, at)) = undefined.iter().find(|(parts, _)| given.flags_at(parts) != 0) {
            return Err(Value::Undefined.mismatch(INVALID, at, FLAGS));
        }
        let has_pattern = self.rules.iter().any(Rule::has_pattern);
        self.literal =
            (has_pattern && !syntax.is_strict && self.meaning == Meaning::Grants).then_some(literal);
        Ok(())
    }

    /// A later update must not forge what was stamped at creation.
    pub(super) fn protecting(mut self, roots: impl Iterator<Item = String>) -> Self {
        for root in roots {
            if self.rules.iter().all(|rule| rule.parts[0] != root) {
                self.protected.push(root);
            } else if self.document & UPDATE != 0
                && self.rules.iter().all(|rule| rule.parts != [root.as_str()])
            {
                let rule = Rule { parts: vec![root], flags: self.document & !UPDATE };
                self.literal.iter_mut().chain([&mut self.rules]).for_each(|rules| rules.push(rule.clone()));
            }
        }
        self
    }

    pub fn placeholders(&self) -> impl Iterator<Item = usize> {
        self.rules.iter().flat_map(|rule| &rule.parts).filter_map(|part| placeholder_in(part))
    }

    /// A key that `keys` lacks stands as a name of its own.
    pub fn permissions(&self, keys: &Keys) -> Permissions {
        let mut permissions = self.tree(&self.rules, keys);
        if let Some(literal) = &self.literal {
            permissions.combine(&self.tree(literal, keys), |own, as_text| own & as_text);
        }
        for root in &self.protected {
            if permissions.allows_in(UPDATE, root) {
                permissions.named(root).subtract(&Permissions::throughout(UPDATE));
            }
        }
        self.trusted.iter().for_each(|path| permissions.grant(path, CREATE | UPDATE));
        if let Meaning::DeniesOthers(flags) = self.meaning {
            permissions.combine(&Permissions::throughout(flags), |granted, denied| !granted & ALL | denied);
        }
        permissions
    }

    /// The keys, as they were written, that would give more under `strict`.
    pub fn held_back(&self) -> Vec<String> {
        let Some(literal) = &self.literal else { return Vec::new() };
        let (all, given) = (self.tree(&self.rules, &Keys::new()), self.tree(literal, &Keys::new()));
        let adds = |rule: &Rule| {
            all.paths().iter().any(|path| {
                path.len() == rule.parts.len()
                    && path::overlap(&rule.parts, &path.join("."))
                    && all.flags_at(path) & rule.flags & !given.flags_at(path) != 0
            })
        };
        let held_back = self.rules.iter().zip(literal).filter(|(rule, _)| rule.has_pattern() && adds(rule));
        held_back.map(|(_, text)| text.parts.join(".")).collect()
    }

    fn tree(&self, rules: &[Rule], keys: &Keys) -> Permissions {
        self.below(rules.iter().collect(), keys, 0, self.document)
    }

    /// `rules` are those that match a path of `depth` parts, as far as they go.
    fn below(&self, rules: Vec<&Rule>, keys: &Keys, depth: usize, inherited: u8) -> Permissions {
        let (ending, longer): (Vec<_>, Vec<_>) =
            rules.into_iter().partition_map(|rule| match rule.parts.get(depth) {
                None => Either::Left(rule),
                Some(part) => Either::Right((filled(part, keys).unwrap_or(ANY), rule)),
            });
        let flags = match self.meaning {
            Meaning::Denies => ending.iter().fold(inherited, |all, rule| all | rule.flags),
            _ => {
                // The rule with a named part first decides. One with a null key could be that rule, so it restricts and
                // never grants.
                let rank = |rule: &Rule| Vec::from_iter(rule.parts.iter().map(|part| part != ANY));
                let is_known = |rule: &Rule| rule.parts.iter().all(|part| filled(part, keys).is_some());
                let best = ending.iter().filter(|rule| is_known(rule)).map(|rule| rank(rule)).max();
                let deciding = ending.iter().filter(|rule| Some(rank(rule)) >= best);
                deciding.fold(if best.is_some() { ALL } else { inherited }, |all, rule| all & rule.flags)
            }
        };
        let field = |name: &str| {
            let matching =
                longer.iter().filter(|(part, _)| [name, ANY].contains(part)).map(|(_, rule)| *rule);
            (name.to_owned(), self.below(matching.collect(), keys, depth + 1, flags))
        };
        let names: BTreeSet<&str> = longer.iter().map(|(part, _)| *part).collect();
        Permissions { flags, fields: names.into_iter().map(field).collect() }
    }
}

impl Rule {
    fn has_pattern(&self) -> bool {
        self.parts.iter().any(|part| path::is_pattern(part))
    }
}

/// A part of a rule with the payload's key in it, unless that is null.
fn filled<'r>(part: &'r str, keys: &'r Keys) -> Option<&'r str> {
    placeholder_in(part).and_then(|index| keys.get(&index)).map_or(Some(part), Option::as_deref)
}

pub(super) fn field_path(field: &str, at: &str, keys: SchemaKeys) -> Result<()> {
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

/// As a key of `fields`, without patterns.
pub(super) fn plain_path(field: &str, at: &str, keys: SchemaKeys) -> Result<()> {
    match written_parts(field).iter().any(|(text, placeholder)| *text == "*" || placeholder.is_some()) {
        true => Err(INVALID.at(at, "this path cannot have * or a key from the payload")),
        false => field_path(field, at, keys),
    }
}

pub(super) fn flags(value: &Value, at: &str) -> Result<u8> {
    let all = i64::from(ALL);
    // `~Update` is negative. -1 would grant everything, and is what `~` makes of a mistyped name.
    let given = value.as_integer().filter(|n| (!all..=all).contains(n) && *n != -1);
    given.and_then(|n| u8::try_from(n & all).ok()).ok_or_else(|| value.mismatch(INVALID, at, FLAGS))
}
