//! Questions about many users at once.
//!
//! A read knows the payload, and folds the roles into a filter for documents. `whoCan` and `audience` know the document,
//! and fold the same roles into a filter for users:
//!
//! - [`reached`] fetches the document, and all the targets that could give anybody a role on it.
//! - [`roles`] combines what those say, through relations and chains.
//! - [`invert`] inverts one filter for one document, with the operands of [`terms`].
//! - [`users`] has the resulting conditions, and writes them for the server.

mod audience;
pub mod audit;
mod bits;
mod invert;
pub mod key_types;
mod keys;
mod placeholders;
mod reached;
mod roles;
mod terms;
mod users;

use crate::access::action::Action;
use crate::access::lookups::{Lookups, Step};
use crate::access::sharding::Sharding;
use crate::access::{cases, unbound};
use crate::config::{Collection, Policy, Role};
use crate::filter::Filter;
use crate::filter::symbols::Keys;
use crate::protocol::NamedDocument;
use crate::value::Value;
use crate::value::slots::Slots;
use keys::KeySplit;
use placeholders::Placeholders;
use roles::{Holders, for_users};
use std::collections::BTreeSet;

/// A question about one document of a collection.
pub struct Question<'a> {
    pub policy: &'a Policy,
    pub collection: &'a Collection,
    pub document: &'a NamedDocument,
    pub sharding: Sharding<'a>,
    /// With the server's time, once the document has been fetched.
    pub slots: Slots<'a>,
    pub lookups: Lookups<'a>,
}

impl Question<'_> {
    /// A filter for the stored users who may do this with the document.
    pub fn who_can(&mut self, action: Action, paths: &Value) -> Step<Value> {
        let Question { policy, collection, .. } = *self;
        let placeholders = Placeholders::of(policy, &collection.roles);
        let paths = &placeholders.paths(policy, paths)?;
        let Some((level, _)) = self.fetch()? else { return Ok(Filter::FALSE.to_enclosed_query()) };
        let mut holders = Holders::new(policy, paths, self.slots);
        let by_role = holders.of_each(&level, &collection.roles)?;
        // A user's keys can decide whether a role allows anything.
        let is_allowed = |keys: &Keys| {
            let keyed = &policy.with_keys(keys).collections[&collection.name];
            Ok(cases::condition(&action.reached(&unbound(&keyed.roles), keyed)))
        };
        let names = collection.named.paths().into_iter().flatten().chain(["_id"]).collect();
        let in_fields: BTreeSet<usize> = collection.roles.iter().flat_map(Role::field_keys).collect();
        let split = KeySplit { paths, names, outcome: &is_allowed };
        let is_allowed = split.over(&Vec::from_iter(in_fields), &Keys::new())?;
        let allows = for_users(&is_allowed, |role| by_role[role].clone());
        Ok(holders.finished(&Filter::and([allows, placeholders.are_usable(paths)]))?.to_enclosed_query())
    }
}
