//! What a role may do with each field.

use crate::mask::Mask;
use crate::path::{ANY, is_pattern};
use std::collections::BTreeMap;

pub const READ: u8 = 1;
pub const CREATE: u8 = 2;
pub const UPDATE: u8 = 4;
pub const ALL: u8 = READ | CREATE | UPDATE;

/// The permissions for a document, or for a field of one. Arrays add no level.
#[derive(Clone, Debug, Default)]
pub struct Permissions {
    /// For the value itself, and for all in it that `fields` does not name, by itself or as [`ANY`].
    pub flags: u8,
    pub fields: BTreeMap<String, Permissions>,
}

impl Permissions {
    pub fn throughout(flags: u8) -> Permissions {
        Permissions { flags, fields: BTreeMap::new() }
    }

    /// Names the field, with the flags that it has so far.
    pub fn named(&mut self, name: &str) -> &mut Permissions {
        let inherited = self.fields.get(ANY).cloned().unwrap_or(Permissions::throughout(self.flags));
        self.fields.entry(name.to_owned()).or_insert(inherited)
    }

    /// Nothing where the field just has the flags of its holder.
    pub fn field(&self, name: &str) -> Option<&Permissions> {
        self.fields.get(name).or_else(|| self.fields.get(ANY))
    }

    /// The fields that it names, apart from patterns.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        self.fields.keys().filter(|name| !is_pattern(name))
    }

    /// Adds the flags to the path, and to all that is below it.
    pub fn grant(&mut self, path: &str, flags: u8) {
        path.split('.').fold(self, Permissions::named).unite(&Permissions::throughout(flags));
    }

    /// Adds the flags and the names of `other`.
    pub fn unite(&mut self, other: &Permissions) {
        self.combine(other, |own, others| own | others);
    }

    pub fn subtract(&mut self, other: &Permissions) {
        self.combine(other, |own, others| own & !others);
    }

    pub fn combine(&mut self, other: &Permissions, flags: fn(u8, u8) -> u8) {
        other.fields.keys().for_each(|name| _ = self.named(name));
        for (name, own) in &mut self.fields {
            own.combine(other.field(name).unwrap_or(&Permissions::throughout(other.flags)), flags);
        }
        self.flags = flags(self.flags, other.flags);
    }

    /// Whether it has every flag of `other`, in every field.
    pub fn covers(&self, other: &Permissions) -> bool {
        let mut beyond = other.clone();
        beyond.subtract(self);
        !beyond.allows_any(ALL)
    }

    /// A field's permissions, if some part of it is named.
    pub fn nested(&self, name: &str) -> Option<&Permissions> {
        self.field(name).filter(|field| !field.fields.is_empty())
    }

    pub fn nested_roots(&self) -> impl Iterator<Item = &str> {
        self.fields.keys().map(String::as_str).filter(|name| self.nested(name).is_some())
    }

    pub fn flags_at(&self, parts: &[impl AsRef<str>]) -> u8 {
        let below = parts.split_first().and_then(|(first, rest)| Some((self.field(first.as_ref())?, rest)));
        below.map_or(self.flags, |(field, rest)| field.flags_at(rest))
    }

    /// Whether the root field, or some part of it, has the flag.
    pub fn allows_in(&self, flag: u8, root: &str) -> bool {
        self.field(root).map_or(self.flags & flag != 0, |field| field.allows_any(flag))
    }

    /// The same for a dotted path.
    pub fn allows_at(&self, flag: u8, path: &str) -> bool {
        self.at(path).allows_any(flag)
    }

    pub fn at(&self, path: &str) -> Permissions {
        let below = |holder: Permissions, name| {
            holder.field(name).cloned().unwrap_or(Permissions::throughout(holder.flags))
        };
        path.split('.').fold(self.clone(), below)
    }

    pub fn allows_any(&self, flag: u8) -> bool {
        self.has(&|flags| flags & flag != 0)
    }

    pub fn allows_all(&self, flag: u8) -> bool {
        !self.has(&|flags| flags & flag == 0)
    }

    /// Whether the flags of some part pass `test`.
    pub fn has(&self, test: &impl Fn(u8) -> bool) -> bool {
        test(self.flags) || self.fields.values().any(|field| field.has(test))
    }

    /// The path of each named field, at any depth.
    pub fn paths(&self) -> Vec<Vec<&str>> {
        let mut paths = Vec::new();
        for (name, field) in &self.fields {
            paths.push(vec![name.as_str()]);
            paths.extend(field.paths().into_iter().map(|below| [&[name.as_str()], &below[..]].concat()));
        }
        paths
    }

    /// What may be read of a document. For a role that can read nothing, that is `_id` alone.
    pub fn mask(&self) -> Mask {
        let fields = self.having(READ);
        // A document is never a plain value.
        Mask { shows_rest: fields.field(ANY).shows_rest, ..fields }.showing("_id")
    }

    /// The fields that have the flag.
    pub fn having(&self, flag: u8) -> Mask {
        Mask::new(
            self.flags & flag != 0,
            self.fields.iter().map(|(name, field)| (name.clone(), field.having(flag))),
        )
    }
}
