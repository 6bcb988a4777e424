//! Which paths of a Mongoose document may be hidden from its user. Mongoose fills a missing field with its default and
//! saves that, so it must tell a hidden field from a missing one.

use crate::access::can_read;
use crate::config::permissions::UPDATE;
use crate::config::{Collection, Denial, Role};
use crate::mask::Mask;
use crate::path::{self, ANY};
use crate::protocol::{HideablePaths, PathRules};
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};

/// The roles that a user's documents can have.
pub struct PossibleRoles<'a> {
    collection: &'a Collection,
    /// What each role that can read anything may read, and may update.
    readers: Vec<(Mask, Mask)>,
    /// No document is loaded through a role that reads nothing, but one may be written.
    some_read_nothing: bool,
}

impl<'a> PossibleRoles<'a> {
    /// `live` indexes the collection's roles. Without it, any is possible.
    pub fn new(collection: &'a Collection, live: Option<&[usize]>) -> Self {
        let roles: Vec<&Role> = match live {
            Some(live) => live.iter().filter_map(|index| collection.roles.get(*index)).collect(),
            None => collection.roles.iter().collect(),
        };
        // Each role counts as it is, less each one denial, and less all of them.
        let denials: Vec<&Denial> = roles.iter().filter_map(|role| role.denial.as_ref()).collect();
        let ways =
            [&[][..]].into_iter().chain(denials.chunks(1)).chain((denials.len() > 1).then_some(&denials[..]));
        let granting = roles.iter().filter(|role| role.denial.is_none());
        let roles: Vec<Role> = granting
            .flat_map(|role| ways.clone().map(|denials| role.without(denials.iter().copied())))
            .collect();
        let readers = roles.iter().filter(|role| can_read(role));
        let readers: Vec<_> =
            readers.map(|role| (role.mask.clone(), role.permissions.having(UPDATE))).collect();
        PossibleRoles { collection, some_read_nothing: readers.len() < roles.len(), readers }
    }

    /// Among a schema's paths and those that the roles name.
    pub fn hideable(&self, schema_paths: &[String]) -> HideablePaths {
        let named = self.readers.iter().flat_map(|(read, _)| named_paths(read));
        let (mut paths, mut groups) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
        for path in schema_paths.iter().cloned().chain(named).unique() {
            let hiders = self.hiders(&path);
            if !hiders.is_empty() {
                groups.entry(hiders).or_default().push(path.clone());
                paths.push(path);
            }
        }
        let is_unrestricted = |(read, update): &(Mask, Mask)| read.shows_everything() && !update.is_partial();
        HideablePaths {
            is_unrestricted: self.readers.iter().all(is_unrestricted),
            has_nested_rules: self.collection.named.nested_roots().next().is_some(),
            paths,
            groups: groups.into_values().collect(),
        }
    }

    /// A document does not say which role it came through, but each of its `present` paths rules out the roles that hide it.
    pub fn rules(&self, path: &str, present: &[String]) -> PathRules {
        let hiders = self.hiders(path);
        let masks = || self.readers.iter().map(|(read, update)| (at(read, path), at(update, path)));
        let can_save = |(read, update): &(Mask, Mask)| {
            update.shows_nothing()
                || (at(read, path).shows_everything() && at(update, path).shows_everything())
        };
        PathRules {
            may_hide: !hiders.is_empty()
                && !present.iter().any(|shown| hiders.is_subset(&self.hiders(shown))),
            must_hide: hiders.len() == self.readers.len(),
            may_hide_written: self.some_read_nothing || !hiders.is_empty(),
            may_hide_part: self.some_read_nothing || masks().any(|(read, _)| !read.shows_everything()),
            may_overwrite_hidden: masks()
                .any(|(read, update)| read.shows_nothing() && !update.shows_nothing()),
            may_save_default: hiders.is_empty() && self.readers.iter().all(can_save),
            has_nested_rules: masks().any(|(read, update)| read.is_partial() || update.is_partial()),
        }
    }

    /// The indexes of the readers that hide all of the path.
    fn hiders(&self, path: &str) -> BTreeSet<usize> {
        self.readers.iter().positions(|(read, _)| at(read, path).shows_nothing()).collect()
    }
}

/// A mask reaches through arrays, so positions are skipped. The first part is never one, and nor is a key of a map.
fn at<'m>(mask: &'m Mask, path: &str) -> &'m Mask {
    let below = |holder: &'m Mask, part: &str| {
        let is_key = [part, ANY].iter().any(|name| holder.exceptions.contains_key(*name));
        if part == "$" || (path::has_numeric_part(part) && !is_key) { holder } else { holder.field(part) }
    };
    path.split('.').skip(1).fold(mask.field(path::root(path)), below)
}

fn named_paths(mask: &Mask) -> Vec<String> {
    let with_parts = |(name, field): (&String, &Mask)| {
        let parts = named_paths(field).into_iter().map(|part| format!("{name}.{part}"));
        [name.clone()].into_iter().chain(parts).collect::<Vec<_>>()
    };
    mask.exceptions.iter().flat_map(with_parts).collect()
}

#[cfg(test)]
mod tests {
    use super::PossibleRoles;
    use crate::testing::with_access;
    use serde_json::json;

    #[test]
    fn a_present_path_rules_out_only_the_roles_that_hide_it() {
        let member = json!({ "role": "member", "fields": { "cost": 0, "notes.text": 0 } });
        let guest = json!({ "role": "guest", "fields": { "cost": 0, "email": 0 } });
        with_access(json!({ "access": [{ "role": "owner" }, member, guest] }), json!({}), |_, assets| {
            let roles = PossibleRoles::new(assets, None);
            assert!(!roles.rules("notes.0.text", &["cost".into()]).may_hide);
            assert!(roles.rules("notes.0.text", &["email".into()]).may_hide);
            assert!(!PossibleRoles::new(assets, Some(&[0, 2])).rules("notes.0.text", &[]).may_hide);
        });
    }
}
