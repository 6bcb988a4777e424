//! What one guard changes in its policy. JavaScript compiles the config again with this, and keeps the result.

use super::properties::{INVALID, each, strings};
use super::{Collection, Role};
use crate::error::{Result, child, unknown};
use crate::filter::symbols::Keys;
use crate::value::Value;

pub struct Variant<'v> {
    /// By collection: the paths that the backend's own code sets.
    trusting: &'v [(String, Value)],
    /// The collections that are not enforced, and that an enforced read may join as they are.
    pub open: Vec<String>,
}

impl<'v> Variant<'v> {
    /// `names` are those of the config's collections.
    pub(super) fn parse(config: &'v Value, names: Vec<&String>) -> Result<Self> {
        let by_collection = |given: &'v Value| {
            let expected = || given.mismatch(INVALID, "trusting", "an object of collections and their paths");
            given.as_doc().map(Vec::as_slice).ok_or_else(expected)
        };
        let trusting = config.get("trusting").map(by_collection).transpose()?.unwrap_or_default();
        if let Some((name, _)) = trusting.iter().find(|(name, _)| !names.contains(&name)) {
            return Err(INVALID.at(&child("trusting", name), unknown("collection", name, names)));
        }
        let open = config.get("open").map(|names| strings(names, "open")).transpose()?;
        Ok(Variant { trusting, open: open.unwrap_or_default() })
    }

    /// `check` is given each trusted path of the collection, and its place.
    pub(super) fn trust(
        &self,
        name: &str,
        roles: &mut [Role],
        check: impl Fn(&str, &str) -> Result<()>,
    ) -> Result<()> {
        let Some((_, given)) = self.trusting.iter().find(|(known, _)| known == name) else { return Ok(()) };
        let at = child("trusting", name);
        let paths = strings(given, &at)?;
        each(&paths, &at, |path, at| check(path, at))?;
        for role in roles.iter_mut().filter(|role| !role.restricts()) {
            role.field_rules.trusted = paths.clone();
            role.settle_permissions(&Keys::new());
        }
        Ok(())
    }

    pub(super) fn opens(&self, collection: &Collection) -> bool {
        collection.is_reported && self.open.contains(&collection.name)
    }
}
