//! What a role may do with each field.

use crate::mask::Mask;
use std::collections::BTreeMap;

pub const READ: u8 = 1;
pub const CREATE: u8 = 2;
pub const UPDATE: u8 = 4;
pub const ALL: u8 = READ | CREATE | UPDATE;

/// The permissions for a document, or for a field of one. Arrays add no level.
#[derive(Clone, Debug, Default)]
pub struct Permissions {
    /// For the value itself, and for all in it that `fields` does not name.
    pub flags: u8,
    pub fields: BTreeMap<String, Permissions>,
}

impl Permissions {
    /// `by_path` is a role's `fields`. In its order a path comes before those below it, which inherit from it.
    pub fn new(document: u8, by_path: &BTreeMap<String, u8>) -> Permissions {
        let mut whole = Permissions::throughout(document);
        for (path, flags) in by_path {
            path.split('.').fold(&mut whole, Permissions::named).flags = *flags;
        }
        whole
    }

    fn throughout(flags: u8) -> Permissions {
        Permissions { flags, fields: BTreeMap::new() }
    }

    /// Names the field, with the flags that it has so far.
    pub fn named(&mut self, name: &str) -> &mut Permissions {
        let inherited = Permissions::throughout(self.flags);
        self.fields.entry(name.to_owned()).or_insert(inherited)
    }

    /// Adds the flags to the path, and to all that is below it.
    pub fn grant(&mut self, path: &str, flags: u8) {
        path.split('.').fold(self, Permissions::named).unite(&Permissions::throughout(flags));
    }

    /// Adds the flags and the names of `other`.
    pub fn unite(&mut self, other: &Permissions) {
        other.fields.keys().for_each(|name| _ = self.named(name));
        for (name, own) in &mut self.fields {
            own.unite(other.fields.get(name).unwrap_or(&Permissions::throughout(other.flags)));
        }
        self.flags |= other.flags;
    }

    /// A field's permissions, if some part of it is named.
    pub fn nested(&self, name: &str) -> Option<&Permissions> {
        self.fields.get(name).filter(|field| !field.fields.is_empty())
    }

    pub fn nested_roots(&self) -> impl Iterator<Item = &str> {
        self.fields.keys().map(String::as_str).filter(|name| self.nested(name).is_some())
    }

    pub fn flags_at(&self, parts: &[impl AsRef<str>]) -> u8 {
        let below =
            parts.split_first().and_then(|(first, rest)| Some((self.fields.get(first.as_ref())?, rest)));
        below.map_or(self.flags, |(field, rest)| field.flags_at(rest))
    }

    /// Whether the root field, or some part of it, has the flag.
    pub fn allows_in(&self, flag: u8, root: &str) -> bool {
        self.fields.get(root).map_or(self.flags & flag != 0, |field| field.allows_any(flag))
    }

    /// The same for a dotted path.
    pub fn allows_at(&self, flag: u8, path: &str) -> bool {
        match path.split_once('.') {
            Some((root, rest)) if self.nested(root).is_some() => self.fields[root].allows_at(flag, rest),
            _ => self.allows_in(flag, crate::path::root(path)),
        }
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
        self.having(READ).showing("_id")
    }

    /// The fields that have the flag.
    pub fn having(&self, flag: u8) -> Mask {
        Mask::new(
            self.flags & flag != 0,
            self.fields.iter().map(|(name, field)| (name.clone(), field.having(flag))),
        )
    }
}
